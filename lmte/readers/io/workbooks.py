"""Load the cells of a workbook: .xlsx through openpyxl, and .xls, .xlsb and .ods through calamine."""

from __future__ import annotations

import datetime
import importlib
import io
import re
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmte.errors import DataError, LmteError, TooLargeError
from lmte.readers.io import limits
from lmte.readers.io.decoding import clean_text
from lmte.readers.io.sheet_markup import SheetMarkup, ods_markup, xlsx_markup
from lmte.readers.table import Notes, listed
from lmte.readers.table.grid import UNCALCULATED, CellGrid, MergedRange, TextRow

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
NO_DATA = "There are no data in it. Check that it was saved."


def is_workbook(content: bytes) -> bool:
    """Return whether a file starts as a zip archive or a binary Excel file does."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def workbook_grid(content: bytes, sheet: str | int | None, notes: Notes) -> CellGrid:
    """Return the cells of one sheet, with warnings of hidden cells and uncalculated formulas."""
    notes.used.add("sheet")
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(_ZIP) else None
        if archive and sum(member.file_size for member in archive.infolist()) > 2 * limits.MAX_BYTES:
            raise TooLargeError(
                f"The workbook unpacks to more than {2 * limits.MAX_BYTES // 10**6} MB. Save the sheet as "
                "CSV."
            )
        if archive and {"content.xml", "xl/workbook.bin"}.isdisjoint(archive.namelist()):
            rows, markup = _read_xlsx(content, archive, sheet, notes)
        else:
            rows, markup = _read_other(content, archive, sheet, notes)
    except LmteError:
        raise
    except Exception as error:
        raise DataError(
            f"The file is not a readable workbook ({error}). Save it again as .xlsx or CSV, with no password."
        ) from None
    _mark_uncalculated(rows, markup, notes)
    _note_hidden(rows, markup, notes)
    return CellGrid(rows, ".", markup.merged)


def _library(module: str, package: str, formats: str) -> Any:
    """Import an optional package, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {formats} needs {package}. Run `pip install {package}`, or save the sheet as CSV."
        ) from None


def _read_xlsx(
    content: bytes, archive: zipfile.ZipFile, sheet: str | int | None, notes: Notes
) -> tuple[list[TextRow], SheetMarkup]:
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
    title, rows = _chosen_sheet(book.sheetnames, visible, sheet, rows_of, notes)
    return rows, xlsx_markup(archive, title)


def _read_other(
    content: bytes, archive: zipfile.ZipFile | None, sheet: str | int | None, notes: Notes
) -> tuple[list[TextRow], SheetMarkup]:
    """Return the rows and markup of a sheet of an .xls, .xlsb or .ods file."""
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
    title, rows = _chosen_sheet(book.sheet_names, visible, sheet, rows_of, notes)
    if markups is not None:
        return rows, markups[title]
    notes.assume(
        "This format does not show lmte which rows are hidden or which formulas were never calculated. Every "
        "row was read as stored; save it as .xlsx to have that checked."
    )
    ranges = book.get_sheet_by_name(title).merged_cell_ranges or ()
    merged = [MergedRange(range(r1 + 1, r2 + 2), range(c1, c2 + 1)) for (r1, c1), (r2, c2) in ranges]
    return rows, SheetMarkup(merged=merged)


def _chosen_sheet(
    titles: list[str],
    visible: list[str],
    sheet: str | int | None,
    rows_of: Callable[[str], list[TextRow]],
    notes: Notes,
) -> tuple[str, list[TextRow]]:
    """Return the title and rows of the sheet that was asked for, or else of the only one with data."""
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if sheet is not None and sheet not in titles:
        raise DataError(f"There is no sheet {sheet!r}. Choose from {titles}.")
    pages = {title: rows_of(title) for title in (visible if sheet is None else [str(sheet)])}
    pages = {title: rows for title, rows in pages.items() if any(any(row.cells) for row in rows)}
    # A sheet of remarks beside the data has hardly any numbers.
    n_numbers = {
        title: sum(c[:1].isdigit() for row in rows[:50] for c in row.cells) for title, rows in pages.items()
    }
    tables = {title: rows for title, rows in pages.items() if n_numbers[title] > 3} or pages
    if len(tables) > 1:
        raise DataError(
            f"The workbook has data on several sheets: {list(tables)}. Name one with sheet= or --sheet."
        )
    if not tables:
        raise DataError(NO_DATA)
    title = next(iter(tables))
    notes.say(f"Read the sheet {title!r}.")
    if sheet is None and (hidden := [other for other in titles if other not in visible]):
        notes.say(f"The hidden sheet(s) {hidden} were not read.")
    return title, tables[title]


def _mark_uncalculated(rows: list[TextRow], markup: SheetMarkup, notes: Notes) -> None:
    """Mark the cells of formulas that were never calculated, and warn of them.

    A program that writes formulas stores nothing for their values, or 0.
    """
    for number, j in markup.uncalculated:
        rows.extend(TextRow(n + 1, []) for n in range(len(rows), number))
        cells = rows[number - 1].cells
        cells.extend([""] * (j + 1 - len(cells)))
        cells[j] = UNCALCULATED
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
