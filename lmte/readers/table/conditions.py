"""Conditions on a column, as `where=` and `--where` spell them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lmte.errors import DataError


class Condition(NamedTuple):
    name: str
    relation: str
    text: str  # as it was given, since a value may have a comma in it
    values: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.name}{self.relation}{self.text}"


def conditions_of(where: Any) -> tuple[Condition, ...]:
    if isinstance(where, Mapping):
        return tuple(_equal(str(name), wanted) for name, wanted in where.items())
    entries = [] if where is None else where if isinstance(where, list | tuple) else [where]
    return tuple(map(_parsed, entries))


def _equal(name: str, wanted: Any) -> Condition:
    several = isinstance(wanted, set | frozenset) or np.ndim(wanted) > 0
    values = tuple("" if value is None else str(value) for value in (wanted if several else [wanted]))
    return Condition(name, "=", ",".join(values), values)


def _parsed(entry: Any) -> Condition:
    match = (
        re.fullmatch(r"\s*(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*?)\s*", entry) if isinstance(entry, str) else None
    )
    if match is None:
        raise DataError(
            f"where has {entry!r}. Write COLUMN=VALUE, such as species=PELE; or use !=, <, <=, > or >=."
        )
    values = tuple(value.strip() for value in match[3].split(","))
    return Condition(match[1], match[2].replace("==", "="), match[3], values)
