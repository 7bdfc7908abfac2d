"""Split delimited text into cells, detecting the delimiter, ditto marks and stray quotation marks."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable
from functools import partial
from itertools import chain, islice

from lmte.errors import DataError
from lmte.readers.io.limits import require_size
from lmte.readers.table import Notes
from lmte.readers.table.grid import CellGrid, TextRow
from lmte.readers.table.vocabulary import is_role_heading

# Text with a NUL is refused, so it is free to stand for a ditto mark while a line is split.
_DITTO = "\0"


def text_grid(text: str, notes: Notes) -> CellGrid:
    """Split text into rows of cells, at the delimiter that it declares or else the likeliest one."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    delimiter = declared[1] if declared else max(",;\t| ", key=partial(_plausibility, text[:200_000]))
    if delimiter == '"':
        raise DataError("Row 1 declares a quotation mark as the separator. Save the file with commas.")
    breaks = text.count("\n")
    require_size(cells=text.count(delimiter) + breaks, rows=breaks)
    lines = text.split("\n")
    rows = _split([line.strip(" ") for line in lines] if delimiter == " " else lines, delimiter, notes)
    return CellGrid(rows[bool(declared) :], {",": ".", ";": ","}.get(delimiter))


def _plausibility(text: str, delimiter: str) -> tuple[int, int]:
    """Score a delimiter by the known headings that it reveals, and then by the rows of equal length."""
    lines = [line.strip() if delimiter == " " else line for line in text.split("\n") if line.strip()][:60]
    rows = [re.split(" +" if delimiter == " " else re.escape(delimiter), line) for line in lines]
    regular = max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
    if delimiter == " ":
        # Titles and labels have spaces too.
        alone = 2 * regular > len(rows) and not any(mark in text for mark in ",;\t|")
        return (0, regular) if alone else (-1, 0)
    known = (sum(is_role_heading(cell.strip('" ')) for cell in row[:200]) for row in rows if len(row) > 1)
    return max(known, default=0), regular


def _split(lines: list[str], delimiter: str, notes: Notes) -> list[TextRow]:
    """Split lines into rows of cells, leaving out the empty ones."""
    widths = Counter(len(_record([line], delimiter, 0)[0]) for line in lines[:200] if delimiter in line)
    unquoted = [line for line in lines[:200] if delimiter in line and '"' not in line]
    plain = Counter(line.count(delimiter) + 1 for line in unquoted)
    width = ((plain if delimiter != " " else None) or widths or Counter([1])).most_common(1)[0][0]
    rows, n = [], 0
    while n < len(lines):
        if '"' not in lines[n] and delimiter != " ":
            cells, taken = lines[n].split(delimiter), 1
        else:
            cells, taken = _quoted_record(lines, n, delimiter, width, notes)
        if any(cells):
            rows.append(TextRow(n + 1, [cell.strip() for cell in cells]))
        n += taken
    return rows


def _record(lines: Iterable[str], delimiter: str, n: int) -> tuple[list[str], int]:
    """Return the cells of the first CSV record, and the number of lines that it takes.

    That is one more than there are if a quotation never closes. `n` is the first line's position, for errors.
    """
    ended = (line + "\n" for line in chain(lines, [""]))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Row {n + 1} cannot be split into cells: {error}. Check its quotation marks."
        ) from None


def _quoted_record(
    lines: list[str], n: int, delimiter: str, width: int, notes: Notes
) -> tuple[list[str], int]:
    """Return the cells of the record that starts on line n, and its number of lines.

    Read as plain CSV, two ditto marks or stray quotation marks would swallow all that lies between them.
    `width` is the usual number of cells in a row, by which the readings are judged.
    """
    cells, taken = _record([lines[n]], delimiter, n)
    if taken == 1 and len(cells) > width and len(loose := _loosely_quoted(lines[n], delimiter)) == width:
        return loose, 1
    if taken == 1 and len(cells) >= width:
        return cells, 1
    edge = re.escape(delimiter)
    marked = re.sub(rf'(^|{edge}) *"(?= *(?:{edge}|$))', rf"\1{_DITTO}", lines[n])
    dittoed, still_open = _record([marked], delimiter, n)
    following = next((lines[i] for i in range(n + 1, len(lines)) if lines[i].strip()), None)
    row_follows = following is None or following.count(delimiter) >= max(min(len(dittoed), width) - 2, 1)
    if marked != lines[n] and still_open == 1 and (row_follows if taken > 1 else len(dittoed) <= width):
        return [cell.replace(_DITTO, '"') for cell in dittoed], 1
    if taken == 1:
        if lines[n].count(delimiter) + 1 == width and delimiter != " ":
            cause = f"Row {n + 1} has its full number of cells only if its quotation marks do not quote"
            if marked != lines[n]:
                raise DataError(f"{cause}. Remove them.")
            notes.assume(f"{cause}. They were read as quoting, and the row's last cells as blank.")
        return cells, 1
    whole, taken = _record((lines[i] for i in range(n, len(lines))), delimiter, n)
    if n + taken > len(lines):
        raise DataError(f"Row {n + 1} opens a quotation mark that is never closed. Remove or close it.")
    before = [_starts_with_digit(cell) for cell in cells[:-1]]
    # A cell of two lines in the first column ends on a full line too, but starts on a short one.
    opens_whole = lines[n].count(delimiter) + 1 >= width
    for line in lines[n + 1 : n + taken - (not opens_whole)]:
        inner = line.split(delimiter)
        if len(inner) >= width > 1:
            cause = (
                f"Row {n + 1} opens a quotation mark that runs to row {n + taken}, over what look like rows"
            )
            if [_starts_with_digit(cell) for cell in islice(inner, len(before))] == before:
                raise DataError(f"{cause} of data. Remove or close it.")
            notes.assume(f"{cause}. They were taken for the text of one cell.")
    return whole, taken


def _loosely_quoted(line: str, delimiter: str) -> list[str]:
    """Split a line whose writer did not double the quotation marks inside a quoted cell."""
    edge = re.escape(delimiter)
    cells = re.findall(rf'(?:^|{edge})(?:"(.*?)"(?={edge}|$)|([^{edge}]*))', line)
    return [quoted or bare for quoted, bare in cells] if '""' in line or line.count('"') > 2 else []


def _starts_with_digit(cell: str) -> bool:
    """Return whether a cell starts with a digit."""
    return cell.strip(' "')[:1].isdigit()
