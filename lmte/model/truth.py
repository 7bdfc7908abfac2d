"""Parameter values that a user gives by name, for likelihoods and simulations."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmte.data import Design
from lmte.errors import LmteWarning, ModelError
from lmte.model.families import SHARES, Cell, Index, Rates, indices, label, named_cells
from lmte.model.spec import FAMILIES, Model, require_choice, split_name

# What fieldworkers do with an animal in the hand. These are for simulation alone, and have defaults.
HANDLING = {"marking": 1.0, "loss": 0.0}
_DERIVED = ("first_only", "second_only")
_PRODUCT = re.compile(r"(\w+\[[^\]]+\])\*(?:\(1-(\w+\[[^\]]+\])\)|(beta\[[^\]]+\]))")


@dataclass(frozen=True)
class Truth:
    """One group's values."""

    size: float | None
    rates: Rates


def fixed_cells(model: Model, family: str, design: Design, groups: Sequence[str | None]) -> dict[Cell, float]:
    """The values of a family that the model fixes. A longer name overrides a shorter."""
    fixed = {}
    spec = None if family == "N" else model._spec(family)
    if isinstance(spec, float):
        cells = named_cells(family, design, groups)
        if family == "arrival":
            cells = [cell for cell in cells if design.occasions[cell.at[0] - 1] > 1]
        fixed = {cell: spec for cell in cells if family not in SHARES or cell.at[-1] == 1}
    for name, value in sorted(model.fixed, key=lambda entry: len(split_name(entry[0])[1])):
        if split_name(name)[0] == family:
            fixed |= dict.fromkeys(named_cells(name, design, groups), value)
    return fixed


def remaining_share(family: str, fixed: Sequence[float], n_free: int, where: Index) -> float:
    """What the fixed values of a set of shares leave for the others."""
    left = 1 - math.fsum(fixed)
    if left < -1e-9 or (left > 1e-9 and n_free == 0):
        raise ModelError(f"The values of {label(family, where)} sum to {1 - left:.6g}. They must sum to 1.")
    return left if left > 1e-12 else 0.0


def as_mapping(values: Any) -> dict[str, Any]:
    if not hasattr(values, "items"):
        raise ModelError(f"Parameter values are a mapping such as {{'N': 500, 'p': 0.4}}; got {values!r}.")
    return dict(values.items())


def read_truth(
    values: Any, model: Model, design: Design, groups: Sequence[str | None], two_marks: bool
) -> list[Truth]:
    """Each group's values. Those of parameters that the model lacks are ignored."""
    given: dict[str, dict[Cell, float]] = {family: {} for family in ("N", *FAMILIES, *HANDLING)}
    named = _without_products(as_mapping(values))
    for name in sorted(named, key=lambda name: len(split_name(name)[1])):
        family = split_name(name)[0]
        require_choice("A parameter", family, (*given, *_DERIVED))
        if family in ("N", *model._families(two_marks), *HANDLING):
            if name == "gamma" and np.ndim(named[name]) == 0 and not isinstance(named[name], Mapping):
                given[family] |= _first_or_later(named, design, groups)
            else:
                given[family] |= _spread(name, named[name], design, groups)
    if two_marks and model.linked == "auto" and not given["linked"]:
        given["linked"] = _spread("linked", 0.0, design, groups)
    for family in ("N", *model._families(two_marks)):
        fixed = fixed_cells(model, family, design, groups)
        # Values given for a whole family are meant for the cells that the model leaves free.
        clash = [
            cell for cell in fixed if not math.isclose(given[family].get(cell, fixed[cell]), fixed[cell])
        ]
        if clash and len(fixed) == len(named_cells(family, design, groups)):
            message = (
                f"The model fixes {family} at {fixed[clash[0]]:g}, so the value given for it is not used."
            )
            warnings.warn(message, LmteWarning, stacklevel=3)
        given[family] |= fixed
    return [
        Truth(
            given["N"].get(Cell(g, ())),
            {
                family: _complete(family, given[family], design, g, group)
                for family in (*model._families(two_marks), *HANDLING)
            },
        )
        for g, group in enumerate(groups)
    ]


def _without_products(named: dict[str, Any]) -> dict[str, Any]:
    """Turn the last interval's products, as fits report them, into values with the same likelihood."""
    result = {}
    for name, value in named.items():
        match = _PRODUCT.fullmatch(str(name))
        if match is None:
            result[name] = value
        else:
            result |= {match[1]: 1.0, match[2] or match[3]: 1 - value if match[2] else value}
    return result


def _first_or_later(named: dict[str, Any], design: Design, groups: Sequence[str | None]) -> dict[Cell, float]:
    """One number for gamma is the first period's share, unless that is given apart, as fits report it."""
    return _spread("gamma" if "gamma[1]" in named else "gamma[1]", named["gamma"], design, groups)


def _spread(name: str, value: Any, design: Design, groups: Sequence[str | None]) -> dict[Cell, float]:
    family = split_name(name)[0]
    cells = named_cells(name, design, groups)
    by_group = {str(key): entry for key, entry in value.items()} if isinstance(value, Mapping) else None
    if by_group is not None and set(by_group) != set(groups):
        known = "there are no groups" if groups[0] is None else f"the groups are {list(groups)}"
        raise ModelError(f"{name} has values for {list(by_group)}, but {known}. Give one for each group.")
    spread = {}
    for g in sorted({cell.group for cell in cells}):
        own = [cell for cell in cells if cell.group == g]
        numbers = _numbers(name, value if by_group is None else by_group[str(groups[g])])
        if family in SHARES and name == family and len(numbers) == 1:
            own = [cell for cell in own if cell.at[-1] == 1]
            own = [cell for cell in own if family == "gamma" or design.occasions[cell.at[0] - 1] > 1]
        if len(numbers) == 1:
            numbers = numbers * len(own)
        elif len(numbers) != len(own) and len(numbers) == design.n_periods and len(own[0].at) == 2:
            numbers = [numbers[cell.at[0] - 1] for cell in own]
        if len(numbers) != len(own):
            span = f"{label(family, own[0].at)} to {label(family, own[-1].at)}"
            raise ModelError(f"{name} has {len(numbers)} values. Give one number, or {len(own)}: {span}.")
        for cell, number in zip(own, numbers):
            if not 0 <= number <= (1e15 if family == "N" else 1):
                wanted = "a number of animals" if family == "N" else "a probability from 0 to 1"
                raise ModelError(f"{label(family, cell.at, groups[g])} is {number:g}. Give {wanted}.")
            spread[cell] = number
    return spread


def _numbers(name: str, value: Any) -> list[float]:
    try:
        rows = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
        return [float(number) for row in rows for number in np.ravel(row)]
    except (TypeError, ValueError):
        raise ModelError(f"{name} is {value!r}. Give a number, or a list with one for each index.") from None


def _complete(
    family: str, given: dict[Cell, float], design: Design, g: int, group: str | None
) -> dict[Index, Any]:
    values = {at: given.get(Cell(g, at), HANDLING.get(family)) for at in indices(family, design)}
    missing = [at for at, value in values.items() if value is None]
    if family in SHARES:
        for where in {at[:-1] for at in values}:
            known = [value for at, value in values.items() if at[:-1] == where and value is not None]
            free = [at for at in missing if at[:-1] == where]
            values |= dict.fromkeys(
                free, remaining_share(family, known, len(free), where) / max(len(free), 1)
            )
        return values
    for at in missing:
        if at not in design.skipped or family == "stay":
            name = family if len(missing) == len(values) else label(family, at, group)
            raise ModelError(f"The model needs a value for {name}. Add it to the parameter values.")
        values[at] = 0.0
    return values
