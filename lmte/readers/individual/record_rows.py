"""Which rows of capture records count, and as how many animals."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from lmte.errors import DataError
from lmte.readers.individual import fates
from lmte.readers.individual.record_columns import settled
from lmte.readers.individual.tags import empty_traps, tag_keys
from lmte.readers.table import Column, Notes, Options, Table, cells, is_blank, roles
from lmte.readers.table.grid import determines
from lmte.readers.table.row_selection import chosen_rows
from lmte.readers.table.vocabulary import TIME_ROLES, is_of_the_animal, suggests

_BINARY = ({"0", "1"}, {"true", "false"}, {"yes", "no"})


def prepared(table: Table, options: Options) -> Table:
    """The chosen rows, with the roles that only capture records have."""
    tags = tag_keys(table.need("id", "the animal of each capture"))
    for column in table.having(*TIME_ROLES):
        table = table.swapped(column, _filled_down(column, options))
    # An animal is chosen and grouped by its settled value, so that none of its captures goes astray.
    choosers = [table.chosen(condition.name, "to choose rows by") for condition in options.where]
    lifelong = [c for c in choosers if c.role == "group" or (c.role is None and is_of_the_animal(c.title))]
    for column in {column.position: column for column in (*lifelong, *options.factors_in(table))}.values():
        table = table.swapped(column, settled(column, tags, options.notes))
    everyone, table = table, chosen_rows(table, options.where, options)
    _mention_cut_histories(everyone, table, lifelong, options)
    if options.surveys is None:
        _mention_lost_days(everyone, table, options)
        table = roles.with_surveys_numbered(table, options)
    table = roles.adopt(table, options, "lost", fates.holds_fates)
    table = roles.adopt(table, options, "lost", fates.tells_of_deaths, subject="fate")
    if "caught" not in options.columns:
        table = table.giving("caught", [column for column in table.having("caught") if _says_whether(column)])
    _mention_deaths(table, options)
    return table


def _mention_cut_histories(everyone: Table, chosen: Table, choosers: list[Column], options: Options) -> None:
    """Choosing by an age or a stage ends a history where the animal grows out of it, as if it had died."""
    for name in (column.reference for column in choosers):
        before, after = (
            set(zip(tag_keys(table.need("id")), table.chosen(name).cells)) for table in (everyone, chosen)
        )
        kept, values = {tag for tag, _ in after} - {""}, {value for _, value in after}
        if cut := {tag for tag, value in before if tag in kept and value not in values}:
            options.notes.assume(
                f"{len(cut):,} animal(s) change in column {name!r}, so only some of their captures were "
                "chosen. That biases survival."
            )


def _mention_lost_days(everyone: Table, chosen: Table, options: Options) -> None:
    """A day on which only another species was caught was still a day of sampling."""
    elsewhere = [condition for condition in options.where if not is_of_the_animal(condition.name)]
    if len(elsewhere) == len(options.where) or not chosen.having("date"):
        return

    def visits(table: Table) -> int:
        places = (column.cells for column in options.factors_in(table) if suggests(column.title, "place"))
        return len(set(zip(table.having("date")[0].cells, *places)))

    if lost := visits(chosen_rows(everyone, elsewhere, replace(options, notes=Notes()))) - visits(chosen):
        options.notes.assume(
            f"On {lost} day(s) of sampling, only animals that were left out were caught, so those days are "
            "not occasions. To count them, give this same file as the surveys too (surveys= or --surveys "
            "FILE)."
        )


def _filled_down(column: Column, options: Options) -> Column:
    """A date written once for the rows below it, as a merged cell is saved too."""
    written = [cell for cell in column.cells if cell]
    if len(written) == len(column.cells) or not column.cells[0] or len(set(written)) < len(written):
        return column
    options.notes.assume(f"In {column}, a blank cell was taken to repeat the value above it.")
    return cells.filled_down(column)


def _says_whether(column: Column) -> bool:
    found = roles.sample(column)
    return 2 * sum(cells.is_flag(cell) or cell.isdecimal() for cell in found) >= len(found)


def animals_in_rows(table: Table, untagged: np.ndarray, options: Options) -> np.ndarray:
    """How many animals each row records: 1, or 0 for no capture, or the count of a row with no tag."""
    number = _caught(table, untagged, options) & ~empty_traps(table, untagged, options.notes)
    rows = np.flatnonzero(untagged & number).tolist()
    result = number.astype(np.int64)
    for column in table.having("count"):
        if "count" in options.columns or (
            not suggests(column.title, "recaptures") and roles.holds_counts(column)
        ):
            counted = column.subset(rows)
            result[rows] = cells.counts(replace(counted, cells=[cell or "1" for cell in counted.cells]))
            if rows:
                options.notes.assume(f"{column.subject} was taken to count the animals of a row with no tag.")
    return result


def _caught(table: Table, untagged: np.ndarray, options: Options) -> np.ndarray:
    """Which rows are captures: all, unless a column says otherwise."""
    if (column := table.find("caught")) is not None:
        cells.require_filled(column, ["" if is_blank(cell) else cell for cell in column.cells])
        found = [re.sub(r"^[1-9]\d*$", "1", cell) for cell in column.cells]
        caught = cells.flags(replace(column, cells=found))
        if not caught.all():
            options.notes.say(
                f"By {column}, {(~caught).sum():,} row(s) are not captures. If they are, give "
                "--column caught=none.",
                is_guess=found != column.cells,
            )
        return caught
    tags, when = table.need("id").cells, roles.when_of(table)
    is_full_grid = len(table) == len(set(tags)) * len(set(when)) == len(set(zip(tags, when)))
    if is_full_grid and not untagged.any() and "caught" not in options.columns:
        for other in table.others("id", "period", "occasion", "lost"):
            if {cell.casefold() for cell in other.cells} in _BINARY and not determines(tags, other.cells):
                raise DataError(
                    f"Every animal has a row for every occasion, so {other} may say which rows are captures. "
                    f"If it does, give {other.role_option('caught')}; if every row is a capture, --column "
                    "caught=none."
                )
    return np.ones(len(table), dtype=bool)


def require_one_year(table: Table, when: np.ndarray) -> None:
    for column in (column for column in table.having(None) if column.name == "year"):
        first: dict[int, int] = {}
        for i, t in enumerate(when.tolist()):
            if column.cells[first.setdefault(t, i)] != column.cells[i]:
                raise column.error(
                    i,
                    f"row {column.rows[first[t]]} has the same period and occasion in another year. Number "
                    "the periods through the whole study.",
                )


def _mention_deaths(table: Table, options: Options) -> None:
    for column in (column for column in table.columns if column.role not in ("lost", "id")):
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
