"""Capture records: a row for each time an animal was caught."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from lmte.data import Data, Design, Histories
from lmte.errors import DataError
from lmte.readers import cells, schedule
from lmte.readers.grid import Column, Table, is_blank, plain_name
from lmte.readers.histories import grouped
from lmte.readers.options import Options

_NO_IDENTITY = re.compile(r"\W+|un(?:marked|tagged|ringed|banded|known|read|readable)|no ?tag|none|new", re.I)
_DEATH = re.compile(r"\b(?:dead|died|death|killed|mortality)\b", re.I)


def read_records(table: Table, options: Options) -> Data:
    identity = table.need("id", "the animal of each capture")
    animal, names = _animals(identity, options)
    period, occasion, dates = _schedule(table, options)
    sizes = schedule.sizes_of(period, occasion)
    if (
        options.design is not None
        and table.find("occasion")
        and len(sizes) <= options.design.n_periods
        and all(a <= b for a, b in zip(sizes, options.design.occasions))
    ):
        # An occasion on which nothing was caught leaves no record.
        sizes = list(options.design.occasions)
    # A design past the size limits is refused here, before the matrix takes its memory.
    width = Design(sizes).n_occasions
    when, caught = np.cumsum([0, *sizes])[period] + occasion, _caught(table, len(names) * width)
    _require_one_year(table, when)
    matrix = np.zeros((len(names), width), dtype=np.uint8)
    matrix[animal[caught], when[caught]] = 1
    if (repeats := int(caught.sum()) - int(matrix.sum())) > 0:
        options.notes.assume(
            f"{repeats} record(s) repeat an animal on the same occasion, and were counted once."
        )
    lost = np.zeros(len(names), dtype=bool)
    if (fate := table.find("lost")) is not None:
        for i in np.flatnonzero(cells.flags(fate)):
            if matrix[animal[i], when[i] + 1 :].any():
                raise fate.error(
                    i,
                    f"animal {names[animal[i]]!r} is lost here, but caught again later. Correct one of the "
                    "records.",
                )
            lost[animal[i]] = True
    _mention_deaths(table, options)
    seen, labels, covariates = matrix.any(axis=1), {}, {}
    for column in table.others("id", "date", "period", "occasion", "lost", "caught"):
        if (found := _per_animal(column, animal, names, options)) is not None:
            labels[column.name] = np.array(found, dtype=object)[seen]
        elif (by_occasion := _per_occasion(column, when, width, options)) is not None:
            covariates[column.name] = by_occasion
    design = options.settle(sizes, dates=schedule.period_dates(dates, period), covariates=covariates)
    return grouped(Histories(matrix[seen], design, lost=lost[seen], labels=labels), options)


def _caught(table: Table, animal_occasions: int) -> np.ndarray:
    """Which rows are captures: all, unless a column says otherwise."""
    if (column := table.find("caught")) is not None:
        cells.require_filled(column, ["" if is_blank(cell) else cell for cell in column.cells])
        return cells.flags(column)
    for other in table.others("id", "period", "occasion", "lost") if len(table) == animal_occasions else ():
        if {cell.casefold() for cell in other.cells} in ({"0", "1"}, {"true", "false"}, {"yes", "no"}):
            raise DataError(
                f"Every animal has a row for every occasion, so {other.heading} may say which rows are "
                "captures. If it does, call it `caught`; if not, add such a column."
            )
    return np.ones(len(table), dtype=bool)


def _require_one_year(table: Table, when: np.ndarray) -> None:
    for column in (column for column in table.columns if column.name == "year"):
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
        dead = {cell for cell in set(column.cells) if _DEATH.search(cell)}
        if dead:
            i = next(i for i, cell in enumerate(column.cells) if cell in dead)
            options.notes.assume(
                f"Row {column.rows[i]} has {column.cells[i][:40]!r} in {column.heading}, which was not "
                "used. Mark a death on capture in a column `lost`, and remove animals found dead."
            )


def _per_occasion(column: Column, when: np.ndarray, width: int, options: Options) -> list[Any] | None:
    """A column as a covariate of occasions, or None if it changes within one."""
    first: dict[int, int] = {}
    for i, t in enumerate(when.tolist()):
        if not is_blank(column.cells[i]) and column.cells[first.setdefault(t, i)] != column.cells[i]:
            options.notes.say(
                f"{column.heading.capitalize()} is left out: it belongs to neither animals nor occasions."
            )
            return None
    values = dict(zip(first, cells.covariate(column.subset(list(first.values())), options.notes)))
    options.notes.say(
        f"{column.heading.capitalize()} is a covariate of occasions, {column.name} in formulas."
    )
    return [values.get(t) for t in range(width)]


def _animals(column: Column, options: Options) -> tuple[np.ndarray, list[str]]:
    ids = cells.labels(column, options.notes)
    cells.require_filled(column, ids)
    number: dict[str, int] = {}
    unpadded: dict[str, str] = {}
    for i, name in enumerate(ids):
        if name not in number:
            if _NO_IDENTITY.fullmatch(name):
                raise column.error(
                    i,
                    f"{name!r} does not identify an animal. Remove such rows, or give each animal its own "
                    "id.",
                )
            number[name] = len(number)
            if name.isdecimal() and (other := unpadded.setdefault(name.lstrip("0"), name)) != name:
                raise column.error(
                    i,
                    f"{name!r} and {other!r} could be one animal whose leading zeros were dropped. Write "
                    "each animal one way.",
                )
    return np.array([number[name] for name in ids]), list(number)


def _schedule(table: Table, options: Options) -> tuple[np.ndarray, np.ndarray, list[datetime.date] | None]:
    periods, numbers = table.find("period"), table.find("occasion")
    if numbers is not None or (table.find("date") is None and periods is not None):
        needed = options.time_unit is not None or (periods is not None and not periods.cells[0].isdecimal())
        dates = (
            cells.dates(table.need("date", ""), options.dayfirst, options.notes)
            if needed and table.find("date")
            else None
        )
        period = (
            np.zeros(len(table), dtype=np.int64)
            if periods is None
            else schedule.period_numbers(periods, options, dates)
        )
        occasion = (
            np.zeros(len(table), dtype=np.int64)
            if numbers is None
            else schedule.occasion_numbers(numbers, period)
        )
        if periods is None:
            sizes = (
                options.design.occasions
                if options.design and occasion.max() < options.design.n_occasions
                else options.occasions_for(occasion.max() + 1)
            )
            period = np.repeat(np.arange(len(sizes)), sizes)[occasion]
            occasion = occasion - np.cumsum([0, *sizes])[period]
        return period, occasion, dates
    dates = cells.dates(table.need("date", "when each capture was made"), options.dayfirst, options.notes)
    period = (
        schedule.periods_of_dates(dates, options)
        if periods is None
        else schedule.period_numbers(periods, options, dates)
    )
    _, first, rank = np.unique([date.toordinal() for date in dates], return_index=True, return_inverse=True)
    out_of_order = (period != period[first][rank]) | (period < np.maximum.accumulate(period[first])[rank])
    for i in np.flatnonzero(out_of_order) if periods else ():
        raise (periods or table.columns[0]).error(
            i,
            f"{dates[i]} lies among the dates of another period. Check this row's date and period, and "
            "those around it.",
        )
    options.notes.say(
        "Each date with a capture is an occasion; a day on which nothing was caught is not counted."
    )
    return period, rank - np.searchsorted(period[first], period), dates


def _per_animal(column: Column, animal: np.ndarray, names: list[str], options: Options) -> list[str] | None:
    """A column as a label of animals, or None if it changes from capture to capture."""
    found = [""] * len(names)
    for i, value in enumerate(cells.labels(column, options.notes)):
        if value and found[animal[i]] not in ("", value):
            if column.name in map(plain_name, options.groups or ("group",)):
                raise column.error(
                    i,
                    f"animal {names[animal[i]]!r} is {value!r} here and {found[animal[i]]!r} before. An "
                    "animal stays in one group; correct one.",
                )
            options.notes.say(
                f"{column.heading.capitalize()} changes within an animal (row {column.rows[i]}), so it is "
                "no label."
            )
            return None
        found[animal[i]] = found[animal[i]] or value
    return found
