"""The log-likelihood, its gradient and its Hessian are computed here as functions of the free parameters.

The gradient comes from reverse-mode automatic differentiation. The Hessian comes from running that in dual
numbers, or from central differences of the gradient for the terms that cannot.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial

import numpy as np

from lmte.autodiff.program import ForwardMode, Program
from lmte.autodiff.tape import Tape
from lmte.engines.terms import CgfHessian, LikelihoodTerms, Term, TwiceDifferentiable, gain_from_threads
from lmte.runtime import progress
from lmte.runtime.threads import in_threads
from lmte_kernels.autodiff.dual import DIRECTIONS
from lmte_kernels.jit import IS_COMPILING

_DIFFERENCE = 1e-5
# In edges times live states, or rows of the tape: less than this is done before a thread has woken.
_WORK_FOR_THREADS = 3000
# Each thread holds up to two duals, of 128 bytes, for each unit of work. Beyond two, they share this much.
_MOST_WORK = 2_000_000

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Likelihood:
    """Calling this gives the log-likelihood and its gradient, at the tape's free parameters."""

    def __init__(self, tape: Tape, parts: LikelihoodTerms) -> None:
        self._slot, self.correction = tape.slot(parts.closed_form), parts.correction
        self._program, self.terms, self._prepared = tape.compile(), parts.terms, False

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, which is NaN if an inner solve fails, and its gradient."""
        self._prepare(theta)
        return value_and_gradient(self._program, self._slot, self.terms, theta)

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        """Return the Hessian of the log-likelihood. It holds NaN if an inner solve fails."""
        self._prepare(theta)
        if IS_COMPILING:
            in_duals = [term for term in self.terms if isinstance(term, TwiceDifferentiable)]
            hessian = self._hessian_by_duals(in_duals, theta)
            if others := [term for term in self.terms if term not in in_duals]:
                hessian += self._hessian_by_differences(others, theta)
        else:
            hessian = by_differences(self, theta)
        return 0.5 * (hessian + hessian.T)

    def cgf_hessians(self, theta: np.ndarray) -> list[CgfHessian]:
        """Return the saddlepoint and K'' of each independent set of counts. They hold until the next call."""
        self(theta)
        values = self._program.values(theta)
        return [found for term in self.terms for found in term.cgf_hessians(values)]

    def operations(self, theta: np.ndarray) -> float:
        """Return roughly how many operations a call takes, as `Term.operations` counts them."""
        self._prepare(theta)
        return 10 * len(self._program) + sum(term.operations() for term in self.terms)

    def surrogate(self) -> Likelihood | None:
        """Return a far cheaper likelihood with much the same optima, if any term has one."""
        surrogates = [term.surrogate() for term in self.terms]
        if not any(surrogates):
            return None
        return self._with_terms([surrogate or term for surrogate, term in zip(surrogates, self.terms)])

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Allow inexact inner solves, for the length of a search.

        Their error vanishes as its steps get short, but differences of the gradient would show it.
        """
        for term in self.terms:
            term.expect_hessian()
            term.is_inexact = True
        try:
            yield
        finally:
            for term in self.terms:
                term.is_inexact = False

    def restart(self) -> None:
        """Have the terms prepared again, because the tape has been rebound to other data."""
        self._prepared = False

    def fork(self) -> Likelihood:
        """Return a copy for another thread, once this one has been called. Every term must have a fork."""
        return self._with_terms([term.fork() for term in self.terms])

    def _with_terms(self, terms: list[Term]) -> Likelihood:
        other = copy(self)
        other.terms = terms
        return other

    def _prepare(self, theta: np.ndarray) -> None:
        if not self._prepared:
            values = self._program.values(theta)
            for term in self.terms:
                term.prepare(values)
            self._prepared = True

    def _hessian_by_duals(self, terms: Sequence[TwiceDifferentiable], theta: np.ndarray) -> np.ndarray:
        """Return the Hessian of the closed form plus `terms`, by forward-over-reverse differentiation."""
        program, n_free = self._program, len(theta)
        values, adjoint, hessian = program.values(theta), np.zeros(len(program)), np.empty((n_free, n_free))
        if not math.isfinite(_sum_of_terms(values, self._slot, terms, adjoint)):
            return np.full(hessian.shape, math.nan)
        program.gradient(values, adjoint, n_free)
        inputs = np.zeros(len(program), dtype=bool)
        work = len(program) + sum(term.mark_inputs(inputs) for term in terms)
        by_thread = {}

        def fill_rows(piece: int, thread: int) -> None:
            if thread not in by_thread:
                gradients = [term.dual_gradient(thread) for term in terms]
                by_thread[thread] = ForwardMode(program, values, n_free), gradients
            (forward, gradients), first = by_thread[thread], piece * DIRECTIONS
            progress.report("Hessian, {:.0%}", first / n_free)
            forward.differentiate(first)
            for add_gradient in gradients:
                add_gradient(forward.duals, forward.varies, forward.dual_adjoint)
            hessian[first : first + DIRECTIONS] = forward.hessian_rows(adjoint, inputs)[: n_free - first]

        most = 1 if work < _WORK_FOR_THREADS else max(2, _MOST_WORK // work)
        in_threads(fill_rows, math.ceil(n_free / DIRECTIONS), most)
        return hessian

    def _hessian_by_differences(self, terms: Sequence[Term], theta: np.ndarray) -> np.ndarray:
        """Return the Hessian of `terms` alone, with its rows shared among threads if that pays."""
        function = partial(value_and_gradient, self._program, None)
        if not gain_from_threads(terms):
            return by_differences(partial(function, terms), theta)
        # Every fork starts from the saddlepoint at theta, so that no row depends on the thread that takes it.
        function(terms, theta)

        def row(i: int, thread: int) -> np.ndarray:
            return _central_difference(partial(function, [term.fork() for term in terms]), theta, i)

        return np.reshape(in_threads(row, len(theta)), (len(theta),) * 2)


def value_and_gradient(
    program: Program, slot: int | None, terms: Sequence[Term], theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the sum of the terms and the value in `slot`, and its gradient by the free parameters."""
    values = program.values(theta)
    adjoint = np.zeros(len(values))
    return _sum_of_terms(values, slot, terms, adjoint), program.gradient(values, adjoint, len(theta))


def _sum_of_terms(values: np.ndarray, slot: int | None, terms: Sequence[Term], adjoint: np.ndarray) -> float:
    """Return the sum of the terms and the value in `slot`, and put its derivatives in `adjoint`."""
    value = 0.0
    if slot is not None:
        value, adjoint[slot] = values.item(slot), 1.0
    for term in terms:
        value += term(values, adjoint)
    return float(value)


def by_differences(function: ValueAndGradient, theta: np.ndarray) -> np.ndarray:
    """Return the Hessian of a function by central differences of its gradient."""
    return np.reshape([_central_difference(function, theta, i) for i in range(len(theta))], (len(theta),) * 2)


def _central_difference(function: ValueAndGradient, theta: np.ndarray, i: int) -> np.ndarray:
    """Return row i of the Hessian, or NaN if the function is not finite on either side."""
    progress.report("Hessian, {:.0%}", i / len(theta))
    step = _DIFFERENCE * (np.arange(len(theta)) == i)
    (above, up), (below, down) = function(theta + step), function(theta - step)
    return (up - down) / (2 * _DIFFERENCE if math.isfinite(above + below) else math.nan)
