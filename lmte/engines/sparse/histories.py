"""The sparse engine's histories for individual histories and misidentification.

Only histories that the data allow are generated, and latent histories with the same captures are summed.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import Histories, distinct
from lmte.engines.history_products import ScalarProducts
from lmte.engines.sparse.cumulants import SparseTerm, require_few_rows
from lmte.engines.sparse.graph import Branch, PathGraph, require_memory
from lmte.engines.sparse.latent_space import USE_RECURSION
from lmte.engines.terms import (
    ExcessOverBound,
    ImpossibleData,
    LikelihoodTerms,
    ghost_data,
    handling_choices,
    log_factorials,
    population,
    stirling_error,
)
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities, Release
from lmte.model.hmm.vectors import scaled

Rows = dict[Hashable, int]
# A way to go on: its chance, the key of the count to which it adds (or None), and the next node.
KeyedEdge = tuple[Value, Any, Any]


def identified(
    sample: Histories, chain: Chain, tape: Tape, excess: ExcessOverBound | None
) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of histories without error. `excess` is None if it is conditional."""
    forward, batch, (matrix, frequencies, lost) = (
        ForwardProbabilities(chain),
        sample.to_batch(),
        distinct(sample),
    )
    require_few_rows(len(matrix), USE_RECURSION)
    captures = [[(t, int(row[t])) for t in np.flatnonzero(row).tolist()] for row in matrix]
    # A conditional likelihood leaves out the animals that were never released with a mark.
    counts: dict[Any, int] = {
        h: count
        for h, count in enumerate(frequencies.tolist())
        if excess or not (lost[h] and len(captures[h]) == 1)
    }
    if excess:
        counts |= {("unmarked", t): count for t, count in enumerate(batch.unmarked.tolist())}
    (rows, y), released = positive_counts(counts), batch.n_marked

    def edges(node: tuple[int | None, Release]) -> Iterator[KeyedEdge]:
        """A node is the history that an animal has begun, if any, and its last capture."""
        h, last = node
        if h is not None:
            t, event = next((capture for capture in captures[h] if capture[0] > last[0]), (None, None))
            if t is None:
                yield 1.0 if lost[h] else forward.never_seen_again(last), None, None
            else:
                yield from (
                    (p, None, (h, (t, state))) for state, p in forward.next_capture(last, t, event).items()
                )
            return
        if excess:
            yield forward.never_seen_again(last), None, None
            for p, release in _next_captures(forward, last, range(last[0] + 1, len(chain.steps))):
                yield p, ("unmarked", release[0]), (None, release)
        for h, ((t, event), *_) in enumerate(captures):
            if excess and t > last[0]:
                yield from (
                    (p, h, (h, (t, state))) for state, p in forward.next_capture(last, t, event).items()
                )
            elif not excess:
                first = scaled(forward.first_state(t, event), int(batch.marked[t]) / released)
                yield from ((p, h, (h, (t, state))) for state, p in first.items())

    graph = PathGraph((None, START), lambda node: branches_of(edges(node), rows))
    choices = handling_choices(batch, False, excess is None, by_batch=False)
    if excess is None:
        # Take away the multinomial of first captures that made the cohorts one latent multinomial.
        marked = batch.marked[batch.marked > 0]
        choices += (
            log_factorials(released, False)
            - log_factorials(marked, False)
            + float(marked @ np.log(marked / released))
        )
        return LikelihoodTerms(-choices, [enumerated_term(graph, y, tape, float(released))])
    animals = population(batch, excess, tape)
    correction = animals.edge_correction + (
        stirling_error(animals.size) - stirling_error(animals.never_marked)
    )
    return LikelihoodTerms(correction - choices, [enumerated_term(graph, y, tape, animals.size)], correction)


def _next_captures(
    forward: ForwardProbabilities, last: Release, occasions: range
) -> list[tuple[Value, Release]]:
    return [(p, (t, state)) for t in occasions for state, p in forward.next_capture(last, t).items()]


def misidentified(sample: Histories, chain: Chain, tape: Tape, excess: ExcessOverBound) -> LikelihoodTerms:
    accuracy, forward, width = chain.by_occasion("accuracy"), ForwardProbabilities(chain), len(chain.steps)
    data = ghost_data(sample, accuracy, excess)
    require_few_rows(len(data.real) + width, USE_RECURSION)
    captures = [np.flatnonzero(row).tolist() for row in data.real]
    counts: dict[Any, int] = {("real", h): count for h, count in enumerate(data.counts.tolist())}
    rows, y = positive_counts(
        counts | {("single", t): count for t, count in enumerate(data.singles.tolist())}
    )

    def edges(node: tuple[Any, Release]) -> Iterator[KeyedEdge]:
        """A node is whose history this is (a real one's number, or how many correct captures so far), and
        the last capture.
        """
        whose, last = node
        if whose == "root":
            yield 1.0, None, ("none", START)
            yield from ((1.0, ("real", h), (h, START)) for h in range(len(captures)))
            return
        due = width if isinstance(whose, str) else next((t for t in captures[whose] if t > last[0]), width)
        for probability, (t, state) in _next_captures(forward, last, range(last[0] + 1, min(due + 1, width))):
            if t == due:
                yield probability * accuracy[t], None, (whose, (t, state))
                continue
            yield probability * (1 - accuracy[t]), ("single", t), (whose, (t, state))
            if whose == "none":
                yield probability * accuracy[t], ("single", t), ("one", (t, state))
        if due == width:
            yield forward.never_seen_again(last), None, None

    require_memory(2 ** int(np.count_nonzero(data.singles)), bytes_per_history(width), USE_RECURSION)
    graph = PathGraph(("root", START), lambda node: branches_of(edges(node), rows))
    correction = stirling_error(data.size) - stirling_error(data.others) + data.edge_correction
    return LikelihoodTerms(correction, [enumerated_term(graph, y, tape, data.size)], correction)


def positive_counts(counts: dict[Any, int]) -> tuple[Rows, np.ndarray]:
    keys = [key for key, count in counts.items() if count > 0]
    return {key: row for row, key in enumerate(keys)}, np.array([counts[key] for key in keys], dtype=float)


def branches_of(edges: Iterable[KeyedEdge], rows: Rows) -> Iterator[Branch]:
    """A history that would add to a zero count is never generated."""
    return (
        Branch(weight, rows.get(key, -1), child) for weight, key, child in edges if key is None or key in rows
    )


def bytes_per_history(occasions: int) -> int:
    """Two CSR matrices, in which a history has an entry for about half the occasions, and working vectors."""
    return 16 * occasions + 130


def enumerated_term(graph: PathGraph, y: np.ndarray, tape: Tape, size: Value) -> SparseTerm:
    """Enumerate the paths into A and pi, and return their saddlepoint term. Rows with y = 0 belong to others."""
    if graph.size == 0:
        raise ImpossibleData
    require_memory(graph.size, bytes_per_history(2 * graph.entries // graph.size), USE_RECURSION)
    labels, rows = np.append(np.cumsum(y > 0) - 1, -1)[graph.labels], int(np.count_nonzero(y))
    slots, factor = np.unique(tape.slots(branch.weight for branch in graph.branches), return_inverse=True)
    late = np.zeros(len(slots), dtype=bool)
    late[factor] = (labels < 0) | (labels >= rows // 2)
    products = ScalarProducts(graph.by_history(factor, len(slots)), slots, late)
    return SparseTerm(graph.by_history(labels, rows), y[y > 0], products, tape.slot(size))
