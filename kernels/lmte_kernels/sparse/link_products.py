"""The kernels here form the products with the link matrix A for which scipy.sparse would be the bottleneck.

The arrays are those of its transpose in CSR form: a row for each history. Enumeration gives histories in
order, so each begins with `shared` entries of the one before, and the work on those is done once. Unsigned
indices spare the test for negative ones.
"""

import numpy as np

from lmte_kernels.jit import lean_kernel

# The CSR arrays indptr, indices and data, and then `shared`.
Link = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@lean_kernel
def shared_entries(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shared: np.ndarray) -> None:
    """Fill `shared`, zero on entry, with the number of leading entries that each history has in common with
    the one before. It ends with one more 0.
    """
    for j in range(1, len(indptr) - 1):
        a, b = indptr[j - 1], indptr[j]
        while a < indptr[j] and b < indptr[j + 1] and indices[a] == indices[b] and data[a] == data[b]:
            a, b = a + 1, b + 1
        shared[j] = b - indptr[j]


@lean_kernel
def weighted_gram(link: Link, weight: np.ndarray, waiting: np.ndarray, half: np.ndarray) -> None:
    """Add to `half` a matrix that, plus its transpose, is A diag(weight) A'.

    waiting[n], zero on entry, gathers the weight of the histories that begin with the current n entries.
    """
    indptr, indices, data, shared = link
    for j in range(len(weight)):
        first, length = np.uint64(indptr[j]), indptr[j + 1] - indptr[j]
        waiting[length] += weight[j]
        for n in range(length, shared[j + 1], -1):
            a = first + np.uint64(n - 1)
            row, scaled = half[np.uint64(indices[a])], waiting[n] * data[a]
            row[np.uint64(indices[a])] += 0.5 * scaled * data[a]
            for b in range(first, a):
                row[np.uint64(indices[b])] += scaled * data[b]
            waiting[n - 1] += waiting[n]
            waiting[n] = 0.0


@lean_kernel
def quadratic_forms(
    link: Link, matrix: np.ndarray, linear: np.ndarray, so_far: np.ndarray, forms: np.ndarray
) -> None:
    """Fill `forms` with so_far[0] + linear'a + a' matrix a, for each column a of A and a symmetric matrix.

    so_far[n] holds the same of the column's first n entries.
    """
    indptr, indices, data, shared = link
    for j in range(len(forms)):
        first, length = np.uint64(indptr[j]), indptr[j + 1] - indptr[j]
        for n in range(shared[j], length):
            a = first + np.uint64(n)
            i = np.uint64(indices[a])
            row, inner = matrix[i], 0.0
            for b in range(first, a):
                inner += row[np.uint64(indices[b])] * data[b]
            so_far[n + 1] = so_far[n] + (linear[i] + 2.0 * inner + row[i] * data[a]) * data[a]
        forms[j] = so_far[length]
