"""Minimisation, and the verdict on whether it succeeded.

scipy's quasi-Newton methods cannot treat a failed evaluation as a rejected step, nor allow for rounding
in a large objective, so this is BFGS with those two changes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

MAX_ITERATIONS = 2000
# These bound twice the fall in the objective that one more Newton step would bring.
_SEARCH_TOLERANCE = 1e-9
VERDICT_TOLERANCE = 1e-6
# Curvature below this is a flat direction: a standard error of 100 logits.
FLAT = 1e-4
_LONGEST_STEP = 2.0
_DIFFERENCE = 1e-5
FAR = 7.0
_EDGE = 20.0
_RUNAWAY = (
    "a probability runs off to 0 or 1, where the saddlepoint likelihood has no bound (the penalty prevents "
    "this, and method='exact' is free of it)"
)


@dataclass(frozen=True)
class Point:
    theta: np.ndarray
    value: float
    gradient: np.ndarray
    inverse_hessian: np.ndarray  # BFGS's approximation

    @property
    def runs_away(self) -> bool:
        """Still falling far out: the saddlepoint density has no bound where a count becomes certain."""
        return bool(((np.abs(self.theta) > _EDGE) & (self.gradient * np.sign(self.theta) < -0.05)).any())


@dataclass(frozen=True)
class Optimum:
    point: Point
    hessian: np.ndarray
    failure: str | None


def descend(
    objective: Function,
    theta: np.ndarray,
    inverse: np.ndarray,
    rounding: float,
    tolerance: float = _SEARCH_TOLERANCE,
    known: Sequence[Point] = (),
) -> Point:
    """BFGS from `theta`, with `inverse` as the first guess of the inverse Hessian.

    The search is cut short once it is plainly on its way into one of the `known` minima.
    """
    inverse = inverse.copy()
    value, gradient = objective(theta)
    for _ in range(MAX_ITERATIONS if math.isfinite(value) else 0):
        for minimum in known:
            if _is_in_bowl(theta, value, gradient, minimum):
                return minimum
        direction = -(inverse @ gradient)
        drifting = (np.abs(theta) > _EDGE) & (direction * np.sign(theta) > 0.01) & (np.abs(gradient) < 1e-5)
        if drifting.any():
            # A logit on its way to infinity gains nothing more, but its long steps would hold the rest back.
            inverse = _forgetting(inverse, drifting)
            direction = -(inverse @ gradient)
        slope = float(direction @ gradient)
        if not -slope > tolerance:
            break
        length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
        for _ in range(25):
            step = length * direction
            reached, new_gradient = objective(theta + step)
            if reached <= value + 1e-4 * length * slope + rounding:
                break
            length *= min(0.5, max(0.1, -0.5 * length * slope / (reached - value - length * slope)))
        else:
            break
        change = new_gradient - gradient
        curvature = float(step @ change)
        if curvature > -1e-8 * length * slope:
            pulled = inverse @ change / curvature
            update = np.outer(step, 0.5 * (1 + change @ pulled) / curvature * step - pulled)
            inverse += update
            inverse += update.T
        else:
            # The objective curves downward along the step, so the next one this way should be longer.
            inverse -= np.outer(step, step / (length * length * slope))
        theta, value, gradient = theta + step, reached, new_gradient
    return Point(theta, value, gradient, inverse)


def _is_in_bowl(theta: np.ndarray, value: float, gradient: np.ndarray, minimum: Point) -> bool:
    """Close above the minimum, with the slope toward it that a quadratic would have."""
    offset, height = theta - minimum.theta, value - minimum.value
    return (
        0 < height < 0.5 and np.abs(offset).max() < 0.5 and abs(offset @ gradient - 2 * height) < 0.2 * height
    )


def _forgetting(inverse: np.ndarray, which: np.ndarray) -> np.ndarray:
    return np.where(which | which[:, None], np.eye(len(which)), inverse)


def hessian_at(objective: Function, theta: np.ndarray) -> np.ndarray:
    """Central differences of the analytic gradient."""
    hessian = np.empty((len(theta), len(theta)))
    for i, step in enumerate(_DIFFERENCE * np.eye(len(theta))):
        (above, up), (below, down) = objective(theta + step), objective(theta - step)
        hessian[i] = (up - down) / (2 * _DIFFERENCE) if math.isfinite(above + below) else math.nan
    return 0.5 * (hessian + hessian.T)


def polish(objective: Function, point: Point, rounding: float) -> Optimum:
    """Check a point against the true Hessian, and search on from it while the check fails."""
    for attempts_left in range(5, -1, -1):
        point = leave_plateaus(objective, point, rounding)
        hessian = hessian_at(objective, point.theta)
        if point.runs_away:
            return Optimum(point, hessian, _RUNAWAY)
        if not np.isfinite(hessian).all():
            return Optimum(point, hessian, "the likelihood could not be computed next to the estimates")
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
            further = descend(objective, theta, inverse, rounding, _SEARCH_TOLERANCE * 1e-3)
            point = further if further.value <= point.value + rounding else point
    return Optimum(point, hessian, failure)


def leave_plateaus(objective: Function, point: Point, rounding: float) -> Point:
    """Far out on a logit or log scale the gradient vanishes even when the optimum lies further in."""
    for i in np.flatnonzero(np.abs(point.theta) > FAR):
        inward = point.theta.copy()
        inward[i] = math.copysign(FAR - 1, inward[i])
        if objective(inward)[0] < point.value - 1e-6 - rounding:
            inverse = _forgetting(point.inverse_hessian, np.arange(len(inward)) == i)
            point = descend(objective, inward, inverse, rounding)
    return point
