"""Profile-likelihood intervals, and intervals under overdispersion."""

import numpy as np
import pytest
from scipy.stats import binom, chi2

import lmte
from lmte import Model
from support import TRUTH, VALUES, constant_model


@pytest.fixture(scope="module")
def small_fit():
    return lmte.fit(lmte.simulate([2] * 4, None, VALUES | {"N": 1500}), constant_model(), penalty=None)


@pytest.mark.parametrize("name", ["N", "alpha", "beta", "gamma[1]"])
def test_a_profile_ends_where_a_refit_says(small_fit, name):
    profile = small_fit.profile(name, 0.9)
    assert profile.lower < profile.estimate < profile.upper and profile.curve.deviance.min() > -1e-6
    for end in (profile.lower, profile.upper):
        held = lmte.fit(small_fit.data, constant_model(fixed={name: end}), penalty=None)
        surplus = 2 * (small_fit.loglik - held.loglik) - chi2.ppf(0.9, 1)
        assert surplus < 0 if end == 1 else abs(surplus) < 0.002


def test_a_profile_from_the_boundary():
    data = lmte.Histories(["101", "100", "001"], [3], [30, 10, 10])
    fit = lmte.fit(data, Model(closed=True, fixed={"N": 60}), penalty=None)
    profile = fit.profile("p[1,2]")
    assert profile.lower == 0
    assert -2 * binom.logpmf(0, 60, profile.upper) == pytest.approx(chi2.ppf(0.95, 1), abs=0.002)


def test_the_profile_of_a_confounded_parameter_is_flat():
    fit = lmte.fit(lmte.simulate([1] * 4, Model("none"), TRUTH, "histories"), Model("none"), penalty=None)
    profile = fit.profile("phi[3]")
    assert profile.upper == 1 and 0.25 < profile.lower < 0.36


def test_overdispersion_widens_the_intervals(small_fit):
    small_fit = lmte.fit(small_fit.data, small_fit.model)
    wide = small_fit.adjusted(4)
    np.testing.assert_allclose(wide.estimates.se, 2 * small_fit.estimates.se)
    before, after = (fit.coefficients.eval("upper - lower") for fit in (small_fit, wide))
    np.testing.assert_allclose(after, 2 * before)
    assert (wide.estimates.lower < small_fit.estimates.lower).all()
    assert (wide.abundance.alive_upper > small_fit.abundance.alive_upper).all()
    assert wide.qaic == pytest.approx(-small_fit.loglik / 2 + 2 * (small_fit.n_params + 1))
    assert wide.profile("N").upper > small_fit.profile("N").upper
    assert small_fit.adjusted(0.8).estimates.equals(small_fit.estimates)


def test_a_coefficient_has_an_interval_in_any_units():
    ends = []
    for unit in (1, 1000):
        design = lmte.Design([2] * 4, covariates={"year": np.arange(2015, 2019) / unit})
        fit = lmte.fit(lmte.simulate(design, None, TRUTH), constant_model(p="~ year"))
        profile, wald = fit.profile("p: year"), fit.coefficients.loc["p: year"]
        assert np.isfinite(fit.coefficients).all(axis=None)
        np.testing.assert_allclose(
            [profile.lower, profile.upper], [wald.lower, wald.upper], atol=0.1 * wald.se
        )
        ends.append(profile.upper / unit)
    assert ends[0] == pytest.approx(ends[1], rel=0.01)
