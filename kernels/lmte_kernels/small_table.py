"""A table of pairs so small that calls to numpy would take ten times as long as their arithmetic.

This is the computation of `lmte.engines.sparse.pair_table`, in loops. Column 0 has no tilt.
"""

import math
from typing import NamedTuple

import numpy as np

from lmte_kernels.jit import lean_kernel, subroutine
from lmte_kernels.saddlepoint.newton import (
    MAX_HALVINGS,
    MAX_ITERATIONS,
    damping,
    has_converged,
    is_acceptable,
)


class Workspace(NamedTuple):
    shares: np.ndarray  # of each row's animals, by column
    inverse: np.ndarray  # of the Schur complement, with zeros in row and column 0
    log_masses: np.ndarray  # by row
    by_row: np.ndarray
    by_column: np.ndarray
    direction: np.ndarray  # by column
    origin: np.ndarray  # by column


@subroutine
def _exponent(
    table: np.ndarray, rows: np.ndarray, columns: np.ndarray, tilts: np.ndarray, work: Workspace
) -> float:
    value, scale = 0.0, work.by_column
    for b in range(len(columns)):
        scale[b] = math.exp(tilts[b])
        value -= columns[b] * tilts[b]
    for a in range(len(rows)):
        mass = 0.0
        for b in range(len(columns)):
            mass += table[a, b] * scale[b]
        for b in range(len(columns)):
            work.shares[a, b] = table[a, b] * scale[b] / mass
        work.log_masses[a] = math.log(mass)
        value += rows[a] * work.log_masses[a]
    return value


@subroutine
def _newton_step(rows: np.ndarray, columns: np.ndarray, work: Workspace) -> tuple[float, float]:
    """Fill in the inverse and the direction. Returns the longest step, and the log of the determinant."""
    shares, inverse, gap, n = work.shares, work.inverse, work.by_column, len(columns)
    for b in range(1, n):
        gap[b] = columns[b]
        for k in range(n):
            inverse[b, k] = 0.0
        for a in range(len(rows)):
            animals = rows[a] * shares[a, b]
            gap[b] -= animals
            inverse[b, b] += animals
            for k in range(1, n):
                inverse[b, k] -= animals * shares[a, k]
    log_determinant = longest = 0.0
    # Gauss-Jordan elimination in place, which a positive definite matrix allows with no search for pivots.
    for b in range(1, n):
        pivot, inverse[b, b] = inverse[b, b], 1.0
        log_determinant += math.log(pivot)
        for k in range(1, n):
            inverse[b, k] /= pivot
        for i in range(1, n):
            if i != b:
                factor, inverse[i, b] = inverse[i, b], 0.0
                for k in range(1, n):
                    inverse[i, k] -= factor * inverse[b, k]
    for b in range(n):
        work.direction[b] = 0.0
        for k in range(1, n):
            work.direction[b] += inverse[b, k] * gap[k]
        if not abs(work.direction[b]) <= longest:
            longest = abs(work.direction[b])
    return longest, log_determinant


@subroutine
def _derivatives(rows: np.ndarray, work: Workspace, result: np.ndarray) -> float:
    shares, inverse, by_row, by_column, weights = (
        work.shares,
        work.inverse,
        work.by_row,
        work.by_column,
        work.origin,
    )
    n = len(by_column)
    for b in range(n):
        by_column[b] = 0.0
    for a in range(len(rows)):
        of_row = 1.0 / rows[a]
        for b in range(n):
            result[a, b] = 0.0
            for k in range(n):
                result[a, b] += inverse[b, k] * shares[a, k]
            of_row += result[a, b] * shares[a, b]
        by_row[a] = 0.0
        for b in range(n):
            result[a, b] = rows[a] * shares[a, b] * (of_row - 2.0 * result[a, b] + inverse[b, b])
            by_row[a] += result[a, b]
        for b in range(n):
            by_column[b] += result[a, b] - by_row[a] * shares[a, b]
    for b in range(n):
        weights[b] = 0.0
        for k in range(n):
            weights[b] += inverse[b, k] * by_column[k]
    for a in range(len(rows)):
        by_row[a] /= rows[a]
        for b in range(n):
            by_row[a] -= shares[a, b] * weights[b]
        for b in range(n):
            result[a, b] = (
                rows[a] * shares[a, b] * (1.0 + 0.5 * (by_row[a] + weights[b])) - 0.5 * result[a, b]
            )
    return -0.5 * by_row[0]


@lean_kernel
def solve_table(
    table: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    tilts: np.ndarray,
    work: Workspace,
    result: np.ndarray,
) -> tuple[float, float]:
    """Find the `tilts` in place, and fill `result` with the derivatives by log(pi).

    Returns log det of the Schur complement, or NaN, and the derivative of -log det / 2 by the sum of row 0.
    """
    previous = step = math.inf
    length, halvings = 0.0, MAX_HALVINGS
    for _ in range(MAX_ITERATIONS):
        value = _exponent(table, rows, columns, tilts, work)
        if halvings < MAX_HALVINGS and not is_acceptable(value, previous, length * step):
            length, halvings = 0.5 * length, halvings + 1
        else:
            previous_step, (step, log_determinant) = step, _newton_step(rows, columns, work)
            if not math.isfinite(step + value + log_determinant):
                break
            if has_converged(step, previous_step):
                return log_determinant, _derivatives(rows, work, result)
            for b in range(len(columns)):
                work.origin[b] = tilts[b]
            length, previous, halvings = damping(step), value, 0
        for b in range(len(columns)):
            tilts[b] = work.origin[b] + length * work.direction[b]
    return math.nan, 0.0
