"""BFGS minimises the objective, and the true Hessian says whether it has converged.

scipy's quasi-Newton methods cannot treat a failed evaluation as a rejected step, nor allow for rounding in a
large objective, so this is BFGS with those two changes, and a limit on the step that adapts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.blas import idamax

from lmte.engines.cholesky import cholesky, solve
from lmte.runtime import progress
from lmte_kernels.bfgs import bfgs_update

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

MAX_ITERATIONS = 2000
# These bound twice the fall in the objective that one more Newton step would bring.
SEARCH_TOLERANCE = 1e-9
CONVERGENCE_TOLERANCE = 1e-6
# Curvature below this is a flat direction: a standard error of 100 logits.
FLAT = 1e-4
# Beyond FAR a logit's gradient all but vanishes, and beyond _EDGE it is on its way to infinity.
FAR, _EDGE = 7.0, 20.0
_MAX_REJECTIONS = 25
_LONGEST_STEP = 2.0
# The first guess of the curvature is made afresh after this many steps, if they have moved a parameter and
# lowered the objective by this much. Far from the optimum that learns more than the updates do.
_RENEWAL_STEPS, _RENEWAL_MOVE, _RENEWAL_FALL = 8, 0.5, 2.0
_RUNAWAY = (
    "a probability runs off to 0 or 1, where the saddlepoint likelihood has no bound (the penalty prevents "
    "this, and method='exact' is free of it)"
)


class WithHessian(Protocol):
    """A function with a gradient and a Hessian."""

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]: ...

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        """Return the Hessian at `theta`."""


@dataclass(frozen=True)
class Point:
    """The place where a search ended."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    inverse_hessian: np.ndarray  # BFGS's approximation

    @property
    def runs_away(self) -> bool:
        """Say whether the objective still falls far out, as it does where a count becomes certain."""
        far = (np.abs(self.theta) > _EDGE).nonzero()[0]
        return any(self.gradient[i] * np.sign(self.theta[i]) < -0.05 for i in far)


@dataclass(frozen=True)
class Optimum:
    """A point with its true Hessian, and the reason if it is not a minimum."""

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
    """Minimise the objective by BFGS from `theta`, with `inverse` as the first guess of the inverse Hessian.

    `guess` renews that, as a new symmetric array, while the search is still far off. Its guesses tend to be
    too large, so the next update may shrink them. The search is cut short once it is plainly on its way into
    one of the `known` minima. A rise of the objective within `rounding` does not count.
    """
    (value, gradient), inverse = objective(theta), _symmetric(inverse)
    direction, radius, shrink = -(inverse @ gradient), _LONGEST_STEP, 2.0 if guess else 1.0
    renewed_step, renewed_theta, renewed_value = 0, theta, value
    for n_steps in range(MAX_ITERATIONS if math.isfinite(value) else 0):
        for minimum in known:
            if 0 < value - minimum.value < 0.5 and _is_in_bowl(theta, value, gradient, minimum):
                return minimum
        is_due = n_steps - renewed_step >= _RENEWAL_STEPS and renewed_value - value >= _RENEWAL_FALL
        if guess and is_due and np.abs(theta - renewed_theta).max() > _RENEWAL_MOVE:
            inverse, shrink = guess(theta), 2.0
            direction = -(inverse @ gradient)
            renewed_step, renewed_theta, renewed_value = n_steps, theta, value
        if theta.dot(theta) > _EDGE**2 and _forget_drifting(theta, gradient, direction, inverse):
            direction, shrink = -(inverse @ gradient), 1.0
        if not -direction.dot(gradient) > tolerance:
            break
        progress.report("step {}, objective {:.3f}", n_steps, value)
        for _ in range(_MAX_REJECTIONS):
            longest = abs(direction.item(idamax(direction)))
            length = min(radius / longest, 1.0)
            step = length * direction
            trial, slope = theta + step, float(step.dot(gradient))
            reached, new_gradient = objective(trial)
            change = new_gradient - gradient
            if reached <= value + 1e-4 * slope + rounding:
                break
            # The next trial goes about as far as the minimum of the parabola through this one.
            radius = length * longest * min(0.5, max(0.1, -0.5 * slope / (reached - value - slope)))
            # A step that overshot still shows the curvature, unless it went far beyond the quadratic.
            if reached - value < -10 * slope and step.dot(change) > 0:
                bfgs_update(inverse, step, change, slope, length, shrink, gradient, direction)
                shrink = 1.0
        else:
            break
        bfgs_update(inverse, step, change, slope, length, shrink, new_gradient, direction)
        theta, value, gradient, shrink = trial, reached, new_gradient, 1.0
        radius = min(max(radius, 2 * length * longest), _LONGEST_STEP)
    return Point(theta, float(value), gradient, inverse)


def _is_in_bowl(theta: np.ndarray, value: float, gradient: np.ndarray, minimum: Point) -> bool:
    """Say whether a point is close to the minimum, with the slope toward it that a quadratic would have."""
    offset, height = theta - minimum.theta, value - minimum.value
    return abs(offset.dot(gradient) - 2 * height) < 0.2 * height and np.abs(offset).max() < 0.5


def _forget_drifting(
    theta: np.ndarray, gradient: np.ndarray, direction: np.ndarray, inverse: np.ndarray
) -> bool:
    """Reset the curvature of the logits that are on their way to infinity, and say whether there are any.

    They gain nothing more, but their long steps would hold the rest back.
    """
    drifting = (np.abs(theta) > _EDGE) & (direction * np.sign(theta) > 0.01) & (np.abs(gradient) < 1e-5)
    for i in drifting.nonzero()[0]:
        inverse[i] = inverse[:, i] = np.arange(len(theta)) == i
    return bool(drifting.any())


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
        if factor is not None and point.gradient @ solve(factor, point.gradient) <= CONVERGENCE_TOLERANCE:
            return Optimum(point, hessian, None)
        curvatures, axes = np.linalg.eigh(hessian)
        inverse = (axes / np.maximum(np.abs(curvatures), FLAT)) @ axes.T
        noise = FLAT + 1e-9 * curvatures.max(initial=0.0)
        theta = point.theta
        if curvatures.min(initial=0.0) < -noise:
            failure = "the Hessian has a direction in which the objective still falls"
            theta = theta - math.copysign(0.1, axes[:, 0] @ point.gradient) * axes[:, 0]
        elif point.gradient @ inverse @ point.gradient > CONVERGENCE_TOLERANCE:
            failure = "the gradient is not yet zero"
        else:
            return Optimum(point, hessian, None)
        if attempts_left:
            further = minimise_bfgs(objective, theta, inverse, rounding, SEARCH_TOLERANCE * 1e-3)
            point = further if further.value <= point.value + rounding else point
    return Optimum(point, hessian, failure)


def escape_plateaus(objective: Function, point: Point, rounding: float) -> Point:
    """Search again from further in, if that is lower.

    Far out on a link scale the gradient vanishes even when the optimum is not there.
    """
    for i in (np.abs(point.theta) > FAR).nonzero()[0]:
        inward = point.theta.copy()
        inward[i] = math.copysign(FAR - 1, inward[i])
        if objective(inward)[0] < point.value - 1e-6 - rounding:
            inverse = point.inverse_hessian.copy()
            inverse[i] = inverse[:, i] = np.arange(len(inward)) == i
            point = minimise_bfgs(objective, inward, inverse, rounding)
    return point
