"""Read the table of days on which sampling took place, and match capture records to it."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from lmte.errors import DataError
from lmte.readers.io import sources
from lmte.readers.schedule.site_schedules import row_codes
from lmte.readers.schedule.timetable import Timetable, days_of, make_timetable
from lmte.readers.table import (
    Column,
    InputTable,
    Notes,
    ReadError,
    ReadOptions,
    cells,
    first_true,
    listed,
    roles,
)
from lmte.readers.table.dates import parse_dates
from lmte.readers.table.row_selection import select_rows
from lmte.readers.table.vocabulary import TIME_ROLES, describes_animal

SurveyKey = tuple[object, ...]


@dataclass(frozen=True)
class SurveyTable:
    """A table with a row for each survey, which gives the occasions of capture records."""

    table: InputTable
    timetable: Timetable
    factors: list[int]  # which of the captures' grouping columns the surveys have too, by position
    levels: list[SurveyKey]  # each row's level of those factors
    of_capture: np.ndarray  # each capture's row in this table

    def rows_of(self, group: Sequence[str]) -> np.ndarray:
        """Return whether each survey sampled this group. Where it lacks a last level, its state,
        any will do.
        """
        wanted = tuple(cells.normalised(group[n]) for n in self.factors if n < len(group))
        return np.array([level[: len(wanted)] == wanted for level in self.levels])

    @property
    def covariates(self) -> list[Column]:
        """Return the columns that describe the surveys, such as effort or weather."""
        return self.table.besides(*TIME_ROLES, "skipped", "label")


def read_surveys(captures: InputTable, factors: Sequence[Column], options: ReadOptions) -> SurveyTable:
    """Read the surveys that the user gave, and find the survey of each capture."""
    options.notes.used.add("surveys")
    with _about_surveys(options) as survey_options:
        table = _survey_table(survey_options)
        sited = {n: factor for n, factor in enumerate(factors) if not describes_animal(factor.heading)}
        found = {n: column for n, factor in sited.items() if (column := table.named(factor.label))}
        for column in found.values():
            table = table.replacing(column, replace(column, role="label"))
        by_date = bool(table.having("date") and captures.having("date"))
        candidates = ["date"] if by_date else ["period", "occasion"]
        shared = [role for role in candidates if table.having(role) and captures.having(role)]
        if not shared or (not by_date and table.having("occasion") and "occasion" not in shared):
            raise DataError(
                "They share no dates, nor periods and occasions, with the captures. Name the columns "
                f"(columns= or --column date=NAME). The surveys have {table.list_headings()}."
            )
        levels, times = _levels(table, list(found.values())), _times(table, shared, survey_options)
    row_of = {key: i for i, key in enumerate(zip(levels, times))}
    keys = list(zip(_levels(captures, [factors[n] for n in found]), _times(captures, shared, options)))
    if (i := first_true([key not in row_of for key in keys])) is not None:
        raise captures.require(shared[0]).error(
            i,
            f"no survey has {listed([*keys[i][1], *keys[i][0]])}. Correct the record, add that survey, or "
            "leave such records out with --where.",
        )
    of_capture = np.array([row_of[key] for key in keys])
    with _about_surveys(options) as survey_options:
        if by_date and not table.having("period", "occasion") and captures.having("period"):
            table = _with_periods_of(captures.require("period"), table, times, of_capture)
        timetable = make_timetable(table, days_of(table, survey_options), row_codes(levels), survey_options)
        roles.note_roles(table, replace(survey_options, columns={}), *TIME_ROLES, "skipped")
    no_catch = len(set(timetable.when.tolist()) - set(timetable.when[of_capture].tolist()))
    options.notes.say(f"The surveys give the occasions, of which {no_catch} had no catch.")
    return SurveyTable(table, timetable, list(found), levels, of_capture)


@contextmanager
def _about_surveys(options: ReadOptions) -> Iterator[ReadOptions]:
    """Yield options whose notes and errors say that they concern the surveys."""
    notes = Notes(used=options.notes.used)
    try:
        yield replace(options, notes=notes)
    except DataError as error:
        name = sources.name_of(options.surveys).replace("The ", "a ", 1)
        text = " ".join([f"In the surveys ({name}): {error}", *notes.hints])
        raise ReadError(text, getattr(error, "remedy", None)) from None
    options.notes.include(replace(notes, hints=[]), "Surveys: ")
    options.notes.dated += notes.dated


def _survey_table(options: ReadOptions) -> InputTable:
    """Load the surveys, find their columns of time, and keep the rows that `where` chooses."""
    (loaded,) = sources.load(options.surveys, options.encoding, None, options.notes).values()
    table = sources.table_of(loaded, options.notes)
    times = {role: name for role, name in options.columns.items() if role in TIME_ROLES}
    named = {role: name for role, name in times.items() if name is None or table.named(name)}
    options = replace(options, columns=named)
    table = roles.with_user_roles(table, options)
    # The captures can be their own surveys, if the choice of animals leaves every day in.
    conditions = [c for c in options.where if table.named(c.name) and not describes_animal(c.name)]
    table = select_rows(table, conditions, options)
    table = roles.with_numbering(roles.with_date(table, options), options)
    return roles.with_survey_numbers(table, options)


def _levels(table: InputTable, factors: Sequence[Column]) -> list[SurveyKey]:
    """Return each row's levels of the grouping columns, in a form that ignores case and spacing."""
    return list(zip(*(map(cells.normalised, column.cells) for column in factors))) or [()] * len(table)


def _times(table: InputTable, shared: Sequence[str], options: ReadOptions) -> list[SurveyKey]:
    """Return each row's time, from the roles that the surveys and the captures share."""
    if shared == ["date"]:
        return [(datetime.date.fromordinal(day),) for day in parse_dates(table.require("date"), options)]
    by_role = (table.require(role).cells for role in shared)
    found = ([cells.plain_number(cell) or cells.normalised(cell) for cell in texts] for texts in by_role)
    return list(zip(*found))


def _with_periods_of(
    periods: Column, table: InputTable, times: Sequence[SurveyKey], of_capture: np.ndarray
) -> InputTable:
    """Add the captures' periods to the surveys. One with no catch takes that of the nearest with one."""
    day = np.array([np.datetime64(str(time[0])) for time in times])
    stated = dict(zip(of_capture.tolist(), periods.cells))
    known = list(stated)
    nearest = [stated[known[np.abs(day[known] - one_day).argmin()]] for one_day in day]
    return InputTable([*table.columns, replace(periods, cells=nearest, rows=table.columns[0].rows)])
