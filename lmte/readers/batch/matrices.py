"""Read matrices of releases and recaptures, with batches down and occasions across."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from lmte.data import BatchCounts, Design, calendar_of
from lmte.data.columns import recapture_cells
from lmte.errors import DataError
from lmte.readers.batch.protocol_sheets import CountKey, CountSeries, assemble_counts, count_keys
from lmte.readers.batch.sheet_rows import UNLISTED_CATCH
from lmte.readers.schedule.occasion_headings import occasions_from_headings
from lmte.readers.table import Column, InputTable, ReadOptions, cells, first_true, is_blank
from lmte.readers.table.grid import is_number
from lmte.readers.table.vocabulary import role_of

_LAYOUTS = (
    "Put the numbers marked in a column `marked`, in a row `marked`, or on the diagonal, and recaptures "
    "in the columns of later occasions."
)

_MOST_ROWS = 5000  # a longer table is not searched for the names of marks


def read_matrix(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Read a matrix with a row for each period's batch.

    The numbers marked stand in a column, in a row, or on the diagonal.
    """
    columns = table.besides("marked", "group")
    for column in columns:
        if column.role in ("unmarked", "lost", "caught"):
            raise DataError(f"A matrix cannot have {column}. Give those counts as a row, by occasion.")
    has_names = columns and (names_rows(columns[0]) or "year" in columns[0].name)
    names, columns = (columns[0].cells, columns[1:]) if has_names else ([""] * len(table), columns)
    if not columns:
        raise DataError(f"There are no columns of recaptures. {_LAYOUTS}")
    # The rows that are not batches, by their role.
    kinds = ["caught" if re.search("caught|catch", name, re.IGNORECASE) else role_of(name) for name in names]
    special = {kind: i for i, kind in enumerate(kinds)}
    special = {role: i for role, i in special.items() if role in ("marked", "unmarked", "lost", "caught")}
    releases = table.find("marked")
    in_first_column = False
    if releases is None and "marked" not in special:
        in_first_column, has_total_row = _guess_layout(columns, special, options)
        if has_total_row:
            special["caught"] = 0
    rows = [i for i in range(len(table)) if i not in special.values()]
    if releases is not None and _lacks_first_occasion(columns, rows, options):
        first = ["" if i in rows else cell for i, cell in enumerate(releases.cells)]
        columns = [replace(releases, cells=first), *columns]
    design, pooled = _design(columns, "marked" in special, options)
    if len(rows) > design.n_periods:
        raise DataError(
            f"There are {len(rows)} batches, but {design.n_periods} periods. Give one row for each period's "
            "batch."
        )

    possible = recapture_cells(design, pooled)
    unsampled = np.zeros(len(columns), dtype=bool) if pooled else ~calendar_of(design).sampled
    found = {role: _row_counts(columns, i, unsampled | (role == "lost")) for role, i in special.items()}
    marked = found.get("marked", np.zeros(len(columns), dtype=np.int64))
    recaptured = np.zeros(possible.shape, dtype=np.int64)
    for k, i in enumerate(rows):
        if "marked" not in found:
            marked[k] = cells.parse_counts((releases or columns[0 if in_first_column else k]).subset([i]))[0]
        is_empty_batch = "marked" not in found and marked[k] == 0
        recaptured[k] = _row_counts(columns, i, unsampled | ~possible[k] | is_empty_batch)
        if "marked" not in found and releases is None:
            recaptured[k, 0 if in_first_column else k] = 0
        if (j := first_true((recaptured[k] > 0) & ~possible[k])) is not None:
            raise columns[j].error(
                i,
                f"{recaptured[k, j]} recaptures, before batch {k + 1} was marked. Check the order of the "
                "rows and columns.",
            )
    for k in range(len(rows), design.n_periods):
        if possible[k].any() and (marked[k] if pooled else marked[calendar_of(design).spans[k]].any()):
            raise DataError(f"There is no row for batch {k + 1}, which could have been recaptured. Add it.")
    if "caught" in found:
        found["unmarked"] = found["caught"] - recaptured.sum(axis=0) - marked - found.get("lost", 0)
        if (j := first_true(found["unmarked"] < 0)) is not None:
            raise columns[j].error(
                special["caught"],
                "the total caught is less than the recaptures and the newly marked. Check the column.",
            )
        options.notes.say(UNLISTED_CATCH)
    labels = [
        names[i] if names[i] and not is_number(names[i]) else f"batch{k + 1}" for k, i in enumerate(rows)
    ]
    labels += [f"batch{k + 1}" for k in range(len(rows), design.n_periods)]
    unmarked, lost, handling = found.get("unmarked"), found.get("lost"), options.batch_arguments()
    return BatchCounts(
        marked, recaptured, design, pooled=pooled, unmarked=unmarked, lost=lost, names=labels, **handling
    )


def is_protocol_matrix(table: InputTable) -> bool:
    """Return whether the first column has headings such as `marked_red` and `red`."""
    columns = table.besides("group")
    return len(table) < _MOST_ROWS and bool(columns and count_keys(columns[0].cells))


def read_protocol_matrix(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Read a matrix whose rows say which mark was given, which is a transposed field sheet."""
    names, *columns = table.besides("group")
    design, pooled = _design(columns, True, options)
    keys = count_keys(names.cells)

    def series(i: int) -> CountSeries:
        """Return row i as counts by occasion or period, with a blank read as 0."""
        blank = np.array([is_blank(column.cells[i]) for column in columns])
        return CountSeries(_row_counts(columns, i, blank), blank, lambda j, cause: columns[j].error(i, cause))

    found: dict[CountKey, CountSeries] = {}
    for i, heading in enumerate(names.cells):
        key = keys.get(i, (role_of(heading) or "", ""))
        if key in found or not (key[1] or key[0] in ("unmarked", "lost")):
            raise names.error(
                i,
                f"{heading!r} is repeated, or is not understood. For a mark such as red, the rows are red, "
                "marked_red, introduced_red, remarked_red and lost_red; beside them, unmarked and lost.",
            )
        found[key] = series(i)
    return assemble_counts(found, design, pooled, options)


def names_rows(column: Column) -> bool:
    """Return whether a matrix's first column holds the names of its rows, and not counts."""
    is_numeric = all(is_blank(cell) or is_number(cell) for cell in column.cells)
    return column.role in ("batch", "period", "occasion") or not is_numeric


def _row_counts(columns: list[Column], i: int, may_be_blank: np.ndarray) -> np.ndarray:
    """Parse row i of the columns as counts."""
    return np.array([cells.parse_counts(c.subset([i]), blank)[0] for c, blank in zip(columns, may_be_blank)])


def _filled(columns: list[Column]) -> np.ndarray:
    """Return whether each cell of the matrix holds anything but a blank or 0."""
    is_zero = re.compile(r"0([.,]0+)?").fullmatch
    return np.array([[not is_blank(cell) and not is_zero(cell) for cell in c.cells] for c in columns]).T


def _guess_layout(
    columns: list[Column], special: dict[str | None, int], options: ReadOptions
) -> tuple[bool, bool]:
    """Return whether the numbers marked are in the first column, and whether the first row is totals.

    If they are not in the first column, they are on the diagonal. `special` has the positions of the rows
    that are not batches, by their role.
    """
    filled = np.delete(_filled(columns), list(special.values()), axis=0)
    if not np.tril(filled, -1).any():
        options.notes.assume(
            "The diagonal was taken to hold the numbers marked, each batch on its own occasion."
        )
        return False, False
    if not np.tril(filled[:, 1:], -1).any():
        options.notes.assume(
            "The first column was taken to hold the numbers marked, batch 1 on occasion 1, and so on."
        )
        return True, False
    if not special and not np.tril(filled[1:, 1:], -1).any():
        options.notes.assume(
            "The first row was taken to hold the total caught, and the first column below it the numbers "
            "marked."
        )
        return True, True
    raise DataError(
        "The table is not a field sheet, histories, capture records or a matrix of recaptures that lmte "
        "knows. For capture records, name the columns (--column id=NAME --column date=NAME); for a field "
        "sheet, --column marked=NAME --column occasion=NAME. Histories (--kind histories) need a 0 or 1 in "
        f"every cell. For a matrix (--kind matrix): {_LAYOUTS}"
    )


def _lacks_first_occasion(columns: list[Column], rows: list[int], options: ReadOptions) -> bool:
    """Return whether the first occasion, which can have no recaptures, was given no column.

    `rows` has the positions of the rows that are batches.
    """
    if options.design is not None:
        return len(columns) == options.design.n_periods - 1
    first = re.findall(r"\d+", columns[0].heading)
    if first in (["1"], ["2"]):
        return first == ["2"]
    filled = _filled(columns)[rows]
    on_diagonal = len(columns) == len(rows) and filled.diagonal().any()
    return not is_blank(columns[0].cells[rows[0]]) and bool(filled[0, 0] or on_diagonal)


def _design(columns: list[Column], marked_by_occasion: bool, options: ReadOptions) -> tuple[Design, bool]:
    """Return the design of a matrix, and whether its columns are period totals."""
    given = options.design
    if given is not None and given.n_periods == len(columns) and max(given.occasions) > 1:
        return options.make_design(given.occasions), True
    occasions = occasions_from_headings(columns, options) or options.period_sizes(len(columns))
    design = options.make_design(occasions)
    if max(design.occasions) > 1 and not marked_by_occasion:
        raise DataError(
            "With several occasions in a period, one number marked for each batch is not enough. Add a row "
            "`marked`, by occasion."
        )
    return design, False
