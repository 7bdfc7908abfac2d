"""Releases may be kept in one table and catches in another. Each is turned into counts in long form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from lmte.errors import DataError
from lmte.readers.batch.long_form import event_of
from lmte.readers.table import Column, InputTable, ReadOptions, is_blank, roles
from lmte.readers.table.vocabulary import plain_name, words_of

_RELEASES = ("marked", "introduced")
_EVENT_OF_WORD = {"introductions": "introduced", "catch": "recaptured", "catches": "recaptured"}
_EVENT_OF_WORD |= dict.fromkeys(("captures", "recoveries", "trapping"), "recaptured")


def as_long_forms(tables: Mapping[str, InputTable], options: ReadOptions) -> Mapping[str, InputTable]:
    """Return the tables with a row for each count and its type, if only some of them have the releases."""
    if any(table.having("id", "ch") for table in tables.values()):
        return tables
    releases = [name for name, table in tables.items() if _has_releases(name, table)]
    is_typed = all(table.having("type") for table in tables.values())
    names_its_events = any(event_of(cell) == "marked" for t in tables.values() for cell in _batches(t))
    if is_typed or names_its_events or len(releases) in (0, len(tables)):
        return tables
    batches = {plain_name(cell): cell for name in releases for cell in _batches(tables[name]) if cell}
    return {name: _long_form(name, table, batches, options) for name, table in tables.items()}


def _batches(table: InputTable) -> list[str]:
    return [cell for column in table.having("batch") for cell in column.cells]


def _event_in_name(name: str) -> str | None:
    """Return the event that the name of a file or a sheet speaks of, as "releases 2024" does."""
    events = (_EVENT_OF_WORD.get(word) or event_of(word) for word in words_of(name))
    return next(filter(None, events), None)


def _has_releases(name: str, table: InputTable) -> bool:
    """Return whether a table's headings or types, or else its name, say that it has releases."""
    types = {cell for column in table.having("type") for cell in column.cells}
    counted = [column.heading for column in table.columns if roles.holds_counts(column)]
    events = set(map(event_of, [*types, *counted])) - {None} or {_event_in_name(name)}
    return not events.isdisjoint(_RELEASES)


def _long_form(name: str, table: InputTable, batches: dict[str, str], options: ReadOptions) -> InputTable:
    """Return one table as the columns type, batch and count, beside those that count nothing.

    `batches` has the names of the marks that were released, by their plain names.
    """
    if table.having("type"):
        return table
    only_mark = "" if len(batches) > 1 else next(iter(batches.values()), "batch1")
    marks = _batches(table) or [only_mark] * len(table)
    counts: list[tuple[int, str, str, str]] = []  # the row, type, batch and number of each
    counted: list[Column] = []
    for column in filter(roles.holds_counts, table.columns):
        # A heading may say more than its batch's name, as "pink recaptures" does.
        named = [batch for plain, batch in batches.items() if f"_{plain}_" in f"_{column.name}_"]
        batch = batches.get(column.name) or (named[0] if len(named) == 1 else None)
        event = "recaptured" if batch else event_of(column.heading)
        is_unnamed = column.role == "count" or (column.role == "caught" and bool(table.having("batch")))
        if event is None and is_unnamed and (event := _event_in_name(name)) is None:
            raise DataError(
                f"Nothing says what {column} of {name} counts. Head it marked, introduced or recaptured."
            )
        if event is None:
            if column.role is None:
                options.notes.assume(
                    f"In {name}, {column} was not taken to count animals. If it does, head it with a "
                    "batch's name, or marked, introduced, recaptured or unmarked."
                )
            continue
        if event == "marked" and "mark" not in column.name:
            options.notes.assume(
                f"The releases in {name} were taken for animals caught in the study and marked. If they were "
                "brought in from elsewhere, head their column `introduced`."
            )
        counted.append(column)
        for i, cell in enumerate(column.cells):
            # The column of batches may say "unmarked", and a batch's own column is blank before its release.
            kind = event_of(marks[i]) if event == "recaptured" and event_of(marks[i]) else event
            if not is_blank(cell) or (column.role == "count" and not batch):
                counts.append(
                    (i, kind or event, "" if kind in ("unmarked", "lost") else batch or marks[i], cell)
                )
    if not counts:
        raise DataError(
            f"{name} has no counts that lmte knows. Head them marked, introduced, recaptured or unmarked."
        )
    rows, *fields = zip(*counts)
    template = counted[0].subset(rows)
    long = [
        replace(template, heading=role, role=role, cells=list(cells))
        for role, cells in zip(("type", "batch", "count"), fields)
    ]
    return InputTable([*table.without([*counted, *table.having("batch")]).subset(rows).columns, *long])
