"""The sparse engine's histories for batch counts, individual histories and misidentification.

Only histories that the data allow are generated, and latent histories with the same captures are summed.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from lmte.data import BatchCounts, Histories, Sample
from lmte.engines.ghosts import ghost_data
from lmte.engines.graph import MEMORY_LIMIT, Branch, PathGraph, require_memory
from lmte.engines.latent_space import USE_RECURSION, LatentSpace
from lmte.engines.sparse import SparseTerm, require_few_rows
from lmte.engines.terms import (
    Excess,
    ImpossibleData,
    Parts,
    falling_factorial,
    handling_choices,
    log_factorials,
    population,
    stirling_error,
    weighted_logs,
)
from lmte.model.captures import START, Segments, by_occasion
from lmte.model.handling import as_batch
from lmte.model.process import Chain
from lmte.model.spec import Model
from lmte.model.tape import Tape, Value

Rows = dict[Hashable, int]


def marked_animals(
    sample: Sample, model: Model, chain: Chain, tape: Tape, excess: Excess | None, exact: bool
) -> Parts:
    """Batch counts or histories. `excess` is None for a conditional likelihood."""
    batch, segments = as_batch(sample), Segments(chain)
    column_of = batch.design._period_of.tolist() if batch.pooled else range(batch.design.n_occasions)
    counts, marking, after_marking = (
        _history_branches(sample, segments)
        if isinstance(sample, Histories)
        else _batch_branches(batch, model, segments)
    )
    if excess is None:
        counts = {key: count for key, count in counts.items() if key[0] != "lost"}
    else:
        counts |= {("unmarked", column): count for column, count in enumerate(batch.unmarked.tolist())}
    rows, y = _positive(counts)
    released = batch.n_marked

    def branches(node: tuple[Any, ...]) -> Iterator[Branch]:
        if node[0] != "unmarked":
            yield from _labelled(after_marking(node), rows)
        elif excess is None:
            for span, marked in zip(batch._spans, batch.marked.tolist()):
                for t, share in zip(span, segments.marking_shares(span)):
                    yield from _labelled(((share * (marked / released), *way) for way in marking(t)), rows)
        else:
            yield Branch(segments.no_capture(node[1]), -1, None)
            for t in range(node[1] + 1, len(column_of)):
                ways = [(("unmarked", column_of[t]), ("unmarked", t)), *marking(t)]
                yield from _labelled(((segments.next_capture(node[1], t), *way) for way in ways), rows)

    graph = PathGraph(("unmarked", START), branches)
    choices = handling_choices(sample, exact, conditional=excess is None)
    size: Value
    never_marked: Value
    correction: Value
    if excess is None:
        # Take away the multinomial of first captures that was put in to make one latent multinomial of the
        # batches.
        marked = batch.marked[batch.marked > 0]
        choices += (
            log_factorials(released, exact)
            - log_factorials(marked, exact)
            + float(marked @ np.log(marked / released))
        )
        size, never_marked, correction = float(released), 0.0, 0.0
    else:
        animals = population(batch, excess)
        size, never_marked, correction = animals.size, animals.never_marked, animals.edge_correction
    if exact:
        return Parts(_multinomial(graph, y, size, never_marked) - choices)
    if excess is not None:
        correction += stirling_error(size) - stirling_error(never_marked)
    return Parts(correction - choices, [_term(graph, y, tape, size)])


# A way to go on: the key of the count to which it adds (or None), and the next node.
Way = tuple[Any, Any]
Branches = tuple[
    dict[Any, int], Callable[[int], list[Way]], Callable[[Any], Iterable[tuple[Value, Any, Any]]]
]


def _batch_branches(batch: BatchCounts, model: Model, segments: Segments) -> Branches:
    design, width = batch.design, batch.design.n_occasions
    column_of = design._period_of.tolist() if batch.pooled else range(width)
    released = batch.recaptured - batch.lost_recaptured
    _require_few_patterns(batch, model, (released > 0)[:, column_of])
    tables = {
        "marked": batch.marked,
        "lost": batch.lost,
        "released": released,
        "lost again": batch.lost_recaptured,
    }
    counts = {
        (what, *index): int(count) for what, table in tables.items() for index, count in np.ndenumerate(table)
    }

    def marking(t: int) -> list[Way]:
        return [
            (("marked", column_of[t]), ("batch", int(design._period_of[t]), t)),
            (("lost", column_of[t]), None),
        ]

    def after_marking(node: tuple[str, int, int]) -> Iterator[tuple[Value, Any, Any]]:
        _, k, last = node
        yield segments.no_capture(last), None, None
        for t in range(last + 1, width):
            yield segments.next_capture(last, t), ("released", k, column_of[t]), ("batch", k, t)
            yield segments.next_capture(last, t), ("lost again", k, column_of[t]), None

    return counts, marking, after_marking


def _require_few_patterns(batch: BatchCounts, model: Model, recaptured: np.ndarray) -> None:
    """Refuse from the count of capture patterns, before any graph is built."""
    design = batch.design
    marked = batch.marked[design._period_of] if batch.pooled else batch.marked
    patterns = sum(2 ** int(recaptured[design._period_of[t], t + 1 :].sum()) for t in np.flatnonzero(marked))
    if patterns > MEMORY_LIMIT / _bytes_each(design.n_occasions):
        require_memory(
            max(LatentSpace(design, model._with(fixed=())).size, patterns),
            _bytes_each(design.n_occasions),
            USE_RECURSION,
        )


def _history_branches(sample: Histories, segments: Segments) -> Branches:
    matrix, frequencies, lost = sample._distinct
    require_few_rows(len(matrix), USE_RECURSION)
    captures = [np.flatnonzero(row).tolist() for row in matrix]
    keys = [
        ("lost" if gone and len(own) == 1 else "history", h)
        for h, (own, gone) in enumerate(zip(captures, lost))
    ]

    def marking(t: int) -> list[Way]:
        return [(keys[h], ("history", h, 0)) for h, own in enumerate(captures) if own[0] == t]

    def after_marking(node: tuple[str, int, int]) -> Iterator[tuple[Value, Any, Any]]:
        _, h, done = node
        if done + 1 < len(captures[h]):
            yield segments.next_capture(*captures[h][done : done + 2]), None, ("history", h, done + 1)
        else:
            yield 1.0 if lost[h] else segments.no_capture(captures[h][done]), None, None

    return dict(zip(keys, frequencies.tolist())), marking, after_marking


def misidentified(sample: Histories, chain: Chain, tape: Tape, excess: Excess) -> Parts:
    data, segments, width = ghost_data(sample, excess), Segments(chain), len(chain.steps)
    require_few_rows(len(data.real) + width, USE_RECURSION)
    accuracy = by_occasion(chain, "accuracy")
    captures = [np.flatnonzero(row).tolist() for row in data.real]
    counts: dict[Any, int] = {("real", h): count for h, count in enumerate(data.counts.tolist())}
    rows, y = _positive(counts | {("single", t): count for t, count in enumerate(data.singles.tolist())})

    def ways(node: tuple[Any, int]) -> Iterator[tuple[Value, Any, Any]]:
        """A node is whose history this is (a real one's number, or how many correct captures so far), and
        the last capture.
        """
        whose, last = node
        if whose == "root":
            yield 1.0, None, ("none", START)
            yield from ((1.0, ("real", h), (h, START)) for h in range(len(captures)))
            return
        due = width if isinstance(whose, str) else next((t for t in captures[whose] if t > last), width)
        for t in range(last + 1, due):
            yield segments.next_capture(last, t) * (1 - accuracy[t]), ("single", t), (whose, t)
            if whose == "none":
                yield segments.next_capture(last, t) * accuracy[t], ("single", t), ("one", t)
        if due == width:
            yield segments.no_capture(last), None, None
        else:
            yield segments.next_capture(last, due) * accuracy[due], None, (whose, due)

    require_memory(2 ** int(np.count_nonzero(data.singles)), _bytes_each(width), USE_RECURSION)
    graph = PathGraph(("root", START), lambda node: _labelled(ways(node), rows))
    correction = stirling_error(data.size) - stirling_error(data.others) + data.edge_correction
    return Parts(correction, [_term(graph, y, tape, data.size)])


def _positive(counts: dict[Any, int]) -> tuple[Rows, np.ndarray]:
    keys = [key for key, count in counts.items() if count > 0]
    return {key: row for row, key in enumerate(keys)}, np.array([counts[key] for key in keys], dtype=float)


def _labelled(ways: Iterable[tuple[Value, Any, Any]], rows: Rows) -> Iterator[Branch]:
    """A history that would add to a zero count is never generated."""
    return (
        Branch(weight, rows.get(key, -1), child) for weight, key, child in ways if key is None or key in rows
    )


def _bytes_each(occasions: int) -> int:
    """Two CSR matrices, in which a history has an entry for about half the occasions, and working vectors."""
    return 16 * occasions + 130


def _term(graph: PathGraph, y: np.ndarray, tape: Tape, size: Value) -> SparseTerm:
    if graph.size == 0:
        raise ImpossibleData
    require_memory(graph.size, _bytes_each(2 * graph._entries // graph.size), USE_RECURSION)
    slots, factor = np.unique(tape.slots(branch.weight for branch in graph.branches), return_inverse=True)
    link, factors = graph.by_history(graph.labels, len(y)), graph.by_history(factor, len(slots))
    return SparseTerm(link, y, factors, slots, tape.slot(size))


def _multinomial(graph: PathGraph, y: np.ndarray, size: Value, never_marked: Value) -> Value:
    """The exact likelihood of histories, each of which is one path."""
    link = graph.by_history(graph.labels, len(y))
    if link.nnz < len(y):
        raise ImpossibleData("A recorded history")
    uses: list[Value] = (
        graph.by_history(np.arange(len(graph.branches)), len(graph.branches)).T @ (link @ y)
    ).tolist()
    weights = [branch.weight for branch in graph.branches]
    if link.nnz < graph.size:
        uses[0] = never_marked
    elif never_marked != 0:
        raise ImpossibleData("An animal that is never caught, and so a free N,")
    logs = weighted_logs(zip(uses, weights), lambda _: "A recorded history")
    return logs + falling_factorial(size, never_marked) - log_factorials(y, exact=True)
