"""Predictions against covariates, and the probabilities of histories."""

from itertools import product

import numpy as np
import pytest
from scipy.special import expit

import lmte
from lmte import Design, Model
from support import VALUES, constant_model, example_fit

RAIN = [0, 14, 3, 20, 8, 11, 5]
DESIGN = Design([2] * 7, covariates={"rain": RAIN, "gear": list("aabbacc")})
FOUR = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    truth = {"N": {"f": 400, "m": 300}, "phi": expit(1.5 - 0.08 * np.array(RAIN[:-1])), "p": 0.4}
    return lmte.simulate(DESIGN, Model("none"), truth, "histories", by="sex")


def fitted(data, **changes):
    return lmte.fit(data, constant_model("none", **changes), starts=1)


def test_a_line_on_the_logit_scale(data, tmp_path):
    fit = fitted(data, phi="~ rain")
    intercept, slope = fit.coefficients.estimate[["phi: Intercept", "phi: rain"]]
    table = fit.predict("phi", rain=[0, 10, 20])
    assert list(table) == FOUR and table.index.tolist() == [0, 10, 20]
    np.testing.assert_allclose(table.estimate, expit(intercept + slope * np.array([0, 10, 20])))
    fit.save(tmp_path / "fit.json")
    assert lmte.load(tmp_path / "fit.json").predict("phi", rain=[0, 10, 20]).equals(table)
    assert fit.predict("phi").index.tolist() == [np.mean(RAIN[:-1])]
    assert fit.predict("phi", rain="range").index[[0, -1]].tolist() == [0, 20]


@pytest.mark.parametrize(
    "formula",
    ["scale(rain)", "center(rain) * sex", "poly(rain, 2)", "bs(rain, df=4)", "C(rain)", "gear + rain"],
)
def test_the_fitted_transforms_give_back_the_estimates(data, formula):
    """One value alone would have another centre, scale, basis and levels."""
    fit = fitted(data, phi=f"~ {formula}").adjusted(1.7)
    row = "phi[3,m]" if "sex" in formula else "phi[3]"
    predicted = fit.predict("phi", rain=3, gear="b", sex="m")
    np.testing.assert_allclose(predicted.iloc[0], fit.estimates.loc[row], rtol=1e-7)


def test_factors_take_every_level(data):
    fit = fitted(data, p="~ sex + recapture", phi="time")
    table = fit.predict("p")
    assert table.index.names == ["recapture", "sex"] and len(table) == 4
    np.testing.assert_allclose(table.loc[1, "m"], fit.estimates.loc["p[recapture,m]"])
    np.testing.assert_allclose(fit.predict("p", recapture=True, sex="m").iloc[0], table.loc[1, "m"])
    np.testing.assert_allclose(fit.predict("phi"), fit.estimates.filter(like="phi", axis=0))
    np.testing.assert_allclose(fit.predict("phi", time=2).iloc[0], fit.estimates.loc["phi[2]"])
    classes = fitted(data, mixtures=2, p="~ mixture")
    np.testing.assert_allclose(classes.predict("p"), classes.estimates.loc[["p[class1]", "p[class2]"]])


def test_an_average_weighs_the_models(data):
    options = {"phi": ["~ rain", "constant", "time"], "p": "constant", "gamma": "constant"}
    ranking = lmte.compare(data, lmte.models(emigration="none", **options), c_hat=6, starts=1)
    weight, fits = ranking.table.weight, ranking.fits
    each = {name: fit.predict("phi", rain=[2, 18]) for name, fit in fits.items()}
    means = {name: table.estimate.groupby("rain").mean() for name, table in each.items()}
    table = ranking.average().predict("phi", rain=[2, 18])
    np.testing.assert_allclose(table.estimate, sum(weight[name] * means[name] for name in fits))
    pair = lmte.compare([fits["phi(rain)"], fits["phi(c)"]])
    table = pair.average().predict("phi", rain=[2, 18])
    variance = sum(
        share * (each[name].se ** 2 + (each[name].estimate - table.estimate) ** 2)
        for name, share in pair.table.weight.items()
    )
    assert pair.table.weight.min() > 0.01
    np.testing.assert_allclose(table.se, np.sqrt(variance))


def test_an_average_uses_what_models_imply(mantella_ranking):
    average = mantella_ranking.average()
    for family in ("alpha", "beta"):
        np.testing.assert_allclose(
            average.predict(family, period=3).iloc[0], average.estimates.loc[f"{family}[3]"]
        )


def test_doubtful_predictions_warn(data, mantella_fit):
    with pytest.warns(lmte.LmteWarning, match="rain from 0 to 20"):
        fitted(data, phi="~ rain").predict("phi", rain=30)
    with pytest.warns(lmte.EstimabilityWarning, match="3 of these 4"):
        mantella_fit.predict("phi")
    with pytest.warns(lmte.EstimabilityWarning, match="1 of these 2"):
        table = fitted(data, phi="~ time + rain").predict("phi", time=2, rain=[14, 3])
    assert table.estimate.isna().tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:The data have")
@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("phi", {"rian": 1}, "Did you mean 'rain'"),
        ("phi", {"rain": "wet"}, "rain is a number"),
        ("phi", {"rain": []}, "no values"),
        ("phi", {"rain": -5}, "not finite"),
        ("phi", {"sex": "x"}, "Choose from 'f', 'm'"),
        ("phi", {"time": 1, "period": 2}, "no value at that"),
        ("phi", {"rain": np.ones(60_000)}, "Give fewer"),
        ("alpha", {}, "family to predict"),
        ("gamma", {}, "shares that sum to 1"),
    ],
)
def test_mistakes(data, family, values, message):
    with pytest.raises(lmte.LmteError, match=message):
        fitted(data, phi="~ log(rain + 1) + sex").predict(family, **values)


def test_the_histories_of_a_closed_population():
    model = Model(closed=True, p="constant")
    fit = lmte.fit(lmte.simulate([3], model, {"N": 90, "p": 0.4}, "histories"), model)
    table, (size, p) = fit.predict_histories(), fit.estimates.estimate
    captures = table.index.str.count("1")
    np.testing.assert_allclose(table.probability, p**captures * (1 - p) ** (3 - captures))
    np.testing.assert_allclose(table.expected, size * table.probability)
    assert table.observed.sum() == fit.data.n_marked
    assert fit.predict_histories("000").probability.item() == pytest.approx((1 - p) ** 3)
    assert fit.predict_histories(iter(table.index)).equals(table)
    with pytest.raises(lmte.DataError, match="not numbers, which lose leading zeros"):
        fit.predict_histories(110)


@pytest.mark.parametrize(
    ("kind", "changes", "truth", "conditional"),
    [
        ("histories", {"p": "~ recapture"}, {"loss": 0.2, "marking": 0.8}, False),
        ("histories", {}, {"loss": 0.2}, True),
        ("histories", {"misidentification": True}, {"accuracy": 0.8}, False),
        ("two-mark", {}, {"both_marks": 0.4, "linked": 0.5}, False),
    ],
)
def test_expected_counts_match_a_large_simulation(kind, changes, truth, conditional):
    model = constant_model("random", **changes)
    data = lmte.simulate([2, 1, 2][: 3 - (kind == "two-mark")], model, VALUES | truth | {"N": 20_000}, kind)
    table = lmte.fit(data, model, starts=1, conditional=conditional).predict_histories()
    assert ("lost" in table) == ("loss" in truth) and table.observed.sum() == data.n_marked
    assert (abs(table.observed - table.expected) < 4 * table.expected**0.5).all()


def test_batch_counts_have_only_the_histories_that_are_asked_for(mantella_fit):
    fit = lmte.fit(lmte.simulate([2, 2], Model("none"), VALUES | {"N": 300}), constant_model("none"))
    table = fit.predict_histories(["".join(codes) for codes in product("01", repeat=4)])
    assert table.probability.sum() == pytest.approx(1) and "observed" not in table
    assert fit.predict_histories([]).empty
    with pytest.raises(lmte.ModelError, match="no histories.*residuals"):
        mantella_fit.predict_histories()
    with pytest.raises(lmte.ModelError, match="custom model has no predictions"):
        example_fit("custom").predict("p")
