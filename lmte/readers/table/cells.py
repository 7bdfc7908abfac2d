"""Parse counts, yes-or-no answers, labels and covariates from cells as people type them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lmte.readers.table.grid import UNCALCULATED, Column, InputTable, cell_texts, first_true, is_blank
from lmte.readers.table.notes import Notes
from lmte.readers.table.remedies import remedy

# A whole number with thousands separators, such as 1,250 or 1 250.
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.'’ \u00a0\u202f])\d{3}(?:\1\d{3})*")
_DECIMAL = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")

MISSING_COUNT = (
    "where a count is possible, so it could be 0 or missing. Write 0 if there were none; if nobody sampled, "
    "mark the occasion as skipped."
)
_YES = {"1", "yes", "y", "true", "t", "x", "lost", "dead", "died", "removed", "skipped"}
_YES |= {
    "ja",
    "j",
    "oui",
    "si",
    "sí",
    "sì",
    "sim",
    "wahr",
    "vrai",
    "verdadero",
    "vero",
    "1.0",
    "1,0",
    "✓",
    "✔",
}
_NO = {"0", "no", "n", "false", "f", "alive", "released"}
_NO |= {"nein", "non", "não", "nee", "falsch", "faux", "falso", "0.0", "0,0"}


def parse_counts(
    column: Column, may_be_blank: Sequence[bool] | np.ndarray | bool = False, signed: bool = False
) -> np.ndarray:
    """Parse a column as whole numbers. A blank is 0 where `may_be_blank`, and an error elsewhere."""
    allowed, known = np.broadcast_to(may_be_blank, len(column.cells)), {}
    result = np.zeros(len(column.cells), dtype=np.int64)
    for i, cell in enumerate(column.cells):
        if cell not in known:
            known[cell] = None if is_blank(cell) else _count(column, i, signed)
        if known[cell] is None and not allowed[i]:
            shown = f"{cell!r} stands" if cell else "the cell is blank"
            raise column.error(i, f"{shown} {MISSING_COUNT}")
        if known[cell] and column.rows[i] in column.merged and column.role not in ("period", "occasion"):
            raise column.error(
                i, f"one count, {cell}, stands in merged cells. Unmerge them, and give each its own count."
            )
        result[i] = known[cell] or 0
    return result


def _count(column: Column, i: int, signed: bool) -> int:
    """Parse cell i as a whole number, which may have thousands separators."""
    text = column.cells[i].replace("−", "-").removeprefix("'")
    if grouped := _GROUPED.fullmatch(text):
        mark = grouped[1]
        # 1.250 is a whole number only if the point marks thousands, but 1.000 is whole either way.
        is_round = text.endswith("000") and (mark, column.decimal_mark) != (",", ".")
        doubtful = mark == column.decimal_mark or is_round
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
    """Return whether a cell is blank or is written as a whole number."""
    return is_blank(cell) or bool(re.fullmatch(r"\d+([.,]0+)?", cell) or _GROUPED.fullmatch(cell))


def is_zero(cell: str) -> bool:
    """Return whether a cell states the number 0, which a blank does not."""
    return plain_number(cell) == "0"


def is_nonzero(cell: str) -> bool:
    """Return whether a cell holds anything but a blank or 0."""
    return not is_blank(cell) and not is_zero(cell)


def is_yes(cell: str) -> bool:
    """Return whether a cell says yes, or that the animal was lost or the occasion skipped."""
    return cell.casefold() in _YES


def is_yes_or_no(cell: str) -> bool:
    """Return whether a cell says yes or no, or is blank."""
    return is_yes(cell) or cell.casefold() in _NO or is_blank(cell)


def parse_yes_no(column: Column) -> np.ndarray:
    """Parse a column as yes or no, where a blank is no."""
    for i, cell in enumerate(column.cells):
        if not is_yes_or_no(cell):
            raise column.error(
                i,
                f"{cell!r} is not understood. Write 1 or yes, and 0, no or nothing; or, if the column means "
                f"something else, give --column {column.role}=none.",
                remedy(columns={column.role: None}) if not any(map(is_yes, column.cells)) else None,
            )
    return np.array([is_yes(cell) for cell in column.cells], dtype=bool)


def skipped_rows(table: InputTable) -> np.ndarray:
    """Return whether the column `skipped`, if there is one, says of each row that nobody sampled."""
    column = table.find("skipped")
    return parse_yes_no(column) if column else np.zeros(len(table), dtype=bool)


def normalised(text: str, keeps_case: bool = False) -> str:
    """Return a form that is the same for texts that differ only in case, spacing or a final full stop."""
    plain = unicodedata.normalize("NFKC", " ".join(text.split())).rstrip(".")
    return plain if keeps_case else plain.casefold()


def plain_number(cell: str) -> str | None:
    """Return a number as text with a decimal point and no trailing zeros, or None if it is no number."""
    text = cell.replace("−", "-").replace(",", ".")
    if not _DECIMAL.fullmatch(text):
        return None
    return (text.rstrip("0").rstrip(".") or "0") if "." in text and "e" not in text.lower() else text


def parse_labels(column: Column, notes: Notes) -> list[str]:
    """Parse a column as labels, giving the variants of each their commonest spelling. Missing is ""."""
    found = cell_texts(column)
    commonest: dict[str, str] = {}
    chosen, merged = {}, []
    for cell, _ in Counter(found).most_common():
        missing = cell == UNCALCULATED or (is_blank(cell) and cell.casefold() != "none")
        text = "" if missing else " ".join(cell.split())
        chosen[cell] = commonest.setdefault(normalised(text, column.keeps_case), text)
        if chosen[cell] != text:
            merged.append(cell)
    if merged:
        more = f", and likewise {len(merged) - 1:,} other spelling(s)" if len(merged) > 1 else ""
        text = f"In {column}, {merged[0]!r} was taken to be the same as {chosen[merged[0]]!r}{more}."
        if column.role == "id" and any(
            normalised(cell, True) != normalised(chosen[cell], True) for cell in merged
        ):
            text += " If case tells animals apart, give case_sensitive=True (--case-sensitive)."
        notes.assume(text)
    return [chosen[cell] for cell in found]


def parse_animal_labels(column: Column, notes: Notes) -> list[str]:
    """Parse a column as labels of animals.

    A column of numbers is given decimal points, so that a model can use it as an individual covariate.
    """
    found = parse_labels(column, notes)
    distinct = set(found) - {""}
    if words := {cell for cell in distinct if plain_number(cell) is None}:
        measured = any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in distinct)
        if measured and 2 * len(words) < len(distinct):
            i = next(i for i, cell in enumerate(found) if cell in words)
            cause = f"{found[i]!r} is not a number, so the column was kept as text."
            notes.assume(str(column.error(i, cause)))
        return found
    marked = [cell for cell in distinct if "," in cell]
    if column.decimal_mark != "," and marked and all(map(_GROUPED.fullmatch, marked)):
        # In 1,250 the comma could mark decimals or thousands, so the column stays text.
        return found
    return [cell.replace(",", ".").replace("−", "-") for cell in found]


def filled_down(column: Column) -> Column:
    """Fill each empty cell from the one above, since a merged cell is saved as its value and then blanks."""
    filled = list(column.cells)
    for i in range(1, len(filled)):
        filled[i] = filled[i] or filled[i - 1]
    return replace(column, cells=filled)


def parse_covariate(column: Column, notes: Notes) -> list[float | str | None]:
    """Parse a column as numbers, or as labels if at most half of it is numeric. Missing is None."""
    cells = [None if is_blank(c) or c == UNCALCULATED else c.replace("−", "-") for c in column.cells]
    cells = [cell and _without_spacing(cell) for cell in cells]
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
        return [label or None for label in parse_labels(column, notes)]
    for mark in {",", "."} - {column.decimal_mark}:
        marked = [cell for cell in filled if mark in cell]
        could_be_thousands = marked and all(map(_GROUPED.fullmatch, marked))
        if could_be_thousands and (mark == "," or column.decimal_mark):
            raise column.error(
                cells.index(marked[0]),
                f"in {marked[0]!r} the {mark!r} could mark decimals or thousands. Write it without a "
                "thousands mark, or with another number of decimals.",
            )
    return [None if cell is None else float(cell.replace(",", ".")) for cell in cells]


def _without_spacing(cell: str) -> str:
    """Remove the space or apostrophe of a number such as 1 200, where it can only mark thousands."""
    grouped = _GROUPED.match(cell)
    bare = cell.replace(grouped[1], "") if grouped and grouped[1] not in ",." else cell
    return bare if _DECIMAL.fullmatch(bare) else cell


def require_filled(column: Column, values: Sequence[str]) -> None:
    """Raise an error at the first row whose parsed value is empty."""
    if (i := first_true([not value for value in values])) is not None:
        shown = f"{column.cells[i]!r} counts as blank" if column.cells[i] else "the cell is blank"
        raise column.error(i, f"{shown}. Fill it in on every row.")
