"""Profile-likelihood intervals."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from lmte.errors import ConvergenceWarning, ModelError
from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.by_animal import AnimalProblem
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.starts import starting_points
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.uncertainty.delta_method import DeltaMethod
from lmte.fitting.uncertainty.horvitz_thompson import WithUnseen
from lmte.fitting.uncertainty.profile import Profiler
from lmte.inference.refitting import fitted_problem, require_converged
from lmte.model.specification.model import require_choice
from lmte.runtime.blas import single_threaded_blas


@dataclass(frozen=True, repr=False, eq=False)
class ProfileRecord:
    """A profile-likelihood interval. With a penalty, it is the penalised objective that is profiled.

    `curve` has the parameter's `value`, and the `deviance`: twice the rise of the objective, over c-hat.
    """

    name: str
    estimate: float
    lower: float
    upper: float
    level: float
    curve: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"{self.name} = {self.estimate:.5g}, {100 * self.level:g}% profile interval {self.lower:.5g} to "
            f"{self.upper:.5g}"
        )


def profile(fit: FitRecord, name: str, level: float) -> ProfileRecord:
    require_choice(
        "The parameter to profile", name, details_of(fit).estimates.names + details_of(fit).coefficients.names
    )
    if not 0 < level < 1:
        raise ModelError(f"level is {level!r}. Give a probability such as 0.95.")
    with single_threaded_blas():
        problem = fitted_problem(fit)
        covariance = DeltaMethod(
            problem, details_of(fit).theta, details_of(require_converged(fit)).hessian
        ).covariance
        quantity = next(own for own in problem.quantities + problem.coefficient_rows() if own.name == name)
        restarts = (
            list(islice(starting_points(problem), fit.settings.starts))
            if isinstance(problem, Problem)
            else []
        )
        objective: Objective | WithUnseen = problem
        theta = details_of(fit).theta
        if isinstance(problem, AnimalProblem) and quantity.value in problem.sums:
            objective, covariance = WithUnseen(problem, quantity), block_diag(covariance, 1.0)
            theta, *restarts = (np.append(own, 0.0) for own in (theta, *restarts))
        profiler = Profiler(objective, quantity, theta, covariance, fit.c_hat)
        ends = [profiler.limit(side, level, restarts) for side in (-1, 1)]
        visited = [point[0] for point in profiler.points]
        for end in np.clip([profiler.link_of(end) for end in ends], min(visited), max(visited)):
            for target in np.linspace(profiler.centre, end, 9)[1:-1] if math.isfinite(end) else ():
                profiler.visit(target)
    curve = pd.DataFrame(
        sorted((profiler.value(link), rise) for link, rise, _ in profiler.points),
        columns=["value", "deviance"],
    )
    if np.isnan(ends).any():
        warnings.warn(
            f"The profile of {name} jumps between optima, and an end of its interval was not found. See "
            ".curve.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if curve["deviance"].min() < -1e-3:
        warnings.warn(
            f"The profile of {name} found a better optimum than the fit. Fit again with more starts.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return ProfileRecord(
        name,
        float(problem.evaluate([quantity.value], details_of(fit).theta)[0]),
        ends[0],
        ends[1],
        level,
        curve,
    )
