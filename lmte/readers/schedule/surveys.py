"""A table of the days on which somebody sampled, to go with capture records."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from lmte.errors import DataError
from lmte.readers.io import sources
from lmte.readers.schedule import site_schedules
from lmte.readers.schedule.timetable import Timetable, days_of, lay_out
from lmte.readers.table import Column, Notes, Options, Table, cells, first_true, listed, roles
from lmte.readers.table.dates import read_dates
from lmte.readers.table.row_selection import chosen_rows
from lmte.readers.table.vocabulary import TIME_ROLES, is_of_the_animal

SurveyKey = tuple[object, ...]


@dataclass(frozen=True)
class Surveys:
    table: Table
    timetable: Timetable
    factors: list[int]  # the positions, among the factors of the groups, of those that the table has
    levels: list[SurveyKey]  # each row's level of those factors
    of_capture: np.ndarray  # each capture's row

    def rows_of(self, group: Sequence[str]) -> np.ndarray:
        wanted = tuple(cells.spelling(group[n]) for n in self.factors)
        return np.array([level == wanted for level in self.levels])

    @property
    def covariates(self) -> list[Column]:
        return self.table.others(*TIME_ROLES, "skipped", "label")


def read_surveys(captures: Table, factors: Sequence[Column], options: Options) -> Surveys:
    options.notes.used.add("surveys")
    with _about_surveys(options) as own:
        table = _survey_table(own)
        sited = {n: factor for n, factor in enumerate(factors) if not is_of_the_animal(factor.title)}
        found = {n: column for n, factor in sited.items() if (column := table.named(factor.label))}
        for column in found.values():
            table = table.swapped(column, replace(column, role="label"))
        by_date = bool(table.having("date") and captures.having("date"))
        shared = (
            ["date"]
            if by_date
            else [role for role in ("period", "occasion") if table.having(role) and captures.having(role)]
        )
        if not shared or (not by_date and table.having("occasion") and "occasion" not in shared):
            raise DataError(
                "They share no dates, nor periods and occasions, with the captures. Name the columns "
                f"(columns= or --column date=NAME). The surveys have {table.listing()}."
            )
        levels, times = _levels(table, list(found.values())), _times(table, shared, own)
    row_of = {key: i for i, key in enumerate(zip(levels, times))}
    keys = list(zip(_levels(captures, [factors[n] for n in found]), _times(captures, shared, options)))
    if (i := first_true([key not in row_of for key in keys])) is not None:
        raise captures.need(shared[0]).error(
            i,
            f"no survey has {listed([*keys[i][1], *keys[i][0]])}. Correct the record, add that survey, or "
            "leave such records out with --where.",
        )
    of_capture = np.array([row_of[key] for key in keys])
    with _about_surveys(options) as own:
        if by_date and not table.having("period", "occasion") and captures.having("period"):
            table = _with_periods_of(captures.need("period"), table, times, of_capture)
        timetable = lay_out(table, days_of(table, own), site_schedules.codes(levels), own)
        roles.describe(table, replace(own, columns={}), *TIME_ROLES, "skipped")
    idle = len(set(timetable.when.tolist()) - set(timetable.when[of_capture].tolist()))
    options.notes.say(f"The surveys give the occasions, of which {idle} had no catch.")
    return Surveys(table, timetable, list(found), levels, of_capture)


@contextmanager
def _about_surveys(options: Options) -> Iterator[Options]:
    """Options whose notes and errors say that they concern the surveys."""
    notes = Notes(used=options.notes.used)
    try:
        yield replace(options, notes=notes)
    except DataError as error:
        name = sources.name_of(options.surveys).replace("The ", "a ", 1)
        raise DataError(" ".join([f"In the surveys ({name}): {error}", *notes.hints])) from None
    for line in notes.lines:
        options.notes.say(f"Surveys: {line}")
    for line in notes.assumptions:
        options.notes.assume(f"Surveys: {line}")


def _survey_table(options: Options) -> Table:
    table = sources.table_of(
        sources.load(options.surveys, options.encoding, None, options.notes), options.notes
    )
    named = {
        role: name
        for role, name in options.columns.items()
        if role in TIME_ROLES and (name is None or table.named(name))
    }
    options = replace(options, columns=named)
    table = roles.as_named(table, options)
    # The captures can be their own surveys, if the choice of animals leaves every day in.
    conditions = [c for c in options.where if table.named(c.name) and not is_of_the_animal(c.name)]
    table = chosen_rows(table, conditions, options)
    table = roles.with_numbering(roles.with_date(table, options), options)
    return roles.with_surveys_numbered(table, options)


def _levels(table: Table, factors: Sequence[Column]) -> list[SurveyKey]:
    return list(zip(*(map(cells.spelling, column.cells) for column in factors))) or [()] * len(table)


def _times(table: Table, shared: Sequence[str], options: Options) -> list[SurveyKey]:
    if shared == ["date"]:
        return [(datetime.date.fromordinal(day),) for day in read_dates(table.need("date"), options)]
    found = (
        [cells.plain_number(cell) or cells.spelling(cell) for cell in table.need(role).cells]
        for role in shared
    )
    return list(zip(*found))


def _with_periods_of(
    periods: Column, table: Table, times: Sequence[SurveyKey], of_capture: np.ndarray
) -> Table:
    """A survey with no catch belongs to the period of the nearest one with a catch."""
    day = np.array([np.datetime64(str(time[0])) for time in times])
    stated = dict(zip(of_capture.tolist(), periods.cells))
    known = list(stated)
    nearest = [stated[known[np.abs(day[known] - one_day).argmin()]] for one_day in day]
    return Table([*table.columns, replace(periods, cells=nearest, rows=table.columns[0].rows)])
