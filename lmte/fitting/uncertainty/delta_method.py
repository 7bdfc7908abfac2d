"""The delta method gives the standard error and interval of any function of a fit's free parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np

from lmte.autodiff.tape import Value
from lmte.fitting.objective.base import Objective
from lmte.fitting.record.tables import WALD, EstimateTable, wald_table
from lmte.fitting.uncertainty.abundance_interval import AbundanceIntervals, Interval, whole_lower
from lmte.fitting.uncertainty.horvitz_thompson import with_sampling_variance
from lmte.fitting.uncertainty.identifiability import (
    IdentifiabilityFlags,
    covariance_of,
    identifiability_flags,
    null_space,
    typical_point,
)
from lmte.fitting.uncertainty.profile_limits import ProfileLimits
from lmte.model.parameters.free import Quantity, scales_of

# The most entries of a Jacobian that are worked on at once. A table needs six arrays of that size.
_MOST_DERIVATIVES = 200_000


class DeltaMethod:
    """The covariance of the free parameters at an optimum, from which tables of estimates are made.

    `ci` is as in `lmte.fit`.

    Attributes:
        null: The directions of the free parameters that the design cannot identify.
        intervals: The interval of each N so far. A closed population's abundance is N again in every period,
            and one profile serves them all.
    """

    def __init__(self, problem: Objective, theta: np.ndarray, hessian: np.ndarray, ci: str = "wald") -> None:
        self._problem, self._theta = problem, theta
        self.intervals: dict[Value, Interval] = {}
        self._typical = typical_point(theta, problem.size_indices)
        self.null = null_space(*problem.expected(self._typical), problem.rank_tolerance)
        self.covariance = covariance_of(hessian, self.null[:, :0] if problem.penalty else self.null)
        self._profiles = None if ci == "wald" else ProfileLimits(problem, theta, self.covariance, ci)

    def table(self, quantities: Sequence[Quantity]) -> tuple[EstimateTable, IdentifiabilityFlags]:
        """Return the quantities' estimates and intervals, and how well the data determine each."""
        problem, values = self._problem, [quantity.value for quantity in quantities]
        link, floor, ceiling = scales_of(quantities)
        fitted, typical = problem.linearise(values, self._theta, self._typical)
        se, flags = identifiability_flags(
            fitted, typical, link, floor, self.covariance, self.null, problem.penalty, self._theta
        )
        table = wald_table([quantity.name for quantity in quantities], fitted[0], se, link, floor, ceiling)
        is_sum = np.zeros(len(values), dtype=bool)
        if (variance := problem.sampling_variance(values, self._theta)) is not None:
            is_sum, table = ~np.isnan(variance), with_sampling_variance(table, variance)
            flags = replace(flags, boundary=flags.boundary & ~is_sum)
        # The interval of a number of animals may need a profile.
        for i in floor.nonzero()[0].tolist():
            size, estimate = quantities[i], table.estimate[i]
            table.lower[i] = whole_lower(table.lower[i], floor[i])
            wald = Interval(table.lower[i], table.upper[i], table.se[i])
            is_estimated = problem.size_indices and np.count_nonzero(fitted[1][i])
            if is_sum[i] and np.isnan(wald.se) and not flags.confounded[i]:
                flags.boundary[i] = True
            elif not is_estimated or (flags.confounded[i] and not flags.boundary[i]):
                continue
            if size.value not in self.intervals:
                self.intervals[size.value] = (
                    self._sizes.for_horvitz_thompson(size, estimate)
                    if is_sum[i]
                    else self._sizes.for_parameter(size, estimate, wald, flags.boundary[i])
                )
            table.lower[i], table.upper[i], table.se[i], table.method[i], *_ = self.intervals[size.value]
            flags.boundary[i] |= table.upper[i] == np.inf
        if self._profiles:
            # Without a penalty, nothing settles a confounded value, and so there is no estimate to profile.
            is_open = (table.method == WALD) & ~(flags.confounded & (not problem.penalty))
            is_open &= np.isfinite(table.estimate) & fitted[1].any(axis=1) & ~is_sum
            is_open &= ~np.array([quantity.keeps_wald for quantity in quantities], dtype=bool)
            self._profiles.improve(table, quantities, fitted[1], is_open)
        return table, flags

    def tables(self, *lists: Sequence[Quantity]) -> list[tuple[EstimateTable, IdentifiabilityFlags]]:
        """Return the `table` of each list. Short ones are computed together, in about the time of one."""
        if sum(map(len, lists)) * len(self._theta) > _MOST_DERIVATIVES:
            return list(map(self.table, lists))
        table, flags = self.table([quantity for quantities in lists for quantity in quantities])
        spans = starmap(slice, pairwise(accumulate(map(len, lists), initial=0)))
        return [(table[span], flags[span]) for span in spans]

    @cached_property
    def _sizes(self) -> AbundanceIntervals:
        return AbundanceIntervals(self._problem, self._theta, self.covariance)
