"""Field sheets of batch counts: a row for each occasion or period, and a column for each batch."""

from __future__ import annotations

import numpy as np

from lmte.data import BatchCounts
from lmte.data.columns import recapture_cells
from lmte.errors import DataError
from lmte.readers.batch.batch_columns import NUMBERED, find_batch_columns
from lmte.readers.batch.sheet_rows import SHEET_ROLES, SheetRows, arrange_rows
from lmte.readers.table import Column, Options, Table, first_true
from lmte.readers.table.vocabulary import plain_name


def read_sheet(table: Table, options: Options) -> BatchCounts:
    rows = arrange_rows(table, options)
    table = rows.table
    marked = rows.counts(table.need("marked", "the animals newly marked"))
    # These tables have a row for each period's batch, and a column for each occasion or pooled period.
    released = np.where(rows.period_of == np.arange(rows.layout.n_periods)[:, None], marked, 0)
    at_large = np.cumsum(released, axis=1) - (0 if rows.pooled else released)
    at_large *= recapture_cells(rows.layout, rows.pooled)
    others = [column for column in table.others(*SHEET_ROLES) if not column.name.startswith("lost_")]
    colours = _colours(table, rows.period_of[rows.place])
    batches = find_batch_columns(
        others, at_large[:, rows.place] > 0, released.sum(axis=1) > 0, colours, options
    )
    recaptured = _recaptures(batches, at_large, rows, options)

    unmarked, lost = rows.counts(table.find("unmarked")), rows.counts(table.find("lost"), True)
    unmarked += rows.unlisted_catch(marked + unmarked + lost + recaptured.sum(axis=0), options)
    covariates = [column for column in others if column not in batches.values() and column.name]
    return BatchCounts(
        marked,
        recaptured,
        rows.design(covariates, options),
        pooled=rows.pooled,
        unmarked=unmarked,
        lost=lost,
        lost_recaptured=_lost_recaptures(table, batches, rows),
        names=[
            batches[k].title if k in batches and not NUMBERED.fullmatch(batches[k].name) else f"batch{k + 1}"
            for k in range(rows.layout.n_periods)
        ],
        **options.handling(),
    )


def _colours(table: Table, period: np.ndarray) -> dict[str, set[int]]:
    """The periods in which each colour was given, where a column says so."""
    given: dict[str, set[int]] = {}
    for column in table.having("batch")[:1]:
        for cell, k in zip(column.cells, period.tolist()):
            given.setdefault(plain_name(cell), set()).add(k)
    return given


def _recaptures(
    batches: dict[int, Column], at_large: np.ndarray, rows: SheetRows, options: Options
) -> np.ndarray:
    recaptured = np.zeros_like(at_large)
    for k, column in batches.items():
        try:
            recaptured[k] = rows.counts(column, at_large[k, rows.place] == 0)
        except DataError as error:
            if NUMBERED.fullmatch(column.name):
                raise
            raise DataError(
                f"{error} By its place among the batches, this column is that of period {k + 1}."
            ) from None
        most = at_large[k] * (np.array(rows.layout.occasions) if rows.pooled else 1)
        # A batch can exceed its first marks if recaptures are given its mark, or are misread as it.
        most = np.where(
            bool(options.remarking) | bool(options.misread) & (at_large[k] > 0), recaptured[k], most
        )
        if (i := first_true((recaptured[k] > most)[rows.place])) is not None:
            found, marks = recaptured[k, rows.place[i]], at_large[k, rows.place[i]]
            cause = "before any of that batch was marked"
            remedy = "Check the count, and that the batches stand in marking order."
            if marks:
                cause = f"more than its {marks} marked animals could give"
            if marks and len(batches) > 1:
                remedy += " If marks can be misread, give misread=True (--misread)."
            raise column.error(i, f"{found} recaptures, {cause}. {remedy}")
    return recaptured


def _lost_recaptures(table: Table, batches: dict[int, Column], rows: SheetRows) -> np.ndarray:
    losses = {column.name[5:]: column for column in table.having(None) if column.name.startswith("lost_")}
    if unmatched := losses.keys() - {column.name for column in batches.values()}:
        raise DataError(
            f"{losses[min(unmatched)].subject} names no batch. Call it lost_ and a batch's column."
        )
    by_period = [losses.get(batches[k].name) if k in batches else None for k in range(rows.layout.n_periods)]
    return np.array([rows.counts(column, True) for column in by_period])
