"""The figures."""

import numpy as np
import pytest

import lmte
from lmte import Model, plots
from support import VALUES, constant_model

pyplot = pytest.importorskip("matplotlib.pyplot")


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
