"""Counts may be kept trap by trap, and are then summed over the traps of each occasion."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from lmte.readers.table import Column, InputTable, ReadOptions, cells, is_blank, listed, remedy, roles
from lmte.readers.table.grid import determines
from lmte.readers.table.vocabulary import SPELLED, TIME_ROLES, describes_animal, suggests

_COUNTS = ("count", "marked", "unmarked", "lost", "caught", "total", "recaptures", "returned")
# A column that is the same in every trap on this many occasions describes the occasions.
_ALWAYS_ALIKE = 3


def summed_over_traps(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the table with one row for each set of rows that differ only in their trap."""
    is_long = bool(table.having("batch", "type") and table.having("count"))
    if not (is_long or table.having("occasion", "date", "n_occasions", "trap")):
        return table
    key_columns = [*table.having(*TIME_ROLES, "batch", "type"), *options.group_columns(table)]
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

    sets, columns, summed, dropped = list(rows.values()), [], [], []
    for column in table.without(traps).columns:
        first = column.subset([of_set[0] for of_set in sets])
        if column not in key_columns and _is_count(column, keys, sets):
            summed.append(column.reference)
            columns.append(replace(first, cells=_sums(column, sets)))
        elif determines(keys, column.cells) or column in key_columns or column.role:
            columns.append(first)
        else:
            dropped.append(column.reference)
    options.notes.say(f"Summed over the traps of {traps[0]}: {listed(summed, 60)}.")
    if dropped:
        options.notes.say(f"Left out, since they differ between traps: {listed(dropped, 60)}.")
    return InputTable(columns)


def _hint_at(apart: list[Column], options: ReadOptions) -> None:
    """Leave a hint, for the error that will follow, of a column that tells the repeated rows apart."""
    named = [c for c in apart if suggests(c.heading, "site") or describes_animal(c.heading)]
    if labels := named or [column for column in apart if not roles.holds_counts(column)]:
        groups, trap = remedy(groups=labels[0].reference), labels[0].role_option("trap")
        options.notes.hints.append(
            f"{labels[0].opening} tells such rows apart. Give {groups} if it names populations, or {trap} to "
            "sum over it."
        )
        options.notes.hinted_remedy = groups if named else trap


def _is_count(column: Column, keys: list[tuple[str, ...]], sets: list[list[int]]) -> bool:
    """Return whether a column counts animals, and so is no covariate such as rain.

    One with no role is a batch if it has no count on the first occasion and is not alike in every trap.
    """
    if column.role:
        return column.role in _COUNTS or ":" in column.role
    if not roles.holds_counts(column) or any(cells.is_nonzero(column.cells[i]) for i in sets[0]):
        return column.name.startswith(("lost_", "batch", "introduced", "remarked"))
    n_shared = sum(len(rows) > 1 and cells.is_nonzero(column.cells[rows[0]]) for rows in sets)
    return n_shared < _ALWAYS_ALIKE or not determines(keys, column.cells)


def _sums(column: Column, sets: list[list[int]]) -> list[str]:
    """Return the sum of each set of rows. It is blank if all are, and a blank beside a count is refused."""
    all_blank = [all(is_blank(column.cells[i]) for i in rows) for rows in sets]
    # Marks are released, and animals die, at some traps only.
    is_optional = (column.role or column.name).startswith(("marked", "introduced", "remarked", "lost"))
    may_be_blank = [is_optional] * len(column.cells)
    for rows, blank in zip(sets, all_blank):
        for i in rows:
            may_be_blank[i] |= blank
    values = cells.parse_counts(column, may_be_blank)
    return ["" if blank else str(values[rows].sum()) for rows, blank in zip(sets, all_blank)]
