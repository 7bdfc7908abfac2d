"""The saddlepoint likelihood of independent blocks, in time linear in the number of counts.

The Kalman filter of `moments.covariances` is the LDL' factorisation of K'', which is never formed.
Here a step's row is its own position in its block.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmte_kernels.autodiff.dual import Number, plain
from lmte_kernels.jit import lean_kernel, pasted, subroutine, uniform_kernel
from lmte_kernels.saddlepoint.adjoints import Adjoints, covariances_adjoint, tilt_adjoint
from lmte_kernels.saddlepoint.blocks import Walk, Walks, clear, draw, push, walk_of
from lmte_kernels.saddlepoint.moments import Moments, covariances, means, tilt
from lmte_kernels.saddlepoint.newton import (
    MAX_HALVINGS,
    MAX_ITERATIONS,
    damping,
    has_converged,
    is_acceptable,
)

# Columns of `outcome`, which has a row for each block.
EXPONENT, SMALLEST_VARIANCE = range(2)


class Room(NamedTuple):
    """Working arrays for the largest block."""

    moments: Moments
    adjoints: Adjoints
    direction: np.ndarray  # by step
    tilts: np.ndarray  # by step


def new_room(walks: Walks, zeros: Callable[[Any], np.ndarray] = np.zeros) -> Room:
    """Working arrays that fit any of the blocks, of floats or, with `new_duals`, of duals."""
    spans = walks.spans
    steps, edges = (int((spans[f"end_{what}"] - spans[f"first_{what}"]).max()) for what in ("step", "edge"))
    states, live = int(spans["states"].max()), int(spans["live"].max())
    moments = Moments(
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
    return Room(moments, adjoints, zeros(steps), zeros(steps))


@subroutine
def _solve(walk: Walk, m: Moments, x: np.ndarray) -> float:
    """Replace x by the solution of K'' x = x, and return its largest entry (NaN if K'' is singular)."""
    edges, share, cross, carried = walk.edges, m.share, m.cross, m.vector
    clear(carried, walk.states)
    for t in range(walk.counted):
        step, innovation = walk.steps[t], x[t]
        for e in range(step.first, step.end):
            if edges[e].count:
                innovation -= share[e] * edges[e].count * carried[edges[e].source]
        if step.moves:
            push(step, edges, share, carried, m.held)
        x[t] = innovation = innovation / m.variance[t] if step.row >= 0 else 0.0
        for k in range(walk.live if step.row >= 0 else 0):
            carried[k] += cross[t, k] * innovation
    clear(carried, walk.states)
    largest = 0.0
    for t in range(walk.counted - 1, -1, -1):
        step = walk.steps[t]
        if step.row >= 0:
            later = 0.0
            for k in range(walk.live):
                later += cross[t, k] * carried[k]
            x[t] -= later / m.variance[t]
            if not math.isfinite(plain(x[t])):
                return math.nan
            if abs(plain(x[t])) > largest:
                largest = abs(plain(x[t]))
        if step.moves:
            draw(step, edges, share, carried, m.held)
        for e in range(step.first, step.end):
            if edges[e].count:
                carried[edges[e].source] += share[e] * edges[e].count * x[t]
    return largest


@pasted
def _find_saddlepoint(
    walk: Walk, values: np.ndarray, y: np.ndarray, s: np.ndarray, near: float, room: Room
) -> float:
    """Minimise K(s) - s'y in place by damped Newton steps. Returns the minimum, or NaN.

    A step shorter than `near` is left in `room.direction` for the caller to allow for.
    """
    m, direction, origin = room.moments, room.direction, room.tilts
    previous = step = math.inf
    length, halvings = 0.0, MAX_HALVINGS
    for _ in range(MAX_ITERATIONS):
        value = tilt(walk, values, s, m)
        for t in range(walk.counted):
            value -= s[t] * y[t]
        if halvings < MAX_HALVINGS and not is_acceptable(value, previous, length * step):
            length, halvings = 0.5 * length, halvings + 1
        else:
            means(walk, values, m)
            covariances(walk, values, m, True)
            for t in range(walk.counted):
                direction[t] = y[t] - m.mean[t]
                origin[t] = s[t]
            previous_step, step = step, _solve(walk, m, direction)
            if not math.isfinite(step + value):
                break
            if has_converged(step, previous_step) or step < near:
                return value
            length, previous, halvings = damping(step), value, 0
        for t in range(walk.counted):
            s[t] = origin[t] + length * direction[t]
    return math.nan


@pasted
def _add_gradient(walk: Walk, values: np.ndarray, y: np.ndarray, room: Room, adjoint: np.ndarray) -> Number:
    """From the moments at the saddlepoint. That moves with the values, and one solve accounts for it.

    Returns the slope of the log-likelihood along `room.direction`.
    """
    m, bar, x, slope = room.moments, room.adjoints, room.tilts, 0.0
    covariances_adjoint(walk, m, bar, True, adjoint)
    for t in range(walk.counted):
        x[t] = -y[t]
    for sweep in range(2):
        # First x receives the derivative by the tilts, and then it gives the weights of the means.
        tilt_adjoint(walk, values, m, bar, x, x, adjoint, sweep == 1)
        if sweep == 0:
            for t in range(walk.counted):
                slope += x[t] * room.direction[t]
                x[t] *= -1.0
            _solve(walk, m, x)
    return slope


@uniform_kernel
def independent_blocks(
    walks: Walks,
    all_y: np.ndarray,
    all_s: np.ndarray,
    values: np.ndarray,
    near: float,
    room: Room,
    adjoint: np.ndarray,
    outcome: np.ndarray,
) -> float:
    """The log-likelihood, or NaN. Adds its derivatives by `values` to `adjoint`.

    `all_s` holds the last saddlepoint, which starts the search. The smallest conditional variance of a block
    whose solve failed is given as 0.
    """
    total, variance = 0.0, room.moments.variance
    for b in range(len(walks.spans)):
        walk, first = walk_of(walks, b), walks.spans[b].first_step
        y, s = all_y[first:], all_s[first:]
        value, smallest = math.nan, 0.0
        for _ in range(2):
            value = _find_saddlepoint(walk, values, y, s, near, room)
            if math.isfinite(value):
                break
            clear(s, walk.counted)
        outcome[b, EXPONENT] = value
        if math.isfinite(value):
            smallest, gain = math.inf, 0.0
            for t in range(walk.counted):
                if walk.steps[t].row >= 0:
                    value -= 0.5 * math.log(2.0 * math.pi * variance[t])
                    smallest = variance[t] if variance[t] < smallest else smallest
                    gain += 0.5 * room.direction[t] * (y[t] - room.moments.mean[t])
                    s[t] += room.direction[t]
            # The effect of the last Newton step follows from derivatives that are at hand.
            value += _add_gradient(walk, values, y, room, adjoint) + gain
            outcome[b, EXPONENT] -= gain
        outcome[b, SMALLEST_VARIANCE] = smallest
        total += value
    return total


@uniform_kernel
def gradient_changes(
    walks: Walks,
    all_y: np.ndarray,
    all_s: np.ndarray,
    values: np.ndarray,
    varies: np.ndarray,
    room: Room,
    adjoint: np.ndarray,
) -> None:
    """The gradient again in duals, from the saddlepoint `all_s`, for the blocks that use a value that varies.

    One Newton step in duals gives the derivatives of the saddlepoint exactly.
    """
    m, s, direction = room.moments, room.tilts, room.direction
    for b in range(len(walks.spans)):
        walk, first = walk_of(walks, b), walks.spans[b].first_step
        if not _uses_any(walk, varies):
            continue
        for t in range(walk.counted):
            s[t] = all_s[first + t]
        for sweep in range(2):
            tilt(walk, values, s, m)
            means(walk, values, m)
            covariances(walk, values, m, True)
            if sweep == 0:
                for t in range(walk.counted):
                    direction[t] = all_y[first + t] - m.mean[t]
                _solve(walk, m, direction)
                for t in range(walk.counted):
                    s[t] += direction[t]
        _add_gradient(walk, values, all_y[first:], room, adjoint)


@subroutine
def _uses_any(walk: Walk, varies: np.ndarray) -> bool:
    found = False
    for e in range(len(walk.edges)):
        found |= varies[walk.edges[e].weight]
    for t in range(len(walk.steps)):
        found |= varies[walk.steps[t].joining]
    return found


@lean_kernel
def untilted_variances(walks: Walks, values: np.ndarray, room: Room) -> None:
    """Fill in the variance of each total of one block, given the earlier ones. Zero marks a dependent row."""
    walk = walk_of(walks, 0)
    clear(room.tilts, walk.counted)
    tilt(walk, values, room.tilts, room.moments)
    means(walk, values, room.moments)
    covariances(walk, values, room.moments, True)
