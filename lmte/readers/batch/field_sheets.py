"""Read field sheets with a row for each occasion or period, and a column for each period's batch."""

from __future__ import annotations

import re

import numpy as np

from lmte.data import BatchCounts, Design, calendar_of
from lmte.data.by_state.stages import StagedDesign
from lmte.data.columns import recapture_cells
from lmte.errors import DataError
from lmte.readers.batch.sheet_rows import SHEET_ROLES, SheetRows, arrange_rows
from lmte.readers.table import Column, InputTable, ReadOptions, cells, first_true, is_blank
from lmte.readers.table.vocabulary import plain_name

_NUMBERED = re.compile(r"(?:batch|b|recap|recaptures)?_?(\d{1,3})")
_COLOURS = re.compile(
    "red|orange|yellow|green|blue|purple|violet|pink|brown|black|white|grey|gray|cyan|magenta|turquoise"
    "|lime|gold|silver|rot|gelb|grün|blau|weiss|schwarz|rouge|jaune|vert|bleu|blanc|noir|rose|rosa|rojo"
    "|amarillo|verde|azul|blanco|negro|naranja|rosso|giallo|blu"
)


def read_sheet(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Read a field sheet on which each period has a batch mark of its own."""
    rows = arrange_rows(table, options)
    table = rows.table
    marked = rows.counts(table.require("marked", "the animals newly marked"))
    # These tables have a row for each period's batch, and a column for each occasion or pooled period.
    released = np.where(rows.period_of == np.arange(rows.outline.n_periods)[:, None], marked, 0)
    at_large = np.cumsum(released, axis=1) - (0 if rows.pooled else released)
    at_large *= recapture_cells(rows.outline, rows.pooled)
    if isinstance(rows.outline, StagedDesign):
        # A batch reaches the other states only in the next period.
        batch, n_states = np.arange(len(at_large))[:, None], len(rows.outline.origin.states)
        at_large *= (rows.period_of == batch) | (rows.period_of // n_states > batch // n_states)
    others = [column for column in table.besides(*SHEET_ROLES) if not column.name.startswith("lost_")]
    colours = _colours(table, rows.period_of[rows.index])
    batches = _batch_columns(others, at_large[:, rows.index] > 0, released.sum(axis=1) > 0, colours, options)
    recaptured = _recaptures(batches, at_large, rows, options)

    unmarked, lost = rows.counts(table.find("unmarked")), rows.counts(table.find("lost"), True)
    unmarked += rows.unlisted_catch(marked + unmarked + lost + recaptured.sum(axis=0), options)
    covariates = [column for column in others if column not in batches.values() and column.name]
    named = {k: column.heading for k, column in batches.items() if not _NUMBERED.fullmatch(column.name)}
    names = [named.get(k, f"batch{k + 1}") for k in range(rows.outline.n_periods)]
    return BatchCounts(
        marked,
        recaptured,
        rows.design(covariates, options),
        pooled=rows.pooled,
        unmarked=unmarked,
        lost=lost,
        lost_recaptured=_lost_recaptures(table, batches, rows),
        names=names,
        **options.batch_arguments(),
    )


def _colours(table: InputTable, period: np.ndarray) -> dict[str, set[int]]:
    """Return the periods in which each colour was given, if a column says so."""
    given: dict[str, set[int]] = {}
    for column in table.having("batch")[:1]:
        for cell, k in zip(column.cells, period.tolist()):
            given.setdefault(plain_name(cell), set()).add(k)
    return given


def _recaptures(
    batches: dict[int, Column], at_large: np.ndarray, rows: SheetRows, options: ReadOptions
) -> np.ndarray:
    """Return the recaptures by batch and column, and refuse counts that the marks at large could not give.

    `at_large` has the same shape, and counts the marked animals released in time to be recaptured there.
    """
    recaptured = np.zeros_like(at_large)
    for k, column in batches.items():
        try:
            recaptured[k] = rows.counts(column, at_large[k, rows.index] == 0)
        except DataError as error:
            if _NUMBERED.fullmatch(column.name):
                raise
            raise DataError(
                f"{error} By its place among the batches, this column is that of period {k + 1}."
            ) from None
        most = at_large[k] * (np.array(rows.outline.occasions) if rows.pooled else 1)
        # A batch can exceed its first marks if recaptures are given its mark, or are misread as it.
        may_exceed = bool(options.remarking) | (bool(options.misread) & (at_large[k] > 0))
        if (i := first_true(((recaptured[k] > most) & ~may_exceed)[rows.index])) is not None:
            found, marks = recaptured[k, rows.index[i]], at_large[k, rows.index[i]]
            cause = "before any of that batch was marked"
            remedy = "Check the count, and that the batches stand in marking order."
            if marks:
                cause = f"more than its {marks} marked animals could give"
            if marks and len(batches) > 1:
                remedy += " If marks can be misread, give misread=True (--misread)."
            raise column.error(i, f"{found} recaptures, {cause}. {remedy}")
    return recaptured


def _lost_recaptures(table: InputTable, batches: dict[int, Column], rows: SheetRows) -> np.ndarray:
    """Parse the columns such as lost_red, which count the recaptures that were not released."""
    losses = {column.name[5:]: column for column in table.having(None) if column.name.startswith("lost_")}
    for name, column in losses.items():
        if all(name != batch.name for batch in batches.values()):
            raise DataError(f"{column.opening} names no batch. Call it lost_ and a batch's column.")
    by_period = [losses.get(batches[k].name) if k in batches else None for k in range(rows.outline.n_periods)]
    return np.array([rows.counts(column, True) for column in by_period])


def _is_named(column: Column) -> bool:
    """Return whether a heading starts with "batch" or names a colour."""
    return column.name.startswith("batch") or any(map(_COLOURS.fullmatch, column.name.split("_")))


def has_batch_columns(table: InputTable) -> bool:
    """Return whether any column is headed as a batch. A column `recaptures` is then only their sum."""
    named = [column for column in table.having(None) if _is_named(column) or _NUMBERED.fullmatch(column.name)]
    return any(all(map(cells.looks_like_count, column.cells)) for column in named)


def _batch_columns(
    columns: list[Column],
    possible: np.ndarray,
    marked: np.ndarray,
    colours: dict[str, set[int]],
    options: ReadOptions,
) -> dict[int, Column]:
    """Return the column of each period's batch, by period.

    `possible` says on which rows each batch can be recaptured, and `marked` whether it has any animals.
    `colours` has the periods in which each colour was given, if the sheet says.
    """
    needed = np.flatnonzero(possible.any(axis=1)).tolist()
    matches = [(_NUMBERED.fullmatch(column.name), column) for column in columns]
    numbered = [(int(match[1]) - 1, column) for match, column in matches if match]
    if numbered:
        batches = dict(numbered)
        for k, column in numbered:
            if batches[k] is not column or not 0 <= k < len(possible):
                raise DataError(
                    f"{column.opening} is a second column for its batch, or is not among the "
                    f"{len(possible)} periods. Number each batch by the period in which it was marked."
                )
        if missing := set(needed) - batches.keys():
            k = min(missing)
            raise DataError(
                f"There is no column for batch {k + 1}, which could have been recaptured. Add batch{k + 1}."
            )
        return batches
    given_in = [(colours.get(column.name.removeprefix("batch_"), set()), column) for column in columns]
    stated = {min(periods): column for periods, column in given_in if len(periods) == 1}
    if stated and stated.keys() >= set(needed):
        _note_batches(stated, options, is_guess=False)
        return stated
    named = list(filter(_is_named, columns))
    whole = [column for column in columns if all(map(cells.looks_like_count, column.cells))]
    candidates = [named, whole] if named else [whole, columns]
    for found in candidates:
        for periods in (list(range(len(possible))), np.flatnonzero(marked).tolist(), needed):
            if len(found) == len(periods):
                batches, certain = _in_marking_order(found, periods, possible)
                _note_batches(batches, options, is_guess=not (found is named and certain))
                return batches
    raise DataError(
        f"lmte takes one batch for each period. The sheet needs a column for each of {len(needed)}, but "
        f"which of {[column.heading for column in columns]} they are is not clear. Name them batch1, batch2, "
        "... or batch_red, batch_blue, ..., in marking order."
    )


def _note_batches(batches: dict[int, Column], options: ReadOptions, is_guess: bool) -> None:
    place = calendar_of(options.design or Design([1])).period_place
    order = ", ".join(f"{batches[k].heading} ({place(k)})" for k in sorted(batches))
    options.notes.say(f"The batches are {order}.", is_guess)


def _in_marking_order(
    columns: list[Column], periods: list[int], possible: np.ndarray
) -> tuple[dict[int, Column], bool]:
    """Match columns to periods, and return whether the match is certain.

    A batch has counts only where it can be recaptured, and blanks only where it cannot. The columns stay in
    their order unless that contradicts this; then the order is found as a linear assignment problem.
    """
    blank = np.array([[is_blank(cell) for cell in column.cells] for column in columns])
    zero = np.array([[cells.is_zero(cell) for cell in column.cells] for column in columns])
    counted, allowed = (~blank & ~zero).astype(int), possible[periods].astype(int)
    # faults[j, k] counts the cells that contradict column j being batch k. A wholly blank row was skipped.
    faults = counted @ (1 - allowed).T + (blank & ~blank.all(axis=0)).astype(int) @ allowed.T
    if not faults.trace():
        return dict(zip(periods, columns)), True
    # Of the orders that fit, the likeliest has the fewest zeros between marking and the first count.
    waiting = (np.cumsum(counted, axis=1) == 0).astype(int) @ allowed.T
    from scipy.optimize import linear_sum_assignment  # slow to import

    _, chosen = linear_sum_assignment(faults * 1e12 + waiting**2)
    fit = faults[:, chosen]
    if fit.trace():
        return dict(zip(periods, columns)), True
    swappable = (fit == 0) & (fit.T == 0)
    return {periods[k]: column for k, column in zip(chosen, columns)}, bool(swappable.sum() == len(columns))
