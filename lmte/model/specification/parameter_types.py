"""The families of probabilities: how each is indexed, named and explained."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from lmte.autodiff.tape import Value
from lmte.data import Design, calendar_of

Index = tuple[int, ...]
# An index, and then the level of each factor that the family's formula names.
Key = tuple[int | str, ...]
Rates = dict[str, dict[Key, Value]]


class Cell(NamedTuple):
    """One value of a family."""

    group: int
    at: Index
    levels: tuple[str, ...] = ()

    @property
    def key(self) -> Key:
        return self.at + self.levels

    @property
    def share_set(self) -> Cell:
        """What the shares that sum to 1 with this one have in common."""
        return self._replace(at=self.at[:-1]) if self.at else Cell(self.group, ())


# Families whose values sum to 1: over their last index, or with none over the classes.
SHARES = ("gamma", "arrival", "share")
BY_INTERVAL = ("phi", "phi_away", "alpha", "alpha_caught", "beta")
# The families that move or catch an animal, and so may depend on its state.
OF_THE_CHAIN = ("gamma", *BY_INTERVAL, "p", "arrival", "stay")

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
    "share": "share of the animals in the class",
    "p_sd": "standard deviation of logit p between animals; p itself is the median animal's",
    "accuracy": "a capture is identified correctly",
    "retention": "a batch mark is kept to the next period, per unit of time",
    "both_marks": "a capture shows both marks",
    "first_mark": "a capture of a single mark shows the first",
    "linked": "a capture of both marks links them",
    "first_only": "a capture shows the first mark only",
    "second_only": "a capture shows the second mark only",
    "slope": "effect of a covariate of individuals on the logit",
    "product": "last interval: alive and present in the last period (only the product can be estimated)",
}


def indices(family: str, design: Design) -> list[Index]:
    """A family's indices, counted from 1: (period,) or (period, occasion)."""
    if family in ("N", "share", "p_sd"):
        return [()]
    if family == "gamma":
        return [(k,) for k in range(1, design.n_periods + 1)]
    if family in (*BY_INTERVAL, "retention"):
        # Nobody is away in the first period.
        first = 2 if family in ("beta", "phi_away") else 1
        return [(k,) for k in range(first, design.n_periods)]
    if family == "stay":
        return [(k, j) for k, j in calendar_of(design).pairs if j < design.occasions[k - 1]]
    return list(calendar_of(design).pairs)


def label(family: str, index: Key, group: str | None = None) -> str:
    parts = [*map(str, index), *([] if group is None else [spelt(group)])]
    return f"{family}[{','.join(parts)}]" if parts else family


def spelt(group: str) -> str:
    """A group named by a number is quoted, since it would read as a period."""
    return f"'{group}'" if group[:1].isdigit() and group.replace(",", "").isdigit() else group


@lru_cache(maxsize=4096)
def family_of(name: str) -> str:
    return "slope" if is_slope(name) else "product" if "]*" in name else name.split("[")[0]


def is_slope(name: object) -> bool:
    """Whether it is a coefficient of a covariate of individuals, such as "p: weight"."""
    return ": " in str(name).split("[")[0]
