"""Categorical outcomes are drawn by inverting their distribution functions."""

import numpy as np

from lmte_kernels.jit import lean_kernel


@lean_kernel
def choose(cumulative: np.ndarray, rows: np.ndarray, uniforms: np.ndarray, chosen: np.ndarray) -> None:
    """Fill `chosen` with the number of entries that each uniform draw reaches in its row of `cumulative`."""
    for i in range(len(rows)):
        row, reached = cumulative[rows[i]], 0
        for k in range(len(row)):
            reached += uniforms[i] >= row[k]
        chosen[i] = reached
