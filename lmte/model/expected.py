"""Counts that summarise each kind of data, with what the model expects of them.

Their Jacobian says what the design can identify and preconditions the optimiser; their residuals test the
fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmte.data import BatchCounts, Histories, Records, Sample, TwoMarkHistories
from lmte.data.histories import BOTH, FIRST, LINKED, SECOND, batch_counts
from lmte.model.captures import START, Segments, by_occasion, mark_events, recorded
from lmte.model.handling import as_batch, m_array, marking_fractions, recapture_loss_fractions
from lmte.model.process import DEAD, UNBORN, Chain, Vector, added, advance, inner
from lmte.model.tape import Value, total


class Count(NamedTuple):
    what: str
    cohort: int  # the batch, or the occasion of release, counted from 1; 0 for none
    span: range  # the occasions that it covers
    observed: float
    expected: Value


def expected_counts(
    sample: Sample, chain: Chain, size: Value | None, horizon: int | None = None
) -> list[Count]:
    """`size` is N, or None if the fit is conditional.

    `horizon` bounds the periods for which a cohort is followed.
    """
    if isinstance(sample, TwoMarkHistories):
        assert size is not None
        counts = _two_marks(sample, chain, size, horizon)
    elif isinstance(sample, Histories) and "accuracy" in chain.rates:
        assert size is not None
        counts = _misidentified(sample, chain, size, horizon)
    else:
        batch = as_batch(sample)
        counts = [] if size is None else list(_first_captures(batch, chain, size))
        if isinstance(sample, Histories):
            counts += _next_captures(sample, chain, horizon)
        else:
            counts += _batch_recaptures(batch, chain, horizon)
    return [count for count in counts if count.expected != 0]


def catches(
    chain: Chain, start: Vector, span: range, returned: Sequence[float], joining: dict[int, Value]
) -> dict[int, Value]:
    """The expected catch on each occasion, when a fraction of it is `returned` and `joining` are released
    too.
    """
    caught, pool = {}, start
    for t in span:
        caught[t] = inner(pool, chain.steps[t].catch)
        released = caught[t] * returned[t] + joining.get(t, 0.0)
        pool = added(advance(pool, chain.steps[t].miss, ignoring=DEAD), chain.caught, released)
    return caught


def _followed(chain: Chain, first: int, horizon: int | None) -> range:
    design = chain.design
    sampled = [span for span in design._spans[design._period_of[first] :] if span]
    return range(first, sampled[:horizon][-1].stop)


def _first_captures(batch: BatchCounts, chain: Chain, size: Value) -> Iterator[Count]:
    returned = (1 - marking_fractions(batch)).tolist()
    caught = catches(chain, {UNBORN: size}, range(len(chain.steps)), returned, {})
    for span, observed in zip(batch._spans, (batch.marked + batch.lost + batch.unmarked).tolist()):
        yield Count("unmarked", 0, span, observed, total(caught[t] for t in span))


def _batch_recaptures(batch: BatchCounts, chain: Chain, horizon: int | None) -> Iterator[Count]:
    segments, spans = Segments(chain), batch._spans
    returned = 1 - recapture_loss_fractions(batch)
    for k, period in enumerate(batch.design._spans):
        if not period:
            continue
        released: dict[int, Value] = dict(zip(period, batch.marked[period.start : period.stop].tolist()))
        if batch.pooled:
            released = {
                t: share * int(batch.marked[k]) for t, share in zip(period, segments.marking_shares(period))
            }
        caught = catches(chain, {}, _followed(chain, period.start, horizon), returned[k].tolist(), released)
        for span, observed in zip(spans, batch.recaptured[k].tolist()):
            if span and span.start in caught:
                yield Count("recaptured", k + 1, span, observed, total(caught[t] for t in span))


def _next_captures(sample: Histories, chain: Chain, horizon: int | None) -> Iterator[Count]:
    segments, table = Segments(chain), m_array(*sample._distinct)
    for t, row in enumerate(table[1:].tolist()):
        released = sum(row)
        for u in _followed(chain, t, horizon)[1:] if released else ():
            yield Count("next caught", t + 1, range(u, u + 1), row[u], segments.next_capture(t, u) * released)


def _recorded_counts(
    what: str, matrix: np.ndarray, sample: Records, chain: Chain, size: Value, horizon: int | None
) -> Iterator[Count]:
    """First and later captures among the records in `matrix`, by the period of the first."""
    seen = matrix.any(axis=1)
    batch = batch_counts(matrix[seen], sample.counts[seen], sample.lost[seen], sample.design)
    segments, width = Segments(chain), len(chain.steps)
    for k, period in enumerate(sample.design._spans):
        first = {t: segments.next_capture(START, t) * size for t in period}
        for t in period:
            yield Count(f"{what}, new", 0, range(t, t + 1), batch.marked[t], first[t])
        if period:
            for t, expected in catches(
                chain, {}, _followed(chain, period.start, horizon), [1.0] * width, first
            ).items():
                yield Count(f"{what}, again", k + 1, range(t, t + 1), batch.recaptured[k, t], expected)


def _misidentified(sample: Histories, chain: Chain, size: Value, horizon: int | None) -> list[Count]:
    accuracy, width = by_occasion(chain, "accuracy"), len(chain.steps)
    correct = recorded(chain, accuracy)
    segments = Segments(correct)
    caught = catches(chain, {UNBORN: size}, range(width), [1.0] * width, {})
    single = sample.matrix.sum(axis=1) == 1
    singles = sample.counts[single] @ sample.matrix[single]
    starts = np.bincount(sample.matrix[~single].argmax(axis=1), sample.counts[~single], width)
    counts = []
    for t in range(width):
        first, never = segments.next_capture(START, t) * size, segments.no_capture(t)
        counts.append(
            Count("seen once", 0, range(t, t + 1), singles[t], first * never + caught[t] * (1 - accuracy[t]))
        )
        if sample.design._sampled[t + 1 :].any():
            counts.append(Count("first of several", 0, range(t, t + 1), starts[t], first * (1 - never)))
    again = _recorded_counts("identified", sample.matrix, sample, correct, size, horizon)
    return counts + [count for count in again if count.cohort]


def _two_marks(sample: TwoMarkHistories, chain: Chain, size: Value, horizon: int | None) -> list[Count]:
    events = mark_events(chain)
    views = {"first mark": (FIRST, BOTH, LINKED), "second mark": (SECOND, BOTH, LINKED), "linked": (LINKED,)}
    counts: list[Count] = []
    for what, codes in views.items():
        view = recorded(chain, [total(event[code - 1] for code in codes) for event in events])
        counts += _recorded_counts(what, np.isin(sample.matrix, codes), sample, view, size, horizon)
    return counts
