"""The sparse engine's histories for two marks.

An animal left one linked history, or at most one history of each mark. So the latent histories that the
data allow are the linked ones, and the pairs of a first-mark and a second-mark history, either possibly
empty.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmte.data import TwoMarkHistories
from lmte.data.histories import FIRST, LINKED, SECOND
from lmte.engines.graph import require_memory
from lmte.engines.sparse import SparseTerm, dimensions_lost, require_few_rows
from lmte.engines.support import fewest_animals, largest_matching
from lmte.engines.terms import (
    Excess,
    ImpossibleData,
    Parts,
    falling_factorial,
    log_factorials,
    stirling_error,
    weighted_logs,
)
from lmte.model.captures import START, Segments, mark_events
from lmte.model.process import Chain
from lmte.model.tape import Tape, Value, log
from lmte_kernels.pairs import pair_factors

_REMEDY = "Split the study by site or by season, or fit the histories of one mark alone."


@dataclass(frozen=True)
class Pairs:
    link: Any  # a row for each pair, a column for each distinct unlinked history
    y: np.ndarray
    factors: Any
    weights: list[Value]


def two_marks(sample: TwoMarkHistories, chain: Chain, tape: Tape, excess: Excess) -> Parts:
    """Linked histories are known animals, so their multinomial splits off, and the rest are N less their
    number.
    """
    matrix, counts, _ = sample._distinct
    linked = (matrix == LINKED).any(axis=1)
    weights, segment, event = _factor_table(chain)
    pairs = unlinked_pairs(matrix[~linked], counts[~linked], weights, segment, event)
    known, unlinked = int(counts[linked].sum()), _fewest_unlinked(pairs)
    above = excess(known + unlinked)
    size, others = above + (known + unlinked), above + unlinked
    uses = np.zeros(len(weights), dtype=np.int64)
    for row, count in zip(matrix[linked], counts[linked]):
        captures = np.flatnonzero(row)
        uses[segment[[0, *(captures + 1)], [*captures, len(row)]]] += count
        uses[event[captures, row[captures]]] += count
    closed_form = weighted_logs(zip(uses.tolist(), weights), lambda _: "A linked history")
    closed_form += falling_factorial(size, others) - log_factorials(counts[linked], exact=False)
    if unlinked == 0:
        return Parts(closed_form + log(weights[segment[0, -1]]) * others)
    closed_form += stirling_error(others) - stirling_error(above) * dimensions_lost(
        pairs.link, pairs.y, unlinked
    )
    slots = tape.slots(weight if weight != 0 else 1.0 for weight in weights)
    return Parts(closed_form, [SparseTerm(pairs.link, pairs.y, pairs.factors, slots, tape.slot(others))])


def _factor_table(chain: Chain) -> tuple[list[Value], np.ndarray, np.ndarray]:
    """Every factor of a history's probability, and the tables that `pair_factors` finds them by."""
    segments, width = Segments(chain), len(chain.steps)
    weights: list[Value] = []
    segment, event = (
        np.zeros((width + 1, width + 1), dtype=np.int32),
        np.zeros((width, LINKED + 1), dtype=np.int32),
    )
    for last in range(START, width):
        segment[last + 1, last + 1 :] = len(weights) + np.arange(width - last)
        weights += [
            *(segments.next_capture(last, t) for t in range(last + 1, width)),
            segments.no_capture(last),
        ]
    for t, chances in enumerate(mark_events(chain)):
        event[t, 1:] = len(weights) + np.arange(LINKED)
        weights += chances
    return weights, segment, event


def unlinked_pairs(
    matrix: np.ndarray, counts: np.ndarray, weights: list[Value], segment: np.ndarray, event: np.ndarray
) -> Pairs:
    require_few_rows(len(matrix), _REMEDY)
    marks = [(matrix == mark).any(axis=1) for mark in (FIRST, SECOND)]
    first, second = (
        np.vstack([np.zeros(matrix.shape[1]), matrix[mark] > 0]).astype(np.uint8) for mark in marks
    )
    n_pairs = len(first) * len(second)
    entries = n_pairs + 2 * (int(first.sum()) * len(second) + int(second.sum()) * len(first))
    require_memory(n_pairs, 16 * entries / n_pairs + 150, _REMEDY, "pairs of histories")
    pairs, indptr = np.empty((n_pairs, 2), dtype=np.int32), np.zeros(n_pairs + 1, dtype=np.int32)
    indices, possible = np.empty(entries, dtype=np.int32), np.array([weight != 0 for weight in weights])
    found = pair_factors(first, second, segment, event, possible, pairs, indptr, indices)
    pairs, indptr = pairs[:found], indptr[: found + 1]
    factors = sparse.csr_array(
        (np.ones(indptr[-1]), indices[: indptr[-1]], indptr), shape=(found, len(weights))
    )
    rows = (pairs + np.array([-1, len(first) - 2], dtype=np.int32))[pairs > 0]
    starts = np.concatenate([[0], np.cumsum((pairs > 0).sum(axis=1))]).astype(np.int32)
    link = sparse.csr_array((np.ones(len(rows)), rows, starts), shape=(found, len(matrix)))
    return Pairs(link, np.concatenate([counts[mark] for mark in marks]).astype(float), factors, weights)


def _fewest_unlinked(pairs: Pairs) -> float:
    if len(pairs.y) == 0:
        return 0.0
    link = pairs.link
    lengths = np.diff(link.indptr)
    if np.count_nonzero(lengths == 1) == len(pairs.y):
        # Each history can stand alone, so the fewest animals come from the most pairings.
        starts = link.indptr[:-1][lengths == 2]
        return float(
            pairs.y.sum() - largest_matching(link.indices[starts], link.indices[starts + 1], pairs.y)
        )
    fewest = fewest_animals(pairs.link.T, pairs.y) if pairs.link.shape[0] else None
    if fewest is None:
        raise ImpossibleData("The unlinked histories")
    return fewest
