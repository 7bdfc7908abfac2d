"""N's interval comes from the profile likelihood, where Wald's would not hold the truth."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.by_animal import AnimalProblem
from lmte.fitting.objective.penalty import Penalty
from lmte.fitting.optimisation.bfgs import FAR, minimise_bfgs
from lmte.fitting.record.tables import PROFILE, RULE_OF_THREE, WALD, WEAK_PROFILE, EstimateTable, Z
from lmte.fitting.uncertainty.horvitz_thompson import WithUnseen
from lmte.fitting.uncertainty.profile import Profiler
from lmte.model.parameters.free import Quantity, scales_of
from lmte.model.specification.links import link_derivative
from lmte.model.specification.names import family_of, size_name
from lmte.model.specification.parameter_types import PAPER_SIGMA

# N leans on these families. While their logits, or logs, are uncertain, its likelihood is skewed.
_SKEWING, _UNCERTAIN_LINK = ("accuracy", "share", "p_sd"), 0.2
# A penalty with a wider sigma than this may leave N free to run away.
_WEAK_SIGMA = 2 * PAPER_SIGMA
# The standard error of log(N - its bound) from which the data may set no upper limit.
_UNCERTAIN_EXCESS = 0.4
# The evaluations that one end of an interval may take: this many, and this many for each parameter.
_EFFORT = (1500, 10)
# A profile that rises by less is level.
_LEVEL = 0.05
# With none seen, a Poisson count is under 3 with 95% confidence.
_RULE_OF_THREE = 3.0


class Interval(NamedTuple):
    """The interval of an N, and how it was made."""

    lower: float
    upper: float
    se: float
    method: str = WALD
    runs_off: bool = False  # the likelihood is highest at an infinite N
    profile_failed: bool = False  # a profile was needed, but could not be followed


def whole_lower(lower: Any, floor: Any) -> np.ndarray:
    """Return a lower limit that allows for N being a whole number.

    N is often its bound itself, which a log scale never reaches. So a lower limit within one animal of the
    bound falls to it, and the effect fades out at three.
    """
    gap = lower - floor
    return np.where((floor > 0) & (gap < 3), floor + np.maximum(1.5 * (gap - 1), 0.0), lower)


def within_sizes(abundance: EstimateTable, estimates: EstimateTable) -> EstimateTable:
    """Return the abundance with no profile limit above that of N, of which each period's animals
    are a part.
    """
    upper_of = dict(zip(estimates.names, estimates.upper.tolist()))
    upper = abundance.upper.copy()
    for i in ((abundance.method == WEAK_PROFILE) | (abundance.method == PROFILE)).nonzero()[0]:
        upper[i] = np.fmin(upper[i], upper_of.get(size_name(abundance.names[i]), math.inf))
    return replace(abundance, upper=upper)


class AbundanceIntervals:
    """The intervals of the N's of one fit."""

    def __init__(self, problem: Objective, theta: np.ndarray, covariance: np.ndarray) -> None:
        self._problem, self._theta, self._covariance = problem, theta, covariance
        precision = problem.penalty.precision
        self._unrestrained = precision.max(initial=0.0) < _WEAK_SIGMA**-2
        self._skewed = self._leans_on_uncertain_values()

    def for_parameter(self, size: Quantity, estimate: float, wald: Interval, on_bound: bool) -> Interval:
        """Return the interval of an N that is a parameter. `wald` is what the Hessian says of it.

        That stands unless N is on its bound, may have no upper limit, or has a skewed likelihood. Those cases
        take the profile likelihood.
        """
        floor = size.floor
        if on_bound:
            return _on_bound(floor, self._limit(size, 1), estimate)
        if self._unrestrained and not wald.se < max(_UNCERTAIN_EXCESS * (estimate - floor), 0.1 * estimate):
            rise = self._rise_to_infinity(size, estimate)
            if rise < math.inf:
                runs_off = rise < _LEVEL
                se = math.nan if runs_off else wald.se
                return Interval(np.fmax(self._limit(size, -1), floor), math.inf, se, PROFILE, runs_off)
        if self._skewed:
            ends = [self._limit(size, side) for side in (-1, 1)]
            if not np.isnan(ends).any():
                lower, upper = max(ends[0] - 0.5, floor), _widened(ends[1], floor, estimate)
                return Interval(lower, upper, wald.se, PROFILE)
            return wald._replace(profile_failed=True)
        return wald

    def for_horvitz_thompson(self, size: Quantity, estimate: float) -> Interval:
        """Return the interval of a Horvitz-Thompson sum with no standard error, as where a p is 0 or 1."""
        assert isinstance(self._problem, AnimalProblem)
        floor, objective = size.floor, WithUnseen(self._problem, size)
        theta, covariance = np.append(self._theta, 0.0), block_diag(self._covariance, 1.0)
        profiler = self._profiler(objective, size, theta, covariance)
        on_bound = estimate - floor < 1
        end = profiler.limit(1 if on_bound else -1, 0.95) if profiler else math.nan
        if on_bound:
            return _on_bound(floor, end, estimate)
        lower = float(whole_lower(np.fmax(end, floor), floor))
        return Interval(lower, math.inf, math.nan, PROFILE, _is_beyond_recaptures(estimate, floor))

    def _rise_to_infinity(self, size: Quantity, estimate: float) -> float:
        """Return the highest profile deviance above the estimate, or infinity if N has an upper limit.

        It is infinity too if the profile cannot be followed, and 0 if N is already too large to be finite.
        """
        if _is_beyond_recaptures(estimate, size.floor):
            return 0.0
        profiler = self._profiler(self._problem, size, self._theta, self._covariance)
        if profiler is None or profiler.limit(1, 0.95) != math.inf:
            return math.inf
        return max(rise for _, rise, _ in profiler.points)

    def _leans_on_uncertain_values(self) -> bool:
        """Say whether a family that skews the likelihood of N is poorly determined."""
        problem = self._problem
        rows = [row for row in problem.quantities if family_of(row.name) in _SKEWING]
        if not rows:
            return False
        ((values, jacobian),) = problem.linearise([row.value for row in rows], self._theta)
        variance = (jacobian @ self._covariance * jacobian).sum(axis=1)
        return bool((variance >= (_UNCERTAIN_LINK * link_derivative(values, scales_of(rows)[0])) ** 2).any())

    def _limit(self, size: Quantity, side: int) -> float:
        """Return the lower (`side` -1) or upper (1) end of the 95% profile interval, or NaN if it is lost.

        With no penalty the profile can wander among false optima. A weak penalty then steadies it.
        """
        profiler = self._profiler(self._problem, size, self._theta, self._covariance)
        end = profiler.limit(side, 0.95) if profiler else math.nan
        if not math.isnan(end) or not self._unrestrained:
            return end
        weak = Penalty.of_paper(_WEAK_SIGMA, len(self._theta), self._problem.size_indices)
        problem = self._problem.under(weak)
        start = np.clip(self._theta, -FAR, FAR)
        point = minimise_bfgs(problem, start, problem.inverse_information(start), problem.rounding, 1e-6)
        profiler = self._profiler(problem, size, point.theta, point.inverse_hessian)
        return profiler.limit(side, 0.95) if profiler else math.nan

    @staticmethod
    def _profiler(
        problem: Objective | WithUnseen, size: Quantity, theta: np.ndarray, covariance: np.ndarray
    ) -> Profiler | None:
        """Return a profiler of N with limited evaluations, or None if the covariance is not finite."""
        if not np.isfinite(covariance).all():
            return None
        return Profiler(problem, size, theta, covariance, effort=_EFFORT[0] + _EFFORT[1] * len(theta))


def _on_bound(floor: float, upper: float, estimate: float) -> Interval:
    """Return the interval of an N on its lower bound, from the upper end of its profile if that was found."""
    if math.isnan(upper):
        return Interval(floor, floor + _RULE_OF_THREE, _RULE_OF_THREE / Z, RULE_OF_THREE, profile_failed=True)
    upper = _widened(upper, floor, estimate)
    return Interval(floor, upper, (upper - floor) / Z if upper < math.inf else math.nan, PROFILE)


def _is_beyond_recaptures(estimate: float, floor: float) -> bool:
    """Say whether N is too large to be finite.

    Even one recapture would keep it below the square of the number caught.
    """
    return estimate > 10 * floor**2


def _widened(upper: float, floor: float, estimate: float) -> float:
    """Return an upper limit half an animal higher, since N is a whole number.

    It gains less where even one more animal is out of the question.
    """
    upper = max(upper, estimate)
    return upper + min(upper - floor, 0.5)
