"""A column of batch counts is an occasion, or a whole period if the counts are totals."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from lmte.data.design import Design, calendar_of


class Columns:
    """The occasions that each column covers (`spans`), its period, and the column of each occasion."""

    def __init__(self, design: Design, pooled: bool) -> None:
        calendar = calendar_of(design)
        self.spans = calendar.spans if pooled else tuple(range(t, t + 1) for t in range(design.n_occasions))
        self.period_of = np.arange(design.n_periods) if pooled else calendar.period_of
        self.of_occasion = calendar.period_of if pooled else np.arange(design.n_occasions)
        self.effort = np.bincount(self.of_occasion, calendar.sampled).astype(np.int64)  # occasions sampled
        # An occasion whose probabilities stand for the column's.
        self.first_sampled = [next((t for t in s if calendar.sampled[t]), s.start) for s in self.spans]
        self._calendar, self._pooled = calendar, pooled

    def place(self, column: int) -> str:
        """Return what messages call a column, such as "period 2, occasion 1"."""
        return self._calendar.period_place(column) if self._pooled else self._calendar.place(column)

    def by_period(self, marked: np.ndarray) -> np.ndarray:
        """Spread numbers by column into a table of batches by columns, with a batch for each period."""
        return np.where(self.period_of == np.arange(len(self._calendar.spans))[:, None], marked, 0)


columns_for = lru_cache(maxsize=32)(Columns)


def recapture_cells(design: Design, pooled: bool) -> np.ndarray:
    """Return which cells of batches by columns can hold a recapture, if each period has a batch."""
    batch = np.arange(design.n_periods)
    if pooled:
        repeats = np.array(design.occasions) > 1
        return (batch > batch[:, None]) | np.diag(repeats)
    first = np.array([span.start for span in calendar_of(design).spans])
    occasion = np.arange(design.n_occasions)
    return (calendar_of(design).period_of > batch[:, None]) | (occasion > first[:, None])
