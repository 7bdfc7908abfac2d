"""Rows of text, and the table that they hold: its header, its columns and what each is for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple, SupportsIndex

from lmte.errors import DataError

_NAMES = {
    "period": "period primary primary_period primary_session session season",
    "occasion": "occasion secondary secondary_occasion occ visit",
    "n_occasions": "n_occasions occasions number_of_occasions",
    "marked": "marked newly_marked new_marks released releases tagged newly_tagged",
    "unmarked": "unmarked released_unmarked",
    "lost": "lost loss losses dead died deaths trap_deaths mortality trap_mortality removed fate",
    "caught": "caught total_caught catch total_catch captured captures total_captures detected seen",
    "batch": "batch colour color",
    "count": "freq frequency count counts n animals recaptures recaptured",
    "type": "type event",
    "ch": "ch history capture_history encounter_history histories",
    "id": "id animal animal_id individual individual_id tag tag_id ring band",
    "date": "date datetime capture_date",
    "group": "group",
    "skipped": "skipped",
    "total": "total totals sum subtotal grand_total",
    "remark": "note notes comment comments remark remarks",
}
_ROLES = {name.replace("_", ""): role for role, names in _NAMES.items() for name in names.split()}
_BLANKS = {"", "-", "--", "---", "–", "—", "−", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_HEADER_SEARCH = 50


def plain_name(cell: str) -> str:
    """A column's name as formulas can use it."""
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def role_of(cell: str) -> str | None:
    name = plain_name(cell[:40])
    bare = re.sub(r"^(?:no|num|number|n)_(?:of_)?|_(?:no|num|number)$", "", name)
    return _ROLES.get(name.replace("_", "")) or _ROLES.get(bare.replace("_", ""))


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+−]?\d[\d.,]*", cell) is not None


@dataclass
class Notes:
    """How a file was understood. An assumption is a note that the user must see."""

    lines: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)  # likely causes, to add to an error that comes later

    def say(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)


class Row(NamedTuple):
    number: int  # as a spreadsheet or an editor counts it
    cells: list[str]


class Grid(NamedTuple):
    rows: list[Row]
    decimal_mark: str | None  # None where the file does not imply one


@dataclass(frozen=True)
class Column:
    title: str
    position: int
    cells: list[str]
    rows: list[int]
    decimal_mark: str | None

    @property
    def name(self) -> str:
        return plain_name(self.title)

    @property
    def role(self) -> str | None:
        return role_of(self.title)

    @property
    def heading(self) -> str:
        return f"column {self.title!r}" if self.title else f"column {self.position + 1}"

    def error(self, i: SupportsIndex, cause: str) -> DataError:
        return DataError(f"Row {self.rows[i]}, {self.heading}: {cause}")

    def subset(self, keep: Sequence[int]) -> Column:
        return Column(
            self.title,
            self.position,
            [self.cells[i] for i in keep],
            [self.rows[i] for i in keep],
            self.decimal_mark,
        )


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    has_header: bool

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def find(self, role: str) -> Column | None:
        found = [column for column in self.columns if column.role == role]
        if len(found) > 1:
            raise DataError(
                f"The columns {[column.title for column in found]} all mean {role!r}. Keep one, and rename "
                "the others."
            )
        return found[0] if found else None

    def need(self, role: str, purpose: str) -> Column:
        column = self.find(role)
        if column is None:
            raise DataError(
                f"There is no column {role!r}, for {purpose}. The columns are "
                f"{[c.title for c in self.columns][:20]}; add or rename one."
            )
        return column

    def others(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role not in (*roles, "total", "remark")]

    def subset(self, keep: Sequence[int]) -> Table:
        return Table([column.subset(keep) for column in self.columns], self.has_header)


def find_table(grid: Grid, notes: Notes) -> Table:
    """Drop what stands around the table: titles, footnotes, repeated headers, totals and empty columns."""
    header, body = _header_and_body(grid.rows, notes)
    titles = header.cells if header else []
    if header and len(body) > 1 and (joined := _two_row_titles(titles, body[0].cells)):
        notes.say(f"Rows {header.number} and {body[0].number} together were taken for the header.")
        titles, body = joined, body[1:]
    body = [row for row in body if row.cells != titles or not any(map(role_of, titles))]
    while len(body) > 1 and _is_footnote(body[-1]):
        notes.say(f"Row {body.pop().number} was taken for a footnote.")
    totals = [row for row in body if _is_total(row)]
    body = [row for row in body if not _is_total(row)] if totals else body
    if header and not totals and _sums_the_others(body):
        totals = [body.pop()]
    if not body:
        raise DataError("There is a header, but no rows of data. Check that the whole table was saved.")
    numbers, columns = [row.number for row in body], []
    for j in range(max(len(titles), *(len(row.cells) for row in body))):
        title, cells = (
            titles[j] if j < len(titles) else "",
            [row.cells[j] if j < len(row.cells) else "" for row in body],
        )
        column = Column(_unguarded(title), j, cells, numbers, grid.decimal_mark)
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
    if len(totals) == 1:
        _check_totals(totals[0], columns, notes)
    for row in totals:
        notes.say(f"Row {row.number} holds totals, and was left out.")
    return Table(columns, header is not None)


def _header_and_body(rows: list[Row], notes: Notes) -> tuple[Row | None, list[Row]]:
    top = rows[:_HEADER_SEARCH]
    first_data = next((i for i, row in enumerate(top) if _is_data(row)), len(top) - 1)
    known = [
        len({role_of(cell) for cell in row.cells} - {None, "total", "remark"})
        for row in top[: first_data + 1]
    ]
    named_above = any(
        count and len(row.cells) >= len(top[first_data].cells) for count, row in zip(known[:-1], top)
    )
    if _is_data(top[first_data]) and _counts_upward(top[first_data].cells) and not named_above:
        position = first_data
    elif max(known) and not _is_data(top[known.index(max(known))]):
        position = max(i for i, count in enumerate(known) if count == max(known) and not _is_data(top[i]))
    elif first_data and 2 * len(top[first_data - 1].cells) > len(top[first_data].cells):
        position = first_data - 1
    else:
        if first_data:
            notes.say(f"The rows above row {top[first_data].number} were taken for a title.")
        return None, rows[first_data:]
    if position:
        notes.say(f"The rows above row {top[position].number} were taken for a title.")
    return top[position], rows[position + 1 :]


def _two_row_titles(upper: list[str], lower: list[str]) -> list[str]:
    """The titles, if merged headings stand over a second row of names or of occasions counted from 1."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    if bool(lower[0]) == bool(upper[0]) or not any(below and not above for above, below in pairs[1:]):
        return []
    if lower[0][:1].isdigit():
        return []
    if not any(cell[:1].isdigit() for cell in lower):
        return [below or above for above, below in pairs]
    titles, heading, position = [], "", 0
    for above, below in pairs:
        heading, position = above or heading, 1 if above else position + 1
        if heading and below not in ("", str(position)):
            return []
        titles.append(f"{heading} {below}".strip() if below else above)
    return titles


def _sums_the_others(body: list[Row]) -> bool:
    """Whether the last row is a row of totals with no label."""
    if len(body) < 4 or any(body[-1].cells[:2]):
        return False
    stated = {j: cell for j, cell in enumerate(body[-1].cells) if cell}
    above = ([row.cells[j] for row in body[:-1] if j < len(row.cells)] for j in stated)
    sums = [str(sum(int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10)) for cells in above]
    return len(stated) > 1 and sums == list(stated.values())


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if not is_blank(cell)]
    if len({role_of(cell) for cell in filled} - {None}) > 1:
        return False
    numeric = sum(bool(re.fullmatch(r"""(?:="|')?[-+\d][\d.,/: eE+-]*"?""", cell)) for cell in filled)
    return 2 * numeric > len(filled) or any(re.fullmatch(r"[0-4]{5,}", cell) for cell in filled)


def _counts_upward(cells: list[str]) -> bool:
    """Occasions headed by numbers, years or dates."""
    numbers = [cell for cell in cells if cell[:1].isdigit()]
    if len(numbers) > 2 and all(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", cell) for cell in numbers):
        return True
    if len(numbers) < 2 or not all(re.fullmatch(r"\d{1,4}([._-]\d{1,3})?", cell) for cell in numbers):
        return False
    keys = [tuple(map(int, re.findall(r"\d+", cell))) for cell in numbers]
    rising = all(a < b for a, b in zip(keys, keys[1:]))
    steps_of_one = len(keys[0]) == 2 or all(b[0] - a[0] == 1 for a, b in zip(keys, keys[1:]))
    return rising and (
        (keys[0][0] in (1, 2) and steps_of_one and (len(keys) > 2 or len(cells) > 2))
        or 1900 < keys[0][0] < keys[-1][0] < 2100
    )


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


def _unguarded(text: str) -> str:
    """Without the apostrophe or the ="..." that keeps a cell as text in a spreadsheet."""
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def texts(column: Column) -> list[str]:
    return [_unguarded(cell) for cell in column.cells]
