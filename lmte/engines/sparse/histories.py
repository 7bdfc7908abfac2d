"""The latent histories behind individual histories are enumerated here, with or without misidentification.

Only histories that the data allow are generated, and latent histories with the same captures are summed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import Histories, distinct
from lmte.data.histories import batch_counts_of
from lmte.engines.factorials import ghost_data, handling_choices, log_factorials, population, stirling_error
from lmte.engines.history_products import ScalarProducts
from lmte.engines.sparse.cumulants import SparseTerm, require_few_rows
from lmte.engines.sparse.graph import KeyedEdge, PathGraph, graph_of, positive_counts, require_memory
from lmte.engines.sparse.latent_space import USE_RECURSION
from lmte.engines.terms import ExcessOverBound, ImpossibleData, LikelihoodTerms
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities, Release
from lmte.model.hmm.vectors import scaled


def identified(
    sample: Histories, chain: Chain, tape: Tape, excess: ExcessOverBound | None
) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of histories that were read without error.

    `excess` is None for a conditional likelihood.
    """
    forward, batch = ForwardProbabilities(chain), batch_counts_of(sample)
    matrix, frequencies, lost = distinct(sample)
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
        """Yield the edges out of a node: the history that an animal has begun, and its last capture.

        The history is a row of `matrix`, or None while the animal is unmarked.
        """
        h, last = node
        if h is not None:
            t, event = next((capture for capture in captures[h] if capture[0] > last[0]), (None, None))
            if t is None:
                yield 1.0 if lost[h] else forward.never_seen_again(last), None, None
            else:
                for state, p in forward.next_capture(last, t, event).items():
                    yield p, None, (h, (t, state))
            return
        if excess:
            yield forward.never_seen_again(last), None, None
            for p, release in _next_captures(forward, last, range(last[0] + 1, len(chain.steps))):
                yield p, ("unmarked", release[0]), (None, release)
        for h, ((t, event), *_) in enumerate(captures):
            if excess and t > last[0]:
                first = forward.next_capture(last, t, event)
            elif not excess:
                first = scaled(forward.first_state(t, event), int(batch.marked[t]) / released)
            else:
                continue
            yield from ((p, h, (h, (t, state))) for state, p in first.items())

    graph = graph_of((None, START), edges, rows)
    choices = handling_choices(batch, False, excess is None, by_batch=False)
    if excess is None:
        # Take away the multinomial of first captures that made the cohorts one latent multinomial.
        marked = batch.marked[batch.marked > 0]
        orderings = log_factorials(released, False) - log_factorials(marked, False)
        choices += orderings + float(marked @ np.log(marked / released))
        return LikelihoodTerms(-choices, [enumerated_term(graph, y, tape, float(released))])
    animals = population(batch, excess, tape)
    correction = animals.saddlepoint_correction()
    return LikelihoodTerms(correction - choices, [enumerated_term(graph, y, tape, animals.size)], correction)


def _next_captures(
    forward: ForwardProbabilities, last: Release, occasions: range
) -> list[tuple[Value, Release]]:
    """Return each next capture on one of the `occasions`, as its probability and the release after it."""
    return [(p, (t, state)) for t in occasions for state, p in forward.next_capture(last, t).items()]


def misidentified(sample: Histories, chain: Chain, tape: Tape, excess: ExcessOverBound) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of histories in which a misread capture makes a ghost."""
    accuracy, forward, width = chain.by_occasion("accuracy"), ForwardProbabilities(chain), len(chain.steps)
    data = ghost_data(sample, accuracy, excess)
    require_few_rows(len(data.real) + width, USE_RECURSION)
    captures = [np.flatnonzero(row).tolist() for row in data.real]
    counts: dict[Any, int] = {("real", h): count for h, count in enumerate(data.counts.tolist())}
    counts |= {("single", t): count for t, count in enumerate(data.singles.tolist())}
    rows, y = positive_counts(counts)

    def edges(node: tuple[Any, Release]) -> Iterator[KeyedEdge]:
        """Yield the ways to go on from a node, which is whose history this is and the last capture.

        That is the number of a real history, or else whether there was "none" or "one" correct capture so
        far.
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
    graph = graph_of(("root", START), edges, rows)
    correction = stirling_error(data.size) - stirling_error(data.others) + data.edge_correction
    return LikelihoodTerms(correction, [enumerated_term(graph, y, tape, data.size)], correction)


def bytes_per_history(occasions: int) -> int:
    """Return an estimate of the memory that one latent history takes.

    It has working vectors, and an entry in two CSR matrices for about half the occasions.
    """
    return 16 * occasions + 130


def enumerated_term(graph: PathGraph, y: np.ndarray, tape: Tape, size: Value) -> SparseTerm:
    """Enumerate the paths into A and pi, and return the saddlepoint term of `size` animals with counts y.

    Rows with y = 0 belong to other terms.
    """
    if graph.size == 0:
        raise ImpossibleData
    require_memory(graph.size, bytes_per_history(2 * graph.entries // graph.size), USE_RECURSION)
    labels, rows = np.append(np.cumsum(y > 0) - 1, -1)[graph.labels], int(np.count_nonzero(y))
    slots, factor = np.unique(tape.slots(branch.weight for branch in graph.branches), return_inverse=True)
    late = np.zeros(len(slots), dtype=bool)
    late[factor] = (labels < 0) | (labels >= rows // 2)
    products = ScalarProducts(graph.by_history(factor, len(slots)), slots, late)
    return SparseTerm(graph.by_history(labels, rows), y[y > 0], products, tape.slot(size))
