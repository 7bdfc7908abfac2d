"""Formulas, as design matrices.

formulaic evaluates the terms of a formula as Python. A formula may come from a saved file, so it is
checked first against a small grammar that can do nothing but arithmetic on the variables.
"""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from lmte.errors import ModelError

FUNCTIONS = ("C", "I", "log", "log10", "exp", "sqrt", "center", "scale", "poly", "bs")
_CONTRASTS = ("contr.treatment", "contr.sum")
_CHARACTERS = re.compile(r"~[\w \t+\-*/:^().,='\"]*")
_LARGEST_NUMBER = 1e6
_MAX_LENGTH = 500
_HARMLESS = (ast.Expression, ast.UnaryOp, ast.USub, ast.UAdd, ast.Load, ast.keyword)
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)


@dataclass(frozen=True)
class Basis:
    """Orthogonal columns that span a design matrix: its coefficients are `to_coefficients` @ theta.

    They are scaled so that |theta|^2 is the sum of squared logits weighted by leverage. A penalty on theta
    then depends on the column space alone, not on units or reference levels, and is the paper's for a factor.
    """

    columns: np.ndarray
    names: list[str]
    to_coefficients: np.ndarray
    first_rows: np.ndarray  # one of each set of equal rows
    row_of: np.ndarray  # each row's position in `first_rows`


@lru_cache(maxsize=256)
def formula_variables(formula: str) -> frozenset[str]:
    """The variables of a formula, which is refused unless it is harmless."""
    from formulaic import Formula

    if len(formula) > _MAX_LENGTH or not _CHARACTERS.fullmatch(formula):
        raise _refusal(formula)
    try:
        terms = list(Formula(formula))
    except Exception as error:
        raise ModelError(f"The formula {formula!r} cannot be read: {_first_line(error)}") from None
    names: set[str] = set()
    for factor in {factor for term in terms for factor in term.factors}:
        try:
            names |= _variables(ast.parse(factor.expr, mode="eval"), formula)
        except SyntaxError:
            raise _refusal(formula) from None
    return frozenset(names)


def _variables(node: ast.AST, formula: str) -> set[str]:
    children: list[ast.AST] = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        return {node.id}
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        allowed = abs(node.value) <= _LARGEST_NUMBER
    elif isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        allowed = function in FUNCTIONS + _CONTRASTS
        children = [*node.args, *node.keywords]
        if function in _CONTRASTS:
            levels = [child.value if isinstance(child, ast.keyword) else child for child in children]
            allowed, children = all(isinstance(level, ast.Constant) for level in levels), []
    elif isinstance(node, ast.BinOp):
        # A power of numbers alone, such as 9**9**9, could keep the machine busy for ever.
        powers = isinstance(node.op, ast.Pow) and not _variables(node.left, formula)
        allowed, children = isinstance(node.op, _ARITHMETIC) and not powers, [node.left, node.right]
    elif isinstance(node, ast.Attribute):
        allowed, children = ast.unparse(node) in _CONTRASTS, []
    else:
        allowed = isinstance(node, _HARMLESS)
    if not allowed:
        raise _refusal(formula)
    return {name for child in children for name in _variables(child, formula)}


def _refusal(formula: str) -> ModelError:
    return ModelError(
        f"The formula {formula[:_MAX_LENGTH]!r} is not allowed. Use names, numbers up to a million, "
        f"arithmetic and the functions {', '.join(FUNCTIONS)}; compute anything else as a covariate."
    )


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


def formula_basis(family: str, formula: str, frame: pd.DataFrame) -> Basis:
    """`frame` has a row for each value of the parameter, and a column for each of the formula's variables."""
    from formulaic import model_matrix

    try:
        with np.errstate(all="ignore"):
            table = model_matrix(formula, frame, context={"sqrt": np.sqrt}, na_action="raise")
        matrix = np.asarray(table, dtype=float)
    except Exception as error:
        raise ModelError(f"{family}={formula!r} cannot be evaluated: {_first_line(error)}") from None
    kept = _independent_columns(matrix) if np.isfinite(matrix).all() else []
    if not kept:
        raise ModelError(
            f"{family}={formula!r} gives no columns, or values that are not finite. Check its terms."
        )
    orthonormal, triangle = np.linalg.qr(matrix[:, kept])
    leverage = (orthonormal**2).sum(axis=1)
    rotation = np.linalg.inv(np.linalg.cholesky(orthonormal.T @ (leverage[:, None] * orthonormal))).T
    names = [str(table.columns[j]) for j in kept]
    # poly() and the like give equal inputs outputs that differ by rounding.
    rounded = np.round(matrix[:, kept] / np.abs(matrix[:, kept]).max(axis=0), 13) + 0.0
    _, first_rows, row_of = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return Basis(
        orthonormal @ rotation, names, np.linalg.solve(triangle, rotation), first_rows, row_of.ravel()
    )


def _independent_columns(matrix: np.ndarray) -> list[int]:
    """As in R, a column that earlier ones explain is dropped."""
    kept: list[int] = []
    basis = np.zeros((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)
        if np.linalg.norm(residual) > 1e-11 * np.linalg.norm(column):
            kept.append(j)
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    return kept
