"""An animal's state is made of variables. Each says alone how it moves, and what a capture does to it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from typing import ClassVar, Protocol

import numpy as np

from lmte.autodiff.tape import Value, expit, log
from lmte.data import Design
from lmte.model.hmm.vectors import Vector
from lmte.model.specification.model import Model
from lmte.model.specification.names import group_label
from lmte.model.specification.parameter_types import EMIGRATION

# An animal's value of each state variable in use, by the name of the variable.
Animal = Mapping[str, int]
# As the outcome of a transition: the animal is gone for good, and its other variables no longer matter.
DIES = -1
# The events of an occasion, which are the codes of a history. A variable may number further ones from 2 on.
NOT_SEEN, SEEN = 0, 1


class Probabilities(Protocol):
    """The model's real parameters, as they apply to one animal."""

    design: Design

    def of(self, animal: Animal, family: str, *at: int) -> Value:
        """Return a family's value at an index, for the levels that the animal has."""

    def hazard(self, animal: Animal, family: str, *at: int) -> tuple[Value, Value]:
        """Return the discrete hazard at an index of a simplex over time, and its complement.

        They are the probabilities of entering now and of entering later, given not earlier.
        """


class StateVariable:
    """A state variable has `size` values, counted from 0.

    Unless a method is overridden, it starts at 0 and stays there.

    A transition gives the probability of each new value. Variables move in turn, so each sees the new values
    of those before it in `state_variables_of`, and the old values of the rest.
    """

    name: ClassVar[str]
    size = 2
    # A word for each value, if formulas may use the variable by its name. Values may share a word.
    levels: tuple[str, ...] = ()
    is_indicator = False  # formulas see its two words as 0 and 1, not as a factor

    n_events = 2  # more if it decides the event of a capture, counting NOT_SEEN

    def __init__(self, model: Model, design: Design) -> None:
        self.model, self.design = model, design

    def is_needed(self) -> bool:
        """Say whether the model needs the variable even if no formula names it."""
        return False

    def start(self, probabilities: Probabilities) -> Vector:
        """Return the distribution of the value before the study."""
        return {0: 1.0}

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector | None:
        """Return the transition into period k, counted from 1. None leaves the value as it is."""
        return None

    def enter_occasion(self, animal: Animal, k: int, j: int, probabilities: Probabilities) -> Vector | None:
        """Return the transition from occasion j - 1 of period k to occasion j."""
        return None

    def capture(self, animal: Animal, probability: Value, probabilities: Probabilities) -> Value:
        """Return an animal's capture probability, which would be `probability` but for this variable."""
        return probability

    def events(self, animal: Animal, k: int, j: int, probabilities: Probabilities) -> Vector:
        """Return the distribution of the event, given the animal's capture on occasion j of period k."""
        return {SEEN: 1.0}

    def after_capture(self, value: int) -> int:
        """Return the value in which a capture leaves an animal."""
        return value

    def when_introduced(self, value: int) -> int:
        """Return the value of an introduced animal, which would otherwise have started at `value`."""
        return self.after_capture(value)


class Presence(StateVariable):
    """Entry, survival and temporary emigration: the Jolly-Seber model (POPAN) in a robust design."""

    name, size = "presence", 3
    HERE, AWAY, UNBORN = range(3)

    def is_needed(self) -> bool:
        return True

    def start(self, probabilities: Probabilities) -> Vector:
        return {self.UNBORN: 1.0}

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector:
        """Return the probabilities of being here, away, not yet entered or dead in period k.

        An animal that has not entered does so with the hazard of gamma, the shares of N that enter in each
        period. Any other survives with phi, or phi_away, to the power of the interval. A survivor that was
        here is then away with alpha, or with alpha_caught if it was caught and emigration is trap-dependent.
        One that was away returns with beta; under random emigration it too is away with alpha.

        In a closed population all enter at once, and none dies.
        """
        model, away = self.model, animal[self.name] == self.AWAY
        if animal[self.name] == self.UNBORN:
            now, later = (1.0, 0.0) if model.closed else probabilities.hazard(animal, "gamma", k)
            return {self.HERE: now, self.UNBORN: later}
        survival: Value = 1.0
        if not model.closed:
            family = "phi_away" if away and model.phi_away is not None else "phi"
            survival = probabilities.of(animal, family, k - 1) ** probabilities.design.intervals[k - 2]
        status = "away" if away else "caught" if animal.get(CaughtInPeriod.name) else "missed"
        movement = EMIGRATION[model.emigration].get(status)
        rate = 0.0 if movement is None else probabilities.of(animal, movement, k - 1)
        here, absent = (rate, 1 - rate) if movement == "beta" else (1 - rate, rate)
        return {self.HERE: survival * here, self.AWAY: survival * absent, DIES: 1 - survival}

    def after_capture(self, value: int) -> int:
        return self.HERE


class State(StateVariable):
    """A site, stage or breeding state, which is the event of a capture: the Arnason-Schwarz model.

    An animal survives by the state that it leaves, moves by psi, and is caught by the state that it reaches.
    It moves whether it is here or away. The last value is that of an animal that has not yet entered.
    """

    name = "state"

    def __init__(self, model: Model, design: Design) -> None:
        super().__init__(model, design)
        self.n_states, names = len(design.states), tuple(map(group_label, design.states))
        self.size, self.levels = self.n_states + 1, names + names[:1]
        self.may_be_unknown = model.state_known not in (1, "auto")
        self.n_events = 1 + self.n_states + self.may_be_unknown

    def is_needed(self) -> bool:
        return self.n_states > 0

    def start(self, probabilities: Probabilities) -> Vector:
        return {self.n_states: 1.0}

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector | None:
        if animal[Presence.name] == Presence.UNBORN:
            return None
        if animal[self.name] == self.n_states or self.n_states == 1:
            return self.at_entry(animal, k, probabilities)
        return {
            to: probabilities.of({**animal, Destination.name: to}, "psi", k - 1)
            for to in range(self.n_states)
        }

    def at_entry(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector:
        """Return the distribution of the state of an animal that enters in period k."""
        if self.n_states == 1:
            return {0: 1.0}
        return {s: probabilities.of({**animal, self.name: s}, "entry_state", k) for s in range(self.n_states)}

    def events(self, animal: Animal, k: int, j: int, probabilities: Probabilities) -> Vector:
        known = probabilities.of(animal, "state_known", k, j) if self.may_be_unknown else 1.0
        return {SEEN + animal[self.name]: known, SEEN + self.n_states: 1 - known}

    def after_capture(self, value: int) -> int:
        return value % self.n_states


class Destination(State):
    """The state that a move reaches. It is no part of an animal's state, and only psi has it."""

    name = "to_state"


class Visit(StateVariable):
    """Arrival and departure within an open period: an animal waits, stays for a while, and leaves."""

    name, size = "visit", 3
    STAYING, WAITING, LEFT = range(3)

    def is_needed(self) -> bool:
        return self.model.open_periods

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector:
        """Return the probabilities that an animal here arrives on the first occasion, and that it waits."""
        if animal[Presence.name] != Presence.HERE or probabilities.design.occasions[k - 1] == 0:
            return {self.STAYING: 1.0}
        return dict(zip((self.STAYING, self.WAITING), probabilities.hazard(animal, "arrival", k, 1)))

    def enter_occasion(self, animal: Animal, k: int, j: int, probabilities: Probabilities) -> Vector | None:
        """Return the probabilities of arriving now, for one that waits; or of staying, once arrived."""
        if animal[Presence.name] != Presence.HERE or animal[self.name] == self.LEFT:
            return None
        if animal[self.name] == self.WAITING:
            return dict(zip((self.STAYING, self.WAITING), probabilities.hazard(animal, "arrival", k, j)))
        stay = probabilities.of(animal, "stay", k, j - 1)
        return {self.STAYING: stay, self.LEFT: 1 - stay}

    def capture(self, animal: Animal, probability: Value, probabilities: Probabilities) -> Value:
        return probability if animal[self.name] == self.STAYING else 0.0

    def after_capture(self, value: int) -> int:
        return self.STAYING


class CaughtInPeriod(StateVariable):
    """Whether an animal has been caught in this period, for a short response or trap-dependence."""

    name, levels, is_indicator = "recapture_in_period", ("first_in_period", "recapture_in_period"), True

    def is_needed(self) -> bool:
        return self.model.emigration == "trap-dependent"

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector:
        return {0: 1.0}

    def after_capture(self, value: int) -> int:
        return 1


class CaughtEver(StateVariable):
    """Whether an animal has ever been caught, for a lasting response to capture."""

    name, levels, is_indicator = "recapture", ("first_capture", "recapture"), True

    def after_capture(self, value: int) -> int:
        return 1


class NewlyMarked(StateVariable):
    """Whether an animal is between its first capture and the opening of the next period, for transients."""

    name, size, is_indicator = "newly_marked", 3, True
    levels = ("not_newly_marked", "newly_marked", "not_newly_marked")
    NEVER_CAUGHT, NEW, OLD = range(3)

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector | None:
        return {self.OLD: 1.0} if animal[self.name] == self.NEW else None

    def after_capture(self, value: int) -> int:
        return self.NEW if value == self.NEVER_CAUGHT else value


class Age(StateVariable):
    """The number of periods since an animal was marked, up to that at which it is sure to be `max_age`.

    An animal that has not been marked counts as one that has just been.
    """

    name = "age"
    NEVER_CAUGHT = 0

    def __init__(self, model: Model, design: Design) -> None:
        super().__init__(model, design)
        oldest = design.n_periods - 1
        if model.max_age is not None and oldest:
            oldest = min(oldest, math.ceil(model.max_age / min(design.intervals) - 1e-9))
        self.size, self.levels = oldest + 2, ("tsm0", *(f"tsm{lag}" for lag in range(oldest + 1)))

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector | None:
        value = animal[self.name]
        return {value + 1: 1.0} if self.NEVER_CAUGHT < value < self.size - 1 else None

    def after_capture(self, value: int) -> int:
        return max(value, 1)

    def at(self, level: str, k: int, initial: float) -> float:
        """Return the age in period k of an animal that has this level, and was `initial` when it
        was marked.
        """
        lag = self.levels.index(level, 1) - 1
        elapsed = math.fsum(self.design.intervals[max(k - 1 - lag, 0) : k - 1])
        return min(round(initial + elapsed, 9), self.model.max_age or math.inf)


class Introduced(StateVariable):
    """Whether an animal was brought in already marked, and so is no part of N."""

    name, levels, is_indicator = "introduced", ("wild", "introduced"), True

    def when_introduced(self, value: int) -> int:
        return 1


class Mixture(StateVariable):
    """A lifelong hidden class, as in Pledger's finite mixtures."""

    name = "mixture"

    def __init__(self, model: Model, design: Design) -> None:
        super().__init__(model, design)
        if isinstance(model.mixtures, int) and model.mixtures > 1:
            self.size, self.levels = model.mixtures, tuple(f"class{c + 1}" for c in range(model.mixtures))

    def start(self, probabilities: Probabilities) -> Vector:
        return {c: probabilities.of({self.name: c}, "share") for c in range(self.size)}


class NormalEffect(StateVariable):
    """A lifelong normal deviate on logit p, integrated out on an even grid."""

    name = "normal_effect"
    DEFAULT_NODES = 16

    def __init__(self, model: Model, design: Design) -> None:
        super().__init__(model, design)
        self.size = model.nodes or self.DEFAULT_NODES

    def is_needed(self) -> bool:
        return self.model.mixtures == "normal"

    def start(self, probabilities: Probabilities) -> Vector:
        return dict(enumerate(_quadrature(self.size)[1]))

    def capture(self, animal: Animal, probability: Value, probabilities: Probabilities) -> Value:
        """Return p with p_sd times the animal's standard normal deviate added to its logit."""
        if probability in (0, 1):
            return probability
        deviate = _quadrature(self.size)[0][animal[self.name]]
        return expit(log(probability) - log(1 - probability) + probabilities.of(animal, "p_sd") * deviate)


@cache
def _quadrature(n_nodes: int) -> tuple[list[float], list[float]]:
    """Return evenly spaced nodes for a standard normal, and their weights.

    Long histories make narrow peaks, on which Gauss-Hermite wastes most of its nodes in the tails.
    """
    nodes = np.linspace(-1, 1, n_nodes) * (4 + 0.4 * np.log2(n_nodes)) * (1 - 1 / n_nodes)
    weights = np.exp(-0.5 * nodes**2)
    return nodes.tolist(), (weights / weights.sum()).tolist()


_STATE_VARIABLES = (
    Presence,
    State,
    Visit,
    CaughtInPeriod,
    CaughtEver,
    NewlyMarked,
    Age,
    Mixture,
    NormalEffect,
    Introduced,
)


def state_variables_of(model: Model) -> tuple[type[StateVariable], ...]:
    """Return the state variables that a model can switch on, in the order in which they move."""
    return *_STATE_VARIABLES, *model._more_state_variables
