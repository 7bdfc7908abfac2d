"""What every engine returns, and the factorials that they share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy.special import gammaln

from lmte.autodiff.tape import Tape, Value, log, log_factorial, number, times_log, total
from lmte.data import BatchCounts, Histories, columns_of, distinct
from lmte.errors import ModelError

# Adds N to the model, given its lower bound, and returns N less that bound.
ExcessOverBound = Callable[[Value], Value]
# A saddlepoint, and K'' as a function of the tilts.
CgfHessian = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


class ImpossibleData(ModelError):
    def __init__(self, detail: str = "The data") -> None:
        super().__init__(f"{detail} cannot occur under this model. Check the values that the model fixes.")


class Term(ABC):
    """A part of the log-likelihood that a kernel computes from the tape's values.

    It keeps its last saddlepoint and its working arrays, so only one thread may use it.
    """

    # Set during a search. The error of a call may then be a small part of what changed since the last.
    is_inexact = False

    def prepare(self, values: np.ndarray) -> None:  # noqa: B027 (most terms need no face)
        """Reduce the problem to the face of the support on which the data lie. Called once for a data set."""

    @abstractmethod
    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        """Add the derivatives by `values` to `adjoint`. NaN means that the solve failed."""

    def expect_hessian(self) -> None:  # noqa: B027
        """A fit has begun, and will end with one."""

    def curvatures(self, values: np.ndarray) -> Sequence[CgfHessian]:
        """Of a saddlepoint approximation: one for each independent set of counts, as of the last call."""
        return ()

    def surrogate(self) -> Term | None:
        """A far cheaper term with much the same optima, if that would save a search much time."""
        return None


class Forkable(Term):
    # Whether a call takes so long, outside the interpreter, that forks gain from threads.
    is_expensive = False

    @abstractmethod
    def fork(self) -> Forkable:
        """A copy that goes on from the same saddlepoint, and leaves this one alone."""


def gain_from_threads(terms: Sequence[Term]) -> bool:
    """Whether the terms have forks, and those are worth running side by side."""
    forkable = [term for term in terms if isinstance(term, Forkable)]
    return len(forkable) == len(terms) and any(term.is_expensive for term in forkable)


def forks_of(terms: Sequence[Term]) -> list[Term]:
    return [cast(Forkable, term).fork() for term in terms]


@dataclass
class LikelihoodTerms:
    """A log-likelihood: what the tape can compute by itself, plus terms."""

    closed_form: Value = 0.0
    terms: list[Term] = field(default_factory=list)
    correction: Value = 0.0  # the part of the closed form that mends the terms' saddlepoint at N's bound

    def __add__(self, other: LikelihoodTerms) -> LikelihoodTerms:
        return LikelihoodTerms(
            self.closed_form + other.closed_form, self.terms + other.terms, self.correction + other.correction
        )


def weighted_logs(pairs: Iterable[tuple[Any, Value]], what: Callable[[int], str]) -> Value:
    """The sum of count * log(probability). `what` describes the observation at a position."""
    result: Value = 0.0
    for position, (count, probability) in enumerate(pairs):
        if count != 0:
            if probability == 0:
                raise ImpossibleData(what(position))
            result = result + times_log(count, probability)
    return result


def log_factorials(counts: Any, exact: bool) -> float:
    """The sum of log(count!). The saddlepoint approximation amounts to Stirling's formula for each."""
    n = np.asarray(counts, dtype=float)
    if not (n := n[n > 0]).size:
        return 0.0
    return float((gammaln(n + 1) if exact else (n + 0.5) * np.log(n) - n + 0.5 * math.log(2 * math.pi)).sum())


def stirling_error(x: Value) -> Value:
    """log(x!) less Stirling's formula, which falls without bound as x goes to 0."""
    if x == 0:
        return 0.0
    return log_factorial(x) - ((x + 0.5) * log(x) - x + 0.5 * math.log(2 * math.pi))


def falling_factorial(size: Value, unseen: Value) -> Value:
    return log_factorial(size) - log_factorial(unseen)


@dataclass(frozen=True)
class Superpopulation:
    """N for marked animals whose number is known."""

    size: Value
    never_marked: Value
    edge_correction: Value


def population(batch: BatchCounts, excess: ExcessOverBound, tape: Tape) -> Superpopulation:
    """N is at least the animals taken from the unmarked pool, and on each occasion those so far plus its
    unmarked catch.
    """
    needed, bound = _needed(batch), tape.given(batch, _bound)
    above = excess(bound)
    # Each bound that N meets is an edge of the support, where Stirling's formula would make a false optimum.
    edges = columns_of(batch).effort[(needed == number(bound)) & (batch.unmarked > 0)]
    correction = 0.0 - total(stirling_error(above * times) for times in edges.tolist())
    returned = float(number(bound) - batch.n_marked - batch.lost.sum())
    return Superpopulation(above + bound, above + returned, correction)


def _needed(batch: BatchCounts) -> np.ndarray:
    return (batch.marked + batch.lost).cumsum() + batch.unmarked / np.maximum(columns_of(batch).effort, 1)


def _bound(batch: BatchCounts) -> float:
    return max(_needed(batch).tolist())


def handling_choices(batch: BatchCounts, exact: bool, conditional: bool, by_batch: bool = True) -> float:
    """The log of the ways to choose which captured animals were marked or lost.

    The likelihood is given the choice.
    """
    caught, lost = batch.recaptured, batch.lost_recaptured
    if not by_batch:
        caught, lost = caught.sum(axis=0), lost.sum(axis=0)
    ways = log_factorials(caught, exact) - log_factorials([lost, caught - lost], exact)
    if not conditional:
        outcomes = [*batch.given, batch.lost, batch.unmarked]
        ways += log_factorials(sum(outcomes), exact) - log_factorials(outcomes, exact)
    return ways


@dataclass(frozen=True)
class GhostData:
    real: np.ndarray  # the distinct histories with several captures
    counts: np.ndarray  # their frequencies
    singles: np.ndarray  # histories with one capture, by occasion
    size: Value
    others: Value  # animals with at most one correct capture
    edge_correction: Value


def ghost_data(sample: Histories, accuracy: Sequence[Value], excess: ExcessOverBound) -> GhostData:
    """Every capture on one occasion is a different animal, and so is every history with several captures."""
    matrix, counts, _ = distinct(sample)
    several = matrix.sum(axis=1) > 1
    singles, captures, known = (
        counts[~several] @ matrix[~several],
        counts @ matrix,
        int(counts[several].sum()),
    )
    bound = max(known, int(captures.max()))
    above = excess(bound)
    correction = stirling_error(above) * -float(np.sum((captures == bound) & (singles > 0)))
    # A single capture could be the ghost of any animal that has no capture on its occasion.
    merges = (singles * (sample.n_marked - captures)).tolist()
    ghost_weight = total((1 - probability) * ways for probability, ways in zip(accuracy, merges) if ways)
    if singles.any():
        correction += _skellam_correction(above + (bound - sample.n_marked), 4 * ghost_weight)
    return GhostData(
        matrix[several], counts[several], singles, above + bound, above + (bound - known), correction
    )


def _skellam_correction(difference: Value, z_squared: Value) -> Value:
    """N less the number of histories is the unseen animals less the ghosts. As both go to none, that becomes
    certain, and its saddlepoint density has no bound.

    A difference of Poisson counts has a Bessel function I(difference, z) for its density. This is about the
    log of that over its approximation: exact at z = 0, where it is the gamma function, and for large values.
    """
    variance = (difference * difference + z_squared + 1e-30) ** 0.5
    return 5 * z_squared / (variance * (24 * variance * variance + 3)) - stirling_error(variance)
