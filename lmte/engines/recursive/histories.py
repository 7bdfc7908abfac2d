"""The likelihood of individual histories, given their first captures, is a product of m-array cells.

If every capture leaves an animal in one state, as in the Cormack-Jolly-Seber model, the cells are numbers and
the m-array is sufficient. Otherwise they are small matrices, multiplied in the order of each history.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lmte.autodiff.tape import Tape
from lmte.data import Histories, distinct
from lmte.data.histories import batch_counts_of, m_array_of
from lmte.data.summaries import first_capture, last_capture
from lmte.engines.factorials import handling_choices, log_factorials
from lmte.engines.history_products import HistoryTerm, MatrixProducts, only_entry
from lmte.engines.terms import ImpossibleData, LikelihoodTerms, weighted_logs
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.state_variables import SEEN
from lmte.model.hmm.vectors import Matrix


def history_recaptures(sample: Histories, chain: Chain, tape: Tape, exact: bool) -> LikelihoodTerms:
    """Return the log-likelihood of what followed the first captures."""
    forward = ForwardProbabilities(chain)
    is_sufficient = chain.renewal is not None and not chain.space.emitter
    constant = tape.given(sample, partial(history_orderings, exact=exact), where=True)
    if is_sufficient:
        wanted = m_array_of(sample) > 0
        if tape.is_rebindable:
            # Other data may have any cell that follows a release.
            wanted[1:] = np.triu(wanted.any(axis=1, keepdims=True) | wanted)[1:]
        cells = [(row - 1, u, SEEN) for row, u in np.argwhere(wanted).tolist()]
    else:
        cells, by_history = _cells_of_histories(sample, chain.space.n_events)
    factors: list[Matrix] = [
        forward.m_array_cell(t, u, event) if t >= 0 else {0: forward.first_state(u, event)}
        for t, u, event in cells
    ]

    def describe(position: int) -> str:
        """Return the m-array cell at a position of `cells` in words, for an error."""
        (t, u, _), place = cells[position], chain.calendar.place
        then = "no further capture" if u == len(chain.steps) else f"the next in {place(u)}"
        return f"A capture in {place(t)} with {then}" if t >= 0 else f"A first capture in {place(u)}"

    if is_sufficient:
        probabilities = list(map(only_entry, factors))
        wanted[wanted] = [probability != 0 for probability in probabilities]
        m_array = tape.given(sample, m_array_of, wanted)
        counts = (m_array[t + 1][u] for t, u, _ in cells)
        return LikelihoodTerms(weighted_logs(zip(counts, probabilities), describe) + constant)
    if impossible := [position for position, factor in enumerate(factors) if not any(factor.values())]:
        raise ImpossibleData(describe(impossible[0]))
    products = MatrixProducts(by_history, factors, tape)
    return LikelihoodTerms(constant, [HistoryTerm(products, distinct(sample)[1])])


def history_orderings(sample: Histories, exact: bool) -> float:
    """Return the log of the ways to deal the histories out among the animals released.

    That is the likelihood's constant.
    """
    batch = batch_counts_of(sample)
    orderings = log_factorials([batch.marked, batch.lost], exact) - log_factorials(distinct(sample)[1], exact)
    return orderings - handling_choices(batch, exact, conditional=True, by_batch=False)


def orderings_of_first_states(sample: Histories, exact: bool) -> float:
    """Return the log of the ways to deal each occasion's first captures among their recorded states.

    `history_orderings` counts those, but a likelihood given release takes the first state as given.
    """
    if not sample.design.states:
        return 0.0
    (matrix, counts, lost), batch = distinct(sample), batch_counts_of(sample)
    first = first_capture(matrix)
    cohorts = [first, matrix[np.arange(len(matrix)), first], lost & (first == last_capture(matrix))]
    sizes = np.bincount(np.unique(np.column_stack(cohorts), axis=0, return_inverse=True)[1].ravel(), counts)
    return log_factorials([batch.marked, batch.lost], exact) - log_factorials(sizes, exact)


def _cells_of_histories(sample: Histories, n_events: int) -> tuple[list[tuple[int, int, int]], Any]:
    """Return the m-array cells that occur, and a CSR matrix whose row for each history lists its cells.

    A cell is (last capture, next capture, event). The last is -1 before a first capture, and the next is the
    number of occasions if there was none.
    """
    matrix, _, lost = distinct(sample)
    codes = np.column_stack([matrix, ~lost])
    history, ends = np.nonzero(codes)
    starts = np.where(np.diff(history, prepend=-1) > 0, 0, np.roll(ends, 1) + 1)
    places = starts, ends, codes[history, ends]
    occurs = np.zeros((codes.shape[1], codes.shape[1], n_events), dtype=bool)
    occurs[places] = True
    positions = (np.cumsum(occurs) - 1).reshape(occurs.shape)[places]
    cells = [(row - 1, u, event) for row, u, event in np.argwhere(occurs).tolist()]
    indptr = np.searchsorted(history, np.arange(len(matrix) + 1))
    return cells, sparse.csr_array((np.ones(len(positions)), positions, indptr), (len(matrix), len(cells)))
