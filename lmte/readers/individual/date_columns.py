"""Records may have several captures in a row, as a date of marking and dates of recapture."""

from __future__ import annotations

import re
from dataclasses import replace

from lmte.errors import DataError
from lmte.readers.individual import fates
from lmte.readers.table import Column, InputTable, ReadError, ReadOptions, is_blank, listed, remedy, roles
from lmte.readers.table.vocabulary import dates_no_capture, is_ancillary, suggests


def one_row_for_each_date(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the table with a row for each date of capture, if several columns hold those.

    A fate is that of a row's last date. A capture that several rows repeat, as they do the date of marking,
    counts once.
    """
    dates = _capture_dates(table, options)
    if len(dates) < 2:
        return table
    if numbers := table.find("occasion"):
        raise ReadError(
            f"{numbers.opening} gives a row one occasion, but {listed(dates)} give it several dates. Give "
            "--column occasion=none.",
            remedy(columns={"occasion": None}),
        )
    if sum(column.heading == table.require("id").heading for column in table.columns) > 1:
        raise DataError(
            "Tags and dates are in several blocks, side by side. Put the blocks one under another, with "
            "one header."
        )
    tags = table.require("id").cells
    captures: dict[tuple[object, str], tuple[int, bool]] = {}  # its row, and whether it is that row's last
    for i, row in enumerate(zip(*(column.cells for column in dates))):
        # A row with no date at all keeps its blank, and is refused for it.
        filled = [cell for cell in row if not is_blank(cell)] or [""]
        for n, cell in enumerate(filled, start=1):
            key = (i if is_blank(tags[i]) or not cell else tags[i]), cell
            if key not in captures or n == len(filled):
                captures[key] = i, n == len(filled)
    rows, is_last = zip(*captures.values())
    columns = [replace(dates[0].subset(rows), cells=[cell for _, cell in captures], role="date")]
    for column in table.without(dates).subset(rows).columns:
        if fates.may_be_fates(column):
            column = replace(
                column, cells=[cell if last else "" for cell, last in zip(column.cells, is_last)]
            )
        columns.append(column)
    options.notes.say(
        f"Each date in {listed(dates)} was taken for a capture. For the first alone, give "
        f"{dates[0].role_option('date')}.",
        is_guess=not options.more_dates,
    )
    return InputTable(columns)


def _capture_dates(table: InputTable, options: ReadOptions) -> list[Column]:
    """Return the columns that the user names as dates, or else those whose headings say they are captures."""
    if "date" in options.columns:
        return [
            *table.having("date"),
            *(table.require_named(name, "of dates") for name in options.more_dates),
        ]
    dated = [c for c in table.besides("id", "period", "occasion") if c.role == "date" or roles.holds_dates(c)]
    dated = [column for column in dated if not is_ancillary(column.heading)]
    later = [column for column in dated if suggests(column.heading, "recaptures")]
    first = [column for column in dated if column not in later]
    later = [column for column in later if not dates_no_capture(column.heading)]
    if len({re.sub(r"[\d_]+$", "", column.name) for column in first}) == 1 < len(first):
        # The two ends of a night's trapping could be numbered too, but then no cell would be blank.
        return [*first, *later] if any(map(is_blank, first[-1].cells)) else []
    if len(first) > 1:
        first = [column for column in first if column.role == "date"]
    return [*first, *later] if len(first) == 1 else []
