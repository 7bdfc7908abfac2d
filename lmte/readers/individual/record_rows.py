"""Decide which rows of capture records are used, and how many animals each stands for."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from lmte.readers.individual import fates
from lmte.readers.individual.date_columns import one_row_for_each_date
from lmte.readers.individual.record_columns import by_commonest_value, fill_unknown
from lmte.readers.individual.tags import empty_traps, tag_keys
from lmte.readers.schedule.numbering import with_visits_as_periods
from lmte.readers.table import Column, InputTable, Notes, ReadError, ReadOptions, cells, is_blank, roles
from lmte.readers.table.grid import determines
from lmte.readers.table.row_selection import select_rows
from lmte.readers.table.vocabulary import TIME_ROLES, describes_animal, suggests

_BINARY = ({"0", "1"}, {"true", "false"}, {"yes", "no"})


def select_records(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the rows that `where` chooses, with the columns of fates and of detection identified."""
    identity = table.require("id", "the animal of each capture")
    if options.case_sensitive:
        table = table.replacing(identity, replace(identity, keeps_case=True))
    options.notes.used |= {"case_sensitive", "empty"}
    table = one_row_for_each_date(table, options)
    tags = tag_keys(table.require("id"))
    for column in table.having(*TIME_ROLES):
        table = table.replacing(column, _filled_down(column, options))
    # Unknown cells take the animal's known value first, so that its captures are chosen and grouped together.
    filters = [table.require_named(condition.name, "to choose rows by") for condition in options.where]
    lifelong = [c for c in filters if c.role == "group" or (c.role is None and describes_animal(c.heading))]
    for column in {column.position: column for column in (*lifelong, *options.group_columns(table))}.values():
        known = fill_unknown(column, tags, options.notes)
        table = table.replacing(column, by_commonest_value(known, tags, options.notes, is_used=True))
    everyone, table = table, select_rows(table, options.where, options)
    _note_cut_histories(everyone, table, lifelong, options)
    if options.surveys is None:
        _note_lost_days(everyone, table, options)
        table = with_visits_as_periods(roles.with_survey_numbers(table, options), options)
    table = roles.infer_role(table, options, "lost", fates.holds_fates)
    table = roles.infer_role(table, options, "lost", fates.tells_of_deaths, subject="fate")
    if "lost" not in options.columns and not table.having("lost"):
        # A bare yes or no under "released" could also tell first captures from recaptures.
        asked = filter(fates.asks_if_alive, table.having(None, "marked"))
        table = table.with_role("lost", [c for c in asked if any(map(fates.says_loss, set(c.cells)))][:1])
    if "caught" not in options.columns:
        table = table.with_role("caught", list(filter(_says_whether, table.having("caught"))))
    _note_deaths(table, options)
    return table


def _note_cut_histories(
    everyone: InputTable, chosen: InputTable, filters: list[Column], options: ReadOptions
) -> None:
    """Warn if `where` keeps only some of an animal's captures.

    Choosing by an age or a stage ends a history where the animal grows out of it, as if it had died.
    """
    for name in (column.reference for column in filters):
        before, after = (
            set(zip(tag_keys(table.require("id")), table.require_named(name).cells))
            for table in (everyone, chosen)
        )
        kept, values = {tag for tag, _ in after} - {""}, {value for _, value in after}
        if cut := {tag for tag, value in before if tag in kept and value not in values}:
            options.notes.assume(
                f"{len(cut):,} animal(s) change in column {name!r}, so only some of their captures were "
                "chosen. That biases survival."
            )


def _note_lost_days(everyone: InputTable, chosen: InputTable, options: ReadOptions) -> None:
    """Warn if `where` drops whole days of sampling, such as those with only another species caught."""
    elsewhere = [condition for condition in options.where if not describes_animal(condition.name)]
    if len(elsewhere) == len(options.where) or not chosen.having("date"):
        return

    def visits(table: InputTable) -> int:
        """Count the distinct dates, separately at each site that is a group."""
        sites = (column.cells for column in options.group_columns(table) if suggests(column.heading, "site"))
        return len(set(zip(table.having("date")[0].cells, *sites)))

    if lost := visits(select_rows(everyone, elsewhere, replace(options, notes=Notes()))) - visits(chosen):
        options.notes.assume(
            f"On {lost} day(s) of sampling, only animals that were left out were caught, so those days are "
            "not occasions. To count them, give this same file as the surveys too (surveys= or --surveys "
            "FILE)."
        )


def _filled_down(column: Column, options: ReadOptions) -> Column:
    """Fill in a time that is written once for the rows below it, as a merged cell is saved too."""
    written = [cell for cell in column.cells if cell]
    if len(written) == len(column.cells) or not column.cells[0] or len(set(written)) < len(written):
        return column
    options.notes.assume(f"In {column}, a blank cell was taken to repeat the value above it.")
    return cells.filled_down(column)


def _says_whether(column: Column) -> bool:
    """Return whether a column mostly holds yes, no or counts, and so could say if a row is a capture."""
    found = roles.sample_cells(column)
    return 2 * sum(cells.is_yes_or_no(cell) or cell.isdecimal() for cell in found) >= len(found)


def animals_in_rows(table: InputTable, untagged: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return how many animals each row records: 1, or 0 for no capture, or an untagged row's count."""
    number = _caught(table, untagged, options) & ~empty_traps(table, untagged, options.notes)
    rows = np.flatnonzero(untagged & number).tolist()
    result = number.astype(np.int64)
    for column in table.having("count"):
        holds_catches = not suggests(column.heading, "recaptures") and roles.holds_counts(column)
        if "count" in options.columns or holds_catches:
            counted = column.subset(rows)
            result[rows] = cells.parse_counts(replace(counted, cells=[cell or "1" for cell in counted.cells]))
            if rows:
                options.notes.assume(f"{column.opening} was taken to count the animals of a row with no tag.")
    return result


def _caught(table: InputTable, untagged: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return whether each row is a capture, which all are unless a column says otherwise."""
    if (column := table.find("caught")) is not None:
        cells.require_filled(column, ["" if is_blank(cell) else cell for cell in column.cells])
        found = [re.sub(r"^[1-9]\d*$", "1", cell) for cell in column.cells]
        caught = cells.parse_yes_no(replace(column, cells=found))
        if not caught.all():
            options.notes.say(
                f"By {column}, {(~caught).sum():,} row(s) are not captures. If they are, give "
                "--column caught=none.",
                is_guess=found != column.cells,
            )
        return caught
    tags, when = table.require("id").cells, roles.row_times(table)
    is_full_grid = len(table) == len(set(tags)) * len(set(when)) == len(set(zip(tags, when)))
    if is_full_grid and not untagged.any() and "caught" not in options.columns:
        for other in table.besides("id", "period", "occasion", "lost"):
            if {cell.casefold() for cell in other.cells} in _BINARY and not determines(tags, other.cells):
                raise ReadError(
                    f"Every animal has a row for every occasion, so {other} may say which rows are captures. "
                    f"If it does, give {other.role_option('caught')}; if every row is a capture, --column "
                    "caught=none.",
                    other.role_option("caught"),
                )
    return np.ones(len(table), dtype=bool)


def require_one_year(table: InputTable, when: np.ndarray) -> None:
    """Raise an error if a column `year` shows that one occasion has rows from different years."""
    for column in (column for column in table.having(None) if column.name == "year"):
        first: dict[int, int] = {}
        for i, t in enumerate(when.tolist()):
            if column.cells[first.setdefault(t, i)] != column.cells[i]:
                raise column.error(
                    i,
                    f"row {column.rows[first[t]]} has the same period and occasion in another year. Number "
                    "the periods through the whole study.",
                )


def _note_deaths(table: InputTable, options: ReadOptions) -> None:
    """Warn of deaths that are mentioned in a column that is not used for losses on capture."""
    for column in table.without(table.having("lost", "id")).columns:
        dead = {cell for cell in set(column.cells) if fates.DEATH.search(cell)}
        if fates.asks_if_alive(column) and not table.having("lost"):
            dead = {cell for cell, lost in zip(column.cells, fates.losses(column)) if lost}
        if dead:
            i = next(i for i, cell in enumerate(column.cells) if cell in dead)
            options.notes.assume(
                f"Row {column.rows[i]} has {column.cells[i][:40]!r} in {column}, which was not used. "
                "Name the column of deaths on capture (columns= or --column lost=NAME), and leave out "
                "animals found dead."
            )
