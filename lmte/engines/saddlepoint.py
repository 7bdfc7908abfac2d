"""The saddlepoint equation K'(s) = y, where K'' is a dense matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmte.engines.cholesky import cholesky, solve
from lmte_kernels.saddlepoint.newton import MAX_HALVINGS, MAX_ITERATIONS, damping, is_acceptable

_TOLERANCE = 1e-11
# What is left after a Newton step this short is rounding.
_ROUNDING_FLOOR = 1e-6


class Saddlepoint(NamedTuple):
    s: np.ndarray
    value: float  # K(s) - s'y
    factor: np.ndarray  # the lower Cholesky factor of K''


def log_normaliser(factor: np.ndarray) -> float:
    """Half of log det(2 pi K'')."""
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
    """Minimise `exponent`, K(s) - s'y, from `start` and failing that from zero.

    `residual` and `covariance` give y - K' and K'' where `exponent` was last called. A `factor` from a
    nearby problem saves computing K'' until the end, while each step is at most `contraction` times the
    last. A step shorter than `enough` ends the search even with such a factor.
    """
    with np.errstate(all="ignore"):
        found = _newton(exponent, residual, covariance, start, factor, contraction, enough)
        return found or _newton(
            exponent, residual, covariance, np.zeros(len(start)), None, contraction, enough
        )


def line_search(
    exponent: Callable[[np.ndarray], float], s: np.ndarray, value: float, direction: np.ndarray
) -> tuple[np.ndarray, float]:
    step = float(np.abs(direction).max(initial=0.0))
    length = damping(step)
    for _ in range(MAX_HALVINGS):
        trial = s + length * direction
        reached = exponent(trial)
        if is_acceptable(reached, value, length * step):
            break
        length /= 2
    return trial, reached


def _newton(
    exponent: Callable[[np.ndarray], float],
    residual: Callable[[], np.ndarray],
    covariance: Callable[[], np.ndarray],
    s: np.ndarray,
    factor: np.ndarray | None,
    contraction: float,
    enough: float,
) -> Saddlepoint | None:
    value, previous, previous_newton = exponent(s), math.inf, math.inf
    for _ in range(MAX_ITERATIONS):
        if not math.isfinite(value):
            return None
        gap = residual()
        direction = None if factor is None else solve(factor, gap)
        step = math.inf if direction is None else float(np.abs(direction).max(initial=0.0))
        if factor is not None and step < enough:
            return Saddlepoint(s, value, factor)
        if direction is None or not _TOLERANCE < step < min(contraction * previous, 1.0):
            factor = cholesky(covariance())
            if factor is None:
                return None
            direction = solve(factor, gap)
            step = float(np.abs(direction).max(initial=0.0))
            if step <= _TOLERANCE or max(step, previous_newton) < _ROUNDING_FLOOR:
                return Saddlepoint(s, value, factor)
            previous_newton = step
        if not math.isfinite(step):
            return None
        s, value = line_search(exponent, s, value, direction)
        previous = step
    return None
