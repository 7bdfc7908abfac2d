"""A robust design says when sampling took place: primary periods, each of secondary occasions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from lmte.data.checks import set_fields, whole_numbers
from lmte.data.states import StateValues, checked_state_values, checked_states, is_of_states, nested
from lmte.errors import DataError, TooLargeError

MAX_PERIODS = 200
MAX_OCCASIONS = 1000

Covariate = tuple[float | str | None, ...]
# A period and an occasion, and then a state if only that one went unsurveyed.
Skipped = tuple[Any, ...]


class Calendar:
    """A design's occasions, numbered from 0 straight through the periods."""

    def __init__(self, occasions: tuple[int, ...], skipped: tuple[Skipped, ...] = ()) -> None:
        # The (period, occasion) of each, counted from 1 as users count them.
        self.pairs = tuple((k + 1, j + 1) for k, n in enumerate(occasions) for j in range(n))
        self.period_of = np.repeat(np.arange(len(occasions)), occasions)
        self.spans = tuple(range(end - n, end) for end, n in zip(accumulate(occasions), occasions))
        self.sampled = np.array([pair not in skipped for pair in self.pairs])

    def place(self, occasion: int) -> str:
        """Return what messages call an occasion, such as "period 2, occasion 1"."""
        return "period {}, occasion {}".format(*self.pairs[occasion])

    def period_place(self, period: int) -> str:
        """Return what messages call a period that is counted from 0."""
        return f"period {period + 1}"


@dataclass(frozen=True, init=False, repr=False)
class Design:
    """The primary periods of a study and their secondary occasions.

    Args:
        occasions: The number of occasions in each period; 0 for a period that was skipped whole.
        intervals: The time from each period to the next. Survival is per unit of this time.
        covariates: A mapping or DataFrame with one value per period or per occasion under each name. With
            states, a name may instead have a mapping by state, or by the pair of states of a move.
        skipped: The (period, occasion) pairs, counted from 1, on which nobody sampled; or (period,
            occasion, state) where one site alone was not surveyed.
        states: The names of the sites, stages or breeding states that are seen at capture.
    """

    occasions: tuple[int, ...]
    intervals: tuple[float, ...]
    skipped: tuple[Skipped, ...]
    states: tuple[str, ...]
    _covariates: tuple[tuple[str, Covariate], ...]
    _of_states: tuple[tuple[str, StateValues], ...]

    def __init__(
        self,
        occasions: Sequence[int],
        intervals: Sequence[float] | None = None,
        *,
        covariates: Any = None,
        skipped: Iterable[Sequence[Any]] = (),
        states: Sequence[Any] = (),
    ) -> None:
        set_fields(self, occasions=_checked_occasions(occasions), states=checked_states(states))
        set_fields(self, intervals=_checked_intervals(intervals, self.n_periods))
        set_fields(self, skipped=self._checked_skipped(skipped))
        named = {} if covariates is None else covariates
        by_state = [name for name in named if is_of_states(named[name])]
        checked = (
            (str(name), self._checked_covariate(name, named[name])) for name in named if name not in by_state
        )
        of_states = ((str(name), checked_state_values(name, named[name], self.states)) for name in by_state)
        set_fields(self, _covariates=tuple(sorted(checked)), _of_states=tuple(sorted(of_states)))

    @classmethod
    def from_intervals(cls, intervals: Sequence[float]) -> Design:
        """Return the design of MARK's time intervals, such as [0, 0, 1, 0], where 0 stays within a period."""
        ends = [t + 1 for t, gap in enumerate(intervals) if gap != 0]
        return cls(np.diff([0, *ends, len(intervals) + 1]).tolist(), [gap for gap in intervals if gap != 0])

    @property
    def n_periods(self) -> int:
        """Return the number of primary periods."""
        return len(self.occasions)

    @property
    def n_occasions(self) -> int:
        """Return the number of secondary occasions in the whole study, with those skipped."""
        return sum(self.occasions)

    @property
    def covariates(self) -> dict[str, Any]:
        """Return each covariate's values: by period or by occasion, or as a mapping by state or by move."""
        return dict(self._covariates) | {name: nested(values) for name, values in self._of_states}

    def is_surveyed(self, period: int, occasion: int, state: str | None = None) -> bool:
        """Say whether anyone sampled on an occasion, counted from 1; with `state`, in that state."""
        return (period, occasion) not in self.skipped and (period, occasion, state) not in self.skipped

    @cached_property
    def _calendar(self) -> Calendar:
        return Calendar(self.occasions, self.skipped)

    def _checked_skipped(self, skipped: Iterable[Sequence[Any]]) -> tuple[Skipped, ...]:
        missed: dict[tuple[int, int], set[str]] = {}
        known = Calendar(self.occasions).pairs
        for entry in skipped:
            parts = tuple(entry) if np.ndim(entry) == 1 else ()
            states = set(map(str, parts[2:]))
            if parts[:2] not in known or len(parts) > 3 or not states <= set(self.states):
                raise DataError(
                    f"skipped: {entry!r} is not an occasion of the design {list(self.occasions)}. "
                    "Give (period, occasion) pairs counted from 1, such as skipped=[(2, 1)]"
                    f"{f', or add one of the states {list(self.states)}' if self.states else ''}."
                )
            missed.setdefault((int(parts[0]), int(parts[1])), set()).update(states or self.states)
        found: list[Skipped] = []
        for pair, states in sorted(missed.items()):
            found += [pair] if states == set(self.states) else [(*pair, state) for state in sorted(states)]
        return tuple(found)

    def _checked_covariate(self, name: str, values: Any) -> Covariate:
        if np.ndim(values) != 1 or len(values) not in (self.n_periods, self.n_occasions):
            raise DataError(
                f"Covariate {name!r} has {np.size(values)} values. Give one per period "
                f"({self.n_periods}) or one per occasion ({self.n_occasions})."
            )
        numeric = all(pd.isna(v) or isinstance(v, int | float | np.number | np.bool_) for v in values)
        checked = tuple(None if pd.isna(v) else float(v) if numeric else str(v) for v in values)
        if math.inf in checked or -math.inf in checked:
            raise DataError(f"Covariate {name!r} has an infinite value. Give finite numbers.")
        return checked

    def __repr__(self) -> str:
        parts = [str(list(self.occasions))]
        if any(gap != 1 for gap in self.intervals):
            parts.append(f"intervals={[float(f'{gap:.6g}') for gap in self.intervals]}")
        if self.skipped:
            parts.append(f"skipped={list(self.skipped)}")
        if self.states:
            parts.append(f"states={list(self.states)}")
        if self._covariates or self._of_states:
            parts.append(f"covariates=<{', '.join(self.covariates)}>")
        return f"Design({', '.join(parts)})"


def calendar_of(design: Design) -> Calendar:
    """Return the numbering of a design's occasions."""
    return design._calendar


def mean_interval(design: Design) -> float:
    """Return the mean time between periods, or 1 if there is a single period."""
    return math.fsum(design.intervals) / len(design.intervals) if design.intervals else 1.0


def interval_ratio(design: Design) -> float:
    """Return the longest time between periods over the shortest, or 1 if there is a single period."""
    return max(design.intervals, default=1) / min(design.intervals, default=1)


def as_design(design: Design | Sequence[int]) -> Design:
    """Return a `Design`, given one or the number of occasions in each period."""
    return design if isinstance(design, Design) else Design(design)


def _checked_occasions(occasions: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(occasions) != 1 or len(occasions) == 0:
        raise DataError(
            f"A design lists the occasions of each period, such as Design([3, 3, 4]); got {occasions!r}."
        )
    counts = whole_numbers(occasions, lambda k: f"The number of occasions in period {k + 1}")
    if len(counts) > MAX_PERIODS or counts.sum() > MAX_OCCASIONS:
        raise TooLargeError(
            f"The design has {len(counts):,} periods and {counts.sum():,} occasions; the limits are "
            f"{MAX_PERIODS} and {MAX_OCCASIONS:,}. Pool neighbouring occasions, or split the study."
        )
    if counts[0] == 0 or counts[-1] == 0:
        raise DataError(
            f"Period {1 if counts[0] == 0 else len(counts)} has no occasions. Only a period between two "
            "sampled ones can be skipped: leave this one out of the design."
        )
    return tuple(counts.tolist())


def _checked_intervals(intervals: Sequence[float] | None, n_periods: int) -> tuple[float, ...]:
    if intervals is None:
        return (1.0,) * (n_periods - 1)
    if np.ndim(intervals) != 1 or len(intervals) != n_periods - 1:
        raise DataError(
            f"intervals has {np.size(intervals)} values. Give {n_periods - 1}: "
            f"the time from each of the {n_periods} periods to the next."
        )
    for k, gap in enumerate(intervals):
        if not isinstance(gap, int | float | np.number) or not 0 < gap < math.inf:
            raise DataError(f"The interval after period {k + 1} is {gap!r}. Give a positive length of time.")
    return tuple(float(gap) for gap in intervals)
