"""The kernels here enumerate the paths of an acyclic graph lazily and depth first, and assemble them into CSR
arrays.

The edges that leave node v are first_edge[v] to first_edge[v + 1]. Paths start at node 0 and end on an edge
whose target is -1. The graph has no dead ends, so no work goes into an invalid history.
"""

import numpy as np

from lmte_kernels.jit import kernel


@kernel
def next_paths(first_edge: np.ndarray, target: np.ndarray, cursor: np.ndarray, chunk: np.ndarray) -> int:
    """Fill rows of `chunk` with the next paths' edges, padded with -1, and return how many.

    `cursor` holds the last path given, and is all -1 before the first.
    """
    depth = 0
    while depth < len(cursor) and cursor[depth] >= 0:
        depth += 1
    for row in range(len(chunk)):
        if depth == 0:
            node = 0
        else:
            # Backtrack to the last node that has an edge still to be taken.
            level = depth - 1
            while level >= 0:
                source = target[cursor[level - 1]] if level else 0
                if cursor[level] + 1 < first_edge[source + 1]:
                    break
                level -= 1
            if level < 0:
                return row
            cursor[level] += 1
            node, depth = target[cursor[level]], level + 1
        while node >= 0:
            cursor[depth] = first_edge[node]
            node = target[cursor[depth]]
            depth += 1
        for level in range(len(cursor)):
            if level >= depth:
                cursor[level] = -1
            chunk[row, level] = cursor[level]
    return len(chunk)


@kernel
def path_products(chunk: np.ndarray, weight: np.ndarray, products: np.ndarray) -> None:
    """Fill `products` with the product of the edges' weights along each path of a chunk."""
    for row in range(len(chunk)):
        product = 1.0
        for edge in chunk[row]:
            if edge >= 0:
                product *= weight[edge]
        products[row] = product


@kernel
def append_paths(
    chunk: np.ndarray, label: np.ndarray, done: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> None:
    """Append a CSR row for each path to the `done` earlier ones, counting its edges' labels other than -1.

    Only consecutive edges with one label share an entry.
    """
    position = indptr[done]
    for row in range(len(chunk)):
        previous = -1
        for edge in chunk[row]:
            if edge < 0 or label[edge] < 0:
                continue
            if label[edge] == previous:
                data[position - 1] += 1.0
            else:
                previous = indices[position] = label[edge]
                data[position] = 1.0
                position += 1
        indptr[done + row + 1] = position


@kernel
def scatter_paths(
    chunk: np.ndarray, label: np.ndarray, done: int, cursor: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> None:
    """Put each path in a column of a CSR matrix whose rows are labels, after the `done` earlier ones.

    `cursor` is each row's next free place. With empty `indices` this only advances the cursors, which counts
    the entries of each row.
    """
    writing = len(indices) > 0
    for row in range(len(chunk)):
        previous = -1
        for edge in chunk[row]:
            if edge < 0 or label[edge] < 0:
                continue
            if label[edge] != previous:
                previous = label[edge]
                cursor[previous] += 1
                if writing:
                    indices[cursor[previous] - 1] = done + row
            if writing:
                data[cursor[previous] - 1] += 1.0
