"""Read an m-array, the summary of releases and first recaptures for the Cormack-Jolly-Seber model."""

from __future__ import annotations

import re

import numpy as np

from lmte.data import BatchCounts
from lmte.errors import DataError
from lmte.readers.batch.matrices import names_rows
from lmte.readers.schedule.occasion_headings import occasions_from_headings
from lmte.readers.table import Column, InputTable, ReadOptions, cells, first_true


def is_m_array(table: InputTable, options: ReadOptions) -> bool:
    """Return whether the user said that this is an m-array, or it has a column of the never recaptured."""
    is_square = len(table.columns) > len(table) or table.having("marked", "group")
    never = bool(is_square) and any(column.name.startswith("never") for column in table.columns[1:])
    may_be = never and options.kind in (None, "matrix") and not table.having("id", "ch")
    return options.kind == "m-array" or may_be


def read_m_array(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Read an m-array as batch counts, in which each occasion has a mark and recaptures are re-marked.

    Row i has the animals released on occasion i, by the occasion on which each was next caught. The table
    does not say how many were caught unmarked on the last occasion, so the releases are conditioned on, as
    those of introduced animals are.
    """
    columns, never, totals = _m_array_columns(table)
    numbers = [cells.parse_counts(column, np.arange(len(table)) > j - 1) for j, column in enumerate(columns)]
    recaptured = np.array(numbers).T
    width = len(columns)
    released = _released(table, recaptured.sum(axis=1), never, totals)
    if np.tril(recaptured).any():
        i, j = np.argwhere(np.tril(recaptured))[0].tolist()
        raise columns[j].error(
            i,
            f"{recaptured[i, j]} recaptures, no later than their release. Give a row for each occasion, in "
            "order.",
        )
    recaptured = np.pad(recaptured, ((0, width - len(table)), (0, 0)))
    caught = recaptured.sum(axis=0)
    released = np.concatenate([released, caught[len(table) :]])
    lost = np.zeros_like(recaptured)
    for j in np.flatnonzero(released < caught).tolist():
        # Which of them were lost does not matter, if an animal's future does not depend on earlier captures.
        share = np.cumsum(recaptured[:, j]) * (caught[j] - released[j]) // caught[j]
        lost[:, j] = np.diff(share, prepend=0)
        options.notes.assume(
            "Fewer animals were released than were recaptured on some occasions. The rest were taken to be "
            "lost, in equal proportions from each earlier release."
        )
    options.notes.say("Releases are taken as given, so a fit has survival and capture, and no N.")
    design = options.make_design(occasions_from_headings(columns, options) or options.period_sizes(width))
    new, again = np.diag((released - caught).clip(0)), np.diag(np.minimum(caught, released))
    marked = np.zeros_like(recaptured)
    return BatchCounts(marked, recaptured, design, lost_recaptured=lost, introduced=new, remarked=again)


def _m_array_columns(table: InputTable) -> tuple[list[Column], Column | None, Column | None]:
    """Return the columns of recaptures, that of the never recaptured, and that of the row totals.

    A blank column is supplied for the first occasion, if the table has none.
    """
    never = next((column for column in table.columns if column.name.startswith("never")), None)
    totals = next(iter(table.having("total", "count", "caught")), None)
    columns = [c for c in table.besides("marked", "group") if c is not never and c is not totals]
    if columns and (
        names_rows(columns[0]) or (table.has_header and not re.search(r"\d", columns[0].heading))
    ):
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


def _released(
    table: InputTable, recaptured: np.ndarray, never: Column | None, totals: Column | None
) -> np.ndarray:
    """Return the number released on each occasion, after checking that each row adds up.

    `recaptured` is each row's sum of recaptures. `never` and `totals` are as `_m_array_columns` returns them.
    """
    if totals and (i := first_true(cells.parse_counts(totals, recaptured == 0) != recaptured)) is not None:
        raise totals.error(i, f"the row's recaptures sum to {recaptured[i]}. Correct the row.")
    if never and not table.having("marked"):
        return recaptured + cells.parse_counts(never)
    column = table.require("marked", "the animals released on each occasion")
    released = cells.parse_counts(column)
    rest = cells.parse_counts(never) if never else (released - recaptured).clip(0)
    if (i := first_true(released != recaptured + rest)) is not None:
        beside = f", and {rest[i]} never" if never else ""
        raise column.error(
            i, f"{released[i]} were released, but {recaptured[i]} recaptured{beside}. Correct the row."
        )
    return released
