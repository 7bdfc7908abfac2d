"""Products with a CSR matrix of many histories, which between them have few beginnings and few endings."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

# With fewer entries, a product takes less time than the search for halves could save.
_WORTH_SPLITTING = 50_000


def distinct_rows(matrix: Any, columns: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row, judged by the mask `columns`.

    Equal rows get equal sums of random keys; unequal ones do so with a chance of 2**-64.
    """
    keys = np.random.default_rng(0).integers(0, 2**64, matrix.shape[1], dtype=np.uint64) * columns
    whole = sparse.csr_array((matrix.data.astype(np.uint64), matrix.indices, matrix.indptr), matrix.shape)
    return np.unique(whole @ keys, return_index=True, return_inverse=True)[1:]


class Halves:
    """The matrix as a product of two in CSR: one picks each row's two halves, and one lists the halves.

    `late` marks the columns of the second half. The matrix stays whole unless that saves half the work.
    """

    def __init__(self, matrix: Any, late: np.ndarray | None = None) -> None:
        self._factors = [matrix]
        if late is not None and matrix.nnz >= _WORTH_SPLITTING:
            (early_rows, beginning), (late_rows, ending) = (
                distinct_rows(matrix, own) for own in (~late, late)
            )
            halves = sparse.vstack([matrix[early_rows] * ~late, matrix[late_rows] * late], format="csr")
            halves.eliminate_zeros()
            picked = np.column_stack([beginning, len(early_rows) + ending]).astype(np.int32).ravel()
            if len(picked) + halves.nnz < matrix.nnz / 2:
                starts = np.arange(0, len(picked) + 1, 2, dtype=np.int32)
                self._factors = [sparse.csr_array((np.ones(len(picked)), picked, starts)), halves]
        self._transposes = [factor.T for factor in self._factors]

    def by_row(self, by_column: np.ndarray) -> np.ndarray:
        """matrix @ by_column."""
        for factor in reversed(self._factors):
            by_column = factor @ by_column
        return by_column

    def by_column(self, by_row: np.ndarray) -> np.ndarray:
        """by_row @ matrix."""
        for transpose in self._transposes:
            by_row = transpose @ by_row
        return by_row
