"""Tell what a file holds, and hand it to the reader for that."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from lmte.data import Data, Design
from lmte.data.design import as_design
from lmte.errors import DataError, LmteWarning, TooLargeError
from lmte.readers import histories, mark, sources
from lmte.readers.grid import Notes, Table, find_table, role_of
from lmte.readers.headings import occasion_columns
from lmte.readers.long_form import read_long_form
from lmte.readers.matrices import read_matrix
from lmte.readers.options import Options
from lmte.readers.records import read_records
from lmte.readers.sheets import in_groups, read_sheet

KINDS = ("batch", "pooled", "matrix", "histories", "two-mark", "records")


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
) -> Data:
    """Read a CSV, TSV, xlsx or MARK .inp file, or a DataFrame. docs/files.md describes the layouts.

    What had to be assumed is raised as an `LmteWarning`; what cannot be, as a `DataError`.

    Args:
        design: A `Design` or the occasions of each period, where the file does not give them.
        kind: "batch", "pooled", "matrix", "histories", "two-mark" or "records", where that is not plain.
        groups: The columns that make groups; in an .inp file, a name for each column of frequencies.
        intervals: The time between periods; or, with a 0 among them, MARK's between all occasions.
        covariates: As in `Design`, in addition to the file's own.
        gap: With dates and no periods, the most days between two occasions of one period.
        time_unit: With dates, the days in a unit of time. The intervals then come from the dates.
        dayfirst: Whether 01/02/2024 is in February, where the dates do not show it.
        encoding: That of a text file that is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: The sheet of a workbook that has several, by name or by position from 0.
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
    )
    for assumption in notes.assumptions:
        warnings.warn(assumption, LmteWarning, stacklevel=2)
    return data


def understand(
    source: Any,
    design: Any = None,
    kind: str | None = None,
    *,
    groups: Any = None,
    intervals: Any = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    **timing: Any,
) -> tuple[Data, Notes]:
    """As `read`, with the notes on how the source was understood."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise DataError(f"Cannot read a {type(source).__name__}. Give the path of a file, or a DataFrame.")
    if kind is not None and kind not in KINDS:
        raise DataError(f"kind cannot be {kind!r}. Choose from {', '.join(KINDS)}.")
    for name, least in (("gap", 0.0), ("time_unit", 1e-9)):
        if timing.get(name) is not None and not (
            isinstance(timing[name], Real) and least <= timing[name] < math.inf
        ):
            raise DataError(f"{name} is {timing[name]!r}. Give a positive number of days.")
    names = None if groups is None else (groups,) if isinstance(groups, str) else tuple(map(str, groups))
    if design is None and intervals is not None and 0 in list(intervals):
        design, intervals = Design.from_intervals(intervals), None
    options = Options(
        None if design is None else as_design(design), kind, names, intervals=intervals, **timing
    )
    try:
        data = _read(source, options, encoding, sheet)
    except (DataError, TooLargeError) as error:
        where = "The DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)
        raise type(error)(" ".join([f"{where}: {error}", *options.notes.hints])) from None
    return data, options.notes


def _read(source: Any, options: Options, encoding: str | None, sheet: str | int | None) -> Data:
    if isinstance(source, pd.DataFrame):
        grid = sources.frame_grid(source)
    elif (content := sources.read_bytes(Path(source).expanduser())).startswith(b"PK\x03\x04"):
        grid = sources.workbook_grid(content, sheet, options.notes)
    else:
        text = sources.decode(content, encoding, options.notes)
        if text.startswith('{"lmte"'):
            raise DataError("This is a saved fit or a checkpoint, not data. lmte.load opens a saved fit.")
        if Path(source).suffix.lower() == ".inp" or mark.looks_like_mark(text):
            options.notes.say("Layout: a MARK input file.")
            return mark.read_mark(text, options)
        grid = sources.text_grid(text)
    table = _with_years_as_periods(find_table(grid, options.notes), options.notes)
    layout = _layout(table, options.kind)
    options.notes.say(f"Layout: {layout}.")
    if layout == "histories":
        return histories.read_histories(table, options)
    if layout == "capture records":
        return read_records(table, options)
    readers = {
        "a field sheet": read_sheet,
        "counts in long form": read_long_form,
        "a matrix of recaptures": read_matrix,
    }
    return in_groups(table, options, readers[layout])


def _with_years_as_periods(table: Table, notes: Notes) -> Table:
    roles, names = {column.role for column in table.columns}, [column.name for column in table.columns]
    if "year" not in names or roles & {"period", "date", "ch"}:
        return table
    if not roles & {"occasion", "marked"} and ("id" not in roles or occasion_columns(table)):
        return table
    notes.say("The years are the periods.")
    columns = [
        replace(column, title="period") if column.name == "year" else column for column in table.columns
    ]
    return Table(columns, table.has_header)


def _layout(table: Table, kind: str | None) -> str:
    roles = {column.role for column in table.columns}
    timed, by_occasion = (
        bool(roles & {"period", "occasion", "date"}),
        bool(roles & {"occasion", "n_occasions"}),
    )
    if kind == "matrix":
        return "a matrix of recaptures"
    if kind not in ("batch", "pooled"):
        coded = histories.string_column(table) is not None or bool(occasion_columns(table))
        if kind == "records" or (
            "id" in roles and timed and "ch" not in roles and (by_occasion or not coded)
        ):
            return "capture records"
        rows_named = any(role_of(cell) == "marked" for cell in table.columns[0].cells[:300])
        counts = by_occasion or rows_named or roles & {"marked", "batch"}
        if kind is not None or "ch" in roles or (coded and not counts):
            return "histories"
    if {"batch", "count"} <= roles and timed:
        return "counts in long form"
    if timed and not roles & {"marked", "batch"}:
        raise DataError(
            "There is no column `marked`, for a field sheet of batch counts, nor `id`, for capture records. "
            f"The columns are {[column.title for column in table.columns][:20]}; add or rename one."
        )
    return "a field sheet" if timed and (by_occasion or "batch" not in roles) else "a matrix of recaptures"
