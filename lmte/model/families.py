"""The families of probabilities: how each is indexed, named and explained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from lmte.data import Design
from lmte.errors import ModelError
from lmte.model.spec import split_name
from lmte.model.tape import Value

Index = tuple[int, ...]
Rates = dict[str, dict[Index, Value]]


class Cell(NamedTuple):
    """One value of a family."""

    group: int
    at: Index


# Families whose values sum to 1 over their last index.
SHARES = ("gamma", "arrival")
BY_INTERVAL = ("phi", "phi_away", "alpha", "alpha_caught", "beta")

MEANINGS = {
    "N": "superpopulation: all animals ever present during the study",
    "gamma": "share of N that enters at the period (MARK's pent)",
    "phi": "survival to the next period, per unit of time",
    "phi_away": "survival while away, per unit of time",
    "alpha": "temporary emigration: away in the next period (MARK's gamma'')",
    "alpha_caught": "temporary emigration of an animal caught in the period",
    "beta": "return of an animal that is away (1 - MARK's gamma')",
    "p": "capture on one occasion of an animal that is present",
    "arrival": "share of a period's animals that arrive at the occasion",
    "stay": "remaining in the study area until the period's next occasion",
    "accuracy": "a capture is identified correctly",
    "both_marks": "a capture shows both marks",
    "first_mark": "a capture of a single mark shows the first",
    "linked": "a capture of both marks links them",
    "first_only": "a capture shows the first mark only",
    "second_only": "a capture shows the second mark only",
    "product": "last interval: alive and present in the last period (only the product can be estimated)",
}


def indices(family: str, design: Design) -> list[Index]:
    """A family's indices, counted from 1: (period,) or (period, occasion)."""
    if family == "gamma":
        return [(k,) for k in range(1, design.n_periods + 1)]
    if family in BY_INTERVAL:
        # Nobody is away in the first period.
        first = 2 if family in ("beta", "phi_away") else 1
        return [(k,) for k in range(first, design.n_periods)]
    if family == "stay":
        return [(k, j) for k, j in design._pairs if j < design.occasions[k - 1]]
    return list(design._pairs)


def label(family: str, index: Index, group: str | None = None) -> str:
    parts = [*map(str, index), *([] if group is None else [_spelt(group)])]
    return f"{family}[{','.join(parts)}]" if parts else family


def _spelt(group: str) -> str:
    """A group named by a number is quoted, since it would read as a period."""
    return f"'{group}'" if group[:1].isdigit() and group.replace(",", "").isdigit() else group


def family_of(name: str) -> str:
    return "product" if "]*" in name else name.split("[")[0]


def named_cells(name: str, design: Design, groups: Sequence[str | None]) -> list[Cell]:
    """The cells that a name such as "p", "p[2]", "p[2,3]" or "phi[1,Female]" covers."""
    family, parts = split_name(name)
    known: list[Index] = [()] if family == "N" else indices(family, design)
    chosen = list(range(len(groups)))
    depth = len(known[0]) if known else 0
    n_indices = next((i for i, part in enumerate(parts) if i == depth or not part.isdigit()), len(parts))
    for g, group in enumerate(groups):
        if group and parts[n_indices:] in (split_name(f"N[{own}]")[1] for own in (group, _spelt(group))):
            chosen, parts = [g], parts[:n_indices]
            break
    cells = [Cell(g, at) for g in chosen for at in known if tuple(map(str, at[: len(parts)])) == parts]
    if parts and not cells:
        span = f"{label(family, known[0])} to {label(family, known[-1])}" if known else f"no {family}"
        named = "" if groups[0] is None else f", and the groups {', '.join(map(str, groups))}"
        raise ModelError(f"{name} does not exist: {design!r} has {span}{named}. Indices count from 1.")
    return cells
