"""Abundance is a Horvitz-Thompson sum when the likelihood is given that the animals were seen.

The estimate is the sum of 1 / p* over the animals caught (Huggins 1989). Even with the parameters known it
would vary, with a variance that the sum of (1 - p*) / p*^2 estimates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from lmte.autodiff.tape import Value
from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.by_animal import AnimalProblem
from lmte.fitting.record.tables import LOG_NORMAL, EstimateTable, Z
from lmte.fitting.record.warning_records import WarningRecord, listed, warning
from lmte.model.parameters.free import Quantity
from lmte.model.specification.names import label

# An estimate rests on one animal if that stands for this many, this share of it, and this many typical ones.
_MANY, _SHARE, _TYPICAL = 10.0, 0.1, 5.0


def with_sampling_variance(table: EstimateTable, variance: np.ndarray) -> EstimateTable:
    """Add the `variance` of a sum to each row that has one, and give it Chao's (1987) log-normal interval."""
    rows, se = ~np.isnan(variance), np.sqrt(table.se**2 + variance)
    unseen = np.maximum(table.estimate - table.floor, 1e-12)
    with np.errstate(all="ignore"):
        factor = np.exp(Z * np.sqrt(np.log1p((se / unseen) ** 2)))
        ends = table.floor + unseen / factor, table.floor + unseen * factor
    lower, upper = np.where(rows, ends, (table.lower, table.upper))
    method = np.where(rows, LOG_NORMAL, table.method)
    return replace(table, se=np.where(rows, se, table.se), lower=lower, upper=upper, method=method)


class WithUnseen:
    """The objective with one more parameter, for profiling N: a normal deviate for the number never seen.

    That number is log-normal about its estimate, with the variance that it has when the parameters are known.
    """

    def __init__(self, problem: AnimalProblem, size: Quantity) -> None:
        self._problem, self._seen, self.rounding = problem, size.floor, problem.rounding
        variance = problem.variances[size.value]
        self._sums = [problem.value_and_gradient_of(value) for value in (size.value, variance)]

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._problem(theta[:-1])
        return value + 0.5 * theta[-1] ** 2, np.append(gradient, theta[-1])

    def inverse_information(self, theta: np.ndarray) -> np.ndarray:
        """Return the problem's inverse information, extended by a variance of 1 for the deviate."""
        return block_diag(self._problem.inverse_information(theta[:-1]), 1.0)

    def value_and_gradient_of(self, value: Value) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Return the function that gives N and its gradient. No other value can be profiled here."""
        return self._size

    def _size(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return N and its gradient: those seen, plus the log-normal number unseen at theta[-1]."""
        (size, by_size), (variance, by_variance) = (function(theta[:-1]) for function in self._sums)
        deviate = theta[-1]
        unseen = np.maximum(size - self._seen, 1e-9)
        ratio = np.maximum(variance, 1e-9) / unseen**2
        log_sd = np.sqrt(np.log1p(ratio))
        by_log_sd = (by_variance / unseen**2 - 2 * ratio * by_size / unseen) / (2 * log_sd * (1 + ratio))
        drawn = unseen * np.exp(np.minimum(log_sd * deviate, 100.0))
        return self._seen + drawn, drawn * np.append(by_size / unseen + deviate * by_log_sd, log_sd)


def counted_draws(
    problem: Objective, thetas: np.ndarray, generator: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return a whole number of animals for each draw from a posterior, by the name of the row.

    Given the parameters, the number unseen is gamma, with the mean and variance of the sums. For animals that
    are alike, those are the posterior's under a prior of 1/N.
    """
    if not isinstance(problem, AnimalProblem):
        return {}
    rows = [row for row in (*problem.reported_sizes, *problem.abundance()) if row.value in problem.sums]
    floors = {row.value: row.floor for row in rows}
    sums = problem.summing([*floors, *(problem.variances[value] for value in floors)])
    size, variance = np.maximum(np.hsplit(np.array([sums(theta) for theta in thetas]), 2), 1e-12)
    unseen = np.maximum(size - list(floors.values()), 1e-12)
    # Rounding at random keeps the mean.
    whole = np.floor(generator.gamma(unseen**2 / variance, variance / unseen) + generator.random(size.shape))
    drawn = dict(zip(floors, (whole + list(floors.values())).T))
    if groups := problem.reported_sizes[1:]:
        drawn[problem.reported_sizes[0].value] = np.sum([drawn[row.value] for row in groups], axis=0)
    return {row.name: drawn[row.value] for row in rows}


def dominance_warnings(problem: AnimalProblem, theta: np.ndarray) -> Iterator[WarningRecord]:
    """Warn where a Horvitz-Thompson sum rests on a few animals."""
    found, most = [], 0.0
    for g, (group, animals) in enumerate(zip(problem.parameters.groups, problem.animals)):
        spans, period_of = problem.inclusions[g], animals.chain.calendar.period_of
        by_span = animals.each([inclusion.weight for inclusion in spans.values()], theta)
        for span, weights in zip(spans, by_span):
            size, caught = animals.counts @ weights, animals.counts @ (weights > 0)
            limit = max(_MANY, _SHARE * size, _TYPICAL * size / max(caught, 1))
            if math.isfinite(size) and weights.max() > limit:
                closed, most = problem.plan.model.closed, max(most, weights.max())
                period = period_of[span.start] + 1
                found.append(label("N", (), group) if closed else label("available", (period,), group))
    if found:
        text = (
            f"{listed(found)} rests on a few animals that were very unlikely to be caught: one stands for "
            f"{most:,.0f}. Check the covariates' extremes, and trust the lower limit more than the upper."
        )
        yield warning("dominant animals", text, found)
