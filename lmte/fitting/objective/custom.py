"""The objective of a user's own latent multinomial model comes from the sparse engine."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from lmte.autodiff.jacobian import Jacobian
from lmte.autodiff.tape import Node, Tape, Value, exp, expit
from lmte.data import LinkedCounts
from lmte.engines.factorials import stirling_error
from lmte.engines.sparse.cumulants import (
    SparseLikelihood,
    dimensions_lost,
    require_few_rows,
    sparse_operations,
)
from lmte.engines.support import fewest_animals
from lmte.engines.terms import CgfHessian, ImpossibleData, LikelihoodTerms, Term
from lmte.errors import ModelError
from lmte.fitting.objective.base import CountMoments, Objective, rounding_for
from lmte.fitting.objective.penalty import Penalty, PenaltyChoice, sigma_of
from lmte.model.parameters.free import SMALLEST_EXCESS, Quantity
from lmte.model.specification.custom import CustomModel
from lmte.model.specification.links import IDENTITY, LOG
from lmte.observation.moments.covariance import CovarianceBlock

_DIFFERENCE = 1e-3
_MOST_TESTED = 1000  # counts; the largest are taken


class CustomProblem(Objective):
    """The objective of a custom model on its counts. `initial` is the starting point that the user gave."""

    rank_tolerance = 1e-8  # the Jacobian comes from differences

    def __init__(self, data: LinkedCounts, model: CustomModel, penalty: PenaltyChoice) -> None:
        """Check the user's probabilities pi at the starting values, and record the likelihood on a tape.

        The free parameters are the user's, as logits or else shifted and scaled, and then the log of N's
        excess unless N is known. N starts where the expected counts sum to the observed, but above its bound
        by at least 5% and one animal. Only the logits are penalised.
        """
        if model.probabilities is None:
            raise ModelError("A saved fit does not hold its function for pi. Call lmte.fit_custom again.")
        self.data, self._names, self._function = data, list(model.start), model.probabilities
        require_few_rows(int(np.count_nonzero(data.y)), "Pool some of the counts.")
        self._bounded = np.array([name not in model.unbounded for name in model.start], dtype=bool)
        self._origin = np.array(list(model.start.values()), dtype=float)
        self._unit = np.ones(len(model.start))
        initial = np.where(self._bounded, logit(self._origin), 0.0)
        pi = self._all_pi(initial)
        if (pi < 0).any() or not abs(pi.sum() - 1) < 1e-8:
            raise ModelError(
                f"At the starting values pi sums to {pi.sum():.9g} and its least entry is {pi.min():.3g}. "
                "It must be a distribution: include the history of an animal that is never seen."
            )
        self._possible = np.flatnonzero(pi > 0)
        self._choose_units(initial, pi)
        self._link, self._y = data.link.T.tocsr()[self._possible], data.y.astype(float)

        tape = Tape()
        self._free = [tape.free() for _ in model.start]
        self._size, correction, bound = self._add_size(tape)
        size_indices = [len(initial)] if isinstance(self._size, Node) else []
        self.quantities = [Quantity("N", self._size, LOG, bound)] if size_indices else []
        self.coefficients = []
        scales = zip(self._origin.tolist(), self._unit.tolist())
        for name, theta, (origin, unit) in zip(model.start, self._free, scales):
            if name in model.unbounded:
                self.quantities.append(Quantity(name, theta * unit + origin, IDENTITY))
                self.coefficients.append((name, self.quantities[-1].value))
            else:
                self.quantities.append(Quantity(name, expit(theta)))
                self.coefficients.append((f"logit {name}", theta))
        excess = max(self._y.sum() / (data.link @ pi).sum() - bound, 0.05 * bound, 1.0)
        self.initial = np.append(initial, [math.log(excess) for _ in size_indices])
        unpenalised = [*np.flatnonzero(~self._bounded), *size_indices]
        self.penalty = Penalty.of_paper(sigma_of(penalty), tape.n_free, unpenalised)
        self.rounding = rounding_for(int(data.y.sum()))
        term = _CustomTerm(self, tape.slots(self._free), tape.slot(self._size))
        super().__init__(tape, LikelihoodTerms(correction, [term], correction), size_indices)

    def _choose_units(self, initial: np.ndarray, pi: np.ndarray) -> None:
        """Scale each unbounded parameter to move log(pi) as a logit does, which the tolerances assume."""
        likely = pi > 1e-6 * pi.max()
        for i in np.flatnonzero(~self._bounded):
            step = 1e-7 * max(abs(self._origin[i]), 1.0)
            moved = self._all_pi(initial + step * (np.arange(len(initial)) == i))
            if (change := (np.abs(moved - pi)[likely] / pi[likely]).max()) > 1e-13:
                self._unit[i] = step / change

    def _add_size(self, tape: Tape) -> tuple[Value, Value, float]:
        """Put N on the tape, and return N, a correction to the log-likelihood, and N's lower bound.

        The saddlepoint amounts to Stirling's formula for each factorial. The correction restores the gamma
        function for N!, and for each factorial that vanishes at the bound (docs/method.md).
        """
        bound = fewest_animals(self._link.T, self._y)
        if bound is None:
            raise ImpossibleData("No latent counts z give link @ z = y, so the counts")
        try:
            n_certain = dimensions_lost(self._link, self._y, bound)
        except ImpossibleData:
            # Every animal is counted, so N is known.
            return bound, stirling_error(bound), bound
        excess = exp(tape.free()) + SMALLEST_EXCESS
        return excess + bound, stirling_error(excess + bound) - stirling_error(excess) * n_certain, bound

    def _all_pi(self, theta: np.ndarray) -> np.ndarray:
        """Call the user's function at the free parameters, of which N's is ignored."""
        free = theta[: len(self._names)]
        natural = np.where(self._bounded, 1 / (1 + np.exp(-free)), self._origin + self._unit * free)
        pi = np.asarray(self._function(dict(zip(self._names, natural.tolist()))), dtype=float)
        if pi.shape != self.data.link.shape[1:]:
            raise ModelError(
                f"pi has shape {pi.shape}. Return one value for each of the link matrix's "
                f"{self.data.link.shape[1]} columns."
            )
        return pi

    def _pi(self, theta: np.ndarray) -> np.ndarray:
        """Return the probabilities of the histories that are possible."""
        return self._all_pi(theta)[self._possible]

    def _pi_jacobian(self, free: np.ndarray) -> np.ndarray:
        """Return the derivatives of pi. The function is opaque, so they are differences, of fourth order."""
        jacobian = np.empty((len(self._possible), len(free)))
        for i, step in enumerate(_DIFFERENCE * np.eye(len(free))):
            near, far = (self._pi(free + h) - self._pi(free - h) for h in (step, 2 * step))
            jacobian[:, i] = (8 * near - far) / (12 * _DIFFERENCE)
        return jacobian

    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        """Return the expected counts, N * link @ pi, and their Jacobian by the free parameters.

        `each` is what one animal is expected to add to the counts, and `by_size` is the gradient of N.
        """
        (size, by_size), each = self.value_and_gradient_of(self._size)(theta), self._link.T @ self._pi(theta)
        jacobian, n = np.outer(each, by_size), len(self._free)
        jacobian[:, :n] = size * (self._link.T @ self._pi_jacobian(theta[:n]))
        return size * each, Jacobian.of(jacobian)

    def moments(self, theta: np.ndarray) -> CountMoments:
        """Return the observed values, means, Jacobian and covariance of the counts, for the test of fit.

        The covariance is N times that of what one animal adds to the counts. Only the `_MOST_TESTED` counts
        with the largest means are kept.
        """
        mean, jacobian = self.expected(theta)
        rows = np.sort(np.argsort(-mean, kind="stable")[:_MOST_TESTED])
        link, pi, size = self._link[:, rows], self._pi(theta), self.evaluate([self._size], theta)
        second, per_animal = (link.T @ link.multiply(pi[:, None])).toarray(), link.T @ pi
        root = np.sqrt(np.maximum(per_animal, 1e-300))
        covariance = size * (second - np.outer(per_animal, per_animal))
        block = CovarianceBlock(np.arange(len(rows)), covariance, second / root / root[:, None])
        tested = Jacobian.of(jacobian.dense()[rows])
        return CountMoments(self.data.y[rows], mean[rows], tested, [block], lambda i: f"row {rows[i]}")

    def counts(self, theta: np.ndarray) -> pd.DataFrame:
        expected = self.expected(theta)[0]
        return pd.DataFrame({"row": range(len(expected)), "observed": self.data.y, "expected": expected})

    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        size = round(self.evaluate([self._size], theta)[0])
        return partial(_draw, self.data.link, size, self._all_pi(theta))


def _draw(link: Any, size: int, pi: np.ndarray, generator: np.random.Generator) -> LinkedCounts:
    """Simulate the counts of `size` animals, whose latent histories are multinomial with probabilities pi."""
    return LinkedCounts(link, link @ generator.multinomial(size, pi / pi.sum()))


class _CustomTerm(Term):
    """The saddlepoint log-likelihood, as a function of the slots of the user's parameters and of N."""

    def __init__(self, problem: CustomProblem, slots: np.ndarray, size_slot: int) -> None:
        self._problem, self._slots, self._size_slot = problem, slots, size_slot

    def prepare(self, values: np.ndarray) -> None:
        self._likelihood = SparseLikelihood(self._problem._link, self._problem._y, values[self._size_slot])

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        pi = self._problem._pi(values[self._slots])
        loglik, by_log_pi, by_size = self._likelihood(np.log(pi), values[self._size_slot])
        adjoint[self._slots] += (by_log_pi / pi) @ self._problem._pi_jacobian(values[self._slots])
        adjoint[self._size_slot] += by_size
        return loglik

    def operations(self) -> float:
        # The user's function is called again for each parameter, at a cost that can only be guessed.
        return sparse_operations(self._problem._link) * (1 + len(self._slots) / 4)

    def cgf_hessians(self, values: np.ndarray) -> list[CgfHessian]:
        log_pi, likelihood = np.log(self._problem._pi(values[self._slots])), self._likelihood
        return [(likelihood.saddlepoint, partial(likelihood.covariance_at, log_pi, values[self._size_slot]))]
