"""Predict a family of parameters at chosen values of its variables, from one fit or a model average."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.tape import Node, total
from lmte.errors import EstimabilityWarning, LmteWarning, ModelError, TooLargeError
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord
from lmte.fitting.record.tables import COLUMNS
from lmte.inference.refitting import population_problem
from lmte.inference.selection.averaging import averaging_rows, weighted_average
from lmte.inference.selection.ranking import Ranking, weighted_fits
from lmte.model.parameters.curves import CLOCKS, Curve
from lmte.model.parameters.formula_frames import data_variables
from lmte.model.parameters.free import Quantity, grouped
from lmte.model.parameters.movement_curve import curve_of
from lmte.model.specification.model import require_choice, variables_of
from lmte.runtime.blas import single_threaded_blas

RANGE, RANGE_POINTS = "range", 50
MAX_ROWS = 100_000


def predict(fit: FitRecord, family: str, given: Mapping[str, Any], ci: str | None = None) -> pd.DataFrame:
    """Return the table of `Fit.predict`, and warn of values that the design cannot identify.

    The intervals are made as the fit's were, unless another `ci` is given.
    """
    fit = fit if ci is None else replace(fit, settings=replace(fit.settings, ci=ci))
    grid, (rows,) = _predictions([fit], [1.0], family, given)
    if unknown := (rows["confounded"] | rows["estimate"].isna()).sum():
        message = (
            f"The design cannot identify {unknown} of these {len(rows)} values of {family}: they are NaN, or "
            "the penalty settles them. Simplify the model."
        )
        warnings.warn(message, EstimabilityWarning, stacklevel=3)
    return labelled(rows[list(COLUMNS)], grid, family)


def predict_average(ranking: Ranking, family: str, given: Mapping[str, Any]) -> pd.DataFrame:
    """Return the predictions averaged over the converged models by their Akaike weights."""
    fits, weights = weighted_fits(ranking)
    grid, tables = _predictions(fits, weights.tolist(), family, given)
    table, support = weighted_average(tables, weights)
    return labelled(table.frame().assign(**support), grid, family)


def numeric_variables(fit: FitRecord) -> list[tuple[str, str]]:
    """Return a (family, variable) pair for each numeric variable in each formula."""
    if not variables_of(fit.model):
        return []
    problem = population_problem(fit, "predictions")
    space = problem.plan.space
    families = [family for family in space.families if not space.type_of(family).is_simplex]
    frames = {family: Curve(problem.parameters, fit.data, family).frame for family in families}
    return [(family, str(name)) for family in families for name in frames[family].select_dtypes("float")]


def _predictions(
    fits: Sequence[FitRecord], weights: Sequence[float], family: str, given: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Return the grid of the variables' values, and each fit's predictions on it by the delta method."""
    with single_threaded_blas():
        problems = [population_problem(fit, "predictions") for fit in fits]
        curves, grid = curves_on_grid(problems, family, given)
        # A model that varies freely with time says nothing of a covariate, so its mean over time counts.
        used = [set(curve.frame) for curve in curves if curve.is_present]
        by_time = all(names & set(CLOCKS) for names in used) or set(given) & set(CLOCKS) or not given
        shown = [name for name in grid if by_time or name not in CLOCKS]
        alike = grid.groupby(shown, sort=False).ngroup().to_numpy() if shown else np.zeros(len(grid), int)
        tables = []
        for fit, problem, curve, weight in zip(fits, problems, curves, weights):
            over_time = grouped(curve.quantities(grid), lambda row: alike[int(row.name)])
            rows = averaging_rows(fit, problem, weight)(list(map(_mean, over_time.values())))
            tables.append(rows.assign(present=curve.is_present))
    return grid[shown].drop_duplicates(), tables


def _mean(rows: list[Quantity]) -> Quantity:
    """Return the mean of the quantities that are not NaN."""
    known = [row.value for row in rows if isinstance(row.value, Node) or not math.isnan(row.value)]
    return rows[0]._replace(value=total(known) * (1 / len(known))) if known else rows[0]


def labelled(table: pd.DataFrame, grid: pd.DataFrame, family: str) -> pd.DataFrame:
    """Return predictions indexed by the grid's values, with their family noted for plots and headings."""
    index = grid.set_index(list(grid)).index if len(grid.columns) else pd.Index([family], name="parameter")
    table = table.set_axis(index)
    table.attrs["family"] = family
    return table


def curves_on_grid(
    problems: Sequence[Problem], family: str, given: Mapping[str, Any]
) -> tuple[list[Curve], pd.DataFrame]:
    """Return each problem's family as a function of its variables, and the grid on which to evaluate it.

    The grid has every combination of the values given, and of the levels of the other factors.
    """
    families = dict.fromkeys(name for problem in problems for name in problem.plan.space.families)
    require_choice("The family to predict", family, tuple(families))
    curves = [curve_of(problem.parameters, problem.data, family) for problem in problems]
    clocks = pd.concat([curve.clocks() for curve in curves]).astype(int).drop_duplicates()
    fitted: dict[str, pd.Series] = {}
    for curve in curves:
        fitted |= {str(name): column for name, column in curve.frame.items() if name not in fitted}
    for name in given:
        known = dict.fromkeys([*fitted, *sorted(data_variables(problems[0].data)), *clocks])
        require_choice(f"A variable of {family}", name, tuple(known))
    times = [name for name in CLOCKS if name in clocks and (name in fitted or name in given)]
    fitted |= {name: clocks[name].astype("category") for name in times}
    values = {name: _grid_values(name, given.get(name), fitted.get(name)) for name in {**given, **fitted}}
    if np.prod([float(len(levels)) for levels in values.values()]) > MAX_ROWS:
        raise TooLargeError(f"Those values make more than {MAX_ROWS:,} combinations. Give fewer.")
    if not values:
        return curves, pd.DataFrame(index=[0])
    grid = pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)
    if times:
        grid = grid.merge(clocks[times].drop_duplicates(), on=times)
    if grid.empty:
        raise ModelError(f"{family} has no value at that {' and '.join(times)}. Give only one of them.")
    return curves, grid


def _grid_values(name: str, given: Any, fitted: pd.Series | None) -> list[Any]:
    """Return one variable's values on the grid, checked against those `fitted`.

    If none is given, they are every level of a factor, or the mean of a numeric variable.
    """
    whole_range = isinstance(given, str) and given == RANGE
    listed = [] if given is None or whole_range else list(np.ravel(np.asarray(given, dtype=object)))
    if (given is not None and not whole_range and not listed) or (fitted is None and not listed):
        raise ModelError(f"{name} has no values here. Give some, or leave it out if no formula uses it.")
    if fitted is None:
        return listed
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        levels = {_level_key(level): level for level in fitted.cat.remove_unused_categories().cat.categories}
        for value in listed:
            require_choice(name, _level_key(value), tuple(levels))
        return [levels[_level_key(value)] for value in listed] or list(levels.values())
    low, high = fitted.min(), fitted.max()
    if not listed:
        return np.linspace(low, high, RANGE_POINTS).tolist() if whole_range else [fitted.mean()]
    numbers = pd.to_numeric(pd.Series(listed), errors="coerce").astype(float)
    if not np.isfinite(numbers).all():
        raise ModelError(f"{name} is a number, but was given {given!r}. Give finite numbers, or {RANGE!r}.")
    if numbers.min() < low or numbers.max() > high:
        message = f"The data have {name} from {low:g} to {high:g}, so predictions beyond are extrapolations."
        warnings.warn(message, LmteWarning, stacklevel=2)
    return numbers.tolist()


def _level_key(level: Any) -> str:
    """Return a level as text, in which 1, 1.0, True and "1" are the same."""
    return f"{level:.15g}" if isinstance(level, int | float | np.number | np.bool_) else str(level)
