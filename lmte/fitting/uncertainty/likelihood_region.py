"""A profile-likelihood limit is the extreme of a quantity over the region in which the deviance is small.

It is found directly, as Venzon and Moolgavkar (1988) do, without tracing the profile on the way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lmte.fitting.optimisation.bfgs import Function
from lmte_kernels.bfgs import bfgs_update

_MOST_EVALUATIONS = 100
_LONGEST_STEP = 2.0
# A search that stalls short of its tolerance still gives the last limit that met this one.
_LOOSE_TOLERANCE = 2e-2


class Extreme(NamedTuple):
    """The greatest value that a search found, with the free parameters and the inverse Hessian there."""

    value: float
    theta: np.ndarray
    inverse: np.ndarray


def greatest_within(
    quantity: Function,
    objective: Function,
    level: float,
    theta: np.ndarray,
    inverse: np.ndarray,
    edge: float,
    tolerance: float,
) -> Extreme:
    """Return the greatest value of `quantity` at which `objective` is at most `level`, or NaN on failure.

    This is sequential quadratic programming from `theta`. Each step goes to the greatest value that a
    quadratic model of the objective allows. That is a quasi-Newton step on the Lagrangian, the objective less
    a multiple of the quantity, whose inverse Hessian starts as `inverse` and is updated by BFGS.

    The search ends when the square of the next step, in standard errors, is below `tolerance`. The result is
    infinite if the quantity can pass `edge`.
    """
    (value, gradient), (height, slope) = objective(theta), quantity(theta)
    inverse, radius, unused = inverse.copy(), _LONGEST_STEP, np.empty(len(theta))
    found = Extreme(math.nan, theta, inverse)
    for _ in range(_MOST_EVALUATIONS):
        if height > edge and value <= level:
            return Extreme(math.inf, theta, inverse)
        to_minimum, to_greater = -inverse.dot(gradient), inverse.dot(slope)
        # Twice the height of the level above the minimum of the quadratic model.
        slack, variance = 2 * (level - value) - gradient.dot(to_minimum), slope.dot(to_greater)
        if not (variance > 0 and math.isfinite(slack)):
            break
        multiplier = math.sqrt(max(slack, 0.0) / variance)
        step, lagrangian_gradient = to_minimum + multiplier * to_greater, gradient - multiplier * slope
        if (squared_step := -step.dot(lagrangian_gradient)) < _LOOSE_TOLERANCE:
            found = Extreme(height + slope.dot(step), theta, inverse)
            if squared_step < tolerance:
                break

        longest = np.abs(step).max()
        length = min(radius / longest, 1.0)
        step *= length
        trial = theta + step
        (new_value, new_gradient), (new_height, new_slope) = objective(trial), quantity(trial)
        rise = new_value - value - multiplier * (new_height - height)
        change = new_gradient - multiplier * new_slope - lagrangian_gradient
        # A step that overshot still shows the curvature, unless it went far beyond the quadratic.
        if rise < 0 or (rise < 10 * length * squared_step and step.dot(change) > 0):
            bfgs_update(inverse, step, change, -length * squared_step, length, 1.0, gradient, unused)
        if rise < 0:
            theta, value, gradient, height, slope = trial, new_value, new_gradient, new_height, new_slope
            radius = min(max(radius, 2 * length * longest), _LONGEST_STEP)
        else:
            radius = 0.4 * length * longest
    return found
