"""A log-likelihood, compiled."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

import numpy as np

from lmte.autodiff.tape import Tape
from lmte.engines.derivatives import hessian_of, value_and_gradient
from lmte.engines.terms import CgfHessian, LikelihoodTerms, forks_of


class Likelihood:
    """The log-likelihood and its derivatives, as a function of the tape's free parameters."""

    def __init__(self, tape: Tape, parts: LikelihoodTerms) -> None:
        self._slot, self.correction = tape.slot(parts.closed_form), parts.correction
        self._program, self.terms, self._prepared = tape.compile(), parts.terms, False

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value is NaN if an inner solve fails."""
        if not self._prepared:
            self._prepare(theta)
        return value_and_gradient(self._program, self._slot, self.terms, theta)

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        """It holds NaN if an inner solve fails."""
        if not self._prepared:
            self._prepare(theta)
        return hessian_of(self._program, self._slot, self.terms, theta)

    def curvatures(self, theta: np.ndarray) -> list[CgfHessian]:
        """Of the terms that are saddlepoint approximations. They hold until the next call."""
        self(theta)
        values = self._program.values(theta)
        return [own for term in self.terms for own in term.curvatures(values)]

    def surrogate(self) -> Likelihood | None:
        sketches = [term.surrogate() for term in self.terms]
        if not any(sketches):
            return None
        other = copy(self)
        other.terms = [surrogate or term for surrogate, term in zip(sketches, self.terms)]
        return other

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Calls may be rough, since the last steps are short. Differences of the gradient would show it."""
        for term in self.terms:
            term.expect_hessian()
            term.is_inexact = True
        try:
            yield
        finally:
            for term in self.terms:
                term.is_inexact = False

    def restart(self) -> None:
        """The tape has read other data."""
        self._prepared = False

    def fork(self) -> Likelihood:
        """For another thread, once this one has been called. Its terms must be `Forkable`."""
        other = copy(self)
        other.terms = forks_of(self.terms)
        return other

    def _prepare(self, theta: np.ndarray) -> None:
        values = self._program.values(theta)
        for term in self.terms:
            term.prepare(values)
        self._prepared = True
