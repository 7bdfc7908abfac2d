"""Detect groups, such as sites, that were sampled on different days, and line up their periods.

The arrays `day`, `site`, `group` and `period` have a number for each row of a table.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lmte.readers.table import Column, Notes, ReadOptions
from lmte.readers.table.vocabulary import suggests

# The largest relative difference between a site's interval and the shared one that still lines them up.
_TOLERANCE = 0.1


def row_codes(*columns: Sequence[object] | np.ndarray) -> np.ndarray:
    """Number the rows from 0, so that those that agree in all the columns have the same number."""
    return pd.factorize(pd.Series(list(zip(*columns)), dtype=object))[0]


def absence_z_score(group: np.ndarray, day: np.ndarray) -> float:
    """Return a z-score for how often groups have no capture on a day, if all were sampled every day.

    Under that hypothesis a day's captures fall among the groups in proportion to their totals. Each empty
    cell of the table of groups by days is weighted by minus the log of its probability.
    """
    table = pd.crosstab(group, day).to_numpy()
    if len(table) < 2:
        return 0.0
    weight = -np.outer(np.log1p(-table.sum(axis=1) / table.sum()), table.sum(axis=0))
    p_empty = np.exp(-weight)
    spread = math.sqrt((p_empty * (1 - p_empty) * weight**2).sum() + 1)
    return float((weight * ((table == 0) - p_empty)).sum() / spread)


def has_separate_schedules(column: Column, day: np.ndarray) -> bool:
    """Return whether the groups in a column, such as sites, seem to have been sampled on different days.

    The evidence is the share of days on which only one group has captures, and `absence_z_score`. Under a
    heading that names a site, a share of 1 or a z-score above 3 is enough. Other headings need both a share
    of 0.8 and a z-score above 2. A sex or an age class never qualifies, since its absence from a catch is
    information.
    """
    if suggests(column.heading, "trait") or len(set(column.cells)) < 2:
        return False
    group = row_codes(column.cells)
    share_alone = np.mean(pd.Series(group).groupby(day).nunique().to_numpy() == 1)
    if suggests(column.heading, "site"):
        return bool(share_alone == 1 or absence_z_score(group, day) > 3)
    return bool(share_alone >= 0.8 and absence_z_score(group, day) > 2)


def shared_periods(day: np.ndarray, site: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return each row's period, numbered alike for sites that were sampled on different days.

    Each site's days are split into sessions wherever they are more than `gap` apart. Sessions of different
    sites make one period if they start within half the shortest interval between one site's sessions, or
    within `gap` if that is longer. Only `gap` counts if a time unit is given and a site's intervals would
    otherwise be more than 10% from the shared ones.
    """
    gap, start_day = options.gap or 0, np.zeros(len(day), dtype=np.int64)
    intervals: list[int] = []
    for one_site in np.unique(site):
        days = np.unique(day[site == one_site])
        starts = days[np.diff(days, prepend=-math.inf) > gap]
        start_day[site == one_site] = starts[np.searchsorted(starts, day[site == one_site], side="right") - 1]
        intervals += np.diff(starts).tolist()
    period = _gather_sessions(start_day, site, max(gap, min(intervals, default=math.inf) / 2))
    if options.time_unit is not None and interval_mismatch(day, site, period)[0] > _TOLERANCE:
        return _gather_sessions(start_day, site, gap)
    return period


def _gather_sessions(start_day: np.ndarray, site: np.ndarray, reach: float) -> np.ndarray:
    """Gather sessions that start within `reach` days into periods, with at most one from each site.

    `start_day` is the first day of each row's session. The result is each row's period.
    """
    sessions = list(zip(start_day.tolist(), site.tolist()))
    number, period, opened, present = {}, -1, 0, set[int]()
    for start, one_site in sorted(set(sessions)):
        if period < 0 or one_site in present or start - opened > reach:
            period, opened, present = period + 1, start, set()
        present.add(one_site)
        number[start, one_site] = period
    return np.array([number[session] for session in sessions])


def first_days(day: np.ndarray, site: np.ndarray, period: np.ndarray) -> pd.DataFrame:
    """Return each site's first day in each period, with periods down and sites across."""
    visits = pd.DataFrame({"day": day, "site": site, "period": period})
    return visits.pivot_table("day", "period", "site", "min")


def interval_mismatch(day: np.ndarray, site: np.ndarray, period: np.ndarray) -> tuple[float, float]:
    """Return the largest difference of a site's interval from the shared one: relative, and in days."""
    first = first_days(day, site, period)
    shared, worst = first.mean(axis=1), (0.0, 0.0)
    for _, days in first.items():
        starts = days.dropna()
        for length, common in zip(np.diff(starts), np.diff(shared[starts.index])):
            worst = max(worst, (abs(length - common) / max(common, 1), abs(length - common)))
    return worst


def note_mismatch(day: np.ndarray, site: np.ndarray, period: np.ndarray, notes: Notes) -> None:
    """Note how far the sites' intervals differ from the shared ones, with a warning if it is far."""
    share, days = interval_mismatch(day, site, period)
    if days:
        notes.say(
            "The groups share their intervals, which run between the means of their first days. A group's "
            f"own differs by up to {share:.1%} ({days:.3g} days).",
            is_guess=share > _TOLERANCE / 2,
        )


def occasions_of_days(day: np.ndarray, site: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return each row's occasion in its period, as the rank of its day.

    In a period in which no two sites share a day, each site's days are ranked by themselves.
    """
    frame = pd.DataFrame({"day": day, "site": site, "period": period})
    sites_that_day = frame.groupby(["period", "day"])["site"].transform("nunique")
    shared = sites_that_day.groupby(period).transform("max") > 1
    frame["site"] = np.where(shared, 0, site)
    return frame.groupby(["period", "site"])["day"].rank(method="dense").to_numpy(dtype=np.int64) - 1
