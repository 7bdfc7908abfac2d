"""Individual histories identify every animal, as in the Jolly-Seber and Cormack-Jolly-Seber models."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value, total
from lmte.data import BatchCounts, Histories, Records, calendar_of, distinct
from lmte.data.batch import total_catch
from lmte.data.handling import is_standard_protocol, loss_fractions
from lmte.data.histories import (
    EventHistories,
    as_strings,
    batch_counts_of,
    histories_class,
    labels_of,
    m_array_of,
)
from lmte.data.summaries import has_capture, m_array
from lmte.engines.recursive import batches as recursive
from lmte.engines.recursive.histories import history_recaptures
from lmte.engines.sparse import histories as sparse
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms
from lmte.errors import ModelError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.state_variables import SEEN
from lmte.model.hmm.vectors import advance, mass, normalised, scaled
from lmte.observation.capture_patterns import Score, history_scores
from lmte.observation.kinds.base import ObservationModel, Plan
from lmte.observation.moments.counts import IDENTIFYING_PERIODS, Count, followed, unmarked_counts
from lmte.observation.moments.flows import Joining, single_pool
from lmte.observation.simulators.individuals import ChainSampler


class HistoryModel(ObservationModel):
    """What all data that are rows of codes share."""

    holder: type[Records] = Histories

    def batch_summary(self, sample: Records) -> BatchCounts:
        return batch_counts_of(sample)

    def pattern_scores(self, sample: Records) -> dict[str, Score]:
        return history_scores(*distinct(sample), sample.design)

    def extent(self, samples: Sequence[Records]) -> tuple[str, int]:
        """Return a phrase with the numbers of histories and captures, and the number lost on capture."""
        captures = sum(sample.counts @ (sample.matrix > 0).sum(axis=1) for sample in samples)
        words = f"{sum(sample.n_marked for sample in samples):,} recorded, {captures:,} captures"
        return words, sum(sample.counts[sample.lost].sum() for sample in samples)

    def encode(self, sample: Records) -> dict[str, Any]:
        arrays = {name: getattr(sample, name).tolist() for name in ("counts", "lost", "unmarked")}
        labels = {name: column.tolist() for name, column in labels_of(sample).items()}
        return {"histories": as_strings(sample), "labels": labels} | arrays

    def decode(self, **saved: Any) -> Records:
        return self.holder(**saved)


class IndividualHistories(HistoryModel):
    """Individual histories that are read without error."""

    name, words, methods = "histories", "individual histories", ("exact", "saddlepoint")

    def check(self, samples: Sequence[Histories], space: StateSpace) -> None:
        super().check(samples, space)
        require_known_events(samples, space.n_events)

    def likelihood(
        self, sample: Histories, plan: Plan, chain: Chain, tape: Tape, excess: ExcessOverBound
    ) -> LikelihoodTerms:
        batch, exact = batch_counts_of(sample), plan.method == "exact"
        # Every history is an animal's, so the exact likelihood has no latent histories to enumerate.
        if plan.engine == "sparse" and not exact:
            return sparse.identified(sample, chain, tape, None if plan.conditional else excess)
        first = LikelihoodTerms()
        if not plan.conditional:
            first = recursive.first_captures(batch, chain, tape, excess, exact)
        return first + history_recaptures(sample, chain, tape, exact)

    def expected(
        self, sample: Histories, chain: Chain, tape: Tape, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        """Yield the catches of unmarked animals, and the cells of the m-array given the numbers released."""
        batch, occasions = batch_counts_of(sample), range(len(chain.steps))
        yield from unmarked_counts(batch, chain, tape, size)
        table = m_array_of(sample)[1:]
        if chain.renewal is not None:
            later = np.triu(table.any(axis=1, keepdims=True) | (table > 0), 1)
            rows, sums = tape.given(sample, _after_release, later), tape.given(sample, _released)
            releases = [("next caught", rows, sums, {t: chain.steps[t].newcomer for t in occasions})]
        else:
            # What follows a capture depends on the past, so first releases stand apart from later ones.
            of_new, marked = _after_first_captures(*distinct(sample)), batch.marked.tolist()
            cohort = ForwardProbabilities(chain).cohort
            new = {t: scaled(cohort(range(t, t + 1))[0], n) for t, n in enumerate(marked) if n}
            returned = (1 - loss_fractions(sample)).tolist()
            flows = single_pool(chain, occasions, {}, returned, (Joining(t, new[t]) for t in new))
            again = {t: caught[0] for t, caught in flows.caught.items()}
            releases = [
                (f"next caught, {which}", m_array.tolist(), m_array.sum(axis=1).tolist(), animals)
                for which, m_array, animals in (("new", of_new, new), ("again", table - of_new, again))
            ]
        for what, rows, sums, animals in releases:
            for t, (row, released) in enumerate(zip(rows, sums)):
                if released == 0 or not (states := scaled(normalised(animals[t]), released)):
                    continue
                forward = ForwardProbabilities(chain)  # a new one, so that finished passes are freed
                for u in followed(chain, t, horizon)[1:]:
                    expected = total(n * mass(forward.next_capture((t, i), u)) for i, n in states.items())
                    yield Count(what, t + 1, range(u, u + 1), row[u], expected, among=released)

    def identifying_values(self, chain: Chain) -> Iterator[Value]:
        """Yield the probabilities of the events of first and second captures, which the counts sum out."""
        if chain.space.emitter is None:
            return
        forward, events = ForwardProbabilities(chain), range(SEEN, chain.space.n_events)
        for t, event in product(range(len(chain.steps)), events):
            yield mass(first := forward.first_state(t, event))
            for u, then in product(followed(chain, t, IDENTIFYING_PERIODS)[1:], events):
                yield mass(advance(first, forward.m_array_cell(t, u, then)))

    def makes_no_patterns(self, space: StateSpace) -> bool:
        return space.is_renewed_by_capture and not (space.covariates or space.model.open_periods)

    def layout(self, sample: Histories, plan: Plan) -> Hashable | None:
        batch, is_sufficient = (
            batch_counts_of(sample),
            plan.space.is_renewed_by_capture and not plan.space.emitter,
        )
        if plan.engine == "recursive" and is_sufficient and is_standard_protocol(batch):
            return (batch.marked > 0).tobytes(), (total_catch(batch) > 0).tobytes()
        return None

    def draw(
        self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None
    ) -> Histories:
        """Simulate the histories of `size` animals, or of as many as `releases` marks on each occasion."""
        events, lost, unmarked = ChainSampler(chain, generator).histories(size, releases)
        rows, holder = has_capture(events), histories_class(chain.space.n_events, chain.design)
        return holder(events.compress(rows, axis=0), chain.design, lost=lost[rows], unmarked=unmarked)

    def fewest_caught(self, sample: Histories) -> np.ndarray:
        """Return the number of different animals caught in each period."""
        matrix, counts, _ = distinct(sample)
        return np.array([counts @ matrix[:, span].any(axis=1) for span in calendar_of(sample.design).spans])


def require_known_events(samples: Sequence[Histories], n_events: int) -> None:
    """Refuse histories with a code for which the model has no event."""
    with_events = [sample for sample in samples if isinstance(sample, EventHistories)]
    highest = max((sample.matrix.max(initial=0) for sample in with_events), default=0)
    if highest >= n_events:
        raise ModelError(
            f"The histories have the code {highest}, but this model knows only the codes 0 to "
            f"{n_events - 1}. Use a model that has such an event, or write those captures as 1."
        )


def _after_release(sample: Histories) -> np.ndarray:
    """Return the m-array without its row of first captures."""
    return m_array_of(sample)[1:]


def _released(sample: Histories) -> np.ndarray:
    """Return the number of marked animals released on each occasion."""
    return _after_release(sample).sum(axis=1)


def _after_first_captures(matrix: np.ndarray, counts: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return the part of the m-array that follows first captures."""
    number = (matrix > 0).cumsum(axis=1, dtype=np.int16)
    return m_array(matrix * (number <= 2), counts, lost | (number[:, -1] > 1))[1:]
