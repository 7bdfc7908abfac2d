"""The parametric bootstrap, and its test of fit."""

import numpy as np
import pytest
from scipy.stats import binom

import lmte
from lmte import Model
from lmte.fitting.record.fit_record import details_of
from lmte.inference.refitting import fitted_problem
from support import VALUES, constant_model, problem_of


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


def test_the_bootstrap_gives_no_interval_to_a_confounded_parameter(mantella_fit):
    table = mantella_fit.bootstrap(5, workers=1).estimates
    assert table.se.isna().equals(mantella_fit.estimability.confounded) and table.se.isna().any()


def test_the_bootstrap_loses_only_the_kind_of_animal_that_was_lost():
    totals = lmte.simulate([3] * 4, Model("none"), VALUES | {"N": 1500}, "pooled")
    data = lmte.BatchCounts(totals.marked, totals.recaptured, totals.design, pooled=True, lost=[0, 30, 20, 0])
    assert lmte.fit(data, Model("none")).bootstrap(10, workers=1).failures.empty
