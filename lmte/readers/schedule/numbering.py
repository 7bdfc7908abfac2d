"""Number the primary periods and secondary occasions of rows, from columns of names, numbers or dates.

`day` always holds each row's date as a day number.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lmte.data.design import MAX_OCCASIONS
from lmte.readers.schedule import site_schedules
from lmte.readers.schedule.gaps import natural_gap, split_at, visits_of
from lmte.readers.table import Column, InputTable, ReadError, ReadOptions, cells, first_true, listed, remedy
from lmte.readers.table.dates import parse_dates
from lmte.readers.table.grid import same_partition

# Intervals are uneven if the longest is more than this many times the shortest.
_UNEVEN = 1.5


def period_numbers(column: Column, options: ReadOptions, day: np.ndarray | None = None) -> np.ndarray:
    """Parse a column of periods, and return each row's period counted from 0.

    Numbers that start at 1 are the periods themselves, so one that is missing is a skipped period. Other
    numbers are ranked, and names are ordered by `day` if it is given.
    """
    names = cells.parse_labels(column, options.notes)
    cells.require_filled(column, names)
    numeric = [bool(re.fullmatch(r"\d{1,6}([.,]0+)?", name)) for name in names]
    if 2 * sum(numeric) > len(names) > sum(numeric):
        i = numeric.index(False)
        raise column.error(i, f"{names[i]!r} is not a whole number, as the other periods are. Correct it.")
    if all(numeric):
        numbers = cells.parse_counts(column)
        distinct = np.unique(numbers)
        if distinct[0] == 1 and distinct[-1] <= MAX_OCCASIONS:
            if missing := sorted(set(range(1, distinct[-1])) - set(distinct.tolist())):
                options.notes.assume(
                    f"There are no rows for period {', '.join(map(str, missing[:10]))}, which was taken to "
                    "be skipped."
                )
            return numbers - 1
        options.check_spacing(distinct.tolist())
        return np.searchsorted(distinct, numbers)
    if day is None:
        order = _order_of_names(column, names, options)
    else:
        order = list(dict.fromkeys(name for _, name in sorted(zip(day.tolist(), names))))
    options.notes.say(f"The periods, in order, are {', '.join(order[:30])}.")
    number = {name: k for k, name in enumerate(order)}
    return np.array([number[name] for name in names])


def _order_of_names(column: Column, names: list[str], options: ReadOptions) -> list[str]:
    """Order the names of periods by the numbers in them, or else as they come in the file."""
    order = list(dict.fromkeys(names))
    numbered = [re.fullmatch(r"(\D*)(\d{1,6})", name) for name in order]
    if all(numbered) and len({match[1] for match in numbered if match}) == 1:
        return sorted(order, key=lambda name: int(re.sub(r"\D", "", name)))
    position = {name: k for k, name in enumerate(order)}
    for i in range(1, len(names)):
        if position[names[i]] < position[names[i - 1]]:
            raise column.error(
                i,
                f"{names[i]!r} comes both before and after {names[i - 1]!r}, so the order of the periods is "
                "not known. Number the periods, sort the rows by period, or add a `date` column.",
            )
    options.notes.assume(f"The periods were taken to follow in the file's order: {', '.join(order[:30])}.")
    return order


def occasion_numbers(column: Column, period: np.ndarray | None = None) -> np.ndarray:
    """Parse a column of occasions, and return each row's occasion within its period, from 0.

    The file may number them within periods or through the study. With no `period`, the study is taken as one.
    """
    numbers = cells.parse_counts(column)
    if (i := first_true((numbers < 1) | (numbers > MAX_OCCASIONS))) is not None:
        raise column.error(i, f"{numbers[i]} is not an occasion. Count them from 1, up to {MAX_OCCASIONS:,}.")
    if period is None:
        return numbers - 1
    present = np.unique(period)
    first, last = (np.array([extreme(numbers[period == k]) for k in present]) for extreme in (np.min, np.max))
    if len(present) > 1 and (first[1:] > last[:-1]).all():
        return numbers - 1 - np.concatenate([[0], last[:-1]])[np.searchsorted(present, period)]
    return numbers - 1


def count_occasions(period: np.ndarray, occasion: np.ndarray) -> list[int]:
    """Return the number of occasions in each period."""
    sizes = np.zeros(period.max() + 1, dtype=np.int64)
    np.maximum.at(sizes, period, occasion + 1)
    return sizes.tolist()


def periods_of_dates(day: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return each row's period from its date: split at the user's gap, or else by the design."""
    distinct, rank = np.unique(day, return_inverse=True)
    if options.gap is not None:
        options.notes.used.add("gap")
        number = split_at(distinct, options.gap)
    elif options.design is not None:
        number = np.repeat(np.arange(options.design.n_periods), options.period_sizes(len(distinct)))
    else:
        gaps, suggested = np.unique(np.diff(distinct)).tolist(), remedy(gap=natural_gap(distinct))
        raise ReadError(
            "The file has dates, but does not say which period each belongs to. Add a `period` column, or "
            "give the longest gap within a period (gap= or --gap DAYS; 0 makes every date a period). The "
            f"gaps here are [{listed(gaps, 15)}] days, which suggests {suggested}. For capture "
            "records, a table of the survey days (surveys= or --surveys FILE) can give the periods too.",
            suggested,
        )
    return number[rank]


def with_visits_as_periods(table: InputTable, options: ReadOptions) -> InputTable:
    """Give the role `period` to a column whose values follow the clusters of the dates, if nothing
    else can.
    """
    is_settled = options.gap is not None or options.design is not None or "period" in options.columns
    if is_settled or table.having("period", "occasion") or (dates := table.find("date")) is None:
        return table
    day = parse_dates(dates, options)
    visits = [(column, visits_of(column, day)) for column in table.having(None, "remark")]
    found = [(column, visit) for column, visit in visits if visit is not None]
    if not found or any((visit != found[0][1]).any() for _, visit in found):
        return table
    return table.with_role("period", [found[0][0]], guessed=True)


def require_gap_agrees(column: Column, day: np.ndarray, period: np.ndarray, options: ReadOptions) -> None:
    """Raise an error if the user's gap gives other periods than the column of periods does."""
    if options.gap is None:
        return
    by_gap = periods_of_dates(day, options).tolist()
    if not same_partition(by_gap, period.tolist()):
        raise ReadError(
            f"{column.opening} gives {len(set(period.tolist()))} period(s), and a gap of {options.gap:g} "
            f"days gives {len(set(by_gap))} other(s). Leave out the gap, or set the column aside with "
            "--column period=none.",
            remedy(gap=None),
        )


def note_intervals(starts: Sequence[int] | None, options: ReadOptions) -> None:
    """Note that the dates did not set the intervals, with a warning if the periods are uneven.

    `starts` has the first day of each period, or is None if the dates were not parsed.
    """
    in_design = options.design is not None and set(options.design.intervals) != {1}
    if in_design or options.time_unit is not None or options.intervals is not None:
        return
    days = [later - earlier for earlier, later in pairwise(starts or ())]
    if days and max(days) > _UNEVEN * min(days):
        options.notes.assume(
            f"The periods are {min(days)} to {max(days)} days apart, but were taken as evenly spaced, so a "
            "constant survival would be wrong. For survival per unit of time, give a unit such as 30 or 365 "
            "days (time_unit= or --time-unit DAYS)."
        )
    else:
        options.notes.say(
            "The dates do not set the intervals; a time unit (time_unit= or --time-unit DAYS) would."
        )


def period_starts(day: np.ndarray, period: np.ndarray, site: np.ndarray | None = None) -> list[int]:
    """Return the first day of each period, averaged over the sites if they have separate schedules.

    A skipped period is placed evenly between its neighbours.
    """
    first = site_schedules.first_days(day, np.zeros_like(day) if site is None else site, period).mean(axis=1)
    return [int(start + 0.5) for start in np.interp(np.arange(period.max() + 1), first.index, first)]
