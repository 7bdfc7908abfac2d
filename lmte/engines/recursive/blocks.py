"""A builder collects blocks of animals that walk a chain, and turns them into arrays for the kernels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.vectors import Matrix, Vector
from lmte_kernels.saddlepoint.blocks import EDGE, SPAN, STATES, STEP, BlockArrays, PackedBlocks, pack

# A state outside the latent process, in which animals wait to join a block.
OUTSIDE = -1

Edge = tuple[int, int, int, Value]  # source, target, count, weight


class Stage(NamedTuple):
    """A stage describes one step of a block, in which each animal follows one of the `edges`."""

    edges: range
    joining: Value = 0.0  # the number of animals that join just before it
    row: int = -1  # the count to which it adds, if blocks share their counts
    observed: Value = 0.0  # its total, if they do not
    stays: bool = False  # a state with no edge here stays as it is, and is no dead end


def edges_of(matrix: Matrix, count: int = 0) -> list[Edge]:
    """Return an edge for each entry of a matrix, which adds `count` to the step's total."""
    return [(i, j, count, weight) for i, row in matrix.items() for j, weight in row.items()]


def edges_into(vector: Vector, target: int, count: int) -> list[Edge]:
    """Return an edge to `target` from each state that has a weight in the vector."""
    return [(i, target, count, weight) for i, weight in vector.items() if weight != 0]


class BlockBuilder:
    """This collects the edges and stages of some blocks, whose animals join in the state `entry`.

    With `reversed_time` they walk backward, so that a dead animal may still add to a count.
    """

    def __init__(self, tape: Tape, entry: int, reversed_time: bool = False) -> None:
        self._tape, self._entry, self._reversed_time = tape, entry, reversed_time
        self._edges: list[tuple[int, int, int, int]] = []
        self._steps: list[tuple[int, int, int, int, bool]] = []
        self._observed: list[int] = []
        self._blocks: list[tuple[int, int, set[range]]] = []  # first step, end step, and the edges used

    def add_edges(self, edges: Iterable[Edge]) -> range:
        """Store edges that any number of stages can use, and return their positions."""
        first = len(self._edges)
        self._edges += [(i, j, count, self._tape.slot(weight)) for i, j, count, weight in edges]
        return range(first, len(self._edges))

    def add_block(self, stages: Sequence[Stage]) -> None:
        """Add a block whose animals pass through these stages in turn."""
        slot, first = self._tape.slot, len(self._steps)
        self._steps += [(s.edges.start, s.edges.stop, slot(s.joining), s.row, s.stays) for s in stages]
        self._observed += [slot(stage.observed) for stage in stages]
        self._blocks.append((first, len(self._steps), {stage.edges for stage in stages}))

    def arrays(self) -> BlockArrays:
        """Return the blocks as tables, with the states numbered from 0 and `entry` first."""
        edges = np.array(self._edges, dtype=np.int64).reshape(-1, 4)
        order = [self._entry, *sorted(set(edges[:, :2].ravel().tolist()) - {self._entry})]
        number = np.zeros(max(order) + 2, dtype=np.int64)
        number[order] = range(len(order))
        edges[:, :2] = number[edges[:, :2]]
        highest = edges[:, :2].max(axis=1).tolist()
        sizes: dict[range, int] = {}
        blocks: list[tuple[int, ...]] = []
        for first, end, used in self._blocks:
            for span in used - sizes.keys():
                sizes[span] = 1 + max(highest[span.start : span.stop], default=0)
            states = max(sizes[span] for span in used)
            live = states - (order[states - 1] == DEAD and not self._reversed_time)
            blocks.append((first, end, states, live))
        return BlockArrays(
            np.array(blocks, dtype=np.int64).reshape(-1, 4),
            np.array(self._steps, dtype=np.int64).reshape(-1, 5),
            edges,
            np.array(self._observed, dtype=np.int64),
            self._tape.slot(0.0),
            self._tape.slot(1.0),
        )


def packed(built: BlockArrays) -> PackedBlocks:
    """Return blocks in the form that the kernels walk. One pass counts the edges, and one writes them."""
    scratch, n_edges = np.zeros((3, built.blocks[:, STATES].max()), dtype=np.int64), 0
    for _ in range(2):
        spans, steps = np.zeros(len(built.blocks), SPAN), np.zeros(len(built.steps), STEP)
        out = PackedBlocks(spans, steps, np.zeros(n_edges, EDGE))
        n_edges = pack(built, scratch, out)
    return out
