"""Matrices with occasions across: one whose rows say which mark was given, and the m-array."""

from __future__ import annotations

import re

import numpy as np

from lmte.data import BatchCounts
from lmte.errors import DataError
from lmte.readers.batch.matrices import _design
from lmte.readers.batch.protocol_sheets import Key, Series, assembled, keys_of
from lmte.readers.schedule.occasion_headings import occasions_in
from lmte.readers.table import cells
from lmte.readers.table.grid import Column, Table, is_blank, is_number
from lmte.readers.table.read_options import Options
from lmte.readers.table.vocabulary import role_of

_MOST_ROWS = 5000


def is_protocol_matrix(table: Table) -> bool:
    return len(table) < _MOST_ROWS and bool(
        keys_of(table.others("group")[0].cells if table.others("group") else [])
    )


def is_m_array(table: Table, options: Options) -> bool:
    is_square = len(table.columns) > len(table) or table.having("marked", "group")
    never = bool(is_square) and any(column.name.startswith("never") for column in table.columns[1:])
    return options.kind == "m-array" or (
        never and options.kind in (None, "matrix") and not table.having("id", "ch")
    )


def read_protocol_matrix(table: Table, options: Options) -> BatchCounts:
    """A field sheet on its side."""
    titles, *columns = table.others("group")
    design, pooled = _design(columns, True, options)
    keys = keys_of(titles.cells)
    found: dict[Key, Series] = {}
    for i, title in enumerate(titles.cells):
        key = keys.get(i, (role_of(title) or "", ""))
        if key in found or not (key[1] or key[0] in ("unmarked", "lost")):
            raise titles.error(
                i,
                f"{title!r} is repeated, or is not understood. For a mark such as red, the rows are red, "
                "marked_red, introduced_red, remarked_red and lost_red; beside them, unmarked and lost.",
            )
        row = [column.subset([i]) for column in columns]
        values = np.array([cells.counts(cell, True)[0] for cell in row])
        blank = np.array([is_blank(cell.cells[0]) for cell in row])
        found[key] = Series(values, blank, lambda c, why, row=row: row[c].error(0, why))  # type: ignore[misc]
    return assembled(found, design, pooled, options)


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
    for i, j in np.argwhere(np.tril(again)).tolist():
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
    totals = next((own for own in table.columns if own.role in ("total", "count", "caught")), None)
    columns = [own for own in table.others("marked", "group") if own is not never and own is not totals]
    if columns and (
        columns[0].role in ("batch", "period", "occasion")
        or not re.search(r"\d", columns[0].title)
        and table.has_header
        or not all(is_blank(cell) or is_number(cell) for cell in columns[0].cells)
    ):
        columns = columns[1:]
    if not columns or len(columns) not in (len(table) - 1, len(table), len(table) + 1):
        raise DataError(
            f"An m-array has a row for each release and a column for each later occasion, but this has "
            f"{len(table)} rows and {len(columns)} columns of recaptures. Check the table."
        )
    has_first = len(columns) > len(table) or (len(columns) == len(table) and not _has_diagonal(columns))
    first = Column("1", columns[0].position, [""] * len(table), columns[0].rows, None)
    return columns if has_first else [first, *columns], never, totals


def _has_diagonal(columns: list[Column]) -> bool:
    """Nothing is recaptured on the occasion of its release, so then the first column is occasion 2."""
    diagonal = [column.cells[i] for i, column in enumerate(columns)]
    return any(not is_blank(cell) and cells.plain_number(cell) != "0" for cell in diagonal)


def _released(table: Table, again: np.ndarray, never: Column | None, totals: Column | None) -> np.ndarray:
    for i in np.flatnonzero(cells.counts(totals, again == 0) != again) if totals else ():
        assert totals
        raise totals.error(i, f"the row's recaptures sum to {again[i]}. Correct the row.")
    if never and not table.having("marked"):
        return again + cells.counts(never)
    column = table.need("marked", "the animals released on each occasion")
    released = cells.counts(column)
    rest = cells.counts(never) if never else (released - again).clip(0)
    for i in np.flatnonzero(released != again + rest):
        beside = f", and {rest[i]} never" * bool(never)
        raise column.error(
            i, f"{released[i]} were released, but {again[i]} recaptured{beside}. Correct the row."
        )
    return released
