"""Minimisation, and the verdict on whether it succeeded.

scipy's quasi-Newton methods cannot treat a failed evaluation as a rejected step, nor allow for rounding
in a large objective, so this is BFGS with those two changes, and a limit on the step that adapts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmte.engines.cholesky import cholesky, solve
from lmte.runtime import progress
from lmte_kernels import search

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

MAX_ITERATIONS = 2000
# These bound twice the fall in the objective that one more Newton step would bring.
SEARCH_TOLERANCE = 1e-9
VERDICT_TOLERANCE = 1e-6
# Curvature below this is a flat direction: a standard error of 100 logits.
FLAT = 1e-4
FAR = 7.0
_RUNAWAY = (
    "a probability runs off to 0 or 1, where the saddlepoint likelihood has no bound (the penalty prevents "
    "this, and method='exact' is free of it)"
)


class WithHessian(Protocol):
    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]: ...

    def hessian(self, theta: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Point:
    theta: np.ndarray
    value: float
    gradient: np.ndarray
    inverse_hessian: np.ndarray  # BFGS's approximation

    @property
    def runs_away(self) -> bool:
        """Still falling far out: the saddlepoint density has no bound where a count becomes certain."""
        far = (np.abs(self.theta) > search.EDGE).nonzero()[0]
        return any(self.gradient[i] * np.sign(self.theta[i]) < -0.05 for i in far)


@dataclass(frozen=True)
class Optimum:
    point: Point
    hessian: np.ndarray
    failure: str | None


def minimise_bfgs(
    objective: Function,
    theta: np.ndarray,
    inverse: np.ndarray,
    rounding: float,
    tolerance: float = SEARCH_TOLERANCE,
    known: Sequence[Point] = (),
    guess: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Point:
    """BFGS from `theta`, with `inverse` as the first guess of the inverse Hessian, and `guess` to renew it.

    The search is cut short once it is plainly on its way into one of the `known` minima.
    """
    states, vectors = np.zeros(1, search.STATE), np.zeros((search.VECTORS, len(theta)))
    state, trial, inverse = states[0], vectors[search.TRIAL], _symmetric(inverse)
    state["rounding"], state["tolerance"] = rounding, tolerance
    state["renews"], state["most_steps"] = guess is not None, MAX_ITERATIONS
    minima = np.empty((len(known), len(theta) + 1))
    for row, minimum in zip(minima, known):
        row[:-1], row[-1] = minimum.theta, minimum.value
    trial[:], wanted, is_followed = theta, search.EVALUATE, progress.is_followed()
    while wanted in (search.EVALUATE, search.RENEW):
        if wanted == search.EVALUATE:
            value, gradient = objective(trial.copy())
        elif guess is not None:
            inverse = _symmetric(guess(vectors[search.THETA].copy()))
        wanted = search.advance(value, gradient, states, vectors, inverse, minima)
        if is_followed:
            progress.report("step {}, objective {:.3f}", state["steps"], state["value"])
    if wanted != search.ENDED:
        return known[wanted]
    return Point(vectors[search.THETA], float(state["value"]), vectors[search.GRADIENT], inverse)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return 0.5 * np.add(matrix, matrix.T, order="C")


def check_convergence(objective: WithHessian, point: Point, rounding: float) -> Optimum:
    """Check a point against the true Hessian, and search on from it while the check fails."""
    for attempts_left in range(5, -1, -1):
        point = escape_plateaus(objective, point, rounding)
        hessian = objective.hessian(point.theta)
        if point.runs_away:
            return Optimum(point, hessian, _RUNAWAY)
        if not np.isfinite(hessian).all():
            return Optimum(point, hessian, "the likelihood could not be computed next to the estimates")
        # Usually no direction is flat, and a factorisation shows at less cost that all is well.
        factor = cholesky(hessian - FLAT * np.eye(len(hessian)))
        if factor is not None and point.gradient @ solve(factor, point.gradient) <= VERDICT_TOLERANCE:
            return Optimum(point, hessian, None)
        curvatures, axes = np.linalg.eigh(hessian)
        inverse = (axes / np.maximum(np.abs(curvatures), FLAT)) @ axes.T
        noise = FLAT + 1e-9 * curvatures.max(initial=0.0)
        theta = point.theta
        if curvatures.min(initial=0.0) < -noise:
            failure = "the Hessian has a direction in which the objective still falls"
            theta = theta - math.copysign(0.1, axes[:, 0] @ point.gradient) * axes[:, 0]
        elif point.gradient @ inverse @ point.gradient > VERDICT_TOLERANCE:
            failure = "the gradient is not yet zero"
        else:
            return Optimum(point, hessian, None)
        if attempts_left:
            further = minimise_bfgs(objective, theta, inverse, rounding, SEARCH_TOLERANCE * 1e-3)
            point = further if further.value <= point.value + rounding else point
    return Optimum(point, hessian, failure)


def escape_plateaus(objective: Function, point: Point, rounding: float) -> Point:
    """Far out on a logit or log scale the gradient vanishes even when the optimum lies further in."""
    for i in (np.abs(point.theta) > FAR).nonzero()[0]:
        inward = point.theta.copy()
        inward[i] = math.copysign(FAR - 1, inward[i])
        if objective(inward)[0] < point.value - 1e-6 - rounding:
            inverse = point.inverse_hessian.copy()
            inverse[i] = inverse[:, i] = np.arange(len(inward)) == i
            point = minimise_bfgs(objective, inward, inverse, rounding)
    return point
