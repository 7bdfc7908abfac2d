"""Misidentification and two marks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import lmte
import oracle
from lmte import Design, Model
from lmte.model.specification.model import families_of
from lmte.observation.plan import KINDS
from support import (
    VALUES,
    assert_engines_agree,
    assert_gradient_matches_differences,
    assert_recovers,
    constant_model,
    problem_of,
)

IDENTITY = VALUES | {"accuracy": 0.85, "both_marks": 0.3, "first_mark": 0.4, "linked": 0.5}
EVENTS = [0.7 * 0.4, 0.7 * 0.6, 0.3 * 0.5, 0.3 * 0.5]
STRUCTURES = [{"emigration": kind} for kind in ("none", "random", "markov", "trap-dependent")]
STRUCTURES += [{"closed": True}, {"open_periods": True}, {"p": "~ rain"}]
RAINY = Design([2, 1, 2], covariates={"rain": [1, 5, 2, 0, 3]})


def study(kind, structure, size, seed=1, design=RAINY, **values):
    model = Model(
        **structure, **({"misidentification": True} if kind == "histories" else {"first_mark": "constant"})
    )
    return lmte.simulate(design, model, IDENTITY | {"N": size} | values, kind, seed), model


def brute_force(data, model, values=IDENTITY, events=EVENTS):
    patterns = oracle.capture_patterns(data.design, model, values)
    if model.misidentification:
        events = [values["accuracy"], 1 - values["accuracy"]]
    column = oracle.ghost_column if model.misidentification else oracle.two_mark_column
    return [(column(history), chance) for history, chance in oracle.with_events(patterns, events)]


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
@pytest.mark.parametrize("size", [6, 40, 400])
def test_misidentification_on_both_engines(structure, size):
    data, model = study("histories", structure, size)
    assert_engines_agree(data, model)
    assert_gradient_matches_differences(problem_of(data, model))


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
@pytest.mark.parametrize("linked", [0, 0.5, 1])
def test_two_mark_gradient(structure, linked):
    assert_gradient_matches_differences(problem_of(*study("two-mark", structure, 60, linked=linked)))


@pytest.mark.parametrize("structure", STRUCTURES[:-1], ids=str)
@pytest.mark.parametrize("kind", ["histories", "two-mark"])
def test_pi_and_link_equal_brute_force(kind, structure):
    data, model = study(kind, structure, 25)
    observed = oracle.history_observed(data)
    link, pi, y = oracle.reduced(brute_force(data, model), observed)
    fixed = {family: IDENTITY.get(family, 1 / 3) for family in families_of(model, KINDS[kind].families)}
    problem = problem_of(data, replace(model, **fixed), engine="sparse")
    term, values = problem.likelihood.terms[0], problem.likelihood._program.values(np.zeros(1))
    own_pi = np.exp(term._products.logs(values))
    own_pi = own_pi if term._column is None else np.bincount(term._column, own_pi)
    if kind == "two-mark":
        # The engine splits off the linked histories, whose animals are known.
        linked = np.array([4 in row for row, count in observed.items() if count])
        unlinked = ~link[linked].any(axis=0)
        link, pi, y = link[~linked][:, unlinked], pi[unlinked], y[~linked]

    def by_row(link, pi, y):
        """What does not depend on the order of rows and columns."""
        return sorted(zip(np.round(link @ pi, 13), y)), np.sort(pi), np.linalg.eigvalsh((link * pi) @ link.T)

    for own, expected in zip(by_row(term._link.toarray().T, own_pi, term._y), by_row(link, pi, y)):
        np.testing.assert_allclose(own, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", ["histories", "two-mark"])
def test_likelihood_is_the_plain_saddlepoint_away_from_the_bound(kind):
    data, model = study(kind, {}, 60)
    plain = oracle.saddlepoint_loglik(
        *oracle.reduced(brute_force(data, model), oracle.history_observed(data)), 60
    )
    # The gamma function replaces Stirling's formula for up to three factorials of about 30.
    assert lmte.loglik(data, model, IDENTITY | {"N": 60}) == pytest.approx(plain, abs=3 / (12 * 25))


@pytest.mark.parametrize("kind", ["histories", "two-mark"])
def test_estimates_are_close_to_those_of_the_exact_likelihood(kind):
    known = {"accuracy": 0.85} if kind == "histories" else {"both_marks": 0.3, "linked": 0.0}
    model = Model(closed=True, p="constant", misidentification=kind == "histories", **known)
    data = lmte.simulate([3 if kind == "histories" else 2], model, {"N": 24, "p": 0.5}, kind)
    fit, observed = lmte.fit(data, model, penalty=None), oracle.history_observed(data)

    def best_for(size):
        def exact(p):
            columns = brute_force(data, model, IDENTITY | {"p": p}, [0.35, 0.35, 0.3, 0.0])
            return -oracle.exact_loglik(*oracle.reduced(columns, observed), size)

        found = minimize_scalar(exact, bounds=(0.1, 0.9), options={"xatol": 1e-4})
        return found.fun, found.x

    # The exact likelihood exists for whole N only, so its peak is interpolated.
    rows = fit.estimates.loc[["N", "p"]]
    sizes = round(rows.estimate["N"]) + np.arange(-1, 2)
    values, chances = np.transpose([best_for(size) for size in sizes])
    curve = np.polyfit(sizes, values, 2)
    peak = -curve[1] / (2 * curve[0])
    assert curve[0] > 0
    assert (np.abs(rows.estimate - [peak, np.interp(peak, sizes, chances)]) < 0.25 * rows.se).all()


def test_perfect_accuracy_is_the_plain_fit():
    data = lmte.simulate([2, 2, 2], None, VALUES | {"N": 300}, "histories")
    plain = lmte.fit(data, constant_model())
    perfect = lmte.fit(data, constant_model(misidentification=True, accuracy=1))
    assert perfect.loglik == plain.loglik and perfect.estimates.equals(plain.estimates)
    # The ghost recursion itself tends to the same estimates; N's interval rests on another lower bound.
    nearly = lmte.fit(data, constant_model(misidentification=True, accuracy=1 - 1e-9))
    np.testing.assert_allclose(
        nearly.estimates[["estimate", "se"]], plain.estimates[["estimate", "se"]], rtol=1e-4
    )


def test_lower_bound_with_ghosts_is_below_the_number_of_histories():
    data = lmte.Histories(["111", "110", "100", "010", "001"], [3], [10, 4, 3, 2, 7])
    model, values = Model(closed=True, misidentification=True), {"p": 0.9, "accuracy": 0.8}
    # 17 animals were caught on occasions 1 and 3 alike, though 26 histories were recorded.
    assert np.isfinite(lmte.loglik(data, model, values | {"N": 17.5}))
    with pytest.raises(lmte.ModelError, match="at least 17 animals"):
        lmte.loglik(data, model, values | {"N": 16.5})


@pytest.mark.parametrize(("linked", "fewest"), [(0.5, 5), (1.0, 7)])
def test_lower_bound_with_two_marks_is_a_maximum_matching(linked, fewest):
    """If both marks seen together are always linked, histories that share an occasion are different
    animals.
    """
    data = lmte.TwoMarkHistories(["110", "001", "200", "020", "402"], [3], [3, 1, 2, 1, 1])
    with pytest.raises(lmte.ModelError, match=f"at least {fewest} animals"):
        lmte.loglik(data, Model(closed=True, linked=linked), {"p": 0.5, "both_marks": 0.3, "N": 1})


@pytest.mark.parametrize("kind", ["histories", "two-mark"])
def test_no_false_optimum_on_the_bound(kind):
    data, model = study(kind, {"closed": True}, 15, design=Design([4]), p=0.8)
    problem = problem_of(data, model)
    theta = np.zeros(problem.n_free)
    values = [problem(np.append(theta[:-1], log_excess))[0] for log_excess in (0, -7, -11)]
    # Stirling's formula would lower the objective by 2 between the last two, for each dimension that is lost.
    assert abs(values[2] - values[1]) < 0.02


def test_dependent_rows_when_every_capture_shows_both_marks():
    model = Model(closed=True, p="constant", both_marks=1.0)
    data = lmte.simulate([4], model, {"N": 80, "p": 0.3, "linked": 0}, "two-mark")
    first_mark = lmte.Histories(data.matrix[(data.matrix == 1).any(axis=1)], [4])
    expected = lmte.fit(first_mark, Model(closed=True, p="constant")).estimates
    np.testing.assert_allclose(lmte.fit(data, model).estimates, expected, rtol=1e-4)


@pytest.mark.parametrize("kind", ["histories", "two-mark"])
@pytest.mark.parametrize("closed", [True, False])
def test_recovery(kind, closed):
    model = constant_model(
        closed=closed, **({"misidentification": True} if kind == "histories" else {"first_mark": "constant"})
    )
    data = lmte.simulate([2, 2, 2] if closed else [2, 1, 2, 1], model, IDENTITY | {"N": 200_000}, kind)
    names = ["p", "alpha", "beta"] + (
        ["accuracy"] if kind == "histories" else ["both_marks", "first_mark", "linked"]
    )
    assert_recovers(
        lmte.fit(data, model, starts=1), {name: IDENTITY[name] for name in names} | {"N": 200_000}
    )


def test_the_data_decide_whether_captures_link_the_marks():
    for linked in (0.0, 0.5):
        data, _ = study("two-mark", {"closed": True}, 100, design=Design([4]), linked=linked)
        estimates = lmte.fit(data, Model(closed=True, p="constant")).estimates.estimate
        assert ("linked" in estimates) == (linked > 0)
        assert (
            estimates["first_only"]
            == estimates["second_only"]
            == pytest.approx((1 - estimates["both_marks"]) / 2)
        )


def test_low_capture_probability_warns_about_accuracy():
    data, _ = study("histories", {"closed": True}, 500, design=Design([6]), p=0.1)
    with pytest.warns(lmte.EstimabilityWarning, match="too low to estimate accuracy"):
        lmte.fit(data, Model(closed=True, p="constant", misidentification=True))
    assert not lmte.fit(
        data, Model(closed=True, p="constant", misidentification=True, accuracy=0.85)
    ).warnings


def test_refusals():
    ghosts, model = study("histories", {}, 50)
    flanks, _ = study("two-mark", {}, 50)
    for data, arguments, reason in [
        (ghosts, {"model": model, "conditional": True}, "which animals were marked"),
        (ghosts, {"model": model, "method": "exact"}, "no exact likelihood"),
        (flanks, {"engine": "recursive"}, "engine='sparse'"),
        (ghosts, {"model": Model(both_marks=0.2)}, "needs two-mark data"),
    ]:
        with pytest.raises(lmte.ModelError, match=reason):
            lmte.fit(data, **arguments)
    with pytest.raises(lmte.TooLargeError, match="100 occasions"):
        lmte.fit(*study("histories", {"closed": True}, 20, design=Design([101])))
    with pytest.raises(lmte.TooLargeError, match="4,000"):
        lmte.fit(*study("two-mark", {"closed": True}, 5000, design=Design([25]), linked=0))


@pytest.mark.parametrize("penalty", [10, None])
def test_no_false_optimum_with_no_ghosts_and_no_unseen_animals(penalty):
    """Uncorrected, allowing for ghosts would gain 4 in log-likelihood with this penalty, and 17 with none."""
    model = Model("none", closed=True, p="constant")
    data = lmte.simulate([6], model, {"N": 60, "p": 0.6}, "histories", seed=2)
    plain = lmte.fit(data, model, penalty, "saddlepoint")
    ghosts = lmte.fit(data, replace(model, misidentification=True), penalty)
    assert ghosts.converged and ghosts.loglik == pytest.approx(plain.loglik, abs=0.2)
    size = ghosts.estimates.loc["N"]
    assert 57 < size.lower < 60 < size.upper < 63


@pytest.mark.parametrize("accuracy", [0.99999, 0.99, 0.8])
def test_the_error_of_the_ghost_likelihood_does_not_depend_on_n(accuracy):
    """There are 14 histories. At N = 14 the error of the plain saddlepoint grows with the accuracy."""
    data = lmte.Histories(["111", "110", "011", "101", "100", "010", "001"], [3], [4, 2, 2, 1, 2, 1, 2])
    model, values = Model(closed=True, misidentification=True), IDENTITY | {"p": 0.7, "accuracy": accuracy}
    reduced = oracle.reduced(brute_force(data, model, values), oracle.history_observed(data))
    errors = [
        lmte.loglik(data, model, values | {"N": n}) - oracle.exact_loglik(*reduced, n) for n in (13, 14, 15)
    ]
    assert np.ptp(errors) < 0.1


def test_the_interval_of_one_mark_alone_mirrors_that_of_both():
    model = Model(closed=True, p="constant")
    fit = lmte.fit(lmte.simulate([5], model, {"N": 60, "p": 0.3, "both_marks": 0.1}, "two-mark"), model)
    both, first = fit.estimates.loc["both_marks"], fit.estimates.loc["first_only"]
    assert (first.lower, first.upper) == pytest.approx(((1 - both.upper) / 2, (1 - both.lower) / 2))
    assert fit.profile("first_only").upper == pytest.approx(
        (1 - fit.profile("both_marks").lower) / 2, abs=1e-4
    )


def test_a_study_estimates_rare_links_in_every_replicate():
    truth = {"N": 40, "p": 0.3, "both_marks": 0.2, "linked": 0.04}
    study = lmte.study([4], Model(closed=True, p="constant"), truth, "two-mark", 10, workers=1, starts=1)
    assert study.table.fitted["linked"] == 10
