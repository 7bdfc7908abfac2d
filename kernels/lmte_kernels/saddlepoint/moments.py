"""Three passes over a block give K, K' and K'' at the tilts s. docs/method.md derives them, in these symbols.

The arrays may hold floats or duals. A step costs its edges times the live states, plus the square of the live
states if it has a tilt. One whose edges all lead back to their sources leaves the states alone.
"""

import math
from typing import NamedTuple

import numpy as np

from lmte_kernels.autodiff.dual import Number, exp, log, primal
from lmte_kernels.jit import subroutine
from lmte_kernels.saddlepoint.blocks import Block, clear, vecmat, vecmat_rows


class TiltedMoments(NamedTuple):
    """The passes fill these arrays, which fit the largest block.

    The occupancy is the number of animals in each state. x_t is its mean, and F_t its covariance less
    diag(x_t).
    """

    P: np.ndarray  # by edge: its entry of P_t, the tilted probability given its source
    x: np.ndarray  # by edge: x_t at its source, the mean number of animals there
    F_rows: np.ndarray  # by edge: the row of F_t at its source
    scratch: np.ndarray  # by edge
    log_backward: np.ndarray  # by step: the cumulant generating function of one animal that joins
    mean: np.ndarray  # by step: of the total
    variance: np.ndarray  # by step: of the total; v_t if it is given the earlier totals
    Fe: np.ndarray  # by step: F_t e_t, where e_t is the mean count of one animal in each state
    g: np.ndarray  # by step: g_t, the covariance of the total with the next occupancy
    vector: np.ndarray  # by state: scratch
    F: np.ndarray  # by state and state: F_t of the current step, or its adjoint


@subroutine
def tilt(block: Block, values: np.ndarray, s: np.ndarray, m: TiltedMoments) -> Number:
    """Return K(s) by the backward algorithm, and fill in the tilted transition matrices P_t."""
    edges, P, backward = block.edges, m.P, m.vector
    for i in range(block.states):
        backward[i] = 1.0
    log_scale = cumulant = 0.0
    for t in range(len(block.steps) - 1, -1, -1):
        step = block.steps[t]
        z = exp(s[step.row]) if step.row >= 0 else 1.0
        for e in range(step.first, step.end):
            weight = values[edges[e].weight] * backward[edges[e].target]
            for _ in range(edges[e].count):
                weight *= z
            P[e] = weight
        for e in range(step.first, step.end):
            backward[edges[e].source] = 0.0
        for e in range(step.first, step.end):
            backward[edges[e].source] += P[e]
        largest = 0.0
        for e in range(step.first, step.end):
            total = backward[edges[e].source]
            if primal(total) != 0.0:
                P[e] /= total
            if primal(total) > largest:
                largest = primal(total)
        if primal(values[step.joining]) != 0.0:
            m.log_backward[t] = log(backward[0]) + log_scale
            cumulant += values[step.joining] * m.log_backward[t]
        else:
            m.log_backward[t] = 0.0
        if largest > 1e50 or 0.0 < largest < 1e-50:
            log_scale += math.log(largest)
            for i in range(block.states):
                backward[i] /= largest
    return cumulant


@subroutine
def means(block: Block, values: np.ndarray, m: TiltedMoments) -> None:
    """Fill in x_t and the mean of each total, which is K'(s), by a forward pass as far as the last tilt."""
    edges, P, x, occupancy = block.edges, m.P, m.x, m.vector
    clear(occupancy, block.states)
    for t in range(block.counted):
        step = block.steps[t]
        occupancy[0] += values[step.joining]
        mean = 0.0
        for e in range(step.first, step.end):
            x[e] = occupancy[edges[e].source]
            if edges[e].count:
                mean += x[e] * P[e] * edges[e].count
        m.mean[t] = mean
        if step.moves:
            vecmat(step, edges, P, occupancy, m.scratch)


@subroutine
def covariances(block: Block, values: np.ndarray, m: TiltedMoments, filtering: bool) -> None:
    """Fill in F_t, g_t and the variance of each total, by a forward pass that follows `means`.

    With `filtering` this is the Kalman filter, and each variance is v_t, given the earlier totals. If that is
    zero to rounding, so that the total is certain, it is stored as exactly zero.
    """
    edges, P, F_rows, F = block.edges, m.P, m.F_rows, m.F
    for i in range(block.states):
        clear(F[i], block.states)
    for t in range(block.counted):
        step, Fe, g = block.steps[t], m.Fe[t], m.g[t]
        live = step.live
        F[0, 0] -= values[step.joining]
        for e in range(step.first, step.end):
            if step.moves or edges[e].count:
                for k in range(live):
                    F_rows[e, k] = F[edges[e].source, k]
        if step.moves:
            # P' F P, by rows and then by columns.
            for e in range(step.first, step.end):
                clear(F[edges[e].source], live)
            for e in range(step.first, step.end):
                weight, row = P[e], F[edges[e].target]
                for k in range(live):
                    row[k] += weight * F_rows[e, k]
            vecmat_rows(step, edges, P, F, m.scratch)
        if step.row < 0:
            continue
        clear(Fe, block.states)
        for e in range(step.first, step.end):
            if edges[e].count:
                emitted = P[e] * edges[e].count
                for k in range(live):
                    Fe[k] += emitted * F_rows[e, k]
        for i in range(block.states):
            g[i] = Fe[i]
        if step.moves:
            vecmat(step, edges, P, g, m.scratch)
        q = eFe = 0.0
        for e in range(step.first, step.end):
            if edges[e].count:
                emitted = P[e] * edges[e].count
                g[edges[e].target] += m.x[e] * emitted
                q += m.x[e] * emitted * edges[e].count
                eFe += emitted * Fe[edges[e].source]
        m.variance[t] = variance = q + eFe
        if filtering and primal(variance) <= 1e-13 * primal(q):
            m.variance[t] = 0.0
        elif filtering:
            for i in range(live):
                gain = g[i] / variance
                for k in range(live):
                    F[i, k] -= gain * g[k]
