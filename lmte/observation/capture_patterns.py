"""Score tests look for patterns in capture histories that the counts of the test of fit cannot show.

An m-array records when each release is next caught, whatever the animal's past. If animals are alike, that
past is indeed irrelevant. These tests ask whether it is, among animals last caught in the same period, so
they hold under any variation in time, any temporary emigration and any response to capture.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lmte.data import Design, calendar_of
from lmte.data.summaries import captures_in

UNEQUAL_CAPTURE, TRANSIENTS, UNEQUAL_MARKS = "unequal capture", "transients", "unequal marks"


# With fewer recaptures that bear on it, a score is far from normal: one odd animal would decide the test.
_FEWEST_RECAPTURES = 10


class Score(NamedTuple):
    """A statistic with a mean of 0 if its pattern is absent, and its variance. It is positive for
    the pattern.
    """

    value: float = 0.0
    variance: float = 0.0

    @property
    def z(self) -> float:
        """Return the statistic in standard deviations, or 0 if the data cannot show the pattern."""
        return self.value / math.sqrt(self.variance) if self.variance > 1e-9 else 0.0


def summed(scores: Iterable[Score]) -> Score:
    """Return the sum of independent scores."""
    return Score(*map(sum, zip(*scores)))


class _Releases(NamedTuple):
    """Each array has an entry for each release of the animals that share a history."""

    animals: np.ndarray
    period: np.ndarray
    occasion: np.ndarray
    next_capture: np.ndarray  # its occasion, or the number of occasions if there is none


def history_scores(
    matrix: np.ndarray, counts: np.ndarray, lost: np.ndarray, design: Design
) -> dict[str, Score]:
    """Return the scores for unequal capture and for transients, of histories with these frequencies.

    The first compares capture frequencies: it asks whether animals that have been caught more often so far,
    for the time that they have been known, are caught again sooner. The second asks whether animals marked in
    an earlier period are seen in a later one sooner than those newly marked.
    """
    calendar, (history, occasion) = calendar_of(design), captures_in(matrix)
    if not len(history):
        return {UNEQUAL_CAPTURE: Score(), TRANSIENTS: Score()}
    is_last = np.append(history[1:] != history[:-1], True)
    # For each capture, the position of the animal's first, and the number of its captures before this one.
    lengths = np.diff(np.flatnonzero(is_last), prepend=-1)
    first = np.repeat(np.cumsum(lengths) - lengths, lengths)
    earlier = np.arange(len(history)) - first
    animals, period = counts.astype(float)[history], calendar.period_of[occasion]
    next_capture = np.where(is_last, design.n_occasions, np.roll(occasion, -1))
    releases = _Releases(animals * ~(is_last & lost[history]), period, occasion, next_capture)

    # The rate of capture on the occasions between an animal's first capture and its last.
    sampled_before = np.cumsum(calendar.sampled) - calendar.sampled
    last = np.flatnonzero(is_last & (earlier > 0))
    between = animals[last] @ (sampled_before[occasion[last]] - sampled_before[occasion[first[last]]] - 1)
    rate = animals[last] @ (earlier[last] - 1) / max(between, 1)
    starts, stops = np.array([(span.start, span.stop) for span in calendar.spans]).T
    before_period = sampled_before[starts][period]
    occasions_known = before_period - before_period[first]

    # Transients show only from an animal's last capture in a period on.
    leaves = np.flatnonzero(next_capture >= stops[period])
    leaving = _Releases(
        releases.animals[leaves], period[leaves], stops[period[leaves]] - 1, next_capture[leaves]
    )
    return {
        UNEQUAL_CAPTURE: _log_rank(releases, earlier - rate * occasions_known, design),
        TRANSIENTS: _log_rank(leaving, (period > period[first])[leaves], design),
    }


def _log_rank(releases: _Releases, covariate: np.ndarray, design: Design) -> Score:
    """Return the log-rank score for whether releases with a higher covariate are caught again sooner.

    On each occasion it compares those caught with all that wait to be caught, among the releases of each
    period. The variance is that of drawing as many at random (Mantel 1963).
    """
    width = design.n_occasions + 1
    cells, shape = design.n_periods * width, (design.n_periods, width)
    entering = releases.period * width + releases.occasion
    leaving = releases.period * width + releases.next_capture
    # By period of release and occasion: the number of animals, and the sums of the covariate and its square.
    moments = releases.animals, releases.animals * covariate, releases.animals * covariate**2
    entered = np.array([np.bincount(entering, weights, cells).reshape(shape) for weights in moments])
    caught = np.array([np.bincount(leaving, weights, cells).reshape(shape) for weights in moments])
    # Those that wait after one occasion can be caught on the next. The last column is for no capture.
    waiting, total, squares = np.cumsum(entered - caught, axis=2)[..., :-2]
    n_caught, total_caught, _ = caught[..., 1:-1]
    share = n_caught / np.maximum(waiting, 1)
    spread = squares - total**2 / np.maximum(waiting, 1)
    variance = share * (waiting - n_caught) / np.maximum(waiting - 1, 1) * spread
    if n_caught[variance > 1e-9].sum() < _FEWEST_RECAPTURES:
        return Score()
    return Score(float((total_caught - share * total).sum()), float(variance.sum()))


def imbalance_score(first: np.ndarray, second: np.ndarray) -> Score:
    """Return a score for whether two marks are seen unequally often, from their captures by occasion.

    It is the larger of two: that of the totals, and the chi-square of the occasions made normal by Wilson and
    Hilferty's cube root. Captures that show both marks cancel, and so make the test conservative.
    """
    difference, captures = (first - second)[first + second > 0], (first + second)[first + second > 0]
    if not (df := len(captures)):
        return Score()
    in_total = abs(difference.sum()) / math.sqrt(captures.sum())
    by_occasion = ((difference**2 / captures).mean() ** (1 / 3) - 1 + 2 / (9 * df)) / math.sqrt(2 / (9 * df))
    return Score(float(max(in_total, by_occasion)), 1.0)
