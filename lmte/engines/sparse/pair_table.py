"""The unlinked histories of two marks are the margins of a table, which makes their saddlepoint cheaper.

The pairs form the table, with a row for each history of the first mark and a column for each of the second;
row 0 and column 0 are the empty histories. Tilting scales its rows and columns, and the rows' tilts have a
closed form. That leaves the columns' tilts, whose K'' is the Schur complement.
"""

from __future__ import annotations

import math
from copy import copy

import numpy as np
from scipy import sparse
from scipy.special import softmax

from lmte.engines.cholesky import inverse_from
from lmte.engines.history_products import Products
from lmte.engines.saddlepoint import find_saddlepoint
from lmte.engines.terms import CgfHessian, Term
from lmte.runtime.threads import in_threads

# With so many histories the determinant is most of the work, and moves the optimum little.
_SURROGATE_FROM = 200
# The surrogate only leads a search near an optimum, and its tilts need be no closer than this.
_SURROGATE_TOLERANCE = 1e-5
# With so many histories a call spends little of its time in the interpreter.
_EXPENSIVE_FROM = 150
# An old factorisation serves while each step is this much shorter than the last.
_CONTRACTION = 0.6
# From this many cells on, the rows are shared out in two pieces for threads, whatever the cores.
_SHARED_FROM = 10_000
# Sweeps of iterative proportional fitting cost next to nothing, and take up most of a change.
_SWEEPS = 4


class PairTable(Term):
    """This term is the saddlepoint log-likelihood of the margins of a table of pairs.

    Row 0 and column 0 must be possible throughout, and N above its bound: y is then on no edge. After a call,
    `exponent` is K(s) - s'y at the saddlepoint.
    """

    can_fork = True

    def __init__(self, pairs: np.ndarray, y: np.ndarray, products: Products, size_slot: int) -> None:
        self._shape = rows, columns = tuple((pairs.max(axis=0) + 1).tolist())
        self._cells = None if len(pairs) == rows * columns else pairs[:, 0] * columns + pairs[:, 1]
        self._products, self._size_slot = products, size_slot
        self._recorded = np.split(y, [rows - 1])
        self._log_scales, self.exponent = (np.zeros(rows), np.zeros(columns)), math.nan
        self._column_tilts, self._is_surrogate = np.zeros(columns - 1), False
        self._factor: np.ndarray | None = None
        self.is_expensive = min(rows, columns) >= _EXPENSIVE_FROM

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        size = float(values[self._size_slot])
        row_sums, column_sums = (np.concatenate([[size - y.sum()], y]) for y in self._recorded)
        table = self._logs(values)
        # Long histories would underflow. Against the first row and column the rest are of a like size.
        column_shift = table[0] - table[0, 0]
        table -= column_shift
        row_shift = table.max(axis=1)
        table -= row_shift[:, None]
        tilted = _TiltedTable(np.exp(table, out=table), row_sums, column_sums)
        equation = tilted.exponent, tilted.residual, tilted.covariance
        start, enough = tilted.swept(self._column_tilts), _SURROGATE_TOLERANCE if self._is_surrogate else 0.0
        if (found := find_saddlepoint(*equation, start, self._factor, _CONTRACTION, enough)) is None:
            return math.nan
        self._column_tilts, _, self._factor = found
        determinant = tilted.as_if_independent() if self._is_surrogate else tilted.determinant(found.factor)
        log_schur, log_pi_bar, empty_row_bar = determinant
        log_rows, log_size = np.log(row_sums), math.log(size)
        log_u, log_v = log_rows - np.log(row_sums / tilted.u) - row_shift, np.log(tilted.v) - column_shift
        self._log_scales = log_u, log_v
        self.exponent = size * log_size - float(row_sums @ log_u + column_sums @ log_v)
        log_pi_bar = log_pi_bar.ravel() if self._cells is None else log_pi_bar.ravel()[self._cells]
        self._products.reverse_mode(values, log_pi_bar, adjoint)
        adjoint[self._size_slot] += log_size - log_u[0] - log_v[0] + 0.5 / size + empty_row_bar
        log_determinant = log_schur + log_rows.sum() - log_size
        return self.exponent - 0.5 * (log_determinant + (sum(self._shape) - 2) * math.log(2 * math.pi))

    def operations(self) -> float:
        return 200_000 + math.prod(self._shape) * (50 + min(self._shape) / 5)

    def surrogate(self) -> PairTable | None:
        """Return the term with its exponent in full, but the determinant of a table whose rows are alike."""
        if min(self._shape) < _SURROGATE_FROM:
            return None
        other = copy(self)
        other._is_surrogate, other._column_tilts, other._factor = True, np.zeros(self._shape[1] - 1), None
        return other

    def cgf_hessians(self, values: np.ndarray) -> list[CgfHessian]:
        logs, size, first = self._logs(values), values[self._size_slot], self._shape[0] - 1

        def covariance(s: np.ndarray) -> np.ndarray:
            weights = softmax(logs + np.append(0.0, s[:first])[:, None] + np.append(0.0, s[first:]))
            rows, columns, both = weights.sum(axis=1)[1:], weights.sum(axis=0)[1:], weights[1:, 1:]
            mean = np.append(rows, columns)
            second = np.block([[np.diag(rows), both], [both.T, np.diag(columns)]])
            return size * (second - np.outer(mean, mean))

        return [(np.concatenate([scales[1:] - scales[0] for scales in self._log_scales]), covariance)]

    def _logs(self, values: np.ndarray) -> np.ndarray:
        """Return log(pi) as a table, with -inf for the impossible pairs."""
        if self._cells is None:
            return self._products.logs(values).reshape(self._shape)
        table = np.full(self._shape, -np.inf)
        table.flat[self._cells] = self._products.logs(values)
        return table


class _TiltedTable:
    """This is the table with its columns scaled by v, and its rows by the u that gives them their counts."""

    def __init__(self, table: np.ndarray, row_sums: np.ndarray, column_sums: np.ndarray) -> None:
        self._table, self._row_sums, self._counts = table, row_sums, column_sums
        half = len(table) // 2
        self._pieces = [slice(None)] if table.size < _SHARED_FROM else [slice(half), slice(half, None)]
        self._whitened = np.empty(table.shape)  # the scaled table over the roots of its row sums

    def exponent(self, tilts: np.ndarray) -> float:
        """Scale the table for the columns' tilts, and return K(s) - s'y up to a constant."""
        self.v = np.exp(np.append(0.0, tilts))
        masses = self._table @ self.v
        self.u = self._row_sums / masses
        self._column_sums = (self.u @ self._table) * self.v
        return float(self._row_sums @ np.log(masses) - self._counts[1:] @ tilts)

    def residual(self) -> np.ndarray:
        """Return y - K' for the columns."""
        return (self._counts - self._column_sums)[1:]

    def swept(self, tilts: np.ndarray) -> np.ndarray:
        """Return the columns' tilts after a few sweeps of iterative proportional fitting."""
        for _ in range(_SWEEPS):
            self.exponent(tilts)
            change = np.log(self._counts / self._column_sums)
            tilts = tilts + (change[1:] - change[0])
        return tilts

    def covariance(self) -> np.ndarray:
        """Return the Schur complement of K'' for the columns."""
        scale = self.u / np.sqrt(self._row_sums)

        def square(piece: int, thread: int) -> np.ndarray:
            rows = self._pieces[piece]
            whitened = np.multiply(self._table[rows], self.v, out=self._whitened[rows])
            whitened *= scale[rows, None]
            return whitened[:, 1:].T @ whitened[:, 1:]

        covariance, *others = in_threads(square, len(self._pieces))
        for other in others:
            covariance += other
        np.negative(covariance, out=covariance)
        covariance[np.diag_indices(len(covariance))] += self._column_sums[1:]
        return covariance

    def as_if_independent(self) -> tuple[float, np.ndarray, float]:
        """Return what `determinant` would if the rows were alike. This overwrites the table."""
        self._table *= self.v
        self._table *= self.u[:, None]
        size = self._row_sums.sum()
        empty_row_bar = -0.5 * (1 / self._row_sums[0] + 1 / self._counts[0] - 1 / size)
        return np.log(self._counts).sum() - math.log(size), self._table, empty_row_bar

    def determinant(self, factor: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Return log det of the Schur complement, from the Cholesky factor of the last `covariance`.

        Also return the derivatives of the log-likelihood by log(pi), and of -log det / 2 by the sum of row 0.
        """
        whitened, root = self._whitened, np.sqrt(self._row_sums)
        inverse = np.zeros((len(self.v), len(self.v)))
        inverse[1:, 1:] = inverse_from(factor)
        diagonal, result = inverse.diagonal().copy(), np.empty(whitened.shape)

        def direct(piece: int, thread: int) -> None:
            """Fill in the derivative of log det by the log of each cell, over the root of its row's sum."""
            rows = self._pieces[piece]
            forms = np.matmul(whitened[rows], inverse, out=result[rows])
            of_row = (1 + np.einsum("ij,ij->i", forms, whitened[rows])) / self._row_sums[rows]
            forms *= -2 / root[rows, None]
            forms += of_row[:, None]
            forms += diagonal
            forms *= whitened[rows]

        in_threads(direct, len(self._pieces))
        # The tilts move to keep the margins: that is the adjoint solve.
        by_row = result.sum(axis=1)
        column_weights = inverse @ (root @ result - by_row @ whitened)
        row_weights = (by_row - whitened @ column_weights) / root

        def combine(piece: int, thread: int) -> None:
            """Turn that into the derivative of the log-likelihood, allowing for the move of the tilts."""
            rows = self._pieces[piece]
            whitened[rows] *= (2 + row_weights[rows, None]) + column_weights
            np.subtract(whitened[rows], result[rows], out=result[rows])
            result[rows] *= 0.5 * root[rows, None]

        in_threads(combine, len(self._pieces))
        return 2 * np.log(factor.diagonal()).sum(), result, -0.5 * float(row_weights[0])


def dimensions_lost_in_table(pairs: np.ndarray, animals: np.ndarray) -> int:
    """Return how many counts become certain at N's lower bound, from one table of `animals` there.

    Another table with those margins can use a cell only if its row and column lie on a cycle that adds to
    cells and takes from those in use. Each strongly connected set of rows and columns has a fixed total.
    """
    from scipy.sparse.csgraph import connected_components

    rows, used = pairs[:, 0].max() + 1, animals > 0
    row, column = pairs[:, 0], rows + pairs[:, 1]
    tails, heads = np.append(row, column[used]), np.append(column, row[used])
    graph = sparse.csr_array((np.ones(len(tails), dtype=np.int8), (tails, heads)), (column.max() + 1,) * 2)
    return int(connected_components(graph, connection="strong")[0]) - 1
