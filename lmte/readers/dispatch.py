"""Tell what a file holds, and hand it to the reader for that."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from lmte.data import Data, Design, samples_of
from lmte.data.batch import changed
from lmte.data.design import as_design
from lmte.data.groups import grouped_like
from lmte.data.protocol import checked_removal, checked_trials
from lmte.errors import DataError, LmteWarning, TooLargeError
from lmte.readers import layouts
from lmte.readers.batch import field_sheets
from lmte.readers.batch.batch_groups import in_groups
from lmte.readers.batch.long_form import read_long_form
from lmte.readers.batch.m_array import read_m_array, read_protocol_matrix
from lmte.readers.batch.matrices import read_matrix
from lmte.readers.batch.protocol_sheets import read_protocol_sheet
from lmte.readers.batch.schnabel import read_schnabel
from lmte.readers.individual import mark_files
from lmte.readers.individual.capture_records import read_records
from lmte.readers.individual.history_tables import read_histories
from lmte.readers.io import sources
from lmte.readers.table import roles
from lmte.readers.table.conditions import conditions_of
from lmte.readers.table.grid import UNCALCULATED, Notes, Table
from lmte.readers.table.read_options import Options
from lmte.readers.table.row_selection import chosen_rows

KINDS = ("batch", "pooled", "matrix", "m-array", "histories", "two-mark", "records")
# Each layout of batch counts, with its reader and the roles that it uses.
_BATCH_READERS = {
    layouts.SHEET: (field_sheets.read_sheet, field_sheets.ROLES),
    layouts.LONG_FORM: (read_long_form, (*field_sheets.ROLES, "type", "count")),
    layouts.SCHNABEL: (read_schnabel, (*field_sheets.ROLES, "recaptures", "returned", "at_large")),
    layouts.MATRIX: (read_matrix, ("batch", "period", "occasion", "marked")),
    layouts.PROTOCOL_SHEET: (read_protocol_sheet, field_sheets.ROLES),
    layouts.PROTOCOL_MATRIX: (read_protocol_matrix, ("batch",)),
    layouts.M_ARRAY: (read_m_array, ("batch", "period", "occasion", "marked")),
}


def read(
    source: str | os.PathLike[str] | pd.DataFrame,
    design: Design | Sequence[int] | None = None,
    kind: str | None = None,
    *,
    groups: str | Sequence[str] | None = None,
    intervals: Sequence[float] | None = None,
    covariates: Any = None,
    gap: float | None = None,
    time_unit: float | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    yearfirst: bool | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    surveys: str | os.PathLike[str] | pd.DataFrame | None = None,
    removal: bool | str = False,
    remarking: bool = False,
    misread: bool = False,
    retention_trial: Sequence[Any] | None = None,
) -> Data:
    """Read a text table, a workbook, a MARK .inp file or a DataFrame. docs/files.md describes the layouts.

    What had to be assumed is raised as an `LmteWarning`; what cannot be, as a `DataError`. So is an option
    that the file gives no use.

    Args:
        design: A `Design` or the occasions of each period, where the file does not give them.
        kind: "batch", "pooled", "matrix", "m-array", "histories", "two-mark" or "records", where that is not
            plain.
        groups: The columns that make groups; in an .inp file, a name for each column of frequencies.
        intervals: The time between periods; or, with a 0 among them, MARK's between all occasions.
        covariates: As in `Design`, in addition to the file's own.
        gap: With dates and no periods, the most days between two occasions of one period.
        time_unit: With dates, the days in a unit of time. The intervals then come from the dates.
        dayfirst: Whether 01/02/2024 is in February, where the dates do not show it.
        encoding: That of a text file that is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: The sheet of a workbook that has several, by name or by position from 0.
        yearfirst: Whether 24-04-03 is in 2024, where the dates do not show it.
        columns: The column for each role, such as {"id": "pit_tag"}; None for a role that no column has.
        where: The rows to keep, as {"species": "PELE"}, or as conditions such as ["plot!=3", "mass>20"].
        surveys: For capture records, a table with a row for each day of sampling, and its covariates.
        removal: Nothing that was caught was released, but the newly marked. "recaptures" if unmarked animals
            were released too.
        remarking: Each recapture was given the day's mark in place of its own.
        misread: Accept a count that exceeds its batch, as misread marks can make it.
        retention_trial: (kept, followed) marks after one unit of time, or (kept, followed, time), or several.
    """
    data, notes = understand(
        source,
        design,
        kind,
        groups=groups,
        intervals=intervals,
        covariates=covariates,
        gap=gap,
        time_unit=time_unit,
        dayfirst=dayfirst,
        encoding=encoding,
        sheet=sheet,
        yearfirst=yearfirst,
        columns=columns,
        where=where,
        surveys=surveys,
        removal=removal,
        remarking=remarking,
        misread=misread,
        retention_trial=retention_trial,
    )
    for assumption in notes.assumptions:
        warnings.warn(assumption, LmteWarning, stacklevel=2)
    return data


def understand(source: Any, design: Any = None, kind: str | None = None, **given: Any) -> tuple[Data, Notes]:
    """As `read`, with the notes on how the source was understood."""
    for table in (source, source if given.get("surveys") is None else given["surveys"]):
        if not isinstance(table, str | os.PathLike | pd.DataFrame):
            raise DataError(f"Cannot read a {type(table).__name__}. Give the path of a file, or a DataFrame.")
    options = _options(design, kind, **given)
    try:
        data = _read(source, options)
        options.require_used()
    except (DataError, TooLargeError) as error:
        raise type(error)(" ".join([f"{sources.name_of(source)}: {error}", *options.notes.hints])) from None
    return data, options.notes


def _options(
    design: Any,
    kind: str | None,
    *,
    groups: Any = None,
    intervals: Any = None,
    columns: Any = None,
    where: Any = None,
    **rest: Any,
) -> Options:
    if kind is not None and kind not in KINDS:
        raise DataError(f"kind cannot be {kind!r}. Choose from {', '.join(KINDS)}.")
    for name, least in (("gap", 0.0), ("time_unit", 1e-9)):
        if rest.get(name) is not None and not (
            isinstance(rest[name], Real) and least <= rest[name] < math.inf
        ):
            raise DataError(f"{name} is {rest[name]!r}. Give a positive number of days.")
    for name in ("dayfirst", "yearfirst", "remarking", "misread"):
        if rest.get(name) not in (None, True, False):
            raise DataError(f"{name} is {rest[name]!r}. Give True or False.")
    if rest.get("yearfirst") and rest.get("dayfirst"):
        raise DataError("The day and the year cannot both come first. Give one of dayfirst and yearfirst.")
    rest["removal"], rest["retention_trial"] = (
        checked_removal(rest.get("removal")),
        checked_trials(rest.get("retention_trial")),
    )
    rest |= {name: rest.get(name) or None for name in ("removal", "remarking", "misread", "retention_trial")}
    if rest["removal"] and rest["remarking"]:
        raise DataError(
            "A recapture cannot be both removed and re-marked. Give one of removal and remarking."
        )
    if not isinstance(columns, Mapping | None):
        raise DataError(
            f"columns is {columns!r}. Give the column for each role, such as {{'id': 'pit_tag'}}."
        )
    if design is None and intervals is not None and 0 in list(intervals):
        design, intervals = Design.from_intervals(intervals), None
    if intervals is not None and rest.get("time_unit") is not None:
        raise DataError("A time unit takes the intervals from the dates. Give it or the intervals, not both.")
    return Options(
        None if design is None else as_design(design),
        kind,
        None if groups is None else (groups,) if isinstance(groups, str) else tuple(map(str, groups)),
        intervals=intervals,
        columns={str(role): None if name is None else str(name) for role, name in (columns or {}).items()},
        where=conditions_of(where),
        **rest,
    )


def _read(source: sources.Source, options: Options) -> Data:
    loaded = sources.load(source, options.encoding, options.sheet, options.notes)
    if isinstance(loaded, str) and (
        Path(str(source)).suffix.lower() == ".inp" or mark_files.looks_like_mark(loaded)
    ):
        options.notes.say("Layout: a MARK input file.")
        return mark_files.read_mark(loaded, options)
    options = replace(options, columns={roles.canonical(key): name for key, name in options.columns.items()})
    layout, table = layouts.tell_layout(
        roles.as_named(sources.table_of(loaded, options.notes), options), options
    )
    options.notes.say(f"Layout: {layout}.")
    for column in table.others():
        if column.role and UNCALCULATED in column.cells:
            raise column.error(column.cells.index(UNCALCULATED), "this formula has no value.")
    if layout == layouts.RECORDS:
        return read_records(table, options)
    table = chosen_rows(table, options.where, options)
    if layout == layouts.HISTORIES:
        return read_histories(table, options)
    reader, used = _BATCH_READERS[layout]
    roles.describe(table, options, *used)
    return _with_trial(in_groups(_without_choosers(table, options), options, reader), options)


def _with_trial(data: Data, options: Options) -> Data:
    """A trial counts once, so of several groups the first has it."""
    if not options.retention_trial:
        return data
    options.notes.used.add("retention_trial")
    first, *others = samples_of(data)
    if others:
        options.notes.say(
            "The retention trial is of the first group's marks, and of all if they share retention."
        )
    return grouped_like(data, [changed(first, retention_trial=options.retention_trial), *others])


def _without_choosers(table: Table, options: Options) -> Table:
    """A column that chose the rows, and now has one value, is neither a batch nor a covariate."""
    choosers = [table.named(condition.name) for condition in options.where]
    factors = [table.named(name) for name in options.groups or ()]
    spent = [c for c in choosers if c and c.role is None and len(set(c.cells)) == 1 and c not in factors]
    return Table([column for column in table.columns if column not in spent], table.has_header)
