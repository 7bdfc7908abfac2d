"""The sparse engine's histories for individual histories and misidentification.

Only histories that the data allow are generated, and latent histories with the same captures are summed.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import BatchCounts, Histories, columns_of, distinct
from lmte.engines.history_products import ScalarProducts
from lmte.engines.sparse.cumulants import SparseTerm, require_few_rows
from lmte.engines.sparse.graph import Branch, PathGraph, require_memory
from lmte.engines.sparse.latent_space import USE_RECURSION
from lmte.engines.terms import (
    ExcessOverBound,
    ImpossibleData,
    LikelihoodTerms,
    Term,
    falling_factorial,
    ghost_data,
    handling_choices,
    log_factorials,
    population,
    stirling_error,
    weighted_logs,
)
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities, Release, by_occasion

Rows = dict[Hashable, int]
# A way to go on: its chance, the key of the count to which it adds (or None), and the next node.
Way = tuple[Value, Any, Any]


class Marking(NamedTuple):
    """What the data say of marked animals."""

    counts: dict[Any, int]
    at_first_capture: Callable[[Release], list[tuple[Any, Any]]]  # each key and next node
    afterwards: Callable[[Any], Iterable[Way]]


def marked_animals(
    batch: BatchCounts,
    marking: Marking,
    chain: Chain,
    tape: Tape,
    excess: ExcessOverBound | None,
    exact: bool,
) -> LikelihoodTerms:
    """`batch` has the first captures. `excess` is None for a conditional likelihood."""
    forward, columns, counts = ForwardProbabilities(chain), columns_of(batch), marking.counts
    column_of = columns.of_occasion.tolist()
    if excess is None:
        counts = {key: count for key, count in counts.items() if key[0] != "lost"}
    else:
        counts |= {("unmarked", column): count for column, count in enumerate(batch.unmarked.tolist())}
    rows, y = _positive(counts)
    released = batch.n_marked

    def ways(node: tuple[Any, ...]) -> Iterator[Way]:
        if node[0] != "unmarked":
            yield from marking.afterwards(node)
        elif excess is None:
            for span, marked in zip(columns.spans, batch.marked.tolist()):
                for t, cohort in zip(span, forward.cohort(span)):
                    for state, share in cohort.items():
                        probability = share * (marked / released)
                        yield from ((probability, *way) for way in marking.at_first_capture((t, state)))
        else:
            yield forward.never_seen_again(node[1]), None, None
            for probability, release in _next_captures(
                forward, node[1], range(node[1][0] + 1, len(column_of))
            ):
                yield probability, ("unmarked", column_of[release[0]]), ("unmarked", release)
                yield from ((probability, *way) for way in marking.at_first_capture(release))

    graph = PathGraph(("unmarked", START), lambda node: _labelled(ways(node), rows))
    choices = handling_choices(batch, exact, excess is None, by_batch=False)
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
        animals = population(batch, excess, tape)
        size, never_marked, correction = animals.size, animals.never_marked, animals.edge_correction
    if exact:
        unseen = [(never_marked, forward.never_seen_again(START))]
        closed_form = weighted_logs(unseen, lambda _: "An animal that is never caught, and so a free N,")
        closed_form += falling_factorial(size, never_marked) - log_factorials(y, exact=True)
        return LikelihoodTerms(closed_form - choices, [_KnownHistories(graph, y, tape)])
    if excess is not None:
        correction += stirling_error(size) - stirling_error(never_marked)
    return LikelihoodTerms(correction - choices, [_term(graph, y, tape, size)], correction)


def _next_captures(
    forward: ForwardProbabilities, last: Release, occasions: Iterable[int]
) -> list[tuple[Value, Release]]:
    return [
        (probability, (t, state))
        for t in occasions
        for state, probability in forward.next_capture(last, t).items()
    ]


def history_marking(sample: Histories, chain: Chain) -> Marking:
    forward, (matrix, frequencies, lost) = ForwardProbabilities(chain), distinct(sample)
    require_few_rows(len(matrix), USE_RECURSION)
    captures = [np.flatnonzero(row).tolist() for row in matrix]
    keys = [
        ("lost" if gone and len(own) == 1 else "history", h)
        for h, (own, gone) in enumerate(zip(captures, lost))
    ]

    def at_first_capture(release: Release) -> list[tuple[Any, Any]]:
        return [(keys[h], ("history", h, release)) for h, own in enumerate(captures) if own[0] == release[0]]

    def afterwards(node: tuple[str, int, Release]) -> Iterator[Way]:
        _, h, last = node
        due = [t for t in captures[h] if t > last[0]][:1]
        yield from (
            (probability, None, ("history", h, then))
            for probability, then in _next_captures(forward, last, due)
        )
        if not due:
            yield 1.0 if lost[h] else forward.never_seen_again(last), None, None

    return Marking(dict(zip(keys, frequencies.tolist())), at_first_capture, afterwards)


def misidentified(sample: Histories, chain: Chain, tape: Tape, excess: ExcessOverBound) -> LikelihoodTerms:
    accuracy, forward, width = by_occasion(chain, "accuracy"), ForwardProbabilities(chain), len(chain.steps)
    data = ghost_data(sample, accuracy, excess)
    require_few_rows(len(data.real) + width, USE_RECURSION)
    captures = [np.flatnonzero(row).tolist() for row in data.real]
    counts: dict[Any, int] = {("real", h): count for h, count in enumerate(data.counts.tolist())}
    rows, y = _positive(counts | {("single", t): count for t, count in enumerate(data.singles.tolist())})

    def ways(node: tuple[Any, Release]) -> Iterator[Way]:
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

    require_memory(2 ** int(np.count_nonzero(data.singles)), _bytes_each(width), USE_RECURSION)
    graph = PathGraph(("root", START), lambda node: _labelled(ways(node), rows))
    correction = stirling_error(data.size) - stirling_error(data.others) + data.edge_correction
    return LikelihoodTerms(correction, [_term(graph, y, tape, data.size)], correction)


def _positive(counts: dict[Any, int]) -> tuple[Rows, np.ndarray]:
    keys = [key for key, count in counts.items() if count > 0]
    return {key: row for row, key in enumerate(keys)}, np.array([counts[key] for key in keys], dtype=float)


def _labelled(ways: Iterable[Way], rows: Rows) -> Iterator[Branch]:
    """A history that would add to a zero count is never generated."""
    return (
        Branch(weight, rows.get(key, -1), child) for weight, key, child in ways if key is None or key in rows
    )


def _bytes_each(occasions: int) -> int:
    """Two CSR matrices, in which a history has an entry for about half the occasions, and working vectors."""
    return 16 * occasions + 130


def _enumerated(graph: PathGraph, labels: np.ndarray, rows: int, tape: Tape) -> tuple[Any, ScalarProducts]:
    """A, transposed, and pi."""
    if graph.size == 0:
        raise ImpossibleData
    require_memory(graph.size, _bytes_each(2 * graph.entries // graph.size), USE_RECURSION)
    slots, factor = np.unique(tape.slots(branch.weight for branch in graph.branches), return_inverse=True)
    late = np.zeros(len(slots), dtype=bool)
    late[factor] = (labels < 0) | (labels >= rows // 2)
    return graph.by_history(labels, rows), ScalarProducts(graph.by_history(factor, len(slots)), slots, late)


def _term(graph: PathGraph, y: np.ndarray, tape: Tape, size: Value) -> SparseTerm:
    """The rows that are 0 in y belong to other terms."""
    labels = np.append(np.cumsum(y > 0) - 1, -1)[graph.labels]
    link, products = _enumerated(graph, labels, int(np.count_nonzero(y)), tape)
    return SparseTerm(link, y[y > 0], products, tape.slot(size))


class _KnownHistories(Term):
    """The sum of count * log(probability), where every path adds to one count at most."""

    def __init__(self, graph: PathGraph, y: np.ndarray, tape: Tape) -> None:
        (self._link, self._products), self._y = _enumerated(graph, graph.labels, len(y), tape), y
        if len(np.unique(self._link.indices)) < len(y):
            raise ImpossibleData("A recorded history")

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        link, log_pi, logs = self._link, self._products.logs(values), np.full(len(self._y), -np.inf)
        np.logaddexp.at(logs, link.indices, log_pi[np.diff(link.indptr) > 0])
        self._products.reverse_mode(values, (link @ self._y) * np.exp(log_pi - link @ logs), adjoint)
        return float(self._y @ logs)
