"""Field sheets of batch counts: a row for each occasion or period, and a column for each batch."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lmte.data import BatchCounts, Data, Design, Groups, calendar_of
from lmte.data.batch import recapture_cells
from lmte.errors import DataError
from lmte.readers import cells, schedule
from lmte.readers.grid import Column, Table
from lmte.readers.options import Options

_NUMBERED = re.compile(r"(?:batch|b|recap|recaptures)?_?(\d{1,3})")
_COLOURS = re.compile(
    "red|orange|yellow|green|blue|purple|violet|pink|brown|black|white|grey|gray|cyan|magenta|turquoise"
    "|lime|gold|silver"
)
_KNOWN = (
    "period",
    "occasion",
    "n_occasions",
    "marked",
    "unmarked",
    "lost",
    "caught",
    "batch",
    "date",
    "skipped",
)


def in_groups(table: Table, options: Options, read_one: Callable[[Table, Options], BatchCounts]) -> Data:
    """Read the rows of each group by themselves."""
    names = options.groups if options.groups is not None else ["group"] * (table.find("group") is not None)
    factors = cells.chosen_columns(table.columns, names)
    if not factors:
        return read_one(table, options)
    levels = [cells.labels(column, options.notes) for column in factors]
    for column, values in zip(factors, levels):
        cells.require_filled(column, values)
    rows: dict[tuple[str, ...], list[int]] = {}
    for i, key in enumerate(zip(*levels)):
        rows.setdefault(key, []).append(i)
    rest = Table([column for column in table.columns if column not in factors], True)
    return Groups(
        {key: read_one(rest.subset(own), options) for key, own in rows.items()},
        [column.name for column in factors],
    )


def read_sheet(table: Table, options: Options) -> BatchCounts:
    totals = table.find("occasion") is None and (
        table.find("n_occasions") is not None or options.kind == "pooled"
    )
    table, place, occasions = _totals_rows(table, options) if totals else _occasion_rows(table, options)
    pooled = place is None
    bare = Design(occasions)
    period = np.flatnonzero(occasions) if place is None else calendar_of(bare).period_of[place]
    place = period if place is None else place
    width = bare.n_periods if pooled else bare.n_occasions

    absent = sorted(set(range(width)) - set(place.tolist()))
    if absent and not pooled:
        options.notes.assume(
            "There is no row for "
            f"{'; '.join(map(calendar_of(bare).place, absent[:10]))}{' and others' * (len(absent) > 10)}, "
            "which was taken to be skipped."
        )
    skipped_column = table.find("skipped")
    flagged = place[cells.flags(skipped_column)].tolist() if skipped_column else []
    if pooled and flagged:
        raise DataError(
            "A row of totals cannot be marked skipped. Leave the row out, or give it n_occasions 0."
        )
    skipped = [] if pooled else [calendar_of(bare).pairs[t] for t in absent + flagged]
    given = options.design.skipped if options.design else ()
    idle = np.array(
        [not pooled and calendar_of(bare).pairs[t] in (*skipped, *given) for t in place], dtype=bool
    )

    def spread(column: Column | None, may_be_blank: np.ndarray | bool) -> np.ndarray:
        values = np.zeros(width, dtype=np.int64)
        if column is not None:
            values[place] = cells.counts(column, may_be_blank)
        return values

    marked = spread(table.need("marked", "the animals newly marked"), idle)
    released = np.where(
        (np.arange(width) if pooled else calendar_of(bare).period_of) == np.arange(bare.n_periods)[:, None],
        marked,
        0,
    )
    at_large = np.cumsum(released, axis=1) - (0 if pooled else released)
    possible = recapture_cells(bare, pooled) & (at_large > 0)
    others = [column for column in table.others(*_KNOWN) if not column.name.startswith("lost_")]
    batches = _batch_columns(others, possible[:, place], released.sum(axis=1) > 0, options)
    losses = {column.name[5:]: column for column in table.columns if column.name.startswith("lost_")}
    for name in losses.keys() - {column.name for column in batches.values()}:
        raise DataError(
            f"{losses[name].heading.capitalize()} names no batch. Call it lost_ and a batch's column."
        )
    recaptured, lost_recaptured = np.zeros((2, bare.n_periods, width), dtype=np.int64)
    for k, column in batches.items():
        try:
            recaptured[k] = spread(column, idle | ~possible[k, place])
        except DataError as error:
            order = f" By its place among the batches, this column is that of period {k + 1}."
            raise DataError(str(error) + order * (not _NUMBERED.fullmatch(column.name))) from None
        lost_recaptured[k] = spread(losses.get(column.name), True)
        most = at_large[k] * (np.array(occasions) if pooled else 1)
        for i in np.flatnonzero(recaptured[k, place] > (most * possible[k])[place]):
            cause = (
                f"more than its {at_large[k, place[i]]} marked animals could give"
                if possible[k, place[i]]
                else "before any of that batch was marked"
            )
            raise column.error(
                i,
                f"{recaptured[k, place[i]]} recaptures, {cause}. Check the count, and that the batches "
                "stand in marking order.",
            )

    unmarked, lost = spread(table.find("unmarked"), idle), spread(table.find("lost"), True)
    listed = marked + unmarked + lost + recaptured.sum(axis=0)
    unmarked[place] += _unlisted_catch(table, listed[place], idle, options)

    covariates = {}
    for column in (column for column in others if column not in batches.values() and column.name):
        values = dict(zip(place.tolist(), cells.covariate(column, options.notes)))
        covariates[column.name] = [values.get(position) for position in range(width)]
        options.notes.say(f"{column.heading.capitalize()} is a covariate, {column.name} in formulas.")
    date_column = table.find("date")
    if date_column and options.time_unit is None:
        options.notes.say(
            "The dates do not set the intervals; a time unit (time_unit= or --time-unit DAYS) would make "
            "them."
        )
    dates = (
        cells.dates(date_column, options.dayfirst, options.notes)
        if date_column and options.time_unit
        else None
    )
    counts = BatchCounts(
        marked,
        recaptured,
        options.settle(
            occasions, dates=schedule.period_dates(dates, period), covariates=covariates, skipped=skipped
        ),
        pooled=pooled,
        unmarked=unmarked,
        lost=lost,
        lost_recaptured=lost_recaptured,
        names=[
            batches[k].title if k in batches and not _NUMBERED.fullmatch(batches[k].name) else f"batch{k + 1}"
            for k in range(bare.n_periods)
        ],
    )
    return counts.totals() if options.kind == "pooled" else counts


def _unlisted_catch(table: Table, listed: np.ndarray, idle: np.ndarray, options: Options) -> np.ndarray | int:
    """The animals that a column of the total caught has beyond those `listed` in the other columns."""
    for total in (column for column in table.columns if column.role == "total"):
        for i, cell in enumerate(total.cells):
            if cell.isdecimal() and cell != str(listed[i]):
                options.notes.assume(
                    f"Row {total.rows[i]} has {cell} in {total.heading}, but its counts sum to {listed[i]}. "
                    "The column was not used; if it is the total caught, call it `caught`."
                )
                break
    if (column := table.find("caught")) is None:
        return 0
    rest = cells.counts(column, idle) - listed
    for i in np.flatnonzero(rest != 0 if table.find("unmarked") else rest < 0).tolist():
        raise column.error(
            i,
            f"the total caught is {column.cells[i]}, but the row's other counts sum to {listed[i]}. Correct "
            "the row, or rename this column if it is not the total.",
        )
    if rest.any():
        options.notes.assume(
            "Animals caught but neither recaptured nor marked were taken to be released unmarked."
        )
    return rest


def _totals_rows(table: Table, options: Options) -> tuple[Table, None, list[int]]:
    """The rows in order, and the occasions of each period."""
    column, sizes = table.need("period", "the period of each row"), table.find("n_occasions")
    period = schedule.period_numbers(column, options)
    _require_distinct(column, period)
    occasions = np.zeros(period.max() + 1, dtype=np.int64)
    if sizes is not None:
        occasions[period] = cells.counts(sizes)
    elif options.design is None or options.design.n_periods != len(occasions):
        raise DataError(
            f"Totals of {len(occasions)} periods need the occasions of each. Add a column n_occasions, or "
            "give the design."
        )
    else:
        occasions[period] = np.array(options.design.occasions)[period]
    return table.subset([i for i in np.argsort(period) if occasions[period[i]]]), None, occasions.tolist()


def _occasion_rows(table: Table, options: Options) -> tuple[Table, np.ndarray | None, list[int]]:
    """The rows in order, the occasion of each in the whole study, and the occasions of each period."""
    periods, numbers, dates = table.find("period"), table.find("occasion"), table.find("date")
    when = (
        cells.dates(dates, options.dayfirst, options.notes) if dates and not (periods and numbers) else None
    )
    if periods is not None:
        period = schedule.period_numbers(_filled_down(periods) if numbers else periods, options, when)
        if numbers is None and len(set(period)) == len(period):
            if options.design is not None and max(options.design.occasions) > 1:
                return _totals_rows(table, options)
            if options.design is None:
                options.notes.hints.append("If the rows are period totals, add a column n_occasions.")
                options.notes.assume(
                    "There is one row for each period and no column n_occasions, so each period was taken "
                    "to be one occasion."
                )
    elif when is not None and (options.gap is not None or numbers is None):
        period, numbers = schedule.periods_of_dates(when, options), None
    else:
        through = schedule.occasion_numbers(
            table.need("occasion", "the occasion of each row"), np.zeros(len(table), dtype=np.int64)
        )
        sizes = options.occasions_for(through.max() + 1)
        period = np.repeat(np.arange(len(sizes)), sizes)[through]
    if numbers is not None:
        occasion = schedule.occasion_numbers(numbers, period)
    else:
        order = np.arange(len(period)) if when is None else np.array([date.toordinal() for date in when])
        occasion = np.array(
            [np.sum((period == k) & (order < position)) for k, position in zip(period, order)]
        )
    occasions = schedule.sizes_of(period, occasion)
    place = np.cumsum([0, *occasions])[period] + occasion
    _require_distinct(numbers or periods or table.columns[0], place)
    return table.subset(np.argsort(place).tolist()), np.sort(place), occasions


def _filled_down(column: Column) -> Column:
    """A merged cell is saved as its value and then blanks."""
    filled = list(column.cells)
    for i in range(1, len(filled)):
        filled[i] = filled[i] or filled[i - 1]
    return replace(column, cells=filled)


def _require_distinct(column: Column, place: np.ndarray) -> None:
    first: dict[int, int] = {}
    for i, position in enumerate(place.tolist()):
        if first.setdefault(position, i) != i:
            raise column.error(
                i,
                f"this repeats row {column.rows[first[position]]}. Keep one row; if they are different "
                "groups, name the column that tells them apart (groups= or --groups).",
            )


def _batch_columns(
    columns: list[Column], possible: np.ndarray, marked: np.ndarray, options: Options
) -> dict[int, Column]:
    """Each period's batch.

    `possible` says where it can be recaptured, and `marked` whether it has animals.
    """
    needed = np.flatnonzero(possible.any(axis=1)).tolist()
    numbered = [
        (int(match[1]) - 1, column) for column in columns if (match := _NUMBERED.fullmatch(column.name))
    ]
    if numbered:
        batches = dict(numbered)
        for k, column in numbered:
            if batches[k] is not column or not 0 <= k < len(possible):
                raise DataError(
                    f"{column.heading.capitalize()} is a second column for its batch, or is not among the "
                    f"{len(possible)} periods. Number each batch by the period in which it was marked."
                )
        for k in set(needed) - batches.keys():
            raise DataError(
                f"There is no column for batch {k + 1}, which could have been recaptured. Add batch{k + 1}."
            )
        return batches
    named = [
        column
        for column in columns
        if column.name.startswith("batch") or any(map(_COLOURS.fullmatch, column.name.split("_")))
    ]
    whole = [column for column in columns if all(map(cells.looks_like_count, column.cells))]
    candidates = [named, whole] if named else [whole, columns]
    for found in candidates:
        for periods in (list(range(len(possible))), np.flatnonzero(marked).tolist(), needed):
            if len(found) == len(periods):
                (options.notes.say if found is named else options.notes.assume)(
                    "The batches are "
                    + ", ".join(f"{column.title} (period {k + 1})" for k, column in zip(periods, found))
                    + "."
                )
                return dict(zip(periods, found))
    raise DataError(
        f"lmte takes one batch for each period. The sheet needs a column for each of {len(needed)}, but "
        f"which of {[column.title for column in columns]} they are is not clear. Name them batch1, batch2, "
        "... or batch_red, batch_blue, ..., in marking order."
    )
