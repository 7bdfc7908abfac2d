"""A formula becomes a design matrix, and then a basis on which the penalty does not depend on its coding."""

from __future__ import annotations

import ast
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmte.errors import ModelError, TooLargeError
from lmte.model.formulas import grammar

MAX_MATRIX_CELLS = 200_000_000
MAX_MATRIX_COLUMNS = 20_000


@dataclass(frozen=True)
class Basis:
    """Columns that span a design matrix: its coefficients are `to_coefficients` @ theta.

    They are chosen so that |theta|^2 is the sum of squared logits weighted by leverage. A penalty on theta
    then depends on the column space alone, not on units or reference levels, and is the paper's for a factor.
    """

    columns: np.ndarray
    names: list[str]
    to_coefficients: np.ndarray
    first_rows: np.ndarray  # one of each set of equal rows
    row_of: np.ndarray  # each row's position in `first_rows`


def formula_basis(family: str, formula: str, frame: pd.DataFrame) -> Basis:
    """Return the basis of a formula.

    `frame` has a row for each value of the parameter, and a column for each variable.
    """
    require_small(family, formula, frame)
    table, matrix = evaluated(family, formula, frame)
    return basis_of(family, formula, matrix, [grammar.with_user_names(str(name)) for name in table.columns])


def basis_of(family: str, formula: str, matrix: np.ndarray, columns: list[str]) -> Basis:
    """Return the basis of a design matrix, less the columns that earlier ones explain."""
    kept = _independent_columns(matrix) if np.isfinite(matrix).all() else []
    if not kept:
        raise ModelError(
            f"{family}={formula!r} gives no columns, or values that are not finite. Check its terms."
        )
    orthonormal, triangle = np.linalg.qr(matrix[:, kept])
    leverage = (orthonormal**2).sum(axis=1)
    rotation = np.linalg.inv(np.linalg.cholesky(orthonormal.T @ (leverage[:, None] * orthonormal))).T
    names = [columns[j] for j in kept]
    # poly() and the like give equal inputs outputs that differ by rounding.
    rounded = np.round(matrix[:, kept] / np.abs(matrix[:, kept]).max(axis=0), 13) + 0.0
    _, first_rows, row_of = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    to_coefficients = np.linalg.solve(triangle, rotation)
    return Basis(orthonormal @ rotation, names, to_coefficients, first_rows, row_of.ravel())


def formula_rows(
    family: str, formula: str, fitted: pd.DataFrame, new: pd.DataFrame, names: list[str]
) -> np.ndarray:
    """Return the named columns at `new` values, with the centres, knots and levels of the `fitted` ones.

    A row is NaN if it depends on a column that the fit dropped as redundant.
    """
    table, old = evaluated(family, formula, fitted)
    rows = evaluated(family, formula, new, table.model_spec)[1]
    columns = [grammar.with_user_names(str(name)) for name in table.columns]
    return estimable_rows(family, formula, old, rows, [columns.index(name) for name in names])


def estimable_rows(
    family: str, formula: str, old: np.ndarray, rows: np.ndarray, kept: list[int]
) -> np.ndarray:
    """Return the `kept` columns of new `rows`.

    A row is NaN where its other columns do not follow from them as they do in the `old` rows.
    """
    if not np.isfinite(rows).all():
        raise ModelError(f"{family}={formula!r} is not finite at those values. Give values like the data's.")
    scale = np.maximum(np.abs(old).max(axis=0), 1e-300)
    explained = (rows / scale)[:, kept] @ np.linalg.lstsq((old / scale)[:, kept], old / scale, rcond=None)[0]
    estimable = np.isclose(explained, rows / scale, atol=1e-6).all(axis=1)
    return np.where(estimable[:, None], rows[:, kept], np.nan)


def formula_terms(formula: str) -> frozenset[str]:
    """Return a formula's terms, spelt alike whatever their order. The intercept is "1"."""
    terms = (":".join(sorted(map(ast.unparse, term))) for term in grammar.formula_factors(formula))
    return frozenset(map(grammar.with_user_names, terms))


def evaluated(family: str, formula: str, frame: pd.DataFrame, spec: Any = None) -> tuple[Any, np.ndarray]:
    """Return formulaic's design matrix of a formula on the rows of `frame`, and the same as an array.

    `spec` is evaluated in place of `formula`, which then only serves in errors. It is the text of some of the
    formula's terms, or else an earlier result's `model_spec`. That applies the earlier levels and scalings to
    new rows, and lets their missing values through as NaN.
    """
    from formulaic import model_matrix

    frame = frame.rename(columns=grammar.python_name)
    missing = "raise" if isinstance(spec, str | None) else "ignore"
    try:
        with np.errstate(all="ignore"):
            source = spec or grammar.with_python_names(formula)
            table = model_matrix(source, frame, context={"sqrt": np.sqrt}, na_action=missing)
        return table, np.asarray(table, dtype=float)
    except Exception as error:
        raise ModelError(f"{family}={formula!r} cannot be evaluated: {grammar.first_line(error)}") from None


def require_small(family: str, formula: str, frame: pd.DataFrame) -> None:
    """Refuse a formula with too many columns before its matrix is made. A short one can ask for millions."""
    frame = frame.rename(columns=grammar.python_name)
    terms = grammar.formula_factors(formula)
    columns = sum(math.prod(_width(factor, frame) for factor in term) for term in terms)
    if columns > MAX_MATRIX_COLUMNS or columns * len(frame) > MAX_MATRIX_CELLS:
        raise TooLargeError(
            f"{family}={formula!r} has some {columns:,} columns for {len(frame):,} values, far past the "
            "limit on free parameters. Use fewer interactions."
        )


def _width(factor: ast.expr, frame: pd.DataFrame) -> int:
    """Return about how many columns a factor makes."""
    names = sorted(grammar.variables_in(factor))
    is_factor = "C(" in ast.unparse(factor) or any(frame[name].dtype == "category" for name in names)
    levels = len(frame[names].drop_duplicates()) if names and is_factor else 1
    return max(levels, *map(grammar.degree_of, ast.walk(factor)))


def _independent_columns(matrix: np.ndarray) -> list[int]:
    """Return the columns that are not linear combinations of earlier ones, by Gram-Schmidt."""
    kept: list[int] = []
    basis = np.zeros((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)
        if np.linalg.norm(residual) > 1e-11 * np.linalg.norm(column):
            kept.append(j)
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    return kept
