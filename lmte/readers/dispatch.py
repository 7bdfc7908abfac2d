"""Detect what a file holds, and hand it to the reader for that layout."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lmte.data import Data, Design, samples_of
from lmte.data.batch import changed
from lmte.data.groups import grouped_like
from lmte.errors import DataError, LmteWarning, TooLargeError
from lmte.readers import layouts
from lmte.readers.batch.batch_groups import read_batch_groups
from lmte.readers.batch.field_sheets import read_sheet
from lmte.readers.batch.long_form import read_long_form
from lmte.readers.batch.m_array import read_m_array
from lmte.readers.batch.matrices import read_matrix, read_protocol_matrix
from lmte.readers.batch.protocol_sheets import read_protocol_sheet
from lmte.readers.batch.schnabel import read_schnabel
from lmte.readers.batch.sheet_rows import SHEET_ROLES
from lmte.readers.individual import mark_files
from lmte.readers.individual.capture_records import read_records
from lmte.readers.individual.history_tables import read_histories
from lmte.readers.io import sources
from lmte.readers.table import InputTable, Notes, ReadOptions, roles
from lmte.readers.table.grid import UNCALCULATED
from lmte.readers.table.read_options import checked_options
from lmte.readers.table.row_selection import select_rows

# Each layout of batch counts, with its reader and the roles of the columns that it uses.
_BATCH_READERS = {
    layouts.SHEET: (read_sheet, SHEET_ROLES),
    layouts.LONG_FORM: (read_long_form, (*SHEET_ROLES, "type", "count")),
    layouts.SCHNABEL: (read_schnabel, (*SHEET_ROLES, "recaptures", "returned", "at_large")),
    layouts.MATRIX: (read_matrix, ("batch", "period", "occasion", "marked")),
    layouts.PROTOCOL_SHEET: (read_protocol_sheet, SHEET_ROLES),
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

    Each assumption that had to be made is raised as an `LmteWarning`. A `DataError` is raised where no safe
    assumption is possible, and for an option that does not apply to the file.

    Args:
        source: The path of the file, or a DataFrame laid out as the file would be.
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
    data, notes = understand(**locals())  # the arguments are the only local names so far
    for assumption in notes.assumptions:
        warnings.warn(assumption, LmteWarning, stacklevel=2)
    return data


def understand(source: Any, design: Any = None, kind: str | None = None, **given: Any) -> tuple[Data, Notes]:
    """Read a source as `read` does, and return the data with the notes on how it was read."""
    for table in (source, source if given.get("surveys") is None else given["surveys"]):
        if not isinstance(table, str | os.PathLike | pd.DataFrame):
            raise DataError(f"Cannot read a {type(table).__name__}. Give the path of a file, or a DataFrame.")
    options = checked_options(design, kind, **given)
    try:
        data = _read(source, options)
        options.require_used()
    except (DataError, TooLargeError) as error:
        raise type(error)(" ".join([f"{sources.name_of(source)}: {error}", *options.notes.hints])) from None
    return data, options.notes


def _read(source: sources.Source, options: ReadOptions) -> Data:
    """Load the source, detect its layout, and return what that layout's reader makes of it."""
    loaded = sources.load(source, options.encoding, options.sheet, options.notes)
    is_inp = isinstance(loaded, str) and Path(str(source)).suffix.lower() == ".inp"
    if isinstance(loaded, str) and (is_inp or mark_files.looks_like_mark(loaded)):
        options.notes.say("Layout: a MARK input file.")
        return mark_files.read_mark(loaded, options)
    columns = {roles.canonical_role(key): name for key, name in options.columns.items()}
    options = replace(options, columns=columns)
    table = roles.with_user_roles(sources.table_of(loaded, options.notes), options)
    layout, table = layouts.detect_layout(table, options)
    options.notes.say(f"Layout: {layout}.")
    for column in table.besides():
        if column.role and UNCALCULATED in column.cells:
            raise column.error(column.cells.index(UNCALCULATED), "this formula has no value.")
    if layout == layouts.RECORDS:
        return read_records(table, options)
    table = select_rows(table, options.where, options)
    if layout == layouts.HISTORIES:
        return read_histories(table, options)
    reader, used = _BATCH_READERS[layout]
    roles.note_roles(table, options, *used)
    return _with_trial(read_batch_groups(_without_filters(table, options), options, reader), options)


def _with_trial(data: Data, options: ReadOptions) -> Data:
    """Attach the retention trial to the data: to the first group alone, so that it counts once."""
    if not options.retention_trial:
        return data
    options.notes.used.add("retention_trial")
    first, *others = samples_of(data)
    if others:
        options.notes.say(
            "The retention trial is of the first group's marks, and of all if they share retention."
        )
    return grouped_like(data, [changed(first, retention_trial=options.retention_trial), *others])


def _without_filters(table: InputTable, options: ReadOptions) -> InputTable:
    """Drop the columns that `where` left with one value, which are neither batches nor covariates."""
    filters = [table.named(condition.name) for condition in options.where]
    factors = [table.named(name) for name in options.groups or ()]
    spent = [c for c in filters if c and c.role is None and len(set(c.cells)) == 1 and c not in factors]
    return table.without(spent)
