"""Batch marks: counts per occasion, and period totals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lmte.data import BatchCounts, calendar_of, columns_of
from lmte.data.batch import COUNT_FIELDS, total_catch
from lmte.data.handling import recapture_loss_fractions
from lmte.engines.exact import batches as exact
from lmte.engines.recursive import batches as recursive
from lmte.engines.sparse import histories as sparse
from lmte.engines.terms import Excess, Parts
from lmte.model import refusals
from lmte.model.captures import Segments
from lmte.model.chain import Chain
from lmte.model.vectors import mass
from lmte.observation.counts import Count, Pool, catches, cohorts, first_captures, followed
from lmte.observation.drawing import Walk
from lmte.observation.kind import Kind, Plan
from lmte.tape import Tape, Value, total


class Batches(Kind):
    name, words = "batch", "batch counts per occasion"
    rough_method = "saddlepoint"

    def features(self, sample: BatchCounts, conditional: bool, method: str) -> dict[str, str]:
        return {refusals.NOT_HISTORIES: ""} | ({refusals.BATCH_EXACT: ""} if method == "exact" else {})

    def likelihood(self, sample: BatchCounts, plan: Plan, chain: Chain, tape: Tape, excess: Excess) -> Parts:
        is_exact = plan.method == "exact"
        if plan.engine == "sparse":
            marking = sparse.batch_marking(sample, chain)
            return sparse.marked_animals(
                sample, marking, chain, tape, None if plan.conditional else excess, False
            )
        first = (
            Parts() if plan.conditional else recursive.first_captures(sample, chain, tape, excess, is_exact)
        )
        return first + (exact if is_exact else recursive).batch_recaptures(sample, chain, tape)

    def expected(
        self, sample: BatchCounts, chain: Chain, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        yield from first_captures(sample, chain, size)
        segments, columns, returned = (
            Segments(chain),
            columns_of(sample),
            1 - recapture_loss_fractions(sample),
        )
        for k, period in enumerate(chain.calendar.spans):
            if not period:
                continue
            own, back = np.flatnonzero(columns.period_of == k).tolist(), returned[k].tolist()
            released = cohorts(sample, segments, own)
            caught = catches(chain, {}, followed(chain, period.start, horizon), back, released)
            pool = Pool(chain, back, released, caught, [columns.spans[column] for column in own])
            for span, observed in zip(columns.spans, sample.recaptured[k].tolist()):
                if span and span.start in caught:
                    yield Count(
                        "recaptured", k + 1, span, observed, total(mass(caught[t]) for t in span), pool
                    )

    def draw(
        self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None
    ) -> BatchCounts:
        """A batch's animals in one state are alike, so the time does not grow with N. Row 0 is unmarked."""
        design, walk, captured = chain.design, Walk(chain, generator), chain.captured
        pools = np.zeros((design.n_periods + 1, walk.dead + 1), dtype=np.int64)
        pools[0] = walk.spread(size, chain.start)
        caught, lost = np.zeros((2, len(pools), design.n_occasions), dtype=np.int64)
        marked = np.zeros(design.n_occasions, dtype=np.int64)
        pool_loss = np.repeat(walk.loss, [1, design.n_periods], axis=0)
        for t, step in enumerate(chain.steps):
            fates = generator.multinomial(pools, walk.outcomes(step)).sum(axis=1)
            pools, in_hand = np.hsplit(fates, [walk.dead + 1])
            kept = generator.binomial(in_hand, pool_loss[:, [t]])
            caught[:, t], lost[:, t] = in_hand.sum(axis=1), kept.sum(axis=1)
            newly = generator.binomial((in_hand - kept)[0], walk.marking[t])
            pools[:, captured] += in_hand - kept
            pools[0, captured] -= newly
            newly = newly if releases is None else walk.spread(releases[t], chain.newcomer)[captured]
            pools[chain.calendar.period_of[t] + 1, captured] += newly
            marked[t] = newly.sum()
        unmarked = caught[0] - lost[0] - marked if releases is None else None
        return BatchCounts(
            marked, caught[1:], design, unmarked=unmarked, lost=lost[0], lost_recaptured=lost[1:]
        )

    def tally(self, sample: BatchCounts) -> BatchCounts:
        return sample

    def fewest_caught(self, sample: BatchCounts) -> np.ndarray:
        catch, spans = total_catch(sample), calendar_of(sample.design).spans
        return np.array([max(sample.marked[span].sum(), catch[span].max(initial=0)) for span in spans])

    def extent(self, samples: Sequence[BatchCounts]) -> tuple[str, int]:
        marked, again = np.sum([(sample.n_marked, sample.recaptured.sum()) for sample in samples], axis=0)
        lost = sum(sample.lost.sum() + sample.lost_recaptured.sum() for sample in samples)
        return f"{marked:,} animals marked, {again:,} recaptures", lost

    def encode(self, sample: BatchCounts) -> dict[str, Any]:
        return {"names": sample.names} | {name: getattr(sample, name).tolist() for name in COUNT_FIELDS}

    def decode(self, **saved: Any) -> BatchCounts:
        return BatchCounts(pooled=self.by_period, **saved)


class Totals(Batches):
    name, words, by_period = "pooled", "batch counts as period totals", True

    def features(self, sample: BatchCounts, conditional: bool, method: str) -> dict[str, str]:
        mixed = (sample.unmarked > 0) & (sample.marked + sample.lost > 0) & (not conditional)
        unclear = (np.array(sample.design.occasions) > 1) & (mixed | sample.lost_recaptured.any(axis=0))
        handling = (
            {refusals.HANDLING_WITHIN_PERIOD: f"Period {unclear.argmax() + 1}"} if unclear.any() else {}
        )
        return super().features(sample, conditional, method) | {refusals.TOTALS: ""} | handling

    def draw(
        self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None
    ) -> BatchCounts:
        return super().draw(chain, size, generator, releases).totals()

    def fewest_caught(self, sample: BatchCounts) -> np.ndarray:
        return np.maximum(sample.marked, total_catch(sample) / np.maximum(sample.design.occasions, 1))
