"""Compute the profile-likelihood interval of one parameter, and the curve that gives it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from lmte.errors import ConvergenceWarning, ModelError, printable
from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.by_animal import AnimalProblem
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.starts import starting_points
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.uncertainty.horvitz_thompson import WithUnseen
from lmte.fitting.uncertainty.profile import Profiler
from lmte.inference.refitting import delta_method_at, fitted_problem, require_converged
from lmte.model.specification.model import require_choice
from lmte.runtime.blas import single_threaded_blas


@dataclass(frozen=True, repr=False, eq=False)
class ProfileRecord:
    """A profile-likelihood interval and its curve, which `Profile` explains."""

    name: str
    estimate: float
    lower: float
    upper: float
    level: float
    curve: pd.DataFrame

    def __repr__(self) -> str:
        return printable(
            f"{self.name} = {self.estimate:.5g}, {100 * self.level:g}% profile interval {self.lower:.5g} to "
            f"{self.upper:.5g}"
        )


def profile(fit: FitRecord, name: str, level: float) -> ProfileRecord:
    """Return the profile-likelihood interval of a row of the estimates or of the coefficients."""
    details = details_of(fit)
    require_choice("The parameter to profile", name, details.estimates.names + details.coefficients.names)
    if not 0 < level < 1:
        raise ModelError(f"level is {level!r}. Give a probability such as 0.95.")
    with single_threaded_blas():
        problem = fitted_problem(fit)
        theta, covariance = details.theta, delta_method_at(require_converged(fit), problem).covariance
        quantity = next(row for row in problem.quantities + problem.coefficient_rows() if row.name == name)
        starts = starting_points(problem) if isinstance(problem, Problem) else ()
        restarts = list(islice(starts, fit.settings.starts))
        objective: Objective | WithUnseen = problem
        if isinstance(problem, AnimalProblem) and quantity.value in problem.sums:
            # A Horvitz-Thompson sum varies even if the parameters are known, which takes one more parameter.
            objective, covariance = WithUnseen(problem, quantity), block_diag(covariance, 1.0)
            theta, *restarts = (np.append(point, 0.0) for point in (theta, *restarts))
        profiler = Profiler(objective, quantity, theta, covariance, fit.c_hat)
        lower, upper = ends = [profiler.limit(side, level, restarts) for side in (-1, 1)]
        # The search for the limits visits too few points to draw the curve between them.
        visited = [point[0] for point in profiler.points]
        links = np.clip([profiler.link_of(end) for end in ends], min(visited), max(visited))
        for end in links[np.isfinite(links)]:
            for target in np.linspace(profiler.centre, end, 9)[1:-1]:
                profiler.visit(target)
    points = sorted((profiler.value(link), rise) for link, rise, _ in profiler.points)
    curve = pd.DataFrame(points, columns=["value", "deviance"])
    if np.isnan(ends).any():
        message = "jumps between optima, and an end of its interval was not found. See .curve."
        warnings.warn(f"The profile of {name} {message}", ConvergenceWarning, stacklevel=3)
    if curve["deviance"].min() < -1e-3:
        message = "found a better optimum than the fit. Fit again with more starts."
        warnings.warn(f"The profile of {name} {message}", ConvergenceWarning, stacklevel=3)
    estimate = float(problem.evaluate([quantity.value], details.theta)[0])
    return ProfileRecord(name, estimate, lower, upper, level, curve)
