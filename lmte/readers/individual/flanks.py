"""Turn capture records that say which flank was seen into two-mark histories."""

from __future__ import annotations

import re

import numpy as np

from lmte.readers.individual.tags import tag_keys
from lmte.readers.table import Column, InputTable, ReadOptions, is_blank, roles
from lmte.readers.table.vocabulary import SPELLED, unaccented, words_of

# The codes of two-mark histories. Both flanks seen separately on one occasion are 3, and seen together 4.
LEFT, RIGHT, UNLINKED, BOTH = 1, 2, 3, 4
_FLANKS = {
    LEFT: "l left lf links li gauche g izquierda izquierdo izq i sinistra sinistro sx esquerda esquerdo",
    RIGHT: "r right rf rechts re droite droit d derecha derecho der destra destro dx direita direito",
    BOTH: "b both lr rl leftright rightleft leftandright bilateral beide deux lesdeux ambos ambas entrambi",
}
_FLANK_OF = {word: code for code, words in _FLANKS.items() for word in words.split()}


def with_flank(table: InputTable, options: ReadOptions) -> InputTable:
    """Give the role `flank` to a column of left, right and both, if there is one.

    A column `side` can be the bank of a river too. Animals then change sides with nothing to link the two,
    and it is not taken.
    """
    if options.kind == "histories":
        return table
    asked = options.kind == "two-mark"

    def suits(column: Column) -> bool:
        """Return whether a column holds flanks, by a looser test if the user or its heading says so."""
        found = {flank_of(cell) for cell in set(column.cells) if not is_blank(cell)}
        if asked or "flank" in words_of(column.heading):
            return len(found - {None}) >= (1 if asked else 2) and _mostly_flanks(column)
        return None not in found and len(found) > 1 and not _unlinked(table, column)

    table = roles.infer_role(table, options, "flank", suits, 0 if asked else SPELLED)
    if asked:
        table.require("flank", "the mark that each capture shows (left, right or both)")
    return table


def flank_of(cell: str) -> int | None:
    """Return the code of the flank that a cell names, or None if it names none."""
    return _FLANK_OF.get(re.sub(r"[\W_]+|flank|side|only", "", unaccented(cell).casefold()))


def _mostly_flanks(column: Column) -> bool:
    """Return whether over three quarters of a sample of the filled cells name a flank."""
    found = roles.sample_cells(column)
    return 4 * sum(flank_of(cell) is not None for cell in found) > 3 * len(found)


def _unlinked(table: InputTable, column: Column) -> bool:
    """Return whether any tag is seen on both sides, but never on both at one time."""
    seen: dict[str, dict[object, int]] = {}
    for tag, time, cell in zip(tag_keys(table.require("id")), roles.row_times(table), column.cells):
        sides = seen.setdefault(tag, {})
        sides[time] = sides.get(time, 0) | (flank_of(cell) or 0)
    return any({LEFT, RIGHT} <= set(sides.values()) <= {0, LEFT, RIGHT} for tag, sides in seen.items() if tag)


def two_mark_codes(
    table: InputTable,
    rows: np.ndarray,
    animal: np.ndarray,
    when: np.ndarray,
    shape: tuple[int, int],
    options: ReadOptions,
) -> np.ndarray:
    """Return the matrix of two-mark codes, animals by occasions, for the captures in `rows`.

    Both flanks on one occasion count as seen together, for an animal whose flanks nothing else links.
    `animal` and `when` have each row's animal and occasion, for the whole table.
    """
    column, identity = table.require("flank"), table.require("id")
    meaning = {cell: flank_of(cell) for cell in set(column.cells)}
    if unknown := [i for i in rows if meaning[column.cells[i]] is None]:
        i = unknown[0]
        raise column.error(
            i,
            f"{column.cells[i]!r} is not a flank. Write left, right or both, or leave such rows out with "
            f"{column.exclusion([column.cells[i]])}.",
            column.exclusion([column.cells[i]]),
        )
    matrix = np.zeros(shape, dtype=np.uint8)
    codes = np.array([meaning[column.cells[i]] for i in rows], dtype=np.uint8)
    np.bitwise_or.at(matrix, (animal[rows], when[rows]), codes)
    matrix = np.minimum(matrix, BOTH)
    never_linked = ~(matrix == BOTH).any(axis=1)
    matrix[never_linked[:, None] & (matrix == UNLINKED)] = BOTH
    has_left, has_right, has_link = ((matrix == code).any(axis=1) for code in (LEFT, RIGHT, BOTH))
    if found := rows[(has_left & has_right & ~has_link)[animal[rows]]].tolist():
        names = list(dict.fromkeys(identity.cells[i] for i in found))
        raise column.error(
            found[0],
            f"animal {names[0]!r} has both flanks, but no capture that shows them together. Give each flank "
            "its own id, or write `both` where they were linked, or leave it out with "
            f"{identity.exclusion(names)}. If every animal is known from either side, give --kind histories.",
            identity.exclusion(names),
        )
    options.notes.say(
        f"{column.opening} makes two-mark data: left is the first mark and right the second. For plain "
        "histories, give kind='histories' (--kind histories).",
        is_guess=options.kind != "two-mark",
    )
    return matrix
