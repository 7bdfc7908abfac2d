"""Newton's method solves the saddlepoint equation K'(s) = y here, where K'' is a dense matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmte.engines.cholesky import cholesky, solve
from lmte_kernels.saddlepoint import newton


class Saddlepoint(NamedTuple):
    """This is a solution s of K'(s) = y, with what the likelihood needs there."""

    s: np.ndarray
    value: float  # K(s) - s'y
    factor: np.ndarray  # the lower Cholesky factor of K''


def log_normaliser(factor: np.ndarray) -> float:
    """Return half of log det(2 pi K''), given the Cholesky factor of K''."""
    return float(np.log(factor.diagonal()).sum()) + 0.5 * len(factor) * math.log(2 * math.pi)


def find_saddlepoint(
    exponent: Callable[[np.ndarray], float],
    residual: Callable[[], np.ndarray],
    covariance: Callable[[], np.ndarray],
    start: np.ndarray,
    factor: np.ndarray | None = None,
    contraction: float = 0.1,
    enough: float = 0.0,
) -> Saddlepoint | None:
    """Minimise `exponent`, K(s) - s'y, by damped Newton steps from `start` and failing that from zero.

    `residual` and `covariance` give y - K' and K'' where `exponent` was last called. A `factor` from a nearby
    problem saves computing K'' until the end, while each step is at most `contraction` times the last. A step
    shorter than `enough` ends the search even with such a factor. None means that both searches failed.
    """

    def search(s: np.ndarray, factor: np.ndarray | None) -> Saddlepoint | None:
        """Return the saddlepoint that Newton's method reaches from s, or None if it fails.

        While an old Cholesky `factor` is reused, the steps are those of the chord method.
        """
        value, previous, previous_newton = exponent(s), math.inf, math.inf
        for _ in range(newton.MAX_ITERATIONS):
            if not math.isfinite(value):
                return None
            gap = residual()
            direction = None if factor is None else solve(factor, gap)
            step = math.inf if direction is None else float(np.abs(direction).max(initial=0.0))
            if factor is not None and step < enough:
                return Saddlepoint(s, value, factor)
            if direction is None or not newton.TOLERANCE < step < min(contraction * previous, 1.0):
                factor = cholesky(covariance())
                if factor is None:
                    return None
                direction = solve(factor, gap)
                step = float(np.abs(direction).max(initial=0.0))
                if step <= newton.TOLERANCE or max(step, previous_newton) < newton.ROUNDING_FLOOR:
                    return Saddlepoint(s, value, factor)
                previous_newton = step
            if not math.isfinite(step):
                return None
            s, value = line_search(exponent, s, value, direction)
            previous = step
        return None

    with np.errstate(all="ignore"):
        return search(start, factor) or search(np.zeros(len(start)), None)


def line_search(
    exponent: Callable[[np.ndarray], float], s: np.ndarray, value: float, direction: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the next tilts along a Newton direction and the exponent there, by backtracking."""
    step = float(np.abs(direction).max(initial=0.0))
    length = newton.damping(step)
    for _ in range(newton.MAX_HALVINGS):
        trial = s + length * direction
        reached = exponent(trial)
        if newton.is_acceptable(reached, value, length * step):
            break
        length /= 2
    return trial, reached
