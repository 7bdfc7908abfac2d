"""Notebook tables and the report."""

import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import pytest

import lmte
from lmte import Model, plots
from support import VALUES, constant_model, example_fit

pyplot = pytest.importorskip("matplotlib.pyplot")
HOSTILE = "<script>alert(1)</script> $x^$"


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
    for part in ("5,489 animals (95% interval 4,818 to", "0.77 (0.59 to 0.92) after period 1", "lack of fit"):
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


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
@pytest.mark.parametrize("code", ["\x1b[2J", "\x9b2J", "\r"])
def test_a_terminals_codes_in_a_name_are_spelled_out(code):
    model = constant_model("none", p="~ site", name=f"model{code}!")
    sample = lmte.simulate([2, 2], constant_model("none"), VALUES | {"N": 200}, "histories")
    ranking = lmte.compare(lmte.Groups({f"a{code}!": sample, "b": sample}, by="site"), [model])
    with pytest.raises(lmte.ModelError) as refusal:
        ranking.best.profile("no such row")
    warning = lmte.ConvergenceWarning(model.name)
    for shown in (ranking, ranking.average(), ranking.best, ranking.best.summary(), refusal.value, warning):
        assert code not in str(shown)
    assert f"a\\x{ord(code[0]):02x}" in ranking.best.summary()
