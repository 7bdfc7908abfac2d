"""Groups that were sampled on different days: telling that they were, and lining up their periods."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lmte.readers.table import Column, Notes, Options
from lmte.readers.table.vocabulary import suggests

# The largest relative difference between a site's interval and the shared one that still lines them up.
_TOLERANCE = 0.1


def codes(*columns: Sequence[object] | np.ndarray) -> np.ndarray:
    """A number for each row, the same where all the columns are."""
    return pd.factorize(pd.Series(list(zip(*columns)), dtype=object))[0]


def absence(group: np.ndarray, day: np.ndarray) -> float:
    """How far the days on which groups have no capture exceed chance, in standard deviations."""
    table = pd.crosstab(group, day).to_numpy()
    if len(table) < 2:
        return 0.0
    weight = -np.outer(np.log1p(-table.sum(axis=1) / table.sum()), table.sum(axis=0))
    p_empty = np.exp(-weight)
    spread = math.sqrt((p_empty * (1 - p_empty) * weight**2).sum() + 1)
    return float((weight * ((table == 0) - p_empty)).sum() / spread)


def sampled_apart(column: Column, group: np.ndarray, day: np.ndarray) -> bool:
    """Whether a group's days with no capture are days on which nobody looked for it.

    A sex or an age class is missing when it is not there to be caught, which is information.
    """
    if suggests(column.title, "trait") or len(set(group.tolist())) < 2:
        return False
    alone = np.mean(pd.Series(group).groupby(day).nunique().to_numpy() == 1)
    if suggests(column.title, "place"):
        return bool(alone == 1 or absence(group, day) > 3)
    return bool(alone >= 0.8 and absence(group, day) > 2)


def shared_periods(day: np.ndarray, place: np.ndarray, options: Options) -> np.ndarray:
    """Each row's period. Each place's days are split at the gap, and sessions near in time are one period."""
    gap, began = options.gap or 0, np.zeros(len(day), dtype=np.int64)
    steps: list[int] = []
    for own in np.unique(place):
        days = np.unique(day[place == own])
        starts = days[np.diff(days, prepend=-math.inf) > gap]
        began[place == own] = starts[np.searchsorted(starts, day[place == own], side="right") - 1]
        steps += np.diff(starts).tolist()
    period = _gathered(began, place, max(gap, min(steps, default=math.inf) / 2))
    if options.time_unit is not None and mismatch(day, place, period)[0] > _TOLERANCE:
        return _gathered(began, place, gap)
    return period


def _gathered(began: np.ndarray, place: np.ndarray, reach: float) -> np.ndarray:
    sessions = list(zip(began.tolist(), place.tolist()))
    number, period, opened, present = {}, -1, 0, set[int]()
    for start, own in sorted(set(sessions)):
        if period < 0 or own in present or start - opened > reach:
            period, opened, present = period + 1, start, set()
        present.add(own)
        number[start, own] = period
    return np.array([number[session] for session in sessions])


def first_days(day: np.ndarray, place: np.ndarray, period: np.ndarray) -> pd.DataFrame:
    """Each place's first day in each period: periods down and places across."""
    return pd.DataFrame({"day": day, "place": place, "period": period}).pivot_table(
        "day", "period", "place", "min"
    )


def mismatch(day: np.ndarray, place: np.ndarray, period: np.ndarray) -> tuple[float, float]:
    """The most that a place's own interval differs from the shared one: as a share of that, and in days."""
    first = first_days(day, place, period)
    shared, worst = first.mean(axis=1), (0.0, 0.0)
    for _, days in first.items():
        starts = days.dropna()
        for length, common in zip(np.diff(starts), np.diff(shared[starts.index])):
            worst = max(worst, (abs(length - common) / max(common, 1), abs(length - common)))
    return worst


def mention_mismatch(day: np.ndarray, place: np.ndarray, period: np.ndarray, notes: Notes) -> None:
    share, days = mismatch(day, place, period)
    if days:
        notes.say(
            "The groups share their intervals, which run between the means of their first days. A group's "
            f"own differs by up to {share:.1%} ({days:.3g} days).",
            is_guess=share > _TOLERANCE / 2,
        )


def occasions_of_days(day: np.ndarray, place: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Each row's occasion in its period: by date, or by each place's own count if no two share a day."""
    frame = pd.DataFrame({"day": day, "place": place, "period": period})
    shared = (
        frame.groupby(["period", "day"])["place"].transform("nunique").groupby(period).transform("max") > 1
    )
    frame["place"] = np.where(shared, 0, place)
    return frame.groupby(["period", "place"])["day"].rank(method="dense").to_numpy(dtype=np.int64) - 1
