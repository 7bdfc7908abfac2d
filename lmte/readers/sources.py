"""Turn a file or a DataFrame into rows of text. Encodings, delimiters and spreadsheets end here."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lmte.errors import DataError, TooLargeError
from lmte.readers.grid import Grid, Notes, Row, role_of

MAX_BYTES = 100_000_000
MAX_CELLS = 30_000_000
MAX_COLUMNS = 5000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise TooLargeError(
                f"The file has {path.stat().st_size / 1e6:,.0f} MB, and the limit is {MAX_BYTES // 10**6} "
                "MB. Give each distinct history once, with its frequency."
            )
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}. Check its name and folder.") from None
    if len(content) > MAX_BYTES:
        raise TooLargeError(
            f"The input is longer than the limit of {MAX_BYTES // 10**6} MB. Give a smaller file."
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "This is an old or encrypted Excel workbook. Save it as .xlsx or CSV, with no password."
        )
    return content


def decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    name = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if name is None and content[:4000].count(0) > len(content[:4000]) // 4:
        name = "utf-16-le" if content[1:4000:2].count(0) > content[:4000:2].count(0) else "utf-16-be"
    try:
        text = content.decode(name or "utf-8")
    except LookupError:
        raise DataError(
            f"The encoding {encoding!r} is not known. Give one such as 'cp1250' or 'utf-8'."
        ) from None
    except UnicodeDecodeError as error:
        if name is not None:
            raise DataError(
                f"The file is not valid {name} at byte {error.start}. Give its true encoding."
            ) from None
        # Latin-1 stands in for the five bytes that Windows-1252 leaves out, so that no two labels merge.
        text = content.decode("latin-1").translate(
            {b: bytes([b]).decode("cp1252", "ignore") or b for b in range(128, 160)}
        )
        notes.assume(
            "The file is not UTF-8, and was read as Windows-1252. Counts do not depend on this; if labels "
            "look wrong, give the encoding."
        )
    if "\0" in text:
        raise DataError("This is not a text file. Save the data as CSV or .xlsx.")
    return re.sub(r"\r+\n?", "\n", unicodedata.normalize("NFC", text).translate(_INVISIBLE))


def text_grid(text: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    delimiter = (
        declared[1]
        if declared
        else max(",;\t| ", key=lambda candidate: _plausibility(text[:200_000], candidate))
    )
    if text.count(delimiter) > MAX_CELLS:
        raise _too_many_cells()
    rows = _split(text, delimiter)
    return _grid(rows[bool(declared) :], {",": ".", ";": ","}.get(delimiter))


def _split(text: str, delimiter: str) -> list[Row]:
    # An open quotation mark would swallow the rows after it unnoticed; then it swallows this last line too.
    lines = io.StringIO((re.sub(r"(?m)^ +| +$", "", text) if delimiter == " " else text) + "\nend")
    reader, rows, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Row {line} cannot be split into cells: {error}. Check its quotation marks."
        ) from None
    if rows[-1].cells != ["end"]:
        raise DataError(
            f"Row {rows[-1].number} opens a quotation mark that is never closed. Remove or close it."
        )
    return rows[:-1]


def _plausibility(text: str, delimiter: str) -> tuple[int, int]:
    """A delimiter is right if it reveals known column names, and else if it gives rows of one length."""
    lines = [line.strip() if delimiter == " " else line for line in text.split("\n") if line.strip()][:60]
    rows = [re.split(" +" if delimiter == " " else re.escape(delimiter), line) for line in lines]
    known = max(
        (sum(role_of(cell.strip('" ')) is not None for cell in row[:200]) for row in rows if len(row) > 1),
        default=0,
    )
    lengths = Counter(len(row) for row in rows if len(row) > 1)
    regular = max(lengths.values(), default=0)
    if delimiter == " ":
        # Titles and labels have spaces too.
        return (
            (0, regular) if 2 * regular > len(rows) and not any(mark in text for mark in ",;\t|") else (-1, 0)
        )
    return known, regular


def workbook_grid(content: bytes, sheet: str | int | None, notes: Notes) -> Grid:
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            "Reading .xlsx needs openpyxl. Run `pip install openpyxl`, or save the sheet as CSV."
        ) from None
    try:
        if (
            sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 2 * MAX_BYTES
        ):
            raise TooLargeError(
                f"The workbook unpacks to more than {2 * MAX_BYTES // 10**6} MB. Save the sheet as CSV."
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if isinstance(sheet, int) and 0 <= sheet < len(book.sheetnames):
            sheet = book.sheetnames[sheet]
        if sheet is not None and sheet not in book.sheetnames:
            raise DataError(f"There is no sheet {sheet!r}. Choose from {book.sheetnames}.")
        chosen = [
            page
            for page in book.worksheets
            if page.title == sheet or (sheet is None and page.sheet_state == "visible")
        ]
        pages = {page.title: _page_rows(page) for page in chosen}
        _mention_uncomputed(content, notes)
    except (DataError, TooLargeError):
        raise
    except Exception as error:
        raise DataError(
            f"The file is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    pages = {title: rows for title, rows in pages.items() if any(any(row.cells) for row in rows)}
    # A sheet of remarks beside the data has hardly any numbers.
    tables = {
        title: rows
        for title, rows in pages.items()
        if sum(cell[:1].isdigit() for row in rows[:50] for cell in row.cells) > 3
    } or pages
    if len(tables) > 1:
        raise DataError(
            f"The workbook has data on several sheets: {list(tables)}. Name one with sheet= or --sheet."
        )
    for title in tables:
        notes.say(f"Read the sheet {title!r}.")
    return _grid(next(iter(tables.values()), []), ".")


def _mention_uncomputed(content: bytes, notes: Notes) -> None:
    """A program that writes formulas does not store their values, so they read as blanks."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and (found := _UNCOMPUTED.search(archive.read(name))):
            text = (
                f"The formula in cell {found[1].decode()} has no stored value: open the workbook and save it."
            )
            notes.hints.append(text)
            return notes.assume(text)


def _page_rows(page: Any) -> list[Row]:
    page.reset_dimensions()
    rows, cells = [], 0
    for number, row in enumerate(page.iter_rows(), start=1):
        if (cells := cells + len(row) + 1) > MAX_CELLS:
            raise _too_many_cells()
        rows.append(Row(number, [_shown(cell) for cell in row]))
    return rows


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and abs(value) >= 1e15:
        # A spreadsheet keeps 15 digits, so this is no longer the history that was typed.
        return f"{value:.14E}"
    text = _text(value)
    return (
        text.zfill(len(cell.number_format))
        if text.isdigit() and re.fullmatch("0+", cell.number_format or "")
        else text
    )


def frame_grid(frame: pd.DataFrame) -> Grid:
    if frame.size > MAX_CELLS:
        raise _too_many_cells()
    frame = frame.reset_index() if any(name is not None for name in frame.index.names) else frame
    columns = [[_text(value) for value in frame.iloc[:, j].tolist()] for j in range(frame.shape[1])]
    rows = [Row(number, list(cells)) for number, cells in enumerate(zip(*columns), start=1)]
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    return _grid(rows if unnamed else [Row(0, [_text(name) for name in frame.columns]), *rows], ".")


def _text(value: Any) -> str:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).translate(_INVISIBLE).strip()
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, float) and abs(value) >= 1e15:
        return f"{value:.14E}"
    return value.strftime("%Y-%m-%d") if isinstance(value, datetime.date) else str(value)


def _grid(rows: list[Row], decimal_mark: str | None) -> Grid:
    rows = [
        row
        for row in rows
        if any(row.cells) and not (row.cells[0].startswith("# ") and not any(map(role_of, row.cells)))
    ]
    if not rows:
        raise DataError("There are no data in it. Check that it was saved.")
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    if (width := max(len(row.cells) for row in rows)) > MAX_COLUMNS or width * len(rows) > MAX_CELLS:
        raise _too_many_cells()
    return Grid(rows, decimal_mark)


def _too_many_cells() -> TooLargeError:
    return TooLargeError(
        f"The table is past the limits of {MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns. Give histories "
        "as one `ch` column, each distinct history once with its frequency."
    )
