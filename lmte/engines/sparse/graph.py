"""Latent histories are the paths of an acyclic graph, which kernels enumerate lazily."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmte.autodiff.tape import Value
from lmte.errors import TooLargeError
from lmte_kernels.sparse import paths

MEMORY_LIMIT = 4e9
CHUNK_SIZE = 65_536

Rows = dict[Hashable, int]
# A way to go on: its probability, the key of the count to which it adds (or None), and the next node.
KeyedEdge = tuple[Value, Any, Any]


class Branch(NamedTuple):
    """A branch is an edge of the graph, whose weight is a factor of a history's probability."""

    weight: Value
    label: int  # the row of A to which it adds 1, or -1
    child: Hashable  # None ends the history
    code: int = 0  # the paper's state, for `LatentSpace`


def require_memory(histories: int, bytes_each: float, remedy: str, what: str = "latent histories") -> None:
    """Refuse to enumerate histories that would pass the limit on memory."""
    if histories > MEMORY_LIMIT / bytes_each:
        gigabytes = histories * round(bytes_each) // 10**9
        raise TooLargeError(
            f"Enumerating {_abbreviated(histories)} {what} would need about {_abbreviated(gigabytes)} "
            f"GB of memory, and the limit is {MEMORY_LIMIT / 1e9:g} GB. {remedy}"
        )


def _abbreviated(number: int) -> str:
    """Return a number with commas, or as in "1.2e15" if it is long. It may be too large for a float."""
    digits = str(number)
    return f"{number:,}" if len(digits) < 13 else f"{digits[0]}.{digits[1]}e{len(digits) - 1}"


class PathGraph:
    """This is the graph that grows from `root`, where `branches` gives the ways to go on from a node.

    Impossible branches and dead ends are left out. `size` is the number of paths, and `entries` the number of
    edges on all of them.
    """

    def __init__(self, root: Hashable, branches: Callable[[Any], Iterable[Branch]]) -> None:
        found: dict[Hashable, list[Branch]] = {}
        # For each finished node: its number of paths, the edges on all of them, and the longest.
        totals: dict[Hashable, tuple[int, int, int]] = {None: (1, 0, 0)}
        stack = [root]
        while stack:
            node = stack[-1]
            if node not in found:
                found[node] = [branch for branch in branches(node) if branch.weight != 0]
                stack += [branch.child for branch in found[node] if branch.child not in totals]
                continue
            stack.pop()
            found[node] = [branch for branch in found[node] if totals[branch.child][0]]
            below = [totals[branch.child] for branch in found[node]]
            count, edges = sum(t[0] for t in below), sum(t[0] + t[1] for t in below)
            totals[node] = count, edges, 1 + max((t[2] for t in below), default=0)
        self.size, self.entries, self._depth = totals[root]
        self.branches = [branch for leaving in found.values() for branch in leaving]
        number = {node: i for i, node in enumerate(found)} | {None: -1}
        self._first_edge = np.cumsum([0, *map(len, found.values())], dtype=np.int64)
        self._target = np.array([number[branch.child] for branch in self.branches], dtype=np.int64)
        self.labels = np.array([branch.label for branch in self.branches], dtype=np.int64)

    def chunks(self, chunk_size: int = CHUNK_SIZE) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the number of paths so far, and the next chunk as rows of edge numbers padded with -1.

        Each chunk overwrites the one before.
        """
        cursor = np.full(self._depth, -1, dtype=np.int32)
        chunk = np.empty((min(chunk_size, self.size), self._depth), dtype=np.int32)
        for done in range(0, self.size, max(len(chunk), 1)):
            yield done, chunk[: paths.next_paths(self._first_edge, self._target, cursor, chunk)]

    def by_history(self, labels: np.ndarray, width: int) -> Any:
        """Return a CSR matrix with a row for each path, counting its edges' labels."""
        indptr, indices = np.zeros(self.size + 1, dtype=np.int32), np.empty(self.entries, dtype=np.int32)
        data = np.empty(self.entries)
        for done, chunk in self.chunks():
            paths.append_paths(chunk, labels, done, indptr, indices, data)
        return sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(self.size, width))

    def by_label(self, height: int) -> Any:
        """Return a CSR matrix with a row for each label and a column for each path.

        One pass counts the entries, and one fills them in.
        """

        def scatter(cursor: np.ndarray, indices: np.ndarray, data: np.ndarray) -> None:
            for done, chunk in self.chunks():
                paths.scatter_paths(chunk, self.labels, done, cursor, indices, data)

        indptr = np.zeros(height + 1, dtype=np.int32)
        scatter(indptr[1:], np.empty(0, dtype=np.int32), np.empty(0))
        np.cumsum(indptr, out=indptr)
        indices, data = np.empty(indptr[-1], dtype=np.int32), np.zeros(indptr[-1])
        scatter(indptr[:-1].copy(), indices, data)
        return sparse.csr_array((data, indices, indptr), shape=(height, self.size))


def positive_counts(counts: dict[Any, int]) -> tuple[Rows, np.ndarray]:
    """Return the row of A of each key whose count is above zero, and those counts as y."""
    keys = [key for key, count in counts.items() if count > 0]
    return {key: row for row, key in enumerate(keys)}, np.array([counts[key] for key in keys], dtype=float)


def graph_of(root: Hashable, edges: Callable[[Any], Iterable[KeyedEdge]], rows: Rows) -> PathGraph:
    """Return the graph of the latent histories, without those that would add to a zero count.

    `edges` gives the ways to go on from a node, and `rows` is from `positive_counts`.
    """
    row = rows | {None: -1}
    return PathGraph(root, lambda node: (Branch(p, row[key], to) for p, key, to in edges(node) if key in row))
