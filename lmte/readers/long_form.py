"""Batch counts with a row for each count. They are laid out as a field sheet, and read as one."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from lmte.data import BatchCounts
from lmte.readers import cells
from lmte.readers.grid import Column, Table, is_blank
from lmte.readers.options import Options
from lmte.readers.sheets import read_sheet
from lmte.readers.vocabulary import SPELLED, plain_name, role_of, suggests

_KEYS = ("period", "occasion", "date")
_NEW = ("new", "mark", "marking", "first")
_OWN_COLUMNS = ("marked", "unmarked", "lost")


class Entry(NamedTuple):
    """What one row counts."""

    event: str  # marked, recaptured, unmarked or lost
    batch: str  # empty if the row names none

    @property
    def title(self) -> str:
        """Its column on a field sheet."""
        if self.event == "recaptured":
            return self.batch
        return f"lost_{self.batch}" if self.event == "lost" and self.batch else self.event


def read_long_form(table: Table, options: Options) -> BatchCounts:
    values = table.need("count", "the counts")
    keys = list(zip(*(own.cells for role in _KEYS if (own := table.find(role)))))
    if not keys:
        table.need("period", "when each count was made")
    entries = _entries(table, options)
    rows = sorted({key: i for i, key in reversed(list(enumerate(keys)))}.values())
    position = {keys[i]: j for j, i in enumerate(rows)}

    def column(title: str, cell: str, role: str | None = None) -> Column:
        return replace(values.subset(rows), title=title, cells=[cell] * len(rows), role=role)

    # Batches come first in the order of their marking. One that was never recaptured has no other rows.
    batches = [
        entry.batch for event in ("marked", "recaptured", "lost") for entry in entries if entry.event == event
    ]
    titles = dict.fromkeys([*filter(None, batches), *(entry.title for entry in entries)])
    titles |= dict.fromkeys(_unlisted_batches(table, list(titles), len(rows), options))
    sheet = {title: column(title, "0", title if title in _OWN_COLUMNS else None) for title in titles}
    colours = column("batch", "", "batch")
    seen: dict[tuple[str, tuple[str, ...]], int] = {}
    for i, (entry, key) in enumerate(zip(entries, keys)):
        if seen.setdefault((entry.title, key), i) != i:
            raise values.error(
                i,
                f"this repeats row {values.rows[seen[entry.title, key]]}. Add the two counts together, or "
                "remove one.",
            )
        target, j = sheet[entry.title], position[key]
        target.cells[j], target.rows[j] = values.cells[i], values.rows[i]
        if entry.event == "marked":
            colours.cells[j] = entry.batch
    if len(seen) < len(sheet) * len(rows):
        options.notes.say("A count with no row of its own is 0.")
    _require_one_mark_a_period(table, entries)
    unplaced = [
        name for name in dict.fromkeys(batches) if name and not _number(name) and name not in colours.cells
    ]
    if unplaced:
        options.notes.assume(
            f"No row says when {', '.join(unplaced[:30])} was marked, so the order of the batches was taken "
            "from their first recaptures and from the order of the file."
        )
    shared = [_by_occasion(own, keys).subset(rows) for own in table.others("count", "batch", "type")]
    return read_sheet(Table([*shared, colours, *sheet.values()], True), options)


def _entries(table: Table, options: Options) -> list[Entry]:
    """Without a column `type`, the column of batches holds the other events too."""
    batch, kinds = table.need("batch", "the batch of each count"), table.find("type")
    entries = []
    for i, name in enumerate(cells.labels(batch, options.notes)):
        event = _event(kinds.cells[i] if kinds else name)
        if kinds and event is None:
            raise kinds.error(
                i, f"{kinds.cells[i]!r} is not understood. Write marked, recaptured, unmarked or lost."
            )
        if event in _OWN_COLUMNS and (not kinds or _event(name) in _OWN_COLUMNS or name.casefold() == "none"):
            name = ""
        elif event not in _OWN_COLUMNS and not name:
            raise batch.error(i, "the cell is blank. Name the batch, or write `marked` for the newly marked.")
        entries.append(Entry(event or "recaptured", f"batch{_number(name)}" if _number(name) else name))
    return entries


def _event(cell: str) -> str | None:
    if plain_name(cell) in _NEW:
        return "marked"
    if role_of(cell) in _OWN_COLUMNS:
        return role_of(cell)
    subjects = {"recaptures": "recaptured", "marked": "marked", "unmarked": "unmarked", "lost": "lost"}
    return next((event for subject, event in subjects.items() if suggests(cell, subject) >= SPELLED), None)


def _number(name: str) -> int | None:
    number = plain_name(name).removeprefix("batch").strip("_")
    return int(number) if number.isdecimal() and len(number) < 10 else None


def _unlisted_batches(table: Table, titles: list[str], occasions: int, options: Options) -> list[str]:
    """Numbered batches with no rows at all."""
    if not (numbers := set(filter(None, map(_number, titles)))):
        return []
    periods = options.design.n_periods if options.design else occasions
    if column := table.find("period"):
        periods = len(set(column.cells))
    return [f"batch{k}" for k in range(1, periods + 1) if k not in numbers]


def _require_one_mark_a_period(table: Table, entries: list[Entry]) -> None:
    if (periods := table.find("period")) is None:
        return
    mark_of: dict[str, str] = {}
    period_of: dict[str, str] = {}
    for i, (entry, period) in enumerate(zip(entries, periods.cells)):
        given = entry.event == "marked" and entry.batch and table.need("count", "").cells[i] != "0"
        if given and (mark_of.setdefault(period, entry.batch), period_of.setdefault(entry.batch, period)) != (
            entry.batch,
            period,
        ):
            raise table.need("batch", "").error(
                i,
                f"{entry.batch!r} is given in another period too, or beside another mark in this one. lmte "
                "takes one batch for each period.",
            )


def _by_occasion(column: Column, keys: list[tuple[str, ...]]) -> Column:
    """The column with each occasion's one value on all of its rows."""
    filled = {key: cell for key, cell in reversed(list(zip(keys, column.cells))) if not is_blank(cell)}
    for i, cell in enumerate(column.cells):
        if not is_blank(cell) and cell != filled[keys[i]]:
            raise column.error(
                i,
                f"{cell!r} differs from {filled[keys[i]]!r} on another row of the same occasion. Give one "
                "value for each occasion; for groups, name the column (groups= or --groups).",
            )
    return replace(column, cells=[filled.get(key, "") for key in keys])
