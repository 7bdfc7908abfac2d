"""A formula is checked against a small grammar before it is evaluated.

formulaic evaluates the terms of a formula as Python, and a formula may come from a saved file. The grammar
can do nothing but a bounded amount of arithmetic on the variables.
"""

from __future__ import annotations

import ast
import keyword
import re
import unicodedata
from functools import lru_cache
from typing import Any

from lmte.errors import ModelError

FUNCTIONS = ("C", "I", "log", "log10", "exp", "sqrt", "center", "scale", "poly", "bs")
MAX_DEGREE = 200
MAX_TERMS = 50_000
_CONTRASTS = ("contr.treatment", "contr.sum")
_CHARACTERS = re.compile(r"~[\w \t+\-*/:^().,=<>!'\"]*")
# Quoted text and numbers come first, so that nothing in them is taken for a name.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w)|`([^`]+)`|(\w+)""")
_STAND_IN = re.compile(r"_x([0-9a-f]+)_")
_LARGEST_NUMBER = 1e6
_MAX_LENGTH = 500
_HARMLESS = (ast.Expression, ast.UnaryOp, ast.USub, ast.UAdd, ast.Load, ast.keyword)
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)


def python_name(name: str) -> str:
    """Return a stand-in for a column such as `class` or `area_m²`, which Python would refuse or rewrite."""
    plain = name.isidentifier() and unicodedata.normalize("NFKC", name) == name and not _STAND_IN.search(name)
    reserved = keyword.iskeyword(name) and name not in ("True", "False", "None")
    return name if plain and not reserved else f"_x{name.encode(errors='replace').hex()}_"


def with_python_names(text: str) -> str:
    """Return the text of a formula with a `python_name` for each of its variables."""
    return _TOKEN.sub(lambda match: python_name(name) if (name := match[1] or match[2]) else match[0], text)


def with_user_names(text: str) -> str:
    """Return the text with the user's names in place of their stand-ins."""
    return _STAND_IN.sub(lambda found: bytes.fromhex(found[1]).decode(), text)


@lru_cache(maxsize=256)
def formula_factors(formula: str) -> tuple[tuple[ast.expr, ...], ...]:
    """Return the factors of each term, with Python's names. The formula is refused unless it is harmless."""
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    if len(formula) > _MAX_LENGTH or not _CHARACTERS.fullmatch(text := with_python_names(formula)):
        raise _refusal(formula)
    try:
        work = _expansion(DefaultFormulaParser().get_ast(text))[1]
        terms = list(Formula(text)) if work <= MAX_TERMS else None
    except Exception as error:
        raise ModelError(f"The formula {formula!r} cannot be read: {first_line(error)}") from None
    if terms is None:
        raise ModelError(
            f"The formula {formula!r} is not allowed: it multiplies out to more than {MAX_TERMS:,} "
            "products. Use fewer interactions; for the power of a number, write I(x**2)."
        )
    parsed = {}
    for source in {factor.expr for term in terms for factor in term.factors}:
        try:
            parsed[source] = ast.parse(source, mode="eval").body
        except SyntaxError:
            raise _refusal(formula) from None
        _check(parsed[source], formula)
    return tuple(tuple(parsed[factor.expr] for factor in term.factors) for term in terms)


@lru_cache(maxsize=256)
def formula_variables(formula: str) -> frozenset[str]:
    """Return the variables of a formula, which is refused unless it is harmless."""
    factors = {factor for term in formula_factors(formula) for factor in term}
    return frozenset(with_user_names(name) for factor in factors for name in variables_in(factor))


def variables_in(node: ast.AST) -> set[str]:
    """Return the names of the variables in a factor."""
    return {node.id} if isinstance(node, ast.Name) else set().union(*map(variables_in, _operands(node)))


def degree_of(node: ast.AST) -> int:
    """Return the most columns that poly or bs is asked for, or 0 for anything else.

    If that is unclear, it is more than any limit.
    """
    if not isinstance(node, ast.Call) or ast.unparse(node.func) not in ("poly", "bs"):
        return 0
    degrees = [*node.args[1:3], *(entry.value for entry in node.keywords if entry.arg in ("degree", "df"))]
    values = [degree.value if isinstance(degree, ast.Constant) else None for degree in degrees]
    return max((int(v) if isinstance(v, int | float) else MAX_DEGREE + 1 for v in values), default=3)


def _expansion(node: Any) -> tuple[int, int]:
    """Return upper bounds on the terms that a parsed formula expands to, and on the products that takes."""
    if not hasattr(node, "args"):
        return 1, 0
    n_terms, works = zip(*map(_expansion, node.args))
    terms, symbol = sum(n_terms), node.operator.symbol
    work = terms
    if symbol in ("**", "^"):
        # formulaic takes the first number that it finds for the power.
        power = max(map(int, re.findall(r"\b\d+\b", str(node.args[1]))), default=1)
        work = n_terms[0] ** min(power, 20) * power
        terms = min(work, 2 ** min(n_terms[0], 20))
    elif symbol in ("*", ":", "/"):
        work = terms = n_terms[0] * n_terms[1] + terms * (symbol != ":")
    return min(terms, MAX_TERMS + 1), min(work + sum(works), MAX_TERMS + 1)


def _operands(node: ast.AST) -> list[ast.AST]:
    """Return the children of a node that can hold variables, which excludes function names and contrasts."""
    if isinstance(node, ast.Call):
        return [] if ast.unparse(node.func) in _CONTRASTS else [*node.args, *node.keywords]
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    if isinstance(node, ast.Compare):
        # Text may stand only here, as a level to compare a factor with.
        sides = [node.left, *node.comparators]
        return [
            side for side in sides if not (isinstance(side, ast.Constant) and isinstance(side.value, str))
        ]
    return [] if isinstance(node, ast.Attribute) else list(ast.iter_child_nodes(node))


def _check(node: ast.AST, formula: str) -> None:
    """Refuse a node of a formula unless it and all its operands are in the grammar."""
    if isinstance(node, ast.Name):
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        allowed = abs(node.value) <= _LARGEST_NUMBER
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in _CONTRASTS:
        levels = [*node.args, *(entry.value for entry in node.keywords)]
        allowed = all(isinstance(level, ast.Constant) for level in levels)
    elif isinstance(node, ast.Call):
        allowed = ast.unparse(node.func) in FUNCTIONS
    elif isinstance(node, ast.BinOp):
        # A power of numbers alone, such as 9**9**9, could keep the machine busy for ever.
        powers = isinstance(node.op, ast.Pow) and not variables_in(node.left)
        allowed = isinstance(node.op, _ARITHMETIC) and not powers
    elif isinstance(node, ast.Compare):
        allowed = len(node.ops) == 1 and isinstance(node.ops[0], _COMPARISONS) and bool(variables_in(node))
    elif isinstance(node, ast.Attribute):
        allowed = ast.unparse(node) in _CONTRASTS
    else:
        allowed = isinstance(node, _HARMLESS)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        raise ModelError(
            f"The formula {formula!r} is not allowed: inside a function a power is written **, not ^ as in "
            f"R. Write {with_user_names(ast.unparse(node)).replace(' ^ ', '**')}, as in I(Time**2)."
        )
    if not allowed:
        raise _refusal(formula)
    for operand in _operands(node):
        _check(operand, formula)
    if degree_of(node) > MAX_DEGREE:
        raise ModelError(
            f"The formula {formula!r} is not allowed: the degree of poly or bs must be a plain number, up to "
            f"{MAX_DEGREE}. Use a small one, such as poly(Time, 2)."
        )


def _refusal(formula: str) -> ModelError:
    return ModelError(
        f"The formula {formula[:_MAX_LENGTH]!r} is not allowed. Use names, numbers up to a million, "
        f"arithmetic, comparisons such as I(age >= 1), and the functions {', '.join(FUNCTIONS)}; compute "
        "anything else as a covariate."
    )


def first_line(error: Exception) -> str:
    """Return the first line of an error, with the user's names."""
    return with_user_names((str(error).splitlines() or [type(error).__name__])[0])
