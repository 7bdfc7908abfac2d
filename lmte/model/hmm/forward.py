"""The forward algorithm sums out the hidden states, to give the probabilities of what follows a capture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce

from lmte.autodiff.tape import Value, total
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import SEEN, Presence
from lmte.model.hmm.vectors import Matrix, Vector, added, advance, inner, mass, normalised, scaled, targets

# The occasion of a capture, and the state in which it left the animal.
Release = tuple[int, int]
START: Release = (-1, 0)
# In place of a state: the animal has not been caught, and is as all are at the start.
_UNMARKED = -1


class ForwardProbabilities:
    """The cell probabilities of an m-array: when an animal is next caught after a release, if ever.

    Every history is a product of them, so one forward pass from each release serves all the histories.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        # By release: the next captures so far, by event, and the forward probabilities of not being seen.
        self._passes: dict[Release, tuple[list[list[Vector]], Vector]] = {}

    def next_capture(self, last: Release, occasion: int, event: int | None = None) -> Vector:
        """Return the probability that an animal is next caught on `occasion`, by the state after that.

        The capture has the given `event`, or by default any.
        """
        found, unseen = self._passes.get(last) or ([], self._after(last))
        for step in self._chain.steps[last[0] + 1 + len(found) : occasion + 1]:
            found.append([advance(unseen, matrix) for matrix in step.emission[SEEN:]])
            unseen = advance(unseen, step.not_seen, ignoring=DEAD)
        self._passes[last] = found, unseen
        by_event = found[occasion - last[0] - 1]
        if len(by_event) == 1:
            return by_event[0]
        return reduce(added, by_event) if event is None else by_event[event - SEEN]

    def never_seen_again(self, last: Release) -> Value:
        """Return the probability that an animal is never caught afterwards: chi in the Jolly-Seber model."""
        return inner(self._after(last), self._chi[last[0] + 1])

    def never_caught(self, first_state: int) -> Value:
        """Return the probability that an animal that starts the study in a state is never caught."""
        return self._chi[0][first_state]

    def m_array_cell(self, t: int, u: int, event: int | None = None) -> Matrix:
        """Return the probability of a next capture on u after one on t, by the states after the two.

        t = -1 is the start of the study, and a u past the last occasion means no further capture.
        """
        lasts = [START] if t < 0 else [(t, state) for state in self._chain.captured if self._is_met(t, state)]
        if u < len(self._chain.steps):
            return {last[1]: self.next_capture(last, u, event) for last in lasts}
        return {last[1]: {last[1]: chi} for last in lasts if (chi := self.never_seen_again(last)) != 0}

    def first_capture(self, span: range) -> Value:
        """Return the probability that an animal is first caught during `span`."""
        return total(mass(self.next_capture(START, t)) for t in span)

    def cohort(self, span: range) -> list[Vector]:
        """Return how the animals first caught during `span` are spread over its occasions and the states.

        A conditional model knows nothing of an animal's past, and takes it for a newcomer.
        """
        chain = self._chain
        if chain.space.given_seen:
            window = next(window for window in huggins_windows(chain) if span.start in window)
            return [normalised(self.first_seen(window, span.start))]
        as_newcomers = chain.space.conditional or chain.renewal is not None
        if len(span) == 1:
            return [
                chain.steps[span.start].newcomer
                if as_newcomers
                else normalised(self.next_capture(START, span.start))
            ]
        firsts, within = [self.next_capture(START, t) for t in span], self.first_capture(span)
        if as_newcomers:
            firsts = [scaled(chain.steps[t].newcomer, mass(first)) for t, first in zip(span, firsts)]
        return [{state: probability / within for state, probability in first.items()} for first in firsts]

    def first_state(self, t: int, event: int) -> Vector:
        """Return the probabilities of the state after a first capture on t that has the given event.

        A conditional model takes the event as given. Otherwise they are joint with the event.
        """
        chain = self._chain
        if chain.space.emitter is None:
            return self.cohort(range(t, t + 1))[0]
        if chain.space.conditional:
            return normalised(chain.steps[t].first_capture[event])
        caught = self.first_capture(range(t, t + 1))
        return {state: weight / caught for state, weight in self.next_capture(START, t, event).items()}

    def first_seen(self, window: range, occasion: int) -> Vector:
        """Return the probability of a first capture on `occasion`, by the state after it.

        The animal opens `window` unmarked, and distributed as at the start of the study.
        """
        return self.next_capture((window.start - 1, _UNMARKED), occasion)

    def ever_seen(self, window: range) -> Value:
        """Return the probability that an unmarked animal is caught during `window`: Huggins' p*."""
        return total(mass(self.first_seen(window, t)) for t in window)

    def _after(self, last: Release) -> Vector:
        """Return the distribution of the state just after a release, or at the start if never caught."""
        return self._chain.start if last == START or last[1] == _UNMARKED else {last[1]: 1.0}

    def _is_met(self, t: int, state: int) -> bool:
        """Say whether an animal can be in a state just after occasion t."""
        return t + 1 == len(self._chain.steps) or state in self._chain.steps[t + 1].not_seen

    @cached_property
    def _chi(self) -> list[Vector]:
        """Return, by a backward pass, the probability of no capture from each occasion on, by state."""
        chain = self._chain
        chi: list[Vector] = [dict.fromkeys([*targets(chain.steps[-1].transition), *chain.captured], 1.0)]
        for step in reversed(chain.steps):
            chi.append({state: inner(row, chi[-1]) for state, row in step.not_seen.items()})
        return chi[::-1]


def huggins_windows(chain: Chain) -> list[range]:
    """Return the spans within which Huggins' likelihood takes it as given that a new animal was seen."""
    spans = [span for span in chain.calendar.spans if span]
    return [range(len(chain.steps))] if chain.space.model.closed else spans


def caught_and_missed(chain: Chain, state: Vector, window: range) -> tuple[Value, Value]:
    """Return the probabilities that an animal is there during `window` and is caught, and is missed."""
    caught = []
    for step in chain.steps[window.start : window.stop]:
        caught.append(mass(advance(state, step.seen)))
        state = advance(state, step.not_seen, ignoring=DEAD)
    absent = () if chain.space.model.closed else (Presence.AWAY, Presence.UNBORN)
    return total(caught), total(weight for i, weight in state.items() if chain.presence(i) not in absent)


def captures_during(chain: Chain, span: range, start: Vector, cohort: Sequence[Vector] = ()) -> list[Vector]:
    """Return a list whose entry c is the state at the end of `span`, jointly with c captures during it.

    `cohort` lets the animal begin with a first capture, which is not counted, on each occasion instead.
    """
    by_count = [start]
    for position, t in enumerate(span):
        step = chain.steps[t]
        caught = [cohort[position] if cohort else {}, *(advance(state, step.seen) for state in by_count)]
        missed = [*(advance(state, step.not_seen) for state in by_count), {}]
        by_count = list(map(added, missed, caught))
    return by_count


def thinned(chain: Chain, recording: Sequence[Value]) -> Chain:
    """Return the chain of recorded captures, if one on occasion t is recorded with recording[t]."""
    steps = []
    for step, recorded in zip(chain.steps, recording):
        unrecorded = 1 - recorded
        not_seen = {i: added(row, scaled(step.seen[i], unrecorded)) for i, row in step.not_seen.items()}
        seen = {i: scaled(row, recorded) for i, row in step.seen.items()}
        capture = scaled(step.capture, recorded)
        steps.append(
            replace(step, capture=capture, emission=[not_seen, seen], first_capture={SEEN: step.newcomer})
        )
    return replace(chain, steps=steps)
