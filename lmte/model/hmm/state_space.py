"""The state space of a model on some data: the state variables that it switches on, and its parameters."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property
from itertools import product

from lmte.data import Design
from lmte.data.states import is_of_states
from lmte.errors import ModelError, TooLargeError
from lmte.model.formulas.grammar import formula_variables
from lmte.model.hmm.state_variables import (
    Destination,
    Introduced,
    Mixture,
    Presence,
    State,
    StateVariable,
    Visit,
    state_variables_of,
)
from lmte.model.specification.labels import Conditional
from lmte.model.specification.model import Model, changes_of, families_of, is_formula, spec_of, type_of
from lmte.model.specification.names import Cell, Index, Key, label, spells_group, split_name
from lmte.model.specification.parameter_types import STATE_FAMILIES, ParameterType

# The one state of the dead, numbered after all of the living.
DEAD = 2**14


class StateSpace:
    """A state is one value of each state variable in use. A model switches on only those that it needs.

    Args:
        of_data: The families that the kind of data brings with it.
        data_variables: The data's variables, which keep their meaning in formulas.
        by_period: Whether the data tell only periods apart, not occasions.
        covariates: The labels that are covariates of individuals.

    Attributes:
        families: The names of the model's types of parameter.
        state_covariates: By family, the state variables that its formula names.
        states: The variables' values in each living state. A state is a position in this list.
        emitter: The variable that decides the event of a capture, if there is more than one such event.
    """

    def __init__(
        self,
        model: Model,
        design: Design,
        of_data: tuple[str, ...] = (),
        data_variables: Collection[str] = (),
        by_period: bool = False,
        conditional: Conditional = False,
        covariates: tuple[str, ...] = (),
    ) -> None:
        self.model, self.design, self.by_period, self.conditional = model, design, by_period, conditional
        self.families = families_of(model, (*of_data, *_state_families(model, design)))
        self.given_seen, self.covariates = conditional == "seen", covariates
        # Given its release, all that came before an animal's first capture drops out; but totals still
        # depend on when in the period that was.
        self.from_release = bool(conditional) and not self.given_seen and not by_period
        # Whether the likelihood must go animal by animal.
        self.by_animal = self.given_seen or bool(covariates)
        variables = [variable(model, design) for variable in state_variables_of(model)]
        nameable = [v for v in variables if v.levels and v.name not in data_variables]
        (state,) = (variable for variable in variables if isinstance(variable, State))
        by_state = {name for name, values in design.covariates.items() if is_of_states(values)}
        self.state_covariates: dict[str, list[StateVariable]] = {}
        for family in self.families:
            spec = spec_of(model, family) if self.type_of(family).by_state else None
            used = formula_variables(spec) if is_formula(spec) else frozenset()
            named = [v for v in nameable if v.name in used]
            # A covariate of states brings in the state. A simplex over the states has them as its last
            # levels.
            if (over := self.type_of(family).over) or not by_state.isdisjoint(used):
                named = [*(v for v in named if v is not state), state]
                named += [Destination(model, design)] if over == Destination.name else []
            if named:
                self.state_covariates[family] = named
        in_formulas = [variable for named in self.state_covariates.values() for variable in named]
        if "share" in self.families:
            self.state_covariates["share"] = [v for v in in_formulas if v.name == Mixture.name][:1]
            if not self.state_covariates["share"]:
                raise ModelError(
                    f"mixtures={model.mixtures} needs `mixture` in the formula of a probability of living "
                    "or of capture, such as p='~ mixture', and no column of the data under that name."
                )
        self._use([variable for variable in variables if variable.is_needed() or variable in in_formulas])

    def with_variables(self, variables: list[StateVariable]) -> StateSpace:
        """Return a space with the same parameters, on the states that other variables make."""
        other = copy(self)
        other._use(variables)
        return other

    def without_events(self) -> StateSpace:
        """Return the same states, for a chain in which an animal is only seen or not."""
        other = copy(self)
        other.emitter, other.n_events = None, 2
        # Its counts are of the animals seen, each given its release.
        other.given_seen, other.conditional = False, bool(self.conditional)
        return other

    def _use(self, variables: list[StateVariable]) -> None:
        """Make the states, which are all combinations of the values of these variables, and number them."""
        self.variables, names = variables, [variable.name for variable in variables]
        states = (dict(zip(names, values)) for values in product(*(range(v.size) for v in variables)))
        # Simulation draws in this order, so a seed's data depend on it.
        self.states = sorted(
            states, key=lambda s: (s[Presence.name] == Presence.UNBORN, s.get(Visit.name, 0))
        )
        if len(self.states) > DEAD:
            raise TooLargeError(
                f"The model has {len(self.states):,} states, and the limit is {DEAD:,}. Use fewer classes or "
                "nodes, or name fewer state variables in the formulas."
            )
        self._numbers = {tuple(values.values()): state for state, values in enumerate(self.states)}
        # The state in which a capture leaves an animal, by its state before.
        self.after_capture = [
            self.state([variable.after_capture(animal[variable.name]) for variable in variables])
            for animal in self.states
        ]
        emitters = [variable for variable in variables if variable.n_events > 2]
        self.emitter = emitters[0] if emitters else None
        if len(emitters) > 1:
            raise ModelError("Several state variables decide the event of a capture. Let one decide for all.")
        self.n_events = self.emitter.n_events if self.emitter else 2
        wild = [variable for variable in variables if not isinstance(variable, Introduced)]
        # Whether every capture leaves a wild animal in the same state.
        self.is_renewed_by_capture = all(len(set(map(v.after_capture, range(v.size)))) == 1 for v in wild)
        # Whether introduced animals differ from wild ones.
        self.introduced_differ = len(wild) < len(variables)

    def state(self, values: Sequence[int]) -> int:
        """Return the number of the state with these values of the variables."""
        return self._numbers[tuple(values)]

    def type_of(self, family: str) -> ParameterType:
        """Return the record of a type of parameter."""
        return type_of(self.model, family)

    def varying_by_class(self) -> list[str]:
        """Return the families that differ between hidden classes."""
        return [f for f, named in self.state_covariates.items() if any(isinstance(v, Mixture) for v in named)]

    def indices(self, family: str) -> list[Index]:
        """Return the times at which a family has a value."""
        return self.type_of(family).indices(self.design)

    def cells(self, family: str, groups: int = 1) -> list[Cell]:
        """Return a family's cells: one for each group, level of its state covariates and time."""
        named, indices = self.state_covariates.get(family, ()), self.indices(family)
        combinations = list(product(*(dict.fromkeys(variable.levels) for variable in named)))
        return [Cell(g, at, levels) for g in range(groups) for levels in combinations for at in indices]

    def simplex_of(self, family: str, cell: Cell) -> Cell:
        """Return what the cells that sum to 1 with this one have in common."""
        if self.type_of(family).over:
            return cell._replace(levels=cell.levels[:-1])
        return cell._replace(at=cell.at[:-1]) if cell.at else Cell(cell.group, ())

    def is_skipped(self, family: str, cell: Cell, design: Design) -> bool:
        """Say whether a value concerns a capture on an occasion, or at a site, that nobody surveyed."""
        if len(cell.at) < 2 or not design.skipped or family in ("arrival", "stay"):
            return False
        return not design.is_surveyed(cell.at[0], cell.at[1], self.states_in(family, cell).get(State.name))

    def states_in(self, family: str, cell: Cell) -> dict[str, str]:
        """Return the names of a cell's `state` and `to_state`, if it has them."""
        pairs = zip(self.state_covariates.get(family, ()), cell.levels)
        return {
            v.name: self.design.states[v.levels.index(level)] for v, level in pairs if isinstance(v, State)
        }

    @cached_property
    def keys(self) -> dict[str, dict[Key, Index]]:
        """Return, for each family, the key of each of one group's cells with its index."""
        return {family: {cell.key: cell.at for cell in self.cells(family)} for family in self.families}

    def is_unobserved(self, family: str, at: Index) -> bool:
        """Say whether a conditional likelihood leaves a value out.

        Any such likelihood leaves out gamma. Given release, it also leaves out the first period's arrival
        and, unless the data are totals, p on the first occasion; and `entry_state`, unless the state of a
        first capture can be unknown.
        """
        if family == "entry_state":
            return self.conditional is True and "state_known" not in self.families
        if family in ("gamma", "arrival"):
            given = family == "gamma" if self.given_seen else bool(self.conditional)
            return given and at[:-1] in ((), (1,))
        return self.from_release and family == "p" and at == (1, 1)

    def named_cells(self, name: str, groups: Sequence[str | None], strict: bool = True) -> list[Cell]:
        """Return the cells that a name such as "p", "p[2]", "p[2,3]" or "phi[1,Female]" covers.

        If there are none, that is an error only if `strict`.
        """
        family, parts = split_name(name)
        if not parts:
            return self.cells(family, len(groups))
        indices = self.indices(family)
        depth = len(indices[0]) if indices else 0
        n_indices = next((i for i, part in enumerate(parts) if i == depth or not part.isdigit()), len(parts))
        at, words = tuple(map(int, parts[:n_indices])), parts[n_indices:]
        levels = [list(dict.fromkeys(variable.levels)) for variable in self.state_covariates.get(family, ())]
        # A word goes to the first variable that has such a level and has had no word: psi has two states.
        waiting = list(range(len(levels)))
        while words and (found := [i for i in waiting if words[0] in levels[i]]):
            waiting.remove(found[0])
            levels[found[0]], words = [words[0]], words[1:]
        named = [g for g, group in enumerate(groups) if not words or spells_group(words, group)]
        times = [index for index in indices if index[:n_indices] == at]
        cells = [Cell(g, index, chosen) for g in named for chosen in product(*levels) for index in times]
        if strict and not cells:
            known = self.cells(family)
            ends = [label(family, cell.key) for cell in known[:1] + known[-1:]]
            whose = "" if groups[0] is None else f", and the groups {', '.join(map(str, groups))}"
            raise ModelError(
                f"{name} does not exist: {self.design!r} has {' to '.join(ends) or f'no {family}'}{whose}. "
                "Indices count from 1."
            )
        return cells


def _state_families(model: Model, design: Design) -> tuple[str, ...]:
    """Return the families that a design's states bring, and refuse a model that sets one where
    there are none.
    """
    set_families = {*changes_of(model), *(split_name(name)[0] for name, _ in model.fixed)}
    if not design.states and (foreign := sorted(set_families & set(STATE_FAMILIES))):
        raise ModelError(
            f"The model sets {foreign[0]}, which needs data with states. Name their column with states= "
            "(--states), or leave it out."
        )
    unknown = ("state_known",) if design.states and model.state_known not in (1, "auto") else ()
    return (*(("psi", "entry_state") if len(design.states) > 1 else ()), *unknown)
