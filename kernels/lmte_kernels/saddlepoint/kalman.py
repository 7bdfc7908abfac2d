"""The Kalman filter gives the saddlepoint likelihood of independent blocks, in time linear in the counts.

The filter, in `moments.covariances`, is the LDL' factorisation of K'', which is never formed. Here a step's
row is its position in its block.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmte_kernels.autodiff.dual import Number, primal
from lmte_kernels.jit import inline_always, lean_kernel, subroutine, uniform_kernel
from lmte_kernels.saddlepoint import newton
from lmte_kernels.saddlepoint.adjoints import Adjoints, covariances_adjoint, tilt_adjoint
from lmte_kernels.saddlepoint.blocks import Block, PackedBlocks, block_at, clear, matvec, vecmat
from lmte_kernels.saddlepoint.moments import TiltedMoments, covariances, means, tilt

# Columns of `by_block`, which has a row for each block.
EXPONENT, SMALLEST_VARIANCE = range(2)


class Workspace(NamedTuple):
    """One thread needs these working arrays, which fit the largest block."""

    moments: TiltedMoments
    adjoints: Adjoints
    direction: np.ndarray  # by step
    tilts: np.ndarray  # by step


def new_workspace(packed: PackedBlocks, zeros: Callable[[Any], np.ndarray] = np.zeros) -> Workspace:
    """Return working arrays that fit any of the blocks, of floats or, with `new_duals`, of duals."""
    spans = packed.spans
    steps, edges = (int((spans[f"end_{what}"] - spans[f"first_{what}"]).max()) for what in ("step", "edge"))
    states, live = int(spans["states"].max()), int(spans["live"].max())
    moments = TiltedMoments(
        P=zeros(edges),
        x=zeros(edges),
        F_rows=zeros((edges, live)),
        scratch=zeros(edges),
        log_backward=zeros(steps),
        mean=zeros(steps),
        variance=zeros(steps),
        Fe=zeros((steps, states)),
        g=zeros((steps, states)),
        vector=zeros(states),
        F=zeros((states, states)),
    )
    adjoints = Adjoints(
        P=zeros(edges),
        flow=zeros(edges),
        P_total=zeros(edges),
        variance=zeros(steps),
        g=zeros((steps, states)),
        Fe=zeros(states),
    )
    return Workspace(moments, adjoints, zeros(steps), zeros(steps))


@subroutine
def _solve(block: Block, m: TiltedMoments, b: np.ndarray) -> float:
    """Replace b by K''^-1 b, by forward and back substitution in the Kalman filter's factorisation.

    Return the largest absolute entry, or NaN if K'' is singular.
    """
    edges, P, g, carried = block.edges, m.P, m.g, m.vector
    clear(carried, block.states)
    for t in range(block.counted):
        step, innovation = block.steps[t], b[t]
        for e in range(step.first, step.end):
            if edges[e].count:
                innovation -= P[e] * edges[e].count * carried[edges[e].source]
        if step.moves:
            vecmat(step, edges, P, carried, m.scratch)
        b[t] = innovation = innovation / m.variance[t] if step.row >= 0 else 0.0
        if step.row >= 0:
            for k in range(block.live):
                carried[k] += g[t, k] * innovation
    clear(carried, block.states)
    largest = 0.0
    for t in range(block.counted - 1, -1, -1):
        step = block.steps[t]
        if step.row >= 0:
            later = 0.0
            for k in range(block.live):
                later += g[t, k] * carried[k]
            b[t] -= later / m.variance[t]
            if not math.isfinite(primal(b[t])):
                return math.nan
            if abs(primal(b[t])) > largest:
                largest = abs(primal(b[t]))
        if step.moves:
            matvec(step, edges, P, carried, m.scratch)
        for e in range(step.first, step.end):
            if edges[e].count:
                carried[edges[e].source] += P[e] * edges[e].count * b[t]
    return largest


@inline_always
def _find_saddlepoint(
    block: Block, values: np.ndarray, y: np.ndarray, s: np.ndarray, short_step: float, work: Workspace
) -> float:
    """Minimise K(s) - s'y in place by damped Newton steps, and return the minimum, or NaN.

    A step below `short_step` is not taken, but left in `work.direction` for the caller to allow for.
    """
    m, direction, origin = work.moments, work.direction, work.tilts
    previous = step = math.inf
    length, halvings = 0.0, newton.MAX_HALVINGS
    for _ in range(newton.MAX_ITERATIONS):
        value = tilt(block, values, s, m)
        for t in range(block.counted):
            value -= s[t] * y[t]
        if halvings < newton.MAX_HALVINGS and not newton.is_acceptable(value, previous, length * step):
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
            if newton.has_converged(step, previous_step) or step < short_step:
                return value
            length, previous, halvings = newton.damping(step), value, 0
        for t in range(block.counted):
            s[t] = origin[t] + length * direction[t]
    return math.nan


@inline_always
def _add_gradient(
    block: Block, values: np.ndarray, y: np.ndarray, work: Workspace, adjoint: np.ndarray
) -> Number:
    """Add the log-likelihood's derivatives by `values` to `adjoint`, and return its slope in the tilts.

    That slope is the directional derivative along `work.direction`. The moments must be those at the
    saddlepoint. It moves with the values, and one solve accounts for that.
    """
    m, bar, s_bar, derivative = work.moments, work.adjoints, work.tilts, 0.0
    covariances_adjoint(block, m, bar, True, adjoint)
    for t in range(block.counted):
        s_bar[t] = -y[t]
    for sweep in range(2):
        # First s_bar receives the derivative by the tilts, and then it gives the weights of the means.
        tilt_adjoint(block, values, m, bar, s_bar, s_bar, adjoint, sweep == 1)
        if sweep == 0:
            for t in range(block.counted):
                derivative += s_bar[t] * work.direction[t]
                s_bar[t] *= -1.0
            _solve(block, m, s_bar)
    return derivative


@uniform_kernel
def independent_blocks(
    packed: PackedBlocks,
    all_y: np.ndarray,
    all_s: np.ndarray,
    values: np.ndarray,
    short_step: float,
    work: Workspace,
    adjoint: np.ndarray,
    by_block: np.ndarray,
) -> float:
    """Return the saddlepoint log-likelihood, or NaN, and add its derivatives by `values` to `adjoint`.

    `all_y` has the observed total of each step. `all_s` holds the last saddlepoint, which starts the search
    and is replaced. A Newton step below `short_step` ends a block's search. `by_block` receives each block's
    K(s) - s'y and its smallest v_t, which is given as 0 if its solve failed.
    """
    total, variance = 0.0, work.moments.variance
    for b in range(len(packed.spans)):
        block, first = block_at(packed, b), packed.spans[b].first_step
        y, s = all_y[first:], all_s[first:]
        value, smallest = math.nan, 0.0
        # If the search from the last saddlepoint fails, it is made once more from 0.
        for _ in range(2):
            value = _find_saddlepoint(block, values, y, s, short_step, work)
            if math.isfinite(value):
                break
            clear(s, block.counted)
        by_block[b, EXPONENT] = value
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
            by_block[b, EXPONENT] -= gain
        by_block[b, SMALLEST_VARIANCE] = smallest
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
    """Add the gradient to `adjoint` in duals, whose derivatives lead to rows of the Hessian.

    Blocks that use no value that `varies` are skipped. From the saddlepoint `all_s`, one Newton step in duals
    gives its derivatives exactly.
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
    """Say whether a block reads any of the values that `varies` marks."""
    found = False
    for e in range(len(block.edges)):
        found |= varies[block.edges[e].weight]
    for t in range(len(block.steps)):
        found |= varies[block.steps[t].joining]
    return found


@lean_kernel
def untilted_variances(packed: PackedBlocks, values: np.ndarray, work: Workspace) -> None:
    """Fill in v_t at s = 0 for the first block. It is 0 for a total that the earlier ones determine."""
    block = block_at(packed, 0)
    clear(work.tilts, block.counted)
    tilt(block, values, work.tilts, work.moments)
    means(block, values, work.moments)
    covariances(block, values, work.moments, True)
