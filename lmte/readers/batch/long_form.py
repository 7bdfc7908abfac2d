"""Read batch counts with a row for each count, by rearranging them as a field sheet."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from lmte.data import BatchCounts
from lmte.errors import DataError
from lmte.readers.batch.field_sheets import read_sheet
from lmte.readers.batch.protocol_sheets import (
    JOINING,
    as_period_batches,
    read_protocol_sheet,
    with_batch_role,
)
from lmte.readers.table import Column, InputTable, ReadOptions, cells, is_blank
from lmte.readers.table.vocabulary import SPELLED, TIME_ROLES, plain_name, role_of, suggests

_NEW = ("new", "mark", "marking", "first")  # other words for the newly marked
_BASIC_EVENTS = ("marked", "unmarked", "lost")  # those that need not name a batch
_OTHER_EVENTS = {"introduced": "introduced", "stocked": "introduced", "remarked": "remarked"}


class CountType(NamedTuple):
    """The event and the batch that one row counts."""

    event: str  # marked, introduced, recaptured, remarked, unmarked or lost
    batch: str  # empty if the row names none

    @property
    def heading(self) -> str:
        """Return the heading that these counts would have on a field sheet."""
        if self.event == "recaptured":
            return self.batch
        return f"lost_{self.batch}" if self.event == "lost" and self.batch else self.event


def read_long_form(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Read batch counts in long form.

    Each row names its batch, so a count that exceeds its batch cannot come from columns out of order. It is
    accepted, with a warning, if misread marks could explain it.
    """
    try:
        return _read(table, options)
    except DataError as error:
        try:
            counts = _read(table, replace(options, misread=True))
        except DataError:
            raise error from None
        options.notes.assume(
            f"{str(error).partition('. Check')[0]}. Only misread marks can explain that, so the data need "
            "misidentification=True. Otherwise correct the count."
        )
        return counts


def _read(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Pivot the counts to a row for each occasion and a column for each `CountType`, and read that sheet.

    The rows "1, marked, 30", "2, marked, 25" and "2, batch1, 4" become two rows, under the headings period,
    marked and batch1. If the newly marked all name their mark, any protocol is allowed. Otherwise each period
    has one batch.
    """
    values = table.require("count", "the counts")
    keys = list(zip(*(times.cells for role in TIME_ROLES if (times := table.find(role)))))
    if not keys:
        table.require("period", "when each count was made")
    entries = _entries(table, options)
    rows = sorted({key: i for i, key in reversed(list(enumerate(keys)))}.values())
    position = {keys[i]: j for j, i in enumerate(rows)}
    rows_by_type: dict[CountType, dict[int, int]] = {}  # for each kind of count: its row, by occasion
    for i, (entry, key) in enumerate(zip(entries, keys)):
        if (first := rows_by_type.setdefault(entry, {}).setdefault(position[key], i)) != i:
            raise values.error(
                i, f"this repeats row {values.rows[first]}. Add the two counts together, or remove one."
            )

    def sheet_column(entry: CountType, absent: str = "0") -> Column:
        """Return one type's counts by occasion, with `absent` where the file has no row for it.

        Each cell keeps its row number in the file, or else takes its occasion's first, for errors.
        """
        row_of = rows_by_type.get(entry, {})
        laid_out = values.subset([row_of.get(j, i) for j, i in enumerate(rows)])
        counts = [cell if j in row_of else absent for j, cell in enumerate(laid_out.cells)]
        return replace(laid_out, cells=counts)

    if len(entries) < len(rows_by_type) * len(rows):
        options.notes.say("A count with no row of its own is 0.")
    shared = [_by_occasion(other, keys).subset(rows) for other in table.besides("count", "batch", "type")]
    unnamed = [i for i, entry in enumerate(entries) if entry == ("marked", "")]
    unnamed = [i for i in unnamed if not cells.is_zero(values.cells[i])]
    if not unnamed:
        # Checked here, since a blank could no longer be told from an absent row once they are laid out.
        optional = [entry.event == "lost" or entry == ("marked", "") for entry in entries]
        cells.parse_counts(values, optional | cells.skipped_rows(table))
        sheet = [*shared, *_columns_by_mark(list(rows_by_type), sheet_column)]
        return as_period_batches(read_protocol_sheet(InputTable(sheet), options))
    if any(entry.event in ("introduced", "remarked") for entry in entries):
        raise table.require("batch").error(unnamed[0], "the newly marked have no batch. Name their mark.")
    sheet = [*shared, *_columns_by_period(table, rows_by_type, sheet_column, len(rows), options)]
    return read_sheet(InputTable(sheet), options)


def _columns_by_mark(entries: list[CountType], sheet_column: Callable[..., Column]) -> Iterator[Column]:
    """Yield the columns of a field sheet that says which mark was given when.

    `sheet_column` gives the counts of one type by occasion.
    """
    for event in (*JOINING, "lost"):
        field = "lost_recaptured" if event == "lost" else event
        for entry in entries:
            if entry.event == event and entry.batch:
                yield with_batch_role(sheet_column(entry, ""), field, entry.batch)
    for batch in dict.fromkeys(entry.batch for entry in entries if entry.batch):
        yield with_batch_role(sheet_column(CountType("recaptured", batch)), "recaptured", batch)
    for event in ("unmarked", "lost"):
        yield replace(sheet_column(CountType(event, "")), role=event)


def _columns_by_period(
    table: InputTable,
    found: dict[CountType, dict[int, int]],
    column: Callable[..., Column],
    n_occasions: int,
    options: ReadOptions,
) -> list[Column]:
    """Return the columns of a field sheet with one batch for each period.

    This is for files in which some rows of newly marked animals do not name their batch. `found` has each
    type's row of the file, by occasion, and `column` gives a type's counts by occasion. The newly marked are
    gathered in one column, `marked`. The first column returned names their mark, where the file does.
    """
    # Batches come first in the order of their marking. One that was never recaptured has no other rows.
    in_order = ("marked", "recaptured", "lost")
    batches = [entry.batch for event in in_order for entry in found if entry.event == event]
    named = {name: CountType("recaptured", name) for name in batches if name}
    named |= {entry.heading: entry for entry in found}
    for name in _unlisted_batches(table, list(named), n_occasions, options):
        named[name] = CountType("recaptured", name)
    sheet = {
        heading: replace(column(entry), heading=heading, role=heading if heading in _BASIC_EVENTS else None)
        for heading, entry in named.items()
    }
    colours = replace(column(CountType("", ""), ""), heading="batch", role="batch")
    for entry in (entry for entry in found if entry.event == "marked"):
        marked = column(entry)
        for j in found[entry]:
            if colours.cells[j] or (entry.batch and j in found[CountType("marked", "")]):
                raise marked.error(
                    j, "the occasion has other newly marked animals. Name the mark on every such row."
                )
            sheet["marked"].cells[j], sheet["marked"].rows[j] = marked.cells[j], marked.rows[j]
            colours.cells[j] = entry.batch
    named_batches = [name for name in dict.fromkeys(batches) if name and not _number(name)]
    unplaced = [name for name in named_batches if name not in colours.cells]
    if unplaced:
        options.notes.assume(
            f"No row says when {', '.join(unplaced[:30])} was marked, so the order of the batches was taken "
            "from their first recaptures and from the order of the file."
        )
    return [colours, *sheet.values()]


def _entries(table: InputTable, options: ReadOptions) -> list[CountType]:
    """Return what each row counts. Without a column `type`, the column of batches names the events too."""
    kinds = table.find("type")
    if kinds and not table.having("batch"):
        table = InputTable([replace(kinds, cells=[""] * len(table), role="batch")])
    batch = table.require("batch", "the batch of each count")
    entries = []
    for i, name in enumerate(cells.parse_labels(batch, options.notes)):
        event = event_of(kinds.cells[i] if kinds else name)
        if kinds and event is None:
            raise kinds.error(
                i,
                f"{kinds.cells[i]!r} is not understood. Write marked, introduced, recaptured, remarked, "
                "unmarked or lost.",
            )
        names_no_batch = not kinds or event_of(name) in _BASIC_EVENTS or name.casefold() == "none"
        if event in _BASIC_EVENTS and names_no_batch:
            name = ""
        elif event in _OTHER_EVENTS and not kinds:
            raise batch.error(
                i, f"{name} animals need a batch. Add a column `type`, and name their mark here."
            )
        elif event not in _BASIC_EVENTS and not name:
            raise batch.error(i, "the cell is blank. Name the batch, or write `marked` for the newly marked.")
        entries.append(CountType(event or "recaptured", f"batch{_number(name)}" if _number(name) else name))
    return entries


def event_of(cell: str) -> str | None:
    """Return the event that a cell names, or None."""
    if plain_name(cell) in _NEW:
        return "marked"
    if event := _OTHER_EVENTS.get(plain_name(cell).replace("_", "")):
        return event
    if role_of(cell) in _BASIC_EVENTS:
        return role_of(cell)
    subjects = {"recaptures": "recaptured", "marked": "marked", "unmarked": "unmarked", "lost": "lost"}
    return next((event for subject, event in subjects.items() if suggests(cell, subject) >= SPELLED), None)


def _number(name: str) -> int | None:
    """Return the number in a batch's name, such as 2 in "batch_2", or None."""
    number = plain_name(name).removeprefix("batch").strip("_")
    return int(number) if number.isdecimal() and len(number) < 10 else None


def _unlisted_batches(
    table: InputTable, headings: list[str], occasions: int, options: ReadOptions
) -> list[str]:
    """Return the names of the numbered batches that have no rows at all."""
    if not (numbers := set(filter(None, map(_number, headings)))):
        return []
    periods = options.design.n_periods if options.design else occasions
    if column := table.find("period"):
        periods = len(set(column.cells))
    return [f"batch{k}" for k in range(1, periods + 1) if k not in numbers]


def _by_occasion(column: Column, keys: list[tuple[str, ...]]) -> Column:
    """Return the column with each occasion's one value on all of its rows."""
    filled = {key: cell for key, cell in reversed(list(zip(keys, column.cells))) if not is_blank(cell)}
    for i, cell in enumerate(column.cells):
        if not is_blank(cell) and cell != filled[keys[i]]:
            raise column.error(
                i,
                f"{cell!r} differs from {filled[keys[i]]!r} on another row of the same occasion. Give one "
                "value for each occasion; for groups, name the column (groups= or --groups).",
            )
    return replace(column, cells=[filled.get(key, "") for key in keys])
