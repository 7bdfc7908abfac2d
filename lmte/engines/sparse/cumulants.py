"""The saddlepoint likelihood of any latent multinomial model is computed here from its link matrix A.

Matrices here are transposed, with a CSR row for each history, as enumeration produces them.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lmte.engines.cholesky import cholesky, inverse_from, solve
from lmte.engines.factored_matrix import FactoredMatrix, distinct_rows
from lmte.engines.history_products import Products
from lmte.engines.saddlepoint import find_saddlepoint, line_search, log_normaliser
from lmte.engines.terms import CgfHessian, ImpossibleData, Term
from lmte.errors import TooLargeError
from lmte_kernels.sparse.link_products import quadratic_forms, shared_entries, weighted_gram

MAX_ROWS = 4000
# From this many entries of A on, a kernel forms A diag(w) A' several times faster than scipy.sparse.
_KERNEL_ENTRIES = 20_000


def require_few_rows(rows: int, remedy: str) -> None:
    """Refuse data with so many positive counts that K'' would be too large to factorise."""
    if rows > MAX_ROWS:
        raise TooLargeError(
            f"The data have {rows:,} different counts above zero, and the sparse engine takes {MAX_ROWS:,}: "
            f"it factorises a matrix of that order. {remedy}"
        )


class TiltedHistories:
    """This computes the cumulant generating function of one animal's counts, and its derivatives."""

    def __init__(self, link: Any) -> None:
        self.link, self.factored = link, FactoredMatrix(link, np.arange(link.shape[1]) >= link.shape[1] // 2)
        self.weights = self.mean = np.zeros(0)
        shared = np.zeros(link.shape[0] + 1, dtype=np.int32)
        shared_entries(link.indptr, link.indices, link.data, shared)
        self._arrays = link.indptr, link.indices, link.data, shared
        self._longest = int(np.diff(link.indptr).max(initial=0))

    def cumulant(self, log_pi: np.ndarray, s: np.ndarray) -> float:
        """Return K(s), and leave the histories' tilted probabilities in `weights` and K'(s) in `mean`."""
        weights = self.factored.matvec(s)
        weights += log_pi
        largest = weights.max()
        weights -= largest
        mass = np.exp(weights, out=weights).sum()
        weights /= mass
        self.weights, self.mean = weights, self.factored.vecmat(weights)
        return float(largest + np.log(mass))

    def covariance(self) -> np.ndarray:
        """Return K'' under the present weights w: A diag(w) A' less the square of the mean."""
        link = self.link
        if link.nnz < _KERNEL_ENTRIES:
            weighted = link.data * np.repeat(self.weights, np.diff(link.indptr))
            second = (link.T @ sparse.csr_array((weighted, link.indices, link.indptr), link.shape)).toarray()
        else:
            half = np.zeros((link.shape[1], link.shape[1]))
            weighted_gram(self._arrays, self.weights, np.zeros(self._longest + 1), half)
            second = half + half.T
        second -= np.outer(self.mean, self.mean)
        return second

    def uniform_covariance(self) -> np.ndarray:
        """Give all histories the same weight, and return K''.

        The sums are of whole numbers, so no rounding hides a dependent row.
        """
        histories, counts = self.link.shape
        self.weights, self.mean = np.ones(histories), np.zeros(counts)
        second = self.covariance() / histories
        self.mean = self.factored.vecmat(self.weights) / histories
        self.weights /= histories
        return second - np.outer(self.mean, self.mean)

    def mahalanobis(self, precision: np.ndarray) -> np.ndarray:
        """Return (a - mean)' precision (a - mean) for each history's column a of A."""
        forms, linear = np.empty(self.link.shape[0]), precision @ self.mean
        so_far = np.full(self._longest + 1, self.mean @ linear)
        quadratic_forms(self._arrays, precision, -2 * linear, so_far, forms)
        return forms


class Face:
    """This finds the histories and rows of A that matter for N animals with counts y.

    On the edge of its range y has no finite saddlepoint, and dependent rows make K'' singular. Both go away
    on the smallest face of the support that holds y.

    `histories` and `rows` are the indices of those that are kept, and `tilted` is their `TiltedHistories`.
    """

    def __init__(self, link: Any, y: np.ndarray, size: float) -> None:
        self.histories, self.rows, self.link = np.arange(link.shape[0]), np.arange(link.shape[1]), link
        self._y, self._size = y, size
        if not y.all():
            self._keep_histories(link @ (y == 0) == 0)
        while True:
            self._drop_dependent_rows()
            is_off = self._off_the_face()
            if not is_off.any():
                return
            self._keep_histories(~is_off)

    def _keep_histories(self, keep: np.ndarray) -> None:
        """Keep the histories that a mask marks. If there are none, the data are impossible."""
        if not keep.any():
            raise ImpossibleData
        self.histories, self.link = self.histories[keep], self.link[np.flatnonzero(keep)]

    def _drop_dependent_rows(self) -> None:
        """Drop the rows of A that the others determine, and refuse a y that contradicts them."""
        self.tilted = tilted = TiltedHistories(self.link)
        covariance = tilted.uniform_covariance()
        keep = _independent_rows(covariance, covariance.diagonal() + tilted.mean**2)
        if keep.all():
            return
        gap = self._y[self.rows] / self._size - tilted.mean
        implied = covariance[:, keep] @ np.linalg.solve(covariance[np.ix_(keep, keep)], gap[keep])
        if np.abs(implied - gap).max() * self._size > 1e-4:
            raise ImpossibleData
        self.rows, self.link = self.rows[keep], self.link[:, np.flatnonzero(keep)]
        self.tilted = TiltedHistories(self.link)

    def _off_the_face(self) -> np.ndarray:
        """Return a mask of the histories off the face.

        Once the rest has converged, each Newton step still divides their weight by e.
        """
        tilted, y = self.tilted, self._y[self.rows]
        uniform, s = np.zeros(self.link.shape[0]), np.zeros(len(y))

        def exponent(s: np.ndarray) -> float:
            """Return K(s) - s'y of N animals, with a weight of 1 on every history."""
            return self._size * tilted.cumulant(uniform, s) - float(s @ y)

        value = exponent(s)
        for _ in range(500):
            factor = cholesky(self._size * tilted.covariance())
            # At any feasible y the exponent is at least N times an entropy, so never negative.
            if factor is None or not value > -1e-6:
                break
            gap = y - self._size * tilted.mean
            direction = solve(factor, gap)
            if direction @ gap < 1e-7:
                return self.link @ direction - tilted.mean @ direction < -0.5
            s, value = line_search(exponent, s, value, direction)
        raise ImpossibleData


def _independent_rows(covariance: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that are independent of the earlier ones, by a Cholesky factorisation.

    Of dependent rows the later go: they are sums of earlier ones, so the lattice of counts stays the same.
    """
    # A rare row inherits the rounding of the common ones on which it depends.
    tolerance = 1e-10 * scale + 1e-14 * scale.sum()
    factor = cholesky(covariance)
    if factor is not None and (factor.diagonal() ** 2 > tolerance).all():
        return np.ones(len(scale), dtype=bool)
    factor = np.zeros(covariance.shape)
    for i in range(len(scale)):
        column = covariance[i:, i] - factor[i:, :i] @ factor[i, :i]
        if column[0] > tolerance[i]:
            factor[i:, i] = column / math.sqrt(column[0])
    return factor.diagonal() > 0


class SparseLikelihood:
    """This computes the saddlepoint log-likelihood as a function of log(pi) and N.

    After a call, `saddlepoint` holds the tilts of the counts on the face, and `exponent` is K(s) - s'y there.
    """

    def __init__(self, link: Any, y: np.ndarray, size: float) -> None:
        face = Face(link, y, size)
        self._histories = face.histories if len(face.histories) < link.shape[0] else None
        self._tilted, self._y = face.tilted, y[face.rows].astype(float)
        self.saddlepoint, self.exponent = np.zeros(len(self._y)), math.nan
        self._factor: np.ndarray | None = None

    def __call__(self, all_log_pi: np.ndarray, size: float) -> tuple[float, np.ndarray, float]:
        """Return the log-likelihood (NaN if the solve fails), and its derivatives by log(pi) and by N."""
        tilted, y, d = self._tilted, self._y, len(self._y)
        log_pi = all_log_pi if self._histories is None else all_log_pi[self._histories]
        solution = find_saddlepoint(
            lambda s: size * tilted.cumulant(log_pi, s) - float(s @ y),
            lambda: y - size * tilted.mean,
            lambda: size * tilted.covariance(),
            self.saddlepoint,
            self._factor,
        )
        if solution is None:
            return math.nan, np.zeros(len(all_log_pi)), 0.0
        self.saddlepoint, self.exponent, self._factor = solution
        precision = np.ascontiguousarray(size * inverse_from(solution.factor))
        # log det K'' depends on pi directly, and through the saddlepoint: that is the adjoint solve.
        log_pi_bar = tilted.mahalanobis(precision)
        log_pi_bar -= d
        through_s = precision @ tilted.factored.vecmat(tilted.weights * log_pi_bar)
        log_pi_bar -= tilted.factored.matvec(through_s)
        log_pi_bar += tilted.mean @ through_s - 2 * size
        log_pi_bar *= -0.5 * tilted.weights
        size_bar = (self.exponent + self.saddlepoint @ y) / size - 0.5 * (d - through_s @ tilted.mean) / size
        if self._histories is not None:
            log_pi_bar = np.bincount(self._histories, log_pi_bar, len(all_log_pi))
        return self.exponent - log_normaliser(solution.factor), log_pi_bar, size_bar

    def covariance_at(self, all_log_pi: np.ndarray, size: float, s: np.ndarray) -> np.ndarray:
        """Return K''(s) of N animals."""
        self._tilted.cumulant(all_log_pi if self._histories is None else all_log_pi[self._histories], s)
        return size * self._tilted.covariance()


def dimensions_lost(link: Any, y: np.ndarray, bound: float) -> int:
    """Return how many counts become certain as N falls to its bound. Each adds a false optimum there."""
    return len(Face(link, y, bound + 1).rows) - len(Face(link, y, bound).rows)


def sparse_operations(link: Any) -> float:
    """Return `Term.operations` of a saddlepoint whose `link` has a row for each latent history."""
    return 300_000 + 10 * link.nnz + link.shape[1] ** 3 / 10


class SparseTerm(Term):
    """This term is the saddlepoint log-likelihood of histories whose probabilities are products of values.

    Histories with the same column of A are merged.
    """

    def __init__(self, link: Any, y: np.ndarray, products: Products, size_slot: int) -> None:
        self._y, self._products, self._size_slot = y, products, size_slot
        first, column = distinct_rows(link)
        self._column = column if len(first) < len(column) else None
        self._link = link if self._column is None else link[first]

    def prepare(self, values: np.ndarray) -> None:
        self._likelihood = SparseLikelihood(self._link, self._y, values[self._size_slot])

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        log_pi = self._products.logs(values)
        if self._column is None:
            loglik, log_pi_bar, size_bar = self._likelihood(log_pi, values[self._size_slot])
        else:
            pi = np.exp(log_pi)
            merged = np.bincount(self._column, pi)
            loglik, merged_bar, size_bar = self._likelihood(np.log(merged), values[self._size_slot])
            log_pi_bar = pi * (merged_bar / merged)[self._column]
        self._products.reverse_mode(values, log_pi_bar, adjoint)
        adjoint[self._size_slot] += size_bar
        return loglik

    def operations(self) -> float:
        return sparse_operations(self._link)

    def cgf_hessians(self, values: np.ndarray) -> list[CgfHessian]:
        log_pi = self._products.logs(values)
        if self._column is not None:
            log_pi = np.log(np.bincount(self._column, np.exp(log_pi)))
        likelihood, size = self._likelihood, values[self._size_slot]
        return [(likelihood.saddlepoint, partial(likelihood.covariance_at, log_pi, size))]
