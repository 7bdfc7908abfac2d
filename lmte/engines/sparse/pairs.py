"""The sparse engine's histories for two marks.

An animal left one linked history, or at most one history of each mark. So the latent histories that the
data allow are the linked ones, and the pairs of a first-mark and a second-mark history, either possibly
empty.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmte.autodiff.tape import Tape, Value, log
from lmte.data import TwoMarkHistories, distinct
from lmte.data.histories import FIRST, LINKED, SECOND
from lmte.engines.history_products import HistoryTerm, MatrixProducts, ScalarProducts, only_entry
from lmte.engines.sparse.cumulants import SparseTerm, dimensions_lost, require_few_rows
from lmte.engines.sparse.graph import require_memory
from lmte.engines.sparse.pair_table import PairTable, dimensions_lost_in_table
from lmte.engines.support import fewest_animals, largest_matching
from lmte.engines.terms import (
    ExcessOverBound,
    ImpossibleData,
    LikelihoodTerms,
    Term,
    falling_factorial,
    log_factorials,
    stirling_error,
    weighted_logs,
)
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.vectors import Matrix, scaled
from lmte_kernels.sparse.pairs import pair_factors

_REMEDY = "Split the study by site or by season, or fit the histories of one mark alone."
# With this many distinct histories of each mark, it pays to eliminate those of one.
_TABLE_FROM = 10
# So short a part of a pair's history takes some thousands of forms, which the pairs share.
_OCCASIONS_OF_A_PART, _MOST_PARTS = 6, 4


@dataclass(frozen=True)
class Pairs:
    link: Any  # a row for each pair, a column for each distinct unlinked history
    y: np.ndarray
    words: Any  # the factors of each pair's probability
    cells: np.ndarray  # each pair's two histories, numbered from 1 within their marks; 0 is the empty one


def two_marks(
    sample: TwoMarkHistories,
    chain: Chain,
    events: Sequence[Sequence[Value]],
    tape: Tape,
    excess: ExcessOverBound,
) -> LikelihoodTerms:
    """Linked histories are known animals, so their multinomial splits off, and the rest are N less their
    number. `events` has each occasion's chances of the codes, given a capture.
    """
    matrix, counts, _ = distinct(sample)
    linked = (matrix == LINKED).any(axis=1)
    factors, segment, event = _factor_table(chain, events)
    possible = np.array([any(factor.values()) for factor in factors])
    pairs = unlinked_pairs(matrix[~linked], counts[~linked], possible, segment, event)
    fewest = _fewest_animals_by_pair(pairs)
    known, unlinked = (
        int(counts[linked].sum()),
        _fewest_unlinked(pairs) if fewest is None else float(fewest.sum()),
    )
    above = excess(known + unlinked)
    size, others = above + (known + unlinked), above + unlinked
    words = _linked_words(matrix[linked], segment, event)
    if not possible[words.indices].all():
        raise ImpossibleData("A linked history")
    parts = LikelihoodTerms(falling_factorial(size, others) - log_factorials(counts[linked], exact=False))
    if chain.renewal is None:
        parts += LikelihoodTerms(terms=[HistoryTerm(MatrixProducts(words, factors, tape), counts[linked])])
        products: ScalarProducts = MatrixProducts(pairs.words, factors, tape)
    else:
        weights = [only_entry(factor) if can else 1.0 for factor, can in zip(factors, possible)]
        parts += LikelihoodTerms(weighted_logs(zip((counts[linked] @ words).tolist(), weights), str))
        products = ScalarProducts(pairs.words, tape.slots(weights), _parts_of_study(segment, event))
    if unlinked == 0:
        return parts + LikelihoodTerms(log(only_entry(factors[segment[0, -1]])) * others)
    inside = above != 0 and possible[segment[0, -1]]
    if fewest is not None and inside and pairs.cells.max(axis=0).min() >= _TABLE_FROM:
        lost = dimensions_lost_in_table(pairs.cells, fewest)
        term: Term = PairTable(pairs.cells, pairs.y, products, tape.slot(others))
    else:
        lost = dimensions_lost(pairs.link, pairs.y, unlinked)
        term = SparseTerm(pairs.link, pairs.y, products, tape.slot(others))
    correction = stirling_error(others) - stirling_error(above) * lost
    return parts + LikelihoodTerms(correction, [term], correction)


def _factor_table(
    chain: Chain, events: Sequence[Sequence[Value]]
) -> tuple[list[Matrix], np.ndarray, np.ndarray]:
    """Every factor of a history's probability, and the tables that `pair_factors` finds them by."""
    forward, width = ForwardProbabilities(chain), len(chain.steps)
    factors: list[Matrix] = []
    segment = np.zeros((width + 1, width + 1), dtype=np.int32)
    for last in range(-1, width):
        segment[last + 1, last + 1 :] = len(factors) + np.arange(width - last)
        factors += [forward.m_array_cell(last, t) for t in range(last + 1, width + 1)]
    event = np.zeros((width, LINKED + 1), dtype=np.int32)
    event[:, 1:] = len(factors) + np.arange(width * LINKED).reshape(width, LINKED)
    factors += [
        {i: scaled({i: 1.0}, probability) for i in chain.captured} for own in events for probability in own
    ]
    return factors, segment, event


def _parts_of_study(segment: np.ndarray, event: np.ndarray) -> np.ndarray:
    """By factor: the part of the study in which its stretch ends, or its capture falls."""
    width = len(event)
    parts = min(max(round(width / _OCCASIONS_OF_A_PART), 2), _MOST_PARTS)
    of_occasion = np.minimum(np.arange(width + 1) * parts // width, parts - 1)
    part, (lasts, nexts) = np.zeros(event.max() + 1, dtype=np.int64), np.triu_indices(width + 1)
    part[segment[lasts, nexts]], part[event[:, 1:]] = of_occasion[nexts], of_occasion[:-1, None]
    return part


def _linked_words(matrix: np.ndarray, segment: np.ndarray, event: np.ndarray) -> Any:
    letters, indptr = [], [0]
    for row in matrix:
        captures = np.flatnonzero(row)
        for last, t in zip([0, *(captures + 1)], [*captures, len(row)]):
            letters += [segment[last, t], *([event[t, row[t]]] if t < len(row) else [])]
        indptr.append(len(letters))
    shape = len(matrix), event.max() + 1
    return sparse.csr_array((np.ones(len(letters)), np.array(letters, dtype=np.int32), indptr), shape)


def unlinked_pairs(
    matrix: np.ndarray, counts: np.ndarray, possible: np.ndarray, segment: np.ndarray, event: np.ndarray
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
    indices = np.empty(entries, dtype=np.int32)
    found = pair_factors(first, second, segment, event, possible, pairs, indptr, indices)
    pairs, indptr = pairs[:found], indptr[: found + 1]
    words = sparse.csr_array(
        (np.ones(indptr[-1]), indices[: indptr[-1]], indptr), shape=(found, len(possible))
    )
    rows = (pairs + np.array([-1, len(first) - 2], dtype=np.int32))[pairs > 0]
    starts = np.concatenate([[0], np.cumsum((pairs > 0).sum(axis=1))]).astype(np.int32)
    link = sparse.csr_array((np.ones(len(rows)), rows, starts), shape=(found, len(matrix)))
    return Pairs(link, np.concatenate([counts[mark] for mark in marks]).astype(float), words, pairs)


def _fewest_animals_by_pair(pairs: Pairs) -> np.ndarray | None:
    """If each history can stand alone, the fewest animals come from the most pairings."""
    link, lengths = pairs.link, np.diff(pairs.link.indptr)
    if len(pairs.y) == 0 or np.count_nonzero(lengths == 1) < len(pairs.y):
        return None
    animals, starts = np.zeros(len(lengths)), link.indptr[:-1][lengths == 2]
    animals[lengths == 2] = largest_matching(link.indices[starts], link.indices[starts + 1], pairs.y)
    animals[lengths == 1] = (link @ (pairs.y - animals @ link))[lengths == 1]
    return animals


def _fewest_unlinked(pairs: Pairs) -> float:
    if len(pairs.y) == 0:
        return 0.0
    fewest = fewest_animals(pairs.link.T, pairs.y) if pairs.link.shape[0] else None
    if fewest is None:
        raise ImpossibleData("The unlinked histories")
    return fewest
