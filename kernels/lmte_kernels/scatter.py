"""Sums into a matrix at scattered places, for which numpy's indexing is the bottleneck."""

import numpy as np

from lmte_kernels.jit import lean_kernel


@lean_kernel
def add_at_square(matrix: np.ndarray, places: np.ndarray, block: np.ndarray) -> None:
    """matrix[np.ix_(places, places)] += block"""
    for i in range(len(places)):
        for j in range(len(places)):
            matrix[places[i], places[j]] += block[i, j]
