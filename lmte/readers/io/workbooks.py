"""Load the cells of a workbook: .xlsx through openpyxl, and .xls, .xlsb and .ods through calamine."""

from __future__ import annotations

import datetime
import importlib
import io
import re
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmte.errors import DataError, LmteError, TooLargeError
from lmte.readers.io import limits
from lmte.readers.io.decoding import clean_text
from lmte.readers.io.error_cells import ErrorCells, xls_errors, xlsb_errors
from lmte.readers.io.sheet_markup import SheetMarkup, ods_markup, xlsx_markup
from lmte.readers.table import Notes, ReadError, listed, remedy
from lmte.readers.table.grid import UNCALCULATED, CellGrid, MergedRange, TextRow
from lmte.readers.table.vocabulary import is_role_heading

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
NO_DATA = "There are no data in it. Check that it was saved."

SheetChoice = Sequence[str | int] | None
Sheets = dict[str, tuple[list[TextRow], SheetMarkup]]  # by title


def is_workbook(content: bytes) -> bool:
    """Return whether a file starts as a zip archive or a binary Excel file does."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def workbook_grids(content: bytes, sheet: SheetChoice, notes: Notes) -> dict[str, CellGrid]:
    """Return the cells of the chosen sheets by title, with warnings of hidden cells and
    uncalculated formulas.
    """
    notes.used.add("sheet")
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(_ZIP) else None
        if archive and sum(member.file_size for member in archive.infolist()) > 2 * limits.MAX_BYTES:
            raise TooLargeError(
                f"The workbook unpacks to more than {2 * limits.MAX_BYTES // 10**6} MB. Save the sheet as "
                "CSV."
            )
        if archive and {"content.xml", "xl/workbook.bin"}.isdisjoint(archive.namelist()):
            sheets = _read_xlsx(content, archive, sheet, notes)
        else:
            sheets = _read_other(content, archive, sheet, notes)
    except LmteError:
        raise
    except Exception as error:
        raise DataError(
            f"The file is not a readable workbook ({error}). Save it again as .xlsx or CSV, with no password."
        ) from None
    for title, (rows, markup) in sheets.items():
        on_sheet = Notes()
        _write_cells(rows, markup.errors | dict.fromkeys(markup.uncalculated, UNCALCULATED))
        _note_uncalculated(markup, on_sheet)
        _note_hidden(rows, markup, on_sheet)
        notes.include(on_sheet, f"{title}: " if len(sheets) > 1 else "")
    return {title: CellGrid(rows, ".", markup.merged) for title, (rows, markup) in sheets.items()}


def _library(module: str, package: str, formats: str) -> Any:
    """Import an optional package, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {formats} needs {package}. Run `pip install {package}`, or save the sheet as CSV."
        ) from None


def _read_xlsx(content: bytes, archive: zipfile.ZipFile, sheet: SheetChoice, notes: Notes) -> Sheets:
    openpyxl = _library("openpyxl", "openpyxl", ".xlsx")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)

    def rows_of(title: str) -> list[TextRow]:
        book[title].reset_dimensions()
        rows, cells = [], 0
        for number, row in enumerate(book[title].iter_rows(), start=1):
            limits.require_size(cells=(cells := cells + len(row) + 1), rows=number)
            rows.append(TextRow(number, [_shown(cell) for cell in row]))
        return rows

    visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    chosen = _chosen_sheets(book.sheetnames, visible, sheet, rows_of, notes)
    return {title: (rows, xlsx_markup(archive, title)) for title, rows in chosen.items()}


def _read_other(content: bytes, archive: zipfile.ZipFile | None, sheet: SheetChoice, notes: Notes) -> Sheets:
    """Return the rows and markup of the chosen sheets of an .xls, .xlsb or .ods file."""
    calamine = _library("python_calamine", "python-calamine", ".xls or .ods")
    # Before calamine expands them, since one element of an .ods file can stand for a million cells.
    markups = ods_markup(archive) if archive and "content.xml" in archive.namelist() else None
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows_of(title: str) -> list[TextRow]:
        page = book.get_sheet_by_name(title)
        limits.require_size(cells=page.total_height * page.total_width)
        values = page.to_python(skip_empty_area=False)
        return [TextRow(number, list(map(as_text, row))) for number, row in enumerate(values, start=1)]

    shown = calamine.SheetVisibleEnum.Visible
    visible = [page.name for page in book.sheets_metadata if page.visible == shown]
    chosen = _chosen_sheets(book.sheet_names, visible, sheet, rows_of, notes)
    if markups is not None:
        return {title: (rows, markups[title]) for title, rows in chosen.items()}
    notes.assume(
        "This format does not show lmte which rows are hidden or which formulas were never calculated. Every "
        "row was read as stored; save it as .xlsx to have that checked."
    )
    errors, sheets = xlsb_errors(archive) if archive else _errors_of_xls(content, notes), {}
    for title, rows in chosen.items():
        ranges = book.get_sheet_by_name(title).merged_cell_ranges or ()
        merged = [MergedRange(range(r1 + 1, r2 + 2), range(c1, c2 + 1)) for (r1, c1), (r2, c2) in ranges]
        sheets[title] = rows, SheetMarkup(merged=merged, errors=errors.get(title, {}))
    return sheets


def _errors_of_xls(content: bytes, notes: Notes) -> dict[str, ErrorCells]:
    """Return the errors in an .xls file, or warn that they cannot be seen. The file reads without them."""
    try:
        return xls_errors(importlib.import_module("xlrd"), content)
    except Exception as error:
        cause = "Run `pip install xlrd`" if isinstance(error, ImportError) else "Save it as .xlsx"
        notes.assume(
            f"Any error in the workbook, such as #REF!, was read as a blank. {cause} to have that checked."
        )
        return {}


def _chosen_sheets(
    titles: list[str],
    visible: list[str],
    sheet: SheetChoice,
    rows_of: Callable[[str], list[TextRow]],
    notes: Notes,
) -> dict[str, list[TextRow]]:
    """Return by title the rows of the sheets that were asked for, or else of the only one with data."""
    wants_all = sheet is not None and list(sheet) == ["all"] and "all" not in titles
    named = (
        []
        if wants_all
        else [titles[s] if isinstance(s, int) and 0 <= s < len(titles) else s for s in sheet or ()]
    )
    if unknown := [title for title in named if title not in titles]:
        raise DataError(f"There is no sheet {unknown[0]!r}. Choose from {titles}, or all.")
    pages = {title: rows_of(title) for title in map(str, named or visible)}
    pages = {title: rows for title, rows in pages.items() if any(any(row.cells) for row in rows)}
    if not pages:
        raise DataError(NO_DATA)
    tables = {title: rows for title, rows in pages.items() if named or _holds_data(rows, wants_all)} or pages
    if len(tables) > 1 and not (named or wants_all):
        raise ReadError(
            f"The workbook has data on several sheets: {list(tables)}. Name one or more with sheet= or "
            "--sheet, or read them as one study with --sheet all.",
            remedy(sheet="all"),
        )
    notes.say(f"Read the sheet{'s' if len(tables) > 1 else ''} {listed(map(repr, tables), 30)}.")
    if others := [title for title in pages if title not in tables]:
        notes.say(f"The sheet(s) {others} seem to hold no data, and were not read.", is_guess=wants_all)
    if not named and (hidden := [other for other in titles if other not in visible]):
        notes.say(f"The hidden sheet(s) {hidden} were not read.")
    return tables


def _holds_data(rows: list[TextRow], by_heading: bool) -> bool:
    """Say whether a sheet holds data. One of remarks has hardly any numbers, and no heading of a role."""
    if by_heading and any(is_role_heading(cell) for row in rows[:3] for cell in row.cells):
        return True
    return sum(cell[:1].isdigit() for row in rows[:50] for cell in row.cells) > 3


def _write_cells(rows: list[TextRow], texts: dict[tuple[int, int], str]) -> None:
    """Put texts in the cells at their row numbers and column positions, which may lie beyond the values."""
    for (number, j), text in texts.items():
        rows.extend(TextRow(n + 1, []) for n in range(len(rows), number))
        cells = rows[number - 1].cells
        cells.extend([""] * (j + 1 - len(cells)))
        cells[j] = text


def _note_uncalculated(markup: SheetMarkup, notes: Notes) -> None:
    """Warn of formulas that were never calculated.

    A program that writes formulas stores nothing for their values, or 0.
    """
    if markup.uncalculated:
        number, j = markup.uncalculated[0]
        text = (
            f"The formula in cell {_letters(j)}{number} has no stored value, because the workbook was never "
            "calculated: open it in a spreadsheet, recalculate and save it."
        )
        notes.hints.append(text)
        notes.assume(text)
    if markup.doubtful:
        notes.assume(
            f"The formula in cell {listed(f'{_letters(j)}{number}' for number, j in markup.doubtful)} is "
            "stored as 0 in a workbook that awaits calculation. If it is not 0, recalculate the workbook "
            "and save it."
        )


def _note_hidden(rows: list[TextRow], markup: SheetMarkup, notes: Notes) -> None:
    """Warn of hidden rows and columns that hold values, since they are read like the others."""
    hidden_rows = (n for run in markup.hidden_rows for n in run[: len(rows)])
    numbers = [n for n in hidden_rows if n <= len(rows) and any(rows[n - 1].cells)]
    filled = {j for row in rows for j, cell in enumerate(row.cells) if cell} if markup.hidden_columns else ()
    letters = [_letters(j) for j in sorted(filled) if any(j in run for run in markup.hidden_columns)]
    for what, hidden in (("Row", numbers), ("Column", letters)):
        if hidden:
            notes.assume(
                f"{what} {listed(hidden)} is hidden in the workbook, and was read like the others. Delete it "
                "if it does not belong."
            )


def _letters(j: int) -> str:
    """Return a spreadsheet's letters for column j, counted from 0."""
    return (_letters(j // 26 - 1) if j >= 26 else "") + chr(ord("A") + j % 26)


def _shown(cell: Any) -> str:
    """Return an .xlsx cell as text, with the leading zeros that its number format shows."""
    value = cell.value
    text = as_text(float(value) if isinstance(value, int) and abs(value) >= 1e15 else value)
    padded = text.isdigit() and re.fullmatch("0+", cell.number_format or "")
    return text.zfill(len(cell.number_format)) if padded else text


def as_text(value: Any) -> str:
    """Return a value of a workbook or a DataFrame as it would be typed."""
    if isinstance(value, str):
        return clean_text(value).strip()
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float) and value.is_integer():
        # A float keeps 15 digits, so a longer one is no longer the history or the tag that was typed.
        return str(int(value)) if abs(value) < 1e15 else f"{value:.14E}"
    return value.strftime("%Y-%m-%d") if isinstance(value, datetime.date) else str(value)
