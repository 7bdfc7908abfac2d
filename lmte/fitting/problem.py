"""A model on its data, as a function to minimise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from lmte.data import Data, kind_of, samples_of
from lmte.engines.likelihood import Likelihood, Plan, build_parts
from lmte.engines.terms import Parts
from lmte.model.expected import expected_counts
from lmte.model.parameters import Parameters, Quantity
from lmte.model.process import build_chain
from lmte.model.tape import Node, Program, Value, total

# Later recaptures add nothing to what a design can identify, and little to a preconditioner.
_HORIZON = 12


class Problem:
    """It keeps the last saddlepoint, so each thread needs one of its own."""

    def __init__(self, data: Data, plan: Plan, penalty: float | None) -> None:
        self.data, self.plan = data, plan
        self.parameters = parameters = Parameters(plan.model, data, plan.conditional)
        self.chains = [
            build_chain(plan.model, sample.design, rates)
            for sample, rates in zip(samples_of(data), parameters.rates)
        ]
        parts = Parts()
        for g, (sample, chain) in enumerate(zip(samples_of(data), self.chains)):
            parts += build_parts(sample, plan, chain, parameters.tape, partial(parameters.excess, g))
        self.likelihood = Likelihood(parameters.tape, parts)
        self.n_free = parameters.tape.n_free
        self.precision = np.full(self.n_free, 0.0 if penalty is None else penalty**-2)
        self.precision[parameters.size_indices] = 0.0
        self.sizes: Sequence[Value | None] = [size.value for size in parameters.sizes] or [None] * len(
            self.chains
        )
        # The objective is a difference of terms of order n log n, and is no more accurate than they are.
        self.rounding = (
            1e-12 + 4e-15 * data.n_marked * math.log(data.n_marked + 1) * data.design.n_occasions**0.5
        )

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalised objective and its gradient. A failed solve gives infinity, which no step accepts."""
        loglik, gradient = self.likelihood(theta)
        pull = self.precision * theta
        gradient = pull - gradient
        value = 0.5 * float(pull @ theta) - loglik
        return (value if math.isfinite(value + gradient @ gradient) else math.inf), gradient

    @cached_property
    def quantities(self) -> list[Quantity]:
        """The rows of the estimates."""
        return [
            quantity
            for quantity in self.all_sizes + self.parameters.probabilities
            if isinstance(quantity.value, Node)
        ]

    @cached_property
    def all_sizes(self) -> list[Quantity]:
        sizes = self.parameters.sizes
        if not sizes or sizes[0].name == "N":
            return sizes
        return [
            Quantity("N", total(size.value for size in sizes), sum(size.floor or 0.0 for size in sizes)),
            *sizes,
        ]

    def linearise(self, values: Sequence[Value], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tape = self.parameters.tape
        slots = tape.slots(values)
        return tape.compile().linearise(theta, slots)

    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Expected counts and their Jacobian."""
        program, slots = self._expected
        return program.linearise(theta, slots)

    def information(self, theta: np.ndarray) -> np.ndarray:
        """The Hessian if the counts were independent and Poisson: rough, cheap and positive definite."""
        expected, jacobian = self.expected(theta)
        scaled = jacobian / np.sqrt(np.maximum(expected, 1e-12))[:, None]
        return scaled.T @ scaled + np.diag(np.maximum(self.precision, 0.05))

    @cached_property
    def _expected(self) -> tuple[Program, np.ndarray]:
        values: list[Value] = []
        for sample, chain, size in zip(samples_of(self.data), self.chains, self.sizes):
            values += [count.expected for count in expected_counts(sample, chain, size, _HORIZON)]
            if kind_of(self.data) == "two-mark":
                # Unlinked captures of both marks show in how the two sets of histories covary, not in any mean.
                values += set(chain.rates["both_marks"].values())
        slots = np.unique(self.parameters.tape.slots(value for value in values if isinstance(value, Node)))
        return self.parameters.tape.compile(), slots
