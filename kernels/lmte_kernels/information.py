"""The inverse information of a small problem, in less time than the calls to BLAS and LAPACK would take."""

import numpy as np

from lmte_kernels.jit import lean_kernel


@lean_kernel
def invert_information(expected: np.ndarray, jacobian: np.ndarray, matrix: np.ndarray) -> bool:
    """Add J' diag(1 / expected) J to `matrix` and invert it. Returns whether it is positive definite."""
    size = len(matrix)
    for r in range(len(expected)):
        row, weight = jacobian[r], 1 / (expected[r] if expected[r] > 1e-12 else 1e-12)
        for i in range(size):
            if row[i] != 0.0:
                own, factor = matrix[i], weight * row[i]
                for k in range(size):
                    own[k] += factor * row[k]
    # Gauss and Jordan's elimination, which needs no pivoting on such a matrix.
    for j in range(size):
        row, pivot = matrix[j], matrix[j, j]
        if not 0 < pivot < np.inf:
            return False
        row[j], reciprocal = 1.0, 1 / pivot
        for k in range(size):
            row[k] *= reciprocal
        for i in range(size):
            if i != j:
                own, factor = matrix[i], matrix[i, j]
                own[j] = 0.0
                for k in range(size):
                    own[k] -= factor * row[k]
    return True
