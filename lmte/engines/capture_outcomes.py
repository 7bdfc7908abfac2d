"""Batch counts are listed here as the outcomes of a capture, for the engines that follow an animal's mark."""

from __future__ import annotations

from typing import NamedTuple

from lmte.autodiff.tape import Value
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import NO_MARK, confusable_marks, readings

# In place of the mark with which an animal is released.
SAME_MARK, NOT_RELEASED = -2, -3


class CaptureOutcome(NamedTuple):
    """An outcome is one way to read and then handle a caught animal, with a count above zero.

    The handling is taken as given, so only the reading has a probability.
    """

    observed: int
    probabilities: dict[int, Value]  # by the mark that the animal really carries
    released_as: int  # a mark, SAME_MARK or NOT_RELEASED


def capture_outcomes(batch: BatchCounts, chain: Chain, with_unmarked: bool) -> list[list[CaptureOutcome]]:
    """Return the outcomes of each column. One that gives a mark comes before those that read that mark.

    The captures of unmarked animals are among them only `with_unmarked`.
    """
    accounts, possible = accounts_of(batch), confusable_marks(chain.space.model, batch.names)
    table = []
    for column, occasion in enumerate(columns_of(batch).first_sampled):
        outcomes, new_mark = [], accounts.new_mark[column]
        if with_unmarked:
            ways = [*enumerate(batch.given[:, column].tolist())]
            ways += [(NOT_RELEASED, int(batch.lost[column])), (SAME_MARK, int(batch.unmarked[column]))]
            outcomes = [CaptureOutcome(observed, {NO_MARK: 1.0}, mark) for mark, observed in ways if observed]
        read = readings(chain, possible, accounts.in_use[:, column], occasion)
        for j in sorted(read, key=lambda j: j == new_mark):
            probabilities = {k: row[j] for k, row in read.items() if row.get(j, 0.0) != 0}
            released, lost = int(accounts.released[j, column]), int(batch.lost_recaptured[j, column])
            ways = [(SAME_MARK if new_mark is None else new_mark, released), (NOT_RELEASED, lost)]
            outcomes += [CaptureOutcome(observed, probabilities, mark) for mark, observed in ways if observed]
        table.append(outcomes)
    return table
