"""From an optimum to a result: standard errors, abundance and diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, compress, pairwise, starmap
from typing import Any

import numpy as np

from lmte.autodiff.tape import Value
from lmte.fitting.checks.design import cautions
from lmte.fitting.checks.possible_closure import MAY_BE_CLOSED, allowing_for_closure, may_be_closed
from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.introduced import releases
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.bfgs import Optimum
from lmte.fitting.record.fit_record import Estimability, FitDetails, FitRecord, Settings, WarningRecord
from lmte.fitting.record.pearson_test import TestOfFit, pearson_test, worst_counts
from lmte.fitting.record.tables import EstimateTable, floors, wald_table
from lmte.fitting.record.warning_records import (
    in_order,
    on_estimability,
    on_failure,
    on_lack_of_fit,
    on_lost_profile,
    on_shift,
    on_sizes,
)
from lmte.fitting.uncertainty.abundance_interval import AbundanceIntervals, Limits, whole_lower
from lmte.fitting.uncertainty.horvitz_thompson import with_sampling_variance
from lmte.fitting.uncertainty.identifiability import (
    Verdicts,
    confounded_sets,
    covariance_of,
    estimable_products,
    judge,
    null_space,
    typical_point,
)
from lmte.fitting.uncertainty.penalty_shift import penalty_shifts
from lmte.model.parameters.free import Quantity

# A table needs six arrays of this many numbers.
_SLOPES_AT_ONCE = 200_000


class DeltaMethod:
    """Turns any quantities of a fitted problem into a table."""

    def __init__(self, problem: Objective, theta: np.ndarray, hessian: np.ndarray) -> None:
        self._problem, self._theta = problem, theta
        # A closed population's abundance is N again in every period, and one profile serves them all.
        self.limits: dict[Value, Limits] = {}
        self._typical = typical_point(theta, problem.size_indices)
        self.null = null_space(*problem.expected(self._typical), problem.rank_tolerance)
        self.covariance = covariance_of(hessian, self.null[:, :0] if problem.penalty else self.null)

    def table(self, quantities: Sequence[Quantity]) -> tuple[EstimateTable, Verdicts, np.ndarray]:
        """Also the quantities' values at the point where confounding is judged."""
        values, floor = [quantity.value for quantity in quantities], floors(quantities)
        fitted, typical = self._problem.linearise(values, self._theta, self._typical)
        verdicts = judge(
            fitted, typical, floor, self.covariance, self.null, self._problem.penalty, self._theta
        )
        ceiling = np.array([quantity.ceiling for quantity in quantities])
        table = wald_table([quantity.name for quantity in quantities], fitted[0], verdicts.se, floor, ceiling)
        if (variance := self._problem.sampling_variance(values, self._theta)) is not None:
            is_sum = ~np.isnan(variance)
            table = with_sampling_variance(table, variance)
            verdicts = replace(verdicts, se=table.se, boundary=verdicts.boundary & ~is_sum)
            for i in np.flatnonzero(
                is_sum & (floor > 0) & np.isnan(table.se) & ~verdicts.confounded
            ).tolist():
                if values[i] not in self.limits:
                    self.limits[values[i]] = self._sizes.of_sum(quantities[i], table.estimate[i])
                table.lower[i], table.upper[i], table.se[i], *_ = self.limits[values[i]]
                verdicts.boundary[i] = True
        for i in (floor > 0).nonzero()[0].tolist():
            size, table.lower[i] = quantities[i], whole_lower(table.lower[i], floor[i])
            is_estimated = self._problem.size_indices and np.count_nonzero(fitted[1][i])
            if is_estimated and (verdicts.boundary[i] or not verdicts.confounded[i]):
                if size.value not in self.limits:
                    wald = Limits(table.lower[i], table.upper[i], table.se[i])
                    self.limits[size.value] = self._sizes.of(
                        size, table.estimate[i], wald, verdicts.boundary[i]
                    )
                table.lower[i], table.upper[i], table.se[i], *_ = self.limits[size.value]
                verdicts.boundary[i] |= table.upper[i] == np.inf
        return table, verdicts, typical[0]

    def tables(self, *lists: Sequence[Quantity]) -> list[tuple[EstimateTable, Verdicts, np.ndarray]]:
        """A `table` of each. Short ones together take about the time of one."""
        if sum(map(len, lists)) * len(self._theta) > _SLOPES_AT_ONCE:
            return list(map(self.table, lists))
        table, verdicts, typical = self.table([quantity for own in lists for quantity in own])
        spans = starmap(slice, pairwise(accumulate(map(len, lists), initial=0)))
        return [(table[span], verdicts[span], typical[span]) for span in spans]

    @cached_property
    def _sizes(self) -> AbundanceIntervals:
        return AbundanceIntervals(self._problem, self._theta, self.covariance)


def assemble(problem: Objective, model: Any, settings: Settings, optimum: Optimum) -> FitRecord:
    theta, periods = optimum.point.theta, problem.abundance()
    uncertainty = DeltaMethod(problem, theta, optimum.hessian)
    lists = problem.quantities, periods, releases(problem, periods), problem.coefficient_rows()
    (estimates, verdicts, typical), *others, (coefficients, _, _) = uncertainty.tables(*lists)
    (abundance, of_abundance, _), (introduced, _, _) = others
    failure, redundant = optimum.failure, uncertainty.null.shape[1]
    if any(limits.runs_off for limits in uncertainty.limits.values()):
        failure = "N runs off toward infinity"
    notes = [on_failure(failure)] if failure else []
    notes += map(
        on_lost_profile, sorted({own.profiled for own in uncertainty.limits.values() if own.is_guess})
    )
    if may_be_closed(estimates):
        estimates = allowing_for_closure(estimates, abundance)
        notes.append(MAY_BE_CLOSED)
    test = None if failure else _test_of_fit(problem, theta, notes)
    shift = np.full(len(estimates.names), np.nan if problem.penalty else 0.0)
    if not failure and problem.penalty:
        rows = problem.quantities + periods
        values = np.concatenate([estimates.estimate, abundance.estimate])
        se = np.concatenate([estimates.se, abundance.se])
        confounded = np.concatenate([verdicts.confounded, of_abundance.confounded])
        shifts = penalty_shifts(problem, theta, uncertainty.covariance, rows, values, se, confounded)
        shift = shifts.shift[: len(shift)]
        notes += [on_shift(*shifts.notable, settings.penalty == "auto")] if shifts.notable[0] else []
    diagnosis, penalised = diagnose(estimates, verdicts, typical, shift), settings.penalty is not None
    unknown = [name for table, own, _ in others for name in compress(table.names, own.confounded.tolist())]
    notes += on_sizes(estimates, diagnosis, penalised)
    notes += on_estimability(estimates, diagnosis, redundant, penalised, unknown)
    notes += cautions(problem, theta, estimates, abundance) if isinstance(problem, Problem) else ()
    return FitRecord(
        data=problem.data,
        model=model,
        settings=settings,
        loglik=problem.penalty(theta)[0] - optimum.point.value,
        objective=optimum.point.value,
        n_params=problem.n_free,
        n_estimable=problem.n_free - redundant,
        converged=failure is None,
        _details=FitDetails(
            estimates=estimates,
            coefficients=coefficients,
            abundance=abundance,
            diagnosis=diagnosis,
            notes=in_order(notes),
            theta=theta,
            hessian=optimum.hessian,
            releases=introduced if introduced.names else None,
        ),
        test_of_fit=test,
    )


def _test_of_fit(problem: Objective, theta: np.ndarray, notes: list[WarningRecord]) -> TestOfFit | None:
    """Adds to `notes` if the model fails it."""
    moments = problem.moments(theta)
    test = pearson_test(moments)
    if test and test.rejected:
        has_size = any(quantity.name == "N" for quantity in problem.quantities)
        notes.append(on_lack_of_fit(test, worst_counts(moments), has_size))
    return test


def diagnose(
    estimates: EstimateTable, verdicts: Verdicts, typical: np.ndarray, shift: np.ndarray
) -> Estimability:
    return Estimability(
        verdicts.boundary,
        verdicts.penalty_share,
        tuple(map(tuple, confounded_sets(estimates.names, verdicts))),
        tuple(estimable_products(estimates.names, typical, estimates.floor, verdicts)),
        shift,
    )
