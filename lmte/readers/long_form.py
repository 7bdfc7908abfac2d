"""Batch counts with a row for each count. They are laid out as a field sheet, and read as one."""

from __future__ import annotations

from dataclasses import replace

from lmte.data import BatchCounts
from lmte.readers import cells
from lmte.readers.grid import Column, Table, is_blank, plain_name, role_of
from lmte.readers.options import Options
from lmte.readers.sheets import read_sheet

_KEYS = ("period", "occasion", "date")
_NEW = ("new", "mark", "marking", "first")
_AGAIN = ("recapture", "recaptured", "recaptures", "recap")


def read_long_form(table: Table, options: Options) -> BatchCounts:
    values, batch = table.need("count", "the counts"), table.need("batch", "the batch of each count")
    keys = list(zip(*(table.need(role, "").cells for role in _KEYS if table.find(role))))
    if not keys:
        table.need("period", "when each count was made")
    first_row = {key: i for i, key in reversed(list(enumerate(keys)))}
    rows = sorted(first_row.values())
    position = {keys[i]: j for j, i in enumerate(rows)}

    shared = table.others("count", "batch", "type")
    for column in shared:
        filled = {key: cell for key, cell in reversed(list(zip(keys, column.cells))) if not is_blank(cell)}
        for i, cell in enumerate(column.cells):
            if not is_blank(cell) and cell != filled[keys[i]]:
                raise column.error(
                    i,
                    f"{cell!r} differs from {filled[keys[i]]!r} on another row of the same occasion. Give "
                    "one value for each occasion; for groups, name the column (groups= or --groups).",
                )
        column.cells[:] = [filled.get(key, "") for key in keys]

    titles, order = _titles(table, batch, options)
    sheet = {
        title: Column(
            title, values.position, ["0"] * len(rows), [values.rows[i] for i in rows], values.decimal_mark
        )
        for title in order
    }
    seen: dict[tuple[str, tuple[str, ...]], int] = {}
    for i, (title, key) in enumerate(zip(titles, keys)):
        if seen.setdefault((title, key), i) != i:
            raise values.error(
                i,
                f"this repeats row {values.rows[seen[title, key]]}. Add the two counts together, or remove "
                "one.",
            )
        sheet[title].cells[position[key]], sheet[title].rows[position[key]] = values.cells[i], values.rows[i]
    if len(seen) < len(sheet) * len(rows):
        options.notes.say("A count with no row of its own is 0.")
    columns = [column.subset(rows) for column in shared] + list(sheet.values())
    if numbers := [int(title[5:]) for title in sheet if title.startswith("batch") and title[5:].isdecimal()]:
        # A batch that was never recaptured has no rows at all.
        periods = options.design.n_periods if options.design else len(rows)
        if period_column := table.find("period"):
            periods = len(set(period_column.cells))
        unlisted = set(range(1, periods + 1)) - set(numbers)
        columns += [
            replace(columns[-1], title=f"batch{k}", cells=["0"] * len(rows)) for k in sorted(unlisted)
        ]
    return read_sheet(Table(columns, True), options)


def _titles(table: Table, batch: Column, options: Options) -> tuple[list[str], list[str]]:
    """The field sheet's column for each row, and those columns in order."""
    names, kinds = cells.labels(batch, options.notes), table.find("type")
    titles, marked_in = [], {}
    for i, name in enumerate(names):
        kind = kinds.cells[i] if kinds else name
        role = "marked" if plain_name(kind) in _NEW else role_of(kind)
        number = plain_name(name).removeprefix("batch").strip("_")
        title = f"batch{int(number)}" if number.isdecimal() else name
        if role in ("marked", "unmarked", "lost"):
            titles.append(role)
            if kinds and role == "marked" and name:
                marked_in[title] = i
        elif kinds and plain_name(kind) not in _AGAIN:
            raise kinds.error(i, f"{kind!r} is not understood. Write marked, recaptured, unmarked or lost.")
        elif not name:
            raise batch.error(i, "the cell is blank. Name the batch, or write `marked` for the newly marked.")
        else:
            titles.append(title)
    order = list(dict.fromkeys([*marked_in, *titles]))
    named = [title for title in order if role_of(title) is None and not title[5:].isdecimal()]
    if named:
        options.notes.assume(
            "The batches were taken to be marked in the order in which the file lists them: "
            f"{', '.join(named[:30])}."
        )
    return titles, order
