"""Animals may be introduced on a day of sampling, and before its catch.

Batch counts have introductions just after an occasion's catch. So such a release gets an occasion of its own,
on which nobody sampled, in the same period. To date it a day earlier would add a day's deaths.
"""

from __future__ import annotations

import numpy as np

from lmte.data import Design, calendar_of

# A batch with this many recaptures on the day after its release would have had some on the day itself.
_SURE_RECAPTURES = 10


def releases_before_catch(introduced: np.ndarray, given: np.ndarray, recaptured: np.ndarray) -> np.ndarray:
    """Return whether the animals introduced on each occasion came before its catch.

    The tables have batches down and occasions across, and `given` counts every other way of getting a mark.
    One batch that is recaptured on the day of its first release shows the study's practice. The other
    releases are taken to follow it, unless their counts speak against that.
    """
    joined = introduced + given
    is_first = (introduced > 0) & (np.cumsum(joined, axis=1) == joined)
    if not (is_first & (recaptured > 0)).any():
        return np.zeros(introduced.shape[1], dtype=bool)
    following = np.roll(recaptured, -1, axis=1) * (np.arange(recaptured.shape[1]) < recaptured.shape[1] - 1)
    came_after = (recaptured == 0) & (following >= _SURE_RECAPTURES)
    return ((introduced > 0) & ~came_after).any(axis=0)


def with_skipped_before(design: Design, before: np.ndarray) -> tuple[Design, np.ndarray, np.ndarray]:
    """Return the design with a skipped occasion put before each of those in the mask `before`.

    Also return, for each of its occasions, the one that it comes from and whether it is new.
    """
    calendar = calendar_of(design)
    origin = np.repeat(np.arange(design.n_occasions), 1 + before)
    is_new = np.diff(origin, append=-1) == 0
    sizes = np.bincount(calendar.period_of[origin], minlength=design.n_periods).tolist()
    pairs = calendar_of(Design(sizes)).pairs
    covariates = {
        name: values if len(values) == design.n_periods else [values[t] for t in origin]
        for name, values in design.covariates.items()
    }
    skipped = [pairs[t] for t in np.flatnonzero(is_new | ~calendar.sampled[origin])]
    return Design(sizes, design.intervals, covariates=covariates, skipped=skipped), origin, is_new
