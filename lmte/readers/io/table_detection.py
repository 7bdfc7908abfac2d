"""The table that a grid holds, without what stands around it."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from lmte.errors import DataError
from lmte.readers.io.header import header_and_body
from lmte.readers.table.dates import looks_like_date
from lmte.readers.table.grid import Column, Grid, Notes, Row, Span, Table, is_blank, listed, unguarded
from lmte.readers.table.vocabulary import is_known, role_of

_DITTO = frozenset(
    ('"', "''", "〃", "”", "“", "„", "″", '-"-', "-||-", "ditto", "Ditto", "DITTO", "do.", "idem")
)


def find_table(grid: Grid, notes: Notes) -> Table:
    """Drop what stands around the table: titles, footnotes, repeated headers, totals and empty columns."""
    header, body = header_and_body(grid.rows, notes)
    titles = header.cells if header else []
    if any(map(is_known, titles)):
        body = [row for row in body if row.cells != titles]
    while len(body) > 1 and _is_footnote(body[-1]):
        notes.say(f"Row {body.pop().number} was taken for a footnote.")
    totals = [row for row in body if _is_total(row)]
    body = [row for row in body if not _is_total(row)] if totals else body
    if header and not totals and _sums_the_others(body):
        totals = [body.pop()]
    if not body:
        raise DataError("There is a header, but no rows of data. Check that the whole table was saved.")
    columns = _columns(header, body, grid.decimal_mark)
    if len(totals) == 1:
        _check_totals(totals[0], columns, notes)
    if totals:
        # Beside a date, "Sum" could be the name of an animal.
        dated = any(looks_like_date(cell) for row in totals for cell in row.cells)
        (notes.assume if dated else notes.say)(
            f"Left out as totals: row {listed(row.number for row in totals)}."
        )
    columns = _unmerged(columns, grid.merged, notes)
    return Table([_without_dittos(column, notes) for column in columns], header is not None)


def _columns(header: Row | None, body: list[Row], decimal_mark: str | None) -> list[Column]:
    titles, numbers, columns = header.cells if header else [], [row.number for row in body], []
    for j in range(max(len(titles), max(len(row.cells) for row in body))):
        title = unguarded(titles[j]) if j < len(titles) else ""
        cells = [row.cells[j] if j < len(row.cells) else "" for row in body]
        column = Column(title, j, cells, numbers, decimal_mark, role_of(title))
        if header and j >= len(titles) and any(cells):
            raise column.error(
                next(i for i, cell in enumerate(cells) if cell),
                "there is a value, but the header has no name for it. Name the column, or check the row "
                "for a stray separator.",
            )
        # R and pandas write row numbers under an empty heading.
        numbering = (
            header
            and column.name in ("", "unnamed_0")
            and cells in (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
        )
        if (title or any(cells)) and not numbering:
            columns.append(column)
    return columns


def _unmerged(columns: list[Column], spans: Sequence[Span], notes: Notes) -> list[Column]:
    """A workbook keeps the value of merged cells in the first of them alone."""
    at, rows = {column.position: column for column in columns}, columns[0].rows
    filled: dict[int, set[int]] = {}
    for span in spans:
        first, end = bisect_left(rows, span.rows.start), bisect_left(rows, span.rows.stop)
        if rows[first : first + 1] != [span.rows.start] or span.columns.start not in at:
            continue
        value = at[span.columns.start].cells[first]
        for j in filter(span.columns.__contains__, at):
            for i in range(first, end):
                if value and not at[j].cells[i]:
                    at[j].cells[i] = value
                    filled.setdefault(j, set()).add(rows[i])
    for j, numbers in filled.items():
        notes.say(f"In {at[j].heading}, a merged cell gives its value to row {listed(sorted(numbers))}.")
    return [replace(column, merged=frozenset(filled.get(column.position, ()))) for column in columns]


def _without_dittos(column: Column, notes: Notes) -> Column:
    if _DITTO.isdisjoint(column.cells):
        return column
    cells, rows = list(column.cells), []
    for i, cell in enumerate(cells):
        if cell in _DITTO:
            if column.role != "remark" and (i == 0 or not cells[i - 1]):
                raise column.error(i, "this ditto mark has no value above it. Write the value out.")
            cells[i] = cells[i - 1] if i else ""
            rows.append(column.rows[i])
    (notes.say if column.role == "remark" else notes.assume)(
        f"In {column.heading}, the ditto mark in row {listed(rows)} was taken to repeat the value above it."
    )
    return replace(column, cells=cells)


def _sums_the_others(body: list[Row]) -> bool:
    """Whether the last row is a row of totals with no label."""
    if len(body) < 4 or any(body[-1].cells[:2]):
        return False
    stated = {j: cell for j, cell in enumerate(body[-1].cells) if cell}
    above = ([row.cells[j] for row in body[:-1] if j < len(row.cells)] for j in stated)
    sums = [str(sum(int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10)) for cells in above]
    return len(stated) > 1 and sums == list(stated.values())


def _is_footnote(row: Row) -> bool:
    """One cell of prose. A lone word could be a row that lost its other cells, and is left to be refused."""
    filled = [cell for cell in row.cells if cell]
    return len(filled) == 1 and len(re.findall(r"[^\W\d_]{2,}", filled[0])) > 1 and " " in filled[0]


def _is_total(row: Row) -> bool:
    first = row.cells[0] or next(cell for cell in row.cells if cell)
    return first[:1] in "tTsSgG" and role_of(first) == "total"


def _check_totals(row: Row, columns: list[Column], notes: Notes) -> None:
    for column in columns:
        stated = row.cells[column.position] if column.position < len(row.cells) else ""
        cells = [cell for cell in column.cells if not is_blank(cell)]
        if (
            column.role not in ("ch", "id")
            and stated.isdecimal()
            and all(cell.isdecimal() and len(cell) < 10 for cell in cells)
            and stated != str(total := sum(map(int, cells)))
        ):
            notes.assume(
                f"Row {row.number} gives {column.heading} a total of {stated}, but its cells sum to "
                f"{total}. The cells were used."
            )
