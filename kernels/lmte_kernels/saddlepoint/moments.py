"""The tilted moments of a block. docs/method.md derives the recursions.

The arrays may hold floats or duals. A step costs its edges times the live states, plus the square of the
live states if it has a tilt. One whose edges all lead back to their sources leaves the states alone.
"""

import math
from typing import NamedTuple

import numpy as np

from lmte_kernels.autodiff.dual import Number, exp, log, plain
from lmte_kernels.jit import subroutine
from lmte_kernels.saddlepoint.blocks import Block, clear, vecmat, vecmat_rows


class TiltedMoments(NamedTuple):
    """Room for the largest block. F is the covariance of the occupancy, less its mean on the diagonal."""

    share: np.ndarray  # by edge: its tilted probability, given its source
    present: np.ndarray  # by edge: the mean animals at its source
    rows: np.ndarray  # by edge: the row of F at its source
    held: np.ndarray  # by edge: scratch
    log_future: np.ndarray  # by step: the log generating function of an animal that joins
    mean: np.ndarray  # by step: of the total
    variance: np.ndarray  # by step: of the total
    pull: np.ndarray  # by step: F times the mean count of one animal in each state
    cross: np.ndarray  # by step: the covariance of the total with the next occupancy
    vector: np.ndarray  # by state: scratch
    matrix: np.ndarray  # by state and state: scratch


@subroutine
def tilt(block: Block, values: np.ndarray, s: np.ndarray, m: TiltedMoments) -> Number:
    """The backward pass. Fills the shares and returns the cumulant generating function."""
    edges, share, future = block.edges, m.share, m.vector
    for i in range(block.states):
        future[i] = 1.0
    log_scale = cumulant = 0.0
    for t in range(len(block.steps) - 1, -1, -1):
        step = block.steps[t]
        z = exp(s[step.row]) if step.row >= 0 else 1.0
        for e in range(step.first, step.end):
            weight = values[edges[e].weight] * future[edges[e].target]
            for _ in range(edges[e].count):
                weight *= z
            share[e] = weight
        for e in range(step.first, step.end):
            future[edges[e].source] = 0.0
        for e in range(step.first, step.end):
            future[edges[e].source] += share[e]
        largest = 0.0
        for e in range(step.first, step.end):
            total = future[edges[e].source]
            if plain(total) != 0.0:
                share[e] /= total
            if plain(total) > largest:
                largest = plain(total)
        if plain(values[step.joining]) != 0.0:
            m.log_future[t] = log(future[0]) + log_scale
            cumulant += values[step.joining] * m.log_future[t]
        else:
            m.log_future[t] = 0.0
        if largest > 1e50 or 0.0 < largest < 1e-50:
            log_scale += math.log(largest)
            for i in range(block.states):
                future[i] /= largest
    return cumulant


@subroutine
def means(block: Block, values: np.ndarray, m: TiltedMoments) -> None:
    """The forward pass, as far as the last tilt."""
    edges, share, present, occupancy = block.edges, m.share, m.present, m.vector
    clear(occupancy, block.states)
    for t in range(block.counted):
        step = block.steps[t]
        occupancy[0] += values[step.joining]
        mean = 0.0
        for e in range(step.first, step.end):
            present[e] = occupancy[edges[e].source]
            if edges[e].count:
                mean += present[e] * share[e] * edges[e].count
        m.mean[t] = mean
        if step.moves:
            vecmat(step, edges, share, occupancy, m.held)


@subroutine
def covariances(block: Block, values: np.ndarray, m: TiltedMoments, filtering: bool) -> None:
    """The forward pass after `means`. With `filtering`, each variance is conditional on the earlier totals.

    A variance that is zero to rounding, so that the total is then certain, is stored as exactly zero.
    """
    edges, share, rows, factorial = block.edges, m.share, m.rows, m.matrix
    for i in range(block.states):
        clear(factorial[i], block.states)
    for t in range(block.counted):
        step, pull, cross = block.steps[t], m.pull[t], m.cross[t]
        live = step.live
        factorial[0, 0] -= values[step.joining]
        for e in range(step.first, step.end):
            if step.moves or edges[e].count:
                for k in range(live):
                    rows[e, k] = factorial[edges[e].source, k]
        if step.moves:
            # P' F P, by rows and then by columns.
            for e in range(step.first, step.end):
                clear(factorial[edges[e].source], live)
            for e in range(step.first, step.end):
                weight, row = share[e], factorial[edges[e].target]
                for k in range(live):
                    row[k] += weight * rows[e, k]
            vecmat_rows(step, edges, share, factorial, m.held)
        if step.row < 0:
            continue
        clear(pull, block.states)
        for e in range(step.first, step.end):
            if edges[e].count:
                emitted = share[e] * edges[e].count
                for k in range(live):
                    pull[k] += emitted * rows[e, k]
        for i in range(block.states):
            cross[i] = pull[i]
        if step.moves:
            vecmat(step, edges, share, cross, m.held)
        square = between = 0.0
        for e in range(step.first, step.end):
            if edges[e].count:
                emitted = share[e] * edges[e].count
                cross[edges[e].target] += m.present[e] * emitted
                square += m.present[e] * emitted * edges[e].count
                between += emitted * pull[edges[e].source]
        m.variance[t] = variance = square + between
        if filtering and plain(variance) <= 1e-13 * plain(square):
            m.variance[t] = 0.0
        elif filtering:
            for i in range(live):
                gain = cross[i] / variance
                for k in range(live):
                    factorial[i, k] -= gain * cross[k]
