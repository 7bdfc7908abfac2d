"""Tell what people write around a table from the table itself: notes in its margin, and a row of units."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from lmte.readers.table import Column, Notes, is_blank, listed
from lmte.readers.table.grid import TextRow
from lmte.readers.table.vocabulary import words_of

_UNITS = re.compile(
    r"[(\[].*[)\]]|[dmyhsjta]{1,4}(?:[-/.: ]+[dmyhsjta]{1,4})+|yyyy"
    r"|(?:in )?[mcdkµ]?(?:m|g|l|s)[²³23]?(?:/\w+)?"
    r"|ha|h|min|°[cf]?|%|#"
    r"|(?:in )?(?:gramm?|met(?:er|re)|millimet(?:er|re)|centimet(?:er|re)|degree|day|hour|minute|year"
    r"|unit|animal|individual|count)s?|unitless|dimensionless|text|code|number|integer|no\.?|n",
    re.IGNORECASE,
)
_HEADER_ROWS = 10  # a row of units is looked for among this many


def without_units(rows: list[TextRow], notes: Notes) -> list[TextRow]:
    """Return the rows without one that gives the columns' units, such as "yyyy-mm-dd, mm, g".

    It lies under the header, has no number, and stands directly above a number. A dash is no unit.
    """
    for i, (above, row, below) in enumerate(zip(rows[:_HEADER_ROWS], rows[1:], rows[2:]), start=1):
        filled = [cell for cell in row.cells if not is_blank(cell)]
        units = [j for j, cell in enumerate(row.cells) if _UNITS.fullmatch(cell) or (cell and not filled)]
        has_number = any(re.search(r"\d", cell) and not _UNITS.fullmatch(cell) for cell in filled)
        if has_number or 2 * len(units) < len(filled):
            continue
        is_headed = all(j < len(above.cells) and words_of(above.cells[j]) for j in units)
        is_above_number = any(j < len(below.cells) and below.cells[j][:1].isdigit() for j in units)
        if is_headed and is_above_number and not any(above.cells[j][:1].isdigit() for j in units):
            notes.say(f"Row {row.number} was taken to give the units of the columns.")
            return [*rows[:i], *rows[i + 1 :]]
    return rows


def margin_notes(column: Column, last: Column, notes: Notes) -> Column:
    """Return a column with no heading, to the right of the `last` that has one, as a column of notes.

    It is refused if it could hold data: if it has a number in most rows, or if a stray separator may have
    pushed a row's last value into it.
    """
    filled = [i for i, cell in enumerate(column.cells) if cell]
    forms = Counter(_form(cell) for cell in last.cells if cell)
    usual = max(forms, key=forms.__getitem__, default=None)
    is_next = column.position == last.position + 1
    values = Counter(last.cells)

    def is_note(i: int) -> bool:
        """Say whether a cell is in words, or is one word beside a last value that is in its place."""
        form, is_in_place = (
            _form(column.cells[i]),
            _form(last.cells[i]) == usual == "number" or values[last.cells[i]] > 2,
        )
        if form == "words":
            return usual != "words"
        return form == "code" and column.cells[i].isalpha() and column.cells[i] not in values and is_in_place

    # A comma in a remark only cuts the remark in two.
    could_be_pushed = [i for i in filled if is_next and last.role != "remark" and not is_note(i)]
    numbers = [i for i in filled if _form(column.cells[i]) == "number"]
    if doubtful := could_be_pushed or (numbers if 2 * len(numbers) > len(column.cells) else []):
        raise column.error(
            doubtful[0],
            "there is a value, but the header has no name for it. Name the column, or check the row for a "
            "stray separator.",
        )
    rows = listed((column.rows[i] for i in filled), 5)
    notes.say(f"{column.opening} has no heading, and was taken for notes in the margin: row {rows}.")
    return replace(column, role="remark")


def _form(cell: str) -> str:
    """Return whether a cell is a "number", or several "words", or else a "code"."""
    if cell[:1].isdigit() and not re.search(r"[^\W\d_]{2}", cell):
        return "number"
    return "words" if re.search(r"[^\W\d_]{2}\W* \W*\w|\w [^\W\d_]{2}|\?", cell) else "code"
