"""Fit a latent multinomial model of the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.jacobian import Jacobian
from lmte.data import LinkedCounts
from lmte.fitting.assemble import assemble
from lmte.fitting.objective.base import CountMoments, Objective, rounding_for
from lmte.fitting.objective.penalty import Penalty, PenaltyChoice, sigma_of
from lmte.fitting.optimisation.bfgs import Optimum, check_convergence
from lmte.fitting.optimisation.multistart import best_of_starts
from lmte.fitting.record.fit_record import FitRecord, Settings, penalty_of
from lmte.fitting.uncertainty.identifiability import covariance_of
from lmte.model.specification.parameter_types import PAPER_SIGMA, Centring
from lmte.observation.kinds.custom import CustomLink, CustomModel
from lmte.observation.moments.covariance import CovarianceBlock
from lmte.runtime.blas import single_threaded_blas

# In standard errors of N. The pull falls as the square of sigma, so a larger shift ends well below this.
_HARMLESS_SHIFT = 0.25
_MOST_WIDENING = 20.0
_MOST_TESTED = 1000  # counts; the largest are taken


class CustomProblem(Objective):
    rank_tolerance = 1e-8  # the Jacobian comes from differences

    def __init__(self, data: LinkedCounts, model: CustomModel, penalty: PenaltyChoice) -> None:
        self.data, self.link = data, CustomLink(data, model)
        self.quantities, self.coefficients = self.link.quantities, self.link.coefficients
        tape, size_indices = self.link.tape, self.link.size_indices
        unpenalised = [*np.flatnonzero(~self.link.bounded), *size_indices]
        self.penalty = Penalty.of_paper(sigma_of(penalty), tape.n_free, unpenalised)
        self.rounding = rounding_for(int(data.y.sum()))
        super().__init__(tape, self.link.parts, size_indices)

    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        mean, jacobian = self.link.expected(theta)
        return mean, Jacobian.of(jacobian)

    def moments(self, theta: np.ndarray) -> CountMoments:
        mean, jacobian = self.link.expected(theta)
        rows = np.sort(np.argsort(-mean, kind="stable")[:_MOST_TESTED])
        covariance, per_animal = self.link.covariance(theta, rows)
        blocks = [CovarianceBlock(np.arange(len(rows)), covariance, per_animal)]
        return CountMoments(
            self.data.y[rows], mean[rows], Jacobian.of(jacobian[rows]), blocks, lambda i: f"row {rows[i]}"
        )

    def counts(self, theta: np.ndarray) -> pd.DataFrame:
        return self.link.counts(theta)

    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        return self.link.simulator(theta)


def fit_linked(data: LinkedCounts, model: CustomModel, settings: Settings) -> FitRecord:
    with single_threaded_blas():
        settings = replace(settings, centring=Centring() if settings.penalty == "auto" else None)
        problem = CustomProblem(data, model, penalty_of(settings))
        noise = np.random.default_rng(0).normal(size=(settings.starts - 1, problem.n_free))
        points = [problem.link.initial, *(problem.link.initial + noise)]
        best = best_of_starts(problem, points)
        optimum = check_convergence(problem, best, problem.rounding)
        if settings.centring and (sigma := _harmless_sigma(problem, optimum)) > PAPER_SIGMA:
            settings = replace(settings, centring=Centring(sigma))
            problem = problem.under(problem.penalty.scaled((PAPER_SIGMA / sigma) ** 2))
            best = best_of_starts(problem, [optimum.point.theta])
            optimum = check_convergence(problem, best, problem.rounding)
        return assemble(problem, model, settings, optimum)


def _harmless_sigma(problem: CustomProblem, optimum: Optimum) -> float:
    """lmte cannot tell where a user's probabilities should be centred, so it weakens the paper's penalty
    instead, until that moves N by little.
    """
    if optimum.failure or not problem.size_indices:
        return PAPER_SIGMA
    (size,), theta = problem.size_indices, optimum.point.theta
    row = covariance_of(optimum.hessian, np.zeros((len(theta), 0)))[size]
    shift = abs(row @ problem.penalty(theta)[1]) / math.sqrt(row[size])
    return PAPER_SIGMA * min(max(shift / _HARMLESS_SHIFT, 1.0), _MOST_WIDENING)
