"""Detect the layout of a table from its headings and its content together."""

from __future__ import annotations

from dataclasses import replace

from lmte.errors import DataError
from lmte.readers.batch.m_array import is_m_array
from lmte.readers.batch.matrices import is_protocol_matrix
from lmte.readers.batch.protocol_sheets import as_protocol_sheet, as_reused_mark_sheet, is_removal_sheet
from lmte.readers.batch.schnabel import as_schnabel
from lmte.readers.batch.stratified import is_stratified
from lmte.readers.individual.history_tables import string_column
from lmte.readers.schedule.occasion_headings import are_numbered, occasion_columns
from lmte.readers.table import Column, InputTable, ReadError, ReadOptions, cells, listed, remedy, roles
from lmte.readers.table.grid import determines
from lmte.readers.table.tag_signs import avoids_repeats
from lmte.readers.table.vocabulary import SPELLED, TIME_ROLES, plain_name, role_of, suggests

RECORDS, HISTORIES = "capture records", "histories"
SHEET, LONG_FORM, MATRIX = "a field sheet", "counts in long form", "a matrix of recaptures"
SCHNABEL, M_ARRAY, STRATIFIED = "a Schnabel table", "an m-array", "a stratified Petersen study"
PROTOCOL_SHEET = "a field sheet with its own use of marks"
PROTOCOL_MATRIX = "a matrix with its own use of marks"


def detect_layout(table: InputTable, options: ReadOptions) -> tuple[str, InputTable]:
    """Return the name of the table's layout, and the table with the roles that this layout needs."""
    if options.kind == "stratified" or (options.kind is None and is_stratified(table)):
        return STRATIFIED, table
    if options.kind == "multistate" and not table.having("state"):
        return HISTORIES, roles.infer_role(_as_histories(table, options), options, "ch", lambda column: True)
    if is_m_array(table, options):
        return M_ARRAY, table
    if options.kind in (None, "batch", "pooled", "matrix") and not table.having("id", "ch"):
        if is_protocol_matrix(table):
            return PROTOCOL_MATRIX, table
        if options.kind != "matrix" and (sheet := as_protocol_sheet(table)):
            return PROTOCOL_SHEET, _as_counts(sheet, options)
    if options.kind == "matrix":
        return MATRIX, table
    counts = _as_counts(table, options)
    may_be_counts = options.kind in (None, "batch", "pooled") and not counts.having("id", "ch", "type")
    if may_be_counts and counts.having(*TIME_ROLES) and is_removal_sheet(counts, options):
        return PROTOCOL_SHEET, counts
    if options.kind not in ("batch", "pooled"):
        aggregated = _is_aggregated(counts)
        records = _as_records(table, options, aggregated)
        if _are_records(records, options, aggregated):
            return RECORDS, records
        histories = _as_histories(table, options)
        are_histories = _are_histories(histories, options, aggregated)
        if are_histories and not _may_be_records(records, histories, options):
            return HISTORIES, histories
        _refuse_incomplete_records(records, options, aggregated)
    if schnabel := as_schnabel(counts, options):
        return SCHNABEL, schnabel
    return _layout_of_counts(counts, table, options)


def _as_records(table: InputTable, options: ReadOptions, aggregated: bool) -> InputTable:
    """Return the table with the roles that it would have as capture records."""
    table = roles.with_date(_with_date_of_parts(table, options), options)
    table = roles.with_numbering(table, options)
    if not table.having("period", "date"):
        table = _with_calendar_periods(table)
    return roles.with_identity(table, options, by_content=not aggregated and bool(table.having(*TIME_ROLES)))


def _with_date_of_parts(table: InputTable, options: ReadOptions) -> InputTable:
    """Join columns of year, month and day into dates. Unless something needs them, only the review
    sees them.
    """
    parts = [table.named(name) for name in ("year", "month", "day")]
    found = [column for column in parts if column]
    if len(found) < 3 or table.having("date"):
        return table
    wanted = options.needs_dates or options.surveys is not None
    # Some programs write 5 as 5.0.
    number = {cell: cells.plain_number(cell) for column in found for cell in set(column.cells)}
    whole = {cell: f"{float(text):02g}" if text else cell for cell, text in number.items()}
    days = ["-".join(map(whole.__getitem__, row)) for row in zip(*(column.cells for column in found))]
    date = replace(found[0], heading="/".join(column.heading for column in found), cells=days, role="date")
    if not wanted and (table.having("occasion") or not table.having("period")):
        options.notes.say("With a gap (gap= or --gap DAYS), the year, month and day would be read as dates.")
        return InputTable([*table.columns, replace(date, role="remark")])
    return InputTable([date, *table.without(found[1:]).columns])


def _with_calendar_periods(table: InputTable) -> InputTable:
    """Give the role `period` to a column headed "year", or failing that to one headed "month".

    Months are taken only if the same number of an occasion appears in more than one of them.
    """
    years, months = ([c for c in table.having(None) if c.name == name][:1] for name in ("year", "month"))
    occasions = [column.cells for column in table.having("occasion")]
    recur_by_month = months and occasions and not determines(occasions[0], months[0].cells)
    return table.with_role("period", years or (months if recur_by_month else []))


def _is_aggregated(counts: InputTable) -> bool:
    """Return whether the rows hold numbers of animals, and not one animal each."""
    counted = ("marked", "count", "caught")
    named = [c for c in counts.columns if c.role in counted or suggests(c.heading, "recaptures") >= SPELLED]
    return any(roles.holds_counts(column) and not roles.is_binary(column) for column in named)


def _are_records(table: InputTable, options: ReadOptions, aggregated: bool) -> bool:
    """Return whether each row is one capture. `aggregated` says that rows seem to count animals.

    Records need a tag and a time, but histories can have both too, beside `coded` columns of 0s and 1s. Those
    are disregarded if another column is `stated` to hold the occasion. If their headings are numbered in
    series (y1, y2, ...), records need at least a tenth of the sightings to be recaptures. With other headings
    one recapture is enough, as is a row of 0s or the option `gap`.
    """
    if options.kind in ("records", "multistate") or options.surveys is not None:
        return True
    if not table.having("id") or not table.having(*TIME_ROLES) or table.having("ch"):
        return False
    identity, when = table.having("id")[0], roles.row_times(table)
    recurring, coded = roles.recapture_fraction(identity, when), occasion_columns(table)
    if not recurring and aggregated and len(set(when)) == len(table):
        return False
    stated = [c for c in table.having("occasion") if role_of(c.heading) or "occasion" in options.columns]
    if not coded or stated:
        return bool(recurring) or not roles.with_history(table, options).having("ch")
    in_series = are_numbered(coded)
    if identity.guessed and in_series:
        return False
    if in_series and recurring >= 0.1 and not table.having("date"):
        if options.kind is not None:
            return False
        raise ReadError(
            f"{identity.opening} repeats, as in capture records, but {listed((c.heading for c in coded), 4)} "
            "look like the occasions of histories. Give kind='records' (--kind records) if each row is one "
            "capture, or kind='histories' (--kind histories) if each row is one animal.",
            remedy(kind="records"),
        )
    if in_series:
        return recurring >= 0.1
    if recurring or _has_empty_row(coded) or options.gap is not None:
        return True
    if options.kind is None:
        options.notes.assume(
            f"No tag in {identity} repeats, so each row was taken for one animal's history. If each "
            "is one capture, give kind='records' (--kind records)."
        )
    return False


def _as_histories(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the table with the roles that it would have as capture histories.

    A column that chooses rows or makes groups is no occasion, whatever it holds.
    """
    for name in (*(options.groups or ()), *(condition.name for condition in options.where)):
        if (column := table.named(name)) and column.role is None:
            table = table.replacing(column, replace(column, role="label"))
    if "id" not in options.columns and (tags := table.having("id")):
        table = table.with_role("id", tags[:1])
    return table if occasion_columns(table) else roles.with_history(table, options)


def _are_histories(table: InputTable, options: ReadOptions, aggregated: bool) -> bool:
    """Return whether each row is a capture history. `aggregated` says that rows seem to count animals.

    Histories are a column of strings such as 0110, or a `coded` column for each occasion. Small batch counts
    look the same, and are told apart by a row or a column such as `marked`.
    """
    coded = occasion_columns(table)
    has_marked_row = any(role_of(cell) == "marked" for cell in table.columns[0].cells[:300])
    is_batch_table = has_marked_row or table.having("occasion", "n_occasions", "marked", "batch")
    if options.kind is not None or table.having("ch"):
        return True
    # Beside dates or totals, a few columns of small numbers are more likely a site and a sex than occasions.
    doubtful = not are_numbered(coded) and not all(map(roles.is_binary, coded))
    totals = aggregated and (table.having("caught") or not table.having("count"))
    if doubtful and (totals or roles.with_date(table, options).having("date")):
        return False
    return (string_column(table) is not None or bool(coded)) and not is_batch_table


def _may_be_records(records: InputTable, histories: InputTable, options: ReadOptions) -> bool:
    """Return whether apparent histories are more likely capture records with an unrecognised tag column.

    The signs are dates, columns of 0 and 1 without numbered headings, and a column that could be tags.
    """
    coded = occasion_columns(histories)
    if options.kind or histories.having("ch") or records.having("id") or not records.having("date"):
        return False
    if not coded or are_numbered(coded) or not (tags := roles.identity_candidates(records, options)):
        return False
    if options.gap is not None or _has_empty_row(coded):
        return True
    options.notes.assume(
        "Each row was taken for one animal's history. If each is one capture, name the column of tags, as "
        f"with {tags[0].role_option('id')}."
    )
    return False


def _has_empty_row(coded: list[Column]) -> bool:
    """Return whether some row has no capture in these columns, which no history can have."""
    rows = zip(*(column.cells for column in coded))
    return any(all(cells.is_yes_or_no(cell) and not cells.is_yes(cell) for cell in row) for row in rows)


def _refuse_incomplete_records(table: InputTable, options: ReadOptions, aggregated: bool) -> None:
    """Refuse capture records that lack a time, and leave a hint for those that lack tags."""
    if aggregated or table.having("marked", "batch") or not table.having(*TIME_ROLES, "id"):
        return
    if table.having("id"):
        raise DataError(
            f"{table.having('id')[0].opening} names animals, but no column says when they were caught. For "
            "capture records, name it (columns= or --column date=NAME, period=NAME or occasion=NAME). "
            "Histories need a column of 0s and 1s for each occasion. "
            f"The columns are {table.list_headings()}."
        )
    if tags := roles.identity_candidates(table, options):
        choices = " or ".join(column.role_option("id") for column in tags[:4])
        options.notes.hints.append(f"If each row is one capture, the likeliest is {choices}.")
        # Numbers could be lengths, unless they repeat as only tags do.
        when = roles.row_times(table)
        if likely := [
            column for column in tags if not roles.holds_counts(column) or avoids_repeats(column, when)
        ]:
            options.notes.hinted_remedy = likely[0].role_option("id")


def _as_counts(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the table with the roles that it would have as batch counts."""

    def with_counts(table: InputTable, role: str) -> InputTable:
        """Give a vacant role to a column of whole numbers whose heading suggests it."""
        return roles.infer_role(
            table, options, role, lambda c: roles.holds_counts(c) and not c.name.startswith("lost_")
        )

    if not table.having("period", "occasion") or options.needs_dates:
        table = roles.with_date(table, options)
    if not table.having("date"):
        table = _with_sheet_numbering(table, options)
    if not table.having("period", "date") and table.having("occasion", "marked"):
        table = _with_calendar_periods(table)
    if not (table.having("batch") and table.having("count")):
        table = with_counts(table, "marked")
    if not table.having("marked"):
        long = with_counts(roles.infer_role(table, options, "batch", lambda column: True), "count")
        table = long if long.having("batch") and long.having("count") else table
    if table.having("marked") or not table.having("batch"):
        for role in ("unmarked", "lost", "caught"):
            table = with_counts(table, role)
    return table


def _with_sheet_numbering(table: InputTable, options: ReadOptions) -> InputTable:
    """Find the columns of periods and occasions of a field sheet.

    Beside periods, a column such as `day` stays a covariate, since the order of the rows gives the occasions.
    """
    numbered = roles.with_numbering(table, options)
    if table.having("period") and not table.having("occasion"):
        return numbered.with_role("occasion", list(filter(roles.says_occasion, numbered.having("occasion"))))
    return numbered


def _layout_of_counts(counts: InputTable, table: InputTable, options: ReadOptions) -> tuple[str, InputTable]:
    """Return the layout of a table of batch counts, and the table with the roles that this layout needs.

    `counts` is `table` with the roles of such counts. A column given the role "remark" is ignored, as a
    column of comments is: the role has nothing to do with re-marking.
    """
    timed = bool(counts.having(*TIME_ROLES))
    has_event_types = counts.having("type") and not counts.having("marked")
    if (counts.having("batch") or has_event_types) and counts.having("count") and timed:
        return LONG_FORM, counts
    if timed and (sheet := as_reused_mark_sheet(counts, options)):
        return PROTOCOL_SHEET, sheet.with_role("remark", sheet.having("id", "remark"))
    if timed and not counts.having("marked", "batch"):
        raise DataError(
            "There is no column `marked`, for a field sheet of batch counts, nor `id`, for capture records. "
            "Name one with columns=, or --column marked=NAME or --column id=NAME. The columns are "
            f"{table.list_headings()}."
        )
    # A matrix has its batches down the side. A sheet that names each period's colour has them across too.
    batch_cells = (cell for column in counts.having("batch") for cell in column.cells)
    colours = {plain_name(cell) for cell in batch_cells if cell[:1].isalpha()}
    colours_across = any(column.name in colours for column in counts.columns if column.role is None)
    if timed and (colours_across or counts.having("occasion", "n_occasions") or not counts.having("batch")):
        # An `id` on a field sheet only numbers its rows.
        return SHEET, counts.with_role("remark", counts.having("id", "remark"))
    return MATRIX, table
