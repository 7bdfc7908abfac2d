"""Read the batch counts of several groups from one table.

A group's rows are the occasions on which it was sampled.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmte.data import Data, Groups, Sample
from lmte.errors import DataError
from lmte.readers.schedule.site_schedules import row_codes
from lmte.readers.schedule.timetable import days_of, make_timetable
from lmte.readers.table import Column, InputTable, Notes, ReadOptions, cells
from lmte.readers.table.vocabulary import TIME_ROLES

BatchReader = Callable[[InputTable, ReadOptions], Any]  # it returns batch counts, which may be by state


def read_batch_groups(table: InputTable, options: ReadOptions, reader: BatchReader) -> Data:
    """Read each group's rows with `reader`, first lining up their occasions if they differ."""

    def read_one(table: InputTable, options: ReadOptions) -> Sample:
        counts = reader(table, options)
        return counts.totals() if options.kind == "pooled" and not counts.pooled else counts

    factors = options.group_columns(table)
    if not factors:
        return read_one(table, options)
    levels = [cells.parse_labels(column, options.notes) for column in factors]
    for column, values in zip(factors, levels):
        cells.require_filled(column, values)
    rows: dict[tuple[str, ...], list[int]] = {}
    for i, key in enumerate(zip(*levels)):
        rows.setdefault(key, []).append(i)
    rest, group = InputTable(table.without(factors).columns), row_codes(*levels)
    names = [column.name for column in factors]

    def read_separately(options: ReadOptions) -> Groups:
        return Groups({key: read_one(rest.subset(kept), options) for key, kept in rows.items()}, names)

    if not _need_lining_up(rest, group, read_separately, replace(options, notes=Notes())):
        return read_separately(options)
    options.notes.assume(
        "The groups were sampled on different occasions, so each has its own schedule, and skips those for "
        "which it has no row."
    )
    rest = with_occasions(rest, group)
    timetable = make_timetable(rest, days_of(rest, options), group, options)
    times = rest.having(*TIME_ROLES)
    numbers = replace(times[0], cells=[str(t + 1) for t in timetable.when], role="occasion")
    numbered = InputTable([numbers, *rest.without(times).columns])
    samples = {}
    for key, kept in rows.items():
        design = timetable.design(timetable.when[kept], options)
        lined_up = replace(options, design=design, gap=None, time_unit=None, intervals=None, covariates=None)
        samples[key] = read_one(numbered.subset(kept), lined_up)
    return Groups(samples, names)


def _need_lining_up(
    table: InputTable,
    group: np.ndarray,
    read_separately: Callable[[ReadOptions], Groups],
    options: ReadOptions,
) -> bool:
    """Return whether the groups, each read alone, would have different designs or periods.

    `group` numbers each row's group, and `read_separately` reads each group's rows on their own.
    """
    if table.having("n_occasions") or options.kind in ("pooled", "matrix") or not _has_rows_in_time(table):
        return False
    timed = with_occasions(table, group)
    times = timed.row_keys(timed.having(*TIME_ROLES))
    if len(set(zip(group.tolist(), times))) == len(set(times)) * len(set(group.tolist())):
        return False
    try:
        periods = read_separately(options).design.n_periods
    except DataError:
        return True
    with suppress(DataError):
        return len(make_timetable(timed, days_of(timed, options), group, options).sizes) != periods
    return False


def _has_rows_in_time(table: InputTable) -> bool:
    """Return whether the rows are occasions or periods, and not the batches of a matrix."""
    unassigned = table.having(None)
    n_numbered = sum(any(map(str.isdecimal, c.heading)) and "batch" not in c.name for c in unassigned)
    return bool(table.having("occasion", "date", "recaptures") or (table.having("period") and n_numbered < 2))


def with_occasions(table: InputTable, group: np.ndarray) -> InputTable:
    """Return the table with the periods and occasions that it only implies written out."""

    def adding(role: str, values: list[str]) -> InputTable:
        first = table.columns[0]
        return InputTable([*table.columns, Column(role, first.position, values, first.rows, None, role)])

    if table.having("occasion") and (periods := table.find("period")):
        return table.replacing(periods, cells.filled_down(periods))
    if table.having("recaptures") and not table.having("period"):
        # A Schnabel table is one period.
        table = adding("period", ["1"] * len(table))
    if table.having("occasion", "date") or (table.having("batch") and table.having("count")):
        return table
    # A period's rows are its occasions, in order.
    seen, numbers = Counter[tuple[object, ...]](), []
    for key in zip(group.tolist(), *(column.cells for column in table.having("period"))):
        seen[key] += 1
        numbers.append(str(seen[key]))
    return adding("occasion", numbers)
