"""Counts, covariates, labels and dates, as people type them."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lmte.errors import DataError
from lmte.readers.grid import Column, Notes, is_blank, plain_name, texts

_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.'’ \u00a0\u202f])\d{3}(?:\1\d{3})*")
_DECIMAL = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_YES = {"1", "yes", "y", "true", "t", "x", "lost", "dead", "died", "removed", "skipped"}
_NO = {"0", "no", "n", "false", "f", "alive", "released"}
_NUMERIC_DATE = re.compile(
    r"(\d{1,4})\s*[-/.]\s*(\d{1,2})\s*[-/.]\s*(\d{1,4})\.?(?:[ T,]+\d{1,2}[:.]\d\d.*)?"
)
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


def counts(
    column: Column, may_be_blank: Sequence[bool] | np.ndarray | bool = False, signed: bool = False
) -> np.ndarray:
    """Whole numbers. A blank is 0 where `may_be_blank`, and an error elsewhere."""
    allowed, known = np.broadcast_to(may_be_blank, len(column.cells)), {}
    result = np.zeros(len(column.cells), dtype=np.int64)
    for i, cell in enumerate(column.cells):
        if cell not in known:
            known[cell] = None if is_blank(cell) else _count(column, i, signed)
        if known[cell] is None and not allowed[i]:
            shown = f"{cell!r} stands" if cell else "the cell is blank"
            raise column.error(
                i,
                f"{shown} where a count is possible, so it could be 0 or missing. Write 0 if there were "
                "none; if nobody sampled, mark the occasion as skipped.",
            )
        result[i] = known[cell] or 0
    return result


def _count(column: Column, i: int, signed: bool) -> int:
    text = column.cells[i].replace("−", "-").removeprefix("'")
    if grouped := _GROUPED.fullmatch(text):
        mark = grouped[1]
        # 1.250 is no count, but 1.000 is one either way.
        doubtful = mark == column.decimal_mark or (
            text.endswith("000") and (mark, column.decimal_mark) != (",", ".")
        )
        if mark in ",." and text.count(mark) == 1 and doubtful:
            raise column.error(
                i,
                f"in {text!r} the {mark!r} could mark decimals or thousands. Write the count in digits "
                "alone.",
            )
        text = text.replace(mark, "")
    if not _DECIMAL.fullmatch(text):
        raise column.error(i, f"{text[:40]!r} is not a number. Give a count.")
    value = float(text.replace(",", "."))
    for wrong, cause in (
        (abs(value) > 1e9, "above the limit of 1e9"),
        (value % 1 != 0, "fractional"),
        (value < 0 and not signed, "negative"),
    ):
        if wrong:
            raise column.error(i, f"{text[:40]} is {cause}. A count is a whole number, 0 or more.")
    return int(value)


def looks_like_count(cell: str) -> bool:
    return is_blank(cell) or bool(re.fullmatch(r"\d+([.,]0+)?", cell) or _GROUPED.fullmatch(cell))


def flags(column: Column) -> np.ndarray:
    for i, cell in enumerate(column.cells):
        if cell.casefold() not in _YES | _NO and not is_blank(cell):
            raise column.error(i, f"{cell!r} is not understood. Write 1 or yes, and 0, no or nothing.")
    return np.array([cell.casefold() in _YES for cell in column.cells], dtype=bool)


def labels(column: Column, notes: Notes) -> list[str]:
    """Spellings that differ only in case, spacing or a full stop become the commonest of them."""
    cells = [
        "" if is_blank(text) and text.casefold() != "none" else " ".join(text.split())
        for text in texts(column)
    ]
    spellings: dict[str, str] = {}
    chosen = {}
    for text, _ in Counter(cells).most_common():
        chosen[text] = spellings.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)
        if chosen[text] != text:
            notes.assume(f"In {column.heading}, {text!r} was taken to be the same as {chosen[text]!r}.")
    return [chosen[text] for text in cells]


def covariate(column: Column, notes: Notes) -> list[float | str | None]:
    cells = [None if is_blank(cell) else cell.replace("−", "-") for cell in column.cells]
    filled = [cell for cell in cells if cell is not None]
    numeric = [bool(_DECIMAL.fullmatch(cell)) for cell in filled]
    if not all(numeric):
        if 2 * sum(numeric) > len(filled):
            i = cells.index(filled[numeric.index(False)])
            raise column.error(
                i,
                f"{cells[i]!r} is not a number, as the rest of the column is. Correct it, or leave the cell "
                "empty.",
            )
        return [label or None for label in labels(column, notes)]
    for mark in {",", "."} - {column.decimal_mark}:
        marked = [cell for cell in filled if mark in cell]
        if (
            marked
            and all(_GROUPED.fullmatch(cell) for cell in marked)
            and (mark == "," or column.decimal_mark)
        ):
            raise column.error(
                cells.index(marked[0]),
                f"in {marked[0]!r} the {mark!r} could mark decimals or thousands. Write it without a "
                "thousands mark, or with another number of decimals.",
            )
    return [None if cell is None else float(cell.replace(",", ".")) for cell in cells]


def dates(column: Column, dayfirst: bool | None, notes: Notes) -> list[datetime.date]:
    """Where both the day and the month come first, the column as a whole must show which is which."""
    cells = texts(column)
    first_row = {cell: i for i, cell in reversed(list(enumerate(cells)))}
    readings = {
        order: {cell: _date(cell, order) for cell in first_row}
        for order in ((True, False) if dayfirst is None else (dayfirst,))
    }
    whole = {order: found for order, found in readings.items() if None not in found.values()}
    if not whole:
        found = min(readings.values(), key=lambda found: list(found.values()).count(None))
        i = min(first_row[cell] for cell, date in found.items() if date is None)
        raise column.error(
            i, f"{cells[i]!r} is not a whole date in the order of the others. Write dates as 2024-05-31."
        )
    if len(whole) == 2 and whole[True] != whole[False]:
        i = min(first_row[cell] for cell in first_row if whole[True][cell] != whole[False][cell])
        raise column.error(
            i,
            f"in {cells[i]!r} the day and the month could be swapped, and no other date settles it. Give "
            "dayfirst=True or False (--day-first or --month-first), or write dates as 2024-05-31.",
        )
    _require_unconverted(column, first_row)
    chosen = next(iter(whole.values()))
    result = [date for cell in cells if (date := chosen[cell])]
    notes.say(f"The dates run from {min(result)} to {max(result)}.")
    return result


def _require_unconverted(column: Column, first_row: dict[str, int]) -> None:
    """A spreadsheet set to the other order converts the dates that it can, wrongly, and leaves the rest as
    text.
    """
    parts = {cell: match.groups() for cell in first_row if (match := _NUMERIC_DATE.fullmatch(cell))}
    converted = [cell for cell, (year, _, _) in parts.items() if len(year) == 4]
    left = [cell for cell in parts if cell not in converted]
    swappable = converted and all(int(parts[cell][2]) <= 12 for cell in converted)
    if swappable and left and all(max(map(int, parts[cell][:2])) > 12 for cell in left):
        raise column.error(
            first_row[converted[0]],
            f"{converted[0]!r} stands beside dates such as {left[0]!r}, so a spreadsheet may have swapped "
            "its day and month. Check the dates, and write them all as 2024-05-31.",
        )


def _date(text: str, dayfirst: bool) -> datetime.date | None:
    try:
        if match := _NUMERIC_DATE.fullmatch(text) or re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
            a, b, c = map(int, match.groups())
            year = c if len(match[3]) == 4 else c + (2000 if c < 69 else 1900)
            return datetime.date(
                *((a, b, c) if len(match[1]) == 4 else (year, b, a) if dayfirst else (year, a, b))
            )
        if re.fullmatch(r"[1-6]\d{4}([.,]\d+)?", text):
            return _SPREADSHEET_EPOCH + datetime.timedelta(days=int(text[:5]))
        if re.search(r"[A-Za-z]{3}", text):
            from dateutil.parser import parse

            # A part that the text lacks is taken from the default, and so shows as a difference.
            one, other = (
                parse(text, default=datetime.datetime(2000 + n, n, n), dayfirst=True, ignoretz=True).date()
                for n in (1, 3)
            )
            return one if one == other else None
    except (ValueError, OverflowError):
        pass
    return None


def require_filled(column: Column, values: Sequence[str]) -> None:
    for i, value in enumerate(values):
        if not value:
            shown = f"{column.cells[i]!r} counts as blank" if column.cells[i] else "the cell is blank"
            raise column.error(i, f"{shown}. Fill it in on every row.")


def chosen_columns(columns: Sequence[Column], names: Sequence[str]) -> list[Column]:
    by_name = {column.name: column for column in columns}
    for name in names:
        if plain_name(name) not in by_name:
            raise DataError(f"There is no column {name!r} to group by. Choose from {list(by_name)}.")
    return [by_name[plain_name(name)] for name in names]
