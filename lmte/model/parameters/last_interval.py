"""Away and dead look alike in the last period, so only products of survival and movement can be estimated."""

from __future__ import annotations

from typing import Any

from lmte.data import Design
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.free import grouped
from lmte.model.specification.model import spec_of
from lmte.model.specification.names import Cell, label, product_name
from lmte.model.specification.parameter_types import EMIGRATION


def confounded_pairs(space: StateSpace, fixed: dict[str, dict[Cell, float]]) -> list[tuple[str, str]]:
    """Return the (survival, movement) families of which the last interval shows only the products."""
    last = (space.design.n_periods - 1,)
    movements = dict.fromkeys(EMIGRATION[space.model.emigration].values())
    separate = "phi_away" in space.families
    if space.model.closed or (separate and "beta" not in movements):
        return []

    def has_free_last_value(family: str) -> bool:
        spec = spec_of(space.model, family)
        alone = len(space.indices(family)) == 1 and spec == "constant"
        return (spec in ("time", "period") or alone) and all(cell.at != last for cell in fixed[family])

    survival = {movement: "phi_away" if separate and movement == "beta" else "phi" for movement in movements}
    pairs = [(survival[movement], movement) for movement in movements if last in space.indices(movement)]
    related = grouped(pairs, lambda pair: pair[0]).values()
    return [pair for group in related if all(map(has_free_last_value, sum(group, ()))) for pair in group]


def last_product_name(survival: str, mover: str, design: Design, group: str | None = None) -> str:
    """Return the name of a product of survival and movement, as in "phi[5]*(1-alpha[5])"."""
    first, second = (label(family, (design.n_periods - 1,), group) for family in (survival, mover))
    return product_name(first, second, mover != "beta")


def last_product(rates: Any, survival: str, mover: str, design: Design) -> Any:
    """Return the probability of being alive and present in the last period, for a pair of families.

    `mover` is the family of the movement: "beta" for return, or else one of temporary emigration.
    """
    last = (design.n_periods - 1,)
    if mover == "beta" and "phi_away" in rates:
        survival = "phi_away"
    present = rates[mover][last] if mover == "beta" else 1 - rates[mover][last]
    return rates[survival][last] ** design.intervals[-1] * present
