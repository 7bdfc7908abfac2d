"""Assign each row of capture records, surveys or grouped counts to an occasion of the study."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmte.data import Design, calendar_of
from lmte.readers.schedule import numbering
from lmte.readers.schedule.site_schedules import first_days, note_mismatch, occasions_of_days, shared_periods
from lmte.readers.table import Column, InputTable, Notes, ReadOptions, first_true
from lmte.readers.table.dates import days_if_clear, parse_dates
from lmte.readers.table.notes import DatedRows


@dataclass(frozen=True)
class Timetable:
    """The occasions of a study, and the occasion to which each row of a table belongs."""

    when: np.ndarray  # each row's occasion in the whole study, from 0
    sizes: list[int]  # the number of occasions in each period
    starts: list[int] | None  # the first day of each period, if there are dates

    def design(
        self,
        sampled: np.ndarray | None,
        options: ReadOptions,
        covariates: Any = None,
        surveyed: Mapping[str, np.ndarray | None] | None = None,
    ) -> Design:
        """Return the design of a group that was sampled on these occasions, or on all if they are None.

        With states, `surveyed` has the occasions of each in the same way.
        """
        pairs, surveyed = calendar_of(Design(self.sizes)).pairs, surveyed or {}
        skipped = [
            (*pairs[t], *state)
            for state, occasions in [((), sampled), *(((name,), when) for name, when in surveyed.items())]
            if occasions is not None
            for t in np.setdiff1d(range(len(pairs)), occasions)
        ]
        return options.make_design(
            self.sizes, starts=self.starts, covariates=covariates, skipped=skipped, states=list(surveyed)
        )


def days_of(table: InputTable, options: ReadOptions) -> np.ndarray | None:
    """Return each row's date as a day number, or None if there are no usable dates.

    Numbered occasions need no dates, so beside them a column that cannot be parsed is no error.
    """
    if (column := table.find("date")) is None:
        return None
    periods = table.find("period")
    named = periods is not None and not periods.cells[0].isdecimal()
    needed = table.find("occasion") is None or named or options.needs_dates
    day = parse_dates(column, options) if needed else days_if_clear(column, options)
    if table.find("occasion") is None:
        _note_midnight(column, options.notes)
    return day


def _note_midnight(column: Column, notes: Notes) -> None:
    """Warn if the times of capture run through the night, which calendar days would split."""
    clock_time = re.compile(r"(\d{1,2}):\d\d(?::\d\d)?(?![\d:]| ?[aApP]\.?[mM])")
    times = map(clock_time.search, set(column.cells))
    hours = {int(time[1]) for time in times if time}
    if hours & {21, 22, 23} and hours & {0, 1, 2, 3} and not hours & set(range(10, 16)):
        notes.assume(
            f"The times in {column} run through the night, but an occasion is a calendar day, so "
            "midnight splits each night. Give each night its own date, or its number (--column "
            "occasion=NAME)."
        )


def make_timetable(
    table: InputTable, day: np.ndarray | None, site: np.ndarray, options: ReadOptions
) -> Timetable:
    """Return the timetable of a table, from its periods, occasions and dates.

    Rows with the same number in `site` share a schedule.
    """
    periods, numbers = table.find("period"), table.find("occasion")
    if periods is not None:
        period = _stated_periods(periods, day, site, numbers is None, options)
    elif numbers is not None:
        period = _periods_of_numbers(numbers, day, site, options)
    else:
        table.require("date", "when each capture was made")
        # Animals move between states, so a period must mean the same days in all of them.
        period = _periods_of_days(np.asarray(day), 0 * site if table.having("state") else site, options)
    if numbers is None:
        occasion = np.zeros_like(period) if day is None else occasions_of_days(day, site, period)
        sizes = numbering.count_occasions(period, occasion)
    else:
        through = periods is None and options.gap is None
        occasion, sizes = _numbered_occasions(numbers, period, through, options)
    # A design past the size limits is refused here, before a matrix takes its memory.
    Design(sizes)
    starts = None
    if day is not None:
        starts = numbering.period_starts(day, period, site)
        options.notes.dated += [DatedRows(day[site == one], period[site == one]) for one in np.unique(site)]
        if options.time_unit is not None:
            note_mismatch(day, site, period, options.notes)
    if table.having("date") and len(sizes) > 1:
        numbering.note_intervals(starts, options)
    return Timetable(np.cumsum([0, *sizes])[period] + occasion, sizes, starts)


def _stated_periods(
    column: Column, day: np.ndarray | None, site: np.ndarray, by_date: bool, options: ReadOptions
) -> np.ndarray:
    """Return each row's period from a column of periods, checked against any dates.

    `by_date` says that the dates give the occasions, so that periods must not overlap at a site.
    """
    period = numbering.period_numbers(column, options, day)
    if day is not None:
        for one_site in np.unique(site):
            rows = np.flatnonzero(site == one_site)
            if by_date:
                _require_in_order(column.subset(rows.tolist()), day[rows], period[rows])
            numbering.require_gap_agrees(column, day[rows], period[rows], options)
    return period


def _require_in_order(column: Column, day: np.ndarray, period: np.ndarray) -> None:
    """Raise an error if the dates of two periods overlap."""
    _, first, rank = np.unique(day, return_index=True, return_inverse=True)
    misplaced = (period != period[first][rank]) | (period < np.maximum.accumulate(period[first])[rank])
    if (i := first_true(misplaced)) is not None:
        raise column.error(
            i,
            f"{datetime.date.fromordinal(day[i])} lies among the dates of another period. Check this row's "
            "date and period, and those around it. If the column does not hold periods, give --column "
            "period=none; if places have their own, name them with --groups.",
        )


def _periods_of_days(day: np.ndarray, site: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return each row's period from its date alone."""
    days_by_site = [len(np.unique(day[site == one_site])) for one_site in np.unique(site)]
    if len(days_by_site) > 1 and options.gap is not None:
        options.notes.used.add("gap")
        return shared_periods(day, site, options)
    if options.gap is None and options.design and set(days_by_site) == {options.design.n_occasions}:
        period = np.zeros(len(day), dtype=np.int64)
        for one_site in np.unique(site):
            period[site == one_site] = numbering.periods_of_dates(day[site == one_site], options)
        return period
    return numbering.periods_of_dates(day, options)


def _periods_of_numbers(
    column: Column, day: np.ndarray | None, site: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """Return each row's period, where there is a column of occasions but none of periods.

    The occasions are taken to be numbered through the study, unless the dates show that the numbers start
    again.
    """
    number = numbering.occasion_numbers(column)
    if day is not None:
        first = first_days(day, site, number)
        last = -first_days(-day, site, number)
        longest_visit, whole_study = (last - first).max(), first.max() - first.min()  # each is by site
        if len(first) > 1 and (longest_visit > whole_study + (options.gap or 0)).any():
            options.notes.hints.append(f"The numbers in {column} start again, so they give no periods.")
            return _periods_of_days(day, site, options)
        if options.gap is not None:
            began = first.min(axis=1)
            return numbering.periods_of_dates(began[number].to_numpy(dtype=np.int64), options)
    if options.design is not None and number.max() < options.design.n_occasions:
        sizes = list(options.design.occasions)
    else:
        sizes = list(options.period_sizes(number.max() + 1))
    return np.repeat(np.arange(len(sizes)), sizes)[number]


def _numbered_occasions(
    column: Column, period: np.ndarray, through: bool, options: ReadOptions
) -> tuple[np.ndarray, list[int]]:
    """Return each row's occasion in its period, and the number of occasions in each period.

    An occasion with no catch has no record, so the user's design may have more than the file shows. `through`
    says that the numbers run through the study.
    """
    given = list(options.design.occasions) if options.design else []
    if through:
        number = numbering.occasion_numbers(column)
        sizes = given or [1] * (number.max() + 1)
        occasion = number - np.cumsum([0, *sizes])[period]
        if (occasion >= 0).all():
            return occasion, sizes
    occasion = numbering.occasion_numbers(column, period)
    sizes = numbering.count_occasions(period, occasion)
    fits = len(sizes) <= len(given) and all(found <= most for found, most in zip(sizes, given))
    return occasion, given if fits else sizes
