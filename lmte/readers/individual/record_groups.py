"""The groups of capture records, and the occasions on which each was sampled."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmte.data.groups import MAX_GROUPS
from lmte.errors import TooLargeError
from lmte.readers.individual.tags import UNTAGGED, Animals, split_by
from lmte.readers.schedule import site_schedules
from lmte.readers.schedule.surveys import Surveys, read_surveys
from lmte.readers.schedule.timetable import Timetable, days_of, lay_out
from lmte.readers.table import Column, Options, Table, cells, first_true, listed, roles
from lmte.readers.table.grid import option
from lmte.readers.table.vocabulary import MENTIONED, SPELLED, suggests


@dataclass(frozen=True)
class Sampling:
    timetable: Timetable  # of the captures
    surveys: Surveys | None
    place: np.ndarray | None  # rows with the same number share their occasions; None if all rows do

    def sampled(self, group: Sequence[str], rows: list[int]) -> np.ndarray | None:
        """Return the occasions on which the group of these rows was sampled, or None for all of them."""
        if self.surveys is not None:
            visits = self.surveys.rows_of(group) & ~cells.skipped_rows(self.surveys.table)
            return self.surveys.timetable.when[visits]
        return None if self.place is None else self.timetable.when[self.place == self.place[rows[0]]]


def checked_factors(
    table: Table, factors: Sequence[Column], caught: np.ndarray, options: Options
) -> list[Column]:
    """The factors in one spelling, with a level for every capture."""
    checked = [replace(column, cells=cells.label_values(column, options.notes)) for column in factors]
    for column in checked:
        if (i := first_true(caught & [not level for level in column.cells])) is not None:
            raise column.error(
                i,
                f"this capture has no group. Fill it in, or leave such rows out with {column.exclusion([])}.",
            )
    # Rows that are not captures may have a blank level, which is no group.
    if (count := len(set(table.row_keys(checked)))) > (MAX_GROUPS if caught.all() else MAX_GROUPS + 1):
        raise TooLargeError(
            f"There are {count:,} groups, and the limit is {MAX_GROUPS}. Group by fewer columns, or choose "
            "rows with where= or --where."
        )
    return checked


def in_one_group(table: Table, animals: Animals, factors: Sequence[Column], options: Options) -> Animals:
    """An animal that moves to another place is a new one there. Any other change of group is a mistake."""
    for column in factors:
        first: dict[int, str] = {}
        changed = [
            i
            for i, (animal, level) in enumerate(zip(animals.of_row.tolist(), column.cells))
            if animal != UNTAGGED and level and first.setdefault(animal, level) != level
        ]
        if not changed:
            continue
        i, names = changed[0], list(dict.fromkeys(animals.names[animals.of_row[i]] for i in changed))
        if not suggests(column.title, "place"):
            raise column.error(
                i,
                f"animal {names[0]!r} is {column.cells[i]!r} here and {first[animals.of_row[i]]!r} before. "
                f"An animal stays in one group: correct it, or leave out the {len(names)} that change with "
                f"{table.need('id').exclusion(names)}.",
            )
        options.notes.assume(
            f"{len(names):,} tag(s) are in more than one group of {column}: {listed(names, 5)}. Each "
            "group is a population of its own, so they count as another animal in each."
        )
        animals = split_by(animals, site_schedules.codes(column.cells))
    return animals


def sampling_of(table: Table, factors: Sequence[Column], options: Options) -> Sampling:
    if options.surveys is not None:
        surveys = read_surveys(table, factors, options)
        return Sampling(
            replace(surveys.timetable, when=surveys.timetable.when[surveys.of_capture]), surveys, None
        )
    day = days_of(table, options)
    apart = _apart(factors, site_schedules.codes(roles.when_of(table)) if day is None else day)
    place = site_schedules.codes([0] * len(table), *(column.cells for column in apart))
    timetable = lay_out(table, day, place, options)
    if table.find("occasion") is None and day is not None:
        options.notes.say(
            "Each date with a capture is an occasion. To count days with no catch too, and to use effort, "
            "give a table of the survey days (surveys= or --surveys FILE)."
        )
    elif not _apart(apart, timetable.when):
        # The numbers of the occasions have lined the places up already.
        apart = []
    if apart:
        options.notes.assume(
            f"The groups of {listed(apart)} were sampled on different days, so "
            "each has its own schedule: the days on which it has a capture. To add its days with no catch, "
            "give a table of surveys with that column (surveys= or --surveys FILE)."
        )
    else:
        _mention_shared_schedule(table, factors, timetable.when, options)
    return Sampling(timetable, None, place if apart else None)


def _apart(factors: Sequence[Column], day: np.ndarray) -> list[Column]:
    return [
        column
        for column in factors
        if site_schedules.sampled_apart(column, site_schedules.codes(column.cells), day)
    ]


def _mention_shared_schedule(
    table: Table, factors: Sequence[Column], when: np.ndarray, options: Options
) -> None:
    for column in factors:
        group, missed = site_schedules.codes(column.cells), len(set(column.cells)) * len(set(when.tolist()))
        missed -= len(set(zip(column.cells, when.tolist())))
        is_site = suggests(column.title, "place")
        if (
            missed
            and not suggests(column.title, "trait")
            and (is_site or site_schedules.absence(group, when) > 3)
        ):
            options.notes.assume(
                f"Every group of {column} was taken to be sampled on every occasion, though {missed} "
                "time(s) one has no capture. If a group needs its own schedule, give a table of surveys with "
                "that column (surveys= or --surveys FILE)."
            )
    grouped = {column.position for column in factors}
    for column in table.having(None, "group"):
        few = suggests(column.title, "place") >= SPELLED and len(set(column.cells)) <= MAX_GROUPS
        if not few or column.position in grouped or len(set(column.cells)) < 2:
            continue
        options.notes.say(
            f"{column.subject} has places. For an N in each, give {option('groups', column.reference)}."
        )
        if _apart([column], when):
            options.notes.assume(
                f"The places in {column} were sampled on different days, but were read as one population "
                "sampled on all of them, which biases the estimates. Give each its own schedule with "
                f"{option('groups', column.reference)}, or choose one with {_commonest_only(column)}."
            )
            break


def mention_species(table: Table, factors: Sequence[Column], options: Options) -> None:
    columns = [column for column in table.having(None) if suggests(column.title, "species") >= MENTIONED]
    columns.sort(key=lambda column: -suggests(column.title, "species"))
    if not columns or any(column.position == factor.position for column in columns for factor in factors):
        return
    if (count := len({cells.spelling(cell) for cell in columns[0].cells if cell})) > 1:
        text = (
            f"{columns[0].subject} has {count} species, which were read as one population. Choose one, as "
            f"with {_commonest_only(columns[0])}, or give {option('groups', columns[0].reference)}."
        )
        options.notes.assume(text)
        options.notes.hints.append(text.replace(", which were read as one population", ""))


def _commonest_only(column: Column) -> str:
    """Return the --where option that keeps the rows with the column's commonest value."""
    return option("where", f"{column.reference}={Counter(filter(None, column.cells)).most_common(1)[0][0]}")
