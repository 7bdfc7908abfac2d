"""Profiles, the bootstrap, goodness of fit, comparison and averaging."""

import numpy as np
import pytest
from scipy.stats import binom, chi2

import lmte
from lmte import Model
from lmte.fitting.record.fit_record import details_of
from lmte.inference.refitting import fitted_problem
from support import TRUTH, VALUES, constant_model, problem_of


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


def test_the_bootstrap_agrees_with_wald_in_a_large_study():
    fit = lmte.fit(lmte.simulate([2] * 4, None, VALUES | {"N": 50_000}), constant_model(), starts=1)
    bootstrap = fit.bootstrap(300, workers=1)
    table = bootstrap.estimates
    # The standard deviation of 300 draws has a relative error of 4%.
    np.testing.assert_allclose(table.se, fit.estimates.se, rtol=0.16)
    assert (np.abs(table.bias) < 4 * table.se / 300**0.5).all()
    assert len(bootstrap.replicates) == 300 and bootstrap.failures.empty and "0 failed" in repr(bootstrap)


@pytest.mark.parametrize(
    ("kind", "model", "extra", "conditional"),
    [
        ("batch", constant_model(), {"loss": 0.1, "marking": 0.7}, False),
        ("batch", constant_model(), {"loss": 0.1}, True),
        ("pooled", constant_model("trap-dependent"), {}, False),
        ("pooled", constant_model(), {}, True),
        ("histories", constant_model(p="~ group"), {"N": {"a": 3000, "b": 2000}, "loss": 0.1}, False),
        ("histories", constant_model(), {}, True),
        ("histories", constant_model(misidentification=True), {"accuracy": 0.9}, False),
        ("two-mark", constant_model(), {"both_marks": 0.3, "linked": 0.5}, False),
    ],
)
def test_expected_counts_are_the_means_of_the_bootstraps_data(kind, model, extra, conditional):
    data = lmte.simulate([2, 1, 2], model, VALUES | {"N": 5000} | extra, kind)
    fit = lmte.fit(data, model, conditional=conditional, starts=1)
    assert np.abs(fit.residuals().residual).max() < 4
    fitted, rng, gaps = fitted_problem(fit), np.random.default_rng(1), []
    simulate = fitted.simulator(details_of(fit).theta)
    sizes = fitted.evaluate([size.value for size in fitted.parameters.sizes], details_of(fit).theta)
    for _ in range(40):
        problem, theta = (
            problem_of(simulate(rng), model, conditional=conditional),
            details_of(fit).theta.copy(),
        )
        theta[problem.size_indices] = np.log(sizes - [size.floor for size in problem.parameters.sizes])
        counts = problem.counts(theta)
        gaps.append((counts.observed - counts.expected) / np.sqrt(counts.expected))
    assert np.abs(np.mean(gaps, axis=0)).max() < 4.5 / 40**0.5


def test_the_test_of_fit_holds_its_level():
    """With 19 simulations the p-value is uniform on 0.05, 0.1, ..., 1."""
    model, p_values = constant_model("random"), []
    for seed in range(100):
        fit = lmte.fit(lmte.simulate([2] * 3, model, VALUES | {"N": 600}, seed=seed), model, starts=1)
        p_values.append(fit.goodness_of_fit(19, seed, workers=1).p_value)
    for level in (0.05, 0.25, 0.5):
        low, high = binom.interval(0.999, 100, level)
        assert low <= np.sum(np.array(p_values) <= level + 1e-9) <= high


def test_the_mantella_data_reject_the_model_without_emigration(mantella_ranking):
    test = mantella_ranking.fits["no emigration"].goodness_of_fit(99, workers=1)
    assert test.p_value == 0.01 and test.c_hat > 10 and test.failed == 0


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


def test_approximation_error_is_the_distance_to_the_exact_fit():
    data = lmte.simulate([2] * 4, None, VALUES | {"N": 120})
    fit, exact = (lmte.fit(data, constant_model(), method=method) for method in ("auto", "exact"))
    shift = (fit.estimates.estimate - exact.estimates.estimate) / fit.estimates.se
    assert np.abs(shift).max() > 0.003
    np.testing.assert_allclose(fit.approximation_error()["shift"], shift, atol=1e-3)
    with pytest.raises(lmte.ModelError, match="already exact"):
        exact.approximation_error()


def test_weights(mantella_ranking):
    table = mantella_ranking.table
    np.testing.assert_allclose(table.delta_aic, table.aic - table.aic.min())
    np.testing.assert_allclose(
        table.weight, np.exp(-table.delta_aic / 2) / np.exp(-table.delta_aic / 2).sum()
    )
    assert mantella_ranking.best.aic == table.aic.min()
    quasi = lmte.compare(list(mantella_ranking.fits.values()), c_hat=3).table
    np.testing.assert_allclose(quasi.delta_aic, quasi.qaic - quasi.qaic.min())


def test_averaging():
    data = lmte.simulate([2] * 5, None, TRUTH | {"N": 400, "alpha": 0.1})
    models = {"none": constant_model("none"), "random": constant_model("random"), "markov": constant_model()}
    ranking = lmte.compare(data, models)
    weight, average = ranking.table.weight[list(models)].to_numpy(), ranking.average().estimates
    none, random, markov = (ranking.fits[name].estimates for name in models)
    assert weight.min() > 0.02

    def expected(weight, estimate, se):
        weight = weight / weight.sum()
        mean = weight @ estimate
        return [mean, np.sqrt(weight @ (np.square(se) + (estimate - mean) ** 2))]

    cases = {
        "N": (
            weight,
            [t.estimate["N"] for t in (none, random, markov)],
            [t.se["N"] for t in (none, random, markov)],
        ),
        # No emigration is alpha = 0; random emigration is beta = 1 - alpha; with none, beta means nothing.
        "alpha[2]": (
            weight,
            [0, random.estimate["alpha"], markov.estimate["alpha"]],
            [0, random.se["alpha"], markov.se["alpha"]],
        ),
        "beta[2]": (
            weight[1:],
            [1 - random.estimate["alpha"], markov.estimate["beta"]],
            [random.se["alpha"], markov.se["beta"]],
        ),
    }
    for name, (own, estimate, se) in cases.items():
        np.testing.assert_allclose(
            average.loc[name, ["estimate", "se"]], expected(own, np.array(estimate), se)
        )
        assert average.weight[name] == pytest.approx(own.sum())


def test_averaging_where_a_model_has_only_a_product(mantella_ranking):
    average, weight = mantella_ranking.average(), mantella_ranking.table.weight
    table = average.estimates
    # The best model has most of the weight, and no phi[5] of its own.
    assert np.isnan(table.estimate["phi[5]"]) and np.isnan(average.abundance.alive[6])
    assert table.weight["phi[5]"] == average.abundance.alive_weight[6] == pytest.approx(1 - weight.iloc[0])
    assert table.weight["phi[5]*(1-alpha[5])"] == pytest.approx(1)
    assert (
        table.confounded["phi[4]"] == pytest.approx(weight.iloc[0], abs=1e-6) and table.confounded["N"] == 0
    )
    assert "not estimable" in repr(average)


def test_averaging_counts_boundary_and_fixed_values():
    data = lmte.simulate([2] * 4, Model("none"), {"N": 300, "p": 0.4, "phi": [0.6, 0.98, 0.6]}, "histories")
    ranking = lmte.compare(data, [Model("none", p="constant"), constant_model("none")], penalty=None)
    assert ranking.best.estimability.boundary["phi[2]"]
    row = ranking.average().estimates.loc["phi[2]"]
    assert row.estimate > 0.99 and np.isnan(row.se)
    ranking = lmte.compare(data, [constant_model("none"), constant_model("none", fixed={"N": 290})])
    expected = ranking.table.weight @ ranking.table["N"].fillna(290)
    assert ranking.average().estimates.estimate["N"] == pytest.approx(expected)


def test_the_averaged_product_uses_survival_away():
    data = lmte.simulate([2] * 5, None, TRUTH, "histories")
    ranking = lmte.compare(data, {"own": Model(phi_away=0.5), "shared": Model()})
    own, shared = (ranking.fits[name].estimates.estimate for name in ("own", "shared"))
    expected = ranking.table.weight[["own", "shared"]] @ [0.5 * own["beta[4]"], shared["phi[4]*beta[4]"]]
    assert ranking.average().estimates.estimate["phi[4]*beta[4]"] == pytest.approx(expected)


def test_the_bootstrap_gives_no_interval_to_a_confounded_parameter(mantella_fit):
    table = mantella_fit.bootstrap(5, workers=1).estimates
    assert table.se.isna().equals(mantella_fit.estimability.confounded) and table.se.isna().any()


def test_the_bootstrap_loses_only_the_kind_of_animal_that_was_lost():
    totals = lmte.simulate([3] * 4, Model("none"), VALUES | {"N": 1500}, "pooled")
    data = lmte.BatchCounts(totals.marked, totals.recaptured, totals.design, pooled=True, lost=[0, 30, 20, 0])
    assert lmte.fit(data, Model("none")).bootstrap(10, workers=1).failures.empty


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


def test_fits_that_are_not_comparable_are_refused():
    data, model = lmte.simulate([2] * 3, None, VALUES | {"N": 100}), constant_model()
    base = lmte.fit(data, model)
    for other, reason in [
        (lmte.fit(data.totals(), model), "different data"),
        (lmte.fit(lmte.simulate([2] * 3, None, VALUES | {"N": 100}, seed=2), model), "different data"),
        (lmte.fit(data, model, method="exact"), "method="),
        (lmte.fit(data, model, conditional=True), "conditional="),
        (lmte.fit(data, model, penalty=None), "penalty="),
        (base.adjusted(2), "c_hat="),
    ]:
        with pytest.raises(lmte.ModelError, match=reason):
            lmte.compare([base, other])


def test_models_with_and_without_groups_or_ghosts_are_compared_on_one_footing():
    groups = lmte.simulate([2] * 3, None, VALUES | {"N": {"F": 200, "M": 200}}, "histories", by="sex")
    ranking = lmte.compare(groups.merged(), [constant_model(), constant_model(p="~ sex")])
    assert all(isinstance(fit.data, lmte.Groups) for fit in ranking.fits.values())
    assert abs(ranking.table.loglik.diff().iloc[1]) < 5
    ranking = lmte.compare(groups["F"], [constant_model(), constant_model(misidentification=True)])
    assert {fit.settings.method for fit in ranking.fits.values()} == {"saddlepoint"}
    assert abs(ranking.table.loglik.diff().iloc[1]) < 5
