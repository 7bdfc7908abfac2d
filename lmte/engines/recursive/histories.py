"""The likelihood of individual histories, given their first captures."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lmte.autodiff.tape import Tape
from lmte.data import Histories, distinct
from lmte.data.histories import m_array_of
from lmte.engines.history_products import HistoryTerm, MatrixProducts, only_entry
from lmte.engines.terms import (
    ImpossibleData,
    LikelihoodTerms,
    handling_choices,
    log_factorials,
    weighted_logs,
)
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities


def history_recaptures(sample: Histories, chain: Chain, tape: Tape, exact: bool) -> LikelihoodTerms:
    """Histories that share a stretch between captures share its forward pass.

    Where the chain renews, the stretches are independent, and their numbers are all that matters.
    """
    table, forward = m_array_of(sample), ForwardProbabilities(chain)
    constant = tape.given(sample, partial(history_orderings, exact=exact), where=True)
    wanted = table > 0
    if tape.is_open:
        # Other data may have any stretch that follows a release.
        wanted[1:] = np.triu(wanted.any(axis=1, keepdims=True) | wanted)[1:]
    cells = (np.argwhere(wanted) - [1, 0]).tolist()
    factors = [
        forward.m_array_cell(t, u) if t >= 0 else {0: forward.cohort(range(u, u + 1))[0]} for t, u in cells
    ]

    def describe(position: int) -> str:
        (t, u), place = cells[position], chain.calendar.place
        then = "no further capture" if u == len(chain.steps) else f"the next in {place(u)}"
        return f"A capture in {place(t)} with {then}" if t >= 0 else f"A first capture in {place(u)}"

    if chain.renewal is not None:
        probabilities = list(map(only_entry, factors))
        wanted[wanted] = [probability != 0 for probability in probabilities]
        stretches = tape.given(sample, m_array_of, wanted)
        return LikelihoodTerms(
            weighted_logs(zip((stretches[t + 1][u] for t, u in cells), probabilities), describe) + constant
        )
    for position in (i for i, factor in enumerate(factors) if not any(factor.values())):
        raise ImpossibleData(describe(position))
    matrix, counts, lost = distinct(sample)
    products = MatrixProducts(_words(matrix, lost, table), factors, tape)
    return LikelihoodTerms(constant, [HistoryTerm(products, counts)])


def history_orderings(sample: Histories, exact: bool) -> float:
    """The likelihood's constant: the log of the ways to deal the histories out among the animals released."""
    batch = sample.to_batch()
    orderings = log_factorials([batch.marked, batch.lost], exact) - log_factorials(distinct(sample)[1], exact)
    return orderings - handling_choices(batch, exact, conditional=True, by_batch=False)


def _words(matrix: np.ndarray, lost: np.ndarray, table: np.ndarray) -> Any:
    """Each history's stretches, as positions among the cells of the m-array that are not 0."""
    history, ends = np.nonzero(np.column_stack([matrix, ~lost]))
    starts = np.where(np.diff(history, prepend=-1) > 0, 0, np.roll(ends, 1) + 1)
    letters = (np.cumsum(table > 0) - 1).reshape(table.shape)[starts, ends]
    indptr = np.searchsorted(history, np.arange(len(matrix) + 1))
    return sparse.csr_array((np.ones(len(letters)), letters, indptr), (len(matrix), np.count_nonzero(table)))
