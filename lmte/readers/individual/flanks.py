"""Capture records with a column for the flank that was seen, as codes of two marks."""

from __future__ import annotations

import re

import numpy as np

from lmte.readers.individual.tags import tag_keys
from lmte.readers.table import Column, Options, Table, is_blank, roles
from lmte.readers.table.vocabulary import SPELLED, unaccented, words_of

# The codes of two-mark histories. Both flanks seen separately on one occasion are 3, and seen together 4.
LEFT, RIGHT, UNLINKED, BOTH = 1, 2, 3, 4
_FLANKS = {
    LEFT: "l left lf links li gauche g izquierda izquierdo izq i sinistra sinistro sx esquerda esquerdo",
    RIGHT: "r right rf rechts re droite droit d derecha derecho der destra destro dx direita direito",
    BOTH: "b both lr rl leftright rightleft leftandright bilateral beide deux lesdeux ambos ambas entrambi",
}
_FLANK_OF = {word: code for code, words in _FLANKS.items() for word in words.split()}


def with_flank(table: Table, options: Options) -> Table:
    """A `side` can be the bank of a river too. Then animals change sides with nothing to link them."""
    if options.kind == "histories":
        return table
    asked = options.kind == "two-mark"

    def suits(column: Column) -> bool:
        found = {flank_of(cell) for cell in set(column.cells) if not is_blank(cell)}
        if asked or "flank" in words_of(column.title):
            return len(found - {None}) >= (1 if asked else 2) and _mostly_flanks(column)
        return None not in found and len(found) > 1 and not _unlinked(table, column)

    table = roles.adopt(table, options, "flank", suits, 0 if asked else SPELLED)
    if asked:
        table.need("flank", "the mark that each capture shows (left, right or both)")
    return table


def flank_of(cell: str) -> int | None:
    """Return the code of the flank that a cell names, or None if it names none."""
    return _FLANK_OF.get(re.sub(r"[\W_]+|flank|side|only", "", unaccented(cell).casefold()))


def _mostly_flanks(column: Column) -> bool:
    found = roles.sample(column)
    return 4 * sum(flank_of(cell) is not None for cell in found) > 3 * len(found)


def _unlinked(table: Table, column: Column) -> bool:
    """Whether a tag has both sides, but never at one time."""
    seen: dict[str, dict[object, int]] = {}
    for tag, time, cell in zip(tag_keys(table.need("id")), roles.when_of(table), column.cells):
        own = seen.setdefault(tag, {})
        own[time] = own.get(time, 0) | (flank_of(cell) or 0)
    return any({LEFT, RIGHT} <= set(own.values()) <= {0, LEFT, RIGHT} for tag, own in seen.items() if tag)


def two_mark_codes(
    table: Table,
    rows: np.ndarray,
    animal: np.ndarray,
    when: np.ndarray,
    shape: tuple[int, int],
    options: Options,
) -> np.ndarray:
    """The captures in `rows`. Both flanks on one occasion link an animal that nothing else links."""
    column, identity = table.need("flank"), table.need("id")
    meaning = {cell: flank_of(cell) for cell in set(column.cells)}
    if unknown := [i for i in rows if meaning[column.cells[i]] is None]:
        i = unknown[0]
        raise column.error(
            i,
            f"{column.cells[i]!r} is not a flank. Write left, right or both, or leave such rows out with "
            f"{column.exclusion([column.cells[i]])}.",
        )
    matrix = np.zeros(shape, dtype=np.uint8)
    np.bitwise_or.at(
        matrix, (animal[rows], when[rows]), np.array([meaning[column.cells[i]] for i in rows], dtype=np.uint8)
    )
    matrix = np.minimum(matrix, BOTH)
    loose = ~(matrix == BOTH).any(axis=1)
    matrix[loose[:, None] & (matrix == UNLINKED)] = BOTH
    torn = ~(matrix == BOTH).any(axis=1) & (matrix == LEFT).any(axis=1) & (matrix == RIGHT).any(axis=1)
    if found := [i for i in rows if torn[animal[i]]]:
        names = list(dict.fromkeys(identity.cells[i] for i in found))
        raise column.error(
            found[0],
            f"animal {names[0]!r} has both flanks, but no capture that shows them together. Give each flank "
            "its own id, or write `both` where they were linked, or leave it out with "
            f"{identity.exclusion(names)}. If every animal is known from either side, give --kind histories.",
        )
    options.notes.say(
        f"{column.subject} makes two-mark data: left is the first mark and right the second. For plain "
        "histories, give kind='histories' (--kind histories).",
        is_guess=options.kind != "two-mark",
    )
    return matrix
