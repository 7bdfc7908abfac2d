"""Probabilities of capture events, with the hidden states summed out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from lmte.autodiff.tape import Value, total
from lmte.model.hmm.chain import DEAD, Chain, Step
from lmte.model.hmm.state_variables import Presence
from lmte.model.hmm.vectors import Matrix, Vector, added, advance, inner, mass, normalised, scaled, targets

# The occasion of a capture, and the state in which it left the animal.
Release = tuple[int, int]
START: Release = (-1, 0)
# In place of a state: the animal has not been caught, and is as all are at the start.
_UNMARKED = -1


class ForwardProbabilities:
    """The stretches between captures, from which every history is made.

    One forward pass from each release serves all the histories.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._passes: dict[Release, tuple[list[Vector], Vector]] = {}

    def next_capture(self, last: Release, occasion: int) -> Vector:
        """That an animal is next caught on `occasion`, by the state in which that leaves it."""
        found, unseen = self._passes.get(last) or ([], self._after(last))
        for step in self._chain.steps[last[0] + 1 + len(found) : occasion + 1]:
            found.append(advance(unseen, step.catch))
            unseen = advance(unseen, step.miss, ignoring=DEAD)
        self._passes[last] = found, unseen
        return found[occasion - last[0] - 1]

    def never_seen_again(self, last: Release) -> Value:
        """That an animal is never caught afterwards."""
        return inner(self._after(last), self._never[last[0] + 1])

    def never_caught(self, first_state: int) -> Value:
        return self._never[0][first_state]

    def m_array_cell(self, t: int, u: int) -> Matrix:
        """From a capture on t, or with -1 from the start, to the next on u; or to none, if u is the end."""
        lasts = [START] if t < 0 else [(t, state) for state in self._chain.captured if self._is_met(t, state)]
        if u < len(self._chain.steps):
            return {last[1]: self.next_capture(last, u) for last in lasts}
        return {
            last[1]: {last[1]: probability}
            for last in lasts
            if (probability := self.never_seen_again(last)) != 0
        }

    def first_capture(self, span: range) -> Value:
        return total(mass(self.next_capture(START, t)) for t in span)

    def cohort(self, span: range) -> list[Vector]:
        """How the animals first caught during `span` are spread over its occasions and the states.

        A conditional model knows nothing of an animal's past, and takes it for a newcomer.
        """
        chain = self._chain
        if chain.space.seen:
            window = next(own for own in windows(chain) if span.start in own)
            return [normalised(self.first_seen(window, span.start))]
        as_newcomers = chain.space.conditional or chain.renewal is not None
        if len(span) == 1:
            return [chain.newcomer if as_newcomers else normalised(self.next_capture(START, span.start))]
        firsts, within = [self.next_capture(START, t) for t in span], self.first_capture(span)
        if as_newcomers:
            firsts = [scaled(chain.newcomer, mass(first)) for first in firsts]
        return [{state: probability / within for state, probability in first.items()} for first in firsts]

    def first_seen(self, window: range, occasion: int) -> Vector:
        """That an unmarked animal is there during `window`, and is first caught on `occasion`."""
        return self.next_capture((window.start - 1, _UNMARKED), occasion)

    def seen(self, window: range) -> Value:
        return total(mass(self.first_seen(window, t)) for t in window)

    def _after(self, last: Release) -> Vector:
        return self._chain.start if last == START or last[1] == _UNMARKED else {last[1]: 1.0}

    def _is_met(self, t: int, state: int) -> bool:
        return t + 1 == len(self._chain.steps) or state in self._chain.steps[t + 1].miss

    @cached_property
    def _never(self) -> list[Vector]:
        chain = self._chain
        never: list[Vector] = [dict.fromkeys([*targets(chain.steps[-1].move), *chain.captured], 1.0)]
        for step in reversed(chain.steps):
            never.append({state: inner(row, never[-1]) for state, row in step.miss.items()})
        return never[::-1]


def windows(chain: Chain) -> list[range]:
    """The spans within which Huggins' likelihood takes it as given that a new animal was seen."""
    spans = [span for span in chain.calendar.spans if span]
    return [range(len(chain.steps))] if chain.space.model.closed else spans


def caught_and_missed(chain: Chain, state: Vector, window: range) -> tuple[Value, Value]:
    """That an animal in `state` is one of those to be counted during `window`, and is caught or is not."""
    caught = []
    for step in chain.steps[window.start : window.stop]:
        caught.append(mass(advance(state, step.catch)))
        state = advance(state, step.miss, ignoring=DEAD)
    absent = () if chain.space.model.closed else (Presence.AWAY, Presence.UNBORN)
    return total(caught), total(
        probability for own, probability in state.items() if chain.presence(own) not in absent
    )


def captures_during(chain: Chain, span: range, start: Vector, cohort: Sequence[Vector] = ()) -> list[Vector]:
    """Entry c is the state at the end of `span`, jointly with c captures during it.

    `cohort` lets the animal begin with a first capture, which is not counted, on each occasion instead.
    """
    by_count = [start]
    for position, t in enumerate(span):
        step = chain.steps[t]
        caught = [cohort[position] if cohort else {}, *(advance(state, step.catch) for state in by_count)]
        missed = [*(advance(state, step.miss) for state in by_count), {}]
        by_count = list(map(added, missed, caught))
    return by_count


def recorded(chain: Chain, detection: Sequence[Value]) -> Chain:
    """The chain as it looks when a capture on occasion t is recorded only with probability detection[t]."""
    steps = []
    for step, probability in zip(chain.steps, detection):
        unrecorded = 1 - probability
        miss = {i: added(row, scaled(step.catch[i], unrecorded)) for i, row in step.miss.items()}
        catch = {i: scaled(row, probability) for i, row in step.catch.items()}
        steps.append(Step(step.move, scaled(step.capture, probability), miss, catch))
    return replace(chain, steps=steps)


def by_occasion(chain: Chain, family: str) -> list[Value]:
    return [chain.rates[family].get(pair, 0.0) for pair in chain.calendar.pairs]
