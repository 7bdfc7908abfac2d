"""The interval of a model average comes from its models' tail areas (Fletcher and Turek 2011).

A limit is the value at which the weighted mean of the models' one-sided p-values is 2.5%. So whatever a
model's own interval allows for, such as skew or the pull of the penalty, the average's allows for too.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from lmte.fitting.record.tables import Z

_HALVINGS = 60


def averaged_upper(estimate: np.ndarray, upper: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the averaged upper limit of each column. Each array has a row for each model.

    A model's tail area is taken as normal about its estimate, with the spread that its own upper limit
    implies. The result is at most the highest finite limit. The lower limits are those of the negated values,
    negated.
    """
    counts = shares > 0
    spread = np.maximum((upper - estimate) / Z, 1e-300)

    def tail_area(value: np.ndarray) -> np.ndarray:
        return np.where(counts, shares * ndtr((estimate - value) / spread), 0.0).sum(axis=0)

    # The limit lies among the models' own.
    low = np.where(counts, upper, np.inf).min(axis=0)
    high = np.where(counts & np.isfinite(upper), upper, -np.inf).max(axis=0)
    # A limit that most of the weight shares, such as a probability of 1, is an edge that the truth can be on.
    low = np.where((shares * (upper == high)).sum(axis=0) > 0.5, high, low)
    with np.errstate(all="ignore"):
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = tail_area(middle) > ndtr(-Z)
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return high
