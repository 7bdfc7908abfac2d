"""Days of sampling come in clusters, and the gaps between them show where a study's periods begin."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from lmte.readers.table import Column
from lmte.readers.table.grid import determines

# A period that spans more days than this is unlikely to have been closed.
LONGEST_PERIOD = 60
# Gaps are of two sorts if the longer are at least this many times the shorter.
_CLEAR_JUMP, _JUMP_PAST_A_WEEK = 4, 2.5
_WEEK, _FORTNIGHT = 7, 14


def split_at(days: np.ndarray, gap: float) -> np.ndarray:
    """Return the period of each of these sorted days, where a longer gap than `gap` starts a new one."""
    return np.cumsum([0, *(np.diff(days) > gap)])


def spans(day: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return the days from the first to the last of each period, which is 0 for a period with no day."""
    first, last = np.full(period.max() + 1, day.max()), np.full(period.max() + 1, day.min())
    np.minimum.at(first, period, day)
    np.maximum.at(last, period, day)
    return np.maximum(last - first, 0)


def natural_gap(day: np.ndarray) -> int:
    """Suggest a value for `gap`: the last of the sorted gaps before their largest clear jump.

    It must leave periods that could be closed, and so not join trips that are weeks apart into seasons.
    Without such a jump, either all the days are close and make one period, or each is a period.
    """
    days = np.unique(day)
    gaps = np.unique(np.diff(days)).tolist()
    jumps = [
        (longer / gap, gap)
        for gap, longer in pairwise(gaps)
        if longer >= gap * (_JUMP_PAST_A_WEEK if gaps[-1] > _WEEK else _CLEAR_JUMP)
        and gap <= max(_FORTNIGHT, 2 * gaps[0])
        and spans(days, split_at(days, gap)).max() <= LONGEST_PERIOD
    ]
    if jumps:
        return max(jumps)[1]
    is_one_period = gaps and gaps[-1] <= _WEEK and days[-1] - days[0] <= LONGEST_PERIOD
    return gaps[-1] if is_one_period else 0


def visits_of(column: Column, day: np.ndarray) -> np.ndarray | None:
    """Return each row's visit if a column numbers or names visits of several days, and otherwise None.

    Its values must follow one another in time, with clearly longer gaps between them than within them.
    """
    if not all(column.cells) or not determines(day.tolist(), column.cells):
        return None
    days, first, rank = np.unique(day, return_index=True, return_inverse=True)
    names = [column.cells[i] for i in first]
    is_new = np.array([earlier != later for earlier, later in pairwise(names)], dtype=bool)
    if is_new.all() or not 1 < len(set(names)) == is_new.sum() + 1:
        return None
    if all(map(str.isdecimal, names)) and names != sorted(names, key=int):
        return None
    visit, gaps = np.cumsum([0, *is_new]), np.diff(days)
    is_clear = gaps[is_new].min() >= _JUMP_PAST_A_WEEK * gaps[~is_new].max()
    return visit[rank] if is_clear and spans(days, visit).max() <= LONGEST_PERIOD else None
