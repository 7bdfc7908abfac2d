"""Divide capture records into groups, and find the occasions on which each group was sampled."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmte.data.groups import MAX_GROUPS
from lmte.errors import TooLargeError
from lmte.readers.individual.tags import UNTAGGED, AnimalIds, split_by, tag_keys
from lmte.readers.schedule.site_schedules import absence_z_score, has_separate_schedules, row_codes
from lmte.readers.schedule.surveys import SurveyTable, read_surveys
from lmte.readers.schedule.timetable import Timetable, days_of, make_timetable
from lmte.readers.table import Column, InputTable, ReadOptions, cells, first_true, listed, remedy, roles
from lmte.readers.table.vocabulary import MENTIONED, SPELLED, suggests


@dataclass(frozen=True)
class SamplingSchedule:
    """The occasions of capture records, and the evidence of which groups were sampled on each."""

    timetable: Timetable  # of the captures
    surveys: SurveyTable | None
    site: np.ndarray | None  # rows with the same number share their occasions; None if all rows do

    def sampled(self, group: Sequence[str], rows: list[int]) -> np.ndarray | None:
        """Return the occasions, with repeats, on which the group of these rows was sampled, or None
        for all.
        """
        if self.surveys is not None:
            visits = self.surveys.rows_of(group) & ~cells.skipped_rows(self.surveys.table)
            return self.surveys.timetable.when[visits]
        return None if self.site is None else self.timetable.when[self.site == self.site[rows[0]]]


def checked_factors(
    table: InputTable, factors: Sequence[Column], caught: np.ndarray, options: ReadOptions
) -> list[Column]:
    """Return the grouping columns with each level in one spelling. Every capture must have a level."""
    checked = [replace(column, cells=cells.parse_animal_labels(column, options.notes)) for column in factors]
    for column in checked:
        if (i := first_true(caught & [not level for level in column.cells])) is not None:
            raise column.error(
                i,
                f"this capture has no group. Fill it in, or leave such rows out with {column.exclusion([])}.",
                column.exclusion([]),
            )
    # Rows that are not captures may have a blank level, which is no group.
    if (count := len(set(table.row_keys(checked)))) > (MAX_GROUPS if caught.all() else MAX_GROUPS + 1):
        raise TooLargeError(
            f"There are {count:,} groups, and the limit is {MAX_GROUPS}. Group by fewer columns, or choose "
            "rows with where= or --where."
        )
    return checked


def split_between_sites(
    table: InputTable, animals: AnimalIds, factors: Sequence[Column], options: ReadOptions
) -> AnimalIds:
    """Count an animal that moves to another site as a new one there, and refuse other changes of group."""
    for column in factors:
        first: dict[int, str] = {}
        levels = enumerate(zip(animals.of_row.tolist(), column.cells))
        known = [(i, animal, level) for i, (animal, level) in levels if animal != UNTAGGED and level]
        changed = [i for i, animal, level in known if first.setdefault(animal, level) != level]
        if not changed:
            continue
        i, names = changed[0], list(dict.fromkeys(animals.names[animals.of_row[i]] for i in changed))
        if not suggests(column.heading, "site"):
            raise column.error(
                i,
                f"animal {names[0]!r} is {column.cells[i]!r} here and {first[animals.of_row[i]]!r} before. "
                f"An animal stays in one group: correct it, or leave out the {len(names)} that change with "
                f"{table.require('id').exclusion(names)}.",
                table.require("id").exclusion(names),
            )
        options.notes.assume(
            f"{len(names):,} tag(s) are in more than one group of {column}: {listed(names, 5)}. Each group "
            "is a population of its own, so they count as another animal in each. To follow them from one "
            f"to another, give {remedy(states=column.reference)} in place of the groups."
        )
        animals = split_by(animals, row_codes(column.cells))
    return animals


def sampling_of(table: InputTable, factors: Sequence[Column], options: ReadOptions) -> SamplingSchedule:
    """Return the schedule of sampling, from the surveys if there are any, or else from the captures."""
    if options.surveys is not None:
        surveys = read_surveys(table, factors, options)
        timetable = replace(surveys.timetable, when=surveys.timetable.when[surveys.of_capture])
        return SamplingSchedule(timetable, surveys, None)
    day = days_of(table, options)
    time = row_codes(roles.row_times(table)) if day is None else day
    apart = [column for column in factors if has_separate_schedules(column, time)]
    site = row_codes([0] * len(table), *(column.cells for column in apart))
    timetable = make_timetable(table, day, site, options)
    if table.find("occasion") is None and day is not None:
        options.notes.say(
            "Each date with a capture is an occasion. To count days with no catch too, and to use effort, "
            "give a table of the survey days (surveys= or --surveys FILE)."
        )
    elif not any(has_separate_schedules(column, timetable.when) for column in apart):
        # The numbers of the occasions have lined the sites up already.
        apart = []
    if apart:
        options.notes.assume(
            f"The {'states' if apart[-1].role == 'state' else 'groups'} of {listed(apart)} were sampled on "
            "different days, so each has its own schedule: the days on which it has a capture. To add its "
            "days with no catch, give a table of surveys with that column (surveys= or --surveys FILE)."
        )
    else:
        _note_shared_schedule(table, factors, timetable.when, options)
    return SamplingSchedule(timetable, None, site if apart else None)


def _note_shared_schedule(
    table: InputTable, factors: Sequence[Column], when: np.ndarray, options: ReadOptions
) -> None:
    """Warn where all animals were given one schedule, though groups or sites may have had several.

    `when` is each row's occasion. A group draws a warning if it has no capture on some occasion, and is
    either a site or absent more often than by chance (a z-score above 3). A trait such as sex never does.
    """
    for column in factors:
        visits = len(set(column.cells)) * len(set(when.tolist()))
        missed = visits - len(set(zip(column.cells, when.tolist())))
        if not missed or suggests(column.heading, "trait"):
            continue
        if suggests(column.heading, "site") or absence_z_score(row_codes(column.cells), when) > 3:
            options.notes.assume(
                f"Every group of {column} was taken to be sampled on every occasion, though {missed} "
                "time(s) one has no capture. If a group needs its own schedule, give a table of surveys with "
                "that column (surveys= or --surveys FILE)."
            )
    grouped = {column.position for column in factors}
    for column in table.having(None, "group"):
        few = suggests(column.heading, "site") >= SPELLED and len(set(column.cells)) <= MAX_GROUPS
        if not few or column.position in grouped or len(set(column.cells)) < 2:
            continue
        options.notes.say(
            f"{column.opening} has places. For an N in each, give {remedy(groups=column.reference)}; for "
            f"movement between them, {remedy(states=column.reference)}."
        )
        if has_separate_schedules(column, when):
            tags = tag_keys(table.require("id"))
            places = Counter(tag for tag, _ in set(zip(tags, column.cells)) if tag)
            advice = "Give"
            if n_moved := sum(n > 1 for n in places.values()):
                advice = (
                    f"{n_moved:,} animal(s) change place: follow them with "
                    f"{remedy(states=column.reference)}. Or give"
                )
            options.notes.assume(
                f"The places in {column} were sampled on different days, but were read as one population "
                f"sampled on all of them, which biases the estimates. {advice} each its own schedule with "
                f"{remedy(groups=column.reference)}, or choose one with {_commonest_only(column)}."
            )
            break


def note_species(table: InputTable, factors: Sequence[Column], options: ReadOptions) -> None:
    """Warn if the records hold several species that are not separated into groups."""
    columns = [column for column in table.having(None) if suggests(column.heading, "species") >= MENTIONED]
    columns.sort(key=lambda column: -suggests(column.heading, "species"))
    if not columns or any(column.position == factor.position for column in columns for factor in factors):
        return
    if (count := len({cells.normalised(cell) for cell in columns[0].cells if cell})) > 1:
        text = (
            f"{columns[0].opening} has {count} species, which were read as one population. Choose one, as "
            f"with {_commonest_only(columns[0])}, or give {remedy(groups=columns[0].reference)}."
        )
        options.notes.assume(text)
        options.notes.hints.append(text.replace(", which were read as one population", ""))


def _commonest_only(column: Column) -> str:
    """Return the --where option that keeps the rows with the column's commonest value."""
    value, _ = Counter(filter(None, column.cells)).most_common(1)[0]
    return remedy(where=[f"{column.reference}={value}"])
