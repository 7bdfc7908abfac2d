"""Read a stratified Petersen study: as the matrix of SPAS, or as either table of BTSPAS."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from lmte.data.by_state.stratified import StratifiedCounts
from lmte.errors import DataError
from lmte.readers.batch.long_form import event_of
from lmte.readers.table import Column, InputTable, ReadOptions, cells, first_true, is_blank, listed
from lmte.readers.table.vocabulary import TIME_ROLES, plain_name, role_of

_STRATUM = re.compile(r"week|day|date|strat|time")
_NOT_RECOVERED = re.compile(r"(not|never|un)_?(recovered|recaptured|seen)")


def is_stratified(table: InputTable) -> bool:
    """Return whether the headings are those of BTSPAS, or the matrix names its last row and column."""
    table = _with_header(table)
    names = {column.name for column in table.columns}
    is_matrix = (
        _NOT_RECOVERED.fullmatch(table.columns[-1].name) and role_of(table.columns[0].cells[-1]) == "unmarked"
    )
    return bool(is_matrix) or {"n1", "u2"} <= names


def _with_header(table: InputTable) -> InputTable:
    """Return the table with its first row as its header, if numbered strata made that pass for data."""
    if len(table) < 2 or not _NOT_RECOVERED.fullmatch(plain_name(table.columns[-1].cells[0])):
        return table
    rest = range(1, len(table))
    return InputTable([replace(column.subset(rest), heading=column.cells[0]) for column in table.columns])


def read_stratified(table: InputTable, options: ReadOptions) -> StratifiedCounts:
    """Read the counts, and pool any strata that the user asked to."""
    if options.groups or options.design is not None:
        raise DataError("A stratified table has its own design and no groups. Leave those options out.")
    counts = (
        _by_stratum(table, options)
        if table.named("n1") and table.named("u2")
        else _matrix(_with_header(table))
    )
    options.notes.used |= {"pool_rows", "pool_columns"}
    return (
        counts.pool(options.pool_rows, options.pool_columns)
        if options.pool_rows or options.pool_columns
        else counts
    )


def _matrix(table: InputTable) -> StratifiedCounts:
    """Read recoveries with the never recovered in the last column, and the unmarked catch in the last row."""
    first = table.columns[0]
    is_labelled = not all(map(cells.looks_like_count, first.cells))
    numbers = table.columns[is_labelled:]
    if len(numbers) < 2 or len(table) < 2:
        raise DataError(
            "A stratified matrix needs a last column of the marked animals never recovered, and a last row "
            "of the unmarked catch. Add them."
        )
    if cells.is_nonzero(numbers[-1].cells[-1]):
        raise numbers[-1].error(
            len(table) - 1,
            "the last row is the unmarked catch and the last column the marks never recovered, so this "
            "corner must be blank or 0.",
        )
    is_corner = np.arange(len(table)) == len(table) - 1
    counts = np.column_stack(
        [cells.parse_counts(column, is_corner & (column is numbers[-1])) for column in numbers]
    )
    rows = _stratum_names(first.subset(range(len(table) - 1))) if is_labelled else None
    columns = (
        [column.heading for column in numbers[:-1]]
        if all(column.heading for column in numbers[:-1])
        else None
    )
    # The last column may be headed as all that were released, and not those never recovered.
    is_whole = (
        numbers[-1].name == "n1" or event_of(numbers[-1].heading) == "marked" or numbers[-1].role == "total"
    )
    return StratifiedCounts(
        counts[:-1, -1] if is_whole else counts[:-1].sum(axis=1),
        counts[:-1, :-1],
        counts[-1, :-1],
        rows=rows,
        columns=columns,
    )


def _by_stratum(table: InputTable, options: ReadOptions) -> StratifiedCounts:
    """Read a row for each stratum: n1 released, u2 unmarked, and the recoveries in it (m2) or by
    strata since.
    """
    released, unmarked = table.require_named("n1"), table.require_named("u2")
    delays = [
        c for c in table.columns if re.fullmatch(r"m2|(m2_?|x)?\d+", c.name) and c not in (released, unmarked)
    ]
    if not delays:
        raise DataError(
            "There are no recoveries. Add a column m2, or one for each number of strata since release: X0, "
            "X1 and so on."
        )
    delays.sort(key=_delay)
    if list(map(_delay, delays)) != list(range(len(delays))):
        raise DataError(
            f"The recoveries are in {listed(delays)}. Give a column for each number of strata since "
            "release, from X0 on."
        )
    others = table.without([released, unmarked, *delays]).columns
    labels = [column for column in others if _STRATUM.search(column.name) or column.role in TIME_ROLES][:1]
    names = _stratum_names(labels[0]) if labels else [str(i + 1) for i in range(len(table))]
    if unused := [column.heading for column in others if column not in labels]:
        options.notes.say(f"Left out: {listed(unused)}.")
    if len(delays) > 1 and labels:
        _require_consecutive(labels[0], names)
    # The last strata may have only a catch.
    n_rows = max((i + 1 for i, cell in enumerate(released.cells) if not is_blank(cell)), default=0)
    recovered = np.zeros((n_rows, len(table) + len(delays)), dtype=np.int64)
    for delay, column in enumerate(delays):
        recovered[range(n_rows), range(delay, delay + n_rows)] = _first(column, n_rows)
    if late := recovered[:, len(table) :].sum():
        options.notes.assume(
            f"{late:,} recoveries come after the last stratum with an unmarked catch, and were taken as not "
            "recovered."
        )
    if len(delays) > 1:
        options.notes.say(
            f"The recoveries are by strata since release, from 0 in {delays[0]} to {len(delays) - 1} in "
            f"{delays[-1]}."
        )
    counts = _first(released, n_rows), recovered[:, : len(table)], cells.parse_counts(unmarked)
    return StratifiedCounts(*counts, rows=names[:n_rows], columns=names)


def _delay(column: Column) -> int:
    """Return the number of strata since release that a heading such as X2 or m2_2 gives."""
    return int(re.sub(r"^(m2_?|x)", "", column.name) or 0)


def _stratum_names(column: Column) -> list[str]:
    """Return the names of the strata. If most are numbers then all must be, since they time the run."""
    cells.require_filled(column, ["" if is_blank(cell) else cell for cell in column.cells])
    if 2 * sum(map(cells.looks_like_count, column.cells)) > len(column.cells):
        return list(map(str, cells.parse_counts(column).tolist()))
    return list(column.cells)


def _require_consecutive(column: Column, names: list[str]) -> None:
    """Refuse numbered or dated strata that are not in even steps, since recoveries are counted down
    the rows.
    """
    if all(map(str.isdecimal, names)):
        times = np.array(names, dtype=np.int64)
    elif all(re.fullmatch(r"\d{4}-\d\d-\d\d", name) for name in names):
        times = pd.to_datetime(names, errors="coerce").to_numpy().astype("datetime64[D]").astype(np.int64)
    else:
        return
    steps = np.diff(times)
    if (
        i := first_true((steps <= 0) | (steps != np.abs(steps).min(initial=steps.max(initial=1))))
    ) is not None:
        raise column.error(
            i + 1,
            f"{names[i + 1]} does not follow {names[i]}. Give a row for every stratum, in order, and number "
            "them straight through.",
        )


def _first(column: Column, n_rows: int) -> np.ndarray:
    return cells.parse_counts(column.subset(range(n_rows)))
