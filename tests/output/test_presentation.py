"""Plots, notebook tables and the report."""

import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import lmte
from lmte import Model, plots
from support import VALUES, constant_model, example_fit

pyplot = pytest.importorskip("matplotlib.pyplot")
HOSTILE = "<script>alert(1)</script> $x^$"


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()
    pyplot.close("all")


def test_estimates_of_several_models(mantella_ranking, ax):
    assert mantella_ranking.plot("alpha", ax) is ax
    best = mantella_ranking.best.estimates.loc[[f"alpha[{k}]" for k in range(1, 5)]]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), best.estimate)
    np.testing.assert_allclose(
        [bar[:, 1] for bar in ax.collections[0].get_segments()], best[["lower", "upper"]]
    )
    assert "markov alpha(c) beta(t)" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert "emigration" in ax.get_ylabel() and ax.get_xlabel()


def test_capture_probabilities_by_occasion(ax):
    fit = lmte.fit(lmte.simulate([2, 3, 2], None, VALUES | {"N": 500}), Model("none", p="period"))
    by_period = fit.estimates.estimate[["p[1]", "p[2]", "p[3]"]]
    np.testing.assert_allclose(
        plots.estimates(fit, "p", ax).lines[0].get_ydata(), np.repeat(by_period, [2, 3, 2])
    )


def test_abundance(mantella_fit, ax):
    drawn = [line.get_ydata() for line in mantella_fit.plot(ax=ax).lines]
    np.testing.assert_allclose(drawn, mantella_fit.abundance[["available", "alive"]].T)


def test_averaged_abundance(mantella_ranking, ax):
    average = mantella_ranking.average()
    np.testing.assert_allclose(plots.abundance(average, ax).lines[0].get_ydata(), average.abundance.available)


def test_observed_against_expected(mantella_fit, ax):
    drawn = np.concatenate([line.get_xydata() for line in plots.residuals(mantella_fit, ax).lines[1:]])
    np.testing.assert_allclose(drawn, mantella_fit.residuals()[["expected", "observed"]])


def test_a_profile(mantella_fit, ax):
    profile = mantella_fit.profile("alpha[1]")
    x, y = profile.plot(ax).lines[0].get_data()
    assert np.interp([profile.lower, profile.upper], x, y) == pytest.approx(3.8415, abs=0.005)


def test_a_studys_boxplots(ax):
    study = lmte.study([2] * 3, constant_model(), VALUES | {"N": 300}, replicates=8, workers=1)
    row = study.table.loc["phi"]
    assert [text.get_text() for text in study.plot("phi", ax).texts] == [
        f"{row.coverage:.2f}",
        f"{row.width:.2f}",
    ]


def test_an_unknown_family(mantella_fit):
    with pytest.raises(lmte.ModelError, match="Did you mean 'alpha'"):
        mantella_fit.plot("alfha")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_whole_and_self_contained(mantella_ranking, tmp_path):
    mantella_ranking.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    for part in ("2,730 animals marked", "Ranking", "5,488.9", "Confounded", "Skopalova", "lmte 0."):
        assert part in page.text
    assert len(page.sources) == 7 and all(source.startswith("data:image/svg") for source in page.sources)


def opening_of(result, tmp_path):
    result.report(tmp_path / "report.html")
    return Page((tmp_path / "report.html").read_text(encoding="utf-8").split("<h2>")[0].split("<body>")[1])


def test_the_report_opens_with_the_answer(mantella_ranking, tmp_path):
    page = opening_of(mantella_ranking, tmp_path)
    for part in ("5,489 animals (95% interval 4,818 to", "0.77 (0.59 to 0.89) after period 1", "lack of fit"):
        assert part in page.text
    assert "do not determine 3 of its 4" in page.text and "[" not in page.text and len(page.sources) == 1


def test_the_answer_suits_the_model(tmp_path, monkeypatch):
    data = lmte.simulate([3] * 3, Model("none"), VALUES | {"N": {"f": 150, "m": 90}}, "histories", by="sex")
    closed = lmte.fit(
        lmte.simulate([5], Model(closed=True), {"N": 90, "p": 0.3}), Model(closed=True, p="constant")
    )
    text = opening_of(closed, tmp_path).text
    assert f"estimated at {closed.estimates.estimate['N']:.0f} animals" in text and "Survival" not in text
    conditional = lmte.fit(data, constant_model("none", phi="~ sex"), conditional=True)
    text = opening_of(conditional, tmp_path).text
    assert "does not estimate abundance" in text and "The model fits" in text
    assert (
        "{estimate:.2f} ({lower:.2f} to {upper:.2f}) for m".format(**conditional.estimates.loc["phi[m]"])
        in text
    )
    text = opening_of(replace(closed, converged=False), tmp_path).text
    assert "did not converge" in text and "estimated at" not in text
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = opening_of(closed, tmp_path)
    assert "need matplotlib" in page.text and not page.sources


@pytest.mark.filterwarnings("error")
def test_a_long_legend_leaves_room_for_the_figure(mantella_fit):
    ax = plots.estimates({f"{i} {'a long name ' * 9}": mantella_fit for i in range(12)}, "alpha")
    ax.figure.canvas.draw()
    assert ax.get_window_extent().height / ax.figure.dpi > 2.5
    pyplot.close("all")


def test_predictions(ax):
    design = lmte.Design([2] * 4, covariates={"rain": [1, 5, 2, 4]})
    data = lmte.simulate(design, Model("none"), VALUES | {"N": {"f": 150, "m": 90}}, by="sex")
    fit = lmte.fit(data, constant_model("none", phi="~ rain + sex"))
    line = fit.plot("phi", ax, against="rain").lines[1]
    np.testing.assert_allclose(line.get_ydata(), fit.predict("phi", rain=line.get_xdata(), sex="m").estimate)
    assert line.get_label() == "sex = m"
    points = lmte.compare([fit]).plot("phi", against="sex")
    np.testing.assert_allclose(points.lines[0].get_ydata(), fit.predict("phi").estimate)
    assert points.get_xlabel() == "sex, with rain = 2.667"
    with pytest.raises(lmte.ModelError, match="table of a prediction"):
        plots.prediction(fit.estimates)


def test_labels_stay_text_in_html(tmp_path):
    data = lmte.simulate([2] * 3, None, VALUES | {"N": {HOSTILE: 200, "_b": 200}})
    ranking = lmte.compare(data, {HOSTILE: constant_model(p="~ group"), "plain": constant_model()})
    ranking.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (report, ranking._repr_html_(), ranking.best._repr_html_()):
        page = Page(text)
        assert "script" not in page.tags and "table" in page.tags and HOSTILE in page.text


@pytest.mark.parametrize("name", ["custom", "two-mark", "histories", "batch"])
def test_every_kind_of_fit_has_a_report(name, tmp_path):
    fit = example_fit(name)
    fit.report(tmp_path / "report.html")
    assert re.search(
        rf"log-likelihood {fit.loglik:.3f}.*<img", (tmp_path / "report.html").read_text("utf-8"), re.S
    )


def test_a_loaded_custom_fit_has_a_report(tmp_path):
    example_fit("custom").save(tmp_path / "fit.json")
    assert "The population is estimated at" in opening_of(lmte.load(tmp_path / "fit.json"), tmp_path).text


def test_heavy_libraries_are_imported_late():
    heavy = "{'matplotlib', 'openpyxl', 'formulaic', 'distributed', 'loky', 'tqdm', 'arviz', 'scipy.stats'}"
    code = (
        f"import sys, lmte; lmte.fit(lmte.datasets.mantella()).summary(); print({heavy} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
