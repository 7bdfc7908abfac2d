"""Read batch counts that have a column of states, by reading each state's counts as further occasions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmte.data import Design, StateCounts, calendar_of
from lmte.data.by_state.stages import stage_columns, staged_design
from lmte.data.by_state.state_counts import from_stages
from lmte.readers.batch.batch_groups import BatchReader, with_occasions
from lmte.readers.individual.state_codes import sorted_states, with_clean_states
from lmte.readers.schedule import numbering
from lmte.readers.schedule.site_schedules import has_separate_schedules, row_codes
from lmte.readers.schedule.timetable import days_of, make_timetable
from lmte.readers.table import InputTable, ReadOptions, cells
from lmte.readers.table.vocabulary import TIME_ROLES


def read_by_state(reader: BatchReader, table: InputTable, options: ReadOptions) -> StateCounts:
    """Return the counts by state. `reader` reads the table's layout, and a state with no row was
    not surveyed.
    """
    table = with_clean_states(table, options)
    column = table.require("state")
    cells.require_filled(column, column.cells)
    states = sorted_states(column.cells)
    code, pooled = np.array(list(map(states.index, column.cells))), bool(table.having("n_occasions"))
    design, when = (_totals if pooled else _occasions)(table, states, code, options)
    position = {
        place: c for c, place in enumerate(zip(*(part.tolist() for part in stage_columns(design, pooled))))
    }
    numbers = [str(position[place] + 1) for place in zip(code.tolist(), when.tolist())]
    time = replace(
        column,
        heading="period" if pooled else "occasion",
        cells=numbers,
        role="period" if pooled else "occasion",
    )
    staged = InputTable([time, *table.without([column, *table.having(*TIME_ROLES)]).columns])
    settled = replace(
        options, design=staged_design(design), gap=None, time_unit=None, intervals=None, covariates=None
    )
    return from_stages(reader(staged, replace(settled, dayfirst=None, yearfirst=None)))


def _occasions(
    table: InputTable, states: list[str], code: np.ndarray, options: ReadOptions
) -> tuple[Design, np.ndarray]:
    """Return the design of counts by occasion, and each row's occasion."""
    table = with_occasions(table, code)
    day = days_of(table, options)
    is_apart = day is not None and has_separate_schedules(table.require("state"), day)
    timetable = make_timetable(table, day, code if is_apart else row_codes([0] * len(table)), options)
    surveyed = {state: timetable.when[code == s] for s, state in enumerate(states)}
    return timetable.design(None, options, surveyed=surveyed), timetable.when


def _totals(
    table: InputTable, states: list[str], code: np.ndarray, options: ReadOptions
) -> tuple[Design, np.ndarray]:
    """Return the design of period totals, and each row's period. A state may have fewer occasions
    than another.
    """
    period = numbering.period_numbers(table.require("period", "the period of each row"), options)
    sizes = np.zeros((len(states), period.max() + 1), dtype=np.int64)
    sizes[code, period] = cells.parse_counts(table.require("n_occasions"))
    occasions = sizes.max(axis=0).tolist()
    pairs = calendar_of(Design(occasions)).pairs
    skipped = [(k, j, state) for s, state in enumerate(states) for k, j in pairs if j > sizes[s, k - 1]]
    return options.make_design(occasions, skipped=skipped, states=states), period
