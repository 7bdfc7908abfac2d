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

from lmte import progress
from lmte.engines.factorisation import cholesky, solve
from lmte_kernels import bfgs

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

MAX_ITERATIONS = 2000
# These bound twice the fall in the objective that one more Newton step would bring.
SEARCH_TOLERANCE = 1e-9
VERDICT_TOLERANCE = 1e-6
# Curvature below this is a flat direction: a standard error of 100 logits.
FLAT = 1e-4
_LONGEST_STEP = 2.0
_WILD = 10.0
# The first guess of the curvature is made afresh after this many steps, if they have moved a parameter and
# lowered the objective by this much. Far from the optimum that learns more than the updates do.
_RENEWAL_STEPS, _RENEWAL_MOVE, _RENEWAL_FALL = 8, 0.5, 2.0
FAR = 7.0
_EDGE = 20.0
_RUNAWAY = (
    "a probability runs off to 0 or 1, where the saddlepoint likelihood has no bound (the penalty prevents "
    "this, and method='exact' is free of it)"
)


class Smooth(Protocol):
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
        far = (np.abs(self.theta) > _EDGE).nonzero()[0]
        return any(self.gradient[i] * np.sign(self.theta[i]) < -0.05 for i in far)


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
    tolerance: float = SEARCH_TOLERANCE,
    known: Sequence[Point] = (),
    guess: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Point:
    """BFGS from `theta`, with `inverse` as the first guess of the inverse Hessian, and `guess` to renew it.

    The search is cut short once it is plainly on its way into one of the `known` minima.
    """
    theta = np.array(theta, dtype=float)
    value, gradient = objective(theta)
    model, radius = _Quadratic(inverse, rough=guess is not None), _LONGEST_STEP
    guessed = 0, theta, value
    for count in range(MAX_ITERATIONS if math.isfinite(value) else 0):
        progress.report("step {}, objective {:.3f}", count, value)
        for minimum in known:
            if _is_in_bowl(theta, value, gradient, minimum):
                return minimum
        if guess is not None and _is_stale(*guessed, count, theta, value):
            model, guessed = _Quadratic(guess(theta), rough=True), (count, theta, value)
        slope, longest, farthest = model.aim(theta, gradient)
        if farthest > _EDGE and (drifting := _drifting(theta, gradient, model.direction)).any():
            model = _Quadratic(_forgetting(model.inverse, drifting))
            slope, longest, _ = model.aim(theta, gradient)
        if not -slope > tolerance:
            break
        for _ in range(25):
            length = min(1.0, radius / longest)
            step, promised = length * model.direction, length * slope
            reached, new_gradient = objective(trial := theta + step)
            if reached <= value + 1e-4 * promised + rounding:
                break
            radius = length * longest * min(0.5, max(0.1, -0.5 * promised / (reached - value - promised)))
            # A step that overshot still shows the curvature, unless it went far beyond the quadratic.
            if reached - value < -_WILD * promised and step @ (new_gradient - gradient) > 0:
                model.learn(step, new_gradient - gradient, promised, length)
                slope, longest, _ = model.aim(theta, gradient)
        else:
            break
        model.learn(step, new_gradient - gradient, promised, length)
        radius = min(max(radius, 2 * length * longest), _LONGEST_STEP)
        theta, value, gradient = trial, reached, new_gradient
    return Point(theta, value, gradient, model.inverse)


class _Quadratic:
    """BFGS's inverse Hessian. A `rough` one takes the counts for independent, and tends to be too large."""

    def __init__(self, inverse: np.ndarray, rough: bool = False) -> None:
        self.inverse, self._shrink = 0.5 * np.add(inverse, inverse.T, order="C"), 2.0 if rough else 1.0
        self.direction, self._scratch = np.zeros((2, len(inverse)))

    def aim(self, theta: np.ndarray, gradient: np.ndarray) -> tuple[float, float, float]:
        return bfgs.aim(self.inverse, theta, gradient, self.direction)

    def learn(self, step: np.ndarray, change: np.ndarray, slope: float, length: float) -> None:
        bfgs.learn(self.inverse, step, change, slope, length, self._shrink, self._scratch)
        self._shrink = 1.0


def _is_stale(
    then: int, there: np.ndarray, height: float, count: int, theta: np.ndarray, value: float
) -> bool:
    if count - then < _RENEWAL_STEPS or height - value < _RENEWAL_FALL:
        return False
    return np.abs(theta - there).max() > _RENEWAL_MOVE


def _drifting(theta: np.ndarray, gradient: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A logit on its way to infinity gains nothing more, but its long steps would hold the rest back."""
    return (np.abs(theta) > _EDGE) & (direction * np.sign(theta) > 0.01) & (np.abs(gradient) < 1e-5)


def _is_in_bowl(theta: np.ndarray, value: float, gradient: np.ndarray, minimum: Point) -> bool:
    """Close above the minimum, with the slope toward it that a quadratic would have."""
    height = value - minimum.value
    if not 0 < height < 0.5:
        return False
    offset = theta - minimum.theta
    return np.abs(offset).max() < 0.5 and abs(offset @ gradient - 2 * height) < 0.2 * height


def _forgetting(inverse: np.ndarray, which: np.ndarray) -> np.ndarray:
    return np.where(which | which[:, None], np.eye(len(which)), inverse)


def polish(objective: Smooth, point: Point, rounding: float) -> Optimum:
    """Check a point against the true Hessian, and search on from it while the check fails."""
    for attempts_left in range(5, -1, -1):
        point = leave_plateaus(objective, point, rounding)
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
            further = descend(objective, theta, inverse, rounding, SEARCH_TOLERANCE * 1e-3)
            point = further if further.value <= point.value + rounding else point
    return Optimum(point, hessian, failure)


def leave_plateaus(objective: Function, point: Point, rounding: float) -> Point:
    """Far out on a logit or log scale the gradient vanishes even when the optimum lies further in."""
    for i in (np.abs(point.theta) > FAR).nonzero()[0]:
        inward = point.theta.copy()
        inward[i] = math.copysign(FAR - 1, inward[i])
        if objective(inward)[0] < point.value - 1e-6 - rounding:
            inverse = _forgetting(point.inverse_hessian, np.arange(len(inward)) == i)
            point = descend(objective, inward, inverse, rounding)
    return point
