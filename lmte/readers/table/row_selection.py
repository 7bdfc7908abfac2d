"""Keep the rows that meet the conditions of `where`."""

from __future__ import annotations

import datetime
import operator
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from lmte.errors import DataError
from lmte.readers.table import cells
from lmte.readers.table.dates import parse_dates
from lmte.readers.table.grid import Column, InputTable, cell_texts, is_blank, listed
from lmte.readers.table.read_options import ReadOptions, RowCondition
from lmte.readers.table.roles import holds_dates

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def select_rows(table: InputTable, conditions: Sequence[RowCondition], options: ReadOptions) -> InputTable:
    """Return the table with only the rows that meet every condition."""
    options.notes.used.add("where")
    if not conditions:
        return table
    keep = np.ones(len(table), dtype=bool)
    for condition in conditions:
        keep &= _meets(table.require_named(condition.name, "to choose rows by"), condition, options)
    spelled = " and ".join(map(str, conditions))
    if not keep.any():
        raise DataError(f"No row has {spelled}. For one of several values, write COLUMN=A,B.")
    options.notes.say(f"{keep.sum():,} of the {len(table):,} rows have {spelled}; the rest were left out.")
    return table.subset(np.flatnonzero(keep).tolist())


def _meets(column: Column, condition: RowCondition, options: ReadOptions) -> list[bool]:
    """Return whether each cell of the column meets the condition."""
    found = cell_texts(column)
    if condition.relation in _ORDERINGS:
        values, bound = _ordered(column, condition, options)
        return [value is not None and _ORDERINGS[condition.relation](value, bound) for value in values]
    key = partial(_key, keeps_case=column.keeps_case)
    keys = {cell: key(cell) for cell in set(found)}
    present = set(keys.values())
    wanted = (condition.text,) if key(condition.text) in present else condition.values
    for value in wanted:
        if key(value) not in present:
            common = (cell for cell, _ in Counter(found).most_common() if cell)
            raise DataError(f"No row has {value!r} in {column}. It holds {listed(common, 20)}.")
    chosen = set(map(key, wanted))
    return [(keys[cell] in chosen) == (condition.relation == "=") for cell in found]


def _key(cell: str, keeps_case: bool) -> str:
    """Return the form in which cells are compared, so that 1.0 and True equal 1."""
    text = "" if is_blank(cell) else cells.normalised(cells.plain_number(cell) or cell, keeps_case)
    return {"true": "1", "false": "0"}.get(text, text)


def _ordered(column: Column, condition: RowCondition, options: ReadOptions) -> tuple[Sequence[Any], Any]:
    """Return the column's values and the condition's bound, both as numbers or both as day numbers."""
    dated = column.role == "date" or holds_dates(column)
    try:
        bound = datetime.date.fromisoformat(condition.text).toordinal() if dated else float(condition.text)
    except ValueError:
        kind = "a date, written as 2024-05-31" if dated else "a number"
        raise DataError(f"In {condition}, compare {column} with {kind}.") from None
    if dated:
        return parse_dates(column, options).tolist(), bound
    numbers = [cells.plain_number(cell) for cell in column.cells]
    for i, (cell, number) in enumerate(zip(column.cells, numbers)):
        if number is None and not is_blank(cell):
            raise column.error(i, f"{cell!r} is not a number, so {condition} cannot be decided. Use = or !=.")
    return [None if number is None else float(number) for number in numbers], bound
