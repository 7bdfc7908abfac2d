"""Counts that summarise each kind of data, with what the model expects of them.

Their Jacobian says what the design can identify and preconditions the optimiser; their residuals test the
fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from lmte.autodiff.tape import Tape, Value, total
from lmte.data import BatchCounts, Records, columns_of
from lmte.data.batch import accounts_of
from lmte.data.handling import marking_fractions, recapture_loss_fractions, scheme_like
from lmte.data.summaries import batch_counts
from lmte.model.hmm.chain import DEAD, Chain
from lmte.model.hmm.forward import START, ForwardProbabilities
from lmte.model.hmm.vectors import Vector, added, advance, mass, scaled


@dataclass(frozen=True, eq=False)
class Pool:
    """Animals that several counts share, as `catches` followed them."""

    chain: Chain
    returned: Sequence[float]
    joining: dict[int, Vector]
    caught: dict[int, Vector]
    given: Sequence[range] = ()  # the spans of occasions for which the number joining is known


class Flows(Protocol):
    """Animals that pass between marks, and so are shared by all the counts."""

    chain: Chain

    def shared_animals(
        self,
        counts: Sequence[Count],
        miss: np.ndarray,
        catch: np.ndarray,
        dense: Callable[[Vector], np.ndarray],
        number: Callable[[Value], float],
    ) -> tuple[np.ndarray, np.ndarray]: ...


class Count(NamedTuple):
    """With no `pool` and no `among`, the test of fit takes a count as Poisson, and independent of others."""

    what: str
    cohort: int  # the batch, or the occasion of release, counted from 1; 0 for none
    span: range  # the occasions that it covers
    observed: Value
    expected: Value
    pool: Pool | Flows | None = None  # where one animal can add to several counts
    joins: bool = False  # whether it counts animals as they join the pool, not its catch
    among: Value = math.inf  # the cohort's size, where each animal adds to one of its counts at most
    view: str = ""  # different views count the same animals, and are tested apart


def catches(
    chain: Chain, start: Vector, span: range, returned: Sequence[float], joining: dict[int, Vector]
) -> dict[int, Vector]:
    """The expected catch on each occasion, when a fraction is `returned` and `joining` are let go too."""
    caught, pool = {}, start
    for t in span:
        caught[t] = advance(pool, chain.steps[t].catch)
        released = added(scaled(caught[t], returned[t]), joining.get(t, {}))
        pool = added(advance(pool, chain.steps[t].miss, ignoring=DEAD), released)
    return caught


def followed(chain: Chain, first: int, horizon: int | None) -> range:
    sampled = [span for span in chain.calendar.spans[chain.calendar.period_of[first] :] if span]
    return range(first, sampled[:horizon][-1].stop)


def cohorts(batch: BatchCounts, forward: ForwardProbabilities, columns: Iterable[int]) -> dict[int, Vector]:
    """The animals marked in the columns, by occasion and state."""
    spans, marked = columns_of(batch).spans, batch.marked.tolist()
    return {
        t: scaled(share, marked[column])
        for column in columns
        if marked[column]
        for t, share in zip(spans[column], forward.cohort(spans[column]))
    }


def first_captures(batch: BatchCounts, chain: Chain, tape: Tape, size: Value | None) -> Iterator[Count]:
    if size is not None:
        returned = (1 - marking_fractions(batch)).tolist()
        caught = catches(chain, scaled(chain.start, size), range(len(chain.steps)), returned, {})
        pool = Pool(chain, returned, {}, caught) if any(returned) else None
        for span, observed in zip(columns_of(batch).spans, tape.given(batch, _unmarked_catch)):
            yield Count("unmarked", 0, span, observed, total(mass(caught[t]) for t in span), pool)


def _unmarked_catch(batch: BatchCounts) -> np.ndarray:
    return batch.marked + batch.lost + batch.unmarked


def batch_recaptures(batch: BatchCounts, chain: Chain, tape: Tape, horizon: int | None) -> Iterator[Count]:
    """Of batches that are independent, given the animals that joined each."""
    forward, columns, accounts = ForwardProbabilities(chain), columns_of(batch), accounts_of(batch)
    returned = 1 - recapture_loss_fractions(batch)
    if batch.remarked.any():
        returned *= [mark is None for mark in scheme_like(batch).new_mark]
    given = tape.given(batch, attrgetter("given"))
    recaptured = tape.given(batch, attrgetter("recaptured"), accounts.in_use)
    releases = np.flatnonzero(accounts.joining.any(axis=0))
    for k in np.flatnonzero(accounts.joining.any(axis=1)).tolist():
        own, joining = np.flatnonzero(accounts.joining[k]).tolist(), dict[int, Vector]()
        for column in own:
            span, marked = columns.spans[column], given[k][column]
            joining |= (
                {t: scaled(share, marked) for t, share in zip(span, forward.cohort(span))} if marked else {}
            )
            others = scaled(chain.introduced, int(accounts.joining[k, column] - batch.given[k, column]))
            joining[span[-1]] = added(joining.get(span[-1], {}), others)
        first, end = columns.spans[own[0]].start, len(chain.steps)
        if accounts.has_batch_by_period and len(later := releases[releases > own[-1]]):
            # The next batch takes over, from its own period on.
            end = max(
                followed(chain, first, horizon).stop, followed(chain, columns.spans[later[0]].start, 2).stop
            )
        back = returned[k].tolist()
        caught = catches(chain, {}, range(first, end), back, joining)
        pool = Pool(chain, back, joining, caught, [columns.spans[column] for column in own])
        for span, observed in zip(columns.spans, recaptured[k]):
            if span and span.start in caught:
                yield Count("recaptured", k + 1, span, observed, total(mass(caught[t]) for t in span), pool)


def recorded_counts(
    what: str, matrix: np.ndarray, sample: Records, chain: Chain, size: Value, horizon: int | None
) -> Iterator[Count]:
    """First and later captures among the records in `matrix`, by the period of the first."""
    seen = matrix.any(axis=1)
    batch = batch_counts(matrix[seen], sample.counts[seen], sample.lost[seen], sample.design)
    forward, everyone = ForwardProbabilities(chain), [1.0] * len(chain.steps)
    for k, period in enumerate(chain.calendar.spans):
        first = {t: scaled(forward.next_capture(START, t), size) for t in period}
        later = catches(chain, {}, followed(chain, period.start, horizon), everyone, first) if period else {}
        pool = Pool(chain, everyone, first, later)
        for t in period:
            yield Count(
                f"{what}, new",
                0,
                range(t, t + 1),
                batch.marked[t],
                mass(first[t]),
                pool,
                joins=True,
                view=what,
            )
        for t, expected in later.items():
            yield Count(
                f"{what}, again", k + 1, range(t, t + 1), batch.recaptured[k, t], mass(expected), pool
            )
