"""Batches that are not independent make one block here, in which the mark is a part of the state.

Lost marks return animals to the unmarked, misread marks make several batches add to one count, and a
re-marked animal takes its past into another batch. Each count is a stage. A caught animal waits in the hand,
with its captures `unread`, until the stages of its column have given each of them an outcome.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import BatchCounts, columns_of
from lmte.engines.capture_outcomes import NOT_RELEASED, SAME_MARK, CaptureOutcome, capture_outcomes
from lmte.engines.factorials import handling_choices, whole_population
from lmte.engines.recursive.blocks import OUTSIDE, BlockBuilder, Edge, Stage
from lmte.engines.recursive.independent_blocks import IndependentBlocks
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms, Term
from lmte.errors import TooLargeError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities, captures_during
from lmte.model.hmm.marks import NO_MARK, retained
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.vectors import Vector

# The kernels keep a number for each edge and state, of 128 bytes while they find the Hessian.
MAX_CELLS = 3e7


class MarkedState(NamedTuple):
    """This is a state of the block: the state of the chain, with the mark that the animal really carries."""

    state: int
    mark: int
    unread: int = 0  # its captures in this column that no stage has counted yet


_GONE, _OUTSIDE = MarkedState(DEAD, NO_MARK), MarkedState(OUTSIDE, NO_MARK)
# Where an animal goes, what it adds to the stage's count, and the weight of that.
Move = tuple[MarkedState, int, Value]


def joint_batches(
    batch: BatchCounts, chain: Chain, tape: Tape, excess: ExcessOverBound | None
) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of all the batches as one block.

    With `excess`, the block holds all N animals. Without, it is conditional on the animals marked.
    """
    block, forward, spans = _MixedBlock(chain, tape), ForwardProbabilities(chain), columns_of(batch).spans
    correction: Value = 0.0
    if excess is not None:
        size, correction = whole_population(batch, chain, excess, tape)
        block.join(size, [chain.start], NO_MARK)
    for column, outcomes in enumerate(capture_outcomes(batch, chain, excess is not None)):
        if not (span := spans[column]):
            continue
        if span.start:
            block.lose_marks(retained(chain, span.start - 1, span.start), forget=excess is None)
        given = [] if excess else [(k, n) for k, n in enumerate(batch.given[:, column].tolist()) if n]
        block.open(span)
        if len(span) > 1:
            for k, animals in given:
                block.join(animals, captures_during(chain, span, {}, forward.cohort(span)), k, outcomes)
            block.count(outcomes)
        else:
            # On one occasion no animal is read twice, and this order lets most counts do without the hand.
            block.count(outcomes[::-1])
            for k, animals in given:
                block.join(animals, forward.cohort(span), k)
        for k in np.flatnonzero(batch.introduced[:, column]).tolist():
            block.join(int(batch.introduced[k, column]), [chain.steps[span[-1]].introduced], k)
    choices = handling_choices(batch, exact=False, conditional=excess is None)
    return LikelihoodTerms(correction - choices, block.terms(), correction)


class _MixedBlock:
    """This builds the block stage by stage, over the states that animals can reach.

    A mark's animals pass through a column in the first stage that concerns the mark.
    """

    def __init__(self, chain: Chain, tape: Tape) -> None:
        self._chain, self._builder = chain, BlockBuilder(tape, OUTSIDE)
        self._stages: list[Stage] = []
        self._numbers = {_OUTSIDE: OUTSIDE, _GONE: DEAD}
        self._occupied: set[MarkedState] = set()
        self._waiting: set[int] = set()  # the marks that have not yet passed through the column

    def terms(self) -> list[Term]:
        """Return the term of the finished block, or none if it has no stages."""
        self._builder.add_block(self._stages)
        return [IndependentBlocks(self._builder, ["The counts"])] if self._stages else []

    def open(self, span: range) -> None:
        """Begin the column that covers the occasions in `span`."""
        self._waiting = {animal.mark for animal in self._occupied}
        self._passage = cache(lambda state: captures_during(self._chain, span, {state: 1.0}))

    def join(
        self, animals: Value, ends: Sequence[Vector], mark: int, later: Sequence[CaptureOutcome] = ()
    ) -> None:
        """Add a stage in which some animals join with a mark.

        Entry c of `ends` has their states jointly with c captures, which the `later` outcomes are to read.
        """
        readable = _marks_of(later)
        moves = self._moves({mark} & self._waiting, None, readable)
        moves[_OUTSIDE] = [
            (MarkedState(state, mark, unread), 0, weight)
            for unread, end in enumerate(ends if mark in readable else ends[:1])
            for state, weight in end.items()
        ]
        self._add(moves, joining=animals)

    def lose_marks(self, keep: Value, forget: bool) -> None:
        """Add a stage that keeps each mark with probability `keep`. With `forget`, the rest leave."""
        if keep != 1:
            lose, moves = 1 - keep, {}
            for animal in sorted(self._occupied):
                if animal.mark != NO_MARK:
                    unmarked = _GONE if forget else animal._replace(mark=NO_MARK)
                    moves[animal] = [(animal, 0, keep), (unmarked, 0, lose)]
            self._add(moves)

    def count(self, outcomes: Sequence[CaptureOutcome]) -> None:
        """Add a stage for each outcome, and one for the marks that none of them took through the column."""
        for position, outcome in enumerate(outcomes):
            marks = outcome.probabilities.keys() | ({outcome.released_as} & self._waiting)
            readable = _marks_of(outcomes[position + 1 :])
            self._add(self._moves(marks, outcome, readable), observed=outcome.observed)
        if self._waiting:
            self._add(self._moves(set(self._waiting), None, ()))

    def _moves(
        self, marks: set[int], outcome: CaptureOutcome | None, readable: Collection[int]
    ) -> dict[MarkedState, list[Move]]:
        """Return the moves in one stage of the animals with some `marks`, by their state.

        `readable` are the marks that some later stage of the column can read.
        """
        moves: dict[MarkedState, list[Move]] = {}
        for animal in sorted(animal for animal in self._occupied if animal.mark in marks):
            if animal.mark in self._waiting:
                in_hand = [
                    (MarkedState(state, animal.mark, unread), weight)
                    for unread, end in enumerate(self._passage(animal.state))
                    for state, weight in end.items()
                ]
            elif animal.unread:
                in_hand = [(animal, 1.0)]
            else:
                continue
            moves[animal] = [
                (then, count, weight * probability)
                for held, weight in in_hand
                for then, count, probability in _read(held, outcome)
                if not then.unread or then.mark in readable
            ]
        self._waiting -= marks
        return moves

    def _add(self, moves: dict[MarkedState, list[Move]], joining: Value = 0.0, observed: int = 0) -> None:
        """Add a stage with these moves, merging those that have the same target and count."""
        edges: list[Edge] = []
        self._occupied -= moves.keys()
        for animal, ways in moves.items():
            merged: dict[tuple[MarkedState, int], Value] = {}
            for then, count, weight in ways:
                if weight != 0:
                    key = _GONE if then.state == DEAD else then, count
                    merged[key] = merged.get(key, 0.0) + weight
            self._occupied |= {then for then, _ in merged} - {_GONE}
            # An animal with nowhere to go is at a dead end.
            for (then, count), weight in (merged or {(_GONE, 0): 0.0}).items():
                edges.append((self._number(animal), self._number(then), count, weight))
        self._stages.append(Stage(self._builder.add_edges(edges), joining, observed=observed, stays=True))
        if self._stages[-1].edges.stop * len(self._numbers) > MAX_CELLS:
            raise TooLargeError(
                "With marks that are lost, misread or changed, this model follows over "
                f"{len(self._numbers):,} states at once, and passes the limit of {MAX_CELLS:.0e} working "
                "numbers. Use fewer marks, classes or nodes, or name the confusable pairs."
            )

    def _number(self, animal: MarkedState) -> int:
        """Return a state's number in the block, giving it the next one if it is new."""
        return self._numbers.setdefault(animal, len(self._numbers))


def _marks_of(outcomes: Sequence[CaptureOutcome]) -> set[int]:
    """Return the marks whose animals can have any of these outcomes."""
    return set().union(*(outcome.probabilities for outcome in outcomes))


def _read(animal: MarkedState, outcome: CaptureOutcome | None) -> Iterator[Move]:
    """Yield a move for each number of the animal's unread captures that may have this outcome."""
    yield animal, 0, 1.0
    if outcome is None or not animal.unread or animal.mark not in outcome.probabilities:
        return
    probability, (state, mark, unread) = outcome.probabilities[animal.mark], animal
    if outcome.released_as == NOT_RELEASED:
        yield _GONE, 1, probability
    elif outcome.released_as not in (SAME_MARK, mark):
        yield MarkedState(state, outcome.released_as, unread - 1), 1, probability
    else:
        power: Value = 1.0
        for count in range(1, unread + 1):
            power = power * probability
            yield MarkedState(state, mark, unread - count), count, power * math.comb(unread, count)
