"""Load a file or a DataFrame as a table of text."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from lmte.errors import DataError, TooLargeError
from lmte.readers.io import limits, workbooks
from lmte.readers.io.decoding import decode
from lmte.readers.io.delimited import text_grid
from lmte.readers.io.table_detection import find_table
from lmte.readers.io.workbooks import as_text
from lmte.readers.table import InputTable, Notes, ReadError
from lmte.readers.table.grid import CellGrid, TextRow
from lmte.readers.table.vocabulary import role_of

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Loaded: TypeAlias = CellGrid | str


def sources_in(source: object) -> list[Source]:
    """Return the files and DataFrames in an argument that may be one of those or a list of them."""
    found = list(source) if isinstance(source, list | tuple) and source else [source]
    for one in found:
        if not isinstance(one, str | os.PathLike | pd.DataFrame):
            raise DataError(
                f"Cannot read a {type(one).__name__}. Give the path of a file, a DataFrame, or a list of "
                "those."
            )
    return found


def name_of(source: Source) -> str:
    """Return what to call the source in a message."""
    return "The DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)


def load(
    source: object, encoding: str | None, sheet: workbooks.SheetChoice, notes: Notes
) -> dict[str, Loaded]:
    """Return each table of one or more sources, under a short name: that of its sheet, or of its file."""
    if len(found := sources_in(source)) == 1:
        return _load_one(found[0], encoding, sheet, notes)
    loaded: dict[str, Loaded] = {}
    for n, one in enumerate(found, start=1):
        name = f"table {n}" if isinstance(one, pd.DataFrame) else Path(one).stem
        with about(name, notes) as of_file:
            tables = _load_one(one, encoding, sheet, of_file)
        for title, table in tables.items():
            key = f"{name} {title}" if len(tables) > 1 else name
            if key in loaded and table == loaded[key]:
                raise DataError(f"{name} is given twice. Give each file once.")
            loaded[f"{key} ({n})" if key in loaded else key] = table
    return loaded


@contextmanager
def about(name: str, notes: Notes) -> Iterator[Notes]:
    """Yield notes for one of several tables. They, and any error, are passed on with its name."""
    of_table = Notes()
    try:
        yield of_table
    except DataError as error:
        raise ReadError(f"In {name}: {error}", getattr(error, "remedy", None)) from None
    finally:
        notes.include(of_table, f"{name}: ")


def _load_one(
    source: Source, encoding: str | None, sheet: workbooks.SheetChoice, notes: Notes
) -> dict[str, Loaded]:
    """Return the cells of a DataFrame or of a workbook's sheets, or the text of any other file."""
    if isinstance(source, pd.DataFrame):
        return {"": _frame_grid(source)}
    content = _read_bytes(Path(source).expanduser())
    if workbooks.is_workbook(content):
        return dict(workbooks.workbook_grids(content, sheet, notes))
    text = decode(content, encoding, notes)
    if text.startswith('{"lmte"'):
        raise DataError("This is a saved fit or a checkpoint, not data. lmte.load opens a saved fit.")
    return {"": text}


def table_of(loaded: Loaded, notes: Notes) -> InputTable:
    """Return the table in what `load` gave, without empty rows and comments."""
    grid = text_grid(loaded, notes) if isinstance(loaded, str) else loaded
    rows = [row for row in grid.rows if any(row.cells) and not _is_comment(row)]
    if not rows:
        raise DataError(workbooks.NO_DATA)
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    width = max(len(row.cells) for row in rows)
    limits.require_size(cells=width * len(rows), columns=width)
    return find_table(grid._replace(rows=rows), notes)


def _is_comment(row: TextRow) -> bool:
    """Return whether a row is a comment, such as "# counted by JB".

    It starts with "# ". But "# 12" with more cells after it is an animal's tag, and a row with a known
    heading, such as "# marked", is the header.
    """
    first = row.cells[0]
    is_numbered_tag = first[2:].isdecimal() and len(row.cells) > 1
    return first.startswith("# ") and not is_numbered_tag and not any(map(role_of, row.cells))


def _read_bytes(path: Path) -> bytes:
    megabytes = limits.MAX_BYTES // 10**6
    try:
        if path.stat().st_size > limits.MAX_BYTES:
            raise TooLargeError(
                f"The file has {path.stat().st_size / 1e6:,.0f} MB, and the limit is {megabytes} MB. Give "
                "each distinct history once, with its frequency."
            )
        with open(path, "rb") as file:
            # A pipe has no size to check, and to ask it for the limit at once would reserve that much memory.
            content = b"".join(islice(iter(partial(file.read, 10**6), b""), megabytes + 1))
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}. Check its name and folder.") from None
    if len(content) > limits.MAX_BYTES:
        raise TooLargeError(f"The input is longer than the limit of {megabytes} MB. Give a smaller file.")
    return content


def _frame_grid(frame: pd.DataFrame) -> CellGrid:
    """Return a DataFrame's cells as text, with its named index levels as further columns."""
    limits.require_size(cells=frame.size, rows=len(frame), columns=frame.shape[1])
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    # An index that was set with drop=False repeats a column.
    levels = [n for n, name in enumerate(frame.index.names) if name is not None and name not in frame.columns]
    headings = [*(frame.index.names[n] for n in levels), *frame.columns]
    values = [*map(frame.index.get_level_values, levels), *(frame.iloc[:, j] for j in range(frame.shape[1]))]
    columns = [[as_text(value) for value in column.tolist()] for column in values]
    rows = [TextRow(number, list(cells)) for number, cells in enumerate(zip(*columns), start=1)]
    if unnamed and not levels:
        return CellGrid(rows, ".")
    parts = [heading if isinstance(heading, tuple) else (heading,) for heading in headings]
    return CellGrid([TextRow(0, [" ".join(map(as_text, part)).strip() for part in parts]), *rows], ".")
