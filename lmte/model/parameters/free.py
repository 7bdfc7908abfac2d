"""The free parameters are kept here with their names and starting values, and make linear predictors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from lmte.autodiff.tape import Node, Tape, Value, exp, expit, total
from lmte.data import Data
from lmte.model.formulas.design_matrices import Basis, formula_basis
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.formula_frames import formula_frame
from lmte.model.parameters.individual_covariates import IndividualEffects, animals_frame, individual_factors
from lmte.model.specification.links import IDENTITY, LOG, LOGIT
from lmte.model.specification.model import is_formula, spec_of
from lmte.model.specification.names import Cell, coefficient_name

# Rough values for each group, from which the free parameters start. "N" holds the excess over the bound.
StartingValues = Sequence[dict[str, dict[Any, float]]]
LinkedStart = Callable[[StartingValues, Cell], float]
Item = TypeVar("Item")
Label = TypeVar("Label")
# N stays this far above its lower bound, where K'' would be singular.
SMALLEST_EXCESS = 1e-5


class Quantity(NamedTuple):
    """A named function of the free parameters, to be reported.

    `link` applies to (value - floor) / ceiling.
    """

    name: str
    value: Value
    link: int = LOGIT
    floor: float = 0.0  # the fewest animals that the data allow, if it is a number of animals like N
    ceiling: float = 1.0  # the most that a probability can be, given what the model fixes
    keeps_wald: bool = False  # whether its interval is Wald's whatever `ci` says


def scales_of(quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the quantities' links, floors and ceilings as arrays."""
    link = np.array([quantity.link for quantity in quantities], dtype=np.int64)
    floor = np.array([quantity.floor for quantity in quantities], dtype=float)
    return link, floor, np.array([quantity.ceiling for quantity in quantities], dtype=float)


class PlacedFormula(NamedTuple):
    """The position of the free parameters of a formula with covariates of individuals."""

    family: str
    cells: list[Cell]
    basis: Basis
    first: int


class FreeParameters:
    """The free parameters of a model on a tape, which grow as each family asks for its own.

    `sources` are the data of a rebindable tape.
    """

    def __init__(self, space: StateSpace, data: Data, sources: Sequence[object] = ()) -> None:
        self.tape, self.space, self._data = Tape(sources), space, data
        self.coefficients: list[tuple[str, Value]] = []
        self.effects: list[IndividualEffects] = []
        self.placed: list[PlacedFormula] = []
        self.slopes_reported: list[Quantity] = []
        self._starters: list[Callable[[StartingValues], Iterable[float]]] = []

    def start(self, guess: StartingValues) -> np.ndarray:
        """Return the free parameters that come closest to rough values of the real ones."""
        return np.array([value for starter in self._starters for value in starter(guess)], dtype=float)

    def add(self, name: str, start: Callable[[StartingValues], float]) -> Node:
        """Add one free parameter, with the function that gives its starting value."""
        theta = self.tape.free()
        self.coefficients.append((name, theta))
        self._starters.append(lambda guess: [start(guess)])
        return theta

    def shared(self, name: str, cells: list[Cell], target: LinkedStart) -> dict[Cell, Value]:
        """Add one free parameter, and return it as the linear predictor of each of the cells.

        It starts at the mean of `target`, which gives a cell's starting value on the link scale.
        """
        theta = self.add(name, lambda guess: sum([target(guess, cell) for cell in cells]) / len(cells))
        return dict.fromkeys(cells, theta)

    def linear_predictors(
        self, family: str, cells: list[Cell], target: LinkedStart, heading: str = ""
    ) -> dict[Cell, Value]:
        """Add the free parameters of a family's formula, and return each cell's linear predictor.

        `target` gives a cell's starting value on the link scale. `heading` names the coefficients, if the
        family's name will not do.
        """
        if not cells:
            return {}
        formula = str(spec_of(self.space.model, family))
        effects = self.new_effects(family, cells) if self.has_effects(family) else None
        basis = effects.basis if effects else formula_basis(family, formula, self._frame(family, cells))
        if effects:
            self.placed.append(PlacedFormula(family, cells, basis, self.tape.n_free))
        thetas = [self.tape.free() for _ in basis.names]
        projection = np.linalg.pinv(basis.columns)[:, : len(cells)]
        self._starters.append(lambda guess: projection @ [target(guess, cell) for cell in cells])

        def combination(weights: np.ndarray) -> Value:
            """Return the weighted sum of the formula's free parameters, less terms that are only rounding."""
            rounding = 1e-14 * np.abs(weights).max()
            return total(theta * w for theta, w in zip(thetas, weights.tolist()) if abs(w) > rounding)

        for name, row in zip(basis.names, basis.to_coefficients):
            self.coefficients.append((coefficient_name(heading or family, name), combination(row)))
            if effects and name in effects.slopes:
                self.slopes_reported.append(Quantity(*self.coefficients[-1], IDENTITY))
        if effects:
            return dict(zip(cells, effects.predictors(combination)))
        distinct = [combination(row) for row in basis.columns[basis.first_rows]]
        return {cell: distinct[row] for cell, row in zip(cells, basis.row_of)}

    def has_effects(self, family: str) -> bool:
        """Say whether the family's formula uses covariates of individuals."""
        spec = spec_of(self.space.model, family)
        return is_formula(spec) and bool(individual_factors(str(spec), self.space.covariates))

    def new_effects(self, family: str, cells: list[Cell]) -> IndividualEffects:
        """Add and return the effects of the covariates of individuals on a family."""
        formula, frame = str(spec_of(self.space.model, family)), self._frame(family, cells)
        self.effects.append(IndividualEffects(self.tape, family, formula, frame, self.animals))
        return self.effects[-1]

    @cached_property
    def animals(self) -> pd.DataFrame:
        """Return the covariates, with a row for each animal."""
        return animals_frame(self._data, self.space.covariates)

    def _frame(self, family: str, cells: list[Cell]) -> pd.DataFrame:
        return formula_frame(family, str(spec_of(self.space.model, family)), cells, self._data, self.space)


def grouped(items: Iterable[Item], key: Callable[[Item], Label]) -> dict[Label, list[Item]]:
    """Return the items in lists by their keys, in the order in which those first appear."""
    groups: dict[Label, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def inverse_link(linear: Value, link: int) -> Value:
    """Record the real parameter whose logit or log is `linear`."""
    return exp(linear) if link == LOG else expit(linear)


def logit(probability: float) -> float:
    """Return the log of the odds."""
    return math.log(probability / (1 - probability))
