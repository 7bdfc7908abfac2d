"""One animal's life is a hidden Markov model, from which likelihoods, simulations and abundance all follow.

On each occasion the animal first changes state by a transition matrix, and then emits an event: it is not
seen, or it is seen in one of the ways that the state variables tell apart.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, product
from typing import Any, NamedTuple

from lmte.autodiff.tape import Value
from lmte.data import Design, calendar_of
from lmte.data.design import Calendar
from lmte.errors import ModelError
from lmte.model.hmm.state_space import DEAD, StateSpace
from lmte.model.hmm.state_variables import (
    DIES,
    NOT_SEEN,
    SEEN,
    Animal,
    Presence,
    Probabilities,
    State,
    StateVariable,
)
from lmte.model.hmm.vectors import Matrix, Vector, added, advance, compose, possible, targets
from lmte.model.specification.names import Key, Rates


@dataclass(frozen=True)
class Step:
    """One occasion of a chain."""

    transition: Matrix  # from the state after the last occasion to the state at this one
    capture: Vector  # the probability of capture, by the state at this occasion
    events: dict[int, Vector]  # the distribution of a capture's event, by that state
    # By event: the transition jointly with the event, into the state in which that leaves the animal.
    emission: list[Matrix]
    # By event: its probability, jointly with that state, for an animal of unknown past that is caught now.
    first_capture: dict[int, Vector]
    newcomer: Vector  # the distribution of that animal's state, whatever the event
    introduced: Vector  # and that of an animal that is brought in already marked

    @property
    def not_seen(self) -> Matrix:
        """Return the emission matrix of an animal that is not caught."""
        return self.emission[NOT_SEEN]

    @cached_property
    def seen(self) -> Matrix:
        """Return the sum of the emission matrices of captures, for data that do not record the event."""
        if len(self.emission) == 2:
            return self.emission[SEEN]
        return {i: reduce(added, (matrix[i] for matrix in self.emission[SEEN:])) for i in self.transition}


@dataclass(frozen=True)
class Chain:
    """The hidden Markov model of one group, over the states that an animal can reach."""

    space: StateSpace
    design: Design
    rates: Rates
    start: Vector  # the distribution of the state before the study
    steps: list[Step]
    openings: list[Matrix]  # the transition into each period, skipped ones too

    @property
    def calendar(self) -> Calendar:
        """Return the numbering of the design's occasions."""
        return calendar_of(self.design)

    @cached_property
    def captured(self) -> list[int]:
        """Return the states in which a capture can leave an animal."""
        return sorted(
            {
                state
                for step in self.steps
                for state in (*step.newcomer, *step.introduced, *targets(step.seen))
            }
        )

    @property
    def renewal(self) -> int | None:
        """Return the state after capture, if there is only one.

        What follows a capture then ignores the past.
        """
        return self.captured[0] if len(self.captured) == 1 else None

    @cached_property
    def marked(self) -> set[int]:
        """Return the states that animals can be in once they have been caught."""
        transitions = (*self.openings, *(step.transition for step in self.steps))
        links = {(state, to) for matrix in transitions for state, row in matrix.items() for to in row}
        states = {*self.captured, DEAD}
        while more := {to for state, to in links if state in states} - states:
            states |= more
        return states

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """Return the place where other modules keep what they make of the chain, such as dense tables."""
        return {}

    def presence(self, state: int) -> int:
        """Return the value of `Presence` in a state, or DIES for the dead."""
        return DIES if state == DEAD else self.space.states[state][Presence.name]

    def by_occasion(self, family: str) -> list[Value]:
        """Return a family's value on each occasion."""
        return [self.rates[family].get(pair, 0.0) for pair in self.calendar.pairs]


def build_chain(space: StateSpace, design: Design, rates: Rates) -> Chain:
    """Return the hidden Markov model that one group's real parameters give."""
    return _ChainBuilder(space, design, rates).chain(unmarked=True)


def values_in_use(space: StateSpace) -> dict[str, set[Key]]:
    """Return the values that some animal can meet, of each family that depends on the state.

    Nobody is recaptured on the first occasion, say, so p has no value for a recapture there.

    They are found by building a chain with every value at 0.5, and noting which ones it asks for.
    """
    asked: Any = defaultdict(lambda: defaultdict(lambda: 0.5))
    design = Design(space.design.occasions, states=space.design.states)
    _ChainBuilder(space, design, asked).chain(unmarked=not space.from_release)
    for family, variables in space.state_covariates.items():
        for position, variable in enumerate(variables, start=-len(variables)):
            if len({key[position] for key in asked[family]}) == 1 and len(design.states) != 1:
                given = " given their release" if space.from_release else ""
                raise ModelError(
                    f"{family} cannot depend on {variable.name}: in {space.design!r}, all the animals to "
                    f"which it applies{given} are alike in that. Leave it out of the formula."
                )
    return {family: set(asked[family]) for family in space.state_covariates}


class _Arrivals(NamedTuple):
    """The distribution of the state of an animal whose past is unknown, at three moments."""

    unmarked: Vector  # as it is caught for the first time
    newcomer: Vector  # just after that
    introduced: Vector  # or as it is brought in already marked


def emissions(
    space: StateSpace, transition: Matrix, capture: Vector, events: dict[int, Vector], n_events: int
) -> list[Matrix]:
    """Return for each event the `transition` jointly with it. The arguments are as in `Step`."""
    missed = {state: 1 - p for state, p in capture.items()}
    emission: list[Matrix] = [{state: {} for state in transition} for _ in range(n_events)]
    for state, row in transition.items():
        unseen = {to: weight * missed[to] if to in missed else weight for to, weight in row.items()}
        emission[NOT_SEEN][state] = possible(unseen)
        for to in row.keys() & capture.keys():
            for event, share in events[to].items():
                caught, after = emission[event][state], space.after_capture[to]
                caught[after] = row[to] * capture[to] * share + caught.get(after, 0.0)
    return emission


class _ChainBuilder(Probabilities):
    """A builder multiplies out the state variables' transitions, and gives them their probabilities."""

    def __init__(self, space: StateSpace, design: Design, rates: Rates) -> None:
        self.design, self._space, self._rates = design, space, rates
        self._hazards: dict[tuple[str, Key], list[tuple[Value, Value]]] = {}

    def of(self, animal: Animal, family: str, *at: int) -> Value:
        return self._rates[family][at + self._levels(animal, family)]

    def hazard(self, animal: Animal, family: str, *at: int) -> tuple[Value, Value]:
        key = family, at[:-1] + self._levels(animal, family)
        if key not in self._hazards:
            simplex = [index for index in self._space.indices(family) if index[:-1] == at[:-1]]
            shares = [self.of(animal, family, *index) for index in simplex]
            remaining = [*reversed(list(accumulate(reversed(shares)))), 0.0]
            self._hazards[key] = [
                (1.0, 0.0) if later == 0 else (share / left, later / left)
                for share, left, later in zip(shares, remaining, remaining[1:])
            ]
        return self._hazards[key][at[-1] - 1]

    def _levels(self, animal: Animal, family: str) -> Key:
        """Return the animal's level of each state variable that the family's formula names."""
        named = self._space.state_covariates.get(family)
        return tuple(variable.levels[animal[variable.name]] for variable in named) if named else ()

    def chain(self, unmarked: bool) -> Chain:
        """Return the chain. Without `unmarked`, it follows animals only from their first capture."""
        space, steps, openings = self._space, [], []
        start: Any = {
            space.state([value for value, _ in drawn]): math.prod(probability for _, probability in drawn)
            for drawn in product(*(possible(variable.start(self)).items() for variable in space.variables))
        }
        states, arrivals = set(start) if unmarked else set(), self._arrivals(start)
        # The transitions since the last occasion, which span several periods if some were skipped.
        pending: Matrix | None = None
        for k, n_occasions in enumerate(self.design.occasions, start=1):
            openings.append(self._transition(states, lambda v, animal, k=k: v.enter_period(animal, k, self)))
            states = targets(openings[-1])
            pending = openings[-1] if pending is None else compose(pending, openings[-1])
            if self.design.states:
                arrivals = self._arrivals(self._with_states(start, k))
            for j in range(1, n_occasions + 1):
                if pending is None:
                    pending = self._transition(states, lambda v, a, k=k, j=j: v.enter_occasion(a, k, j, self))
                steps.append(step := self._step(pending, arrivals, k, j))
                states, pending = (
                    targets(pending) | targets(step.seen) | {*step.newcomer, *step.introduced},
                    None,
                )
        return Chain(space, self.design, self._rates, start, steps, openings)

    def _with_states(self, start: Vector, k: int) -> Vector:
        """Return the distribution at the start, with the states of animals that are first seen in period k.

        Only a conditional model takes them from here. For another, any distribution serves that has them all.
        """
        (state,) = (variable for variable in self._space.variables if isinstance(variable, State))

        def change(variable: StateVariable, animal: Animal) -> Vector | None:
            if variable is not state:
                return None
            if self._space.conditional is True and state.may_be_unknown:
                return state.at_entry(animal, k, self)
            return dict.fromkeys(range(state.n_states), 1 / state.n_states)

        return advance(start, self._transition(start, change))

    def _arrivals(self, animals: Vector) -> _Arrivals:
        """Return the states of animals of unknown past: before and after a first capture, and if
        introduced.
        """
        newcomer = advance(animals, {state: {self._space.after_capture[state]: 1.0} for state in animals})
        introduced = advance(animals, {state: {self._when_introduced(state): 1.0} for state in animals})
        return _Arrivals(animals, newcomer, introduced)

    def _when_introduced(self, state: int) -> int:
        """Return the state of an introduced animal that would otherwise have started in `state`."""
        space, animal = self._space, self._space.states[state]
        return space.state([variable.when_introduced(animal[variable.name]) for variable in space.variables])

    def _transition(self, states: Iterable[int], change: Callable[..., Vector | None]) -> Matrix:
        """Return the transition matrix out of `states`, if `change` gives each variable's in turn."""
        matrix: Matrix = {state: {state: 1.0} for state in sorted(states)}
        for variable in self._space.variables:
            rows = {state: self._row(state, variable, change) for state in targets(matrix)}
            if any(rows.values()):
                matrix = compose(matrix, {state: row or {state: 1.0} for state, row in rows.items()})
        return matrix

    def _row(
        self, state: int, variable: StateVariable, change: Callable[..., Vector | None]
    ) -> Vector | None:
        """Return the distribution of the state once one variable has changed, or None if it stays."""
        if state == DEAD or not (values := change(variable, animal := self._space.states[state])):
            return None
        row = {}
        for value, probability in possible(values).items():
            changed = animal | {variable.name: value}
            row[DEAD if value == DIES else self._space.state([*changed.values()])] = probability
        return row

    def _events(self, state: int, k: int, j: int) -> Vector:
        """Return the distribution of the event, given the capture of an animal in a state."""
        emitter, animal = self._space.emitter, self._space.states[state]
        return {SEEN: 1.0} if emitter is None else possible(emitter.events(animal, k, j, self))

    def _step(self, transition: Matrix, arrivals: _Arrivals, k: int, j: int) -> Step:
        """Return occasion j of period k: the `transition` into it, with the captures and events
        that follow.
        """
        space, design, capture = self._space, self.design, dict[int, Value]()
        surveyed = [design.is_surveyed(k, j, name) for name in design.states or [None]]
        for state in targets(transition) - {DEAD}:
            animal = space.states[state]
            if animal[Presence.name] == Presence.HERE and surveyed[animal.get(State.name, 0)]:
                capture[state] = self.of(animal, "p", k, j)
                for variable in space.variables:
                    capture[state] = variable.capture(animal, capture[state], self)
        capture = possible(capture)
        events = {state: self._events(state, k, j) for state in capture}
        first = {SEEN: arrivals.newcomer}
        if space.emitter is not None:
            first = {event: {} for event in range(SEEN, space.n_events)}
            for state, weight in arrivals.unmarked.items():
                if surveyed[space.states[state].get(State.name, 0)] or not any(surveyed):
                    for event, share in self._events(state, k, j).items():
                        first[event] = added(first[event], {space.after_capture[state]: weight * share})
        emission = emissions(space, transition, capture, events, space.n_events)
        return Step(transition, capture, events, emission, first, arrivals.newcomer, arrivals.introduced)
