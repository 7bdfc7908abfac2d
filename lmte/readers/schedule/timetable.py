"""The period and occasion of each row of capture records or surveys."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmte.data import Design, calendar_of
from lmte.errors import DataError
from lmte.readers.schedule import numbering, site_schedules
from lmte.readers.table import Column, Notes, Options, Table, first_true
from lmte.readers.table.dates import read_dates


@dataclass(frozen=True)
class Timetable:
    """The occasions of a study, and the occasion to which each row of a table belongs."""

    when: np.ndarray  # each row's occasion in the whole study, from 0
    sizes: list[int]  # the number of occasions in each period
    starts: list[int] | None  # the first day of each period, if there are dates

    def design(self, sampled: np.ndarray | None, options: Options, covariates: Any = None) -> Design:
        """Return the design of a group that was sampled on these occasions, or on all if they are None."""
        pairs = calendar_of(Design(self.sizes)).pairs
        skipped = [] if sampled is None else [pairs[t] for t in np.setdiff1d(range(len(pairs)), sampled)]
        return options.settle(self.sizes, starts=self.starts, covariates=covariates, skipped=skipped)


def days_of(table: Table, options: Options) -> np.ndarray | None:
    """Each row's day. Numbered occasions need no dates, so there a column that cannot be read is no error."""
    if (column := table.find("date")) is None:
        return None
    periods = table.find("period")
    named = periods is not None and not periods.cells[0].isdecimal()
    needed = table.find("occasion") is None or named or options.concern_dates
    try:
        day = read_dates(column, options if needed else replace(options, notes=Notes()))
    except DataError:
        if needed:
            raise
        return None
    if table.find("occasion") is None:
        _mention_midnight(column, options.notes)
    return day


def _mention_midnight(column: Column, notes: Notes) -> None:
    times = (
        re.search(r"(\d{1,2}):\d\d(?::\d\d)?(?![\d:]| ?[aApP]\.?[mM])", cell) for cell in set(column.cells)
    )
    hours = {int(time[1]) for time in times if time}
    if hours & {21, 22, 23} and hours & {0, 1, 2, 3} and not hours & set(range(10, 16)):
        notes.assume(
            f"The times in {column} run through the night, but an occasion is a calendar day, so "
            "midnight splits each night. Give each night its own date, or its number (--column "
            "occasion=NAME)."
        )


def lay_out(table: Table, day: np.ndarray | None, place: np.ndarray, options: Options) -> Timetable:
    """Rows with the same `place` share a schedule."""
    periods, numbers = table.find("period"), table.find("occasion")
    if periods is not None:
        period = _stated_periods(periods, day, place, numbers is None, options)
    elif numbers is not None:
        period = _periods_of_numbers(numbers, day, place, options)
    else:
        table.need("date", "when each capture was made")
        period = _periods_of_days(np.asarray(day), place, options)
    if numbers is None:
        occasion = (
            np.zeros_like(period) if day is None else site_schedules.occasions_of_days(day, place, period)
        )
        sizes = numbering.sizes_of(period, occasion)
    else:
        occasion, sizes = _numbered(numbers, period, periods is None and options.gap is None, options)
    # A design past the size limits is refused here, before a matrix takes its memory.
    Design(sizes)
    starts = None
    if day is not None:
        starts = numbering.period_starts(day, period, place)
        if options.time_unit is not None:
            site_schedules.mention_mismatch(day, place, period, options.notes)
    if table.having("date") and len(sizes) > 1:
        numbering.mention_intervals(starts, options)
    return Timetable(np.cumsum([0, *sizes])[period] + occasion, sizes, starts)


def _stated_periods(
    column: Column, day: np.ndarray | None, place: np.ndarray, by_date: bool, options: Options
) -> np.ndarray:
    period = numbering.period_numbers(column, options, day)
    if day is not None:
        for one_site in np.unique(place):
            rows = np.flatnonzero(place == one_site)
            if by_date:
                _require_in_order(column.subset(rows.tolist()), day[rows], period[rows])
            numbering.require_gap_agrees(column, day[rows], period[rows], options)
    return period


def _require_in_order(column: Column, day: np.ndarray, period: np.ndarray) -> None:
    _, first, rank = np.unique(day, return_index=True, return_inverse=True)
    misplaced = (period != period[first][rank]) | (period < np.maximum.accumulate(period[first])[rank])
    if (i := first_true(misplaced)) is not None:
        raise column.error(
            i,
            f"{datetime.date.fromordinal(day[i])} lies among the dates of another period. Check this row's "
            "date and period, and those around it. If the column does not hold periods, give --column "
            "period=none; if places have their own, name them with --groups.",
        )


def _periods_of_days(day: np.ndarray, place: np.ndarray, options: Options) -> np.ndarray:
    days_by_site = [len(np.unique(day[place == own])) for own in np.unique(place)]
    if len(days_by_site) > 1 and options.gap is not None:
        options.notes.used.add("gap")
        return site_schedules.shared_periods(day, place, options)
    if options.gap is None and options.design and set(days_by_site) == {options.design.n_occasions}:
        period = np.zeros(len(day), dtype=np.int64)
        for own in np.unique(place):
            period[place == own] = numbering.periods_of_dates(day[place == own], options)
        return period
    return numbering.periods_of_dates(day, options)


def _periods_of_numbers(
    column: Column, day: np.ndarray | None, place: np.ndarray, options: Options
) -> np.ndarray:
    """Occasions are numbered through the study, unless the dates show that the numbers start again."""
    number = numbering.occasion_numbers(column)
    if day is not None:
        first = site_schedules.first_days(day, place, number)
        last = -site_schedules.first_days(-day, place, number)
        restarts = (
            len(first) > 1 and ((last - first).max() > first.max() - first.min() + (options.gap or 0)).any()
        )
        if restarts:
            options.notes.hints.append(f"The numbers in {column} start again, so they give no periods.")
            return _periods_of_days(day, place, options)
        if options.gap is not None:
            began = first.min(axis=1)
            return numbering.periods_of_dates(began[number].to_numpy(dtype=np.int64), options)
    if options.design is not None and number.max() < options.design.n_occasions:
        sizes = list(options.design.occasions)
    else:
        sizes = list(options.occasions_for(number.max() + 1))
    return np.repeat(np.arange(len(sizes)), sizes)[number]


def _numbered(
    column: Column, period: np.ndarray, through: bool, options: Options
) -> tuple[np.ndarray, list[int]]:
    """Each row's occasion, and the occasions of each period. One with no catch has no record."""
    given = list(options.design.occasions) if options.design else []
    if through:
        number = numbering.occasion_numbers(column)
        sizes = given or [1] * (number.max() + 1)
        occasion = number - np.cumsum([0, *sizes])[period]
        if (occasion >= 0).all():
            return occasion, sizes
    occasion = numbering.occasion_numbers(column, period)
    sizes = numbering.sizes_of(period, occasion)
    fits = len(sizes) <= len(given) and all(found <= most for found, most in zip(sizes, given))
    return occasion, given if fits else sizes
