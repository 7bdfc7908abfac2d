"""A latent multinomial model of the user's own, on its counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit

from lmte.autodiff.tape import Node, Tape, Value, exp, expit
from lmte.data import LinkedCounts
from lmte.engines.factorials import stirling_error
from lmte.engines.sparse.cumulants import SparseLikelihood, dimensions_lost, require_few_rows
from lmte.engines.support import fewest_animals
from lmte.engines.terms import CgfHessian, ImpossibleData, LikelihoodTerms, Term
from lmte.errors import ModelError
from lmte.model.parameters.free import SMALLEST_EXCESS, Quantity
from lmte.model.specification.links import IDENTITY, LOG

_DIFFERENCE = 1e-3


@dataclass(frozen=True)
class CustomModel:
    """`probabilities` is None in a loaded fit: code is never saved."""

    name: str
    start: dict[str, float]
    unbounded: tuple[str, ...]
    probabilities: Callable[[dict[str, float]], Any] | None = None

    def check_start(self) -> None:
        for parameter in {*self.start, *self.unbounded}:
            low, high = (-math.inf, math.inf) if parameter in self.unbounded else (0, 1)
            value = self.start.get(parameter)
            if parameter == "N" or not isinstance(value, Real) or not low < value < high:
                raise ModelError(
                    f"start has {parameter} = {value!r}. Give each probability a value strictly between 0 "
                    "and 1, list the other parameters in unbounded=, and leave N out."
                )

    def __str__(self) -> str:
        return self.name


class CustomLink:
    """The likelihood, results and starting values of a custom model on its counts."""

    def __init__(self, data: LinkedCounts, model: CustomModel) -> None:
        if model.probabilities is None:
            raise ModelError("A saved fit does not hold its function for pi. Call lmte.fit_custom again.")
        self.data, self._model, self._function = data, model, model.probabilities
        require_few_rows(int(np.count_nonzero(data.y)), "Pool some of the counts.")
        self.bounded = np.array([name not in model.unbounded for name in model.start], dtype=bool)
        start = np.array(list(model.start.values()), dtype=float)
        initial = np.where(self.bounded, logit(start), 0.0)
        self._origin, self._unit = start, np.ones(len(start))
        pi = self._pi(initial)
        if (pi < 0).any() or not abs(pi.sum() - 1) < 1e-8:
            raise ModelError(
                f"At the starting values pi sums to {pi.sum():.9g} and its least entry is {pi.min():.3g}. "
                "It must be a distribution: include the history of an animal that is never seen."
            )
        self._possible = np.flatnonzero(pi > 0)
        self._choose_units(initial, pi)
        # A zero count rules out its histories in the engine; its row is of no further use.
        self._link, self._y = data.link.T.tocsr()[self._possible], data.y.astype(float)
        self.tape = tape = Tape()
        self._free = [tape.free() for _ in model.start]
        self.size, correction, bound = self._add_size(tape)
        self._size_slot = tape.slot(self.size)
        estimated = isinstance(self.size, Node)
        self.parts, self.size_indices = (
            LikelihoodTerms(correction, [_Term(self)], correction),
            [len(initial)] * estimated,
        )
        self.quantities = [Quantity("N", self.size, LOG, bound)] * estimated
        self.coefficients: list[tuple[str, Value]] = []
        for i, (name, theta) in enumerate(zip(model.start, self._free)):
            if self.bounded[i]:
                self.quantities.append(Quantity(name, expit(theta)))
                self.coefficients.append((f"logit {name}", theta))
            else:
                self.quantities.append(
                    Quantity(name, theta * float(self._unit[i]) + float(start[i]), IDENTITY)
                )
                self.coefficients.append((name, self.quantities[-1].value))
        excess = max(self._y.sum() / (data.link @ pi).sum() - bound, 0.05 * bound, 1.0)
        self.initial = np.append(initial, [math.log(excess)] * estimated)

    def _choose_units(self, initial: np.ndarray, pi: np.ndarray) -> None:
        """Scale each unbounded parameter to move log(pi) as a logit does, which the tolerances assume."""
        likely = pi > 1e-6 * pi.max()
        for i in np.flatnonzero(~self.bounded):
            step = 1e-7 * max(abs(self._origin[i]), 1.0)
            change = (
                np.abs(self._pi(initial + step * (np.arange(len(initial)) == i)) - pi)[likely] / pi[likely]
            )
            if change.max() > 1e-13:
                self._unit[i] = step / change.max()

    def _add_size(self, tape: Tape) -> tuple[Value, Value, float]:
        """N, what replaces Stirling's formula by the gamma function at its bound, and that bound."""
        bound = fewest_animals(self._link.T, self._y)
        if bound is None:
            raise ImpossibleData("No latent counts z give link @ z = y, so the counts")
        try:
            lost = dimensions_lost(self._link, self._y, bound)
        except ImpossibleData:
            # Every animal is counted, so N is known.
            return bound, stirling_error(bound), bound
        excess = exp(tape.free()) + SMALLEST_EXCESS
        return excess + bound, stirling_error(excess + bound) - stirling_error(excess) * lost, bound

    def _pi(self, free: np.ndarray) -> np.ndarray:
        natural = np.where(self.bounded, 1 / (1 + np.exp(-free)), self._origin + self._unit * free)
        pi = np.asarray(self._function(dict(zip(self._model.start, natural.tolist()))), dtype=float)
        if pi.shape != self.data.link.shape[1:]:
            raise ModelError(
                f"pi has shape {pi.shape}. Return one value for each of the link matrix's "
                f"{self.data.link.shape[1]} columns."
            )
        return pi

    def _slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivatives of pi. The function is opaque, so they are differences, of fourth order."""
        slopes = np.empty((len(self._possible), len(free)))
        for i, step in enumerate(_DIFFERENCE * np.eye(len(free))):
            near, far = (self._pi(free + h) - self._pi(free - h) for h in (step, 2 * step))
            slopes[:, i] = (8 * near - far)[self._possible] / (12 * _DIFFERENCE)
        return slopes

    def _size_at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, jacobian = self.tape.compile().only(np.array([self._size_slot])).linearise(theta)
        return size, jacobian.dense()

    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free, (size, by_size) = theta[: len(self._free)], self._size_at(theta)
        each = self._link.T @ self._pi(free)[self._possible]
        jacobian = np.outer(each, by_size[0])
        jacobian[:, : len(free)] = size * (self._link.T @ self._slopes(free))
        return size * each, jacobian

    def covariance(self, theta: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of some of the counts; also their `per_animal`, as in `CovarianceBlock`."""
        link, pi = self._link[:, rows], self._pi(theta[: len(self._free)])[self._possible]
        second, mean = (link.T @ link.multiply(pi[:, None])).toarray(), link.T @ pi
        root = np.sqrt(np.maximum(mean, 1e-300))
        return self._size_at(theta)[0] * (second - np.outer(mean, mean)), second / root / root[:, None]

    def counts(self, theta: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            {"row": range(len(self._y)), "observed": self.data.y, "expected": self.expected(theta)[0]}
        )

    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        size = round(self._size_at(theta)[0][0])
        return partial(_draw, self.data.link, size, self._pi(theta[: len(self._free)]))


def encode(data: LinkedCounts) -> dict[str, Any]:
    arrays = {name: getattr(data.link, name).tolist() for name in ("data", "indices", "indptr")}
    return {"shape": data.link.shape, "y": data.y.tolist(), **arrays}


def decode(shape: Any, y: Any, data: Any, indices: Any, indptr: Any) -> LinkedCounts:
    link = sparse.csr_array((data, indices, indptr), shape=tuple(shape))
    link.check_format(full_check=True)
    return LinkedCounts(link, y)


def _draw(link: Any, size: int, pi: np.ndarray, generator: np.random.Generator) -> LinkedCounts:
    return LinkedCounts(link, link @ generator.multinomial(size, pi / pi.sum()))


class _Term(Term):
    def __init__(self, problem: CustomLink) -> None:
        self._problem, self._slots = problem, [theta.slot for theta in problem._free]

    def prepare(self, values: np.ndarray) -> None:
        self._likelihood = SparseLikelihood(
            self._problem._link, self._problem._y, values[self._problem._size_slot]
        )

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        problem, free = self._problem, values[self._slots]
        pi = problem._pi(free)[problem._possible]
        loglik, by_log_pi, by_size = self._likelihood(np.log(pi), values[problem._size_slot])
        adjoint[self._slots] += (by_log_pi / pi) @ problem._slopes(free)
        adjoint[problem._size_slot] += by_size
        return loglik

    def cgf_hessians(self, values: np.ndarray) -> list[CgfHessian]:
        problem, likelihood = self._problem, self._likelihood
        log_pi, size = np.log(problem._pi(values[self._slots])[problem._possible]), values[problem._size_slot]
        return [(likelihood.saddlepoint, partial(likelihood.covariance_at, log_pi, size))]
