"""Batch counts of several groups in one table."""

from __future__ import annotations

from collections.abc import Callable

from lmte.data import BatchCounts, Data, Groups
from lmte.readers import cells
from lmte.readers.grid import Table
from lmte.readers.options import Options


def in_groups(table: Table, options: Options, read_one: Callable[[Table, Options], BatchCounts]) -> Data:
    """Read the rows of each group by themselves."""
    factors = options.factors_in(table)
    if not factors:
        return read_one(table, options)
    levels = [cells.labels(column, options.notes) for column in factors]
    for column, values in zip(factors, levels):
        cells.require_filled(column, values)
    rows: dict[tuple[str, ...], list[int]] = {}
    for i, key in enumerate(zip(*levels)):
        rows.setdefault(key, []).append(i)
    rest = Table([column for column in table.columns if column not in factors], True)
    return Groups(
        {key: read_one(rest.subset(own), options) for key, own in rows.items()},
        [column.name for column in factors],
    )
