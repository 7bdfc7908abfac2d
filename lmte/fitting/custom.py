"""Fit a latent multinomial model of the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import LinkedCounts
from lmte.fitting.assemble import assemble
from lmte.fitting.fit import best_of
from lmte.fitting.objective import Objective
from lmte.fitting.optimise import polish
from lmte.fitting.record import FitRecord, Settings
from lmte.fitting.threads import numerical_work
from lmte.observation.custom import CustomLink, CustomModel


class CustomProblem(Objective):
    rank_tolerance = 1e-8  # the Jacobian comes from differences

    def __init__(self, data: LinkedCounts, model: CustomModel, penalty: float | None) -> None:
        self.data, self.link = data, CustomLink(data, model)
        self.quantities, self.coefficients = self.link.quantities, self.link.coefficients
        super().__init__(self.link.tape, self.link.parts, penalty, self.link.size_indices, int(data.y.sum()))
        self.precision[: len(model.start)] *= self.link.bounded

    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.link.expected(theta)

    def counts(self, theta: np.ndarray) -> pd.DataFrame:
        return self.link.counts(theta)

    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        return self.link.simulator(theta)


def fit_linked(data: LinkedCounts, model: CustomModel, settings: Settings) -> FitRecord:
    with numerical_work():
        problem = CustomProblem(data, model, settings.penalty)
        noise = np.random.default_rng(0).normal(size=(settings.starts - 1, problem.n_free))
        points = [problem.link.initial, *(problem.link.initial + noise)]
        best = best_of(problem, points, problem.inverse_information, problem.rounding)
        return assemble(problem, model, settings, polish(problem, best, problem.rounding))
