"""Rebuild the likelihood that a fit maximised. A fit keeps only its data, model and estimates."""

from __future__ import annotations

from lmte.errors import ModelError
from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.by_animal import problem_for
from lmte.fitting.objective.custom import CustomProblem
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord, details_of, penalty_of
from lmte.fitting.uncertainty.delta_method import DeltaMethod
from lmte.model.specification.model import Model
from lmte.observation.plan import make_plan


def fitted_problem(fit: FitRecord, method: str | None = None) -> Objective:
    """Return the fit's objective built afresh, or that of the same model under another `method`."""
    settings = fit.settings
    problem: Objective
    if isinstance(fit.model, Model):
        engine = settings.engine if method is None else "auto"
        plan = make_plan(fit.data, fit.model, method or settings.method, engine, settings.conditional)
        problem = problem_for(fit.data, plan, penalty_of(settings))
    else:
        problem = CustomProblem(fit.data, fit.model, penalty_of(settings))
    if problem.n_free != len(details_of(fit).theta):
        raise ModelError("The saved estimates do not belong to this model and these data. Fit it again.")
    return problem


def delta_method_at(fit: FitRecord, problem: Objective, ci: str | None = None) -> DeltaMethod:
    """Return the delta method for functions of the problem's parameters, at the fit's estimates.

    Its intervals are made as the fit's were, unless another `ci` is given.
    """
    return DeltaMethod(problem, details_of(fit).theta, details_of(fit).hessian, ci or fit.settings.ci)


def require_converged(fit: FitRecord) -> FitRecord:
    """Return the fit, and refuse one that did not converge."""
    if not fit.converged:
        raise ModelError(
            f"The fit of {fit.model} did not converge, so nothing can be built on it. Try more starts or a "
            "simpler model."
        )
    return fit


def population_problem(fit: FitRecord, wanted: str, method: str | None = None) -> Problem:
    """Return the objective of a converged fit of a `Model`, and refuse a custom model.

    `wanted` names what was asked for, such as "dynamics", for the error.
    """
    if not isinstance(fit.model, Model):
        raise ModelError(
            f"A custom model has no {wanted}, since lmte knows nothing of what its parameters mean. Work "
            "from fit.estimates, or from fit.sample().draws."
        )
    problem = fitted_problem(require_converged(fit), method)
    assert isinstance(problem, Problem)
    return problem
