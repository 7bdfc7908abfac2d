"""The latent histories behind histories of two marks are enumerated here.

An animal left one linked history, or at most one history of each mark. So the latent histories that the data
allow are the linked ones, and the pairs of a first-mark and a second-mark history, either possibly empty.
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
from lmte.engines.factorials import falling_factorial, log_factorials, stirling_error
from lmte.engines.history_products import HistoryTerm, MatrixProducts, Products, ScalarProducts, only_entry
from lmte.engines.sparse.cumulants import SparseTerm, dimensions_lost, require_few_rows
from lmte.engines.sparse.graph import require_memory
from lmte.engines.sparse.pair_table import PairTable, dimensions_lost_in_table
from lmte.engines.support import fewest_animals, largest_matching
from lmte.engines.terms import ExcessOverBound, ImpossibleData, LikelihoodTerms, Term, weighted_logs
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
    """This lists the pairs of unlinked histories that could belong to one animal, with the counts y."""

    link: Any  # a row for each pair, a column for each distinct unlinked history
    y: np.ndarray
    factor_rows: Any  # the factors of each pair's probability
    cells: np.ndarray  # each pair's two histories, numbered from 1 within their marks; 0 is the empty one


def two_marks(
    sample: TwoMarkHistories,
    chain: Chain,
    events: Sequence[Sequence[Value]],
    tape: Tape,
    excess: ExcessOverBound,
) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of histories of two marks.

    Linked histories are known animals, so their multinomial splits off, and the rest are N less their number.
    `events` has each occasion's probabilities of the codes, given a capture.
    """
    matrix, counts, _ = distinct(sample)
    linked = (matrix == LINKED).any(axis=1)
    factors, segment, event = _factor_table(chain, events)
    possible = np.array([any(factor.values()) for factor in factors])
    pairs = unlinked_pairs(matrix[~linked], counts[~linked], possible, segment, event)
    fewest = _fewest_animals_by_pair(pairs)
    known = int(counts[linked].sum())
    unlinked = _fewest_unlinked(pairs) if fewest is None else float(fewest.sum())
    above = excess(known + unlinked)
    size, others = above + (known + unlinked), above + unlinked
    # Paired with the empty history, a linked one keeps its codes.
    _, factor_rows = _possible_pairs(matrix[linked], np.zeros((1, matrix.shape[1])), possible, segment, event)
    if factor_rows.shape[0] < linked.sum():
        raise ImpossibleData("A linked history")
    parts = LikelihoodTerms(falling_factorial(size, others) - log_factorials(counts[linked], exact=False))
    if chain.renewal is None:
        linked_term = HistoryTerm(MatrixProducts(factor_rows, factors, tape), counts[linked])
        parts += LikelihoodTerms(terms=[linked_term])
        products: Products = MatrixProducts(pairs.factor_rows, factors, tape)
    else:
        weights = [only_entry(factor) if can else 1.0 for factor, can in zip(factors, possible)]
        parts += LikelihoodTerms(weighted_logs(zip((counts[linked] @ factor_rows).tolist(), weights), str))
        products = ScalarProducts(pairs.factor_rows, tape.slots(weights), _parts_of_study(segment, event))
    if unlinked == 0:
        return parts + LikelihoodTerms(log(only_entry(factors[segment[0, -1]])) * others)
    is_inside = above != 0 and possible[segment[0, -1]]
    if fewest is not None and is_inside and pairs.cells.max(axis=0).min() >= _TABLE_FROM:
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
    """Return every factor of a history's probability, and the tables that `pair_factors` finds them by."""
    forward, width = ForwardProbabilities(chain), len(chain.steps)
    factors: list[Matrix] = []
    segment = np.zeros((width + 1, width + 1), dtype=np.int32)
    for last in range(-1, width):
        segment[last + 1, last + 1 :] = len(factors) + np.arange(width - last)
        factors += [forward.m_array_cell(last, t) for t in range(last + 1, width + 1)]
    event = np.zeros((width, LINKED + 1), dtype=np.int32)
    event[:, 1:] = len(factors) + np.arange(width * LINKED).reshape(width, LINKED)
    for of_occasion in events:
        factors += [{i: scaled({i: 1.0}, p) for i in chain.captured} for p in of_occasion]
    return factors, segment, event


def _parts_of_study(segment: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Return for each factor the part of the study in which its stretch ends, or its capture falls."""
    width = len(event)
    parts = min(max(round(width / _OCCASIONS_OF_A_PART), 2), _MOST_PARTS)
    of_occasion = np.minimum(np.arange(width + 1) * parts // width, parts - 1)
    part, (lasts, nexts) = np.zeros(event.max() + 1, dtype=np.int64), np.triu_indices(width + 1)
    part[segment[lasts, nexts]], part[event[:, 1:]] = of_occasion[nexts], of_occasion[:-1, None]
    return part


def _possible_pairs(
    first: np.ndarray, second: np.ndarray, possible: np.ndarray, segment: np.ndarray, event: np.ndarray
) -> tuple[np.ndarray, Any]:
    """Return the possible pairs of rows of `first` and `second`, and a CSR row of factors for each."""
    n_pairs = len(first) * len(second)
    entries = n_pairs + 2 * int(np.count_nonzero(first) * len(second) + np.count_nonzero(second) * len(first))
    require_memory(n_pairs, 16 * entries / max(n_pairs, 1) + 150, _REMEDY, "pairs of histories")
    pairs, indptr = np.empty((n_pairs, 2), dtype=np.int32), np.zeros(n_pairs + 1, dtype=np.int32)
    indices = np.empty(entries, dtype=np.int32)
    first, second = np.ascontiguousarray(first, np.uint8), np.ascontiguousarray(second, np.uint8)
    found = pair_factors(first, second, segment, event, possible, pairs, indptr, indices)
    arrays = np.ones(indptr[found]), indices[: indptr[found]], indptr[: found + 1]
    return pairs[:found], sparse.csr_array(arrays, shape=(found, len(possible)))


def unlinked_pairs(
    matrix: np.ndarray, counts: np.ndarray, possible: np.ndarray, segment: np.ndarray, event: np.ndarray
) -> Pairs:
    """Return the possible pairs of the unlinked histories in `matrix`, with their link matrix."""
    require_few_rows(len(matrix), _REMEDY)
    marks = [(matrix == mark).any(axis=1) for mark in (FIRST, SECOND)]
    first, second = (np.vstack([np.zeros(matrix.shape[1]), matrix[mark] > 0]) for mark in marks)
    pairs, factor_rows = _possible_pairs(first, second, possible, segment, event)
    rows = (pairs + np.array([-1, len(first) - 2], dtype=np.int32))[pairs > 0]
    starts = np.concatenate([[0], np.cumsum((pairs > 0).sum(axis=1))]).astype(np.int32)
    link = sparse.csr_array((np.ones(len(rows)), rows, starts), shape=(len(pairs), len(matrix)))
    return Pairs(link, np.concatenate([counts[mark] for mark in marks]).astype(float), factor_rows, pairs)


def _fewest_animals_by_pair(pairs: Pairs) -> np.ndarray | None:
    """Return each pair's animals when they are fewest in all; None unless each history can stand alone.

    The fewest animals then come from the most pairings, which is a maximum matching.
    """
    link, lengths = pairs.link, np.diff(pairs.link.indptr)
    if len(pairs.y) == 0 or np.count_nonzero(lengths == 1) < len(pairs.y):
        return None
    animals, starts = np.zeros(len(lengths)), link.indptr[:-1][lengths == 2]
    animals[lengths == 2] = largest_matching(link.indices[starts], link.indices[starts + 1], pairs.y)
    animals[lengths == 1] = (link @ (pairs.y - animals @ link))[lengths == 1]
    return animals


def _fewest_unlinked(pairs: Pairs) -> float:
    """Return the fewest animals that can have left the unlinked histories, by a linear programme."""
    if len(pairs.y) == 0:
        return 0.0
    fewest = fewest_animals(pairs.link.T, pairs.y) if pairs.link.shape[0] else None
    if fewest is None:
        raise ImpossibleData("The unlinked histories")
    return fewest
