"""The latent process as a Markov chain. Engines, simulation and abundance all read it from here."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from typing import Any

from lmte.autodiff.tape import Value
from lmte.data import Design, calendar_of
from lmte.data.design import Calendar
from lmte.errors import ModelError
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.state_variables import DIES, Animal, Presence, StateVariable
from lmte.model.hmm.vectors import Matrix, Vector, advance, compose, possible, targets
from lmte.model.specification.names import Key, Rates

# The one state of the dead, numbered after all of the living.
DEAD = 2**14


@dataclass(frozen=True)
class Step:
    """An occasion: the move that leads up to it, and then the chance of capture."""

    move: Matrix
    capture: Vector  # by the state after the move
    miss: Matrix  # the move, jointly with not being caught
    catch: Matrix  # the move, jointly with being caught, into the state in which that leaves the animal


@dataclass(frozen=True)
class Chain:
    """One animal's life, over the states that it can reach."""

    space: StateSpace
    design: Design
    rates: Rates
    start: Vector
    newcomer: Vector  # the state of an animal that is caught at once
    introduced: Vector  # and of one that is brought in already marked
    steps: list[Step]
    openings: list[Matrix]  # the move into each period, skipped ones too

    @property
    def calendar(self) -> Calendar:
        return calendar_of(self.design)

    @cached_property
    def captured(self) -> list[int]:
        """The states in which a capture can leave an animal."""
        return sorted({*self.newcomer, *self.introduced}.union(*(targets(step.catch) for step in self.steps)))

    @property
    def renewal(self) -> int | None:
        """The state after capture, if there is only one. What follows a capture then ignores the past."""
        return self.captured[0] if len(self.captured) == 1 else None

    @cached_property
    def marked(self) -> set[int]:
        """The states of animals that have been caught."""
        moves = (*self.openings, *(step.move for step in self.steps))
        links = {(state, to) for move in moves for state, row in move.items() for to in row}
        states = {*self.captured, DEAD}
        while more := {to for state, to in links if state in states} - states:
            states |= more
        return states

    @cached_property
    def tables(self) -> dict[int, Any]:
        """Where simulation keeps each occasion's matrices as an array, for the next draw."""
        return {}

    def presence(self, state: int) -> int:
        return DIES if state == DEAD else self.space.animals[state][Presence.name]


def build_chain(space: StateSpace, design: Design, rates: Rates) -> Chain:
    return _Builder(space, design, rates).chain(unmarked=True)


def values_in_use(space: StateSpace) -> dict[str, set[Key]]:
    """By family: the values that some animal can meet. Nobody is recaptured on the first occasion, say."""
    asked: Any = defaultdict(lambda: defaultdict(lambda: 0.5))
    _Builder(space, Design(space.design.occasions), asked).chain(unmarked=not space.from_release)
    for family, state_covariates in space.state_covariates.items():
        for position, factor in enumerate(state_covariates, start=-len(state_covariates)):
            if len({key[position] for key in asked[family]}) == 1:
                given = " given their release" * space.from_release
                raise ModelError(
                    f"{family} cannot depend on {factor.name}: in {space.design!r}, all the animals to "
                    f"which it applies{given} are alike in that. Leave it out of the formula."
                )
    return {family: set(asked[family]) for family in space.state_covariates}


class _Builder:
    """Also the `Probabilities` that factors consult."""

    def __init__(self, space: StateSpace, design: Design, rates: Rates) -> None:
        self.design, self._space, self._rates = design, space, rates
        self._hazards: dict[tuple[str, Key], list[tuple[Value, Value]]] = {}
        self._after_capture = [
            space.state([factor.after_capture(animal[factor.name]) for factor in space.factors])
            for animal in space.animals
        ]

    def of(self, animal: Animal, family: str, *at: int) -> Value:
        return self._rates[family][at + self._levels(animal, family)]

    def hazard(self, animal: Animal, family: str, *at: int) -> tuple[Value, Value]:
        key = family, at[:-1] + self._levels(animal, family)
        if key not in self._hazards:
            own = [index for index in self._space.indices(family) if index[:-1] == at[:-1]]
            shares = [self.of(animal, family, *index) for index in own]
            remaining = [*reversed(list(accumulate(reversed(shares)))), 0.0]
            self._hazards[key] = [
                (1.0, 0.0) if later == 0 else (share / left, later / left)
                for share, left, later in zip(shares, remaining, remaining[1:])
            ]
        return self._hazards[key][at[-1] - 1]

    def _levels(self, animal: Animal, family: str) -> Key:
        state_covariates = self._space.state_covariates.get(family)
        return (
            tuple(factor.levels[animal[factor.name]] for factor in state_covariates)
            if state_covariates
            else ()
        )

    def chain(self, unmarked: bool) -> Chain:
        """Without `unmarked`, it follows animals only from their first capture."""
        space, steps, openings = self._space, [], []
        start: Any = {
            space.state([value for value, _ in drawn]): math.prod(probability for _, probability in drawn)
            for drawn in product(*(possible(factor.start(self)).items() for factor in space.factors))
        }
        newcomer = compose({0: start}, {state: {self._after_capture[state]: 1.0} for state in start})[0]
        introduced = advance(start, {state: {self._when_introduced(state): 1.0} for state in start})
        states = set(start) if unmarked else set()
        pending: Matrix | None = None
        for k, size in enumerate(self.design.occasions, start=1):
            openings.append(self._move(states, lambda f, animal, k=k: f.enter_period(animal, k, self)))
            states = targets(openings[-1])
            pending = openings[-1] if pending is None else compose(pending, openings[-1])
            for j in range(1, size + 1):
                if pending is None:
                    pending = self._move(states, lambda f, a, k=k, j=j: f.enter_occasion(a, k, j, self))
                steps.append(self._step(pending, k, j))
                states, pending = targets(pending) | targets(steps[-1].catch) | {*newcomer, *introduced}, None
        return Chain(space, self.design, self._rates, start, newcomer, introduced, steps, openings)

    def _when_introduced(self, state: int) -> int:
        space, animal = self._space, self._space.animals[state]
        return space.state([factor.when_introduced(animal[factor.name]) for factor in space.factors])

    def _move(self, states: Iterable[int], outcomes: Callable[..., Vector | None]) -> Matrix:
        move: Matrix = {state: {state: 1.0} for state in sorted(states)}
        for factor in self._space.factors:
            own = {state: self._outcomes(state, factor, outcomes) for state in targets(move)}
            if any(own.values()):
                move = compose(move, {state: row or {state: 1.0} for state, row in own.items()})
        return move

    def _outcomes(
        self, state: int, factor: StateVariable, outcomes: Callable[..., Vector | None]
    ) -> Vector | None:
        if state == DEAD:
            return None
        animal = self._space.animals[state]
        values = outcomes(factor, animal)
        return values and {
            DEAD
            if value == DIES
            else self._space.state([*(animal | {factor.name: value}).values()]): probability
            for value, probability in possible(values).items()
        }

    def _step(self, move: Matrix, k: int, j: int) -> Step:
        capture: Vector = {}
        for state in () if (k, j) in self.design.skipped else targets(move) - {DEAD}:
            animal = self._space.animals[state]
            if animal[Presence.name] == Presence.HERE:
                capture[state] = self.of(animal, "p", k, j)
                for factor in self._space.factors:
                    capture[state] = factor.capture(animal, capture[state], self)
        capture = possible(capture)
        escape = {state: 1 - probability for state, probability in capture.items()}
        miss: Matrix = {}
        catch: Matrix = {}
        for state, row in move.items():
            miss[state] = possible({to: w * escape[to] if to in escape else w for to, w in row.items()})
            caught = catch.setdefault(state, {})
            for to in row.keys() & capture.keys():
                after = self._after_capture[to]
                caught[after] = row[to] * capture[to] + caught.get(after, 0.0)
        return Step(move, capture, miss, catch)
