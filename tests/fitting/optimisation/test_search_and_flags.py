"""The search, the penalty, the links and the flags of identifiability, each against a plain twin."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import lmte
from lmte.engines.recursive import independent_blocks
from lmte.fitting.objective.penalty import Penalty
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.bfgs import Point, minimise_bfgs
from lmte.fitting.uncertainty.identifiability import (
    IdentifiabilityFlags,
    estimable_products,
    identifiability_flags,
)
from lmte.model.specification import links
from lmte.model.specification.parameter_types import Centring
from lmte.observation.plan import make_plan
from lmte_kernels.penalty import penalise
from support import VALUES, problem_of, somewhere


def textbook_update(inverse, step, change, promised, length, shrink):
    if not (curvature := step @ change) > -1e-8 * promised:
        return inverse + np.outer(step, step) / (-length * promised)
    inverse = inverse / np.clip(change @ inverse @ change / curvature, 1, shrink)
    projection = np.eye(len(step)) - np.outer(step, change) / curvature
    return projection @ inverse @ projection.T + np.outer(step, step) / curvature


def plain_descend(objective, theta, inverse, known, guess, met):
    """`met` collects the rules that came into play."""
    (value, gradient), radius, shrink = objective(theta), 2.0, 2.0 if guess else 1.0
    then, there, height = 0, theta, value
    for count in range(2000):
        for minimum in known:
            above, offset = value - minimum.value, theta - minimum.theta
            if (
                0 < above < 0.5
                and abs(offset).max() < 0.5
                and abs(offset @ gradient - 2 * above) < 0.2 * above
            ):
                return met.add("known")
        if guess and count - then >= 8 and height - value >= 2 and abs(theta - there).max() > 0.5:
            inverse, shrink, (then, there, height) = guess(theta), 2.0, (count, theta, value)
            met.add("renewed")
        drifting = (abs(theta) > 20) & (-inverse @ gradient * np.sign(theta) > 0.01) & (abs(gradient) < 1e-5)
        if drifting.any():
            inverse, shrink = np.where(drifting | drifting[:, None], np.eye(len(theta)), inverse), 1.0
            met.add("drifting")
        if not gradient @ inverse @ gradient > 1e-9:
            return None
        for _ in range(25):
            direction = -inverse @ gradient
            length = min(1.0, radius / abs(direction).max())
            step = length * direction
            promised, (reached, new) = step @ gradient, objective(theta + step)
            if reached <= value + 1e-4 * promised:
                break
            radius = abs(step).max() * min(0.5, max(0.1, -0.5 * promised / (reached - value - promised)))
            met.add("rejected" if math.isfinite(reached) else "failed")
            if reached - value < -10 * promised and step @ (new - gradient) > 0:
                inverse, shrink = (
                    textbook_update(inverse, step, new - gradient, promised, length, shrink),
                    1.0,
                )
        else:
            return met.add("stuck")
        met |= {"concave"} if step @ (new - gradient) < 0 else set()
        inverse, shrink = textbook_update(inverse, step, new - gradient, promised, length, shrink), 1.0
        theta, value, gradient, radius = (
            theta + step,
            reached,
            new,
            min(max(radius, 2 * abs(step).max()), 2.0),
        )


def valley(x):
    bend = x[1] - x[0] ** 2
    return 10 * bend**2 + (1 - x[0]) ** 2, np.array([-40 * bend * x[0] - 2 * (1 - x[0]), 20 * bend])


def walled(x):
    return (math.inf, np.full(2, np.nan)) if x[0] > 1.2 else valley(x)


def dimple(x):
    return -math.exp(-x @ x), 2 * x * math.exp(-x @ x)


def plateau(x):
    return math.exp(-0.6 * x[0]) + x[1] ** 4, np.array([-0.6 * math.exp(-0.6 * x[0]), 4 * x[1] ** 3])


def pinnacle(x):
    return math.inf if x.any() else 0.0, np.ones(2)


@pytest.mark.parametrize(
    ("objective", "start", "options", "rule"),
    [
        (valley, [-2.0, 3.0], {}, "rejected"),
        (valley, [-3.0, 3.0], {"guess": lambda x: np.eye(2) / (1 + 80 * x[0] ** 2)}, "renewed"),
        (dimple, [1.5, 1.0], {"known": [Point(np.zeros(2), -1.0, np.zeros(2), np.eye(2))]}, "known"),
        (walled, [0.0, 0.0], {}, "failed"),
        (dimple, [1.5, 1.0], {}, "concave"),
        (plateau, [10.0, 1.0], {}, "drifting"),
        (pinnacle, [0.0, 0.0], {}, "stuck"),
    ],
)
def test_the_search_visits_the_points_of_a_plain_one(objective, start, options, rule):
    ours, plain, met, known = [], [], set(), options.get("known", [])
    found = minimise_bfgs(
        lambda x: ours.append(x) or objective(x), np.array(start), np.eye(2), 0.0, **options
    )
    plain_descend(
        lambda x: plain.append(x) or objective(x),
        np.array(start),
        np.eye(2),
        known,
        options.get("guess"),
        met,
    )
    assert rule in met and any(found is own for own in known) == (rule == "known")
    np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-7)


def random_penalty(rng, size):
    return Penalty(
        rng.normal(size=size), rng.random(size) + 0.5, 0.2 * rng.normal(size=(rng.integers(3), size))
    )


@given(seed=st.integers(0, 10**6))
def test_the_penalised_objective(seed):
    rng = np.random.default_rng(seed)
    penalty, (theta, score) = random_penalty(rng, 5), rng.normal(size=(2, 5))
    arrays, gradient = (theta, *vars(penalty).values()), score.copy()
    pull = penalty.matrix @ (theta - penalty.centre)
    cost = 0.5 * pull @ (theta - penalty.centre)
    assert penalise(*arrays, -3.0, gradient) == pytest.approx(cost + 3.0)
    np.testing.assert_allclose(gradient, pull - score, atol=1e-12)
    assert penalise(*arrays, math.nan, score) == penalise(*arrays, -3.0, score * math.nan) == math.inf


def test_the_inverse_information_of_a_small_problem():
    data = lmte.simulate([2, 3, 2], None, VALUES | {"N": 300})
    problem = Problem(data, make_plan(data, lmte.Model(), "auto", "auto", False), Centring(2.5, 0.7, 0.1))
    theta = somewhere(problem)
    np.testing.assert_allclose(
        problem.inverse_information(theta), np.linalg.inv(problem.information(theta)), atol=1e-11
    )

    with np.errstate(all="ignore"):
        assert (problem.inverse_information(theta * math.nan) == np.eye(len(theta))).all()


def plain_link(value, floor):
    """The link, and the value's slope by it."""
    with np.errstate(all="ignore"):
        kinds = [np.isnan(floor), floor == -np.inf]
        link = np.select(kinds, [logit(value), value], np.log(value - floor))
        return link, np.maximum(np.select(kinds, [value * (1 - value), 1.0], value - floor), 1e-300)


def as_links(floor):
    """The links and the floors that the tests' single array stands for."""
    link = np.select([np.isnan(floor), floor == -np.inf], [links.LOGIT, links.IDENTITY], links.LOG)
    return link, np.where(link == links.LOG, floor, 0.0)


@np.errstate(all="ignore")
def test_links():
    value = np.array([0.0, 0.3, 1.0, -2.0, 0.0, 7.0, 40.0, 45.0, math.nan])
    coded = np.array([*[math.nan] * 3, -math.inf, 0.0, 0.0, 40.0, 40.0, 0.0])
    (linked, slope), (link, floor) = plain_link(value, coded), as_links(coded)
    np.testing.assert_allclose(links.to_link(value - floor, link), linked, rtol=1e-14)
    np.testing.assert_allclose(links.link_derivative(value - floor, link), slope, rtol=1e-14)
    np.testing.assert_allclose(
        floor + links.from_link(np.array([linked, linked]), link), [value, value], rtol=1e-14
    )
    assert links.from_link(0.0, links.LOGIT) == 0.5


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), is_penalised=st.booleans())
@np.errstate(all="ignore")
def test_standard_errors_and_flags(seed, is_penalised):
    rng, rows, size = np.random.default_rng(seed), 200, 4
    floor, link = rng.choice([math.nan, math.nan, -math.inf, 0.0, 30.0], rows), 3 * rng.normal(size=rows)
    estimate = np.select([np.isnan(floor), floor == -np.inf], [expit(link), link], floor + np.exp(link))
    (_, slope), penalty = plain_link(estimate, floor), random_penalty(rng, size).scaled(0.1 * is_penalised)
    jacobian = rng.normal(size=(rows, size)) * (slope * 10 ** rng.uniform(-1, 2, rows))[:, None]
    typical = rng.normal(size=(rows, size)) * np.column_stack(
        [10 ** rng.uniform(-8, 0, rows), np.ones((rows, 3))]
    )
    covariance, null, theta = (
        np.cov(rng.normal(size=(size, 9))),
        np.eye(size)[:, :1],
        4 * rng.normal(size=size),
    )
    se, found = identifiability_flags(
        (estimate, jacobian), (estimate, typical), *as_links(floor), covariance, null, penalty, theta
    )

    def forms(matrix):
        return np.diag(jacobian @ matrix @ jacobian.T)

    variance, reach = forms(covariance), forms(np.eye(size))
    confounded = abs(typical[:, 0]) > np.where(floor > 0, 1e-6, 1e-3) * np.linalg.norm(typical, axis=1)
    undetermined = variance / slope**2 > 1e3 * np.where(floor == -np.inf, reach, 1)
    inward = np.sign(link) * (jacobian @ penalty(theta)[1]) * slope / reach
    held = (inward > 0) & (2 * inward >= slope**2 / variance - forms(penalty.matrix) * (slope / reach) ** 2)
    boundary = np.where(np.isnan(floor), (abs(link) > 3.5) & (held | undetermined), (link < 0) & (floor > 0))
    assert (found.confounded == confounded).all() and (found.boundary == boundary).all()
    np.testing.assert_allclose(
        se, np.where(undetermined | confounded & (not is_penalised), np.nan, variance**0.5)
    )
    share = forms(covariance @ penalty.matrix @ covariance) / variance
    np.testing.assert_allclose(found.penalty_share, share.clip(0, 1), atol=1e-12)
    np.testing.assert_allclose(found.movement, typical[:, :1] / slope[:, None])


def test_products_that_do_not_move():
    chance = np.array([0.2, 0.45, 0.7, 0.4, 0.6])
    # The logs of a, b and 1 - c move along one line. That of d cancels a's only in the mixed direction.
    along, unseen = np.array([1.0, 2.0]), np.array([np.cos(1), -1.0])
    logs = np.array([along, -along, -along, unseen - along, [3.0, 1.0]])
    movement = logs / np.where(np.arange(5) == 2, -chance, 1 - chance)[:, None]
    flags = IdentifiabilityFlags(chance > 0, chance < 0, chance, chance, movement)
    assert estimable_products("abcde", np.full(5, links.LOGIT), flags) == ["a*b", "a*(1-c)"]


def test_a_search_is_rough_only_while_it_lasts():
    problem = problem_of(lmte.simulate([2] * 5, None, VALUES | {"N": 2000}), lmte.Model())
    theta = somewhere(problem)
    exact = problem(theta)

    def error_after_a_step():
        problem(theta + 2e-4)
        return abs(problem(theta)[1] - exact[1]).max()

    with problem.likelihood.searching():
        assert 1e-7 < error_after_a_step() < 1e-2
    assert error_after_a_step() < 1e-7


def test_a_search_that_roughness_misled_is_still_reported_exactly(monkeypatch):
    data = lmte.simulate([2] * 5, None, VALUES | {"N": 5_000_000})
    usual = lmte.fit(data, penalty=2.5)
    monkeypatch.setattr(independent_blocks, "_SHORT_STEP", 0.5)
    monkeypatch.setattr(independent_blocks, "_INEXACT_ERROR", math.inf)
    misled = lmte.fit(data, penalty=2.5)
    assert misled.converged and misled.objective == pytest.approx(usual.objective, abs=1e-5)
