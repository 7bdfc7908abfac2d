"""The free parameters of a model on given data, and the probabilities that they produce."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from lmte.data import Data, Design, Groups, kind_of, samples_of
from lmte.errors import ModelError
from lmte.model.covariates import formula_frame
from lmte.model.families import SHARES, Cell, Index, Rates, indices, label
from lmte.model.formulas import formula_basis
from lmte.model.spec import EMIGRATION, Model, is_formula
from lmte.model.tape import Node, Tape, Value, exp, expit, total
from lmte.model.truth import fixed_cells, remaining_share

# N stays this far above its lower bound, where K'' would be singular.
SMALLEST_EXCESS = 1e-5

# Rough values for each group, from which the free parameters start. "N" holds the excess over the bound.
Guess = Sequence[dict[str, dict[Index, float]]]
Target = Callable[[Guess, Cell], float]
Item = TypeVar("Item")
Key = TypeVar("Key")


@dataclass(frozen=True)
class Quantity:
    """A row of results. Its interval is symmetric in the logit, or with a `floor` in log(value - floor)."""

    name: str
    value: Value
    floor: float | None = None
    ceiling: float = 1.0  # the most that a probability can be, given what the model fixes


class Parameters:
    def __init__(self, model: Model, data: Data, conditional: bool) -> None:
        self.model, self.data, self.design = model, data, data.design
        self.groups: list[str | None] = list(data) if isinstance(data, Groups) else [None]
        self.tape = Tape()
        self.rates: list[Rates] = [{} for _ in self.groups]
        self.sizes: list[Quantity] = []
        self.probabilities: list[Quantity] = []
        self.coefficients: list[tuple[str, Value]] = []
        self.size_indices: list[int] = []
        self._conditional = conditional
        self._pooled = kind_of(data) == "pooled"
        self._starters: list[Callable[[Guess], Iterable[float]]] = []
        self._families = model._families(two_marks=kind_of(data) == "two-mark")
        self._fixed = {
            family: fixed_cells(model, family, self.design, self.groups) for family in ("N", *self._families)
        }
        self.products = self._confounded_pairs()
        for family in self._families:
            values = self._shares(family) if family in SHARES else self._chances(family)
            for g, rates in enumerate(self.rates):
                rates[family] = {at: values.get(Cell(g, at), 0.5) for at in indices(family, self.design)}
        self._add_products()
        if "both_marks" in self._families:
            self._add_single_marks()

    def start(self, guess: Guess) -> np.ndarray:
        return np.array([value for starter in self._starters for value in starter(guess)], dtype=float)

    def excess(self, g: int, lower_bound: float) -> Value:
        """Add group g's N, and return how far it lies above `lower_bound`."""
        name = label("N", (), self.groups[g])
        fixed = self._fixed["N"].get(Cell(g, ()))
        if fixed is not None:
            self.sizes.append(Quantity(name, fixed, lower_bound))
            return checked_excess(name, fixed, lower_bound)
        self.size_indices.append(self.tape.n_free)
        theta = self._free(f"log({name} - {lower_bound:.10g})", lambda guess: math.log(guess[g]["N"][()]))
        excess = exp(theta) + SMALLEST_EXCESS
        self.sizes.append(Quantity(name, excess + lower_bound, lower_bound))
        return excess

    def _free(self, name: str, start: Callable[[Guess], float]) -> Node:
        theta = self.tape.free()
        self.coefficients.append((name, theta))
        self._starters.append(lambda guess: [start(guess)])
        return theta

    def _free_cells(self, family: str) -> list[Cell]:
        """The cells that are neither fixed nor without meaning for these data."""
        absent: set[Index] = set()
        if any(family in pair for pair in self.products):
            absent.add((self.design.n_periods - 1,))
        if self._conditional and not self._pooled and family == "p":
            absent.add((1, 1))
        return [
            Cell(g, at)
            for g, sample in enumerate(samples_of(self.data))
            for at in indices(family, self.design)
            if at not in absent
            and Cell(g, at) not in self._fixed[family]
            and (at not in sample.design.skipped or family in ("arrival", "stay"))
        ]

    def _chances(self, family: str) -> dict[Cell, Value]:
        def target(guess: Guess, cell: Cell) -> float:
            return _logit(guess[cell.group][family][cell.at])

        spec, cells = self.model._spec(family), self._free_cells(family)
        values: dict[Cell, Value] = dict(self._fixed[family])
        if is_formula(spec):
            logits = self._linear_predictors(family, cells, target)
            depth, by_group = _resolution(logits)
            if self._pooled and depth == 2:
                raise ModelError(
                    f"{family}={spec!r} varies within a period, but the data are period totals. "
                    "Use covariates of periods, or counts per occasion."
                )
        else:
            depth, by_group = {"constant": 0, "period": 1}.get(str(spec), 1 if self._pooled else 2), False
            logits = {}
            for at, alike in _grouped(cells, lambda cell: cell.at[:depth]).items():
                logits |= dict.fromkeys(alike, self._free(f"logit {label(family, at)}", _mean(target, alike)))
        for name, alike in self._rows(family, cells, depth, by_group).items():
            chance = expit(logits[alike[0]])
            self.probabilities.append(Quantity(name, chance))
            values |= dict.fromkeys(alike, chance)
        return values

    def _linear_predictors(self, family: str, cells: list[Cell], target: Target) -> dict[Cell, Value]:
        if not cells:
            return {}
        formula = str(self.model._spec(family))
        basis = formula_basis(family, formula, formula_frame(family, formula, cells, self.data))
        thetas = [self.tape.free() for _ in basis.names]
        projection = np.linalg.pinv(basis.columns)
        self._starters.append(lambda guess: projection @ [target(guess, cell) for cell in cells])

        def combination(weights: np.ndarray) -> Value:
            rounding = 1e-14 * np.abs(weights).max()
            return total(
                theta * weight for theta, weight in zip(thetas, weights.tolist()) if abs(weight) > rounding
            )

        self.coefficients += [
            (f"{family}: {name}", combination(row)) for name, row in zip(basis.names, basis.to_coefficients)
        ]
        distinct = [combination(row) for row in basis.columns[basis.first_rows]]
        return {cell: distinct[row] for cell, row in zip(cells, basis.row_of)}

    def _shares(self, family: str) -> dict[Cell, Value]:
        """Values that sum to 1 over their last index."""
        spec, fixed = self.model._spec(family), self._fixed[family]
        values: dict[Cell, Value] = dict(fixed)
        free, taken = _grouped(self._free_cells(family), _share_set), _grouped(fixed, _share_set)
        estimated = []
        for key in free | taken:
            cells = free.get(key, [])
            left = remaining_share(family, [fixed[cell] for cell in taken.get(key, [])], len(cells), key[1])
            values |= {cell: left / len(cells) for cell in cells}
            # Given its first capture, nothing in the data depends on when an animal first came.
            if left > 0 and len(cells) > 1 and not (self._conditional and key[1] in ((), (1,))):
                estimated.append((cells, left))
        sets = [cells for cells, _ in estimated]
        if is_formula(spec):
            first = {cell: cells[0] for cells in sets for cell in cells[1:]}

            def log_ratio(guess: Guess, cell: Cell) -> float:
                return math.log(
                    guess[cell.group][family][cell.at] / guess[cell.group][family][first[cell].at]
                )

            logits, rule = self._linear_predictors(family, list(first), log_ratio), _multinomial_logit
        else:
            logits, rule = self._stick_logits(family, sets), _stick_breaking
        # Groups with the same free parameters get the very same values, and so one row of results.
        known: dict[tuple[object, ...], list[Value]] = {}
        for cells, left in estimated:
            own = [logits.get(cell) for cell in cells]
            if (left, *own) not in known:
                known[left, *own] = [share * left for share in rule(own)]
            values |= zip(cells, known[left, *own])
        reported = {cell: values[cell] for cells in sets for cell in cells if isinstance(values[cell], Node)}
        by_group = len({(cell.at, value) for cell, value in reported.items()}) > len(
            {cell.at for cell in reported}
        )
        named = {}
        for cell, value in reported.items():
            at = () if family == "gamma" and spec == "constant" and cell.at != (1,) else cell.at
            named[label(family, at, self.groups[cell.group] if by_group else None)] = value
        self.probabilities += [Quantity(name, value) for name, value in named.items()]
        return values

    def _stick_logits(self, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
        """The paper's gamma*: the logit of each share, given that it is not an earlier one."""
        spec = self.model._spec(family)
        later = {cell: cells[i + 1 :] for cells in sets for i, cell in enumerate(cells[:-1])}
        if spec != "time" and (family, spec) != ("gamma", "period"):
            later = {cell: rest for cell, rest in later.items() if cell.at[-1] == 1}

        def target(guess: Guess, cell: Cell) -> float:
            shares = guess[cell.group][family]
            return math.log(shares[cell.at] / sum(shares[other.at] for other in later[cell]))

        logits: dict[Cell, Value] = {}
        for at, alike in _grouped(
            later, lambda cell: cell.at[-1:] if spec == "constant" else cell.at
        ).items():
            logits |= dict.fromkeys(
                alike, self._free(f"logit {label(family + '*', at)}", _mean(target, alike))
            )
        return logits

    def _confounded_pairs(self) -> list[tuple[str, str]]:
        """The (survival, movement) families of which the last interval shows only the products."""
        last = (self.design.n_periods - 1,)
        movers = dict.fromkeys(EMIGRATION[self.model.emigration].values())
        separate = "phi_away" in self._families
        if self.model.closed or (separate and "beta" not in movers):
            return []

        def has_own_last_value(family: str) -> bool:
            spec = self.model._spec(family)
            alone = len(indices(family, self.design)) == 1 and spec == "constant"
            return (spec in ("time", "period") or alone) and all(
                cell.at != last for cell in self._fixed[family]
            )

        pairs = [
            ("phi_away" if separate and mover == "beta" else "phi", mover)
            for mover in movers
            if last in indices(mover, self.design)
        ]
        related = _grouped(pairs, lambda pair: pair[0]).values()
        return [pair for group in related if all(map(has_own_last_value, sum(group, ()))) for pair in group]

    def _add_products(self) -> None:
        """In the last period away and dead look alike, so survival is set to 1 and movement takes the
        product.
        """
        last = (self.design.n_periods - 1,)
        for survival, mover in self.products:

            def target(guess: Guess, survival: str = survival, mover: str = mover) -> float:
                return _logit(last_product(guess[0], survival, mover, self.design))

            name = product_name(survival, mover, self.design)
            product = expit(self._free(f"logit {name}", target))
            self.probabilities.append(Quantity(name, product))
            for rates in self.rates:
                rates[survival][last], rates[mover][last] = 1.0, product if mover == "beta" else 1 - product

    def _add_single_marks(self) -> None:
        """Report the chance of each mark alone, which is how the literature gives these parameters."""
        singles = {"first_only": lambda first: first, "second_only": lambda first: 1 - first}
        cells = [Cell(g, at) for g in range(len(self.groups)) for at in indices("p", self.design)]
        cells = [cell for cell in cells if cell.at not in samples_of(self.data)[cell.group].design.skipped]
        pairs = {
            c: (self.rates[c.group]["both_marks"][c.at], self.rates[c.group]["first_mark"][c.at])
            for c in cells
        }
        for family, single in singles.items():
            for name, alike in self._rows(family, cells, *_resolution(pairs)).items():
                both, first = pairs[alike[0]]
                if isinstance(value := (1 - both) * single(first), Node):
                    ceiling = math.prod(f for f in (1 - both, single(first)) if not isinstance(f, Node))
                    self.probabilities.append(Quantity(name, value, ceiling=ceiling))

    def _rows(self, family: str, cells: list[Cell], depth: int, by_group: bool) -> dict[str, list[Cell]]:
        return _grouped(
            cells, lambda c: label(family, c.at[:depth], self.groups[c.group] if by_group else None)
        )


def product_name(survival: str, mover: str, design: Design, group: str | None = None) -> str:
    first, second = (label(family, (design.n_periods - 1,), group) for family in (survival, mover))
    return f"{first}*{second}" if mover == "beta" else f"{first}*(1-{second})"


def last_product(rates: Any, survival: str, mover: str, design: Design) -> Any:
    last = (design.n_periods - 1,)
    if mover == "beta" and "phi_away" in rates:
        survival = "phi_away"
    present = rates[mover][last] if mover == "beta" else 1 - rates[mover][last]
    return rates[survival][last] ** design.intervals[-1] * present


def checked_excess(name: str, size: float, lower_bound: float) -> float:
    if size < lower_bound - 1e-9:
        raise ModelError(
            f"{name} is {size:g}, but the data need at least {lower_bound:.10g} animals. Raise it."
        )
    return max(size - lower_bound, 0.0)


def _stick_breaking(logits: list[Value | None]) -> list[Value]:
    """A share without a logit takes an equal part of what is left."""
    shares: list[Value] = []
    left: Value = 1.0
    for position, logit in enumerate(logits):
        chance = 1 / (len(logits) - position) if logit is None else expit(logit)
        shares.append(left * chance)
        left = left * (1 - chance)
    return shares


def _multinomial_logit(logits: list[Value | None]) -> list[Value]:
    weights = [1.0 if logit is None else exp(logit) for logit in logits]
    whole = total(weights)
    return [weight / whole for weight in weights]


def _share_set(cell: Cell) -> tuple[int, Index]:
    return cell.group, cell.at[:-1]


def _resolution(values: Mapping[Cell, object]) -> tuple[int, bool]:
    """How many indices it takes to tell the values apart, and whether it takes the group."""
    for depth, by_group in ((0, False), (0, True), (1, False), (1, True), (2, False)):
        keyed = {(cell.at[:depth], by_group and cell.group, value) for cell, value in values.items()}
        if len(keyed) == len({key[:2] for key in keyed}):
            return depth, by_group
    return 2, True


def _grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _mean(target: Target, cells: list[Cell]) -> Callable[[Guess], float]:
    return lambda guess: sum(target(guess, cell) for cell in cells) / len(cells)


def _logit(chance: float) -> float:
    return math.log(chance / (1 - chance))
