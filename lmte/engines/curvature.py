"""First and second derivatives of a log-likelihood, by the free parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from lmte import progress
from lmte.engines.terms import Term
from lmte.parallel import in_threads
from lmte.tape import Program, Sweep
from lmte_kernels.dual_arrays import DIRECTIONS

_DIFFERENCE = 1e-5
# A term's kernels take seconds to compile for duals. Below this work times parameters, differences take
# some milliseconds.
WORK_FOR_DUALS = 50_000
# In edges times live states, or rows of the tape: less than this is done before a thread has woken.
_WORK_FOR_THREADS = 3000
# Each thread holds up to two duals, of 128 bytes, for each unit of work. Beyond two, they share this much.
_MOST_WORK = 2_000_000

Differentiator = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


@runtime_checkable
class Curved(Term, Protocol):
    """A `Term` that has second derivatives. Those of any other come from differences of its gradient."""

    def mark_inputs(self, used: np.ndarray) -> int:
        """Set `used` at the slots that the term reads, and return a rough count of its operations."""

    def differentiator(self) -> Differentiator:
        """A function for one thread, of the values as duals, the mask of those that vary, and `changes`.

        It adds to the duals of `changes` the derivatives of what the last call added to `adjoint`.
        """


def hessian_of(program: Program, slot: int, terms: Sequence[Term], theta: np.ndarray) -> np.ndarray:
    """Of the value in `slot` plus the terms. It holds NaN if a solve fails."""
    inputs, curved = np.zeros(len(program), dtype=bool), [term for term in terms if isinstance(term, Curved)]
    work = sum(term.mark_inputs(inputs) for term in curved)
    if work * len(theta) < WORK_FOR_DUALS:
        curved, work, inputs[:] = [], 0, False
    hessian = _by_duals(program, slot, curved, theta, inputs, work + len(program))
    if others := [term for term in terms if term not in curved]:
        hessian += by_differences(partial(value_and_gradient, program, None, others), theta)
    return 0.5 * (hessian + hessian.T)


def value_and_gradient(
    program: Program, slot: int | None, terms: Sequence[Term], theta: np.ndarray
) -> tuple[float, np.ndarray]:
    values = program.values(theta)
    value, adjoint = _value_and_adjoint(values, slot, terms)
    return value, program.gradient(values, adjoint, len(theta))


def _value_and_adjoint(
    values: np.ndarray, slot: int | None, terms: Sequence[Term]
) -> tuple[float, np.ndarray]:
    value, adjoint = 0.0, np.zeros(len(values))
    if slot is not None:
        value, adjoint[slot] = float(values[slot]), 1.0
    for term in terms:
        value += term(values, adjoint)
    return float(value), adjoint


def by_differences(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]], theta: np.ndarray
) -> np.ndarray:
    """Central differences of the gradient."""
    hessian = np.empty((len(theta), len(theta)))
    for i, step in enumerate(_DIFFERENCE * np.eye(len(theta))):
        progress.report("curvature, {:.0%}", i / len(theta))
        (above, up), (below, down) = function(theta + step), function(theta - step)
        hessian[i] = (up - down) / (2 * _DIFFERENCE) if math.isfinite(above + below) else math.nan
    return hessian


def _by_duals(
    program: Program, slot: int, terms: Sequence[Curved], theta: np.ndarray, inputs: np.ndarray, work: int
) -> np.ndarray:
    values = program.values(theta)
    value, adjoint = _value_and_adjoint(values, slot, terms)
    hessian = np.full((len(theta), len(theta)), math.nan)
    if not math.isfinite(value):
        return hessian
    program.gradient(values, adjoint, len(theta))
    tools: dict[int, tuple[Sweep, list[Differentiator]]] = {}

    def fill_rows(piece: int, thread: int) -> None:
        if thread not in tools:
            tools[thread] = Sweep(program, values, len(theta)), [term.differentiator() for term in terms]
        (sweep, differentiators), first = tools[thread], piece * DIRECTIONS
        if thread == 0:
            progress.report("curvature, {:.0%}", first / len(theta))
        sweep.vary(first)
        for differentiate in differentiators:
            differentiate(sweep.duals, sweep.varies, sweep.changes)
        hessian[first : first + DIRECTIONS] = sweep.gradient_changes(adjoint, inputs)[: len(theta) - first]

    most = 1 if work < _WORK_FOR_THREADS else max(2, _MOST_WORK // work)
    in_threads(fill_rows, -(-len(theta) // DIRECTIONS), most)
    return hessian
