"""Read capture records, which have a row for each time that an animal was caught, as capture histories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from lmte.data import Data, Design, Groups, Histories, Records, TwoMarkHistories
from lmte.data.histories import tagged
from lmte.errors import DataError
from lmte.readers.individual import fates, flanks, record_columns, record_groups, record_rows, state_codes
from lmte.readers.individual.history_tables import note_labels
from lmte.readers.individual.record_groups import SamplingSchedule
from lmte.readers.individual.tags import (
    UNTAGGED,
    AnimalIds,
    identify_animals,
    split_reused,
    without_placeholders,
)
from lmte.readers.table import Column, InputTable, Notes, ReadOptions, first_true, listed, roles
from lmte.readers.table.grid import determines
from lmte.readers.table.notes import Captures
from lmte.readers.table.vocabulary import TIME_ROLES

_ROLES = ("id", "date", "period", "occasion", "lost", "caught", "flank", "state")

Group = tuple[str, ...]  # a level of each column that makes groups


@dataclass(frozen=True)
class _CaptureHistories:
    """The capture histories of the tagged animals, and of the untagged ones that were not released."""

    of_row: np.ndarray  # each row's history, or UNTAGGED
    matrix: np.ndarray
    counts: np.ndarray
    lost: np.ndarray
    unmarked: np.ndarray  # the animals that each row released with no tag


def read_records(table: InputTable, options: ReadOptions) -> Data:
    """Read a table of capture records as histories, in groups if there are any."""
    table = flanks.with_flank(record_rows.select_records(table, options), options)
    used = (*_ROLES, "count") if "count" in options.columns else _ROLES
    roles.note_roles(table, options, *used)
    table = state_codes.with_clean_states(table, options)
    identity, is_empty = without_placeholders(table.require("id"), options)
    table = table.replacing(table.require("id"), identity)
    animals = identify_animals(identity, options.notes)
    number = record_rows.animals_in_rows(table, (animals.of_row == UNTAGGED) & ~is_empty, options) * ~is_empty
    factors = record_groups.checked_factors(table, options.group_columns(table), number > 0, options)
    record_groups.note_species(table, factors, options)
    animals = record_groups.split_between_sites(table, animals, factors, options)
    state = table.find("state")
    # States can have survey days of their own only if they are places, which are always known.
    is_place = state is not None and all(compress(state.cells, number))
    sampling = record_groups.sampling_of(table, [*factors, state] if state and is_place else factors, options)
    record_rows.require_one_year(table, sampling.timetable.when)
    captures = _captures(table, animals, number, sampling, options)

    caught = np.flatnonzero((animals.of_row != UNTAGGED) & (number > 0))
    options.notes.captures = _for_review(
        table.subset(caught.tolist()), factors, captures.of_row[caught], sampling.timetable.when[caught]
    )

    keys = table.row_keys(factors)
    groups: dict[Group, list[int]] = {}
    for i in np.flatnonzero(number).tolist():
        groups.setdefault(keys[i], []).append(i)
    visits = list(zip(keys, sampling.timetable.when.tolist()))
    labels, rest = _labels(table, factors, captures, visits, options.notes)
    designs = _designs(
        rest,
        set(labels),
        groups,
        sampling,
        options,
        _surveys_by_state(state, number, groups, sampling, is_place),
    )
    if state:
        captures = _with_states(captures, table, number, sampling, next(iter(designs.values())), options)
    data_class: type[Records] = TwoMarkHistories if table.find("flank") else Histories
    tags = np.full(len(captures.counts), "", dtype=object)
    known = captures.of_row != UNTAGGED
    tags[captures.of_row[known]] = np.array(table.require("id").cells, dtype=object)[known]
    samples = {}
    for key in sorted(groups, key=lambda key: str(key if len(key) != 1 else key[0])):
        rows, width = groups[key], captures.matrix.shape[1]
        members = np.setdiff1d(captures.of_row[rows], [UNTAGGED])
        samples[key] = data_class(
            captures.matrix[members],
            designs[key],
            captures.counts[members],
            lost=captures.lost[members],
            unmarked=np.bincount(sampling.timetable.when[rows], captures.unmarked[rows], width),
            labels={name: values[members] for name, values in labels.items()},
        )
        tagged(samples[key], tags[members])
    names = [column.label for column in factors]
    note_labels(sorted(set(labels) - set(names)), options.notes)
    return Groups(samples, names) if factors else samples[()]


def _surveys_by_state(
    state: Column | None,
    number: np.ndarray,
    groups: Mapping[Group, list[int]],
    sampling: SamplingSchedule,
    is_place: bool,
) -> dict[Group, dict[str, np.ndarray | None]]:
    """Return, by group, the occasions on which each state was surveyed, or None where that is all of them."""
    if state is None:
        return {key: {} for key in groups}
    rows_in: dict[str, list[int]] = {
        name: [] for name in state_codes.sorted_states(filter(None, compress(state.cells, number)))
    }
    for i, name in enumerate(state.cells):
        rows_in.get(name, []).append(i)
    if not rows_in:
        raise DataError(f"No capture has a state in {state}. Name another column with states= (--states).")
    return {
        key: {
            name: sampling.sampled((*key, name), sorted(set(rows) & set(of_group)) or rows)
            if is_place
            else sampling.sampled(key, of_group)
            for name, rows in rows_in.items()
        }
        for key, of_group in groups.items()
    }


def _with_states(
    captures: _CaptureHistories,
    table: InputTable,
    number: np.ndarray,
    sampling: SamplingSchedule,
    design: Design,
    options: ReadOptions,
) -> _CaptureHistories:
    """Return the histories with the code of each capture's state, and without animals released unmarked."""
    if table.find("flank"):
        raise DataError(
            "Records of two flanks cannot have states. Leave out states=, or give --kind histories."
        )
    if captures.unmarked.any():
        options.notes.assume(
            f"With states, the {captures.unmarked.sum():,} animal(s) released unmarked were left out. That "
            "lowers the p of first captures, so fit with conditional=True, or with `recapture` in the "
            "formula of p."
        )
    rows = np.flatnonzero((captures.of_row != UNTAGGED) & (number > 0))
    place, kept = (captures.of_row[rows], sampling.timetable.when[rows]), table.subset(rows.tolist())
    codes = state_codes.capture_codes(
        kept.require("state"), design.states, place, kept.require("id").cells, design, options
    )
    # Of two records on one occasion, one with a state outweighs one without, whose code is the highest.
    matrix = captures.matrix * np.uint8(len(design.states) + 1)
    np.minimum.at(matrix, place, codes)
    return replace(captures, matrix=matrix, unmarked=0 * captures.unmarked)


def _for_review(
    table: InputTable, factors: Sequence[Column], animal: np.ndarray, when: np.ndarray
) -> Captures:
    """Return the rows of the tagged captures as the review takes them."""
    grouping = {column.position for column in factors}
    unused = [c for c in table.without(table.having(*_ROLES)).columns if c.position not in grouping]
    return Captures(table.require("id"), animal, when, table.having(*TIME_ROLES), unused)


def _captures(
    table: InputTable,
    animals: AnimalIds,
    number: np.ndarray,
    sampling: SamplingSchedule,
    options: ReadOptions,
) -> _CaptureHistories:
    """Build the capture histories. `number` has the number of animals in each row."""
    when, width, fate = sampling.timetable.when, sum(sampling.timetable.sizes), table.find("lost")
    died = (fates.losses(fate) if fate else np.zeros(len(table), dtype=bool)) & (number > 0)
    identity = table.require("id")
    animals = split_reused(animals, died, when, options.notes)
    untagged = (animals.of_row == UNTAGGED) & (number > 0)
    of_row, untagged_lost = animals.of_row.copy(), np.flatnonzero(untagged & died)
    of_row[untagged_lost] = len(animals.names) + np.arange(len(untagged_lost))
    counts = np.concatenate([np.ones(len(animals.names), dtype=np.int64), number[untagged_lost]])
    rows, unmarked = np.flatnonzero((of_row != UNTAGGED) & (number > 0)), number * (untagged & ~died)
    if not (number[animals.of_row != UNTAGGED] > 0).any():
        raise DataError(f"No capture has a tag in {identity}. Name another with --column id=NAME.")
    if table.find("flank"):
        if (i := first_true(untagged | died)) is not None:
            raise identity.error(
                i,
                "two-mark data cannot have animals that are unidentified or not released. Leave such rows "
                "out with --where, or give --kind histories.",
            )
        matrix = flanks.two_mark_codes(table, rows, of_row, when, (len(counts), width), options)
    else:
        matrix = np.zeros((len(counts), width), dtype=np.uint8)
        matrix[of_row[rows], when[rows]] = 1
        _note_repeats(table, rows, of_row * width + when, options.notes)
    if (i := first_true(untagged)) is not None:
        options.notes.assume(
            f"{untagged.sum():,} row(s) have no tag, the first being row {identity.rows[i]}. They were taken "
            f"for {unmarked.sum():,} animal(s) released unmarked and {number[untagged_lost].sum():,} not "
            f"released. To leave them out, give {identity.exclusion([identity.cells[i]])}."
        )
    if returning := [i for i in np.flatnonzero(died) if matrix[of_row[i], when[i] + 1 :].any()]:
        names = list(dict.fromkeys(animals.names[animals.of_row[i]] for i in returning))
        raise table.require("lost").error(
            returning[0],
            f"animal {names[0]!r} is lost here, but caught again later. Correct one of the records, or leave "
            f"out the {len(names)} like it with {identity.exclusion(names)}.",
            identity.exclusion(names),
        )
    lost = np.isin(np.arange(len(counts)), of_row[died])
    return _CaptureHistories(of_row, matrix, counts, lost, unmarked)


def _note_repeats(table: InputTable, rows: np.ndarray, cell: np.ndarray, notes: Notes) -> None:
    """Warn of animals recorded twice on one occasion. `cell` numbers each row's animal and occasion."""
    repeats = np.delete(rows, np.unique(cell[rows], return_index=True)[1])
    if len(repeats):
        identity, numbered = table.require("id"), table.having("date") and table.having("occasion")
        remedy = " To make each date an occasion, give --column occasion=none." if numbered else ""
        notes.assume(
            f"{len(repeats):,} record(s) repeat an animal on the same occasion, and were counted once. The "
            f"first is {identity.cells[repeats[0]]!r} in row {identity.rows[repeats[0]]}.{remedy}"
        )


def _labels(
    table: InputTable,
    factors: Sequence[Column],
    captures: _CaptureHistories,
    visits: Sequence[object],
    notes: Notes,
) -> tuple[dict[str, np.ndarray], list[Column]]:
    """Return the columns that are constant for each animal but for slips, as labels, and the remaining
    columns.

    `visits` has each row's group and occasion.
    """
    rows = np.flatnonzero(captures.of_row != UNTAGGED).tolist()
    animal, grouping = captures.of_row[rows], {column.position for column in factors}
    labels, rest, tags = {}, [], animal.tolist()
    for column in (*factors, *(other for other in table.besides(*_ROLES) if other.position not in grouping)):
        pending = Notes()  # reported only if the column turns out to be a label
        filled = record_columns.fill_unknown(column.subset(rows), tags, pending)
        found, conflicts = record_columns.per_animal(filled, animal, len(captures.counts), pending)
        is_few = 0 < len(conflicts) <= (len(rows) - len(captures.counts)) / 2
        if is_few and not determines(visits, column.cells):
            filled = record_columns.by_commonest_value(filled, tags, pending, is_used=False)
            found, conflicts = record_columns.per_animal(filled, animal, len(captures.counts), pending)
        if conflicts:
            rest.append(column)
            if column.name in ("sex", "gender"):
                notes.assume(
                    f"{column.opening} changes within an animal in row "
                    f"{listed((filled.rows[i] for i in conflicts), 5)}, so it was not kept as a label. To "
                    "use it in a formula or as groups, correct those rows."
                )
        else:
            labels[column.label] = np.array(found, dtype=object)
            notes.include(pending)
    return labels, rest


def _designs(
    columns: list[Column],
    labels: set[str],
    groups: Mapping[Group, list[int]],
    sampling: SamplingSchedule,
    options: ReadOptions,
    by_state: Mapping[Group, Mapping[str, np.ndarray | None]],
) -> dict[Group, Design]:
    """Return each group's design, with the columns that are constant on each occasion as covariates.

    `groups` has each group's rows of the records, and `labels` names the columns that describe animals.
    `by_state` is from `_surveys_by_state`.
    """
    timetable, surveys = sampling.timetable, sampling.surveys
    covariates: dict[Group, dict[str, Any]] = {key: {} for key in groups}
    sources = [(column, timetable.when, groups) for column in columns]
    if surveys:
        visits = {key: np.flatnonzero(surveys.rows_of(key)).tolist() for key in groups}
        # A label of the animals, such as their site, would have two meanings in a formula.
        extra = [column for column in surveys.covariates if column.label not in labels]
        sources = [source for source in sources if all(source[0].label != column.label for column in extra)]
        sources += [(column, surveys.timetable.when, visits) for column in extra]
    used: list[Column] = []
    unused: list[Column] = []
    for column, when, rows in sources:
        found = _covariate(column, when, rows, sum(timetable.sizes), options.notes)
        (used if found else unused).append(column)
        for key, values in found.items():
            covariates[key][column.label] = values
    if used:
        options.notes.say(f"Covariates of occasions, for formulas: {listed((c.label for c in used), 60)}.")
    if unused:
        names = listed((column.reference for column in unused), 60)
        options.notes.say(f"Left out, since they are fixed for neither animals nor occasions: {names}.")
    sampled = {key: None if by_state[key] else sampling.sampled(key, rows) for key, rows in groups.items()}
    return {key: timetable.design(sampled[key], options, covariates[key], by_state[key]) for key in groups}


def _covariate(
    column: Column, when: np.ndarray, groups: Mapping[Group, list[int]], width: int, notes: Notes
) -> dict[Group, list[Any]]:
    """Return a column's values by group and occasion, or {} if it is no covariate of occasions.

    The groups share their values if all rows of each occasion agree. `when` is each row's occasion, of
    `width` in all, and `groups` has each group's rows.
    """
    if (shared := record_columns.per_occasion(column, when, width, notes)) is not None:
        return dict.fromkeys(groups, shared)
    found = {}
    for key, rows in groups.items():
        values = record_columns.per_occasion(column.subset(rows), when[rows], width, notes) if key else None
        if values is None:
            return {}
        found[key] = values
    return found
