"""Matrices with occasions across: one whose rows say which mark was given, and the m-array."""

from __future__ import annotations

import re

import numpy as np

from lmte.data import BatchCounts
from lmte.errors import DataError
from lmte.readers.batch.matrices import names_rows
from lmte.readers.schedule.occasion_headings import occasions_in
from lmte.readers.table import Column, Options, Table, cells, first_true


def is_m_array(table: Table, options: Options) -> bool:
    is_square = len(table.columns) > len(table) or table.having("marked", "group")
    never = bool(is_square) and any(column.name.startswith("never") for column in table.columns[1:])
    return options.kind == "m-array" or (
        never and options.kind in (None, "matrix") and not table.having("id", "ch")
    )


def read_m_array(table: Table, options: Options) -> BatchCounts:
    """Row i has the animals released on occasion i, by the occasion on which each was next caught.

    That is re-marking with a mark for each occasion. The table does not say how many were caught unmarked on
    the last, so the releases are taken as given, as those of introduced animals are.
    """
    columns, never, totals = _parts(table)
    numbers = [cells.counts(column, np.arange(len(table)) > j - 1) for j, column in enumerate(columns)]
    again = np.array(numbers).T
    width = len(columns)
    released = _released(table, again.sum(axis=1), never, totals)
    if np.tril(again).any():
        i, j = np.argwhere(np.tril(again))[0].tolist()
        raise columns[j].error(
            i,
            f"{again[i, j]} recaptures, no later than their release. Give a row for each occasion, in order.",
        )
    again = np.pad(again, ((0, width - len(table)), (0, 0)))
    caught = again.sum(axis=0)
    released = np.concatenate([released, caught[len(table) :]])
    lost = np.zeros_like(again)
    for j in np.flatnonzero(released < caught).tolist():
        # Which of them were lost does not matter where a capture makes animals alike.
        share = np.cumsum(again[:, j]) * (caught[j] - released[j]) // caught[j]
        lost[:, j] = np.diff(share, prepend=0)
        options.notes.assume(
            "Fewer animals were released than were recaptured on some occasions. The rest were taken to be "
            "lost, in equal proportions from each earlier release."
        )
    options.notes.say("Releases are taken as given, so a fit has survival and capture, and no N.")
    design = options.settle(occasions_in(columns, options) or options.occasions_for(width))
    return BatchCounts(
        np.zeros_like(again),
        again,
        design,
        lost_recaptured=lost,
        introduced=np.diag((released - caught).clip(0)),
        remarked=np.diag(np.minimum(caught, released)),
    )


def _parts(table: Table) -> tuple[list[Column], Column | None, Column | None]:
    """A column of recaptures for every occasion, the first too; that of the never recaptured; their total."""
    never = next((column for column in table.columns if column.name.startswith("never")), None)
    totals = next(iter(table.having("total", "count", "caught")), None)
    columns = [c for c in table.others("marked", "group") if c is not never and c is not totals]
    if columns and (names_rows(columns[0]) or (table.has_header and not re.search(r"\d", columns[0].title))):
        columns = columns[1:]
    if not columns or len(columns) not in (len(table) - 1, len(table), len(table) + 1):
        raise DataError(
            f"An m-array has a row for each release and a column for each later occasion, but this has "
            f"{len(table)} rows and {len(columns)} columns of recaptures. Check the table."
        )
    has_first = len(columns) > len(table)
    if len(columns) == len(table):
        # Nothing is recaptured on the occasion of its release, so a filled diagonal starts at occasion 2.
        has_first = not any(cells.is_nonzero(column.cells[i]) for i, column in enumerate(columns))
    first = Column("1", columns[0].position, [""] * len(table), columns[0].rows, None)
    return columns if has_first else [first, *columns], never, totals


def _released(table: Table, again: np.ndarray, never: Column | None, totals: Column | None) -> np.ndarray:
    if totals and (i := first_true(cells.counts(totals, again == 0) != again)) is not None:
        raise totals.error(i, f"the row's recaptures sum to {again[i]}. Correct the row.")
    if never and not table.having("marked"):
        return again + cells.counts(never)
    column = table.need("marked", "the animals released on each occasion")
    released = cells.counts(column)
    rest = cells.counts(never) if never else (released - again).clip(0)
    if (i := first_true(released != again + rest)) is not None:
        beside = f", and {rest[i]} never" if never else ""
        raise column.error(
            i, f"{released[i]} were released, but {again[i]} recaptured{beside}. Correct the row."
        )
    return released
