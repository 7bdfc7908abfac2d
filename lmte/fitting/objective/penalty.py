"""The penalty on the free parameters is normal. Read as a density, it is their prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lmte.model.specification.parameter_types import Centring
from lmte_kernels.penalty import penalise

# A number is the paper's penalty with that standard deviation.
PenaltyChoice = Centring | float | None


@dataclass(frozen=True)
class Penalty:
    """Half of (theta - centre)' Q (theta - centre), where Q = diag(precision) - levels' levels.

    Each row of `levels` is the direction in which a family's overall level changes. Less is charged along
    it, so that the family's values are drawn toward one another more than toward the centre.
    """

    centre: np.ndarray
    precision: np.ndarray
    levels: np.ndarray

    @classmethod
    def of_paper(cls, sigma: float | None, n_free: int, unpenalised: Sequence[int]) -> Self:
        """Return the paper's penalty, which draws each logit toward 0; or no penalty if `sigma` is None."""
        precision = np.full(n_free, 0.0 if sigma is None else sigma**-2)
        precision[list(unpenalised)] = 0.0
        return cls(np.zeros(n_free), precision, np.zeros((0, n_free)))

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty and its gradient."""
        gradient = np.zeros(len(theta))
        return penalise(theta, self.centre, self.precision, self.levels, 0.0, gradient), gradient

    def __bool__(self) -> bool:
        return bool(np.count_nonzero(self.precision))

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Return rows @ Q."""
        product = rows * self.precision
        return product - rows @ self.levels.T @ self.levels if len(self.levels) else product

    @property
    def matrix(self) -> np.ndarray:
        """Return Q, which is the penalty's Hessian."""
        diagonal = np.diag(self.precision)
        return diagonal - self.levels.T @ self.levels if len(self.levels) else diagonal

    @cached_property
    def firm_matrix(self) -> np.ndarray:
        """Return Q with each parameter's precision raised to at least 0.05, a standard deviation of 4.5.

        That restrains a search's first steps, and keeps its rough Hessian positive definite.
        """
        return self.matrix + np.diag(np.maximum(0.05 - self.precision, 0.0))

    def scaled(self, factor: float) -> Penalty:
        """Return the penalty times a factor."""
        return Penalty(self.centre, self.precision * factor, self.levels * factor**0.5)


def sigma_of(choice: PenaltyChoice) -> float | None:
    """Return the standard deviation of a penalty, or None if there is none."""
    return choice.sigma if isinstance(choice, Centring) else choice
