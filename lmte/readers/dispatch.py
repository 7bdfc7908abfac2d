"""Detect what a file holds, hand it to the reader for that layout, and act on the review of the result."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from lmte.data import Data, Design, samples_of
from lmte.data.batch import changed
from lmte.data.by_state.state_counts import from_stages
from lmte.data.groups import grouped_like, with_provenance
from lmte.data.histories import staged
from lmte.data.sample import Provenance
from lmte.errors import DataError, LmteWarning, TooLargeError
from lmte.readers import layouts
from lmte.readers.batch.batch_groups import BatchReader, read_batch_groups
from lmte.readers.batch.field_sheets import read_sheet
from lmte.readers.batch.long_form import read_long_form
from lmte.readers.batch.m_array import read_m_array
from lmte.readers.batch.matrices import read_matrix, read_protocol_matrix
from lmte.readers.batch.protocol_sheets import read_protocol_sheet
from lmte.readers.batch.schnabel import read_schnabel
from lmte.readers.batch.sheet_rows import SHEET_ROLES
from lmte.readers.batch.state_sheets import read_by_state
from lmte.readers.batch.stratified import read_stratified
from lmte.readers.batch.traps import summed_over_traps
from lmte.readers.individual import mark_files
from lmte.readers.individual.capture_records import read_records
from lmte.readers.individual.history_tables import read_histories
from lmte.readers.io import sources
from lmte.readers.review import Action, Finding, review
from lmte.readers.several_tables import joined
from lmte.readers.table import InputTable, Notes, ReadError, ReadOptions, first_true, roles
from lmte.readers.table.grid import ERROR_CELL, UNCALCULATED
from lmte.readers.table.read_options import checked_options
from lmte.readers.table.remedies import Remedy
from lmte.readers.table.row_selection import select_rows

# Each layout of batch counts, with its reader and the roles of the columns that it uses.
_BATCH_READERS = {
    layouts.SHEET: (read_sheet, SHEET_ROLES),
    layouts.LONG_FORM: (read_long_form, (*SHEET_ROLES, "type", "count")),
    layouts.SCHNABEL: (read_schnabel, (*SHEET_ROLES, "recaptures", "returned", "at_large")),
    layouts.MATRIX: (read_matrix, ("batch", "period", "occasion", "marked")),
    layouts.PROTOCOL_SHEET: (read_protocol_sheet, SHEET_ROLES),
    layouts.PROTOCOL_MATRIX: (read_protocol_matrix, ("batch",)),
    layouts.M_ARRAY: (read_m_array, ("batch", "period", "occasion", "marked")),
}


_BY_OCCASION = (layouts.SHEET, layouts.LONG_FORM, layouts.SCHNABEL, layouts.PROTOCOL_SHEET)


def read(
    source: sources.Source | Sequence[sources.Source],
    design: Design | Sequence[int] | None = None,
    kind: str | None = None,
    *,
    groups: str | Sequence[str] | None = None,
    intervals: Sequence[float] | None = None,
    covariates: Any = None,
    gap: float | None = None,
    time_unit: float | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | Sequence[str | int] | None = None,
    yearfirst: bool | None = None,
    columns: Mapping[str, str | int | Sequence[str | int] | None] | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    surveys: str | os.PathLike[str] | pd.DataFrame | None = None,
    removal: bool | str = False,
    remarking: bool = False,
    misread: bool = False,
    retention_trial: Sequence[Any] | None = None,
    case_sensitive: bool = False,
    empty: str | Sequence[str] | bool | None = None,
    states: str | int | None = None,
    unknown: str | Sequence[str] | None = None,
    within: str | None = None,
    pool_rows: Sequence[Any] | str | None = None,
    pool_columns: Sequence[Any] | str | None = None,
) -> Data:
    """Read a text table, a workbook, a MARK .inp file or a DataFrame. docs/files.md describes the layouts.

    The result is reviewed for signs of a misreading. Each assumption and each doubt is raised as an
    `LmteWarning`, and stays with the data as `doubts`. A `DataError` is raised where no safe assumption is
    possible.

    Args:
        source: The path of the file, or a DataFrame laid out as the file would be; or a list, to read as one.
        design: A `Design` or the occasions of each period, where the file does not give them.
        kind: "batch", "pooled", "matrix", "m-array", "histories", "two-mark", "records", "multistate" for
            histories whose codes are states, or "stratified" for a stratified Petersen study; where that is
            not plain.
        groups: The columns that make groups; in an .inp file, a name for each column of frequencies.
        intervals: The time between periods; or, with a 0 among them, MARK's between all occasions.
        covariates: As in `Design`, in addition to the file's own.
        gap: With dates and no periods, the most days between two occasions of one period.
        time_unit: With dates, the days in a unit of time. The intervals then come from the dates.
        dayfirst: Whether 01/02/2024 is in February, where the dates do not show it.
        encoding: That of a text file that is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: The sheet of a workbook that has several, by name or by position from 0; a list of them; or
            "all".
        yearfirst: Whether 24-04-03 is in 2024, where the dates do not show it.
        columns: The column for each role, such as {"id": "pit_tag"}; None for a role that no column has.
            "date" may have a list, if a row holds several captures.
        where: The rows to keep, as {"species": "PELE"}, or as conditions such as ["plot!=3", "mass>20"].
        surveys: For capture records, a table with a row for each day of sampling, and its covariates.
        removal: Nothing that was caught was released, but the newly marked. "recaptures" if unmarked animals
            were released too.
        remarking: Each recapture was given the day's mark in place of its own.
        misread: Accept a count that exceeds its batch, as misread marks can make it.
        retention_trial: (kept, followed) marks after one unit of time, or (kept, followed, time), or several.
        case_sensitive: Tags that differ only in case, such as Rb and RB, are different animals.
        empty: What stands in place of a tag on an occasion with no catch; False if every tag is an animal.
        states: In capture records or batch counts, the column that holds the state, such as the site.
        unknown: The code of a capture whose state was not recorded, beside "?" and a blank.
        within: For an animal seen in two states within one period, take its "first", "last" or "commonest".
        pool_rows, pool_columns: The strata of a stratified table to join, as in `StratifiedCounts.pool`.
    """
    arguments = dict(locals())  # the only local names so far
    try:
        data, notes = understand(**arguments)
    except ReadError as error:
        raise DataError(str(error)) from None
    for assumption in notes.assumptions:
        warnings.warn(assumption, LmteWarning, stacklevel=2)
    return data


def understand(source: Any, design: Any = None, kind: str | None = None, **given: Any) -> tuple[Data, Notes]:
    """Read a source as `read` does, and return the data with the notes on how it was read."""
    names = ", ".join(dict.fromkeys(map(sources.name_of, sources.sources_in(source))))
    if isinstance(given.get("surveys"), list | tuple):
        raise DataError("The surveys are a list. Give one file or DataFrame.")
    if given.get("surveys") is not None:
        sources.sources_in(given["surveys"])
    arguments = given | {"design": design, "kind": kind}
    options, loading = checked_options(**arguments), Notes()
    try:
        content = _content(source, replace(options, notes=loading))
        while True:
            options = checked_options(**arguments)
            options.notes.include(loading)
            options.notes.adopted += loading.adopted
            data = _read(content, options)
            findings = list(review(data, options))
            decisive = next((found for found in findings if found.action is not Action.DOUBT), None)
            if decisive is None:
                break
            # Each remedy settles the question that it answers, so this ends.
            arguments = _adopt(decisive, loading).applied_to(arguments)
        for finding in findings:
            options.notes.assume(finding.text)
        options.require_used()
    except TooLargeError as error:
        raise TooLargeError(f"{names}: {error}") from None
    except DataError as error:
        text = " ".join([f"{names}: {error}", *dict.fromkeys(loading.hints + options.notes.hints)])
        mend = getattr(error, "remedy", None)
        raise ReadError(
            text, options.notes.hinted_remedy if mend is None else mend, getattr(error, "rows", ())
        ) from None
    return with_provenance(data, _provenance(options.notes)), options.notes


def _adopt(finding: Finding, notes: Notes) -> Remedy:
    """Return the remedy of a finding that is clear, and note that it was taken. Refuse one that is not."""
    assert finding.remedy is not None
    if finding.action is Action.UNCLEAR:
        raise ReadError(
            f"{finding.text} If so, give {finding.remedy}. If not, give {finding.keep}.", finding.remedy
        )
    text = (
        f"{finding.text} So the file was read with {finding.remedy}. If that is wrong, give {finding.keep}."
    )
    notes.assume(text)
    notes.hints.append(text)
    notes.adopted.append(finding.remedy)
    return finding.remedy


def _provenance(notes: Notes) -> Provenance:
    """Return what stays with the data: the assumptions, and the days of sampling with their periods."""
    days = {pair for rows in notes.dated for pair in zip(rows.day.tolist(), rows.period.tolist())}
    dated = tuple((datetime.date.fromordinal(day), k + 1) for day, k in sorted(days))
    return Provenance(tuple(notes.assumptions), dated)


def _content(source: Any, options: ReadOptions) -> dict[str, InputTable] | str:
    """Return the tables in the sources by name, or the text of a MARK file."""
    loaded, tables = sources.load(source, options.encoding, options.sheet, options.notes), {}
    is_inp = any(sources.name_of(one).lower().endswith(".inp") for one in sources.sources_in(source))
    for name, one in loaded.items():
        if isinstance(one, str) and (is_inp or mark_files.looks_like_mark(one)):
            if len(loaded) > 1:
                raise DataError(
                    "A MARK file cannot be read together with others. Join their records in one file."
                )
            return one
        with sources.about(name, options.notes) if len(loaded) > 1 else nullcontext(options.notes) as notes:
            tables[name] = sources.table_of(one, notes)
    return tables


def _read(content: dict[str, InputTable] | str, options: ReadOptions) -> Data:
    """Detect the layout, and return what that layout's reader makes of the content."""
    if isinstance(content, str):
        options.notes.say("Layout: a MARK input file.")
        return mark_files.read_mark(content, options)
    columns = {roles.canonical_role(key): name for key, name in options.columns.items()}
    options = replace(options, columns=columns)
    table = roles.with_user_roles(joined(content, options), options)
    if options.omitted:
        if not (kept := [i for i, row in enumerate(table.columns[0].rows) if row not in options.omitted]):
            raise DataError("No other row remains.")
        table = table.subset(kept)
    layout, table = layouts.detect_layout(table, options)
    options.notes.say(f"Layout: {layout}.")
    _refuse_failed_formulas(table)
    if layout == layouts.RECORDS:
        return read_records(table, options)
    table = select_rows(table, options.where, options)
    if layout == layouts.HISTORIES:
        return read_histories(table, options)
    if layout == layouts.STRATIFIED:
        roles.note_roles(table, options)
        return read_stratified(table, options)
    reader: BatchReader
    reader, used = _BATCH_READERS[layout]
    roles.note_roles(table, options, *used, *(["trap", "state"] if layout in _BY_OCCASION else []))
    table = _without_filters(table, options)
    if layout in _BY_OCCASION:
        table = summed_over_traps(table, options)
    if table.having("state"):
        reader = partial(read_by_state, reader)
    return _with_trial(read_batch_groups(table, options, reader), options)


def _refuse_failed_formulas(table: InputTable) -> None:
    """Refuse a cell that holds an error or was never calculated, in any column that has a role."""
    for column in table.without(table.having(None)).besides():
        failed = {cell for cell in set(column.cells) if cell == UNCALCULATED or ERROR_CELL.fullmatch(cell)}
        if (i := first_true([cell in failed for cell in column.cells] if failed else [])) is not None:
            cause = (
                "has no value"
                if column.cells[i] == UNCALCULATED
                else f"gives the error {column.cells[i]}. Correct it"
            )
            raise column.error(i, f"this formula {cause}.")


def _with_trial(data: Data, options: ReadOptions) -> Data:
    """Attach the retention trial to the data: to the first group alone, so that it counts once."""
    if not options.retention_trial:
        return data
    options.notes.used.add("retention_trial")
    first, *others = samples_of(data)
    if others:
        options.notes.say(
            "The retention trial is of the first group's marks, and of all if they share retention."
        )
    with_trial = changed(staged(first), retention_trial=options.retention_trial)
    return grouped_like(data, [from_stages(with_trial) if first.design.states else with_trial, *others])


def _without_filters(table: InputTable, options: ReadOptions) -> InputTable:
    """Drop the columns that `where` left with one value, which are neither batches nor covariates."""
    filters = [table.named(condition.name) for condition in options.where]
    factors = [table.named(name) for name in options.groups or ()]
    spent = [c for c in filters if c and c.role is None and len(set(c.cells)) == 1 and c not in factors]
    return table.without(spent)
