"""The next term of the saddlepoint expansion, against exact likelihoods and brute force."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logit
from scipy.stats import binom

import lmte
import oracle
from lmte import BatchCounts, Model
from lmte.engines import next_term as expansion
from lmte.fitting.record.fit_record import details_of
from lmte.inference.checks import approximation_error as approximation
from lmte.inference.refitting import fitted_problem
from support import VALUES, constant_model, problem_of

GHOSTS = lmte.Histories(["111", "110", "011", "101", "100", "010", "001"], [3], [2, 2, 1, 1, 4, 2, 3])
FLANKS = lmte.TwoMarkHistories(["11", "10", "01", "22", "20", "02"], [2], [1, 3, 2, 2, 1, 3])
UNMARKED = BatchCounts([0, 5, 3], [[0, 0, 2]], [3], unmarked=[6, 0, 0])


def brute_force(data, model, p, size, accuracy=0.8):
    patterns = oracle.capture_patterns(data.design, model, VALUES | {"p": p})
    events, column = (
        ([accuracy, 1 - accuracy], oracle.ghost_column)
        if data is GHOSTS
        else ([0.35, 0.35, 0.3, 0.0], oracle.two_mark_column)
    )
    columns = [(column(history), chance) for history, chance in oracle.with_events(patterns, events)]
    return oracle.exact_loglik(*oracle.reduced(columns, oracle.history_observed(data)), size)


def binomials(data, model, p, size):
    return binom.logpmf([6, 5, 3, 2], [size, size, size - 5, 5], p).sum()


CASES = {
    "ghosts": (GHOSTS, {"misidentification": True, "accuracy": 0.8}, brute_force),
    "two marks": (FLANKS, {"both_marks": 0.3, "linked": 0.0}, brute_force),
    "unmarked releases": (UNMARKED, {}, binomials),
}


def test_it_is_stirlings_series_for_a_poisson_count():
    for count in (1.0, 7.0):
        term, variance = expansion.next_term(np.zeros(1), lambda s, count=count: count * np.exp(s)[None])
        assert (term, variance) == pytest.approx((-1 / (12 * count), count), rel=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_it_accounts_for_most_of_the_error_in_the_likelihood(name):
    """Up to a constant, over p and N."""
    data, structure, exact = CASES[name]
    model = Model(closed=True, p="constant", **structure)
    problem, errors = problem_of(data, model), []
    floor = problem.quantities[0].floor
    for p, size in [
        (0.3, floor + 2),
        (0.5, floor + 2),
        (0.3, floor + 6),
        (0.5, floor + 6),
        (0.2, floor + 20),
    ]:
        theta = np.array([logit(p), math.log(size - floor)])
        error = exact(data, model, p, size) - problem.likelihood(theta)[0]
        errors.append((error, error - approximation.loglik_error(problem, theta)[0]))
    before, after = np.ptp(errors, axis=0)
    assert after < 0.3 * before


@pytest.mark.parametrize(("name", "free"), [("ghosts", "accuracy"), ("two marks", "p")])
def test_the_estimated_shift_is_the_real_one(name, free):
    data, structure, _ = CASES[name]
    model = Model(closed=True, fixed={"N": 12}, **{"p": 0.6} | structure | {free: "constant"})
    table = lmte.fit(data, model, penalty=None).approximation_error()
    best = minimize_scalar(
        lambda value: -brute_force(data, model, size=12, **{"p": 0.6} | {free: value}),
        bounds=(0.1, 0.99),
        options={"xatol": 1e-7},
    ).x
    row = table.loc[free]
    assert table.attrs["method"] == "next term"
    assert row["shift"] == pytest.approx((row.saddlepoint - best) / row.se, rel=0.35)


@pytest.mark.parametrize("kind", ["batch", "pooled"])
def test_it_agrees_with_the_exact_likelihood_of_batches(kind):
    fit = lmte.fit(lmte.simulate([2] * 4, None, VALUES | {"N": 150}, kind), constant_model())
    table, problem, details = fit.approximation_error(), fitted_problem(fit), details_of(fit)
    theta = approximation.corrected_optimum(problem, details.theta, np.linalg.inv(details.hessian))
    estimated = problem.evaluate([quantity.value for quantity in problem.quantities], theta)
    assert table.attrs["method"] == "exact likelihood"
    assert ((estimated - table["exact"]) / table["se"]).abs().max() < 0.35 * table["shift"].abs().max()


def test_a_custom_link_against_brute_force():
    """Each of 12 animals lays 0, 1 or 2 eggs in each of two nests. Only the nests' totals are seen."""
    link, y = np.array(np.divmod(np.arange(9), 3)), np.array([5, 3])
    link, y = np.vstack([link, np.ones(9, dtype=int)]), np.append(y, 12)

    def pi(values):
        p = values["p"]
        eggs = np.array([1 - p, p * (1 - p), p * p])
        return np.outer(eggs, eggs).ravel()

    row = lmte.fit_custom(link, y, pi, {"p": 0.3}, penalty=None).approximation_error().loc["p"]
    best = minimize_scalar(
        lambda p: -oracle.exact_loglik(link[:2], pi({"p": p}), y[:2], 12),
        bounds=(0.05, 0.9),
        options={"xatol": 1e-8},
    ).x
    assert row["shift"] == pytest.approx((row.saddlepoint - best) / row.se, rel=0.35)


def test_it_says_where_it_is_rough_or_too_costly(monkeypatch):
    data = BatchCounts([20, 0, 0], [[0, 12, 12], [0] * 3], [1, 2], unmarked=[5, 9, 9])
    fit = lmte.fit(data, Model("none"), penalty=4, method="saddlepoint")
    with pytest.warns(lmte.EstimabilityWarning, match="nearly certain"):
        fit.approximation_error()
    monkeypatch.setattr(approximation, "_MOST_OPERATIONS", 10)
    with pytest.raises(lmte.TooLargeError, match="bootstrap"):
        fit.approximation_error()


def test_a_long_study_is_refused_before_the_work(monkeypatch):
    data = lmte.simulate([5] * 30, None, VALUES | {"N": 40_000, "p": 0.2})
    fit = lmte.fit(data, starts=1, ci="wald")
    monkeypatch.setattr(approximation, "next_term", lambda *_: pytest.fail("the work was begun"))
    with pytest.raises(lmte.TooLargeError, match="bootstrap"):
        fit.approximation_error()


def test_approximation_error_is_the_distance_to_the_exact_fit():
    data = lmte.simulate([2] * 4, None, VALUES | {"N": 120})
    fit, exact = (lmte.fit(data, constant_model(), method=method) for method in ("auto", "exact"))
    shift = (fit.estimates.estimate - exact.estimates.estimate) / fit.estimates.se
    assert np.abs(shift).max() > 0.003
    np.testing.assert_allclose(fit.approximation_error()["shift"], shift, atol=1e-3)
    with pytest.raises(lmte.ModelError, match="already exact"):
        exact.approximation_error()
