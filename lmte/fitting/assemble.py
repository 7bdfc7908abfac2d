"""From an optimum to a result: standard errors, abundance and diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lmte.fitting.cautions import cautions
from lmte.fitting.closure import MAY_BE_CLOSED, allowing_for_closure, may_be_closed
from lmte.fitting.estimability import (
    Verdicts,
    confounded_sets,
    covariance_of,
    estimable_products,
    judge,
    null_directions,
    typical_point,
)
from lmte.fitting.horvitz_thompson import with_sampling_variance
from lmte.fitting.misfit import TestOfFit, examine, worst_counts
from lmte.fitting.notes import (
    in_order,
    on_estimability,
    on_failure,
    on_lack_of_fit,
    on_lost_profile,
    on_shift,
    on_sizes,
)
from lmte.fitting.objective import Objective
from lmte.fitting.optimise import Optimum
from lmte.fitting.penalty_shift import penalty_shifts
from lmte.fitting.problem import Problem
from lmte.fitting.record import Details, Diagnosis, FitRecord, Note, Settings
from lmte.fitting.releases import releases
from lmte.fitting.size_limits import Limits, SizeLimits, whole_lower
from lmte.fitting.tables import Table, floors, wald_table
from lmte.model.free import Quantity
from lmte.tape import Value


class Uncertainty:
    """Turns any quantities of a fitted problem into a table."""

    def __init__(self, problem: Objective, theta: np.ndarray, hessian: np.ndarray) -> None:
        self._problem, self._theta = problem, theta
        # A closed population's abundance is N again in every period, and one profile serves them all.
        self.limits: dict[Value, Limits] = {}
        self._typical = typical_point(theta, problem.size_indices)
        self.null = null_directions(*problem.expected(self._typical), problem.rank_tolerance)
        self.covariance = covariance_of(hessian, self.null[:, :0] if problem.penalty else self.null)

    def table(self, quantities: Sequence[Quantity]) -> tuple[Table, Verdicts, np.ndarray]:
        """Also the quantities' values at the point where confounding is judged."""
        values, floor = [quantity.value for quantity in quantities], floors(quantities)
        fitted, typical = (self._problem.linearise(values, point) for point in (self._theta, self._typical))
        verdicts = judge(
            fitted, typical, floor, self.covariance, self.null, self._problem.penalty, self._theta
        )
        ceiling = np.array([quantity.ceiling for quantity in quantities])
        table = wald_table([quantity.name for quantity in quantities], fitted[0], verdicts.se, floor, ceiling)
        variance = self._problem.sampling_variance(values, self._theta)
        if (is_sum := ~np.isnan(variance)).any():
            table = with_sampling_variance(table, variance)
            verdicts = replace(verdicts, se=table.se, boundary=verdicts.boundary & ~is_sum)
            for i in np.flatnonzero(
                is_sum & (floor > 0) & np.isnan(table.se) & ~verdicts.confounded
            ).tolist():
                if values[i] not in self.limits:
                    self.limits[values[i]] = self._sizes.of_sum(quantities[i], table.estimate[i])
                table.lower[i], table.upper[i], table.se[i], *_ = self.limits[values[i]]
                verdicts.boundary[i] = True
        table.lower[:] = whole_lower(table.lower, floor)
        estimated = (floor > 0) & fitted[1].any(axis=1) & bool(self._problem.size_indices)
        for i in np.flatnonzero(estimated & (verdicts.boundary | ~verdicts.confounded)).tolist():
            size, wald = quantities[i], Limits(table.lower[i], table.upper[i], table.se[i])
            if size.value not in self.limits:
                self.limits[size.value] = self._sizes.of(size, table.estimate[i], wald, verdicts.boundary[i])
            table.lower[i], table.upper[i], table.se[i], *_ = self.limits[size.value]
            verdicts.boundary[i] |= table.upper[i] == np.inf
        return table, verdicts, typical[0]

    @cached_property
    def _sizes(self) -> SizeLimits:
        return SizeLimits(self._problem, self._theta, self.covariance)


def assemble(problem: Objective, model: Any, settings: Settings, optimum: Optimum) -> FitRecord:
    theta, periods = optimum.point.theta, problem.abundance()
    uncertainty = Uncertainty(problem, theta, optimum.hessian)
    estimates, verdicts, typical = uncertainty.table(problem.quantities)
    abundance, of_abundance, _ = uncertainty.table(periods)
    introduced, of_introduced, _ = uncertainty.table(releases(problem, periods))
    failure, redundant = optimum.failure, uncertainty.null.shape[1]
    if any(limits.runs_off for limits in uncertainty.limits.values()):
        failure = "N runs off toward infinity"
    notes = [on_failure(failure)] if failure else []
    if any(limits.is_guess for limits in uncertainty.limits.values()):
        notes.append(on_lost_profile())
    if may_be_closed(estimates):
        estimates = allowing_for_closure(estimates, abundance)
        notes.append(MAY_BE_CLOSED)
    test = None if failure else _test_of_fit(problem, theta, notes)
    shift = np.full(len(estimates.names), np.nan if problem.penalty else 0.0)
    if not failure and problem.penalty:
        rows = problem.quantities + periods
        se = np.append(estimates.se, abundance.se)
        confounded = np.append(verdicts.confounded, of_abundance.confounded)
        shifts = penalty_shifts(problem, theta, uncertainty.covariance, rows, se, confounded)
        shift = shifts.shift[: len(shift)]
        notes += [on_shift(*shifts.notable, settings.penalty == "auto")] if shifts.notable[0] else []
    diagnosis, penalised = diagnose(estimates, verdicts, typical, shift), settings.penalty is not None
    unknown = [name for name, flag in zip(abundance.names, of_abundance.confounded) if flag]
    unknown += [name for name, flag in zip(introduced.names, of_introduced.confounded) if flag]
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
        _details=Details(
            estimates=estimates,
            coefficients=uncertainty.table(problem.coefficient_rows())[0],
            abundance=abundance,
            diagnosis=diagnosis,
            notes=in_order(notes),
            theta=theta,
            hessian=optimum.hessian,
            releases=introduced if introduced.names else None,
        ),
        test_of_fit=test,
    )


def _test_of_fit(problem: Objective, theta: np.ndarray, notes: list[Note]) -> TestOfFit | None:
    """Adds to `notes` if the model fails it."""
    moments = problem.moments(theta)
    test = examine(moments)
    if test and test.rejected:
        has_size = any(quantity.name == "N" for quantity in problem.quantities)
        notes.append(on_lack_of_fit(test, worst_counts(moments), has_size))
    return test


def diagnose(estimates: Table, verdicts: Verdicts, typical: np.ndarray, shift: np.ndarray) -> Diagnosis:
    return Diagnosis(
        verdicts.boundary,
        verdicts.penalty_share,
        tuple(map(tuple, confounded_sets(estimates.names, verdicts))),
        tuple(estimable_products(estimates.names, typical, estimates.floor, verdicts)),
        shift,
    )
