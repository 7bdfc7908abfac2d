"""The counts of batch marks as the fates of an animal in the hand, for engines that follow its mark."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of
from lmte.engines.terms import ExcessOverBound, Superpopulation, population, stirling_error
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import NO_MARK, confusable_marks, readings
from lmte.model.specification.model import Model

# In place of the mark with which an animal is released.
OWN_MARK, NOT_RELEASED = -2, -3


class CaptureOutcome(NamedTuple):
    """A count above zero. Handling is taken as given, so only the reading has a chance."""

    observed: int
    probabilities: dict[int, Value]  # by the mark that the animal really carries
    released_as: int


def capture_outcomes(batch: BatchCounts, chain: Chain, with_unmarked: bool) -> list[list[CaptureOutcome]]:
    """By column. A fate that gives a mark comes before those that read that mark."""
    accounts, possible = accounts_of(batch), confusable_marks(chain.space.model, batch.names)
    table = []
    for column, occasion in enumerate(columns_of(batch).first_sampled):
        outcomes, new_mark = [], accounts.new_mark[column]
        if with_unmarked:
            ways = [*enumerate(batch.given[:, column].tolist())]
            ways += [(NOT_RELEASED, int(batch.lost[column])), (OWN_MARK, int(batch.unmarked[column]))]
            outcomes = [CaptureOutcome(observed, {NO_MARK: 1.0}, mark) for mark, observed in ways if observed]
        read = readings(chain, possible, accounts.in_use[:, column], occasion)
        for j in sorted(read, key=lambda j: j == new_mark):
            probabilities = {k: own[j] for k, own in read.items() if own.get(j, 0.0) != 0}
            ways = [
                (OWN_MARK if new_mark is None else new_mark, int(accounts.released[j, column])),
                (NOT_RELEASED, int(batch.lost_recaptured[j, column])),
            ]
            outcomes += [CaptureOutcome(observed, probabilities, mark) for mark, observed in ways if observed]
        table.append(outcomes)
    return table


def whole_population(
    batch: BatchCounts, chain: Chain, excess: ExcessOverBound, tape: Tape
) -> tuple[Value, Value]:
    """N, and what turns Stirling's formula into the gamma function in the saddlepoint of all N animals."""
    if "retention" in chain.space.families:
        needed = _needed_if_marks_are_lost(batch, chain.space.model)
        bound = max(float(needed.max()), 0.0)
        above, edges = excess(bound), int(np.sum(needed > bound - 1e-9)) if bound else 1
        animals = Superpopulation(above + bound, 0.0, stirling_error(above) * -float(edges))
    else:
        animals = population(batch, excess, tape)
    correction = stirling_error(animals.size) - stirling_error(animals.never_marked)
    return animals.size, correction + animals.edge_correction


def _needed_if_marks_are_lost(batch: BatchCounts, model: Model) -> np.ndarray:
    """By sampled period: the least N that can supply its unmarked catch, and the marks still to be seen.

    Every other mark may have been lost before the period opened.
    """
    accounts, columns = accounts_of(batch), columns_of(batch)
    from scipy.sparse.csgraph import connected_components  # slow to import

    number, kin = connected_components(confusable_marks(model, batch.names), directed=False)
    together = np.equal.outer(np.arange(number), kin).astype(np.int64)
    caught, within, joining, leaving = (
        together @ table
        for table in (batch.recaptured, accounts.joining_within, accounts.joining, accounts.leaving)
    )
    effort = np.maximum(columns.effort, 1)
    for_the_catch = np.maximum((caught - within * (effort - 1)) / effort, leaving - within).clip(0)
    marks, carrying = np.zeros(number), np.zeros(len(effort))
    for column in reversed(range(len(effort))):
        marks = np.maximum(for_the_catch[:, column], marks - joining[:, column] + leaving[:, column])
        carrying[column] = marks.sum()
    gone = batch.lost + batch.lost_recaptured.sum(axis=0) - batch.introduced.sum(axis=0)
    needed = []
    for k in np.unique(columns.period_of[accounts.catch > 0]):
        own = np.flatnonzero(columns.period_of == k)
        unmarked = np.cumsum((batch.marked + batch.lost)[own]) + (batch.unmarked / effort)[own]
        needed.append(carrying[own[0]] + unmarked.max() + gone[: own[0]].sum())
    return np.array(needed or [0.0])
