"""Each kind of data is summarised by counts, which stand here beside what the model expects of them.

Their Jacobian says what the design can identify and preconditions the optimiser; their residuals test the
fit.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Tape, Value, total
from lmte.data import BatchCounts, Design, Records, calendar_of, columns_of
from lmte.data.batch import accounts_of
from lmte.data.by_state.stages import StateOccasion
from lmte.data.handling import marking_fractions, recapture_loss_fractions, scheme_like, unmarked_fractions
from lmte.data.summaries import batch_counts
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities
from lmte.model.hmm.marks import NO_MARK, confusable_marks, known_cohorts, readings
from lmte.model.hmm.vectors import advance, mass, scaled
from lmte.observation.moments.flows import Flows, Joining, Outcome, single_pool

# In place of the mark that a count reads: it counts the animals as they join their pool.
JOINS = -2
# A few periods of later records are enough to identify a parameter.
IDENTIFYING_PERIODS = 4


class Count(NamedTuple):
    """An observed count and its expectation.

    With no `flows` and no `among`, the test of fit takes it as Poisson, and independent of the others.
    """

    what: str
    cohort: int  # the batch, or the occasion of release, counted from 1; 0 for none
    span: range  # the occasions that it covers
    observed: Value
    expected: Value
    flows: Flows | None = None  # where one animal can add to several counts
    mark: int = 0  # the mark of those flows that it reads
    among: Value = math.inf  # the cohort's size, where each animal adds to one of its counts at most
    view: str = ""  # different views count the same animals, and are tested apart
    stage: StateOccasion | None = (
        None  # where it was counted, if `span` is of the stages of a design with states
    )

    def place(self, design: Design) -> tuple[int, int, str | None]:
        """Return the period and the occasion on which it starts, and any state in which it was counted."""
        if self.stage is not None:
            return self.stage.period, self.stage.occasion, self.stage.state
        return *calendar_of(design).pairs[self.span.start], None


def followed(chain: Chain, first: int, horizon: int | None) -> range:
    """Return the occasions from `first` to the end of `horizon` sampled periods, or of the study."""
    sampled = [span for span in chain.calendar.spans[chain.calendar.period_of[first] :] if span]
    return range(first, sampled[:horizon][-1].stop)


def _catch(flows: Flows, span: range) -> Value:
    """Return the expected catch during `span` of the animals of a `single_pool`."""
    return total(mass(flows.caught[t][0]) for t in span)


def _unmarked_catch(batch: BatchCounts) -> np.ndarray:
    return batch.marked + batch.lost + batch.unmarked


def unmarked_counts(batch: BatchCounts, chain: Chain, tape: Tape, size: Value | None) -> Iterator[Count]:
    """Yield the catches of unmarked animals, unless the fit is conditional and so has no `size`."""
    if size is not None:
        returned = (1 - marking_fractions(batch)).tolist()
        flows = single_pool(chain, range(len(chain.steps)), scaled(chain.start, size), returned)
        for span, observed in zip(columns_of(batch).spans, tape.given(batch, _unmarked_catch)):
            yield Count("unmarked", 0, span, observed, _catch(flows, span), flows if any(returned) else None)


def recapture_counts(batch: BatchCounts, chain: Chain, tape: Tape, horizon: int | None) -> Iterator[Count]:
    """Yield the recaptures of batches that are independent, given the animals that joined each."""
    forward, columns, accounts = ForwardProbabilities(chain), columns_of(batch), accounts_of(batch)
    returned = 1 - recapture_loss_fractions(batch)
    if batch.remarked.any():
        returned *= [mark is None for mark in scheme_like(batch).new_mark]
    given = tape.given(batch, attrgetter("given"))
    recaptured = tape.given(batch, attrgetter("recaptured"), accounts.in_use)
    releases = np.flatnonzero(accounts.joining.any(axis=0))
    for k in np.flatnonzero(accounts.joining.any(axis=1)).tolist():
        joined, joining = np.flatnonzero(accounts.joining[k]).tolist(), []
        for cohort, column in enumerate(joined):
            span = columns.spans[column]
            if marked := given[k][column]:
                shares = zip(span, forward.cohort(span))
                joining += [Joining(t, scaled(share, marked), 0, cohort) for t, share in shares]
            others = int(accounts.joining[k, column] - batch.given[k, column])
            joining.append(Joining(span[-1], scaled(chain.steps[span[-1]].introduced, others), 0, cohort))
        first, end = columns.spans[joined[0]].start, len(chain.steps)
        if accounts.has_batch_by_period and len(later := releases[releases > joined[-1]]):
            # The next batch takes over, from its own period on.
            takeover = columns.spans[later[0]].start
            end = max(followed(chain, first, horizon).stop, followed(chain, takeover, 2).stop)
        flows = single_pool(chain, range(first, end), {}, returned[k].tolist(), joining)
        for span, observed in zip(columns.spans, recaptured[k]):
            if span and span.start in flows.caught:
                yield Count("recaptured", k + 1, span, observed, _catch(flows, span), flows)


def mixed_mark_counts(batch: BatchCounts, chain: Chain, size: Value | None) -> Iterator[Count]:
    """Yield all the counts of batches between which animals pass, handled in the proportions of the data."""
    columns, scheme, in_use = columns_of(batch), scheme_like(batch), accounts_of(batch).in_use
    possible, returned = confusable_marks(chain.space.model, batch.names), 1 - recapture_loss_fractions(batch)
    lost, marked = unmarked_fractions(batch)
    marking = scheme.shares * marked
    from_unmarked = np.vstack([marking, (1 - marking.sum(axis=0)).clip(0)]) * (1 - lost)
    read = [readings(chain, possible, in_use[:, c], first) for c, first in enumerate(columns.first_sampled)]

    @cache
    def outcomes(t: int, mark: int) -> list[Outcome]:
        """Return what can become of an animal that is caught on occasion t with a mark."""
        found: list[Outcome] = []
        if mark == NO_MARK:
            marks = [*range(len(batch.names)), NO_MARK, None]
            shares = [*from_unmarked[:, t].tolist(), float(lost[t])]
            return [(NO_MARK, new_mark, share) for new_mark, share in zip(marks, shares) if share]
        new_mark = mark if scheme.new_mark[t] is None else scheme.new_mark[t]
        for reading, probability in read[columns.of_occasion[t]].get(mark, {mark: 1.0}).items():
            back = float(returned[reading, t])
            ways = (new_mark, back), (None, 1 - back)
            found += [(reading, then, probability * share) for then, share in ways if share]
        return found

    joining = [
        Joining(t, scaled(share, animals), mark, cohort)
        for cohort, (mark, animals, shares) in enumerate(known_cohorts(batch, chain, size is None))
        for t, share in shares.items()
    ]
    pools = {} if size is None else {NO_MARK: scaled(chain.start, size)}
    flows = Flows(chain, range(len(chain.steps)), pools, outcomes, joining, len(batch.names) + 1)
    expected: dict[tuple[int, int], list[Value]] = defaultdict(list)
    for t, column in enumerate(columns.of_occasion.tolist()):
        for mark, caught in flows.caught[t].items():
            animals = mass(caught)
            for reading, probability in read[column].get(mark, {mark: 1.0}).items():
                expected[reading, column].append(animals * probability)
    observed = np.vstack([batch.recaptured, _unmarked_catch(batch)]).tolist()
    for (mark, column), parts in sorted(expected.items()):
        what = "unmarked" if mark == NO_MARK else "recaptured"
        yield Count(what, mark + 1, columns.spans[column], observed[mark][column], total(parts), flows, mark)


def record_counts(
    what: str, matrix: np.ndarray, sample: Records, chain: Chain, size: Value, horizon: int | None
) -> Iterator[Count]:
    """Yield the first and the later captures among the records in `matrix`, by the period of the first.

    `chain` is that of the captures which these records show, `size` is N, and `what` names the counts.
    """
    seen, forward = matrix.any(axis=1), ForwardProbabilities(chain)
    batch = batch_counts(matrix[seen], sample.counts[seen], sample.lost[seen], sample.design)
    for k, period in enumerate(chain.calendar.spans):
        if not period:
            continue
        first = [Joining(t, scaled(forward.next_capture(START, t), size)) for t in period]
        flows = single_pool(chain, followed(chain, period.start, horizon), {}, None, first)
        for t, animals, _, _ in first:
            now = range(t, t + 1)
            yield Count(f"{what}, new", 0, now, batch.marked[t], mass(animals), flows, JOINS, view=what)
        for t in flows.occasions:
            now = range(t, t + 1)
            yield Count(f"{what}, again", k + 1, now, batch.recaptured[k, t], _catch(flows, now), flows)


def second_and_third_records(chain: Chain) -> Iterator[Value]:
    """Yield the probabilities of when an animal's second record comes, and of that with no third.

    They are given its first record and that it has several, and so show how animals differ, as the counts of
    batches do not.
    """
    forward, width = ForwardProbabilities(chain), len(chain.steps)
    for t in range(width):
        if not (first := forward.next_capture(START, t)):
            continue
        several = total(weight * (1 - forward.never_seen_again((t, i))) for i, weight in first.items())
        for u in followed(chain, t, IDENTIFYING_PERIODS)[1:]:
            if second := advance(first, forward.m_array_cell(t, u)):
                yield mass(second) / several
                yield mass(advance(second, forward.m_array_cell(u, width))) / several
