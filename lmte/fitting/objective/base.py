"""An objective is all that the optimiser and the diagnostics need of any model on its data."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lmte.autodiff.jacobian import Jacobian
from lmte.autodiff.program import Outputs
from lmte.autodiff.tape import Tape, Value
from lmte.engines.cholesky import cholesky, inverse_from
from lmte.engines.likelihood import Likelihood, value_and_gradient
from lmte.engines.terms import LikelihoodTerms
from lmte.fitting.objective.penalty import Penalty
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import IDENTITY
from lmte.model.specification.names import is_coefficient
from lmte.observation.moments.covariance import CovarianceBlock
from lmte_kernels.penalty import penalise


class CountMoments(NamedTuple):
    """Counts that summarise the data, with their mean, its Jacobian and their covariance."""

    observed: np.ndarray
    mean: np.ndarray
    jacobian: Jacobian
    blocks: list[CovarianceBlock]
    name: Callable[[int], str]


def rounding_for(animals: int) -> float:
    """Return the rounding error of the objective, which is a difference of terms of order n log n."""
    return 1e-12 + 4e-15 * animals * math.log(animals + 1)


class Objective(ABC):
    """The penalised negative log-likelihood and its gradient.

    It keeps the last saddlepoint, so each thread needs one of its own.
    """

    data: Any
    penalty: Penalty
    rounding: float  # of the objective
    quantities: list[Quantity]  # the rows of the estimates
    coefficients: list[tuple[str, Value]]
    # With an exact Jacobian, a redundancy leaves a singular value of the order of rounding.
    rank_tolerance = 1e-10

    def __init__(self, tape: Tape, parts: LikelihoodTerms, size_indices: list[int]) -> None:
        self.tape, self.size_indices, self.n_free = tape, size_indices, tape.n_free
        self.likelihood = Likelihood(tape, parts)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective and its gradient. A failed solve gives infinity, which no step accepts."""
        (loglik, gradient), penalty = self.likelihood(theta), self.penalty
        return penalise(theta, penalty.centre, penalty.precision, penalty.levels, loglik, gradient), gradient

    def under(self, penalty: Penalty) -> Self:
        """Return the same likelihood with another penalty."""
        other = copy(self)
        other.penalty = penalty
        return other

    def surrogate(self) -> Self | None:
        """Return a far cheaper objective with much the same optima, if there is one."""
        return None if (likelihood := self.likelihood.surrogate()) is None else self._with(likelihood)

    def fork(self) -> Self:
        """Return the same objective for another thread."""
        return self._with(self.likelihood.fork())

    def _with(self, likelihood: Likelihood) -> Self:
        other = copy(self)
        other.likelihood = likelihood
        return other

    def evaluate(self, values: Sequence[Value], theta: np.ndarray) -> np.ndarray:
        """Return the numbers that some values come to at the free parameters `theta`."""
        return self.tape.evaluate(values, theta)

    def linearise(self, values: Sequence[Value], *points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the values and their Jacobian at each point."""
        # Not `self.outputs`, in which a subclass may settle for differences.
        outputs = self.tape.outputs(self.tape.slots(values))
        return [(found, jacobian.dense()) for found, jacobian in map(outputs.linearise, points)]

    def outputs(self, values: Sequence[Value]) -> Outputs:
        """Return the part of the tape that computes some values."""
        return self.tape.outputs(self.tape.slots(values))

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        """Return the Hessian of the objective. It holds NaN if an inner solve fails."""
        return self.penalty.matrix - self.likelihood.hessian(theta)

    def information(self, theta: np.ndarray) -> np.ndarray:
        """Return the Fisher information that independent Poisson counts would give, plus the penalty's.

        It is a rough Hessian that is cheap and positive definite.
        """
        expected, jacobian = self.expected(theta)
        gram = jacobian.scaled(np.maximum(expected, 1e-12) ** -0.5).gram()
        return np.add(gram, self.penalty.firm_matrix, out=gram)

    def value_and_gradient_of(self, value: Value) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Return a function of the free parameters that gives the value and its gradient."""
        outputs = self.tape.outputs(self.tape.slots([value]))
        return partial(value_and_gradient, outputs.program, int(outputs.slots[0]), ())

    def sampling_variance(self, values: Sequence[Value], theta: np.ndarray) -> np.ndarray | None:
        """Return the variance that each estimate would have if the parameters were known.

        It is NaN for functions of the parameters alone, and None if all the values are such.
        """
        return None

    def inverse_information(self, theta: np.ndarray) -> np.ndarray:
        """Return the inverse of `information`, or the identity where that cannot be computed."""
        factor = cholesky(self.information(theta))
        return np.eye(self.n_free) if factor is None else inverse_from(factor)

    def coefficient_rows(self) -> list[Quantity]:
        """Return the free parameters and the coefficients of formulas, as rows of results."""
        # The others are the logits of the estimates, whose profile limits are often infinite on this scale.
        return [
            Quantity(name, value, IDENTITY, keeps_wald=not is_coefficient(name))
            for name, value in self.coefficients
        ]

    def abundance(self) -> list[Quantity]:
        """Return the numbers available and alive in turn, by group and then period."""
        return []

    @abstractmethod
    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        """Return expected counts that between them carry every estimable parameter, and their Jacobian."""

    @abstractmethod
    def moments(self, theta: np.ndarray) -> CountMoments:
        """Return what the test of fit needs."""

    @abstractmethod
    def counts(self, theta: np.ndarray) -> pd.DataFrame:
        """Return a row for each count: what it is, `observed` and `expected`."""

    @abstractmethod
    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        """Return a function that draws data like these, and that can be sent to another process."""
