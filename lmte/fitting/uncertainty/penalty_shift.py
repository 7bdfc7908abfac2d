"""The estimates without the penalty are approximated here, to say how far it has moved them."""

from __future__ import annotations

import numpy as np

from lmte.fitting.objective.base import Objective
from lmte.fitting.optimisation.bfgs import Point, minimise_bfgs
from lmte.model.parameters.free import Quantity

# Newton's step can be out by half, so from this shift of N on, in standard errors, a search checks it.
_WORTH_CHECKING = 0.1
# That search keeps this much of the penalty, without which the saddlepoint likelihood may have no maximum.
_REMAINDER = 0.01
_SEARCH_TOLERANCE = 1e-3
_MOST_EVALUATIONS = 60


def unpenalised_values(
    problem: Objective,
    theta: np.ndarray,
    covariance: np.ndarray,
    rows: list[Quantity],
    estimate: np.ndarray,
    se: np.ndarray,
) -> np.ndarray:
    """Return roughly what each row's `estimate` would be without the penalty.

    That is its value after one Newton step, which estimates the penalty's bias. A search serves only for N:
    it would take a poorly determined probability to 0 or 1, which tells of chance more than of bias.
    """
    values, is_size = [row.value for row in rows], np.array([row.floor > 0 for row in rows], dtype=bool)
    stepped = problem.evaluate(values, _step(problem, theta, covariance))
    if not (np.abs(estimate - stepped) > _WORTH_CHECKING * se)[is_size].any():
        return stepped
    point = search_with_less_penalty(problem.under(problem.penalty.scaled(_REMAINDER)), theta, covariance)
    return np.where(is_size, problem.evaluate(values, point.theta), stepped)


def _step(problem: Objective, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the free parameters after one Newton step on the unpenalised likelihood."""
    first = step = covariance @ problem.penalty(theta)[1]
    for _ in range(2):
        # The unpenalised Hessian can be singular, so its inverse is taken as the start of a series.
        step = first + covariance @ problem.penalty.times(step)
    return theta + step


def search_with_less_penalty(weak: Objective, theta: np.ndarray, covariance: np.ndarray) -> Point:
    """Return the end of a short search of the objective `weak`, from a fit's estimates and covariance."""
    calls = 0

    def briefly(point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the weakly penalised objective and its gradient, until the evaluations run out."""
        nonlocal calls
        calls += 1
        value, gradient = weak(point)
        # A gradient of zero ends the search.
        return value, gradient * (calls < _MOST_EVALUATIONS)

    return minimise_bfgs(briefly, theta, covariance, weak.rounding, _SEARCH_TOLERANCE)
