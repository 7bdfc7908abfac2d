"""The tilted moments of a block, and their derivatives.

A block is a set of independent animals that walk one weighted chain. Before each step some join in
state 0. In the step each follows one edge, and adds that edge's count to the step's observed total.
docs/method.md derives the recursions; a name ending in `_bar` is the derivative of the result by it.
"""

import math
from typing import NamedTuple

import numpy as np

from lmte_kernels.jit import kernel

# Columns of `edges`. WEIGHT and JOINING are indices into `values`.
SOURCE, TARGET, COUNT, WEIGHT = range(4)
# Columns of `steps`. ROW is the index of the step's tilt, or -1 if its total is certain.
FIRST_EDGE, END_EDGE, JOINING, ROW = range(4)
# Columns of `blocks`. States from LIVE on never lead to a count, so the covariance leaves them out.
FIRST_STEP, END_STEP, STATES, LIVE, WIDTH = range(5)


class Moments(NamedTuple):
    """By step."""

    share: np.ndarray  # tilted probability of each edge, given its source
    log_future: np.ndarray  # log generating function of an animal that joins here
    occupancy: np.ndarray  # mean animals in each state before the step
    mean: np.ndarray  # of the total
    move: np.ndarray  # tilted transition matrix
    emit: np.ndarray  # mean count of one animal in each state
    factorial: np.ndarray  # covariance of the occupancy, less its mean on the diagonal
    cross: np.ndarray  # covariance of the total with the next occupancy
    variance: np.ndarray  # of the total


class Adjoints(NamedTuple):
    """Derivatives by the fields of `Moments`, and by the mean flow along each edge."""

    share: np.ndarray
    flow: np.ndarray
    move: np.ndarray
    emit: np.ndarray
    cross: np.ndarray
    variance: np.ndarray


@kernel
def new_moments(block: np.ndarray) -> Moments:
    n, live = block[END_STEP] - block[FIRST_STEP], block[LIVE]
    return Moments(
        np.zeros((n, block[WIDTH])),
        np.zeros(n),
        np.zeros((n + 1, block[STATES])),
        np.zeros(n),
        np.zeros((n, live, live)),
        np.zeros((n, live)),
        np.zeros((n + 1, live, live)),
        np.zeros((n, live)),
        np.zeros(n),
    )


@kernel
def new_adjoints(m: Moments) -> Adjoints:
    return Adjoints(
        np.zeros(m.share.shape),
        np.zeros(m.share.shape),
        np.zeros(m.move.shape),
        np.zeros(m.emit.shape),
        np.zeros(m.cross.shape),
        np.zeros(m.variance.shape),
    )


@kernel
def tilt(steps: np.ndarray, edges: np.ndarray, values: np.ndarray, s: np.ndarray, m: Moments) -> float:
    """The backward pass. Fills the shares and returns the cumulant generating function."""
    share, states = m.share, m.occupancy.shape[1]
    future, total = np.zeros(states), np.zeros(states)
    for i in range(states):
        future[i] = 1.0
    log_scale = cumulant = 0.0
    for t in range(len(steps) - 1, -1, -1):
        first, end = steps[t, FIRST_EDGE], steps[t, END_EDGE]
        z = math.exp(s[steps[t, ROW]]) if steps[t, ROW] >= 0 else 1.0
        for e in range(first, end):
            weight = values[edges[e, WEIGHT]] * future[edges[e, TARGET]]
            for _ in range(edges[e, COUNT]):
                weight *= z
            share[t, e - first] = weight
            total[edges[e, SOURCE]] += weight
        for e in range(first, end):
            if total[edges[e, SOURCE]] > 0.0:
                share[t, e - first] /= total[edges[e, SOURCE]]
        joining = values[steps[t, JOINING]]
        if joining != 0.0:
            m.log_future[t] = math.log(total[0]) + log_scale
            cumulant += joining * m.log_future[t]
        largest = 0.0
        for i in range(states):
            future[i] = total[i]
            largest = max(largest, total[i])
            total[i] = 0.0
        if largest > 1e50 or largest < 1e-50:
            log_scale += math.log(largest)
            for i in range(states):
                future[i] /= largest
    return cumulant


@kernel
def propagate(steps: np.ndarray, edges: np.ndarray, values: np.ndarray, m: Moments, filtering: bool) -> None:
    """The forward pass. With `filtering`, each variance is conditional on the earlier totals.

    A variance that is zero to rounding, so that the total is then certain, is stored as exactly zero.
    """
    share, occupancy, move, emit, factorial, cross = (
        m.share,
        m.occupancy,
        m.move,
        m.emit,
        m.factorial,
        m.cross,
    )
    states, live = occupancy.shape[1], emit.shape[1]
    product = np.zeros((live, live))
    occupancy[0, 0] = factorial[0, 0, 0] = 0.0
    for t in range(len(steps)):
        joining = values[steps[t, JOINING]]
        occupancy[t, 0] += joining
        factorial[t, 0, 0] -= joining
        for i in range(states):
            occupancy[t + 1, i] = 0.0
        for i in range(live):
            emit[t, i] = cross[t, i] = 0.0
            for j in range(live):
                move[t, i, j] = 0.0
        mean = square = 0.0
        first = steps[t, FIRST_EDGE]
        for e in range(first, steps[t, END_EDGE]):
            i, j, count, weight = edges[e, SOURCE], edges[e, TARGET], edges[e, COUNT], share[t, e - first]
            flow = occupancy[t, i] * weight
            occupancy[t + 1, j] += flow
            if i < live:
                mean += flow * count
                square += flow * count * count
                emit[t, i] += weight * count
                if j < live:
                    move[t, i, j] += weight
                    cross[t, j] += flow * count
        variance = square
        for i in range(live):
            pull = 0.0
            for j in range(live):
                pull += factorial[t, i, j] * emit[t, j]
                entry = 0.0
                for k in range(live):
                    entry += factorial[t, i, k] * move[t, k, j]
                product[i, j] = entry
            variance += emit[t, i] * pull
            for j in range(live):
                cross[t, j] += move[t, i, j] * pull
        if filtering and variance <= 1e-13 * square:
            variance = 0.0
        m.mean[t], m.variance[t] = mean, variance
        gain = 1.0 / variance if filtering and steps[t, ROW] >= 0 and variance > 0.0 else 0.0
        for i in range(live):
            for j in range(i + 1):
                entry = -cross[t, i] * cross[t, j] * gain
                for k in range(live):
                    entry += move[t, k, i] * product[k, j]
                factorial[t + 1, i, j] = factorial[t + 1, j, i] = entry


@kernel
def propagate_adjoint(
    steps: np.ndarray, edges: np.ndarray, m: Moments, bar: Adjoints, filtering: bool, adjoint: np.ndarray
) -> None:
    """Reverse the covariance part of `propagate`, from the seeds in `bar` to its share and flow."""
    move, emit, factorial, cross = m.move, m.emit, m.factorial, m.cross
    move_bar, emit_bar, cross_bar, share_bar, flow_bar = bar.move, bar.emit, bar.cross, bar.share, bar.flow
    live = emit.shape[1]
    factorial_bar, product = np.zeros((live, live)), np.zeros((live, live))
    pull_bar = np.zeros(live)
    for t in range(len(steps) - 1, -1, -1):
        variance_bar = bar.variance[t]
        if filtering and steps[t, ROW] >= 0:
            gain = 1.0 / m.variance[t]
            for i in range(live):
                entry = 0.0
                for j in range(live):
                    entry += factorial_bar[i, j] * cross[t, j] * gain
                cross_bar[t, i] -= 2.0 * entry
                variance_bar += entry * cross[t, i] * gain
        for i in range(live):
            pull_bar[i] = variance_bar * emit[t, i]
            for j in range(live):
                pull_bar[i] += move[t, i, j] * cross_bar[t, j]
                entry = 0.0
                for k in range(live):
                    entry += move[t, i, k] * factorial_bar[k, j]
                product[i, j] = entry
        for i in range(live):
            pull = 0.0
            for j in range(live):
                pull += factorial[t, i, j] * emit[t, j]
                emit_bar[t, i] += factorial[t, i, j] * pull_bar[j]
            emit_bar[t, i] += variance_bar * pull
            for j in range(live):
                by_move = pull * cross_bar[t, j]
                by_factorial = 0.5 * (pull_bar[i] * emit[t, j] + pull_bar[j] * emit[t, i])
                for k in range(live):
                    by_move += 2.0 * factorial[t, i, k] * product[k, j]
                    by_factorial += product[i, k] * move[t, j, k]
                move_bar[t, i, j] += by_move
                factorial_bar[i, j] = by_factorial
        adjoint[steps[t, JOINING]] -= factorial_bar[0, 0]
        first = steps[t, FIRST_EDGE]
        for e in range(first, steps[t, END_EDGE]):
            i, j, count = edges[e, SOURCE], edges[e, TARGET], edges[e, COUNT]
            if i < live:
                flow_bar[t, e - first] = variance_bar * count * count
                share_bar[t, e - first] = emit_bar[t, i] * count
                if j < live:
                    flow_bar[t, e - first] += cross_bar[t, j] * count
                    share_bar[t, e - first] += move_bar[t, i, j]


@kernel
def tilt_adjoint(
    steps: np.ndarray,
    edges: np.ndarray,
    values: np.ndarray,
    m: Moments,
    bar: Adjoints,
    mean_bar: np.ndarray,
    s_bar: np.ndarray,
    adjoint: np.ndarray,
    final: bool,
) -> None:
    """Add to `s_bar` the derivative of the cumulant, the seeds in `bar` and the means weighted by `mean_bar`.

    If `final`, also add their derivatives by `values` to `adjoint`.
    """
    share, occupancy, share_bar, flow_bar = m.share, m.occupancy, bar.share, bar.flow
    states = occupancy.shape[1]
    total_bar, occupancy_bar = np.zeros(share.shape), np.zeros(occupancy.shape)
    for t in range(len(steps) - 1, -1, -1):
        first = steps[t, FIRST_EDGE]
        by_mean = mean_bar[steps[t, ROW]] if steps[t, ROW] >= 0 else 0.0
        for e in range(first, steps[t, END_EDGE]):
            i = edges[e, SOURCE]
            by_flow = (
                flow_bar[t, e - first] + occupancy_bar[t + 1, edges[e, TARGET]] + by_mean * edges[e, COUNT]
            )
            total_bar[t, e - first] = share_bar[t, e - first] + occupancy[t, i] * by_flow
            occupancy_bar[t, i] += share[t, e - first] * by_flow
        if final:
            adjoint[steps[t, JOINING]] += occupancy_bar[t, 0] + m.log_future[t]
    future_bar, next_bar = np.zeros(states), np.zeros(states)
    for t in range(len(steps)):
        first, end = steps[t, FIRST_EDGE], steps[t, END_EDGE]
        future_bar[0] += values[steps[t, JOINING]]
        for e in range(first, end):
            future_bar[edges[e, SOURCE]] -= share[t, e - first] * total_bar[t, e - first]
        for e in range(first, end):
            by_log_weight = share[t, e - first] * (total_bar[t, e - first] + future_bar[edges[e, SOURCE]])
            next_bar[edges[e, TARGET]] += by_log_weight
            if steps[t, ROW] >= 0:
                s_bar[steps[t, ROW]] += by_log_weight * edges[e, COUNT]
            if final and by_log_weight != 0.0:
                adjoint[edges[e, WEIGHT]] += by_log_weight / values[edges[e, WEIGHT]]
        for i in range(states):
            future_bar[i] = next_bar[i]
            next_bar[i] = 0.0
