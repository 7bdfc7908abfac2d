"""A user's own link matrix."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logit
from scipy.stats import binom

import lmte
import oracle
from lmte import Model
from support import VALUES, constant_model

# Two lists with their totals and overlap; the histories are neither, first, second and both.
LINK = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]])


def two_lists(v):
    return np.outer([1 - v["b"], v["b"]], [1 - v["a"], v["a"]]).ravel()


def fit_lists(link=LINK, y=(400, 300, 120), pi=two_lists, start=None, **options):
    return lmte.fit_custom(link, y, pi, start or {"a": 0.5, "b": 0.5}, **options)


def test_the_batch_model_by_hand_is_the_built_in_one():
    model = constant_model(gamma=1 / 3)
    data, space = lmte.simulate([2, 1, 2], model, VALUES | {"N": 900}), lmte.LatentSpace([2, 1, 2], model)
    start = dict.fromkeys(["phi", "alpha", "beta", "p"], 0.5)
    custom, built_in = (
        lmte.fit_custom(space.link(), data.to_vector(), space.probabilities, start, starts=1),
        lmte.fit(data, model),
    )
    assert custom.converged and custom.objective == pytest.approx(built_in.objective, abs=1e-7)
    np.testing.assert_allclose(custom.estimates, built_in.estimates, rtol=1e-3)


def test_two_lists_give_the_petersen_estimate():
    fit = fit_lists(sparse.csr_array(LINK), penalty=None)
    same = lmte.fit(
        lmte.Histories(["10", "01", "11"], [2], [280, 180, 120]), Model(closed=True), penalty=None
    )
    assert fit.estimates.estimate["N"] == pytest.approx(400 * 300 / 120, rel=0.005)
    np.testing.assert_allclose(fit.estimates, same.estimates, rtol=1e-4)
    assert fit.profile("N").upper == pytest.approx(same.profile("N").upper, rel=1e-4)
    assert len(fit.bootstrap(5, workers=1).replicates) == 5 and len(fit.residuals()) == 3
    assert "custom model" in fit.summary()


def test_dependent_rows_change_nothing():
    extended = fit_lists(np.vstack([LINK, LINK[0] + LINK[1]]), [400, 300, 120, 700])
    assert extended.objective == pytest.approx(fit_lists().objective, abs=1e-8)
    with pytest.raises(lmte.ModelError, match="No latent counts"):
        fit_lists(np.vstack([LINK, LINK[0] + LINK[1]]), [400, 300, 120, 701])


def test_unbounded_parameters_and_a_known_total():
    def shares(v):
        return np.array([1, np.exp(v["effect"])]) / (1 + np.exp(v["effect"]))

    fit = fit_lists(np.eye(2), [30, 60], shares, {"effect": 0.0}, unbounded=["effect"])
    assert list(fit.estimates.index) == ["effect"]
    np.testing.assert_allclose(
        fit.estimates.loc["effect"][:2], [np.log(2), (1 / 30 + 1 / 60) ** 0.5], rtol=1e-4
    )
    stirling = oracle.stirling_error(30) + oracle.stirling_error(60)
    assert fit.loglik == pytest.approx(binom.logpmf(30, 90, 1 / 3) + stirling, abs=1e-8)


def test_confounding_is_found():
    fit = fit_lists(pi=lambda v: two_lists(v | {"a": v["a"] * v["c"]}), start=dict.fromkeys("abc", 0.6))
    assert fit.estimable_products == ("a*c",) and fit.n_estimable == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [400, 300]}, "one count for each row"),
        ({"y": [400, 300, -1]}, r"y\[2\] is negative"),
        ({"link": LINK / 2}, r"link\[0, 1\] is fractional"),
        ({"pi": lambda v: two_lists(v)[1:]}, "4 columns"),
        ({"pi": lambda v: two_lists(v) / 2}, "sums to 0.5"),
        ({"start": {"a": 0.5, "b": 1.5}}, "b = 1.5"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(lmte.LmteError, match=message):
        fit_lists(**changes)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_unbounded_parameters_in_any_units(unit):
    def lists(v):
        return two_lists({"a": v["a"], "b": 1 / (1 + np.exp(-(v["x"] + 10 * v.get("z", 0)) / unit))})

    fit = fit_lists(pi=lists, start={"a": 0.5, "x": 0.0}, unbounded=["x"], penalty=None)
    plain = fit_lists(penalty=None)
    np.testing.assert_allclose(fit.estimates.loc["x"] / unit, plain.coefficients.loc["logit b"], rtol=1e-3)
    assert fit.profile("x").lower / unit == pytest.approx(logit(plain.profile("b").lower), abs=1e-3)
    redundant = fit_lists(pi=lists, start={"a": 0.5, "x": 0.0, "z": 0.0}, unbounded=["x", "z"])
    assert redundant.n_estimable == 3
