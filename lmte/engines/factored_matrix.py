"""Products with a CSR matrix of many histories are made faster by working once on what its rows share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lmte.runtime.threads import in_threads

# With fewer entries, a product takes less time than the search for parts could save.
_WORTH_SPLITTING = 50_000


def distinct_rows(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of the first row of each kind, and the kind of each row."""
    return _distinct_parts(matrix, [True])[0]


def _distinct_parts(matrix: Any, masks: Sequence[np.ndarray | bool]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return `distinct_rows` for each mask of columns, by hashing.

    Equal rows get equal sums of random keys. Unequal ones do so with a probability of 2**-64.
    """
    keys = np.random.default_rng(0).integers(0, 2**64, matrix.shape[1], dtype=np.uint64)
    whole = sparse.csr_array((matrix.data.astype(np.uint64), matrix.indices, matrix.indptr), matrix.shape)

    def find(piece: int, thread: int) -> tuple[np.ndarray, np.ndarray]:
        # The kinds are numbered as they first appear, by hashing, in a fraction of the time of a sort.
        kinds = pd.factorize(whole @ (keys * masks[piece]))[0]
        return np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1)), kinds

    return in_threads(find, len(masks))


class FactoredMatrix:
    """This holds a matrix as a product of two in CSR: one picks each row's parts, and one lists the distinct
    parts.

    `part` numbers the columns' parts from 0. The matrix stays whole unless splitting it saves half the work.
    """

    def __init__(self, matrix: Any, part: np.ndarray) -> None:
        self._factors = [matrix]
        if matrix.nnz >= _WORTH_SPLITTING:
            masks = [part == number for number in range(int(part.max()) + 1)]
            firsts, kinds = zip(*_distinct_parts(matrix, masks))
            listed = sparse.vstack([matrix[rows] * mask for rows, mask in zip(firsts, masks)], format="csr")
            listed.eliminate_zeros()
            picked = np.column_stack(kinds) + np.cumsum([0, *map(len, firsts[:-1])])
            if picked.size + listed.nnz < matrix.nnz / 2:
                starts = np.arange(0, picked.size + 1, len(masks), dtype=np.int32)
                picks = sparse.csr_array((np.ones(picked.size), picked.astype(np.int32).ravel(), starts))
                self._factors = [picks, listed]
        self._transposes = [factor.T for factor in self._factors]

    def matvec(self, vector: np.ndarray) -> np.ndarray:
        """Return matrix @ vector."""
        for factor in reversed(self._factors):
            vector = factor @ vector
        return vector

    def vecmat(self, vector: np.ndarray) -> np.ndarray:
        """Return vector @ matrix."""
        for transpose in self._transposes:
            vector = transpose @ vector
        return vector
