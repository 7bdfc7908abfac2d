"""A fitted family is a function of its variables, which can be evaluated at new values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.tape import Node, Value, total
from lmte.data import Data
from lmte.model.formulas.design_matrices import formula_rows
from lmte.model.parameters.formula_frames import formula_frame
from lmte.model.parameters.free import Quantity, inverse_link
from lmte.model.parameters.parameterisation import Parameters
from lmte.model.specification.model import is_formula, spec_of
from lmte.model.specification.names import Cell, split_coefficient

# Factors that between them name one occasion, and so cannot be crossed with one another.
CLOCKS = ("period", "occasion", "time")


class Curve:
    """One family of a fitted model, as a function of the variables of its formula.

    Attributes:
        frame: The values of the variables to which it was fitted. Factors are categorical.
        is_present: Whether the model has the family, or implies it.
    """

    def __init__(self, parameters: Parameters, data: Data, family: str) -> None:
        self._parameters, self._data, space = parameters, data, parameters.space
        self._complement = family == "beta" and space.model.emigration == "random"
        source: Any = "alpha" if self._complement else family
        while isinstance(source, str) and source not in space.families:
            source = space.type_of(source).implied
        self._link = space.type_of(family).link
        self._family, self.is_present = source, source is not None
        self._spec: Any = spec_of(space.model, source) if isinstance(source, str) else source
        self._cells: list[Cell] = self._predicted_cells() if isinstance(source, str) else []
        self._effects = next((each for each in parameters.free.effects if each.family == source), None)
        self.frame = self._fitted_frame() if self._cells else pd.DataFrame()

    def clocks(self) -> pd.DataFrame:
        """Return a row for each time at which the family has a value, with a column for each of `CLOCKS`.

        "occasion" is left out unless the family has a value for each occasion and the data tell them apart.
        """
        depth = 0 if not self._cells else min(len(self._cells[0].at), 2 - self._parameters.space.by_period)
        names = [name for name in CLOCKS if name != "occasion" or depth == 2]
        return self._frame_of("~" + "+".join(names)).drop_duplicates() if depth else pd.DataFrame()

    def quantities(self, grid: pd.DataFrame) -> list[Quantity]:
        """Return the family's value at each row of the grid. It is NaN where the fit says nothing."""
        values = [1 - value if self._complement else value for value in self._values(grid)]
        return [Quantity(str(i), value, self._link) for i, value in enumerate(values)]

    def _predicted_cells(self) -> list[Cell]:
        """Return the cells that have a linear predictor."""
        return self._parameters.free_cells(self._family)

    def _values(self, grid: pd.DataFrame) -> list[Value]:
        if not self._cells:
            return [self._spec if isinstance(self._spec, float) else math.nan] * len(grid)
        return list(self._by_formula(grid) if is_formula(self._spec) else self._by_keyword(grid))

    def _frame_of(self, formula: str) -> pd.DataFrame:
        return formula_frame(self._family, formula, self._cells, self._data, self._parameters.space)

    def _fitted_frame(self) -> pd.DataFrame:
        """Return the values of the variables to which the family was fitted."""
        if not is_formula(self._spec):
            wanted = {"constant": (), "period": CLOCKS[:1]}.get(self._spec, CLOCKS[:2])
            return self.clocks().filter(wanted)
        frame = self._frame_of(self._spec)
        stepped = {v.name for v in self._parameters.space.state_covariates.get(self._family, ())}
        stepped.update(re.findall(r"\bC\(\s*(\w+)\s*[,)]", self._spec))
        frame = frame.astype({name: "category" for name in frame if name in stepped})
        if self._effects is None:
            return frame
        # Side by side, though their rows are unrelated: only each column's range and mean are used.
        names = [name for name in self._effects.variables if name not in frame]
        return pd.concat([frame, self._parameters.free.animals[names]], axis=1)

    def _by_keyword(self, grid: pd.DataFrame) -> Iterator[Value]:
        """Yield the value at each row, of a family that varies by "time", "period" or "constant"."""
        depth, rates = self.frame.shape[1], self._parameters.rates
        known = {cell.at[:depth]: rates[cell.group][self._family][cell.key] for cell in self._cells}
        return (known.get(tuple(at), math.nan) for at in grid[list(self.frame)].to_numpy().tolist())

    def _by_formula(self, grid: pd.DataFrame) -> Iterator[Value]:
        """Yield the value at each row, from the formula's coefficients."""
        for predictor in self._predictors(grid, self.frame):
            yield (
                inverse_link(predictor, self._link)
                if isinstance(predictor, Node) or not math.isnan(predictor)
                else math.nan
            )

    def _predictors(self, grid: pd.DataFrame, frame: pd.DataFrame) -> Iterator[Value]:
        """Yield the linear predictor at each row, or NaN where a factor has a level that `frame` lacks."""
        known = np.ones(len(grid), dtype=bool)
        for name in frame.select_dtypes("category"):
            known &= grid[name].isin(frame[name].unique()).to_numpy()
        fitted = self._frame_of(self._spec)
        named = {split_coefficient(name): value for name, value in self._parameters.free.coefficients}
        coefficients = {column: value for (family, column), value in named.items() if family == self._family}
        rows = np.full((len(grid), len(coefficients)), np.nan)
        if known.any():
            new = grid.loc[known, list(fitted)].astype(fitted.dtypes.to_dict())
            if self._effects is None:
                rows[known] = formula_rows(self._family, self._spec, fitted, new, list(coefficients))
            else:
                animals = grid.loc[known, self._effects.variables].astype(float)
                rows[known] = self._effects.rows_at(new, animals)
        for row in rows.tolist():
            terms = (value * weight for value, weight in zip(coefficients.values(), row))
            yield math.nan if math.isnan(row[0]) else total(terms)
