"""A user gives parameter values by name, for likelihoods and simulations. They are read into cells here."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmte.errors import LmteWarning, ModelError
from lmte.model.hmm.chain import values_in_use
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.free import grouped
from lmte.model.specification.model import argument_types, require_choice, spec_of
from lmte.model.specification.names import Cell, Key, Rates, group_label, label, split_name, split_product

# What fieldworkers do with an animal in the hand. These are for simulation alone, and have defaults.
_HANDLING = ("marking", "loss")
_DERIVED = ("first_only", "second_only")


@dataclass(frozen=True)
class Truth:
    """One group's given N and real parameters."""

    size: float | None
    rates: Rates


def fixed_cells(space: StateSpace, family: str, groups: Sequence[str | None]) -> dict[Cell, float]:
    """Return the values of a family that the model fixes. A longer name overrides a shorter."""
    model, fixed = space.model, {}
    if family != "N" and isinstance(spec := spec_of(model, family), float):
        fixed = dict.fromkeys(_set_by_one_number(family, space.cells(family, len(groups)), space), spec)
    for name, value in sorted(model.fixed, key=lambda entry: len(split_name(entry[0])[1])):
        if split_name(name)[0] == family:
            fixed |= dict.fromkeys(space.named_cells(name, groups), value)
    return fixed


def _set_by_one_number(family: str, cells: list[Cell], space: StateSpace) -> list[Cell]:
    """Return the cells that a single number sets: all of them, or of a simplex only the first; of
    psi, the moves.
    """
    if space.type_of(family).over:
        if len({cell.levels[-1] for cell in cells}) < 2:
            return cells
        first = cells[0].levels[-1]
        return [
            cell
            for cell in cells
            if (not is_staying(family, cell) if family == "psi" else cell.levels[-1] == first)
        ]
    if family == "arrival":
        cells = [cell for cell in cells if space.design.occasions[cell.at[0] - 1] > 1]
    is_simplex = space.type_of(family).is_simplex
    return [cell for cell in cells if not is_simplex or cell.key[len(cell.at) - 1] in (1, "class1")]


def is_staying(family: str, cell: Cell) -> bool:
    """Say whether a cell is the probability of staying in a state."""
    return family == "psi" and cell.levels[-1] == cell.levels[-2]


def remaining_share(family: str, fixed: Sequence[float], n_free: int, where: Key) -> float:
    """Return what the fixed values of a simplex leave for the others.

    `n_free` is the number of those others, and `where` is the key of the simplex, for the error.
    """
    left = 1 - math.fsum(fixed)
    if left < -1e-9 or (left > 1e-9 and n_free == 0):
        raise ModelError(f"The values of {label(family, where)} sum to {1 - left:.6g}. They must sum to 1.")
    return left if left > 1e-12 else 0.0


def as_mapping(values: Any) -> dict[str, Any]:
    """Return parameter values, which may be a column of estimates, as a dict."""
    if not hasattr(values, "items"):
        raise ModelError(f"Parameter values are a mapping such as {{'N': 500, 'p': 0.4}}; got {values!r}.")
    return dict(values.items())


def read_truth(values: Any, space: StateSpace, groups: Sequence[str | None]) -> list[Truth]:
    """Return each group's values. Those of parameters that the model lacks are ignored."""
    given: dict[str, dict[Cell, float]] = {
        name: {} for name in ("N", *argument_types(space.model), *_HANDLING)
    }
    named = _without_products(levels_named(values, space))
    for name in sorted(named, key=lambda name: len(split_name(name)[1])):
        family = split_name(name)[0]
        require_choice("A parameter", family, (*given, *_DERIVED))
        if family in ("N", *space.families, *_HANDLING):
            given[family] |= _spread(name, named[name], space, groups)
    if "retention" not in space.families and set(numbers_in("retention", named.get("retention", 1))) != {1}:
        message = "The model keeps every mark, so the value given for retention is not used."
        warnings.warn(f"{message} Give it retention='constant'.", LmteWarning, stacklevel=3)
    for family in ("N", *space.families):
        fixed = fixed_cells(space, family, groups)
        # Values given for a whole family are meant for the cells that the model leaves free.
        clash = [
            value for cell, value in fixed.items() if not math.isclose(given[family].get(cell, value), value)
        ]
        if clash and len(fixed) == len(space.cells(family, len(groups))):
            message = f"The model fixes {family} at {clash[0]:g}, so the value given for it is not used."
            warnings.warn(message, LmteWarning, stacklevel=3)
        given[family] |= fixed
    truths, families = [], (*space.families, *_HANDLING)
    for g, group in enumerate(groups):
        rates = {family: _complete(family, given[family], space, g, group) for family in families}
        truths.append(Truth(given["N"].get(Cell(g, ())), rates))
    return truths


def levels_named(values: Any, space: StateSpace) -> dict[str, Any]:
    """Spell {"p": {"class1": 0.5}} as {"p[class1]": 0.5}, so that any mapping that is left is by group."""
    named: dict[str, Any] = {}
    for name, value in as_mapping(values).items():
        family, parts = split_name(name) if isinstance(value, Mapping) else ("", ())
        levels = {level for variable in space.state_covariates.get(family, ()) for level in variable.levels}
        keys = {group_label(str(level)) for level in value} if levels else set()
        if space.design.states and keys & levels and keys - levels:
            raise ModelError(
                f"{name} has a value for {min(keys - levels)}, which is none of "
                f"{', '.join(sorted(levels))}. Correct it."
            )
        if levels and keys <= levels:
            deeper = {
                label(family, (*parts, group_label(str(level)))): entry for level, entry in value.items()
            }
            named |= levels_named(deeper, space)
        else:
            named[name] = value
    return named


def _without_products(named: dict[str, Any]) -> dict[str, Any]:
    """Turn the last interval's products, as fits report them, into values with the same likelihood."""
    result: dict[str, Any] = {}
    for name, value in named.items():
        if product := split_product(name):
            survival, movement, is_complement = product
            result |= {survival: 1.0, movement: 1 - value if is_complement else value}
        else:
            result[name] = value
    return result


def _spread(name: str, value: Any, space: StateSpace, groups: Sequence[str | None]) -> dict[Cell, float]:
    """Return the cells that one name and its value or values set."""
    (family, parts), design = split_name(name), space.design
    cells = space.named_cells(name, groups)
    by_group = {str(key): entry for key, entry in value.items()} if isinstance(value, Mapping) else None
    if by_group is not None and set(by_group) != set(groups):
        known = "there are no groups" if groups[0] is None else f"the groups are {list(groups)}"
        raise ModelError(f"{name} has values for {list(by_group)}, but {known}. Give one for each group.")
    spread: dict[Cell, float] = {}
    for g, in_group in grouped(cells, lambda cell: cell.group).items():
        numbers = numbers_in(name, value if by_group is None else by_group[str(groups[g])])
        names_only_levels = all(part in in_group[0].levels for part in parts)
        if len(numbers) == 1 and names_only_levels and (in_group[0].at or not parts):
            in_group = _set_by_one_number(family, in_group, space)
        spread |= _matched(name, numbers, in_group, design.n_periods)
    most, wanted = space.type_of(family).most, space.type_of(family).range_in_words
    for cell, number in spread.items():
        if not 0 <= number <= most:
            raise ModelError(f"{label(family, cell.key, groups[cell.group])} is {number:g}. Give {wanted}.")
    return spread


def _matched(name: str, numbers: list[float], cells: list[Cell], periods: int) -> dict[Cell, float]:
    """Match numbers with cells: one for all, or one for each index, period or level."""
    times, levels = (list(dict.fromkeys(getattr(cell, part) for cell in cells)) for part in ("at", "levels"))
    if len(numbers) == 1:
        return dict.fromkeys(cells, numbers[0])
    could_be_times = len(numbers) == len(times) or (len(numbers) == periods and len(times[0]) == 2)
    if len(numbers) == len(levels) and times[0] and could_be_times:
        example = label(split_name(name)[0], levels[0])
        raise ModelError(f"The values of {name} could be by time or by level. Name each, as in {example}.")
    if len(numbers) == len(times):
        return {cell: numbers[i % len(times)] for i, cell in enumerate(cells)}
    if len(numbers) == periods and len(times[0]) == 2:
        return {cell: numbers[cell.at[0] - 1] for cell in cells}
    if len(numbers) == len(levels):
        return {cell: numbers[levels.index(cell.levels)] for cell in cells}
    span = " to ".join(label(split_name(name)[0], times[end] or levels[end]) for end in (0, -1))
    raise ModelError(
        f"{name} has {len(numbers)} values. Give one number, or {len(times if times[0] else levels)}: {span}."
    )


def numbers_in(name: str, value: Any) -> list[float]:
    """Return all the numbers in a value, a list or a mapping."""
    if isinstance(value, Mapping):
        return [number for entry in value.values() for number in numbers_in(name, entry)]
    try:
        rows = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
        return [float(number) for row in rows for number in np.ravel(row)]
    except (TypeError, ValueError):
        raise ModelError(f"{name} is {value!r}. Give a number, or a list with one for each index.") from None


def _complete(
    family: str, given: dict[Cell, float], space: StateSpace, g: int, group: str | None
) -> dict[Key, Any]:
    """Return all the values of a family in group number g, whose name is `group`.

    Those of a simplex that were not given share what is left equally, but a move that was not given is 0. Any
    others must have a default, or not matter: they are then 0.5 if no animal meets them, and 0 on an occasion
    that was skipped.
    """
    cells = [cell._replace(group=g) for cell in space.cells(family)]
    default = space.type_of(family).default if family in _HANDLING else None
    values = {cell.key: given.get(cell, default) for cell in cells}
    if space.type_of(family).is_simplex:
        if family == "psi" and not given:
            raise ModelError("The model needs a value for psi. Add it to the parameter values.")
        for where, simplex in grouped(cells, lambda cell: space.simplex_of(family, cell)).items():
            free = [cell.key for cell in simplex if cell not in given]
            if staying := [cell.key for cell in simplex if cell not in given and is_staying(family, cell)]:
                values, free = values | dict.fromkeys(free, 0.0), staying
            known = [given[cell] for cell in simplex if cell in given]
            left = remaining_share(family, known, len(free), where.key)
            values |= dict.fromkeys(free, left / max(len(free), 1))
        return values
    missing = [cell for cell in cells if values[cell.key] is None]
    in_use = values_in_use(space).get(family) if missing and space.state_covariates else None
    for cell in missing:
        unmet = space.is_unobserved(family, cell.at) or (in_use is not None and cell.key not in in_use)
        if not unmet and not space.is_skipped(family, cell, space.design):
            name = family if len(missing) == len(values) else label(family, cell.key, group)
            raise ModelError(f"The model needs a value for {name}. Add it to the parameter values.")
        values[cell.key] = 0.5 if unmet else 0.0
    return values
