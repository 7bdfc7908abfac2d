"""The saddlepoint likelihood of independent blocks, in time linear in the number of counts.

The Kalman filter of `moments.covariances` is the LDL' factorisation of K'', which is never formed.
Here a step's row is its own position in its block.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmte_kernels.autodiff.dual import Number, plain
from lmte_kernels.jit import inline_always, lean_kernel, subroutine, uniform_kernel
from lmte_kernels.saddlepoint.adjoints import Adjoints, covariances_adjoint, tilt_adjoint
from lmte_kernels.saddlepoint.blocks import Block, PackedBlocks, block_at, clear, matvec, vecmat
from lmte_kernels.saddlepoint.moments import TiltedMoments, covariances, means, tilt
from lmte_kernels.saddlepoint.newton import (
    MAX_HALVINGS,
    MAX_ITERATIONS,
    damping,
    has_converged,
    is_acceptable,
)

# Columns of `outcome`, which has a row for each block.
EXPONENT, SMALLEST_VARIANCE = range(2)


class Workspace(NamedTuple):
    """Working arrays for the largest block."""

    moments: TiltedMoments
    adjoints: Adjoints
    direction: np.ndarray  # by step
    tilts: np.ndarray  # by step


def new_workspace(packed: PackedBlocks, zeros: Callable[[Any], np.ndarray] = np.zeros) -> Workspace:
    """Working arrays that fit any of the blocks, of floats or, with `new_duals`, of duals."""
    spans = packed.spans
    steps, edges = (int((spans[f"end_{what}"] - spans[f"first_{what}"]).max()) for what in ("step", "edge"))
    states, live = int(spans["states"].max()), int(spans["live"].max())
    moments = TiltedMoments(
        share=zeros(edges),
        present=zeros(edges),
        rows=zeros((edges, live)),
        held=zeros(edges),
        log_future=zeros(steps),
        mean=zeros(steps),
        variance=zeros(steps),
        pull=zeros((steps, states)),
        cross=zeros((steps, states)),
        vector=zeros(states),
        matrix=zeros((states, states)),
    )
    adjoints = Adjoints(
        share=zeros(edges),
        flow=zeros(edges),
        total=zeros(edges),
        variance=zeros(steps),
        cross=zeros((steps, states)),
        pull=zeros(states),
    )
    return Workspace(moments, adjoints, zeros(steps), zeros(steps))


@subroutine
def _solve(block: Block, m: TiltedMoments, x: np.ndarray) -> float:
    """Replace x by the solution of K'' x = x, and return its largest entry (NaN if K'' is singular)."""
    edges, share, cross, carried = block.edges, m.share, m.cross, m.vector
    clear(carried, block.states)
    for t in range(block.counted):
        step, innovation = block.steps[t], x[t]
        for e in range(step.first, step.end):
            if edges[e].count:
                innovation -= share[e] * edges[e].count * carried[edges[e].source]
        if step.moves:
            vecmat(step, edges, share, carried, m.held)
        x[t] = innovation = innovation / m.variance[t] if step.row >= 0 else 0.0
        for k in range(block.live if step.row >= 0 else 0):
            carried[k] += cross[t, k] * innovation
    clear(carried, block.states)
    largest = 0.0
    for t in range(block.counted - 1, -1, -1):
        step = block.steps[t]
        if step.row >= 0:
            later = 0.0
            for k in range(block.live):
                later += cross[t, k] * carried[k]
            x[t] -= later / m.variance[t]
            if not math.isfinite(plain(x[t])):
                return math.nan
            if abs(plain(x[t])) > largest:
                largest = abs(plain(x[t]))
        if step.moves:
            matvec(step, edges, share, carried, m.held)
        for e in range(step.first, step.end):
            if edges[e].count:
                carried[edges[e].source] += share[e] * edges[e].count * x[t]
    return largest


@inline_always
def _find_saddlepoint(
    block: Block, values: np.ndarray, y: np.ndarray, s: np.ndarray, near: float, work: Workspace
) -> float:
    """Minimise K(s) - s'y in place by damped Newton steps. Returns the minimum, or NaN.

    A step shorter than `near` is left in `work.direction` for the caller to allow for.
    """
    m, direction, origin = work.moments, work.direction, work.tilts
    previous = step = math.inf
    length, halvings = 0.0, MAX_HALVINGS
    for _ in range(MAX_ITERATIONS):
        value = tilt(block, values, s, m)
        for t in range(block.counted):
            value -= s[t] * y[t]
        if halvings < MAX_HALVINGS and not is_acceptable(value, previous, length * step):
            length, halvings = 0.5 * length, halvings + 1
        else:
            means(block, values, m)
            covariances(block, values, m, True)
            for t in range(block.counted):
                direction[t] = y[t] - m.mean[t]
                origin[t] = s[t]
            previous_step, step = step, _solve(block, m, direction)
            if not math.isfinite(step + value):
                break
            if has_converged(step, previous_step) or step < near:
                return value
            length, previous, halvings = damping(step), value, 0
        for t in range(block.counted):
            s[t] = origin[t] + length * direction[t]
    return math.nan


@inline_always
def _add_gradient(
    block: Block, values: np.ndarray, y: np.ndarray, work: Workspace, adjoint: np.ndarray
) -> Number:
    """From the moments at the saddlepoint. That moves with the values, and one solve accounts for it.

    Returns the slope of the log-likelihood along `work.direction`.
    """
    m, bar, x, slope = work.moments, work.adjoints, work.tilts, 0.0
    covariances_adjoint(block, m, bar, True, adjoint)
    for t in range(block.counted):
        x[t] = -y[t]
    for sweep in range(2):
        # First x receives the derivative by the tilts, and then it gives the weights of the means.
        tilt_adjoint(block, values, m, bar, x, x, adjoint, sweep == 1)
        if sweep == 0:
            for t in range(block.counted):
                slope += x[t] * work.direction[t]
                x[t] *= -1.0
            _solve(block, m, x)
    return slope


@uniform_kernel
def independent_blocks(
    packed: PackedBlocks,
    all_y: np.ndarray,
    all_s: np.ndarray,
    values: np.ndarray,
    near: float,
    work: Workspace,
    adjoint: np.ndarray,
    outcome: np.ndarray,
) -> float:
    """The log-likelihood, or NaN. Adds its derivatives by `values` to `adjoint`.

    `all_s` holds the last saddlepoint, which starts the search. The smallest conditional variance of a block
    whose solve failed is given as 0.
    """
    total, variance = 0.0, work.moments.variance
    for b in range(len(packed.spans)):
        block, first = block_at(packed, b), packed.spans[b].first_step
        y, s = all_y[first:], all_s[first:]
        value, smallest = math.nan, 0.0
        for _ in range(2):
            value = _find_saddlepoint(block, values, y, s, near, work)
            if math.isfinite(value):
                break
            clear(s, block.counted)
        outcome[b, EXPONENT] = value
        if math.isfinite(value):
            smallest, gain = math.inf, 0.0
            for t in range(block.counted):
                if block.steps[t].row >= 0:
                    value -= 0.5 * math.log(2.0 * math.pi * variance[t])
                    smallest = variance[t] if variance[t] < smallest else smallest
                    gain += 0.5 * work.direction[t] * (y[t] - work.moments.mean[t])
                    s[t] += work.direction[t]
            # The effect of the last Newton step follows from derivatives that are at hand.
            value += _add_gradient(block, values, y, work, adjoint) + gain
            outcome[b, EXPONENT] -= gain
        outcome[b, SMALLEST_VARIANCE] = smallest
        total += value
    return total


@uniform_kernel
def hessian_rows(
    packed: PackedBlocks,
    all_y: np.ndarray,
    all_s: np.ndarray,
    values: np.ndarray,
    varies: np.ndarray,
    work: Workspace,
    adjoint: np.ndarray,
) -> None:
    """The gradient again in duals, from the saddlepoint `all_s`, for the blocks that use a value that varies.

    One Newton step in duals gives the derivatives of the saddlepoint exactly.
    """
    m, s, direction = work.moments, work.tilts, work.direction
    for b in range(len(packed.spans)):
        block, first = block_at(packed, b), packed.spans[b].first_step
        if not _uses_any(block, varies):
            continue
        for t in range(block.counted):
            s[t] = all_s[first + t]
        for sweep in range(2):
            tilt(block, values, s, m)
            means(block, values, m)
            covariances(block, values, m, True)
            if sweep == 0:
                for t in range(block.counted):
                    direction[t] = all_y[first + t] - m.mean[t]
                _solve(block, m, direction)
                for t in range(block.counted):
                    s[t] += direction[t]
        _add_gradient(block, values, all_y[first:], work, adjoint)


@subroutine
def _uses_any(block: Block, varies: np.ndarray) -> bool:
    found = False
    for e in range(len(block.edges)):
        found |= varies[block.edges[e].weight]
    for t in range(len(block.steps)):
        found |= varies[block.steps[t].joining]
    return found


@lean_kernel
def untilted_variances(packed: PackedBlocks, values: np.ndarray, work: Workspace) -> None:
    """Fill in the variance of each total of one block, given the earlier ones. Zero marks a dependent row."""
    block = block_at(packed, 0)
    clear(work.tilts, block.counted)
    tilt(block, values, work.tilts, work.moments)
    means(block, values, work.moments)
    covariances(block, values, work.moments, True)
