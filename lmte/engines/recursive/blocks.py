"""Blocks of animals that walk a chain, packed into the arrays that the kernels take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lmte.engines.support import largest_support
from lmte.engines.terms import ImpossibleData
from lmte.model.chain import DEAD
from lmte.model.vectors import Matrix, Vector
from lmte.tape import Tape, Value
from lmte_kernels import kalman
from lmte_kernels.moments import (
    COUNT,
    END_EDGE,
    END_STEP,
    FIRST_EDGE,
    FIRST_STEP,
    JOINING,
    ROW,
    SOURCE,
    STATES,
    TARGET,
    WEIGHT,
)

# A state outside the latent process, in which animals wait to join a block.
OUTSIDE = -1
# Whole-number data inside their support leave every conditional variance far above this.
_SUSPECT_VARIANCE = 1e-6

Edge = tuple[int, int, int, Value]  # source, target, count, weight


class Stage(NamedTuple):
    """A step of a block."""

    edges: range
    joining: Value = 0.0
    row: int = -1
    observed: float = 0.0


def edges_of(matrix: Matrix, count: int = 0) -> list[Edge]:
    return [(i, j, count, weight) for i, row in matrix.items() for j, weight in row.items()]


def edges_into(vector: Vector, target: int, count: int) -> list[Edge]:
    return [(i, target, count, weight) for i, weight in vector.items() if weight != 0]


def edges_from(source: int, vector: Vector, count: int = 0) -> list[Edge]:
    return edges_of({source: vector}, count)


class BlockBuilder:
    """`entry` is the state in which animals join."""

    def __init__(self, tape: Tape, entry: int, reversed_time: bool = False) -> None:
        self._tape, self._entry, self._reversed_time = tape, entry, reversed_time
        self._edges: list[tuple[int, int, int, int]] = []
        self._blocks: list[Sequence[Stage]] = []

    def add_edges(self, edges: Iterable[Edge]) -> range:
        """Store edges that any number of stages can use."""
        first = len(self._edges)
        self._edges += [(i, j, count, self._tape.slot(weight)) for i, j, count, weight in edges]
        return range(first, len(self._edges))

    def add_block(self, stages: Sequence[Stage]) -> None:
        self._blocks.append(stages)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The kernels' blocks, steps, edges and observed totals."""
        edges = np.array(self._edges, dtype=np.int64).reshape(-1, 4)
        order = [self._entry, *sorted(set(edges[:, :2].ravel().tolist()) - {self._entry})]
        number = np.zeros(max(order) + 2, dtype=np.int64)
        number[order] = range(len(order))
        edges[:, :2] = number[edges[:, :2]]
        highest = edges[:, :2].max(axis=1).tolist()
        sizes: dict[range, int] = {}
        blocks: list[tuple[int, ...]] = []
        stages: list[Stage] = []
        for block in self._blocks:
            used = {stage.edges for stage in block}
            sizes |= {
                span: 1 + max(highest[span.start : span.stop], default=0) for span in used - sizes.keys()
            }
            states = max(sizes[span] for span in used)
            live = states - (order[states - 1] == DEAD and not self._reversed_time)
            blocks.append((len(stages), len(stages) + len(block), states, live, max(map(len, used))))
            stages += block
        steps = [(s.edges.start, s.edges.stop, self._tape.slot(s.joining), s.row) for s in stages]
        return (
            np.array(blocks, dtype=np.int64).reshape(-1, 5),
            np.array(steps, dtype=np.int64).reshape(-1, 4),
            edges,
            np.array([stage.observed for stage in stages], dtype=float),
        )


class IndependentBlocks:
    """The saddlepoint likelihood of blocks that each have counts of their own.

    A positive count gets a tilt.
    """

    def __init__(self, builder: BlockBuilder, names: Sequence[str]) -> None:
        self._blocks, self._steps, self._edges, self._y = builder.arrays()
        self._names = names
        position = np.arange(len(self._y)) - np.repeat(
            self._blocks[:, FIRST_STEP], self._blocks[:, END_STEP] - self._blocks[:, FIRST_STEP]
        )
        self._steps[:, ROW] = np.where(self._y > 0, position, -1)
        self._s = np.zeros(len(self._y))
        self._smallest_variance = np.zeros(len(self._blocks))

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        return kalman.independent_blocks(
            self._blocks, self._steps, self._edges, self._y, values, self._s, adjoint, self._smallest_variance
        )

    def prepare(self, values: np.ndarray) -> None:
        self(values, np.zeros(len(values)))
        for b in np.flatnonzero(self._smallest_variance < _SUSPECT_VARIANCE):
            self._reduce_to_face(int(b), values)

    def _reduce_to_face(self, b: int, values: np.ndarray) -> None:
        """Keep the edges that some flow of animals with the observed totals uses, and the rows that still
        vary.
        """
        span = slice(self._blocks[b, FIRST_STEP], self._blocks[b, END_STEP])
        steps, states = self._steps[span], int(self._blocks[b, STATES])
        edges = np.concatenate([self._edges[first:end] for first, end in steps[:, :2]])
        step = np.repeat(np.arange(len(steps)), steps[:, END_EDGE] - steps[:, FIRST_EDGE])
        flow = _feasible_flow(edges, step, states, values[steps[:, JOINING]], self._y[span])
        if flow is None:
            raise ImpossibleData(self._names[b])
        edges, step, flow = edges[flow > 0], step[flow > 0], flow[flow > 0]
        steps[:, FIRST_EDGE] = np.searchsorted(step, np.arange(len(steps)))
        steps[:, END_EDGE] = np.searchsorted(step, np.arange(len(steps)), side="right")
        # Dependence is judged under the flow's own probabilities, which use every edge that is left.
        source = step * states + edges[:, SOURCE]
        probe = edges.copy()
        probe[:, WEIGHT] = len(values) + np.arange(len(edges))
        extended = np.concatenate([values, flow / np.bincount(source, flow)[source]])
        steps[kalman.untilted_variances(self._blocks[b], steps, probe, extended) == 0, ROW] = -1
        steps[:, :2] += len(self._edges)
        self._edges = np.concatenate([self._edges, edges])
        self._s[span] = 0.0


def _feasible_flow(
    edges: np.ndarray, step: np.ndarray, states: int, joining: np.ndarray, y: np.ndarray
) -> np.ndarray | None:
    n, column = len(y), np.arange(len(edges))
    shape = ((n + 1) * states, len(edges))
    leaving = sparse.csr_array((np.ones(len(edges)), (step * states + edges[:, SOURCE], column)), shape=shape)
    arriving = sparse.csr_array(
        (np.ones(len(edges)), ((step + 1) * states + edges[:, TARGET], column)), shape=shape
    )
    counting = sparse.csr_array((edges[:, COUNT].astype(float), (step, column)), shape=(n, len(edges)))
    supply = np.zeros(n * states)
    supply[::states] = joining
    if not math.isfinite(supply.sum()) or len(edges) == 0:
        return None
    return largest_support(
        sparse.vstack([(leaving - arriving)[: n * states], counting]), np.concatenate([supply, y])
    )
