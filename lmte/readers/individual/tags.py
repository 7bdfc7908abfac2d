"""Identify the animal of each capture record from its tag, and refuse tags that a spreadsheet damaged."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmte.readers.table import (
    Column,
    InputTable,
    Notes,
    ReadError,
    ReadOptions,
    cells,
    is_blank,
    listed,
    remedy,
)
from lmte.readers.table.grid import strip_text_guard

_UNTAGGED = re.compile(
    r"(?:un|not? ?|non[- ]?)(?:marked|tagged|ringed|banded|tag|mark|ring|band|id|pit)"
    r"|none|unmarkiert|sin marcar?",
    re.IGNORECASE,
)
_UNREAD = re.compile(
    r"\W+|#.*[!?]|un(?:k|known|read|readable|identified)|illegible|lost(?: tag)?|new", re.IGNORECASE
)
_NO_CATCH = re.compile(
    r"\b(?:empty|no (?:captures?|catch|animals?|fish)|nothing|not set|sprung|disturbed)\b", re.I
)
_SCIENTIFIC = re.compile(r"(\d{1,3})(?:[.,](\d+))?[eE](\+?)(\d{1,3})")
_KEEP_AS_TEXT = "Get the tags again from their source, and keep the column as text (in pandas, dtype=str)."
UNTAGGED = -1


class AnimalIds(NamedTuple):
    """The animal of each row of capture records, and the tag of each animal."""

    of_row: np.ndarray  # a position in `names`, or UNTAGGED
    names: list[str]


def is_untagged(cell: str) -> bool:
    """Return whether a cell is blank or says that the animal had no tag."""
    return is_blank(cell) or _UNTAGGED.fullmatch(cell) is not None


def identify_animals(column: Column, notes: Notes) -> AnimalIds:
    """Number the animals in a column of tags, in order of first appearance."""
    tags = _without_decimals(cells.parse_labels(column, notes))
    number: dict[str, int] = {}
    unpadded: dict[str, str] = {}
    for i, name in enumerate(tags):
        if name in number or is_untagged(name):
            continue
        if _UNREAD.fullmatch(name):
            raise column.error(
                i,
                f"{name!r} does not identify an animal. Leave the cell blank if it had no tag, give it its "
                f"own id, or leave such rows out with {column.exclusion([name])}.",
                column.exclusion([name]),
            )
        _require_every_digit(column, i, name)
        if name.isdecimal() and (other := unpadded.setdefault(name.lstrip("0"), name)) != name:
            raise column.error(
                i,
                f"{name!r} and {other!r} could be one animal whose leading zeros were dropped. Write each "
                "animal one way.",
            )
        number[name] = len(number)
    _require_unrounded(column, tags, list(number), notes)
    return AnimalIds(np.array([number.get(name, UNTAGGED) for name in tags]), list(number))


def _without_decimals(tags: list[str]) -> list[str]:
    """Drop the ".0" that a program adds to whole numbers in a column with a blank.

    Among tags such as 12.1 it is part of a toe-clipping code, and stays.
    """
    decimals = {tag for tag in set(tags) if re.fullmatch(r"\d+[.,]\d+", tag)}
    if not decimals or not all(tag[-2:] in (".0", ",0") for tag in decimals):
        return tags
    return [tag[:-2] if tag in decimals else tag for tag in tags]


def _require_every_digit(column: Column, i: int, name: str) -> None:
    """Refuse a tag that a spreadsheet rounded to scientific notation.

    With no sign and no decimals, 3E12 may well be a tag in hexadecimal, and is accepted.
    """
    match = _SCIENTIFIC.fullmatch(name)
    if match and (match[2] or match[3]) and len(match[2] or "") < int(match[4]):
        raise column.error(
            i,
            f"a spreadsheet rounded this tag to the number {name}, so its last digits are lost and different "
            f"animals would merge. {_KEEP_AS_TEXT}",
        )


def _require_unrounded(column: Column, tags: list[str], names: list[str], notes: Notes) -> None:
    """Refuse long numeric tags that a spreadsheet rounded and then wrote in full.

    Such tags end in zeros: after 6 digits in a CSV file, or after 15 in a workbook.
    """
    long = [name for name in names if len(name) >= 12 and name.isdecimal()]
    rounded = [name for name in long if not name[6:].strip("0")]
    longest = [name for name in long if len(name.lstrip("0")) > 15]
    if len(longest) > 3 and not any(name.lstrip("0")[15:].strip("0") for name in longest):
        rounded = longest
    if len(rounded) > 1 or (rounded and rounded == long):
        raise column.error(
            tags.index(rounded[0]),
            f"long tags such as {rounded[0]} end in zeros, so a spreadsheet seems to have rounded them, and "
            f"different animals would merge. {_KEEP_AS_TEXT}",
        )
    if rounded:
        notes.assume(
            f"The tag {rounded[0]} may have been rounded by a spreadsheet. It was taken for one animal."
        )


def without_placeholders(column: Column, options: ReadOptions) -> tuple[Column, np.ndarray]:
    """Blank the tags that only say that nothing was caught, and return also whether each row had one."""
    if options.empty is None:
        found = {
            cell for cell in set(column.cells) if _NO_CATCH.fullmatch(re.sub(r"[\W_]+", " ", cell).strip())
        }
        if found:
            options.notes.assume(
                f"In {column}, {listed(map(repr, sorted(found)))} was taken to mark an occasion with no "
                f"catch. If it is an animal, give {remedy(empty=False)}."
            )
    else:
        wanted = set(map(cells.normalised, options.empty))
        found = {cell for cell in set(column.cells) if cells.normalised(cell) in wanted}
        if absent := wanted - set(map(cells.normalised, found)):
            raise ReadError(
                f"No row has {min(absent)!r} in {column}. Correct empty= (--empty).", remedy(empty=None)
            )
    is_empty = np.array([cell in found for cell in column.cells], dtype=bool)
    return replace(column, cells=["" if cell in found else cell for cell in column.cells]), is_empty


def empty_traps(table: InputTable, untagged: np.ndarray, notes: Notes) -> np.ndarray:
    """Return whether each row has no tag and says, in words no tagged row has, that nothing was caught."""
    empty, rows = np.zeros(len(table), dtype=bool), np.flatnonzero(untagged).tolist()
    for column in table.columns:
        said = {cell for cell in {column.cells[i] for i in rows} if _NO_CATCH.search(cell)}
        if said:
            said -= {cell for cell, blank in zip(column.cells, untagged) if not blank}
            empty[rows] |= np.array([column.cells[i] in said for i in rows], dtype=bool)
    if empty.any():
        numbers = (table.columns[0].rows[i] for i in np.flatnonzero(empty))
        notes.assume(
            f"Row {listed(numbers, 5)} has no tag and says that nothing was caught. It was not counted."
        )
    return empty


def split_reused(animals: AnimalIds, lost: np.ndarray, when: np.ndarray, notes: Notes) -> AnimalIds:
    """Split a tag into several animals if all its records are deaths, on different occasions.

    That is done only if other animals show that the column of fates describes each capture, and not the
    animal's eventual fate. `lost` says whether each row is a loss on capture, and `when` is its occasion.
    """
    tagged = animals.of_row != UNTAGGED
    living = set(animals.of_row[tagged & ~lost].tolist())
    deaths = set(zip(animals.of_row[tagged & lost].tolist(), when[tagged & lost].tolist()))
    times = Counter(animal for animal, _ in deaths)
    reused = {animal for animal, count in times.items() if count > 1} - living
    if not reused or living.isdisjoint(times):
        return animals
    notes.assume(
        f"The tag {listed(animals.names[a] for a in sorted(reused))} is on a dead animal on more than one "
        "occasion. Each was taken for another animal."
    )
    return split_by(animals, np.where(np.isin(animals.of_row, list(reused)), when, 0))


def split_by(animals: AnimalIds, part: np.ndarray) -> AnimalIds:
    """Make a separate animal of each combination of a tag and a value of `part`."""
    number: dict[tuple[int, int], int] = {}
    pieces = zip(animals.of_row.tolist(), part.tolist())
    of_row = [UNTAGGED if piece[0] == UNTAGGED else number.setdefault(piece, len(number)) for piece in pieces]
    return AnimalIds(np.array(of_row), [animals.names[animal] for animal, _ in number])


def tag_keys(column: Column) -> list[str]:
    """Return each row's tag in a standard spelling, or "" for none, without checking the tags."""
    texts = set(column.cells)
    key = {
        cell: "" if is_untagged(cell) else cells.normalised(strip_text_guard(cell), column.keeps_case)
        for cell in texts
    }
    return [key[cell] for cell in column.cells]
