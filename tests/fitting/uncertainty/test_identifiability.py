"""Confounded, on the boundary and determined by the penalty are three different verdicts."""

import numpy as np
import pytest

import lmte
from lmte import Model
from lmte.fitting.record.fit_record import details_of
from support import TRUTH, VALUES, constant_model


def redundancies(fit):
    return fit.n_params - fit.n_estimable


@pytest.mark.parametrize("kind", ["batch", "pooled", "histories"])
def test_the_papers_products_are_found_without_being_told(kind):
    """Formulas hide from lmte that the last interval has parameters of its own."""
    data = lmte.simulate([2] * 5, None, TRUTH, kind)
    random = lmte.fit(data, Model("random", phi="~ time", alpha="~ time"))
    assert redundancies(random) == 1 and set(random.confounded[0]) == {"phi[4]", "alpha[4]"}
    assert random.estimable_products == ("phi[4]*(1-alpha[4])",)
    markov = lmte.fit(data, Model(phi="~ time", alpha="~ time", beta="~ time"))
    assert "phi[4]*(1-alpha[4])" in markov.estimable_products and redundancies(markov) == 2
    assert markov.n_estimable == lmte.fit(data).n_estimable
    assert markov.aic == pytest.approx(-2 * markov.loglik + 2 * (markov.n_params - 2))


def test_the_papers_full_model_has_a_flat_direction():
    """Without the penalty, holding the flagged value anywhere leaves the same likelihood and the same N."""
    data = lmte.simulate([2] * 5, None, TRUTH | {"N": 10**6}, "histories")
    fit = lmte.fit(data, penalty=None)
    assert redundancies(fit) == 1 and fit.estimability.confounded["phi[3]"]
    assert np.isnan(fit.estimates.se["phi[3]"]) and not fit.estimability.confounded["N"]
    for value in (0.88, 0.95):
        held = lmte.fit(data, Model(fixed={"phi[3]": value}), penalty=None)
        assert held.loglik == pytest.approx(fit.loglik, abs=1e-5) and redundancies(held) == 0
        np.testing.assert_allclose(held.estimates.loc["N"], fit.estimates.loc["N"], rtol=1e-5)


def test_markovian_emigration_is_redundant_with_no_robust_design():
    data = lmte.simulate([1] * 7, None, TRUTH, "histories")
    fit = lmte.fit(data)
    assert redundancies(fit) > 2 and fit.estimability.confounded[["alpha[1]", "p[2,1]", "N"]].all()
    assert "Confounded" in fit.summary() and "extends to the abundance available[1]" in " ".join(fit.warnings)
    # The penalty hides it from the Hessian.
    assert np.linalg.eigvalsh(details_of(fit).hessian).min() > 0.01


def test_the_jolly_seber_model_has_its_two_known_redundancies():
    fit = lmte.fit(lmte.simulate([1] * 6, Model("none"), TRUTH, "histories"), Model("none"))
    assert redundancies(fit) == 2 and "phi[5]*p[6,1]" in fit.estimable_products
    assert not fit.estimability.confounded[["phi[2]", "p[3,1]"]].any()


def test_a_sound_fit_has_no_flags():
    fit = lmte.fit(lmte.simulate([3] * 5, None, TRUTH), constant_model())
    assert redundancies(fit) == 0 and not fit.warnings
    assert not fit.estimability[["confounded", "boundary", "mostly_penalty"]].any(axis=None)


@pytest.mark.parametrize("penalty", [2.5, None])
def test_a_boundary_estimate_costs_only_its_own_standard_error(penalty):
    data = lmte.simulate([3, 3], Model(closed=True), VALUES | {"N": 500, "p": [0.4, 0, 0.4, 0.4, 0.4, 0.4]})
    fit = lmte.fit(data, Model("random", closed=True), penalty=penalty)
    assert fit.converged and redundancies(fit) == 0
    assert list(fit.estimability.query("boundary").index) == ["p[1,2]"] and "On the boundary" in fit.summary()
    assert np.isnan(fit.estimates.se["p[1,2]"]) == (penalty is None)
    assert np.isfinite(fit.estimates.drop("p[1,2]")).all(axis=None)


def test_a_parameter_that_is_identifiable_but_weak_is_put_down_to_the_penalty():
    data = lmte.simulate([2] * 4, None, TRUTH | {"N": 60, "alpha": 0.02})
    fit = lmte.fit(data, constant_model())
    assert redundancies(fit) == 0 and list(fit.estimability.query("mostly_penalty").index) == ["beta"]
    assert "Determined mostly by the penalty, not the data: beta" in fit.summary()
