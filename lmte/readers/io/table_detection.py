"""Find the header and the body of the table in a grid of cells."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from lmte.errors import DataError
from lmte.readers.io.margins import margin_notes, without_units
from lmte.readers.table import Column, InputTable, Notes, is_blank, listed
from lmte.readers.table.dates import looks_like_date
from lmte.readers.table.grid import CellGrid, MergedRange, TextRow, is_number, strip_text_guard
from lmte.readers.table.vocabulary import is_role_heading, role_of

_DITTO = frozenset(
    ('"', "''", "〃", "”", "“", "„", "″", '-"-', "-||-", "ditto", "Ditto", "DITTO", "do.", "idem")
)
_HEADER_SEARCH = 50  # the header is looked for in this many rows


def find_table(grid: CellGrid, notes: Notes) -> InputTable:
    """Return the table in a grid, without titles, footnotes, repeated headers, totals and empty columns."""
    header, body = _header_and_body(without_units(grid.rows, notes), notes)
    headings = header.cells if header else []
    if header and (beside := [row for row in body if not any(row.cells[: len(headings)])]):
        notes.say(f"Row {listed((row.number for row in beside), 5)} has only a note in the margin.")
        body = [row for row in body if any(row.cells[: len(headings)])]
    if any(map(is_role_heading, headings)):
        body = [row for row in body if row.cells != headings]
    while len(body) > 1 and _is_footnote(body[-1]):
        notes.say(f"Row {body.pop().number} was taken for a footnote.")
    totals = [row for row in body if _is_total(row)]
    body = [row for row in body if not _is_total(row)] if totals else body
    if header and not totals and _sums_the_others(body):
        totals = [body.pop()]
    if not body:
        raise DataError("There is a header, but no rows of data. Check that the whole table was saved.")
    columns = _columns(header, body, grid.decimal_mark, notes)
    if len(totals) == 1:
        _check_totals(totals[0], columns, notes)
    if totals:
        # Beside a date, "Sum" could be the name of an animal.
        dated = any(looks_like_date(cell) for row in totals for cell in row.cells)
        notes.say(f"Left out as totals: row {listed(row.number for row in totals)}.", is_guess=dated)
    columns = _unmerged(columns, grid.merged, notes)
    return InputTable([_without_dittos(column, notes) for column in columns], header is not None)


def _columns(
    header: TextRow | None, body: list[TextRow], decimal_mark: str | None, notes: Notes
) -> list[Column]:
    """Turn rows into columns, each with the role that its heading names, if any."""
    headings, numbers = header.cells if header else [], [row.number for row in body]
    columns: list[Column] = []
    for j in range(max(len(headings), max(len(row.cells) for row in body))):
        heading = strip_text_guard(headings[j]) if j < len(headings) else ""
        cells = [row.cells[j] if j < len(row.cells) else "" for row in body]
        column = Column(heading, j, cells, numbers, decimal_mark, role_of(heading))
        if header and j >= len(headings) and any(cells):
            column = margin_notes(column, next(c for c in reversed(columns) if c.heading), notes)
        # R and pandas write row numbers under an empty heading.
        row_numbers = (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
        numbering = header and column.name in ("", "unnamed_0") and cells in row_numbers
        if (heading or any(cells)) and not numbering:
            columns.append(column)
    return columns


def _unmerged(columns: list[Column], spans: Sequence[MergedRange], notes: Notes) -> list[Column]:
    """Copy the value of merged cells into each of them, since a workbook keeps it in the first alone."""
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
        notes.say(f"In {at[j]}, a merged cell gives its value to row {listed(sorted(numbers))}.")
    return [replace(column, merged=frozenset(filled.get(column.position, ()))) for column in columns]


def _without_dittos(column: Column, notes: Notes) -> Column:
    """Replace each ditto mark by the value above it."""
    if _DITTO.isdisjoint(column.cells):
        return column
    cells, rows = list(column.cells), []
    for i, cell in enumerate(cells):
        if cell in _DITTO:
            if column.role != "remark" and (i == 0 or not cells[i - 1]):
                raise column.error(i, "this ditto mark has no value above it. Write the value out.")
            cells[i] = cells[i - 1] if i else ""
            rows.append(column.rows[i])
    text = f"In {column}, the ditto mark in row {listed(rows)} was taken to repeat the value above it."
    notes.say(text, is_guess=column.role != "remark")
    return replace(column, cells=cells)


def _sums_the_others(body: list[TextRow]) -> bool:
    """Return whether the last row is a row of totals with no label."""
    if len(body) < 4 or any(body[-1].cells[:2]):
        return False
    stated = {j: cell for j, cell in enumerate(body[-1].cells) if cell}
    above = ([row.cells[j] for row in body[:-1] if j < len(row.cells)] for j in stated)
    sums = [str(sum(int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10)) for cells in above]
    return len(stated) > 1 and sums == list(stated.values())


def _is_footnote(row: TextRow) -> bool:
    """Return whether a row is one cell of prose.

    A lone word could be a row that lost its other cells, so it stays in the table and is refused there.
    """
    filled = [cell for cell in row.cells if cell]
    return len(filled) == 1 and len(re.findall(r"[^\W\d_]{2,}", filled[0])) > 1 and " " in filled[0]


def _is_total(row: TextRow) -> bool:
    """Return whether a row's first filled cell is a word such as "Total" or "Sum"."""
    first = row.cells[0] or next(cell for cell in row.cells if cell)
    return first[:1] in "tTsSgG" and role_of(first) == "total"


def _check_totals(row: TextRow, columns: list[Column], notes: Notes) -> None:
    """Warn where a row of totals disagrees with the column above it."""
    for column in columns:
        stated = row.cells[column.position] if column.position < len(row.cells) else ""
        cells = [cell for cell in column.cells if not is_blank(cell)]
        is_count = stated.isdecimal() and all(cell.isdecimal() and len(cell) < 10 for cell in cells)
        if is_count and column.role not in ("ch", "id") and stated != str(total := sum(map(int, cells))):
            notes.assume(
                f"Row {row.number} gives {column} a total of {stated}, but its cells sum to "
                f"{total}. The cells were used."
            )


def _header_and_body(rows: list[TextRow], notes: Notes) -> tuple[TextRow | None, list[TextRow]]:
    """Return the header, or None if there is none, and the rows below it.

    The header is the first of these that exists: a first row of numbers that counts upward, as occasions do;
    the row with the most known headings, above the data; a row over half as wide as the data, just above
    them. If no row looks like data, the last choice is the first wide row.
    """
    top = rows[:_HEADER_SEARCH]
    is_data = [_is_data(row) or _starts_a_series(top[i:]) for i, row in enumerate(top)]
    first_data = is_data.index(True) if any(is_data) else len(top) - 1
    headings = [filter(is_role_heading, row.cells) for row in top[: first_data + 1]]
    n_known = [len({role_of(cell) or cell for cell in of_row}) for of_row in headings]
    width = len(top[first_data].cells)
    # A note in the margin makes a row of data wider than its header.
    numbers_end = max(
        (j for j, cell in enumerate(top[first_data].cells) if cell[:1].isdigit()), default=width - 1
    )
    named_above = any(count and len(row.cells) > numbers_end for count, row in zip(n_known[:-1], top))
    named = [i for i, count in enumerate(n_known) if count and not is_data[i]]
    if is_data[first_data] and _counts_upward(top[first_data].cells) and not named_above:
        position = first_data
    elif named and max(n_known[i] for i in named) >= min(max(n_known), 2):
        # A row of data may hold words such as "dead" and "N" too, but it has numbers beside them.
        position = max(named, key=lambda i: (n_known[i] - any(map(is_number, top[i].cells)) / 2, i))
    elif not any(is_data):
        position = next(i for i, row in enumerate(top) if 2 * len(row.cells) > width)
    elif first_data and 2 * len(top[first_data - 1].cells) > width:
        position = first_data - 1
    else:
        _note_title(top, first_data, notes)
        return None, rows[first_data:]
    _note_title(top, position, notes)
    header, body = top[position], rows[position + 1 :]
    if len(body) > 1 and (joined := _two_row_headings(header.cells, body[0].cells)):
        notes.say(f"Rows {header.number} and {body[0].number} together were taken for the header.")
        return TextRow(header.number, joined), body[1:]
    return header, body


def _note_title(top: list[TextRow], start: int, notes: Notes) -> None:
    """Note that rows were dropped as a title, with a warning if they could have been data."""
    as_wide = [row for row in top[:start] if len(row.cells) >= len(top[start].cells) > 2]
    doubtful = any(is_number(cell) for row in as_wide for cell in row.cells)
    if start:
        notes.say(f"The rows above row {top[start].number} were taken for a title.", is_guess=doubtful)


def _two_row_headings(upper: list[str], lower: list[str]) -> list[str]:
    """Join a header of two rows, or return [] if the lower row is not part of it.

    It is part of it if merged headings stand over a row of names, or of occasions counted from 1. For
    example, "id, May, , June, " over ", 1, 2, 1, 2" gives id, May 1, May 2, June 1 and June 2.
    """
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    if bool(lower[0]) == bool(upper[0]) or not any(below and not above for above, below in pairs[1:]):
        return []
    if lower[0][:1].isdigit() or any(map(looks_like_date, lower)):
        return []
    if not any(cell[:1].isdigit() for cell in lower):
        return [below or above for above, below in pairs]
    headings, spanning, position = [], "", 0
    for above, below in pairs:
        spanning, position = above or spanning, 1 if above else position + 1
        if spanning and below not in ("", str(position)):
            return []
        headings.append(f"{spanning} {below}".strip() if below else above)
    return headings


def _is_data(row: TextRow) -> bool:
    """Return whether a row is mostly numbers or has a capture history, and so is no header."""
    filled = [cell for cell in row.cells if not is_blank(cell)]
    if len({role_of(cell) for cell in filled} - {None}) > 1:
        return False
    numeric = sum(bool(re.fullmatch(r"""(?:="|')?[-+\d][\d.,/: eE+-]*"?""", cell)) for cell in filled)
    return 2 * numeric > len(filled) or any(re.fullmatch(r"[0-4]{5,}", cell) for cell in filled)


def _starts_a_series(rows: list[TextRow]) -> bool:
    """Return whether the first row has a date or a history where most of the rows below it have one too."""
    if 2 * len(rows[0].cells) <= len(rows[-1].cells):
        return False
    for j, cell in enumerate(rows[0].cells[:60]):
        for alike in (looks_like_date, _looks_like_history):
            if alike(cell):
                below = [row.cells[j] for row in rows[1:] if j < len(row.cells) and row.cells[j]]
                if all(map(alike, below[:3])) and 2 * sum(map(alike, below)) > len(below):
                    return True
    return False


def _looks_like_history(cell: str) -> bool:
    return re.fullmatch(r"[01]{3,}|0[0-4]{2,}", strip_text_guard(cell)) is not None


def run_lengths(numbers: list[int]) -> list[int]:
    """Return the lengths of the runs in numbers that count from 1 several times over, or else [].

    For example, 1, 2, 3, 1, 2 gives [3, 2].
    """
    sizes: list[int] = []
    for number in numbers:
        if number == 1:
            sizes.append(0)
        if not sizes or number != sizes[-1] + 1:
            return []
        sizes[-1] = number
    return sizes if len(sizes) > 1 and 2 * sizes.count(1) < len(sizes) else []


def _counts_upward(cells: list[str]) -> bool:
    """Return whether a row could be the headings of occasions: rising numbers, years or dates."""
    numbers = [cell for cell in cells if cell[:1].isdigit()]
    if len(numbers) > 2 and all(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", cell) for cell in numbers):
        return True
    if len(numbers) < 2 or not all(re.fullmatch(r"\d{1,4}([._-]\d{1,3})?", cell) for cell in numbers):
        return False
    keys = [tuple(map(int, re.findall(r"\d+", cell))) for cell in numbers]
    if run_lengths([key[0] for key in keys]):
        return True
    rising = all(a < b for a, b in zip(keys, keys[1:]))
    steps_of_one = len(keys[0]) == 2 or all(b[0] - a[0] == 1 for a, b in zip(keys, keys[1:]))
    return rising and (
        (keys[0][0] in (1, 2) and steps_of_one and (len(keys) > 2 or len(cells) > 2))
        or 1900 < keys[0][0] < keys[-1][0] < 2100
    )
