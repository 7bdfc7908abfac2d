"""Fit one model to one data set."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from itertools import islice
from numbers import Integral, Real
from typing import Literal

import numpy as np

from lmte.data import Data, columns_of
from lmte.engines.exact.batches import operations
from lmte.errors import ConvergenceWarning, EstimabilityWarning, ModelError
from lmte.fitting.assemble import assemble
from lmte.fitting.checks.heterogeneity import finer_model, with_classes_in_order
from lmte.fitting.objective.by_animal import problem_for
from lmte.fitting.objective.centring import centring_for
from lmte.fitting.objective.problem import Problem
from lmte.fitting.objective.problem_cache import cached_problem
from lmte.fitting.optimisation.bfgs import Point, check_convergence, minimise_bfgs
from lmte.fitting.optimisation.multistart import MANY_PARAMETERS, best_of_starts, improved_start
from lmte.fitting.optimisation.starts import DEFAULT_STARTS, starting_points
from lmte.fitting.record.fit_record import CI_CHOICES, FitRecord, Settings, details_of, penalty_of
from lmte.fitting.record.warning_records import by_importance, warning
from lmte.model.parameters.formula_frames import grouped_for
from lmte.model.parameters.size_limit import require_few_parameters
from lmte.model.specification.darroch import model_for
from lmte.model.specification.labels import Conditional
from lmte.model.specification.model import Model, check_design, require_choice
from lmte.model.specification.parameter_types import PAPER_SIGMA
from lmte.observation.kinds.base import Plan
from lmte.observation.plan import make_plan
from lmte.runtime.blas import single_threaded_blas

# For one value of the exact likelihood of batches: some milliseconds.
_CHEAP_OPERATIONS = 1e8


def announce(result: FitRecord) -> None:
    """Raise the urgent warnings as Python warnings too."""
    for record in details_of(result).warnings:
        if record.urgent:
            category = ConvergenceWarning if record.topic == "convergence" else EstimabilityWarning
            warnings.warn(f"{result.model}: {record.text}", category, stacklevel=3)


def fit_quietly(
    data: Data,
    model: Model | None = None,
    penalty: float | str | None = "auto",
    method: str = "auto",
    engine: str = "auto",
    starts: int | str = "auto",
    conditional: Conditional = False,
    ci: str = "auto",
) -> FitRecord:
    """Fit a model as `lmte.fit` does, but raise no Python warning."""
    model = model_for(data, model)
    data = grouped_for(data, [model], conditional)
    check_design(model, data.design)
    plan = make_plan(data, model, method, engine, conditional)
    sigma, n_starts = checked_penalty(penalty), checked_starts(starts)
    centring = centring_for(plan.batch_summaries(data)) if sigma == "auto" else None
    settings = Settings(sigma, plan.method, plan.engine, n_starts, plan.conditional, centring, checked_ci(ci))
    with single_threaded_blas():
        result = _fit(data, model, plan, settings)
        if not result.converged and method == "auto" and plan.method != "exact":
            return _exact_instead(result, plan, engine) or result
        return result


def _fit(data: Data, model: Model, plan: Plan, settings: Settings) -> FitRecord:
    """Find the optimum, refine the quadrature of any normal effect, and assemble the result."""
    with cached_problem(data, plan, penalty_of(settings)) as problem:
        require_few_parameters(problem.n_free)
        with problem.likelihood.searching():
            best = _search(problem, settings)
        # What is judged and reported is never from an inexact inner solve.
        best = with_classes_in_order(problem, Point(best.theta, *problem(best.theta), best.inverse_hessian))
        refining = model.nodes is None
        while refining and (finer := finer_model(problem, best.theta)):
            model = replace(model, nodes=finer.nodes)
            plan = make_plan(data, model, plan.method, plan.engine, plan.conditional)
            problem = problem_for(data, plan, penalty_of(settings))
            best = minimise_bfgs(problem, best.theta, best.inverse_hessian, problem.rounding)
        return assemble(problem, model, settings, check_convergence(problem, best, problem.rounding))


def _exact_instead(failed: FitRecord, plan: Plan, engine: str) -> FitRecord | None:
    """Return the fit by the exact likelihood, or None if that does not help.

    It can have a maximum where the saddlepoint likelihood has none.
    """
    batches = plan.batch_summaries(failed.data)
    sizes = [np.bincount(columns_of(b).period_of, b.marked + b.introduced.sum(axis=0)) for b in batches]
    states = {"none": 1, "trap-dependent": 3}.get(plan.model.emigration, 2)
    endless = (details_of(failed).estimates.upper == math.inf).any()
    if endless or sum(operations(by_period, states) for by_period in sizes) > _CHEAP_OPERATIONS:
        return None
    try:
        plan = make_plan(failed.data, failed.model, "exact", engine, plan.conditional)
        result = _fit(failed.data, failed.model, plan, replace(failed.settings, method="exact"))
    except ModelError:
        return None
    text = "The saddlepoint likelihood had no maximum that could be found, so the exact likelihood was used."
    records = by_importance([*details_of(result).warnings, warning("exact instead", text)])
    details = replace(details_of(result), warnings=records)
    return replace(result, _details=details) if result.converged else None


def _search(problem: Problem, settings: Settings) -> Point:
    """Return the best point that BFGS reaches from the starts."""
    plan = problem.plan
    if plan.method == "exact" and plan.kind.starting_method != "exact":
        # The saddlepoint is far cheaper, and its optimum and curvature are nearly the exact ones.
        cheaper = replace(plan, method=plan.kind.starting_method)
        near = _search(Problem(problem.data, cheaper, penalty_of(settings)), settings)
        if near.runs_away:
            near = _search(Problem(problem.data, cheaper, PAPER_SIGMA), settings)
        return best_of_starts(problem, [near.theta], near.inverse_hessian)
    if problem.n_free < MANY_PARAMETERS:
        return best_of_starts(problem, list(islice(starting_points(problem), settings.starts)))
    # Only the first is improved, or they would all become the same.
    starts = list(islice(starting_points(problem), max(settings.starts, DEFAULT_STARTS)))
    first = improved_start(problem, starts[:DEFAULT_STARTS])
    return best_of_starts(problem, [first, *starts[1 : settings.starts]])


def checked_penalty(penalty: object) -> float | Literal["auto"] | None:
    """Return the argument `penalty` as "auto", a standard deviation or None."""
    if isinstance(penalty, str) and penalty == "auto":
        return "auto"
    if penalty is None:
        return None
    if not isinstance(penalty, Real) or isinstance(penalty, bool) or not 1e-3 <= float(penalty) < math.inf:
        raise ModelError(
            f"penalty={penalty!r} is not understood. Give 'auto', a standard deviation such as 2.5, or None "
            "for no penalty."
        )
    return float(penalty)


def checked_ci(ci: str) -> str:
    """Return the argument `ci`, and refuse one that is not among its choices."""
    require_choice("ci", ci, CI_CHOICES)
    return ci


def checked_starts(starts: object) -> int:
    """Return the argument `starts` as a number."""
    if isinstance(starts, str) and starts == "auto":
        return DEFAULT_STARTS
    if not isinstance(starts, Integral) or not 1 <= int(starts) <= 1000:
        raise ModelError(
            f"starts={starts!r} is not understood. Give 'auto', or a whole number from 1 to 1000."
        )
    return int(starts)
