"""Place the rows of a field sheet in time, and read what all field sheets share: totals and covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmte.data import Design, calendar_of
from lmte.data.by_state.stages import StagedDesign, stage_columns, staged_design
from lmte.errors import DataError
from lmte.readers.schedule import numbering
from lmte.readers.table import Column, InputTable, ReadOptions, cells, first_true, listed
from lmte.readers.table.dates import days_if_clear, parse_dates
from lmte.readers.table.grid import determines
from lmte.readers.table.notes import DatedRows
from lmte.readers.table.vocabulary import TIME_ROLES

SHEET_ROLES = (*TIME_ROLES, "n_occasions", "skipped", "marked", "unmarked", "lost", "caught", "batch")

UNLISTED_CATCH = "Animals caught but neither recaptured nor marked were taken to be released unmarked."


@dataclass(frozen=True)
class SheetRows:
    """The rows of a field sheet, each assigned to a column of the counts: an occasion, or a pooled period."""

    table: InputTable  # in the order of time
    outline: Design  # the occasions alone, with no intervals or covariates
    pooled: bool
    index: np.ndarray  # each row's column of the counts
    skipped: list[tuple[int, int]]
    unsampled: np.ndarray  # whether nobody sampled, for each row

    @property
    def period_of(self) -> np.ndarray:
        """Return the period of each column of the counts."""
        return np.arange(self.outline.n_periods) if self.pooled else calendar_of(self.outline).period_of

    def counts(self, column: Column | None, may_be_blank: np.ndarray | bool = False) -> np.ndarray:
        """Parse a column of the sheet as counts, with 0 where the sheet has no row, or no such column."""
        values = np.zeros(len(self.period_of), dtype=np.int64)
        if column is not None:
            values[self.index] = cells.parse_counts(column, self.unsampled | may_be_blank)
        return values

    def unlisted_catch(self, listed_catch: np.ndarray, options: ReadOptions) -> np.ndarray:
        """Return how far the column of the total caught, if any, exceeds the sum of the other counts."""
        known = listed_catch[self.index]
        for total in self.table.having("total"):
            differs = [cell.isdecimal() and cell != str(count) for cell, count in zip(total.cells, known)]
            if (i := first_true(differs)) is not None:
                options.notes.assume(
                    f"Row {total.rows[i]} has {total.cells[i]} in {total}, but its counts sum to {known[i]}. "
                    "The column was not used; if it is the total caught, call it `caught`."
                )
        if (column := self.table.find("caught")) is None:
            return np.zeros_like(listed_catch)
        rest = self.counts(column) - listed_catch
        is_wrong = rest != 0 if self.table.find("unmarked") else rest < 0
        if (i := first_true(is_wrong[self.index])) is not None:
            raise column.error(
                i,
                f"the total caught is {column.cells[i]}, but the row's other counts sum to {known[i]}. "
                "Correct the row, or rename this column if it is not the total.",
            )
        if rest.any() and options.removal is not True:
            options.notes.assume(UNLISTED_CATCH)
        return rest

    def design(self, columns: list[Column], options: ReadOptions) -> Design:
        """Return the design of the study, with these columns as covariates and intervals from any dates."""
        covariates: dict[str, Any] = {}
        for column in columns:
            values = dict(zip(self.index.tolist(), cells.parse_covariate(column, options.notes)))
            covariates[column.name] = [values.get(position) for position in range(len(self.period_of))]
            options.notes.say(f"{column.opening} is a covariate, {column.name} in formulas.")
        if isinstance(options.design, StagedDesign):
            return _with_stages_covariates(options.design, covariates, self, options)
        dates, starts = self.table.find("date"), None
        if dates and options.needs_dates:
            day, period = parse_dates(dates, options), self.period_of[self.index]
            if periods := self.table.find("period"):
                numbering.require_gap_agrees(periods, day, period, options)
            starts = numbering.period_starts(day, period)
        if dates and (known := days_if_clear(dates, options)) is not None:
            options.notes.dated.append(DatedRows(known, self.period_of[self.index]))
        if dates and self.outline.n_periods > 1:
            numbering.note_intervals(starts, options)
        occasions = self.outline.occasions
        return options.make_design(occasions, starts=starts, covariates=covariates, skipped=self.skipped)


def _with_stages_covariates(
    staged: StagedDesign, found: dict[str, Any], rows: SheetRows, options: ReadOptions
) -> Design:
    """Return the staged design with the sheet's skipped rows, and its covariates of time or of states."""
    origin, (code, time) = staged.origin, stage_columns(staged.origin, rows.pooled)
    covariates: dict[str, Any] = {}
    for name, values in found.items():
        known = [c for c, value in enumerate(values) if value is not None]
        filled = [values[c] for c in known]
        if determines(time[known].tolist(), filled):
            covariates[name] = list(map(dict(zip(time[known].tolist(), filled)).get, range(time[-1] + 1)))
        elif determines(code[known].tolist(), filled):
            covariates[name] = {origin.states[s]: value for s, value in zip(code[known].tolist(), filled)}
        else:
            options.notes.assume(
                f"The covariate {name} varies both between states and over time, so it was left out after "
                "all."
            )
    stages = [staged.stages[t] for t in rows.index[rows.unsampled].tolist() if not rows.pooled]
    skipped = [*origin.skipped, *((stage.period, stage.occasion, stage.state) for stage in stages)]
    covariates |= origin.covariates
    return staged_design(
        Design(
            origin.occasions, origin.intervals, covariates=covariates, skipped=skipped, states=origin.states
        )
    )


def arrange_rows(table: InputTable, options: ReadOptions) -> SheetRows:
    """Sort the rows of a field sheet in time, and find the occasion or period of each."""
    totals = not table.find("occasion") and (table.find("n_occasions") or options.kind == "pooled")
    table, index, occasions = _totals_rows(table, options) if totals else _occasion_rows(table, options)
    design = options.design if isinstance(options.design, StagedDesign) else Design(occasions)
    flagged = cells.skipped_rows(table)
    if index is None:
        if flagged.any():
            raise DataError(
                "A row of totals cannot be marked skipped. Leave the row out, or give it n_occasions 0."
            )
        is_staged = isinstance(design, StagedDesign)
        periods = cells.parse_counts(table.require("period")) - 1 if is_staged else np.flatnonzero(occasions)
        return SheetRows(table, design, True, periods, [], flagged)
    calendar = calendar_of(design)
    if absent := sorted(set(range(design.n_occasions)) - set(index.tolist())):
        places = listed(map(calendar.place, absent), between="; ")
        options.notes.assume(f"There is no row for {places}, which was taken to be skipped.")
    skipped = [calendar.pairs[t] for t in (*absent, *index[flagged])]
    given = options.design.skipped if options.design else ()
    unsampled = np.array([calendar.pairs[t] in (*skipped, *given) for t in index], dtype=bool)
    return SheetRows(table, design, False, index, skipped, unsampled)


def _totals_rows(table: InputTable, options: ReadOptions) -> tuple[InputTable, None, list[int]]:
    """Sort the rows of a sheet of period totals, leaving out the periods with no occasions.

    The result is as for `_occasion_rows`, with None in place of each row's occasion.
    """
    column, sizes = table.require("period", "the period of each row"), table.find("n_occasions")
    if isinstance(options.design, StagedDesign):
        period = cells.parse_counts(column) - 1
        _require_distinct(column, period)
        return table.subset(np.argsort(period).tolist()), None, list(options.design.occasions)
    period = numbering.period_numbers(column, options)
    _require_distinct(column, period)
    occasions = np.zeros(period.max() + 1, dtype=np.int64)
    if sizes is not None:
        occasions[period] = cells.parse_counts(sizes)
    elif options.design is None or options.design.n_periods != len(occasions):
        raise DataError(
            f"Totals of {len(occasions)} periods need the occasions of each. Add a column n_occasions, or "
            "give the design."
        )
    else:
        occasions[period] = np.array(options.design.occasions)[period]
    return table.subset([i for i in np.argsort(period) if occasions[period[i]]]), None, occasions.tolist()


def _occasion_rows(
    table: InputTable, options: ReadOptions
) -> tuple[InputTable, np.ndarray | None, list[int]]:
    """Return the table sorted in time, each row's occasion `t`, and the number of occasions in each period.

    If the design shows that the rows are period totals after all, the result is that of `_totals_rows`.
    """
    periods, numbers, dates = table.find("period"), table.find("occasion"), table.find("date")
    day = parse_dates(dates, options) if dates and not (periods and numbers) else None
    if periods is not None:
        period = numbering.period_numbers(cells.filled_down(periods) if numbers else periods, options, day)
        if numbers is None and len(set(period)) == len(period):
            if options.design is not None and max(options.design.occasions) > 1:
                return _totals_rows(table, options)
            if options.design is None:
                options.notes.hints.append("If the rows are period totals, add a column n_occasions.")
                options.notes.assume(
                    "There is one row for each period and no column n_occasions, so each period was taken "
                    "to be one occasion."
                )
    elif day is not None and (options.gap is not None or numbers is None):
        period, numbers = numbering.periods_of_dates(day, options), None
    else:
        column = table.require("occasion", "the occasion of each row")
        index = numbering.occasion_numbers(column)
        width = _study_length(index.max() + 1, options)
        return _in_order(table, column, index, list(options.period_sizes(width)))
    if numbers is not None:
        occasion = numbering.occasion_numbers(numbers, period)
    else:
        order = np.arange(len(period)) if day is None else day
        occasion = np.array([np.sum((period == k) & (order < time)) for k, time in zip(period, order)])
    occasions = numbering.count_occasions(period, occasion)
    index = np.cumsum([0, *occasions])[period] + occasion
    if len(occasions) == 1:
        occasions = [_study_length(occasions[0], options)]
    return _in_order(table, numbers or periods or table.columns[0], index, occasions)


def _study_length(last: int, options: ReadOptions) -> int:
    """Return the study's number of occasions, with any after the last row that the design skips."""
    design = options.design
    if design is None or last > design.n_occasions or calendar_of(design).sampled[last:].any():
        return last
    return design.n_occasions


def _in_order(
    table: InputTable, column: Column, index: np.ndarray, occasions: list[int]
) -> tuple[InputTable, np.ndarray, list[int]]:
    """Sort the rows by occasion, and refuse two rows for the same one."""
    _require_distinct(column, index)
    return table.subset(np.argsort(index).tolist()), np.sort(index), occasions


def _require_distinct(column: Column, index: np.ndarray) -> None:
    """Refuse two rows with the same `index`, which is their occasion or period."""
    first: dict[int, int] = {}
    for i, position in enumerate(index.tolist()):
        if first.setdefault(position, i) != i:
            raise column.error(
                i,
                f"this repeats row {column.rows[first[position]]}. Keep one row; if they are different "
                "groups, name the column that tells them apart (groups= or --groups).",
            )
