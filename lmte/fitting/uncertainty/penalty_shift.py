"""The estimates without the penalty are approximated here, to say how far it has moved them."""

from __future__ import annotations

import numpy as np

from lmte.fitting.objective.base import Objective
from lmte.fitting.optimisation.bfgs import minimise_bfgs
from lmte.fitting.record.fit_record import NOTABLE_SHIFT
from lmte.model.parameters.free import Quantity
from lmte.model.specification.names import family_of

# Newton's step can fall short by half, so from here a search checks it.
_WORTH_CHECKING = NOTABLE_SHIFT / 2
# In a longer study some abundance always needs checking, and the search is slow, so only N can call for it.
_MANY_PARAMETERS = 200
# The search keeps this much of the penalty, without which the saddlepoint likelihood may have no maximum.
_REMAINDER = 0.01
_ANIMALS = ("N", "available", "alive")
_SEARCH_TOLERANCE = 1e-3
_MOST_EVALUATIONS = 60


def penalty_shifts(
    problem: Objective,
    theta: np.ndarray,
    covariance: np.ndarray,
    rows: list[Quantity],
    estimate: np.ndarray,
    se: np.ndarray,
) -> tuple[np.ndarray, tuple[list[str], np.ndarray, np.ndarray]]:
    """Return each row's estimate less its unpenalised estimate, in standard errors.

    With that come the names, unpenalised values and shifts of the numbers of animals that moved notably.
    """
    values, se = [row.value for row in rows], np.where(se > 0, se, np.nan)
    # A closed population's abundance is N again, and is named once.
    first = {row.value: i for i, row in reversed(list(enumerate(rows))) if family_of(row.name) in _ANIMALS}
    watched = np.array(sorted(first.values()), dtype=int)
    unpenalised = problem.evaluate(values, _step(problem, theta, covariance))
    checked = watched if len(theta) <= _MANY_PARAMETERS else [i for i in watched if rows[i].floor]
    if (np.abs(estimate - unpenalised) > _WORTH_CHECKING * se)[checked].any():
        unpenalised = problem.evaluate(values, _search(problem, theta, covariance))
    shift = (estimate - unpenalised) / se
    moved = watched[np.abs(shift[watched]) > NOTABLE_SHIFT]
    return shift, ([rows[i].name for i in moved], unpenalised[moved], shift[moved])


def _step(problem: Objective, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the free parameters after one Newton step on the unpenalised likelihood."""
    first = step = covariance @ problem.penalty(theta)[1]
    for _ in range(2):
        # The unpenalised Hessian can be singular, so its inverse is taken as the start of a series.
        step = first + covariance @ problem.penalty.times(step)
    return theta + step


def _search(problem: Objective, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the free parameters after a short search with most of the penalty removed."""
    weak, calls = problem.under(problem.penalty.scaled(_REMAINDER)), 0

    def briefly(point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the weakly penalised objective and its gradient, until the evaluations run out."""
        nonlocal calls
        calls += 1
        value, gradient = weak(point)
        # A gradient of zero ends the search.
        return value, gradient * (calls < _MOST_EVALUATIONS)

    return minimise_bfgs(briefly, theta, covariance, problem.rounding, _SEARCH_TOLERANCE).theta
