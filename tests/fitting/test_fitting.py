"""Fitting, and the traps that lie in its way."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from scipy.special import logit
from scipy.stats import binom

import lmte
import oracle
from lmte import BatchCounts, Model
from lmte.data import columns_of
from lmte.fitting.optimisation import bfgs
from lmte.fitting.optimisation.starts import starting_points
from support import TRUTH, VALUES, assert_engines_agree, constant_model, problem_of, small_study


def test_the_objective_is_the_papers(mantella_fit):
    fit, free = mantella_fit, mantella_fit.coefficients.estimate
    penalty = (free[free.index.str.startswith("logit")] ** 2).sum() / (2 * 2.5**2)
    assert fit.objective == pytest.approx(penalty - fit.loglik)
    assert lmte.loglik(fit.data, fit.model, fit.estimates.estimate) == pytest.approx(fit.loglik, abs=1e-8)
    assert fit.penalized_aic == pytest.approx(2 * fit.objective + 2 * 25)
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * 24)
    assert {"phi[5]*(1-alpha[5])", "phi[5]*beta[5]", "p[6]", "gamma[6]"} <= set(fit.estimates.index)
    assert np.isnan(fit.abundance.alive[6]) and fit.abundance.available[6] > 0


def test_standard_errors_are_those_of_the_curvature():
    data = lmte.simulate([4], Model(closed=True), {"N": 400, "p": 0.3})
    fit = lmte.fit(data, Model(closed=True, p="constant"), penalty=None)
    centre, steps = fit.estimates.estimate.to_numpy(), np.diag([0.5, 5e-4])

    def at(point):
        return -lmte.loglik(data, fit.model, dict(zip(["N", "p"], point)))

    hessian = [
        [
            (at(centre + a + b) - at(centre + a - b) - at(centre - a + b) + at(centre - a - b))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(fit.estimates.se, np.sqrt(np.linalg.inv(hessian).diagonal()), rtol=1e-3)
    p = fit.estimates.loc["p"]
    assert logit(p.upper) - logit(p.estimate) == pytest.approx(
        1.959964 * p.se / (p.estimate * (1 - p.estimate))
    )


def test_abundance_follows_the_estimates():
    fit = lmte.fit(lmte.simulate([2] * 5, None, TRUTH), constant_model())
    e, present, away, expected = fit.estimates.estimate, 0.0, 0.0, []
    for entering in [e["gamma[1]"]] + [e["gamma"]] * 4:
        present, away = (
            e["phi"] * (present * (1 - e["alpha"]) + away * e["beta"]) + e["N"] * entering,
            e["phi"] * (present * e["alpha"] + away * (1 - e["beta"])),
        )
        expected.append((present, present + away))
    table = fit.abundance
    np.testing.assert_allclose(table[["available", "alive"]], expected, rtol=1e-9)
    assert ((table.alive_lower < table.alive) & (table.alive < table.alive_upper)).all()


def test_twenty_periods_of_five_recover_the_truth():
    fit = lmte.fit(lmte.simulate([5] * 20, None, TRUTH | {"N": 20_000}), starts=1)
    rows = fit.estimates[~fit.estimates.index.str.contains("*", regex=False)]
    truth = [(TRUTH | {"N": 20_000, "gamma": 0.05})[name.split("[")[0]] for name in rows.index]
    assert fit.converged and len(rows) == 174
    assert (np.abs(rows.estimate - truth) < 4.5 * rows.se).all()
    assert ((rows.lower < truth) & (truth < rows.upper)).mean() > 0.88
    assert rows.se["N"] < 200


def test_no_false_optimum_as_n_nears_the_number_marked():
    data = lmte.simulate([2, 2, 2], Model("none"), {"N": 40, "p": 0.7, "phi": 0.9})
    problem = problem_of(data, constant_model("none"))
    values = [problem(np.append(np.ones(3), log_excess))[0] for log_excess in (-7, -11)]
    # Under Stirling's formula the second would be lower by 2.
    assert abs(values[0] - values[1]) < 0.01
    saddlepoint, exact = (lmte.fit(data, constant_model("none"), method=m) for m in ("saddlepoint", "exact"))
    assert saddlepoint.estimates.estimate["N"] == pytest.approx(exact.estimates.estimate["N"], abs=0.05)


def test_n_on_its_bound_is_flagged_and_keeps_an_interval():
    data = lmte.Histories(["1111", "1110", "0111", "1011"], [4], [20, 3, 2, 3])
    fit = lmte.fit(data, Model(closed=True, p="constant"))
    size = fit.estimates.loc["N"]
    assert fit.converged and fit.estimability.boundary["N"] and "On the boundary: N" in fit.summary()
    assert size.estimate == pytest.approx(28, abs=0.01) and size.lower == 28 < size.upper < 29


@pytest.mark.parametrize(
    ("marked", "recaptured"),
    [
        pytest.param([1, 9, 7, 5], [[0, 1, 0, 1], [0, 0, 4, 3], [0, 0, 0, 2], [0] * 4], id="a batch of one"),
        pytest.param(
            [4, 9, 7, 5], [[0, 2, 4, 1], [0, 0, 9, 9], [0, 0, 0, 2], [0] * 4], id="recaptured whole"
        ),
        pytest.param([8, 0, 7, 5], [[0, 0, 3, 2], [0] * 4, [0, 0, 0, 2], [0] * 4], id="an empty batch"),
    ],
)
def test_counts_on_the_edge_of_their_range(marked, recaptured):
    data = BatchCounts(marked, recaptured, [1] * 4)
    assert_engines_agree(data, Model())
    values = VALUES | {"N": 60}
    # Stirling's formula is 0.08 out for each count of 1, and there are about ten counts.
    exact = lmte.loglik(data, None, values, method="exact")
    assert lmte.loglik(data, None, values) == pytest.approx(exact, abs=0.6)
    assert lmte.fit(data, constant_model()).converged


def test_a_batch_of_one_is_exact():
    data = BatchCounts([1, 0, 0], [[0, 0, 1], [0] * 3, [0] * 3], [1, 1, 1])
    patterns = oracle.capture_patterns(data.design, Model(), VALUES)
    chance = patterns[1, 0, 1] / sum(value for pattern, value in patterns.items() if pattern[0])
    assert lmte.loglik(data, None, VALUES, conditional=True) == pytest.approx(math.log(chance), abs=1e-10)


def test_dependent_rows():
    """With p = 1 in a period its occasions all show the same count, and all but one are redundant."""
    data, values = BatchCounts([200, 0, 0], [[0, 150, 150], [0] * 3], [1, 2]), {"phi": 0.7, "p": [0.5, 1, 1]}
    for engine in ("recursive", "sparse"):
        found = lmte.loglik(data, Model("none"), values, engine=engine, conditional=True)
        assert found == pytest.approx(binom.logpmf(150, 200, 0.7), abs=0.003)


def test_several_starts_escape_a_local_optimum():
    data, model = lmte.datasets.mantella(), Model(beta="constant")
    problem = problem_of(data, model)
    start = np.array([logit(0.18) * name.startswith("logit p[") for name, _ in problem.coefficients])
    start[-1] = math.log(2700)
    trapped = bfgs.minimise_bfgs(problem, start, 0.01 * np.eye(len(start)), problem.rounding)
    ends = [trapped.value] + [
        bfgs.minimise_bfgs(problem, theta, problem.inverse_information(theta), problem.rounding).value
        for theta in islice(starting_points(problem), 5)
    ]
    assert any(abs(value - 200.486) < 0.01 for value in ends)
    assert lmte.fit(data, model).objective == pytest.approx(189.682, abs=0.01)


@pytest.mark.parametrize("engine", ["recursive", "sparse"])
def test_a_failed_solve_is_a_rejected_step(engine):
    problem = problem_of(lmte.simulate([2, 2, 2], None, TRUTH), Model(), engine=engine)
    start = next(starting_points(problem))
    with np.errstate(all="ignore"):
        before = problem(start)[0]
        assert problem(np.full(problem.n_free, 800.0))[0] == math.inf
        assert problem(start)[0] == pytest.approx(before, abs=1e-8)
        wild = start + 6 * np.random.default_rng(1).normal(size=problem.n_free)
        point = bfgs.minimise_bfgs(problem, wild, np.eye(problem.n_free), problem.rounding)
    assert point.value == pytest.approx(lmte.fit(problem.data).objective, abs=1e-4)


def test_the_optimiser_steps_back_from_a_failed_evaluation():
    def walled(x):
        return (math.inf, x * np.nan) if x[0] > 1.1 else ((x[0] - 1) ** 2, 2 * (x - 1))

    assert bfgs.minimise_bfgs(walled, np.zeros(1), np.eye(1) * 50, 0.0).theta[0] == pytest.approx(1, abs=1e-4)


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(bfgs, "MAX_ITERATIONS", 0)
    with pytest.warns(lmte.ConvergenceWarning, match="did not converge"):
        fit = lmte.fit(lmte.datasets.mantella())
    assert not fit.converged and "NOT CONVERGED" in fit.summary() and "NOT CONVERGED" in repr(fit)
    with pytest.raises(lmte.ModelError, match="did not converge"):
        fit.bootstrap()
    with pytest.raises(lmte.ModelError, match="No model converged"):
        lmte.compare([fit]).average()


@pytest.mark.parametrize("first", range(0, 1000, 250))
def test_a_sweep_of_small_studies(first):
    converged, awkward = [], np.zeros(4, dtype=int)
    for seed in range(first, first + 250):
        data, model = small_study(seed)
        if data.n_marked == 0:
            with pytest.raises(lmte.DataError, match="no marked animals"):
                lmte.fit(data, model)
            continue
        fit = lmte.fit(data, model)
        converged.append(fit.converged)
        assert np.isfinite(fit.estimates.to_numpy()).all() and np.isfinite([fit.loglik, fit.aic]).all(), seed
        assert np.isfinite(fit.abundance.filter(like="available").to_numpy()).all(), seed
        sizes = np.bincount(columns_of(data).period_of, data.marked)
        whole = (data.recaptured == sizes[:, None]) & (sizes[:, None] > 0)
        empty = data.marked + data.recaptured.sum(axis=0) == 0
        awkward += [empty.any(), (sizes == 0).any(), (sizes == 1).any(), whole.any()]
    assert np.mean(converged) >= 0.99
    assert (awkward > 0).all()


def test_fits_on_several_threads_at_once():
    data = [
        lmte.simulate([2, 2, 2], None, TRUTH, kind, seed) for seed in (1, 2) for kind in ("batch", "pooled")
    ]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lmte.fit, data))
    assert all(fit.estimates.equals(lmte.fit(own).estimates) for fit, own in zip(together, data))


def test_a_result_cannot_be_changed(mantella_fit):
    table = mantella_fit.estimates
    table.loc["N", "estimate"] = 0
    assert mantella_fit.estimates.estimate["N"] > 5000
    with pytest.raises(AttributeError):
        mantella_fit.loglik = 0


def test_a_closed_populations_abundance_is_n():
    fit = lmte.fit(lmte.simulate([4], Model(closed=True), {"N": 60, "p": 0.4}), Model(closed=True))
    np.testing.assert_allclose(fit.abundance.filter(like="available").loc[1], fit.estimates.loc["N"])
    assert "no emigration closed" in fit.summary()


def test_an_unbounded_saddlepoint_likelihood_is_not_a_maximum():
    """Equal counts on two occasions become certain as both p go to 1, and the density then has no bound."""
    data = BatchCounts([20, 0, 0], [[0, 12, 12], [0] * 3], [1, 2])
    with pytest.warns(lmte.ConvergenceWarning, match="runs off to 0 or 1"):
        assert not lmte.fit(
            data, Model("none"), penalty=None, conditional=True, method="saddlepoint"
        ).converged
    auto, exact = (
        lmte.fit(data, Model("none"), None, method, conditional=True) for method in ("auto", "exact")
    )
    assert auto.converged and auto.settings == exact.settings and auto.loglik == exact.loglik
    assert "so the exact likelihood was used" in " ".join(auto.warnings)


def test_an_expected_abundance_below_the_catch_is_pointed_out():
    data = lmte.simulate([4] * 3, Model("none"), {"N": 300, "p": 0.8, "phi": 0.5, "gamma": [0.3, 0.6, 0.1]})
    assert "More animals were caught than available[2]" in lmte.fit(data, constant_model("none")).warnings[-1]


def test_one_period_with_fixed_emigration_has_a_summary():
    model = Model(closed=True, fixed={"alpha": 0.2, "p[1,1]": 0.4})
    fit = lmte.fit(lmte.simulate([4], model, {"N": 100, "p": 0.4}), model)
    assert "no emigration closed p[1,1]=0.4" in fit.summary()
