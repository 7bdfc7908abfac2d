"""The saddlepoint likelihood of the unlinked histories of two marks.

The pairs form a table, with a row for each history of the first mark and a column for each of the second;
row 0 and column 0 are the empty histories. The counts are its margins. Tilting scales its rows and columns,
and the rows' tilts have a closed form. That leaves the columns' tilts, whose K'' is the Schur complement.
"""

from __future__ import annotations

import math
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from lmte.engines.cholesky import inverse_from
from lmte.engines.history_products import ScalarProducts
from lmte.engines.saddlepoint import find_saddlepoint
from lmte.engines.terms import CgfHessian, Forkable
from lmte.runtime.threads import in_threads

# With so many histories the determinant is most of the work, and moves the optimum little.
_SKETCHED_FROM = 200
# The sketch only leads a search near an optimum, and its tilts need be no closer than this.
_SKETCH_TILTS = 1e-5
# With so many histories the interpreter is little of it.
_DEAR_FROM = 150
# An old factorisation serves while each step is this much shorter than the last.
_CONTRACTION = 0.6
# The rows are shared out in this many pieces, whatever the cores.
_PIECES = 2
# Sweeps that only match the margins in turn. They cost next to nothing, and take up most of a change.
_SWEEPS = 4


class PairTable(Forkable):
    """Row 0 and column 0 must be possible throughout, and N above its bound: y is then on no edge.

    After a call, `saddlepoint` holds the tilt of each history, and `exponent` is K(s) - s'y there.
    """

    def __init__(self, pairs: np.ndarray, y: np.ndarray, products: ScalarProducts, size_slot: int) -> None:
        self._shape = rows, columns = tuple((pairs.max(axis=0) + 1).tolist())
        self._cells = None if len(pairs) == rows * columns else pairs[:, 0] * columns + pairs[:, 1]
        self._products, self._size_slot = products, size_slot
        self._recorded = np.split(y, [rows - 1])
        self._solve = _ByMatrices(rows, columns)
        self._log_scales, self.exponent = (np.zeros(rows), np.zeros(columns)), math.nan
        self.is_expensive = min(rows, columns) >= _DEAR_FROM

    @property
    def saddlepoint(self) -> np.ndarray:
        return np.concatenate([own[1:] - own[0] for own in self._log_scales])

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        size = float(values[self._size_slot])
        row_sums, column_sums = (np.concatenate([[size - own.sum()], own]) for own in self._recorded)
        table = self._logs(values)
        # Long histories would underflow. Against the first row and column the rest are of a like size.
        column_shift = table[0] - table[0, 0]
        table -= column_shift
        row_shift = table.max(axis=1)
        table -= row_shift[:, None]
        found = self._solve(np.exp(table, out=table), row_sums, column_sums)
        if found is None:
            return math.nan
        log_rows, log_size = np.log(row_sums), math.log(size)
        log_u, log_v = self._log_scales = log_rows - found.log_masses - row_shift, found.tilts - column_shift
        self.exponent = size * log_size - float(row_sums @ log_u + column_sums @ log_v)
        by_log_pi = found.by_log_pi.ravel()
        self._products.reverse_mode(
            values, by_log_pi if self._cells is None else by_log_pi[self._cells], adjoint
        )
        adjoint[self._size_slot] += log_size - log_u[0] - log_v[0] + 0.5 / size + found.by_empty_row
        log_determinant = found.log_determinant + log_rows.sum() - log_size
        return self.exponent - 0.5 * (log_determinant + (sum(self._shape) - 2) * math.log(2 * math.pi))

    def surrogate(self) -> PairTable | None:
        if min(self._shape) < _SKETCHED_FROM:
            return None
        other = copy(self)
        other._solve = _AsIfIndependent(*self._shape)
        return other

    def fork(self) -> PairTable:
        other = copy(self)
        # A solve replaces its tilts and its factor, and changes neither, so a shallow copy is enough.
        other._products, other._solve = self._products.fork(), copy(self._solve)
        return other

    def curvatures(self, values: np.ndarray) -> list[CgfHessian]:
        """The last saddlepoint, and K'' as a function of the tilts."""
        logs, size, first = self._logs(values), values[self._size_slot], self._shape[0] - 1

        def covariance(s: np.ndarray) -> np.ndarray:
            shares = softmax(logs + np.append(0.0, s[:first])[:, None] + np.append(0.0, s[first:]))
            rows, columns, both = shares.sum(axis=1)[1:], shares.sum(axis=0)[1:], shares[1:, 1:]
            mean = np.append(rows, columns)
            return size * (
                np.block([[np.diag(rows), both], [both.T, np.diag(columns)]]) - np.outer(mean, mean)
            )

        return [(self.saddlepoint, covariance)]

    def _logs(self, values: np.ndarray) -> np.ndarray:
        """Of pi, as the table."""
        if self._cells is None:
            return self._products.logs(values).reshape(self._shape)
        table = np.full(self._shape, -np.inf)
        table.flat[self._cells] = self._products.logs(values)
        return table


class _Solution(NamedTuple):
    tilts: np.ndarray  # of the columns
    log_masses: np.ndarray  # of the rows, once the columns are tilted
    log_determinant: float  # of the Schur complement
    by_log_pi: np.ndarray
    by_empty_row: float


class _ByMatrices:
    def __init__(self, rows: int, columns: int) -> None:
        self._pieces = [slice(rows * i // _PIECES, rows * (i + 1) // _PIECES) for i in range(_PIECES)]
        self._tilts = np.zeros(columns - 1)
        self._factor: np.ndarray | None = None

    def __call__(self, table: np.ndarray, row_sums: np.ndarray, column_sums: np.ndarray) -> _Solution | None:
        margins = self._fitted(table, row_sums, column_sums)
        if margins is None:
            return None
        assert self._factor is not None
        log_determinant = 2 * np.log(self._factor.diagonal()).sum()
        return _Solution(*margins.logs(), log_determinant, *margins.derivatives(self._factor))

    def _fitted(
        self, table: np.ndarray, row_sums: np.ndarray, column_sums: np.ndarray, enough: float = 0.0
    ) -> _Margins | None:
        margins = _Margins(table, row_sums, column_sums, self._pieces)
        equation = margins.exponent, margins.residual, margins.covariance
        found = find_saddlepoint(*equation, margins.swept(self._tilts), self._factor, _CONTRACTION, enough)
        if found is None:
            return None
        self._tilts, _, self._factor = found
        return margins


class _AsIfIndependent(_ByMatrices):
    """The exponent in full, but the determinant of a table whose rows are alike. It needs no inverse."""

    def __call__(self, table: np.ndarray, row_sums: np.ndarray, column_sums: np.ndarray) -> _Solution | None:
        margins = self._fitted(table, row_sums, column_sums, _SKETCH_TILTS)
        if margins is None:
            return None
        table *= margins.v
        table *= margins.u[:, None]
        size = row_sums.sum()
        by_size = -0.5 * (1 / row_sums[0] + 1 / column_sums[0] - 1 / size)
        return _Solution(*margins.logs(), np.log(column_sums).sum() - math.log(size), table, by_size)


class _Margins:
    """The table scaled by u and v, with u chosen to give the row sums."""

    def __init__(
        self, table: np.ndarray, row_sums: np.ndarray, column_sums: np.ndarray, pieces: list[slice]
    ) -> None:
        self._table, self._row_sums, self._counts, self._pieces = table, row_sums, column_sums, pieces
        self._whitened = np.empty(table.shape)  # the scaled table over the roots of its row sums

    def exponent(self, tilts: np.ndarray) -> float:
        self.v = np.exp(np.append(0.0, tilts))
        masses = self._table @ self.v
        self.u = self._row_sums / masses
        self._column_sums = (self.u @ self._table) * self.v
        return float(self._row_sums @ np.log(masses) - self._counts[1:] @ tilts)

    def logs(self) -> tuple[np.ndarray, np.ndarray]:
        """Of v, and of the rows' masses."""
        return np.log(self.v), np.log(self._row_sums / self.u)

    def residual(self) -> np.ndarray:
        return (self._counts - self._column_sums)[1:]

    def swept(self, tilts: np.ndarray) -> np.ndarray:
        for _ in range(_SWEEPS):
            self.exponent(tilts)
            change = np.log(self._counts / self._column_sums)
            tilts = tilts + (change[1:] - change[0])
        return tilts

    def covariance(self) -> np.ndarray:
        scale = self.u / np.sqrt(self._row_sums)

        def square(piece: int, thread: int) -> np.ndarray:
            rows = self._pieces[piece]
            whitened = np.multiply(self._table[rows], self.v, out=self._whitened[rows])
            whitened *= scale[rows, None]
            return whitened[:, 1:].T @ whitened[:, 1:]

        covariance, *others = in_threads(square, _PIECES)
        for other in others:
            covariance += other
        np.negative(covariance, out=covariance)
        covariance[np.diag_indices(len(covariance))] += self._column_sums[1:]
        return covariance

    def derivatives(self, factor: np.ndarray) -> tuple[np.ndarray, float]:
        """Of the log-likelihood by log(pi), and of -log det / 2 by the sum of row 0. Follows `covariance`."""
        whitened, root = self._whitened, np.sqrt(self._row_sums)
        inverse = np.zeros((len(self.v), len(self.v)))
        inverse[1:, 1:] = inverse_from(factor)
        own, result = inverse.diagonal().copy(), np.empty(whitened.shape)

        def direct(piece: int, thread: int) -> None:
            """The derivative of log det by the log of each cell, over the root of its row's sum."""
            rows = self._pieces[piece]
            forms = np.matmul(whitened[rows], inverse, out=result[rows])
            of_row = (1 + np.einsum("ij,ij->i", forms, whitened[rows])) / self._row_sums[rows]
            forms *= -2 / root[rows, None]
            forms += of_row[:, None]
            forms += own
            forms *= whitened[rows]

        in_threads(direct, _PIECES)
        # The tilts move to keep the margins: that is the adjoint solve.
        by_row = result.sum(axis=1)
        column_weights = inverse @ (root @ result - by_row @ whitened)
        row_weights = (by_row - whitened @ column_weights) / root

        def combine(piece: int, thread: int) -> None:
            rows = self._pieces[piece]
            whitened[rows] *= (2 + row_weights[rows, None]) + column_weights
            np.subtract(whitened[rows], result[rows], out=result[rows])
            result[rows] *= 0.5 * root[rows, None]

        in_threads(combine, _PIECES)
        return result, -0.5 * float(row_weights[0])


def dimensions_lost_in_table(pairs: np.ndarray, animals: np.ndarray) -> int:
    """How many counts become certain at N's lower bound, from the `animals` of each pair in one table there.

    Another table with those margins can use a cell only if its row and column lie on a cycle that adds to
    cells and takes from those in use. Each set of such rows and columns has a total of its own.
    """
    from scipy.sparse.csgraph import connected_components

    rows, used = pairs[:, 0].max() + 1, animals > 0
    row, column = pairs[:, 0], rows + pairs[:, 1]
    tails, heads = np.append(row, column[used]), np.append(column, row[used])
    graph = sparse.csr_array((np.ones(len(tails), dtype=np.int8), (tails, heads)), (column.max() + 1,) * 2)
    return int(connected_components(graph, connection="strong")[0]) - 1
