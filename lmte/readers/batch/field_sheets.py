"""Field sheets of batch counts: a row for each occasion or period, and a column for each batch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmte.data import BatchCounts, Design, calendar_of
from lmte.data.columns import recapture_cells
from lmte.errors import DataError
from lmte.readers.batch.batch_columns import NUMBERED, batch_columns
from lmte.readers.batch.sheet_rows import occasion_rows, totals_rows
from lmte.readers.schedule import numbering
from lmte.readers.table import cells
from lmte.readers.table.dates import read_dates
from lmte.readers.table.grid import Column, Table, listed
from lmte.readers.table.read_options import Options
from lmte.readers.table.vocabulary import plain_name

ROLES = (
    "period",
    "occasion",
    "date",
    "n_occasions",
    "skipped",
    "marked",
    "unmarked",
    "lost",
    "caught",
    "batch",
)


@dataclass(frozen=True)
class _Rows:
    """Where a sheet's rows go among the columns of the counts, which are occasions or, if pooled, periods."""

    design: Design  # the occasions alone
    pooled: bool
    place: np.ndarray  # each row's column
    skipped: list[tuple[int, int]]
    idle: np.ndarray  # the rows on which nobody sampled

    @property
    def period_of(self) -> np.ndarray:
        return np.arange(self.design.n_periods) if self.pooled else calendar_of(self.design).period_of

    def counts(self, column: Column | None, may_be_blank: np.ndarray | bool = False) -> np.ndarray:
        values = np.zeros(len(self.period_of), dtype=np.int64)
        if column is not None:
            values[self.place] = cells.counts(column, self.idle | may_be_blank)
        return values


def read_sheet(table: Table, options: Options) -> BatchCounts:
    table, rows = _placed(table, options)
    marked = rows.counts(table.need("marked", "the animals newly marked"))
    # One batch for each period: batches down, columns across.
    released = np.where(rows.period_of == np.arange(rows.design.n_periods)[:, None], marked, 0)
    at_large = np.cumsum(released, axis=1) - (0 if rows.pooled else released)
    at_large *= recapture_cells(rows.design, rows.pooled)
    others = [column for column in table.others(*ROLES) if not column.name.startswith("lost_")]
    colours = _colours(table, rows.period_of[rows.place])
    batches = batch_columns(others, at_large[:, rows.place] > 0, released.sum(axis=1) > 0, colours, options)
    recaptured = _recaptures(batches, at_large, rows, options)

    unmarked, lost = rows.counts(table.find("unmarked")), rows.counts(table.find("lost"), True)
    known = marked + unmarked + lost + recaptured.sum(axis=0)
    unmarked[rows.place] += _unlisted_catch(table, known[rows.place], rows.idle, options)
    covariates = [column for column in others if column not in batches.values() and column.name]
    counts = BatchCounts(
        marked,
        recaptured,
        _design(table, rows, covariates, options),
        pooled=rows.pooled,
        unmarked=unmarked,
        lost=lost,
        lost_recaptured=_lost_recaptures(table, batches, rows),
        names=[
            batches[k].title if k in batches and not NUMBERED.fullmatch(batches[k].name) else f"batch{k + 1}"
            for k in range(rows.design.n_periods)
        ],
        **options.handling(),
    )
    return counts.totals() if options.kind == "pooled" else counts


def _placed(table: Table, options: Options) -> tuple[Table, _Rows]:
    """The table in the order of time, and its rows."""
    totals = table.find("occasion") is None and (
        table.find("n_occasions") is not None or options.kind == "pooled"
    )
    table, place, occasions = totals_rows(table, options) if totals else occasion_rows(table, options)
    design, column = Design(occasions), table.find("skipped")
    flagged = cells.flags(column) if column else np.zeros(len(table), dtype=bool)
    if place is None:
        if flagged.any():
            raise DataError(
                "A row of totals cannot be marked skipped. Leave the row out, or give it n_occasions 0."
            )
        return table, _Rows(design, True, np.flatnonzero(occasions), [], flagged)
    calendar = calendar_of(design)
    if absent := sorted(set(range(design.n_occasions)) - set(place.tolist())):
        options.notes.assume(
            f"There is no row for {listed(map(calendar.place, absent), between='; ')}, which was taken to "
            "be skipped."
        )
    skipped = [calendar.pairs[t] for t in (*absent, *place[flagged])]
    given = options.design.skipped if options.design else ()
    idle = np.array([calendar.pairs[t] in (*skipped, *given) for t in place], dtype=bool)
    return table, _Rows(design, False, place, skipped, idle)


def _colours(table: Table, period: np.ndarray) -> dict[str, set[int]]:
    """The periods in which each colour was given, where a column says so."""
    given: dict[str, set[int]] = {}
    for column in table.having("batch")[:1]:
        for cell, k in zip(column.cells, period.tolist()):
            given.setdefault(plain_name(cell), set()).add(k)
    return given


def _recaptures(
    batches: dict[int, Column], at_large: np.ndarray, rows: _Rows, options: Options
) -> np.ndarray:
    recaptured = np.zeros_like(at_large)
    for k, column in batches.items():
        try:
            recaptured[k] = rows.counts(column, at_large[k, rows.place] == 0)
        except DataError as error:
            order = f" By its place among the batches, this column is that of period {k + 1}."
            raise DataError(str(error) + order * (not NUMBERED.fullmatch(column.name))) from None
        most = at_large[k] * (np.array(rows.design.occasions) if rows.pooled else 1)
        # A batch can exceed its first marks if recaptures are given its mark, or are misread as it.
        most = np.where(
            bool(options.remarking) | bool(options.misread) & (at_large[k] > 0), recaptured[k], most
        )
        for i in np.flatnonzero((recaptured[k] > most)[rows.place]):
            found, marks = recaptured[k, rows.place[i]], at_large[k, rows.place[i]]
            cause = (
                f"more than its {marks} marked animals could give"
                if marks
                else "before any of that batch was marked"
            )
            raise column.error(
                i,
                f"{found} recaptures, {cause}. Check the count, and that the batches stand in marking order."
                + " If marks can be misread, give misread=True (--misread)."
                * bool(marks and len(batches) > 1),
            )
    return recaptured


def _lost_recaptures(table: Table, batches: dict[int, Column], rows: _Rows) -> np.ndarray:
    losses = {column.name[5:]: column for column in table.having(None) if column.name.startswith("lost_")}
    for name in losses.keys() - {column.name for column in batches.values()}:
        raise DataError(f"{losses[name].subject} names no batch. Call it lost_ and a batch's column.")
    own = [losses.get(batches[k].name) if k in batches else None for k in range(rows.design.n_periods)]
    return np.array([rows.counts(column, True) for column in own])


def _unlisted_catch(table: Table, known: np.ndarray, idle: np.ndarray, options: Options) -> np.ndarray | int:
    """The animals that a column of the total caught has beyond those `known` in the other columns."""
    for total in (column for column in table.columns if column.role == "total"):
        for i, cell in enumerate(total.cells):
            if cell.isdecimal() and cell != str(known[i]):
                options.notes.assume(
                    f"Row {total.rows[i]} has {cell} in {total.heading}, but its counts sum to {known[i]}. "
                    "The column was not used; if it is the total caught, call it `caught`."
                )
                break
    if (column := table.find("caught")) is None:
        return 0
    rest = cells.counts(column, idle) - known
    for i in np.flatnonzero(rest != 0 if table.find("unmarked") else rest < 0).tolist():
        raise column.error(
            i,
            f"the total caught is {column.cells[i]}, but the row's other counts sum to {known[i]}. Correct "
            "the row, or rename this column if it is not the total.",
        )
    if rest.any() and options.removal is not True:
        options.notes.assume(
            "Animals caught but neither recaptured nor marked were taken to be released unmarked."
        )
    return rest


def _design(table: Table, rows: _Rows, columns: list[Column], options: Options) -> Design:
    covariates: dict[str, Any] = {}
    for column in columns:
        values = dict(zip(rows.place.tolist(), cells.covariate(column, options.notes)))
        covariates[column.name] = [values.get(position) for position in range(len(rows.period_of))]
        options.notes.say(f"{column.subject} is a covariate, {column.name} in formulas.")
    dates, period = None, rows.period_of[rows.place]
    if dated := table.find("date"):
        dates = read_dates(dated, options) if options.concern_dates else None
    if dates and (periods := table.find("period")):
        numbering.require_gap_agrees(periods, dates, period, options)
    starts = numbering.period_dates(dates, period)
    if dated and rows.design.n_periods > 1:
        numbering.mention_intervals(starts, options)
    return options.settle(rows.design.occasions, dates=starts, covariates=covariates, skipped=rows.skipped)
