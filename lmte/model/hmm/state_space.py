"""What a model means on some data: its factors, its families, and the states that they make."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property
from itertools import product

from lmte.data import Design
from lmte.errors import ModelError
from lmte.model.formulas.design_matrices import formula_variables
from lmte.model.hmm.state_variables import (
    Introduced,
    Mixture,
    Presence,
    StateVariable,
    Visit,
    state_variables_of,
)
from lmte.model.specification.labels import Conditional
from lmte.model.specification.model import Model, families_of, is_formula, spec_of, type_of
from lmte.model.specification.names import (
    Cell,
    Index,
    Key,
    group_label,
    label,
    split_name,
)
from lmte.model.specification.parameter_types import ParameterType


class StateSpace:
    """A model switches on only the factors that it needs.

    Args:
        of_data: The families that the kind of data brings with it.
        own_names: The data's own variables, which keep their meaning in formulas.
        by_period: Whether the data tell only periods apart, not occasions.
        covariates: The labels that are covariates of individuals.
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
        self.families = families_of(model, of_data)
        # Given its release, all that came before an animal's first capture drops out; but totals still
        # depend on when in the period that was.
        self.seen, self.covariates = conditional == "seen", covariates
        self.from_release = bool(conditional) and not self.seen and not by_period
        # Whether the likelihood must go animal by animal.
        self.by_animal = self.seen or bool(covariates)
        factors = [factor(model) for factor in state_variables_of(model)]
        nameable = [factor for factor in factors if factor.levels and factor.name not in data_variables]
        # By family: the factors that its formula names.
        self.state_covariates: dict[str, list[StateVariable]] = {
            family: named
            for family in self.families
            if type_of(model, family).by_state
            and is_formula(spec := spec_of(model, family))
            and (named := [factor for factor in nameable if factor.name in formula_variables(spec)])
        }
        if "share" in self.families:
            classes = next(factor for factor in factors if isinstance(factor, Mixture))
            if not any(classes in own for own in self.state_covariates.values()):
                raise ModelError(
                    f"mixtures={model.mixtures} needs `mixture` in the formula of a probability of living "
                    "or of capture, such as p='~ mixture', and no column of the data under that name."
                )
            self.state_covariates["share"] = [classes]
        self._use(
            [f for f in factors if f.is_needed() or any(f in own for own in self.state_covariates.values())]
        )

    def with_variables(self, factors: list[StateVariable]) -> StateSpace:
        """The same families, on the states that other factors make."""
        other = copy(self)
        other._use(factors)
        return other

    def _use(self, factors: list[StateVariable]) -> None:
        self.factors = factors
        names = [factor.name for factor in self.factors]
        animals = (dict(zip(names, values)) for values in product(*(range(f.size) for f in self.factors)))
        # A state is a position here. Simulation draws in this order, so a seed's data depend on it.
        self.animals = sorted(
            animals, key=lambda animal: (animal[Presence.name] == Presence.UNBORN, animal.get(Visit.name, 0))
        )
        self._states = {tuple(animal.values()): state for state, animal in enumerate(self.animals)}
        wild = [factor for factor in factors if not isinstance(factor, Introduced)]
        # Whether every capture leaves a wild animal in the same state.
        self.is_renewed_by_capture = all(len(set(map(f.after_capture, range(f.size)))) == 1 for f in wild)
        # Whether introduced animals differ from wild ones.
        self.introduced_differ = len(wild) < len(factors)

    def state(self, values: Sequence[int]) -> int:
        return self._states[tuple(values)]

    def type_of(self, family: str) -> ParameterType:
        """Return the record of a type of parameter."""
        return type_of(self.model, family)

    def indices(self, family: str) -> list[Index]:
        """Return the times at which a family has a value."""
        return self.type_of(family).indices(self.design)

    def cells(self, family: str, groups: int = 1) -> list[Cell]:
        levels = list(
            product(*(dict.fromkeys(factor.levels) for factor in self.state_covariates.get(family, ())))
        )
        known = self.indices(family)
        return [Cell(g, at, own) for g in range(groups) for own in levels for at in known]

    @cached_property
    def keys(self) -> dict[str, dict[Key, Index]]:
        """By family: the key of each of one group's cells, with its index."""
        return {family: {cell.key: cell.at for cell in self.cells(family)} for family in self.families}

    def is_unobserved(self, family: str, at: Index) -> bool:
        """Whether conditioning on release leaves a value out of the likelihood."""
        if family in ("gamma", "arrival"):
            given = family == "gamma" if self.seen else bool(self.conditional)
            return given and at[:-1] in ((), (1,))
        return self.from_release and family == "p" and at == (1, 1)

    def named_cells(self, name: str, groups: Sequence[str | None], strict: bool = True) -> list[Cell]:
        """The cells that a name such as "p", "p[2]", "p[2,3]" or "phi[1,Female]" covers."""
        family, parts = split_name(name)
        known = cells = self.cells(family, len(groups))
        if not parts:
            return known
        depth = len(known[0].at) if known else 0
        n_indices = next((i for i, part in enumerate(parts) if i == depth or not part.isdigit()), len(parts))
        at, words = tuple(map(int, parts[:n_indices])), parts[n_indices:]
        while words and any(words[0] in cell.levels for cell in cells):
            cells, words = [cell for cell in cells if words[0] in cell.levels], words[1:]
        named = [
            g
            for g, group in enumerate(groups)
            if not words
            or (group and words in (split_name(f"N[{own}]")[1] for own in (group, group_label(group))))
        ]
        cells = [cell for cell in cells if cell.group in named and cell.at[:n_indices] == at]
        if strict and not cells:
            ends = [label(family, cell.key) for cell in known[:1] + known[-1:]]
            whose = "" if groups[0] is None else f", and the groups {', '.join(map(str, groups))}"
            raise ModelError(
                f"{name} does not exist: {self.design!r} has {' to '.join(ends) or f'no {family}'}{whose}. "
                "Indices count from 1."
            )
        return cells
