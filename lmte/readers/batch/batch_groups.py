"""Batch counts of several groups in one table. A group's rows are the occasions on which it was sampled."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmte.data import BatchCounts, Data, Groups
from lmte.errors import DataError
from lmte.readers.schedule import site_schedules
from lmte.readers.schedule.timetable import days_of, lay_out
from lmte.readers.table import Column, Notes, Options, Table, cells
from lmte.readers.table.vocabulary import TIME_ROLES

Reader = Callable[[Table, Options], BatchCounts]


def in_groups(table: Table, options: Options, reader: Reader) -> Data:
    """Read the rows of each group by themselves."""

    def read_one(table: Table, options: Options) -> BatchCounts:
        counts = reader(table, options)
        return counts.totals() if options.kind == "pooled" and not counts.pooled else counts

    factors = options.factors_in(table)
    if not factors:
        return read_one(table, options)
    levels = [cells.labels(column, options.notes) for column in factors]
    for column, values in zip(factors, levels):
        cells.require_filled(column, values)
    rows: dict[tuple[str, ...], list[int]] = {}
    for i, key in enumerate(zip(*levels)):
        rows.setdefault(key, []).append(i)
    rest, group = Table(table.without(factors).columns), site_schedules.codes(*levels)
    names = [column.name for column in factors]

    def as_they_stand(options: Options) -> Groups:
        return Groups({key: read_one(rest.subset(kept), options) for key, kept in rows.items()}, names)

    if not _need_lining_up(rest, group, as_they_stand, replace(options, notes=Notes())):
        return as_they_stand(options)
    options.notes.assume(
        "The groups were sampled on different occasions, so each has its own schedule, and skips those for "
        "which it has no row."
    )
    rest = _with_occasions(rest, group)
    timetable = lay_out(rest, days_of(rest, options), group, options)
    numbers = replace(
        rest.having(*TIME_ROLES)[0], cells=[str(t + 1) for t in timetable.when], role="occasion"
    )
    numbered = Table([numbers, *(column for column in rest.columns if column.role not in TIME_ROLES)])
    samples = {}
    for key, kept in rows.items():
        design = timetable.design(timetable.when[kept], options)
        settled = replace(options, design=design, gap=None, time_unit=None, intervals=None, covariates=None)
        samples[key] = read_one(numbered.subset(kept), settled)
    return Groups(samples, names)


def _need_lining_up(
    table: Table, group: np.ndarray, as_they_stand: Callable[[Options], Groups], options: Options
) -> bool:
    """Whether the groups, each read alone, would have different designs, or periods at different times."""
    if table.having("n_occasions") or options.kind in ("pooled", "matrix") or not _has_rows_in_time(table):
        return False
    timed = _with_occasions(table, group)
    times = timed.row_keys(timed.having(*TIME_ROLES))
    if len(set(zip(group.tolist(), times))) == len(set(times)) * len(set(group.tolist())):
        return False
    try:
        periods = as_they_stand(options).design.n_periods
    except DataError:
        return True
    with suppress(DataError):
        return len(lay_out(timed, days_of(timed, options), group, options).sizes) != periods
    return False


def _has_rows_in_time(table: Table) -> bool:
    """The rows of a matrix are batches."""
    across = sum(
        any(map(str.isdecimal, column.title)) and "batch" not in column.name for column in table.having(None)
    )
    return bool(table.having("occasion", "date", "recaptures")) or (
        bool(table.having("period")) and across < 2
    )


def _with_occasions(table: Table, group: np.ndarray) -> Table:
    """The table with the times that it only implies."""

    def adding(role: str, values: list[str]) -> Table:
        first = table.columns[0]
        return Table([*table.columns, Column(role, first.position, values, first.rows, None, role)])

    if table.having("occasion") and (periods := table.find("period")):
        return table.swapped(periods, cells.filled_down(periods))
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
