"""Cumulants of blocks that add to the same counts, as ghosts do. K'' is then dense."""

import numpy as np

from lmte_kernels.jit import kernel
from lmte_kernels.moments import (
    END_STEP,
    FIRST_STEP,
    ROW,
    Adjoints,
    Moments,
    new_adjoints,
    new_moments,
    propagate,
    propagate_adjoint,
    tilt,
    tilt_adjoint,
)


@kernel
def _carry(m: Moments, t: int, carried: np.ndarray) -> None:
    """The covariance of total t with the occupancy before each later step."""
    move, live = m.move, m.emit.shape[1]
    for j in range(live):
        carried[t + 1, j] = m.cross[t, j]
    for u in range(t + 1, len(move)):
        for j in range(live):
            entry = 0.0
            for i in range(live):
                entry += carried[u, i] * move[u, i, j]
            carried[u + 1, j] = entry


@kernel
def cumulants(
    blocks: np.ndarray,
    all_steps: np.ndarray,
    edges: np.ndarray,
    values: np.ndarray,
    s: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> float:
    """Return K(s), and add K' to `mean` and K'' to `covariance`."""
    cumulant = 0.0
    for b in range(len(blocks)):
        steps = all_steps[blocks[b, FIRST_STEP] : blocks[b, END_STEP]]
        m = new_moments(blocks[b])
        cumulant += tilt(steps, edges, values, s, m)
        propagate(steps, edges, values, m, False)
        emit = m.emit
        carried = np.zeros((len(steps) + 1, emit.shape[1]))
        for t in range(len(steps)):
            row = steps[t, ROW]
            if row < 0:
                continue
            mean[row] += m.mean[t]
            covariance[row, row] += m.variance[t]
            _carry(m, t, carried)
            for u in range(t + 1, len(steps)):
                if steps[u, ROW] >= 0:
                    entry = 0.0
                    for i in range(emit.shape[1]):
                        entry += carried[u, i] * emit[u, i]
                    covariance[row, steps[u, ROW]] += entry
                    covariance[steps[u, ROW], row] += entry
    return cumulant


@kernel
def _seed(steps: np.ndarray, m: Moments, covariance_bar: np.ndarray, bar: Adjoints) -> None:
    move, emit, move_bar, emit_bar, live = m.move, m.emit, bar.move, bar.emit, m.emit.shape[1]
    carried, carried_bar = np.zeros((len(steps) + 1, live)), np.zeros((len(steps) + 1, live))
    for t in range(len(steps)):
        row = steps[t, ROW]
        if row < 0:
            continue
        bar.variance[t] = covariance_bar[row, row]
        _carry(m, t, carried)
        for u in range(len(steps) - 1, t, -1):
            weight = 2.0 * covariance_bar[row, steps[u, ROW]] if steps[u, ROW] >= 0 else 0.0
            for i in range(live):
                emit_bar[u, i] += weight * carried[u, i]
                entry = weight * emit[u, i]
                for j in range(live):
                    move_bar[u, i, j] += carried[u, i] * carried_bar[u + 1, j]
                    entry += move[u, i, j] * carried_bar[u + 1, j]
                carried_bar[u, i] = entry
        for i in range(live):
            bar.cross[t, i] = carried_bar[t + 1, i]


@kernel
def cumulants_adjoint(
    blocks: np.ndarray,
    all_steps: np.ndarray,
    edges: np.ndarray,
    values: np.ndarray,
    s: np.ndarray,
    mean_bar: np.ndarray,
    covariance_bar: np.ndarray,
    s_bar: np.ndarray,
    adjoint: np.ndarray,
) -> None:
    """Add the derivatives of K + mean_bar.K' + covariance_bar.K'' to `s_bar` and `adjoint`."""
    for b in range(len(blocks)):
        steps = all_steps[blocks[b, FIRST_STEP] : blocks[b, END_STEP]]
        m = new_moments(blocks[b])
        tilt(steps, edges, values, s, m)
        propagate(steps, edges, values, m, False)
        bar = new_adjoints(m)
        _seed(steps, m, covariance_bar, bar)
        propagate_adjoint(steps, edges, m, bar, False, adjoint)
        tilt_adjoint(steps, edges, values, m, bar, mean_bar, s_bar, adjoint, True)
