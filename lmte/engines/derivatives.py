"""First and second derivatives of a log-likelihood, by the free parameters."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lmte.autodiff.program import ForwardMode, Program
from lmte.engines.terms import Forkable, Term, forks_of, gain_from_threads
from lmte.runtime import progress
from lmte.runtime.threads import in_threads
from lmte_kernels.autodiff.dual_arrays import DIRECTIONS

_DIFFERENCE = 1e-5
# In edges times live states, or rows of the tape: less than this is done before a thread has woken.
_WORK_FOR_THREADS = 3000
# Each thread holds up to two duals, of 128 bytes, for each unit of work. Beyond two, they share this much.
_MOST_WORK = 2_000_000

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
Differentiator = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class TwiceDifferentiable(Forkable):
    """A `Term` that has second derivatives. Those of any other come from differences of its gradient."""

    @abstractmethod
    def mark_inputs(self, used: np.ndarray) -> int:
        """Set `used` at the slots that the term reads, and return a rough count of its operations."""

    @abstractmethod
    def differentiator(self, thread: int) -> Differentiator:
        """A function for one thread, of the values as duals, the mask of those that vary, and `changes`.

        It adds to the duals of `changes` the derivatives of what the last call added to `adjoint`.
        """


def hessian_of(program: Program, slot: int, terms: Sequence[Term], theta: np.ndarray) -> np.ndarray:
    """Of the value in `slot` plus the terms. It holds NaN if a solve fails."""
    inputs, curved = (
        np.zeros(len(program), dtype=bool),
        [term for term in terms if isinstance(term, TwiceDifferentiable)],
    )
    work = sum(term.mark_inputs(inputs) for term in curved)
    hessian = _by_duals(program, slot, curved, theta, inputs, work + len(program))
    if others := [term for term in terms if term not in curved]:
        hessian += _of_terms_by_differences(program, others, theta)
    return 0.5 * (hessian + hessian.T)


def value_and_gradient(
    program: Program, slot: int | None, terms: Sequence[Term], theta: np.ndarray
) -> tuple[float, np.ndarray]:
    values = program.values(theta)
    adjoint = np.zeros(len(values))
    return _value(values, slot, terms, adjoint), program.gradient(values, adjoint, len(theta))


def _value(values: np.ndarray, slot: int | None, terms: Sequence[Term], adjoint: np.ndarray) -> float:
    """Adds its derivatives by the values to `adjoint`."""
    value = 0.0
    if slot is not None:
        value, adjoint[slot] = values.item(slot), 1.0
    for term in terms:
        value += term(values, adjoint)
    return float(value)


def by_differences(function: Function, theta: np.ndarray) -> np.ndarray:
    """Central differences of the gradient."""
    return np.reshape([_difference(function, theta, i) for i in range(len(theta))], (len(theta),) * 2)


def _of_terms_by_differences(program: Program, terms: Sequence[Term], theta: np.ndarray) -> np.ndarray:
    if not gain_from_threads(terms):
        return by_differences(partial(value_and_gradient, program, None, terms), theta)
    value_and_gradient(program, None, terms, theta)

    def row(i: int, thread: int) -> np.ndarray:
        return _difference(partial(value_and_gradient, program, None, forks_of(terms)), theta, i)

    return np.reshape(in_threads(row, len(theta)), (len(theta),) * 2)


def _difference(function: Function, theta: np.ndarray, i: int) -> np.ndarray:
    progress.report("curvature, {:.0%}", i / len(theta))
    step = _DIFFERENCE * (np.arange(len(theta)) == i)
    (above, up), (below, down) = function(theta + step), function(theta - step)
    return (up - down) / (2 * _DIFFERENCE if math.isfinite(above + below) else math.nan)


def _by_duals(
    program: Program,
    slot: int,
    terms: Sequence[TwiceDifferentiable],
    theta: np.ndarray,
    inputs: np.ndarray,
    work: int,
) -> np.ndarray:
    values, adjoint, hessian = program.values(theta), np.zeros(len(program)), np.empty((len(theta),) * 2)
    if not math.isfinite(_value(values, slot, terms, adjoint)):
        return np.full(hessian.shape, math.nan)
    program.gradient(values, adjoint, len(theta))
    tools: dict[int, tuple[ForwardMode, list[Differentiator]]] = {}

    def fill_rows(piece: int, thread: int) -> None:
        if thread not in tools:
            tools[thread] = (
                ForwardMode(program, values, len(theta)),
                [term.differentiator(thread) for term in terms],
            )
        (sweep, differentiators), first = tools[thread], piece * DIRECTIONS
        progress.report("curvature, {:.0%}", first / len(theta))
        sweep.vary(first)
        for differentiate in differentiators:
            differentiate(sweep.duals, sweep.varies, sweep.changes)
        hessian[first : first + DIRECTIONS] = sweep.hessian_rows(adjoint, inputs)[: len(theta) - first]

    most = 1 if work < _WORK_FOR_THREADS else max(2, _MOST_WORK // work)
    in_threads(fill_rows, -(-len(theta) // DIRECTIONS), most)
    return hessian
