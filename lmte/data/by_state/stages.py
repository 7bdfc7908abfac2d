"""A study with states can be read in stages, as if the states were surveyed one after another.

No animal changes state within a period, so the order does not matter. Each period of each state then counts
as a period, with no time between those of one true period. A capture on one of its occasions is a capture in
that state. All that is written for data without states then serves for these too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lmte.data.checks import set_fields
from lmte.data.design import Calendar, Design, calendar_of


class StateOccasion(NamedTuple):
    """One state on one occasion. `t` and `code` count from 0, and the period and the occasion from 1."""

    t: int
    code: int
    period: int
    occasion: int
    state: str


class _StagedCalendar(Calendar):
    """The calendar of the stages, which messages call by their true period, occasion and state."""

    stages: tuple[StateOccasion, ...]

    def place(self, occasion: int) -> str:
        stage = self.stages[occasion]
        return f"period {stage.period}, occasion {stage.occasion}, state {stage.state}"

    def period_place(self, period: int) -> str:
        n_states = self.stages[-1].code + 1
        state = next(stage.state for stage in self.stages if stage.code == period % n_states)
        return f"period {period // n_states + 1}, state {state}"


@dataclass(frozen=True, init=False, repr=False)
class StagedDesign(Design):
    """The design whose occasions are the `stages` of a design with states, its `origin`."""

    origin: Design
    stages: tuple[StateOccasion, ...]

    def __init__(self, origin: Design) -> None:
        spans, n_states = calendar_of(origin).spans, len(origin.states)
        stages = tuple(
            StateOccasion(t, code, k, j, state)
            for k, span in enumerate(spans, start=1)
            for code, state in enumerate(origin.states)
            for j, t in enumerate(span, start=1)
        )
        skipped = tuple(
            ((stage.period - 1) * n_states + stage.code + 1, stage.occasion)
            for stage in stages
            if not origin.is_surveyed(stage.period, stage.occasion, stage.state)
        )
        occasions = tuple(np.repeat(origin.occasions, n_states).tolist())
        intervals = [length for gap in (*origin.intervals, None) for length in (*[0.0] * (n_states - 1), gap)]
        calendar = _StagedCalendar(occasions, skipped)
        calendar.stages = stages
        set_fields(self, occasions=occasions, intervals=tuple(intervals[:-1]), skipped=skipped, states=())
        set_fields(self, _covariates=(), _of_states=(), _calendar=calendar, origin=origin, stages=stages)

    def __repr__(self) -> str:
        return repr(self.origin)


staged_design = lru_cache(maxsize=32)(StagedDesign)


def stage_columns(design: Design, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the state, and the true occasion or else the true period, of each column of staged counts."""
    if pooled:
        period, code = np.divmod(np.arange(design.n_periods * len(design.states)), len(design.states))
        return code, period
    stages = staged_design(design).stages
    return np.array([stage.code for stage in stages]), np.array([stage.t for stage in stages])


def without_states(design: Design) -> Design:
    """Return the periods and occasions of a design, for a summary of its data over all the states."""
    skipped = [entry for entry in design.skipped if len(entry) == 2]
    return Design(design.occasions, design.intervals, skipped=skipped) if design.states else design
