"""Two models can be the same on a design, although their parameters and so their penalties differ.

With one occasion in each period, for example, random emigration only rescales p.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import combinations, pairwise

import numpy as np

from lmte.autodiff.program import Outputs
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.uncertainty.identifiability import typical_point
from lmte.inference.refitting import fitted_problem
from lmte.model.parameters.formula_frames import data_variables
from lmte.model.specification.model import Model, variables_of
from lmte.runtime.blas import single_threaded_blas

# Two searches for one optimum end within this of each other's log-likelihood.
_SAME_FIT = 1e-4
# Only so many of the leading fits are compared in full, since the pairs grow as their square.
_MOST_COMPARED = 40
# A model that cannot identify N gains up to about this much from the multinomial's variance alone.
_SLACK = 3.0
# Pearson's distance between two sets of expected counts, below which they are equal.
_EQUAL = 1e-9
_MOST_STEPS, _MOST_STALLS, _LONGEST_STEP = 100, 10, 1.0


def same_model_labels(fits: Sequence[FitRecord]) -> np.ndarray:
    """Return for each fit the position of the first that is the same model. The fits come best first."""
    labels = np.arange(len(fits))

    def join(i: int, j: int) -> None:
        labels[labels == max(labels[i], labels[j])] = min(labels[i], labels[j])

    # One model under two names has the same penalty too, and so the very same fit.
    figures = np.array([(fit.converged, fit.n_params, fit.loglik, fit.objective) for fit in fits])
    for i, j in pairwise(np.lexsort(figures.T[::-1]).tolist()):
        if (np.abs(figures[i] - figures[j]) < _SAME_FIT).all():
            join(i, j)

    @cache
    def counts_of(i: int) -> tuple[Outputs, np.ndarray]:
        """Return a fit's expected counts as a function of its parameters, and a typical value of those."""
        problem = fitted_problem(fits[i])
        assert isinstance(problem, Problem)
        return problem.outputs(problem.identifying()), typical_point(
            details_of(fits[i]).theta, problem.size_indices
        )

    for i, j in combinations(np.unique(labels)[:_MOST_COMPARED].tolist(), 2):
        if labels[i] != labels[j] and _may_be_same(fits[i], fits[j]):
            with single_threaded_blas():
                if _reproduces(*counts_of(i), *counts_of(j)) or _reproduces(*counts_of(j), *counts_of(i)):
                    join(i, j)
    return labels


def _may_be_same(first: FitRecord, second: FitRecord) -> bool:
    """Say whether two fits have the same rank and covariates, and are as close as their penalties explain."""
    pair = first, second
    if first.n_estimable != second.n_estimable or not all(
        fit.converged and isinstance(fit.model, Model) for fit in pair
    ):
        return False
    if (variables_of(first.model) ^ variables_of(second.model)) & data_variables(first.data):
        return False
    return abs(first.loglik - second.loglik) < _SLACK + max(fit.objective + fit.loglik for fit in pair)


def _reproduces(counts: Outputs, theta: np.ndarray, other: Outputs, other_theta: np.ndarray) -> bool:
    """Say whether one model's expected counts can equal those that another has at a typical point.

    The other model then lies within it, and so is the same if their ranks are equal. This is Gauss-Newton
    from `theta`. It converges fast where the counts can be met, so a lasting stall means that they cannot.
    """
    target = other.program.values(other_theta)[other.slots]
    if len(target) != len(counts.slots):
        return False
    scale, least, stalls, reach = np.maximum(target, 1e-12) ** -0.5, np.inf, 0, _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        expected, jacobian = counts.linearise(theta)
        residual, jacobian = scale * (target - expected), jacobian.scaled(scale)
        if (distance := residual @ residual) < _EQUAL:
            return True
        stalls = 0 if distance < 0.9 * least else stalls + 1
        if stalls > _MOST_STALLS or not np.isfinite(distance):
            return False
        # A step that overshot along a curved valley calls for shorter ones.
        reach = reach / 2 if stalls else min(2 * reach, _LONGEST_STEP)
        # The slight ridge leaves alone the directions that the design cannot identify.
        information = jacobian.gram() + 1e-6 * np.eye(len(theta))
        step = np.linalg.solve(information, residual @ jacobian.dense())
        theta, least = theta + step * reach / np.abs(step).max(initial=reach), min(least, distance)
    return False
