"""A log-likelihood, compiled."""

from __future__ import annotations

import numpy as np

from lmte.engines.terms import Parts
from lmte.tape import Tape


class Likelihood:
    """The log-likelihood and its gradient, as a function of the tape's free parameters."""

    def __init__(self, tape: Tape, parts: Parts) -> None:
        self._slot = tape.slot(parts.closed_form)
        self._program, self.terms, self._prepared = tape.compile(), parts.terms, False

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value is NaN if an inner solve fails."""
        values = self._program.values(theta)
        if not self._prepared:
            for term in self.terms:
                term.prepare(values)
            self._prepared = True
        adjoint = np.zeros(len(values))
        adjoint[self._slot] = 1.0
        value = values[self._slot]
        for term in self.terms:
            value += term(values, adjoint)
        return float(value), self._program.gradient(values, adjoint, len(theta))
