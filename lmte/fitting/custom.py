"""A latent multinomial model of the user's own is fitted here."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lmte.data import LinkedCounts
from lmte.fitting.assemble import assemble
from lmte.fitting.objective.custom import CustomProblem
from lmte.fitting.optimisation.bfgs import Optimum, check_convergence
from lmte.fitting.optimisation.multistart import best_of_starts
from lmte.fitting.record.fit_record import FitRecord, Settings, penalty_of
from lmte.fitting.uncertainty.identifiability import covariance_of
from lmte.model.specification.custom import CustomModel
from lmte.model.specification.parameter_types import PAPER_SIGMA, Centring
from lmte.runtime.blas import single_threaded_blas

# In standard errors of N. The pull falls as the square of sigma, so a larger shift ends well below this.
_HARMLESS_SHIFT = 0.25
_MOST_WIDENING = 20.0


def fit_linked(data: LinkedCounts, model: CustomModel, settings: Settings) -> FitRecord:
    """Fit a custom model from the user's starting values, and from the same with noise."""
    with single_threaded_blas():
        settings = replace(settings, centring=Centring() if settings.penalty == "auto" else None)
        problem = CustomProblem(data, model, penalty_of(settings))
        noise = np.random.default_rng(0).normal(size=(settings.starts - 1, problem.n_free))
        best = best_of_starts(problem, [problem.initial, *(problem.initial + noise)])
        optimum = check_convergence(problem, best, problem.rounding)
        if settings.centring and (sigma := _harmless_sigma(problem, optimum)) > PAPER_SIGMA:
            settings = replace(settings, centring=Centring(sigma))
            problem = problem.under(problem.penalty.scaled((PAPER_SIGMA / sigma) ** 2))
            best = best_of_starts(problem, [optimum.point.theta])
            optimum = check_convergence(problem, best, problem.rounding)
        return assemble(problem, model, settings, optimum)


def _harmless_sigma(problem: CustomProblem, optimum: Optimum) -> float:
    """Return the standard deviation at which the paper's penalty would move N by little.

    lmte cannot tell where a user's probabilities should be centred, so it weakens the penalty instead. The
    shift of N, in standard errors, is that of one Newton step without the penalty. Sigma is multiplied by its
    ratio to `_HARMLESS_SHIFT`, kept between 1 and `_MOST_WIDENING`.
    """
    if optimum.failure or not problem.size_indices:
        return PAPER_SIGMA
    (size_index,), theta = problem.size_indices, optimum.point.theta
    row = covariance_of(optimum.hessian, np.zeros((len(theta), 0)))[size_index]
    shift = abs(row @ problem.penalty(theta)[1]) / math.sqrt(row[size_index])
    return PAPER_SIGMA * min(max(shift / _HARMLESS_SHIFT, 1.0), _MOST_WIDENING)
