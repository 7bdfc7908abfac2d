"""Histories as the paths of an acyclic graph, which kernels enumerate lazily."""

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


class Branch(NamedTuple):
    weight: Value
    label: int  # the row of A to which it adds 1, or -1
    child: Hashable  # None ends the history
    code: int = 0


def require_memory(histories: int, bytes_each: float, remedy: str, what: str = "latent histories") -> None:
    if histories > MEMORY_LIMIT / bytes_each:
        raise TooLargeError(
            f"Enumerating {rough(histories)} {what} would need about "
            f"{rough(histories * round(bytes_each) // 10**9)} "
            f"GB of memory, and the limit is {MEMORY_LIMIT / 1e9:g} GB. {remedy}"
        )


def rough(number: int) -> str:
    digits = str(number)
    return f"{number:,}" if len(digits) < 13 else f"{digits[0]}.{digits[1]}e{len(digits) - 1}"


class PathGraph:
    """`branches` gives the ways to go on from a node. Impossible branches and dead ends are left out."""

    def __init__(self, root: Hashable, branches: Callable[[Any], Iterable[Branch]]) -> None:
        found: dict[Hashable, list[Branch]] = {}
        # For each finished node: its number of paths, the edges on all of them, and the longest.
        tally: dict[Hashable, tuple[int, int, int]] = {None: (1, 0, 0)}
        stack = [root]
        while stack:
            node = stack[-1]
            if node not in found:
                found[node] = [branch for branch in branches(node) if branch.weight != 0]
                stack += [branch.child for branch in found[node] if branch.child not in tally]
                continue
            stack.pop()
            found[node] = [branch for branch in found[node] if tally[branch.child][0]]
            below = [tally[branch.child] for branch in found[node]]
            count, edges = sum(t[0] for t in below), sum(t[0] + t[1] for t in below)
            tally[node] = count, edges, 1 + max((t[2] for t in below), default=0)
        self.size, self.entries, self._depth = tally[root]
        self.branches = [branch for own in found.values() for branch in own]
        number = {node: i for i, node in enumerate(found)} | {None: -1}
        self._first_edge = np.cumsum([0, *map(len, found.values())], dtype=np.int64)
        self._target = np.array([number[branch.child] for branch in self.branches], dtype=np.int64)
        self.labels = np.array([branch.label for branch in self.branches], dtype=np.int64)

    def chunks(self, chunk_size: int = CHUNK_SIZE) -> Iterator[np.ndarray]:
        """The paths as rows of edge numbers, padded with -1. Each chunk overwrites the one before."""
        cursor = np.full(self._depth, -1, dtype=np.int32)
        chunk = np.empty((min(chunk_size, self.size), self._depth), dtype=np.int32)
        while self.size and (filled := paths.next_paths(self._first_edge, self._target, cursor, chunk)):
            yield chunk[:filled]

    def by_history(self, labels: np.ndarray, width: int) -> Any:
        """A CSR matrix with a row for each path, counting its edges' labels."""
        indptr, indices = np.zeros(self.size + 1, dtype=np.int32), np.empty(self.entries, dtype=np.int32)
        data, done = np.empty(self.entries), 0
        for chunk in self.chunks():
            paths.append_paths(chunk, labels, done, indptr, indices, data)
            done += len(chunk)
        return sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(self.size, width))

    def by_label(self, height: int) -> Any:
        """A CSR matrix with a row for each label and a column for each path: one pass to count, one to
        fill.
        """

        def scatter(cursor: np.ndarray, indices: np.ndarray, data: np.ndarray) -> None:
            done = 0
            for chunk in self.chunks():
                paths.scatter_paths(chunk, self.labels, done, cursor, indices, data)
                done += len(chunk)

        indptr = np.zeros(height + 1, dtype=np.int32)
        scatter(indptr[1:], np.empty(0, dtype=np.int32), np.empty(0))
        np.cumsum(indptr, out=indptr)
        indices, data = np.empty(indptr[-1], dtype=np.int32), np.zeros(indptr[-1])
        scatter(indptr[:-1].copy(), indices, data)
        return sparse.csr_array((data, indices, indptr), shape=(height, self.size))
