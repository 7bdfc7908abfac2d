"""Tell from the words that people write whether an animal was released, or lost on capture."""

from __future__ import annotations

import re

import numpy as np

from lmte.readers.table import Column, cells, is_blank, remedy
from lmte.readers.table.vocabulary import suggests, unaccented

DEATH = re.compile(
    r"\b(?:dead|died|deaths?|killed|mortality|deceased|euthani[sz]ed|sacrificed|doa|tot|gestorben|morte?"
    r"|muert[oa]|mort[oa]|dood)\b",
    re.IGNORECASE,
)
_KEPT = re.compile(r"\b(?:removed|collected|retained|harvested|culled|voucher(?:ed)?|not released)\b|^d$")
_FREED = re.compile(
    r"(?<!not )\b(?:alive|live|re?leased?|rel|escaped?|processed|recaptured?|marked|tagged|returned|ok|good"
    r"|healthy|normal|nontarget|lebend|frei(?:gelassen)?|entkommen|vivante?|relachee?|echappee?|viv[oa]"
    r"|liberad[oa]|escapad[oa]|rilasciat[oa])\b|^a$"
)


def is_lost(cell: str) -> bool | None:
    """Return whether a cell says that the animal was not released; None if it says neither or both."""
    if cells.is_yes_or_no(cell):
        return cells.is_yes(cell)
    text = re.sub(r"[\W_]+", " ", unaccented(cell).casefold()).strip()
    dead, kept, freed = (bool(pattern.search(text)) for pattern in (DEATH, _KEPT, _FREED))
    if dead and re.search(r"\b(?:not?|nearly|almost|alive|released|nicht|non)\b", text) and not kept:
        return None
    if dead:
        return True
    return None if kept == freed else kept


def asks_if_alive(column: Column) -> bool:
    """Return whether a column answers a heading such as `alive`, under which "no" means a loss."""
    return column.name in ("alive", "released", "released_alive", "survived") and holds_fates(column)


def may_be_fates(column: Column) -> bool:
    """Return whether a column's role or heading says that it could hold the fates of captures."""
    is_headed = suggests(column.heading, "lost") or suggests(column.heading, "fate")
    return column.role == "lost" or bool(is_headed) or asks_if_alive(column)


def says_loss(cell: str) -> bool:
    """Return whether a cell says in words that the animal was not released, whatever the heading asks."""
    return bool(is_lost(cell)) and not _is_answer(cell)


def _is_answer(cell: str) -> bool:
    """Return whether a cell is a bare yes or no, whose meaning depends on the heading."""
    is_worded = DEATH.search(cell) or cell.casefold() in ("lost", "removed", "released", "alive")
    return cells.is_yes_or_no(cell) and not is_worded and not is_blank(cell)


def losses(column: Column) -> np.ndarray:
    """Parse a column of fates, and return whether each row is a loss on capture."""
    meaning = {cell: is_lost(cell) for cell in set(column.cells)}
    if asks_if_alive(column):
        meaning |= {cell: not lost for cell, lost in meaning.items() if _is_answer(cell)}
    # Beside D for dead, R can only be released.
    if {"d", "dead"} & {cell.casefold() for cell in meaning}:
        meaning |= {cell: False for cell in meaning if cell.casefold() == "r"}
    for i, cell in enumerate(column.cells):
        if meaning[cell] is None:
            raise column.error(
                i,
                f"{cell!r} does not say whether the animal was released. Write dead, removed, released or "
                "escaped; or, to release every animal, give --column lost=none.",
                None if any(meaning.values()) else remedy(columns={"lost": None}),
            )
    return np.array([meaning[cell] for cell in column.cells], dtype=bool)


def holds_fates(column: Column) -> bool:
    """Return whether every cell of a column says if the animal was released."""
    return all(is_lost(cell) is not None for cell in set(column.cells))


def tells_of_deaths(column: Column) -> bool:
    """Return whether a column with a vague heading, such as `status`, is plainly one of fates."""
    found = set(column.cells)
    worded = all(is_blank(cell) or (len(cell) > 1 and is_lost(cell) is not None) for cell in found)
    return worded and any(map(DEATH.search, found))
