"""The search runs from several starts, since the likelihood has local optima."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lmte.engines.terms import gain_from_threads
from lmte.errors import ModelError
from lmte.fitting.objective.base import Objective
from lmte.fitting.optimisation.bfgs import SEARCH_TOLERANCE, Point, minimise_bfgs
from lmte.runtime import progress
from lmte.runtime.threads import in_threads

# With fewer parameters, a search finds its way from a rough start as fast as `improved_start` does.
MANY_PARAMETERS = 100
# A surrogate's optimum is off by more than this leaves.
_SURROGATE_TOLERANCE = 1e-4


def best_of_starts(
    objective: Objective, starts: Sequence[np.ndarray], inverse: np.ndarray | None = None
) -> Point:
    """Return the lowest point that BFGS reaches from the starts.

    `inverse` is an inverse Hessian that is known to be good.
    """
    starts = list({theta.tobytes(): theta for theta in starts}.values())
    if inverse is not None:
        found = _minima(objective, [(theta, inverse) for theta in starts])
    elif (surrogate := objective.surrogate()) is None:
        found = _minima(objective, [(theta, None) for theta in starts])
    else:
        near = _minima(surrogate, [(theta, None) for theta in starts], _SURROGATE_TOLERANCE)
        distinct = {id(point): point for point in near}
        found = _minima(objective, [(point.theta, point.inverse_hessian) for point in distinct.values()])
    best = min(found, key=lambda point: (not math.isfinite(point.value), point.runs_away, point.value))
    if not math.isfinite(best.value):
        raise ModelError(
            "The likelihood is zero, or cannot be computed, at every starting point. Check that the values "
            "that the model fixes allow the data, or try more starts."
        )
    return best


def _minima(
    objective: Objective,
    starts: Sequence[tuple[np.ndarray, np.ndarray | None]],
    tolerance: float = SEARCH_TOLERANCE,
) -> list[Point]:
    """Return the point reached from each start, which may come with an inverse Hessian.

    A search knows the minima found before it. Those that run side by side know only the first.
    """

    def search(function: Objective, number: int, known: Sequence[Point]) -> Point:
        theta, inverse = starts[number]
        with progress.stage(f"start {number + 1} of {len(starts)}, " if len(starts) > 1 else ""):
            guess = function.inverse_information if inverse is None else None
            inverse = function.inverse_information(theta) if inverse is None else inverse
            return minimise_bfgs(function, theta, inverse, function.rounding, tolerance, known, guess)

    found = [search(objective, 0, ())]
    if len(starts) > 1 and gain_from_threads(objective.likelihood.terms):
        return found + in_threads(lambda i, _: search(objective.fork(), i + 1, found), len(starts) - 1)
    for number in range(1, len(starts)):
        found.append(search(objective, number, found))
    return found


def improved_start(objective: Objective, starts: Sequence[np.ndarray]) -> np.ndarray:
    """Return roughly the best blend of the starts, with any N.

    Over a long study a survival that is a little off throughout puts the late recaptures far off. A search
    would then mend it one interval at a time, in hundreds of steps.
    """
    origin = starts[0]
    directions = [start - origin for start in starts[1:]]
    directions += [np.arange(len(origin)) == i for i in objective.size_indices]
    axes, lengths, _ = np.linalg.svd(np.transpose(directions), full_matrices=False)
    axes = axes[:, lengths > 1e-6]
    # A step of 1 along an axis moves no parameter by more than 1.
    axes /= np.abs(axes).max(axis=0)

    def blended(weights: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(origin + axes @ weights)
        return value, gradient @ axes

    inverse = np.linalg.inv(axes.T @ objective.information(origin) @ axes)
    best = minimise_bfgs(blended, np.zeros(len(inverse)), inverse, objective.rounding, 1.0)
    return origin + axes @ best.theta
