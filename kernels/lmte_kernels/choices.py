"""Outcomes from uniform draws."""

import numpy as np

from lmte_kernels.jit import lean_kernel


@lean_kernel
def choose(bounds: np.ndarray, rows: np.ndarray, drawn: np.ndarray, chosen: np.ndarray) -> None:
    """For each draw, how many of the `bounds` in its row it reaches."""
    for i in range(len(rows)):
        row, reached = bounds[rows[i]], 0
        for k in range(len(row)):
            reached += drawn[i] >= row[k]
        chosen[i] = reached
