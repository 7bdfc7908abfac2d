"""Blocks are packed here into the arrays that the kernels walk, and vectors are multiplied by their matrices.

A block is a set of independent animals that walk one weighted chain. Before each step some join in state 0.
In the step each follows one edge, and adds that edge's count to the step's observed total.
"""

from typing import Any, NamedTuple

import numpy as np

from lmte_kernels.jit import inline_always, inlined, lean_kernel

# Columns of a builder's `edges`. WEIGHT and JOINING are indices into `values`.
SOURCE, TARGET, COUNT, WEIGHT = range(4)
# Columns of its `steps`. ROW is the index of the step's tilt, or -1 if its total is 0, which rules out
# the edges that count. A state with no edge in the step stays as it is if STAYS is 1, and is a dead end if
# it is 0.
FIRST_EDGE, END_EDGE, JOINING, ROW, STAYS = range(5)
# Columns of its `blocks`. States from LIVE on never lead to a count, so the covariance leaves them out.
FIRST_STEP, END_STEP, STATES, LIVE = range(4)

# Once packed, every state with no edge stays, and no two steps share edges, which are numbered within the
# block. A row may later become -1 because the total is certain.
# Unsigned indices spare the test for negative ones.
# A step `moves` if any edge leads to another state. It `leaks` if each source keeps some animals by one edge,
# and loses the rest to a state that stays, as when marks are lost.
# Its `live` states are those of the block that any step so far has touched.
EDGE = np.dtype((np.record, [(name, "u4") for name in ("source", "target", "count", "weight")]))
_STEP_FIELDS = "first", "end", "joining", "moves", "leaks", "live"
STEP = np.dtype((np.record, [*((name, "u4") for name in _STEP_FIELDS), ("row", "i8")]))
_SPAN_FIELDS = "first_step", "end_step", "first_edge", "end_edge", "states", "live"
SPAN = np.dtype((np.record, [(name, "i8") for name in _SPAN_FIELDS]))


class BlockArrays(NamedTuple):
    """A builder describes its blocks by these tables, whose columns are named above."""

    blocks: np.ndarray
    steps: np.ndarray
    edges: np.ndarray
    observed: np.ndarray  # by step: the slot of its total
    zero: int  # the slot of the constant 0
    one: int  # and of the constant 1


class PackedBlocks(NamedTuple):
    """The kernels read blocks from these arrays of SPAN, STEP and EDGE records. Each block has a span."""

    spans: np.ndarray
    steps: np.ndarray
    edges: np.ndarray


class Block(NamedTuple):
    """This is a view of one of the packed blocks."""

    steps: np.ndarray
    edges: np.ndarray
    states: int
    live: int
    counted: int  # the steps up to the last that has a tilt


@inlined
def block_at(packed: PackedBlocks, b: int) -> Block:
    """Return block b of the packed blocks."""
    span = packed.spans[b]
    steps = packed.steps[span.first_step : span.end_step]
    counted = len(steps)
    while counted > 0 and steps[counted - 1].row < 0:
        counted -= 1
    return Block(steps, packed.edges[span.first_edge : span.end_edge], span.states, span.live, counted)


@inlined
def clear(vector: np.ndarray, length: int) -> None:
    """Set the first `length` entries of a vector to 0."""
    # Given a plain 0 the compiler calls memset, which for two or three states takes longer than the loop.
    zero = 0.0 * float(len(vector) - length)
    for i in range(length):
        vector[i] = zero


@inlined
def vecmat(step: Any, edges: np.ndarray, P: np.ndarray, vector: np.ndarray, scratch: np.ndarray) -> None:
    """Replace a vector over the states by vector @ P, where P is the step's tilted transition matrix.

    `step` is a STEP record, and `P` has an entry for each of the `edges`.
    """
    for e in range(step.first, step.end):
        scratch[e] = P[e] * vector[edges[e].source]
    for e in range(step.first, step.end):
        vector[edges[e].source] = 0.0
    for e in range(step.first, step.end):
        vector[edges[e].target] += scratch[e]


@inlined
def matvec(step: Any, edges: np.ndarray, P: np.ndarray, vector: np.ndarray, scratch: np.ndarray) -> None:
    """Replace a vector over the states by P @ vector."""
    for e in range(step.first, step.end):
        scratch[e] = P[e] * vector[edges[e].target]
    for e in range(step.first, step.end):
        vector[edges[e].source] = 0.0
    for e in range(step.first, step.end):
        vector[edges[e].source] += scratch[e]


@inline_always
def vecmat_rows(step: Any, edges: np.ndarray, P: np.ndarray, matrix: np.ndarray, scratch: np.ndarray) -> None:
    """Replace the live rows of a matrix by matrix @ P. A step that leaks can go by columns, in place."""
    if step.leaks:
        for e in range(step.first, step.end, 2):
            source, target, keep, lose = edges[e].source, edges[e + 1].target, P[e], P[e + 1]
            for i in range(step.live):
                matrix[i, target] += lose * matrix[i, source]
                matrix[i, source] *= keep
    else:
        for i in range(step.live):
            vecmat(step, edges, P, matrix[i], scratch)


@inline_always
def matvec_rows(step: Any, edges: np.ndarray, P: np.ndarray, matrix: np.ndarray, scratch: np.ndarray) -> None:
    """Replace the live rows of a matrix by matrix @ P'."""
    if step.leaks:
        for e in range(step.first, step.end, 2):
            source, target, keep, lose = edges[e].source, edges[e + 1].target, P[e], P[e + 1]
            for i in range(step.live):
                matrix[i, source] = keep * matrix[i, source] + lose * matrix[i, target]
    else:
        for i in range(step.live):
            matvec(step, edges, P, matrix[i], scratch)


@lean_kernel
def pack(built: BlockArrays, scratch: np.ndarray, out: PackedBlocks) -> int:
    """Fill `out` with the edges that matter, as far as they fit, and return their number.

    An edge does not matter if no animal can be at its source, or if it is the only one there and changes
    nothing. A dead end gets an edge of weight 0. `scratch` has three rows, by state.
    """
    blocks, steps, edges, _, zero, one = built
    reached, leaving, arriving = scratch[0], scratch[1], scratch[2]
    found = 0
    for b in range(len(blocks)):
        span, states = out.spans[b], blocks[b, STATES]
        span.first_step, span.end_step = blocks[b, FIRST_STEP], blocks[b, END_STEP]
        span.first_edge, span.states, span.live = found, states, blocks[b, LIVE]
        for i in range(states):
            reached[i] = 0
        touched = 1
        for t in range(span.first_step, span.end_step):
            step = out.steps[t]
            step.first, step.joining, step.row = found - span.first_edge, steps[t, JOINING], steps[t, ROW]
            reached[0] |= step.joining != zero
            for i in range(states):
                leaving[i] = arriving[i] = 0
            for e in range(steps[t, FIRST_EDGE], steps[t, END_EDGE]):
                leaving[edges[e, SOURCE]] += step.row >= 0 or edges[e, COUNT] == 0
            for e in range(steps[t, FIRST_EDGE], steps[t, END_EDGE]):
                i, j, count, weight = edges[e, SOURCE], edges[e, TARGET], edges[e, COUNT], edges[e, WEIGHT]
                if count > 0 and step.row < 0:
                    continue
                arriving[j] |= reached[i]
                if reached[i] and (leaving[i] > 1 or i != j or count > 0 or weight != one):
                    found = _append(out.edges, found, i, j, count, weight)
                    step.moves |= i != j
                    touched = max(touched, j + 1 if j < span.live else 0)
            step.live, step.leaks = touched, steps[t, STAYS] != 0 and _leaks(steps[t], edges, leaving)
            for i in range(states):
                if reached[i] and leaving[i] == 0:
                    if steps[t, STAYS]:
                        arriving[i] = 1
                    else:
                        found = _append(out.edges, found, i, i, 0, zero)
                reached[i] = arriving[i]
            step.end = found - span.first_edge
        span.end_edge = found
    return found


@inline_always
def _leaks(step: np.ndarray, edges: np.ndarray, leaving: np.ndarray) -> bool:
    """Say whether each source has two edges, one after the other: to itself, and to a state with none."""
    first, end = step[FIRST_EDGE], step[END_EDGE]
    leaks = (end - first) % 2 == 0
    for e in range(first, end - 1, 2):
        i, j = edges[e, SOURCE], edges[e + 1, TARGET]
        leaks &= edges[e, TARGET] == i and edges[e + 1, SOURCE] == i and leaving[i] == 2 and leaving[j] == 0
    return leaks


@inline_always
def _append(edges: np.ndarray, found: int, source: int, target: int, count: int, weight: int) -> int:
    """Write an edge at position `found` if the array reaches that far, and return the next position."""
    if found < len(edges):
        edge = edges[found]
        edge.source, edge.target, edge.count, edge.weight = source, target, count, weight
    return found + 1
