"""An optimum becomes a result here, with its standard errors, its abundance and its warnings."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np

from lmte.fitting.checks import estimates as checks
from lmte.fitting.checks.design import design_warnings
from lmte.fitting.checks.patterns import pattern_warnings
from lmte.fitting.checks.possible_closure import MAY_BE_CLOSED, allowing_for_closure, may_be_closed
from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.introduced import introduced_abundance
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.bfgs import Optimum
from lmte.fitting.record.fit_record import Estimability, FitDetails, FitRecord, Settings
from lmte.fitting.record.pearson_test import pearson_test, worst_counts
from lmte.fitting.record.warning_records import by_importance
from lmte.fitting.uncertainty.abundance_interval import within_sizes
from lmte.fitting.uncertainty.delta_method import DeltaMethod
from lmte.fitting.uncertainty.identifiability import confounded_sets, estimable_products
from lmte.fitting.uncertainty.penalty_shift import unpenalised_values


def assemble(problem: Objective, model: Any, settings: Settings, optimum: Optimum) -> FitRecord:
    """Return the record of a fit: its tables of estimates, its test of fit and its warnings."""
    theta, periods = optimum.point.theta, problem.abundance()
    delta = DeltaMethod(problem, theta, optimum.hessian, "wald" if optimum.failure else settings.ci)
    lists = problem.quantities, periods, introduced_abundance(problem, periods), problem.coefficient_rows()
    (estimates, flags), *by_period, (coefficients, _) = delta.tables(*lists)
    (abundance, abundance_flags), (introduced, _) = by_period

    abundance = within_sizes(abundance, estimates)

    failure, intervals = optimum.failure, delta.intervals.values()
    if any(interval.runs_off for interval in intervals):
        failure = "N runs off toward infinity"
    warnings = [checks.failure_warning(failure, estimates.names)] if failure else []
    stand_ins = {interval.method for interval in intervals if interval.profile_failed}
    warnings += map(checks.lost_profile_warning, sorted(stand_ins, reverse=True))
    if may_be_closed(estimates):
        estimates = allowing_for_closure(estimates, abundance)
        warnings.append(MAY_BE_CLOSED)

    test, shift = None, np.full(len(estimates.names), np.nan if problem.penalty else 0.0)
    if not failure:
        moments = problem.moments(theta)
        if (test := pearson_test(moments)) and test.rejected:
            warnings.append(checks.lack_of_fit_warning(test, worst_counts(moments), estimates.names))
        if isinstance(problem, Problem):
            warnings += pattern_warnings(problem, theta, estimates, abundance)
    if not failure and problem.penalty:
        values = np.concatenate([estimates.estimate, abundance.estimate])
        se = np.concatenate([estimates.se, abundance.se])
        # A confounded value has no unpenalised estimate, and so no shift.
        se[np.concatenate([flags.confounded, abundance_flags.confounded])] = np.nan
        rows = problem.quantities + periods
        unpenalised = unpenalised_values(problem, theta, delta.covariance, rows, values, se)
        shifts = (values - unpenalised) / np.where(se > 0, se, np.nan)
        shift = shifts[: len(shift)]
        methods = np.concatenate([estimates.method, abundance.method])
        warnings += checks.shift_warnings(rows, unpenalised, shifts, methods, settings)

    sets = tuple(map(tuple, confounded_sets(estimates.names, flags)))
    products = tuple(estimable_products(estimates.names, estimates.link, flags))
    estimability = Estimability(flags.boundary, flags.penalty_share, sets, products, shift)
    redundant, penalised = delta.null.shape[1], settings.penalty is not None
    unknown = [name for table, found in by_period for name in compress(table.names, found.confounded)]
    warnings += checks.size_warnings(estimates, estimability, penalised)
    warnings += checks.identifiability_warnings(estimates, estimability, redundant, penalised, unknown)
    if isinstance(problem, Problem):
        warnings += design_warnings(problem, theta, estimates, abundance)

    tables = estimates, coefficients, abundance, introduced if introduced.names else None
    return FitRecord(
        data=problem.data,
        model=model,
        settings=settings,
        loglik=problem.penalty(theta)[0] - optimum.point.value,
        objective=optimum.point.value,
        n_params=problem.n_free,
        n_estimable=problem.n_free - redundant,
        converged=failure is None,
        _details=FitDetails(*tables, estimability, by_importance(warnings), theta, optimum.hessian),
        test_of_fit=test,
    )
