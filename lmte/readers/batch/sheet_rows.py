"""The period and occasion of each row of a field sheet."""

from __future__ import annotations

import numpy as np

from lmte.data import calendar_of
from lmte.errors import DataError
from lmte.readers.schedule import numbering
from lmte.readers.table import cells
from lmte.readers.table.dates import read_dates
from lmte.readers.table.grid import Column, Table
from lmte.readers.table.read_options import Options


def totals_rows(table: Table, options: Options) -> tuple[Table, None, list[int]]:
    """The rows in order, and the occasions of each period."""
    column, sizes = table.need("period", "the period of each row"), table.find("n_occasions")
    period = numbering.period_numbers(column, options)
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


def occasion_rows(table: Table, options: Options) -> tuple[Table, np.ndarray | None, list[int]]:
    """The rows in order, the occasion of each in the whole study, and the occasions of each period."""
    periods, numbers, dates = table.find("period"), table.find("occasion"), table.find("date")
    when = read_dates(dates, options) if dates and not (periods and numbers) else None
    if periods is not None:
        period = numbering.period_numbers(cells.filled_down(periods) if numbers else periods, options, when)
        if numbers is None and len(set(period)) == len(period):
            if options.design is not None and max(options.design.occasions) > 1:
                return totals_rows(table, options)
            if options.design is None:
                options.notes.hints.append("If the rows are period totals, add a column n_occasions.")
                options.notes.assume(
                    "There is one row for each period and no column n_occasions, so each period was taken "
                    "to be one occasion."
                )
    elif when is not None and (options.gap is not None or numbers is None):
        period, numbers = numbering.periods_of_dates(when, options), None
    else:
        column = table.need("occasion", "the occasion of each row")
        place = numbering.occasion_numbers(column, np.zeros(len(table), dtype=np.int64))
        return _in_order(table, column, place, list(options.occasions_for(_reach(place.max() + 1, options))))
    if numbers is not None:
        occasion = numbering.occasion_numbers(numbers, period)
    else:
        order = np.arange(len(period)) if when is None else np.array([date.toordinal() for date in when])
        occasion = np.array(
            [np.sum((period == k) & (order < position)) for k, position in zip(period, order)]
        )
    occasions = numbering.sizes_of(period, occasion)
    place = np.cumsum([0, *occasions])[period] + occasion
    if len(occasions) == 1:
        occasions = [_reach(occasions[0], options)]
    return _in_order(table, numbers or periods or table.columns[0], place, occasions)


def _reach(last: int, options: Options) -> int:
    """The occasions of the study. Those after the last row count if the design has them as skipped."""
    design = options.design
    if design is None or last > design.n_occasions or calendar_of(design).sampled[last:].any():
        return last
    return design.n_occasions


def _in_order(
    table: Table, column: Column, place: np.ndarray, occasions: list[int]
) -> tuple[Table, np.ndarray, list[int]]:
    _require_distinct(column, place)
    return table.subset(np.argsort(place).tolist()), np.sort(place), occasions


def _require_distinct(column: Column, place: np.ndarray) -> None:
    first: dict[int, int] = {}
    for i, position in enumerate(place.tolist()):
        if first.setdefault(position, i) != i:
            raise column.error(
                i,
                f"this repeats row {column.rows[first[position]]}. Keep one row; if they are different "
                "groups, name the column that tells them apart (groups= or --groups).",
            )
