"""Counts may be kept trap by trap, and are then summed over the traps of each occasion."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from lmte.readers.table import Column, InputTable, ReadOptions, cells, is_blank, listed, remedy, roles
from lmte.readers.table.grid import determines
from lmte.readers.table.vocabulary import SPELLED, TIME_ROLES, describes_animal, suggests, words_of

_COUNTS = ("count", "marked", "unmarked", "lost", "caught", "total", "recaptures", "returned")
# A trap that has half of all the animals on this many occasions, and on every one, is their sum.
_SURE_SUMS = 4
_WHOLE = {"all", "total", "totals", "subtotal", "sum", "combined"}


def summed_over_traps(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the table with one row for each set of rows that differ only in their trap."""
    is_long = bool(table.having("batch", "type") and table.having("count"))
    if not (is_long or table.having("occasion", "date", "n_occasions", "trap")):
        return table
    key_columns = [*table.having(*TIME_ROLES, "batch", "type", "state"), *options.group_columns(table)]
    keys = [tuple(map(cells.normalised, key)) for key in table.row_keys(key_columns)]
    rows: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for i, key in enumerate(keys):
        rows[key].append(i)
    traps = table.having("trap")
    if len(rows) < len(table) and not traps and "trap" not in options.columns:
        others = table.without(key_columns).having(None)
        apart = [column for column in others if len(set(zip(keys, column.cells))) == len(table)]
        traps = [column for column in apart if suggests(column.heading, "trap") >= SPELLED][:1]
        if not traps:
            _hint_at(apart, options)
    # The same count twice in one trap is a slip, which the reader of the layout refuses.
    if not traps or len(set(zip(keys, traps[0].cells))) < len(table):
        return table

    sets = _without_subtotals(table, traps[0], list(rows.values()), options)
    keys_kept, kept = [keys[i] for of_set in sets for i in of_set], [i for of_set in sets for i in of_set]
    columns, summed, dropped = [], [], []
    for column in table.without(traps).columns:
        first = column.subset([of_set[0] for of_set in sets])
        if column not in key_columns and _is_count(column, sets, is_long, options):
            summed.append(column.reference)
            columns.append(replace(first, cells=_sums(column, sets)))
        elif determines(keys_kept, column.subset(kept).cells) or column in key_columns or column.role:
            columns.append(first)
        else:
            dropped.append(column.reference)
            if suggests(column.heading, "species") or describes_animal(column.heading):
                options.notes.assume(
                    f"{column.opening} differs between the rows that were summed, so its kinds were read as "
                    f"one population. To keep them apart, give {remedy(groups=column.reference)}."
                )
    options.notes.say(f"Summed over the traps of {traps[0]}: {listed(summed, 60)}.")
    if dropped:
        options.notes.say(f"Left out, since they differ between traps: {listed(dropped, 60)}.")
    return InputTable(columns)


def _hint_at(apart: list[Column], options: ReadOptions) -> None:
    """Leave a hint, for the error that will follow, of a column that tells the repeated rows apart."""
    named = [c for c in apart if suggests(c.heading, "site") or describes_animal(c.heading)]
    if labels := named or [column for column in apart if not roles.holds_counts(column)]:
        groups, trap = remedy(groups=labels[0].reference), labels[0].role_option("trap")
        states = remedy(states=labels[0].reference)
        options.notes.hints.append(
            f"{labels[0].opening} tells such rows apart. Give {groups} if it names populations, or {trap} to "
            f"sum over it, or {states} if animals move between them."
        )
        options.notes.hinted_remedy = states if labels[0].name == "state" else groups if named else trap


def _without_subtotals(
    table: InputTable, trap: Column, sets: list[list[int]], options: ReadOptions
) -> list[list[int]]:
    """Return the sets of rows without those of a "trap" that stands for all the others, by its name
    or its counts.
    """
    counted = [column for column in table.having(*_COUNTS) if roles.holds_counts(column)]
    values = np.array([[int(cell) if cell.isdecimal() else 0 for cell in column.cells] for column in counted])
    is_sum: dict[str, list[bool]] = defaultdict(list)
    for rows in (rows for rows in sets if len(rows) > 2 and counted):
        if (whole := values[:, rows].sum(axis=1)).any():
            for i in rows:
                is_sum[trap.cells[i]].append(bool((2 * values[:, i] == whole).all()))
    wholes = {name for name in set(trap.cells) if not _WHOLE.isdisjoint(words_of(name))}
    wholes |= {name for name, found in is_sum.items() if len(found) >= _SURE_SUMS and all(found)}
    parts = [[i for i in rows if trap.cells[i] not in wholes] or rows for rows in sets]
    if parts != sets:
        options.notes.say(
            f"The rows of {listed(sorted(wholes))} in {trap} were taken for sums of the others, and left out."
        )
    return parts


def _is_count(column: Column, sets: list[list[int]], is_long: bool, options: ReadOptions) -> bool:
    """Return whether a column counts animals, and so is no covariate such as rain.

    One with no role may be a batch if it has no count on the first occasion. If it is also alike in every
    trap, only a blank there tells it from a covariate, which has none.
    """
    if column.role or is_long:
        return column.role in _COUNTS or ":" in (column.role or "")
    first = [column.cells[i] for i in sets[0]]
    if not roles.holds_counts(column) or any(map(cells.is_nonzero, first)):
        return column.name.startswith(("lost_", "batch", "introduced", "remarked"))
    shared = [{column.cells[i] for i in rows} for rows in sets if len(rows) > 1]
    is_alike = all(len(values) == 1 for values in shared) and any(cells.is_nonzero(min(v)) for v in shared)
    if not is_alike or all(map(is_blank, first)) or column.name.startswith("batch"):
        return True
    options.notes.assume(
        f"{column.opening} is the same in every trap, so it was taken once for each occasion, as rain would "
        "be. If it counts animals, leave it blank until its batch is released."
    )
    return False


def _sums(column: Column, sets: list[list[int]]) -> list[str]:
    """Return the sum of each set of rows. It is blank if all are, and a blank beside a count is refused."""
    all_blank = [all(is_blank(column.cells[i]) for i in rows) for rows in sets]
    # Marks are released, and animals die, at some traps only.
    is_optional = (column.role or column.name).startswith(("marked", "introduced", "remarked", "lost"))
    # The rows that are in no set are subtotals.
    may_be_blank = [True] * len(column.cells)
    for rows, blank in zip(sets, all_blank):
        for i in rows:
            may_be_blank[i] = is_optional or blank
    values = cells.parse_counts(column, may_be_blank)
    return ["" if blank else str(values[rows].sum()) for rows, blank in zip(sets, all_blank)]
