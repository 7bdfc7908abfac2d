"""Give columns their roles, from the user's choice, the headings and the content, in that order.

A column with a documented heading has its role from the start. The functions here fill the roles that a
layout still lacks.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from lmte.errors import DataError
from lmte.readers.table import cells
from lmte.readers.table.dates import looks_like_date
from lmte.readers.table.grid import (
    Column,
    InputTable,
    cell_texts,
    determines,
    is_blank,
    listed,
    same_partition,
)
from lmte.readers.table.read_options import ReadOptions
from lmte.readers.table.tag_signs import numbers_the_rows
from lmte.readers.table.vocabulary import (
    MENTIONED,
    ROLES,
    SPELLED,
    TIME_ROLES,
    is_ancillary,
    role_of,
    suggests,
    words_of,
)

_SAMPLE = 200
_NOT_TAGS = ("site", "species", "trait", "flank", "fate")  # subjects whose values recur as tags do
# Words that make a heading a tag's only if the content does too.
_TAG_WORDS = {"id", "mark", "code", "name", "number", "no", "nr", "specimen", "subject"}
_TAG_WORDS |= {
    "fish",
    "frog",
    "toad",
    "newt",
    "bird",
    "turtle",
    "lizard",
    "snake",
    "mouse",
    "vole",
    "bat",
    "whale",
}


def with_user_roles(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the table with the roles given in `columns=`, which can also name a column with no heading."""
    taken: dict[int, str] = {}
    for key, name in options.columns.items():
        if name is None and key in ROLES:
            table = table.with_role(key, [])
            continue
        column = table.require_named(str(name), f"to be {key!r}")
        if key not in ROLES and column.heading:
            raise DataError(f"A column cannot have the role {key!r}. Choose from {', '.join(ROLES)}.")
        if taken.setdefault(column.position, key) != key:
            raise DataError(
                f"{column.opening} cannot be both {taken[column.position]} and {key}. Choose one."
            )
        if key in ROLES:
            table = table.with_role(key, [column])
        else:
            table = table.replacing(column, replace(column, heading=key))
    return table


def canonical_role(key: str) -> str:
    """Return the role that a key of `columns=` stands for, such as count for freq."""
    return key if key in ROLES else role_of(key) or key


def infer_role(
    table: InputTable,
    options: ReadOptions,
    role: str,
    suits: Callable[[Column], bool],
    min_score: int = SPELLED,
    subject: str | None = None,
    among: Sequence[str | None] = (None,),
) -> InputTable:
    """Give a vacant role to the column whose heading suggests it best and whose content `suits` it.

    The heading must reach `min_score` for `subject`, which is by default the role. Only columns whose present
    role is `among` these are considered.
    """
    if role in options.columns or table.having(role):
        return table
    scored = [(suggests(column.heading, subject or role), column) for column in _free(table, options, *among)]
    scored = [(score, column) for score, column in scored if score >= min_score and suits(column)]
    best = max((score for score, _ in scored), default=0)
    winners = _distinct([column for score, column in scored if score == best])
    return table.with_role(role, winners, guessed=best < SPELLED)


def _free(table: InputTable, options: ReadOptions, *among: str | None) -> list[Column]:
    """Return the columns whose role is `among` these and may still change, not being the user's choice."""
    return [column for column in table.having(*among) if column.role not in options.columns]


def _distinct(columns: list[Column]) -> list[Column]:
    """Keep one of each set of columns that divide the rows alike."""
    kept: list[Column] = []
    for column in columns:
        if not any(same_partition(column.cells, other.cells) for other in kept):
            kept.append(column)
    return kept


def sample_cells(column: Column) -> list[str]:
    """Return up to about 200 of a column's filled cells, evenly spaced, by which to judge its content."""
    filled = [cell for cell in column.cells if cell]
    return [cell for cell in filled[:: len(filled) // _SAMPLE + 1] if not is_blank(cell)]


def holds_dates(column: Column) -> bool:
    """Return whether most of a column is dates.

    Bare numbers count only under a heading that says date, since tags look the same.
    """
    numeric = r"[1-6]\d{4}([.,]\d+)?|(19|20)\d\d[01]\d[0-3]\d" if suggests(column.heading, "date") else "(?!)"
    found = [looks_like_date(cell) or bool(re.fullmatch(numeric, cell)) for cell in sample_cells(column)]
    return 3 * sum(found) > 2 * len(found)


def holds_counts(column: Column) -> bool:
    """Return whether most of a column is whole numbers."""
    found = sample_cells(column)
    return 3 * sum(map(cells.looks_like_count, found)) > 2 * len(found)


def is_binary(column: Column) -> bool:
    """Return whether a column holds only 0 and 1, and so is unlikely to count animals."""
    return set(sample_cells(column)) <= {"0", "1"}


def with_date(table: InputTable, options: ReadOptions) -> InputTable:
    """Give the role `date` to the likeliest column of dates, if no column has it."""
    if table.having("date"):
        return table
    # "Tag" is a day in German, and "Captured" may head the dates.
    among = (None, "id", "caught", "marked")
    dated = [column for column in _free(table, options, *among) if holds_dates(column)]
    whole = [column for column in dated if 2 * sum(map(bool, column.cells)) > len(table)] or dated
    plain = whole if len(whole) == 1 else [column for column in whole if not is_ancillary(column.heading)]
    for min_score in (SPELLED, MENTIONED, 0):
        table = infer_role(table, options, "date", lambda column: column in plain, min_score, among=among)
    return table


def row_times(table: InputTable) -> list[tuple[str, ...]]:
    """Return each row's time of sampling, as the cells that give it."""
    columns = table.having(*TIME_ROLES) or [c for c in table.columns if c.name == "year"]
    return table.row_keys(columns)


def recapture_fraction(column: Column, when: Sequence[object]) -> float:
    """Return the proportion of sightings that would be recaptures, if the column held tags."""
    sightings = {(cell, time) for cell, time in zip(column.cells, when) if not is_blank(cell)}
    return 1 - len({cell for cell, _ in sightings}) / len(sightings) if sightings else 0.0


def identity_candidates(table: InputTable, options: ReadOptions) -> list[Column]:
    """Return the columns whose content could be tags: values that recur, but seldom at one time.

    Over half of the rows must be filled, with more than two values, and at most 15% of those rows may repeat
    a value at the same time. Measurements, and headings such as site or sex, are ruled out.
    """
    when, found = row_times(table), []
    for column in _free(table, options, None):
        filled = [(cell, time) for cell, time in zip(column.cells, when) if not is_blank(cell)]
        known = any(suggests(column.heading, subject) for subject in _NOT_TAGS)
        ancillary = is_ancillary(column.heading) and "code" not in words_of(column.heading)
        measured = any(re.fullmatch(r"-?\d+[.,]\d+|\d\d?:\d\d.*", cell) for cell in sample_cells(column))
        varied = len({cell for cell, _ in filled}) > 2 and 2 * len(filled) > len(table)
        once_each = len(set(filled)) >= 0.85 * len(filled)
        is_explained = known or measured or ancillary
        if varied and once_each and not is_explained and recapture_fraction(column, when) > 0:
            found.append(column)
    return found


def with_identity(table: InputTable, options: ReadOptions, by_content: bool) -> InputTable:
    """Give the role `id` to the likeliest column of tags, by heading and, if allowed, by content.

    In order of preference: a column headed as tags whose values recur; one that looks like tags, with a hint
    in its heading; any headed as tags; the only one that looks like tags, if there are at least 1.5 rows for
    each time of sampling.
    """
    if "id" in options.columns:
        return table
    when, named = row_times(table), table.having("id")
    alike = [column for column in _free(table, options, None) if suggests(column.heading, "id") == SPELLED]
    spelled = [column for column in alike if not all(map(cells.is_yes_or_no, sample_cells(column)))]
    # A column `id` that only numbers the rows gives way to tags that come back.
    for headed in (named, spelled):
        if repeating := [column for column in headed if recapture_fraction(column, when) > 0]:
            repeating = [column for column in repeating if not numbers_the_rows(column)] or repeating
            return table.with_role("id", _distinct(repeating), bool(named) and headed is spelled)
    possible = identity_candidates(table, options) if by_content else []
    hinted = [c for c in possible if suggests(c.heading, "id") or _TAG_WORDS & set(words_of(c.heading))]
    if hinted:
        return table.with_role("id", _distinct(hinted), guessed=True)
    if named or spelled:
        return table.with_role("id", (named or spelled)[:1])
    # Short numbers under an unknown heading could as well be lengths.
    coded = [c for c in possible if not any(re.fullmatch(r"\d{1,4}", cell) for cell in sample_cells(c))]
    crowded = len(table) >= 1.5 * len(set(when))
    return table.with_role("id", coded, guessed=True) if len(coded) == 1 and crowded else table


def with_numbering(table: InputTable, options: ReadOptions) -> InputTable:
    """Find the columns of periods and occasions, in a table that has no dates to give them."""
    if table.having("date"):
        return table
    table = infer_role(table, options, "occasion", lambda column: _counts_occasions(column, table))
    if table.having("occasion") and options.design is not None:
        return table
    return infer_role(table, options, "period", lambda column: not is_blank(column.cells[0]))


def _counts_occasions(column: Column, table: InputTable) -> bool:
    """Return whether a column holds numbers from 1 that vary within a period, as occasions do."""
    if not all(re.fullmatch(r"\d{1,4}", cell) for cell in set(column.cells)):
        return False
    numbers = set(map(int, set(column.cells)))
    if min(numbers) != 1 or (table.having("period") and determines(row_times(table), column.cells)):
        return False
    return max(numbers) == len(numbers) or "day" not in words_of(column.heading)


def with_survey_numbers(table: InputTable, options: ReadOptions) -> InputTable:
    """Take a column such as `Survey` or `eventID` for occasions or for periods, as the dates show."""
    if not table.having("date"):
        return table
    days, periods_unknown = table.having("date")[0].cells, options.gap is None and options.design is None
    sites = [column.cells for column in table.columns if suggests(column.heading, "site")]

    def one_day_each(column: Column) -> bool:
        """Return whether a column numbers occasions: each number has one date in a period, or at a site."""
        if not _counts_occasions(column, InputTable([column])):
            return False
        keys = table.row_keys([column, *table.having("period")])
        if determines(keys, days):
            return says_occasion(column) or (periods_unknown and not table.having("period"))
        return any(determines(list(zip(keys, site)), days) for site in sites)

    def several_days_each(column: Column) -> bool:
        """Return whether a column could name periods: it divides the dates into fewer sets, but over one."""
        whole = all(column.cells) and determines(days, column.cells)
        return whole and 1 < len(set(column.cells)) < len(set(days))

    table = infer_role(table, options, "occasion", one_day_each)
    if periods_unknown and not table.having("occasion"):
        table = infer_role(table, options, "period", several_days_each, among=(None, "type"))
    return table


def says_occasion(column: Column) -> bool:
    """Return whether a heading says occasion outright. Others, such as `day`, may be covariates."""
    return not {"occasion", "secondary"}.isdisjoint(words_of(column.heading))


def with_history(table: InputTable, options: ReadOptions) -> InputTable:
    """Give the role `ch` to a column of capture histories, by its heading or else by its content."""

    def suits(column: Column) -> bool:
        """Return whether most cells are strings of capture codes."""
        found = cell_texts(column)[:_SAMPLE]
        return 2 * sum(bool(re.fullmatch(r"[0-4.]{2,}", cell)) for cell in found) > len(found)

    def is_unmistakable(column: Column) -> bool:
        """Return whether over 80% of the cells are three or more 0s and 1s, some with a leading 0."""
        found = cell_texts(column)[:_SAMPLE]
        binary = [cell for cell in found if re.fullmatch(r"[01]{3,}", cell)]
        return 5 * len(binary) > 4 * len(found) and any(cell[0] == "0" for cell in binary)

    return infer_role(infer_role(table, options, "ch", suits), options, "ch", is_unmistakable, 0)


def note_roles(table: InputTable, options: ReadOptions, *roles: str) -> None:
    """Note which column took each of a layout's roles, and refuse a role given that it does not have."""
    for key, name in options.columns.items():
        if name is not None and key in ROLES and key not in (*roles, "remark", "total", "group"):
            raise DataError(
                f"Column {name!r} was named as {key}, a role that this layout does not have. Leave it out, "
                "or say what the file holds (kind= or --kind)."
            )
    found = table.having(*roles)
    options.notes.roles |= {str(column.role): column.reference for column in found}
    if found:
        assigned = (f"{column.role} is {column.heading or column.position + 1!r}" for column in found)
        options.notes.say(f"Columns: {listed(assigned, 20)}.")
    for column in found:
        if column.guessed:
            options.notes.assume(
                f"By its content, {column} was taken for `{column.role}`. If that is wrong, name "
                f"another (columns= or --column {column.role}=NAME)."
            )
