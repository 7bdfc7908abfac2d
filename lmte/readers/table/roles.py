"""Which column does what, from the user's word, the headings and the content, in that order.

A documented heading has its role from the start. The functions here fill the roles that a layout still lacks.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from lmte.errors import DataError
from lmte.readers.table import cells
from lmte.readers.table.dates import looks_like_date
from lmte.readers.table.grid import Column, Table, determines, is_blank, listed, same_partition, texts
from lmte.readers.table.read_options import Options
from lmte.readers.table.vocabulary import (
    MENTIONED,
    ROLES,
    SPELLED,
    TIME_ROLES,
    is_aside,
    role_of,
    suggests,
    words_of,
)

_SAMPLE = 200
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


def as_named(table: Table, options: Options) -> Table:
    """The table with the roles of `columns=`. A column with no heading can be given a name there too."""
    taken: dict[int, str] = {}
    for key, name in options.columns.items():
        if name is None and key in ROLES:
            table = table.giving(key, [])
            continue
        column = table.chosen(str(name), f"to be {key!r}")
        if key not in ROLES and column.title:
            raise DataError(f"A column cannot have the role {key!r}. Choose from {', '.join(ROLES)}.")
        if taken.setdefault(column.position, key) != key:
            raise DataError(
                f"{column.subject} cannot be both {taken[column.position]} and {key}. Choose one."
            )
        table = (
            table.giving(key, [column]) if key in ROLES else table.swapped(column, replace(column, title=key))
        )
    return table


def canonical(key: str) -> str:
    """The role that a key of `columns=` stands for, such as count for freq."""
    return key if key in ROLES else role_of(key) or key


def adopt(
    table: Table,
    options: Options,
    role: str,
    suits: Callable[[Column], bool],
    firmness: int = SPELLED,
    subject: str | None = None,
    among: Sequence[str | None] = (None,),
) -> Table:
    """Give a role that is vacant to the column whose heading suggests it best and whose content suits it."""
    if role in options.columns or table.having(role):
        return table
    scored = [(suggests(column.title, subject or role), column) for column in _free(table, options, *among)]
    scored = [(score, column) for score, column in scored if score >= firmness and suits(column)]
    best = max((score for score, _ in scored), default=0)
    return table.giving(
        role, _distinct([column for score, column in scored if score == best]), best < SPELLED
    )


def _free(table: Table, options: Options, *among: str | None) -> list[Column]:
    return [column for column in table.having(*among) if column.role not in options.columns]


def _distinct(columns: list[Column]) -> list[Column]:
    """One of each set of columns that divide the rows alike."""
    kept: list[Column] = []
    for column in columns:
        if not any(same_partition(column.cells, other.cells) for other in kept):
            kept.append(column)
    return kept


def sample(column: Column) -> list[str]:
    filled = [cell for cell in column.cells if cell]
    return [cell for cell in filled[:: len(filled) // _SAMPLE + 1] if not is_blank(cell)]


def holds_dates(column: Column) -> bool:
    """Bare numbers count only under a heading that says date, since tags look the same."""
    numeric = r"[1-6]\d{4}([.,]\d+)?|(19|20)\d\d[01]\d[0-3]\d" if suggests(column.title, "date") else "(?!)"
    found = [looks_like_date(cell) or bool(re.fullmatch(numeric, cell)) for cell in sample(column)]
    return 3 * sum(found) > 2 * len(found)


def holds_counts(column: Column) -> bool:
    found = sample(column)
    return 3 * sum(map(cells.looks_like_count, found)) > 2 * len(found)


def with_date(table: Table, options: Options) -> Table:
    # "Tag" is a day in German, and "Captured" may head the dates.
    among = (None, "id", "caught", "marked")
    if table.having("date"):
        return table
    dated = [column for column in _free(table, options, *among) if holds_dates(column)]
    whole = [column for column in dated if 2 * sum(map(bool, column.cells)) > len(table)] or dated
    plain = whole if len(whole) == 1 else [column for column in whole if not is_aside(column.title)]
    for firmness in (SPELLED, MENTIONED, 0):
        table = adopt(table, options, "date", lambda column: column in plain, firmness, among=among)
    return table


def when_of(table: Table) -> list[tuple[str, ...]]:
    """Each row's time, as the cells that give it."""
    columns = table.having(*TIME_ROLES) or [c for c in table.columns if c.name == "year"]
    return table.row_keys(columns)


def recurrence(column: Column, when: Sequence[object]) -> float:
    """The share of the sightings that are of a value seen at another time too."""
    sightings = {(cell, time) for cell, time in zip(column.cells, when) if not is_blank(cell)}
    return 1 - len({cell for cell, _ in sightings}) / max(len(sightings), 1) if sightings else 0.0


def identity_candidates(table: Table, options: Options) -> list[Column]:
    """The columns whose content could be tags: values that come back, but seldom twice at one time."""
    when, found = when_of(table), []
    for column in _free(table, options, None):
        filled = [(cell, time) for cell, time in zip(column.cells, when) if not is_blank(cell)]
        known = any(
            suggests(column.title, subject) for subject in ("place", "species", "trait", "flank", "fate")
        )
        aside = is_aside(column.title) and "code" not in words_of(column.title)
        measured = any(re.fullmatch(r"-?\d+[.,]\d+|\d\d?:\d\d.*", cell) for cell in sample(column))
        varied = len({cell for cell, _ in filled}) > 2 and 2 * len(filled) > len(table)
        once_each = len(set(filled)) >= 0.85 * len(filled)
        if varied and once_each and not (known or measured or aside) and recurrence(column, when) > 0:
            found.append(column)
    return found


def with_identity(table: Table, options: Options, by_content: bool) -> Table:
    if "id" in options.columns:
        return table
    when, named = when_of(table), table.having("id")
    spelled = [
        column
        for column in _free(table, options, None)
        if suggests(column.title, "id") == SPELLED and not all(map(cells.is_flag, sample(column)))
    ]
    # A column `id` that only numbers the rows gives way to tags that come back.
    for headed in (named, spelled):
        if repeating := [column for column in headed if recurrence(column, when) > 0]:
            return table.giving("id", _distinct(repeating), bool(named) and headed is spelled)
    possible = identity_candidates(table, options) if by_content else []
    hinted = [
        column
        for column in possible
        if suggests(column.title, "id") or _TAG_WORDS & set(words_of(column.title))
    ]
    if hinted:
        return table.giving("id", _distinct(hinted), guessed=True)
    if named or spelled:
        return table.giving("id", (named or spelled)[:1])
    # Short numbers under an unknown heading could as well be lengths.
    coded = [
        column for column in possible if not any(re.fullmatch(r"\d{1,4}", cell) for cell in sample(column))
    ]
    crowded = len(table) >= 1.5 * len(set(when))
    return table.giving("id", coded, guessed=True) if len(coded) == 1 and crowded else table


def with_numbering(table: Table, options: Options) -> Table:
    """Periods and occasions, for a table that has no dates to give them."""
    if table.having("date"):
        return table
    table = adopt(table, options, "occasion", lambda column: _counts_occasions(column, table))
    by_design = table.having("occasion") and options.design is not None
    return (
        table if by_design else adopt(table, options, "period", lambda column: not is_blank(column.cells[0]))
    )


def _counts_occasions(column: Column, table: Table) -> bool:
    if not all(re.fullmatch(r"\d{1,4}", cell) for cell in set(column.cells)):
        return False
    numbers = set(map(int, set(column.cells)))
    varies = not table.having("period") or not determines(when_of(table), column.cells)
    return (
        varies and min(numbers) == 1 and (max(numbers) == len(numbers) or "day" not in words_of(column.title))
    )


def with_surveys_numbered(table: Table, options: Options) -> Table:
    """Beside dates, a column such as `Survey` or `eventID` is an occasion or a period as the dates show."""
    if not table.having("date"):
        return table
    days, periods_unknown = table.having("date")[0].cells, options.gap is None and options.design is None
    places = [column.cells for column in table.columns if suggests(column.title, "place")]

    def one_day_each(column: Column) -> bool:
        if not _counts_occasions(column, Table([column])):
            return False
        keys = table.row_keys([column, *table.having("period")])
        if determines(keys, days):
            return says_occasion(column) or (periods_unknown and not table.having("period"))
        return any(determines(list(zip(keys, place)), days) for place in places)

    def several_days_each(column: Column) -> bool:
        whole = all(column.cells) and determines(days, column.cells)
        return whole and 1 < len(set(column.cells)) < len(set(days))

    table = adopt(table, options, "occasion", one_day_each)
    if periods_unknown and not table.having("occasion"):
        table = adopt(table, options, "period", several_days_each, among=(None, "type"))
    return table


def says_occasion(column: Column) -> bool:
    """Other headings, such as `day` or `survey`, may be wanted as covariates."""
    return not {"occasion", "secondary"}.isdisjoint(words_of(column.title))


def with_history(table: Table, options: Options) -> Table:
    def suits(column: Column) -> bool:
        found = texts(column)[:_SAMPLE]
        return 2 * sum(bool(re.fullmatch(r"[0-4.]{2,}", cell)) for cell in found) > len(found)

    def plainly(column: Column) -> bool:
        found = texts(column)[:_SAMPLE]
        binary = [cell for cell in found if re.fullmatch(r"[01]{3,}", cell)]
        return 5 * len(binary) > 4 * len(found) and any(cell[0] == "0" for cell in binary)

    return adopt(adopt(table, options, "ch", suits), options, "ch", plainly, 0)


def describe(table: Table, options: Options, *roles: str) -> None:
    """Say which column took each of the roles that a layout uses."""
    for key, name in options.columns.items():
        if name is not None and key in ROLES and key not in (*roles, "remark", "total", "group"):
            raise DataError(
                f"Column {name!r} was named as {key}, a role that this layout does not have. Leave it out, "
                "or say what the file holds (kind= or --kind)."
            )
    found = table.having(*roles)
    options.notes.roles |= {str(column.role): column.reference for column in found}
    if found:
        options.notes.say(
            f"Columns: {listed((f'{c.role} is {c.title or c.position + 1!r}' for c in found), 20)}."
        )
    for column in found:
        if column.guessed:
            options.notes.assume(
                f"By its content, {column} was taken for `{column.role}`. If that is wrong, name "
                f"another (columns= or --column {column.role}=NAME)."
            )
