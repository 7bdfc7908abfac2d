"""A model can be known to pass the limit on free parameters before any of it is built."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence

import pandas as pd

from lmte.data import Data
from lmte.errors import TooLargeError
from lmte.model.formulas.grammar import degree_of, formula_factors, variables_in, with_user_names
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.formula_frames import formula_frame
from lmte.model.parameters.free import grouped
from lmte.model.specification.model import is_formula, spec_of
from lmte.model.specification.names import Cell

MAX_PARAMETERS = 2000


def require_few_parameters(count: int, least: bool = False) -> None:
    """Refuse a model with too many free parameters. `least` says that the count is a lower bound."""
    if count > MAX_PARAMETERS:
        raise TooLargeError(
            f"The model has {'at least ' if least else ''}{count:,} free parameters, and the limit is "
            f"{MAX_PARAMETERS:,}. Make some constant, per period or functions of covariates."
        )


def require_small_model(
    space: StateSpace, data: Data, cells: Mapping[str, Sequence[Cell]], sizes: int
) -> None:
    """Refuse a model whose formulas alone pass the limit.

    `cells` are the free ones of each family, and `sizes` is the number of N's to estimate.
    """
    count, specs = sizes, {family: spec_of(space.model, family) for family in cells}
    # Only formulas over many cells are costly to build. Any other model is counted once it is built.
    if sum(len(cells[family]) for family, spec in specs.items() if is_formula(spec)) < MAX_PARAMETERS / 4:
        return
    for family, spec in specs.items():
        estimated = _with_parameters(space, family, cells[family])
        if estimated and is_formula(spec):
            frame = formula_frame(family, str(spec), estimated, data, space)
            count += _fewest_columns(str(spec), frame.assign(**dict.fromkeys(space.covariates, 1.0)))
        elif spec in ("time", "period") and not space.type_of(family).is_simplex:
            count += len({cell.at[:1] for cell in estimated})
    require_few_parameters(count, least=True)


def _with_parameters(space: StateSpace, family: str, cells: Sequence[Cell]) -> Sequence[Cell]:
    """Return the cells that have a parameter, which the first of each simplex has not."""
    if not space.type_of(family).is_simplex:
        return cells
    sets = grouped(cells, lambda cell: space.simplex_of(family, cell)).values()
    return [cell for first, *rest in sets if not space.is_unobserved(family, first.at) for cell in rest]


def _fewest_columns(formula: str, frame: pd.DataFrame) -> int:
    """Return a lower bound on a formula's columns.

    A term spans one for each combination of its levels, times the degree of any curve in it.
    """
    fewest = 0
    for term in formula_factors(formula):
        levels, numbers, degree = set[str](), set[str](), 1
        for factor in term:
            names = set(map(with_user_names, variables_in(factor)))
            if ast.unparse(factor).startswith("C(") or any(frame[name].dtype == "category" for name in names):
                levels |= names
            else:
                numbers, degree = numbers | names, max(degree, degree_of(factor))
        distinct = frame[sorted(levels | numbers)].drop_duplicates()
        if levels:
            # One value of a number gives no curve, and may be 0.
            values = distinct.groupby(sorted(levels), observed=True).size() - bool(numbers)
            fewest = max(fewest, int(values.clip(upper=degree).sum()))
    return fewest
