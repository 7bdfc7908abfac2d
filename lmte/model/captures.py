"""Probabilities of capture events, with the hidden states summed out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from lmte.model.process import DEAD, UNBORN, Chain, Matrix, Step, Vector, added, advance, inner, scaled
from lmte.model.tape import Value, total

START = -1


class Segments:
    """The factors of a capture history's probability.

    Every capture leaves an animal in the same state, so a history's probability is a product over the
    stretches between its captures, and one forward pass from each occasion serves every history.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._passes: dict[int, tuple[list[Value], Vector]] = {}

    def next_capture(self, last: int, occasion: int) -> Value:
        """That an animal caught on `last` (or START) is next caught on `occasion`."""
        found, unseen = self._passes.get(last) or ([], self._after(last))
        for step in self._chain.steps[last + 1 + len(found) : occasion + 1]:
            found.append(inner(unseen, step.catch))
            unseen = advance(unseen, step.miss, ignoring=DEAD)
        self._passes[last] = found, unseen
        return found[occasion - last - 1]

    def no_capture(self, last: int) -> Value:
        """That an animal caught on `last` (or START) is never caught afterwards."""
        return inner(self._after(last), self._never[last + 1])

    def first_capture(self, span: range) -> Value:
        return total(self.next_capture(START, t) for t in span)

    def marking_shares(self, span: range) -> list[Value]:
        """How the animals first caught during `span` are spread over its occasions."""
        if len(span) == 1:
            return [1.0]
        within = self.first_capture(span)
        return [0.0 if within == 0 else self.next_capture(START, t) / within for t in span]

    def _after(self, last: int) -> Vector:
        return {UNBORN if last == START else self._chain.caught: 1.0}

    @cached_property
    def _never(self) -> list[Vector]:
        never: list[Vector] = [dict.fromkeys(range(DEAD + 1), 1.0)]
        for step in reversed(self._chain.steps):
            never.append({state: inner(row, never[-1]) for state, row in step.miss.items()})
        return never[::-1]


def captures_during(chain: Chain, span: range, start: Vector, marking: Sequence[Value] = ()) -> list[Vector]:
    """Entry c is the state at the end of `span`, jointly with c captures during it.

    `marking` lets the animal begin with a first capture, which is not counted, on each occasion instead.
    """
    by_count = [start]
    for position, t in enumerate(span):
        step = chain.steps[t]
        caught = [
            0.0 if not marking else marking[position],
            *(inner(state, step.catch) for state in by_count),
        ]
        missed = [*(advance(state, step.miss) for state in by_count), {}]
        by_count = [added(state, chain.caught, weight) for state, weight in zip(missed, caught)]
    return by_count


def recorded(chain: Chain, detection: Sequence[Value]) -> Chain:
    """The chain as it looks when a capture on occasion t is recorded only with probability detection[t]."""
    steps = []
    for step, chance in zip(chain.steps, detection):
        unrecorded = scaled(step.catch, 1 - chance)
        miss: Matrix = {i: added(row, chain.caught, unrecorded.get(i, 0.0)) for i, row in step.miss.items()}
        steps.append(Step(step.move, step.capture * chance, miss, scaled(step.catch, chance)))
    return replace(chain, steps=steps)


def by_occasion(chain: Chain, family: str) -> list[Value]:
    return [chain.rates[family].get(pair, 0.0) for pair in chain.design._pairs]


def mark_events(chain: Chain) -> list[tuple[Value, ...]]:
    """For each occasion, the probability that a capture has the two-mark code 1, 2, 3 and 4."""
    chances = zip(*(by_occasion(chain, family) for family in ("both_marks", "first_mark", "linked")))
    return [
        ((1 - both) * first, (1 - both) * (1 - first), both * (1 - linked), both * linked)
        for both, first, linked in chances
    ]
