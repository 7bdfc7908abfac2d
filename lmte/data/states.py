"""States are sites, stages or breeding states, which are seen at capture. Their names are checked here."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmte.errors import DataError, TooLargeError

MAX_STATES = 120
# In a history: not caught, and caught with no record of the state.
NOT_CAUGHT, UNKNOWN = "0", "?"
# A covariate's values, each under one state or under the two states of a move.
StateValues = tuple[tuple[tuple[str, ...], float | str], ...]


def checked_states(states: Any) -> tuple[str, ...]:
    """Return the names of the states, given as a list or as a string of one capital each."""
    if not np.iterable(states) or (isinstance(states, str) and states != states.upper()):
        raise DataError(f"states={states!r} is not understood. Give their names, such as ['A', 'B'].")
    names = tuple(str(name).strip() for name in states)
    if len(names) > MAX_STATES:
        raise TooLargeError(f"There are {len(names):,} states, and the limit is {MAX_STATES}. Pool some.")
    for name in names:
        if name in ("", NOT_CAUGHT, UNKNOWN) or re.search(r"[,\[\]']", name) or names.count(name) > 1:
            raise DataError(
                f"A state cannot be called {name!r}. Give each its own name, other than 0 or ?, with no "
                "comma, apostrophe or square bracket."
            )
    return names


def is_of_states(values: Any) -> bool:
    """Say whether a covariate's values are by state or by pair of states, and not by time."""
    return isinstance(values, Mapping | pd.DataFrame)


def checked_state_values(name: str, values: Any, states: Sequence[str]) -> StateValues:
    """Return a covariate of states, {"A": 3}, or of moves: {("A", "B"): 3}, {"A": {"B": 3}} or a square
    table.

    A value for a move stands for the move back too, unless that has one.
    """
    found: dict[tuple[str, ...], Any] = {}
    for key, value in (values.to_dict("index") if isinstance(values, pd.DataFrame) else values).items():
        ends = tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)
        found |= (
            {(*ends, str(to)): x for to, x in value.items()} if isinstance(value, Mapping) else {ends: value}
        )
    if unknown := [state for ends in found for state in ends if state not in states]:
        raise DataError(
            f"Covariate {name!r} has a value for {unknown[0]!r}, but the states are {list(states)}. Give "
            "one value for each state, or a list with one for each period or occasion."
        )
    found = {ends: value for ends, value in found.items() if not pd.isna(value)}
    found = {ends[::-1]: value for ends, value in found.items()} | found
    is_of_moves = any(len(ends) == 2 for ends in found)
    wanted = [(a, b) for a in states for b in states if a != b] if is_of_moves else [(a,) for a in states]
    if lacking := [ends for ends in wanted if ends not in found]:
        raise DataError(f"Covariate {name!r} has no value for {' to '.join(lacking[0])}. Add it.")
    is_numeric = all(isinstance(found[ends], Real) for ends in wanted)
    if is_numeric and any(math.isinf(found[ends]) for ends in wanted):
        raise DataError(f"Covariate {name!r} has an infinite value. Give finite numbers.")
    return tuple((ends, float(found[ends]) if is_numeric else str(found[ends])) for ends in wanted)


def nested(values: StateValues) -> dict[str, Any]:
    """Return a covariate as a mapping by state, or by the state left and then the state reached."""
    result: dict[str, Any] = {}
    for (first, *second), value in values:
        if second:
            result.setdefault(first, {})[second[0]] = value
        else:
            result[first] = value
    return result


def symbols_of(states: Sequence[str]) -> tuple[str, ...]:
    """Return what each code of a history stands for: no capture, each state, and a state that is unknown."""
    return NOT_CAUGHT, *states, UNKNOWN


def separator_of(states: Sequence[str]) -> str:
    """Return what stands between the occasions of a history: nothing, if each state is one character."""
    return "" if all(len(name) == 1 for name in states) else ","


def coded(histories: Sequence[Any], states: Sequence[str], width: int) -> np.ndarray:
    """Return as a matrix of codes the histories that name their states, as strings or as rows of names."""
    code = {symbol: i for i, symbol in enumerate(symbols_of(states))}
    matrix = np.zeros((len(histories), width), dtype=np.uint8)
    for i, history in enumerate(histories):
        has_commas = isinstance(history, str) and bool(separator_of(states) or "," in history)
        names = [str(name).strip() for name in (history.split(",") if has_commas else history)]
        if len(names) != width or not code.keys() >= set(names):
            raise DataError(
                f"History {i + 1} is {history!r}. Give {width} occasions, each one of {', '.join(code)}"
                f"{', with commas between them' if separator_of(states) else ''}."
            )
        matrix[i] = [code[name] for name in names]
    return matrix
