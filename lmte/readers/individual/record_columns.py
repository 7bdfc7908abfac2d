"""Interpret a further column of capture records as a label of animals or a covariate of occasions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmte.errors import DataError
from lmte.readers.table import Column, Notes, cells, is_blank, listed
from lmte.readers.table.grid import cell_texts
from lmte.readers.table.vocabulary import describes_animal, is_ancillary, suggests, words_of

_UNKNOWN = set(
    [
        "?",
        "??",
        "u",
        "un",
        "unk",
        "unkn",
        "unknown",
        "undetermined",
        "indeterminate",
        "undet",
        "indet",
        "nd",
        "n/d",
        "unsexed",
        "unsure",
        "uncertain",
        "unbekannt",
        "unbestimmt",
        "inconnu",
        "indéterminé",
        "desconocido",
        "indeterminado",
        "sconosciuto",
        "onbekend",
    ]
) | {"not determined", "not recorded"}
_CHANGING = {"age", "alter", "edad", "stage", "class", "state", "condition"}


def fill_unknown(column: Column, animal: Sequence[object], notes: Notes) -> Column:
    """Fill each animal's blank and unknown cells with its known value, if it has just one.

    `animal` has a key for each row, which is "" for an animal with no tag.
    """
    key = {cell: "" if is_blank(cell) else cells.normalised(cell) for cell in set(column.cells)}
    # In a column of sites, U is as likely to mean upper as unknown.
    unknown = _UNKNOWN - {"u", "un", "nd"} if suggests(column.heading, "site") else _UNKNOWN
    vague = {cell for cell in key if not key[cell] or key[cell] in unknown or cell.endswith("?")}
    if not vague:
        return column
    known: dict[object, str | None] = {}
    for tag, cell in zip(animal, column.cells):
        if cell not in vague and tag != "":
            before = known.setdefault(tag, cell)
            known[tag] = before if before is not None and key[before] == key[cell] else None
    filled = [(known.get(tag) or cell) if cell in vague else cell for tag, cell in zip(animal, column.cells)]
    revised = [i for i, cell in enumerate(column.cells) if key[cell] and cell != filled[i]]
    if revised:
        i = revised[0]
        notes.assume(
            f"In {column}, {len({animal[i] for i in revised}):,} animal(s) were unknown on one "
            f"capture and settled on another, and took the settled value: {column.cells[i]!r} became "
            f"{filled[i]!r} in row {column.rows[i]}."
        )
    return replace(column, cells=filled)


def by_commonest_value(column: Column, animal: Sequence[object], notes: Notes, is_used: bool) -> Column:
    """Give each animal its commonest value, or else its first, if only a few animals have more than one.

    Where the heading is of something that changes, such as age or site, a change is no slip. `animal` is as
    in `fill_unknown`. The slips are a warning if the column `is_used` or is of sex or species.
    """
    words = set(words_of(column.heading))
    if suggests(column.heading, "site") or not words.isdisjoint(_CHANGING) or is_ancillary(column.heading):
        return column
    key = {cell: "" if is_blank(cell) else cells.normalised(cell) for cell in set(column.cells)}
    seen = Counter((tag, key[cell]) for tag, cell in zip(animal, column.cells) if tag != "" and key[cell])
    mixed = {tag for tag, n_values in Counter(tag for tag, _ in seen).items() if n_values > 1}
    n_steady = sum(count > 1 and tag not in mixed for (tag, _), count in seen.items())
    is_for_life = describes_animal(column.heading)
    if not mixed or n_steady < 3 or len(mixed) > max(1, n_steady / (3 if is_for_life else 10)):
        return column
    spelling = {key[cell]: cell for cell in reversed(column.cells)}
    commonest: dict[object, str] = {}
    for (tag, value), _ in seen.most_common():
        commonest.setdefault(tag, value)
    outliers = [
        i
        for i, (tag, cell) in enumerate(zip(animal, column.cells))
        if tag in mixed and key[cell] not in ("", commonest[tag])
    ]
    settled = list(column.cells)
    for i in outliers:
        settled[i] = spelling[commonest[animal[i]]]
    changes = listed(
        (f"{column.cells[i]!r} became {settled[i]!r} in row {column.rows[i]}" for i in outliers), 20, "; "
    )
    notes.say(
        f"In {column}, {len(mixed):,} animal(s) have more than one value, and each took its commonest: "
        f"{changes}.",
        is_guess=is_used or is_for_life,
    )
    return replace(column, cells=settled)


def per_animal(column: Column, animal: np.ndarray, size: int, notes: Notes) -> tuple[list[str], list[int]]:
    """Return each animal's label, and the rows that contradict an earlier row of the same animal.

    `animal` numbers each row's animal from 0, and `size` is how many animals there are.
    """
    found, conflicts = [""] * size, []
    for i, (a, value) in enumerate(zip(animal.tolist(), cells.parse_animal_labels(column, notes))):
        if value and found[a] not in ("", value) and not _same_number(found[a], value):
            conflicts.append(i)
        found[a] = found[a] or value
    return found, conflicts


def _same_number(one: str, other: str) -> bool:
    """Return whether two labels, one at least with a decimal point, are the same number, as 2 and 2.0 are."""
    return "." in one + other and cells.plain_number(one) == (cells.plain_number(other) or "")


def per_occasion(column: Column, when: np.ndarray, width: int, notes: Notes) -> list[Any] | None:
    """Return a column's value on each occasion, or None if it varies within one or cannot be parsed.

    `when` is each row's occasion, and `width` the number of occasions.
    """
    first: dict[int, int] = {}
    found = cell_texts(column)
    for i, t in enumerate(when.tolist()):
        if not is_blank(found[i]) and found[first.setdefault(t, i)] != found[i]:
            return None
    try:
        values = dict(zip(first, cells.parse_covariate(column.subset(list(first.values())), notes)))
    except DataError as error:
        notes.assume(f"{error} Until then, the column is left out.")
        return None
    return [values.get(t) for t in range(width)]
