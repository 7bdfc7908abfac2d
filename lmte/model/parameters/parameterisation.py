"""The real parameters of a model on given data are recorded here, as functions of its free parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping

from lmte.autodiff.tape import Value, exp, expit, number
from lmte.data import Data, group_names, samples_of
from lmte.errors import ModelError
from lmte.model.hmm.chain import values_in_use
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.free import (
    SMALLEST_EXCESS,
    FreeParameters,
    Quantity,
    StartingValues,
    grouped,
    inverse_link,
    logit,
)
from lmte.model.parameters.given_values import fixed_cells
from lmte.model.parameters.last_interval import confounded_pairs, last_product, last_product_name
from lmte.model.parameters.simplex import share_values
from lmte.model.parameters.size_limit import require_small_model
from lmte.model.specification.links import LINK_NAMES, LOG
from lmte.model.specification.model import is_formula, spec_of
from lmte.model.specification.names import Cell, Rates, label
from lmte.model.specification.refusals import P_WITHIN_PERIOD, TOTALS, refuse_among


class Parameters:
    """Every real parameter on a tape, with the rows that report them.

    `rates` has each group's values, `probabilities` their rows, and `sizes` those of N once a likelihood has
    added it. `products` are the pairs of families that the last interval confounds.
    """

    def __init__(self, space: StateSpace, data: Data, given: FreeParameters | None = None) -> None:
        self.space, self.groups = space, group_names(data)
        self.free = given or FreeParameters(space, data)
        self.rates: list[Rates] = [{family: {} for family in space.families} for _ in self.groups]
        self.sizes: list[Quantity] = []
        self.probabilities: list[Quantity] = []
        self.size_indices: list[int] = []
        # For each free N: its place among the sizes and among the coefficients, and its bound.
        self._bounds: list[tuple[int, int, Value]] = []
        self.free_by_family: dict[str, range] = {}
        self._designs = [sample.design for sample in samples_of(data)]
        self._in_use = values_in_use(space) if space.state_covariates else {}
        self._fixed = {family: fixed_cells(space, family, self.groups) for family in ("N", *space.families)}
        self.products = confounded_pairs(space, self._fixed)
        free = {family: self.free_cells(family) for family in space.families}
        n_sizes = 0 if space.conditional else len(self.groups) - len(self._fixed["N"])
        require_small_model(space, data, free, n_sizes)
        for family in space.families:
            cells, fixed = free[family], self._fixed[family]
            first = self.free.tape.n_free
            if space.type_of(family).is_simplex:
                taken = {cell: value for cell, value in fixed.items() if self.has_meaning(family, cell)}
                values, rows = share_values(self.free, family, cells, taken, self.groups)
                self.probabilities += rows
            else:
                values = self._real_values(family, cells)
            self.free_by_family[family] = range(first, self.free.tape.n_free)
            for cell in space.cells(family, len(self.groups)):
                self.rates[cell.group][family][cell.key] = fixed.get(cell, values.get(cell, 0.5))
        self._add_products()

    def excess(self, g: int, lower_bound: Value) -> Value:
        """Add group g's N, and return how far it lies above `lower_bound`."""
        name = label("N", (), self.groups[g])
        fixed = self._fixed["N"].get(Cell(g, ()))
        if fixed is not None:
            self.sizes.append(Quantity(name, fixed, LOG, number(lower_bound)))
            return checked_excess(name, fixed, lower_bound)
        self.size_indices.append(self.free.tape.n_free)
        self._bounds.append((len(self.sizes), len(self.free.coefficients), lower_bound))
        excess = exp(self.free.add(name, lambda guess: math.log(guess[g]["N"][()]))) + SMALLEST_EXCESS
        self.sizes.append(Quantity(name, excess + lower_bound, LOG))
        self.read_bounds()
        return excess

    def read_bounds(self) -> None:
        """Give each free N the lower bound that the tape's present data set."""
        for row, coefficient, bound in self._bounds:
            size = self.sizes[row] = self.sizes[row]._replace(floor=number(bound))
            theta = self.free.coefficients[coefficient][1]
            self.free.coefficients[coefficient] = f"log({size.name} - {size.floor:.10g})", theta

    def has_meaning(self, family: str, cell: Cell) -> bool:
        """Say whether the cell's value can matter to these data."""
        return (
            not self.space.is_skipped(family, cell, self._designs[cell.group])
            and (family not in self._in_use or cell.key in self._in_use[family])
            and (self.space.type_of(family).is_simplex or not self.space.is_unobserved(family, cell.at))
        )

    def free_cells(self, family: str) -> list[Cell]:
        """Return the cells of a family that are to be estimated on their own."""
        last = (self.space.design.n_periods - 1,) if any(family in pair for pair in self.products) else None
        cells, fixed = self.space.cells(family, len(self.groups)), self._fixed[family]
        return [
            cell for cell in cells if cell.at != last and cell not in fixed and self.has_meaning(family, cell)
        ]

    def rows(self, family: str, cells: list[Cell], depth: int, by_group: bool) -> dict[str, list[Cell]]:
        """Return the cells that each row of results stands for, by the name of the row.

        Rows differ in their levels, in their first `depth` indices, and in the group if `by_group`.
        """
        groups = self.groups if by_group else [None] * len(self.groups)
        return grouped(cells, lambda cell: label(family, cell.at[:depth] + cell.levels, groups[cell.group]))

    def _real_values(self, family: str, cells: list[Cell]) -> dict[Cell, Value]:
        """Add the free parameters of a family that is no simplex, and return the value of each free cell."""
        link = self.space.type_of(family).link

        def target(guess: StartingValues, cell: Cell) -> float:
            """Return a cell's starting value on the link scale."""
            return (math.log if link == LOG else logit)(guess[cell.group][family][cell.key])

        spec, by_period = spec_of(self.space.model, family), self.space.by_period
        if is_formula(spec):
            logits = self.free.linear_predictors(family, cells, target)
            depth, by_group = resolution(logits)
            if by_period and depth == 2:
                refuse_among({TOTALS: "", P_WITHIN_PERIOD: f"{family}={spec!r}"})
        else:
            depth, by_group = {"constant": 0, "period": 1}.get(str(spec), 1 if by_period else 2), False
            logits = {}
            for at, alike in grouped(cells, lambda cell: cell.at[:depth]).items():
                logits |= self.free.shared(f"{LINK_NAMES[link]} {label(family, at)}", alike, target)
        values: dict[Cell, Value] = {}
        for name, alike in self.rows(family, cells, depth, by_group).items():
            row = Quantity(name, inverse_link(logits[alike[0]], link), link)
            self.probabilities.append(row)
            values |= dict.fromkeys(alike, row.value)
        return values

    def _add_products(self) -> None:
        """Add the last interval's products: survival over it is set to 1, and movement takes the product.

        `mover` is the family of the movement, as in `last_product`.
        """
        design = self.space.design
        last = (design.n_periods - 1,)
        for survival, mover in self.products:

            def target(guess: StartingValues, survival: str = survival, mover: str = mover) -> float:
                return logit(last_product(guess[0], survival, mover, design))

            name = last_product_name(survival, mover, design)
            product = expit(self.free.add(f"logit {name}", target))
            self.probabilities.append(Quantity(name, product))
            for rates in self.rates:
                rates[survival][last], rates[mover][last] = 1.0, product if mover == "beta" else 1 - product


def checked_excess(name: str, size: float, lower_bound: Value) -> float:
    """Return a given N less its lower bound, which it must reach."""
    if size < (bound := number(lower_bound)) - 1e-9:
        raise ModelError(f"{name} is {size:g}, but the data need at least {bound:.10g} animals. Raise it.")
    return max(size - bound, 0.0)


def resolution(values: Mapping[Cell, object]) -> tuple[int, bool]:
    """Return how many indices it takes to tell the values apart, and whether it takes the group."""
    for depth, by_group in ((0, False), (0, True), (1, False), (1, True), (2, False)):
        keyed = {(cell.at[:depth] + cell.levels, by_group and cell.group, values[cell]) for cell in values}
        if len(keyed) == len({key[:2] for key in keyed}):
            return depth, by_group
    return 2, True
