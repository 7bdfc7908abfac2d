"""From an optimum to a result: standard errors, abundance and diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmte.fitting.cautions import cautions
from lmte.fitting.estimability import (
    Verdicts,
    confounded_sets,
    covariance_of,
    estimable_products,
    judge,
    null_directions,
    typical_point,
)
from lmte.fitting.notes import notes_on
from lmte.fitting.objective import Objective
from lmte.fitting.optimise import Optimum
from lmte.fitting.problem import Problem
from lmte.fitting.profile import Profiler
from lmte.fitting.record import Details, Diagnosis, FitRecord, Settings
from lmte.fitting.tables import Table, Z, floors, wald_table
from lmte.model.free import Quantity
from lmte.tape import Value


class Uncertainty:
    """Turns any quantities of a fitted problem into a table."""

    def __init__(self, problem: Objective, theta: np.ndarray, hessian: np.ndarray) -> None:
        self._problem, self._theta = problem, theta
        # A closed population's abundance is N again in every period, and one profile serves them all.
        self._upper_limits: dict[Value, float] = {}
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
        on_bound = (
            verdicts.boundary & (floor > 0) & fitted[1].any(axis=1) & np.isfinite(self.covariance).all()
        )
        for i in np.flatnonzero(on_bound).tolist():
            # An N on its bound has no Wald interval worth the name.
            upper = self._upper_limit(quantities[i])
            table.lower[i], table.upper[i], table.se[i] = floor[i], upper, (upper - floor[i]) / Z
        return table, verdicts, typical[0]

    def _upper_limit(self, size: Quantity) -> float:
        if size.value not in self._upper_limits:
            profiler = Profiler(self._problem, size, self._theta, self.covariance)
            self._upper_limits[size.value] = profiler.limit(1, 0.95)
        return self._upper_limits[size.value]


def assemble(problem: Objective, model: Any, settings: Settings, optimum: Optimum) -> FitRecord:
    theta, quantities = optimum.point.theta, problem.quantities
    uncertainty = Uncertainty(problem, theta, optimum.hessian)
    estimates, verdicts, typical = uncertainty.table(quantities)
    diagnosis = diagnose(estimates, verdicts, typical)
    abundance, of_abundance, _ = uncertainty.table(problem.abundance())
    return FitRecord(
        data=problem.data,
        model=model,
        settings=settings,
        loglik=problem.penalty(theta)[0] - optimum.point.value,
        objective=optimum.point.value,
        n_params=problem.n_free,
        n_estimable=problem.n_free - uncertainty.null.shape[1],
        converged=optimum.failure is None,
        _details=Details(
            estimates=estimates,
            coefficients=uncertainty.table(problem.coefficient_rows())[0],
            abundance=abundance,
            diagnosis=diagnosis,
            notes=notes_on(
                optimum.failure,
                estimates,
                diagnosis,
                uncertainty.null.shape[1],
                settings.penalty is not None,
                [name for name, flag in zip(abundance.names, of_abundance.confounded) if flag],
            )
            + (tuple(cautions(problem, theta, abundance)) if isinstance(problem, Problem) else ()),
            theta=theta,
            hessian=optimum.hessian,
        ),
    )


def diagnose(estimates: Table, verdicts: Verdicts, typical: np.ndarray) -> Diagnosis:
    return Diagnosis(
        verdicts.boundary,
        verdicts.penalty_share,
        tuple(map(tuple, confounded_sets(estimates.names, verdicts))),
        tuple(estimable_products(estimates.names, typical, estimates.floor, verdicts)),
    )
