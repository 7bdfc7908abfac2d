"""Every engine returns a log-likelihood as a closed form on the tape, plus terms that kernels compute."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmte.autodiff.tape import Value, times_log
from lmte.errors import ModelError

# Adds N to the model, given its lower bound, and returns N less that bound.
ExcessOverBound = Callable[[Value], Value]
# A saddlepoint, and K'' as a function of the tilts.
CgfHessian = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]
# Takes the values as duals, the mask of those that vary, and the duals to which it adds the gradient.
DualGradient = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class ImpossibleData(ModelError):
    """This error says that some of the data have probability 0 whatever the free parameters."""

    def __init__(self, detail: str = "The data") -> None:
        super().__init__(f"{detail} cannot occur under this model. Check the values that the model fixes.")


class Term(ABC):
    """A term is a part of the log-likelihood that a kernel computes from the tape's values.

    It keeps its last saddlepoint and its working arrays, so only one thread may use it.
    """

    # Set during a search. The error of a call may then be a small part of what changed since the last.
    is_inexact = False
    # Whether `fork` is safe; and whether a call spends so long outside the interpreter that forks pay.
    can_fork = is_expensive = False

    def prepare(self, values: np.ndarray) -> None:  # noqa: B027 (most terms need no face)
        """Reduce the problem to the face of the support on which the data lie. Called once for a data set."""

    @abstractmethod
    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        """Return the term, or NaN if its solve fails, and add its derivatives by `values` to `adjoint`."""

    def operations(self) -> float:
        """Return roughly how many operations a call takes, once prepared. Each stands for a nanosecond."""
        return 1e6

    def expect_hessian(self) -> None:  # noqa: B027
        """Begin any slow preparation for the Hessian, since a search has begun and will end with one."""

    def cgf_hessians(self, values: np.ndarray) -> Sequence[CgfHessian]:
        """Return the last saddlepoint of each independent set of counts, and K'' as a function of the tilts.

        A term that is no saddlepoint approximation has none.
        """
        return ()

    def surrogate(self) -> Term | None:
        """Return a far cheaper term with much the same optima, if that would save a search much time."""
        return None

    def fork(self) -> Term:
        """Return a copy for another thread, which goes on from the same saddlepoint and leaves this alone.

        A shallow copy serves a term whose calls replace its arrays, and never write into them.
        """
        assert self.can_fork
        return copy(self)


class TwiceDifferentiable(Term):
    """This term has second derivatives. Those of any other come from differences of its gradient."""

    @abstractmethod
    def mark_inputs(self, used: np.ndarray) -> int:
        """Set `used` at the slots that the term reads, and return an estimate of its operations."""

    @abstractmethod
    def dual_gradient(self, thread: int) -> DualGradient:
        """Return a function for one thread, which repeats the gradient of the last call in dual numbers."""


def gain_from_threads(terms: Sequence[Term]) -> bool:
    """Say whether all the terms have forks, and those are worth running side by side."""
    return all(term.can_fork for term in terms) and any(term.is_expensive for term in terms)


@dataclass
class LikelihoodTerms:
    """A log-likelihood is the sum of what the tape can compute by itself, and some terms."""

    closed_form: Value = 0.0
    terms: list[Term] = field(default_factory=list)
    correction: Value = 0.0  # the part of the closed form that mends the terms' saddlepoint at N's bound

    def __add__(self, other: LikelihoodTerms) -> LikelihoodTerms:
        closed_form, correction = self.closed_form + other.closed_form, self.correction + other.correction
        return LikelihoodTerms(closed_form, self.terms + other.terms, correction)


def weighted_logs(pairs: Iterable[tuple[Any, Value]], what: Callable[[int], str]) -> Value:
    """Return the sum of count * log(probability) over some pairs.

    `what` describes the observation at a position, for the error if it is impossible.
    """
    result: Value = 0.0
    for position, (count, probability) in enumerate(pairs):
        if count != 0:
            if probability == 0:
                raise ImpossibleData(what(position))
            result = result + times_log(count, probability)
    return result
