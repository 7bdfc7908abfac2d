"""The products with the link matrix for which scipy.sparse is the bottleneck.

The arrays are those of its transpose in CSR form: a row for each history. Unsigned indices spare the
test for negative ones.
"""

import numpy as np

from lmte_kernels.jit import kernel


@kernel
def weighted_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, weight: np.ndarray, half: np.ndarray
) -> None:
    """Add to `half` a matrix that, plus its transpose, is A diag(weight) A'."""
    for j in range(len(weight)):
        first, end = np.uint64(indptr[j]), np.uint64(indptr[j + 1])
        for a in range(first, end):
            row, scaled = np.uint64(indices[a]), weight[j] * data[a]
            half[row, row] += 0.5 * scaled * data[a]
            for b in range(first, a):
                half[row, np.uint64(indices[b])] += scaled * data[b]


@kernel
def quadratic_forms(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, matrix: np.ndarray, forms: np.ndarray
) -> None:
    """Each history's a' matrix a, for a symmetric matrix."""
    for j in range(len(forms)):
        first, end = np.uint64(indptr[j]), np.uint64(indptr[j + 1])
        form = 0.0
        for a in range(first, end):
            row = np.uint64(indices[a])
            inner = 0.5 * matrix[row, row] * data[a]
            for b in range(first, a):
                inner += matrix[row, np.uint64(indices[b])] * data[b]
            form += inner * data[a]
        forms[j] = 2.0 * form
