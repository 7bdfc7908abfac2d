"""Join the tables of several files or sheets into one, whose columns are matched by role or by heading."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

from lmte.errors import DataError
from lmte.readers.batch.long_form import event_of
from lmte.readers.batch.two_logs import as_long_forms
from lmte.readers.schedule.occasion_headings import occasion_columns
from lmte.readers.table import Column, InputTable, ReadOptions, listed, remedy, roles
from lmte.readers.table.dates import looks_like_date
from lmte.readers.table.vocabulary import TIME_ROLES, suggests

SOURCE = "source"  # the heading of the column that names each row's file or sheet
# Row numbers are set this far apart from one table to the next, which is beyond the limit on rows.
_ROWS_APART = 10**9


class _RowInTable(int):
    """A row's number, which no row of another table shares, and which messages show with its table's name."""

    text: str

    def __str__(self) -> str:
        return self.text

    def __format__(self, _: str) -> str:
        return self.text


def joined(tables: Mapping[str, InputTable], options: ReadOptions) -> InputTable:
    """Return the tables, which come by name, one under another. A column that one lacks is blank there."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    if len({table.has_header for table in tables.values()}) > 1:
        bare = [name for name, table in tables.items() if not table.has_header]
        raise DataError(f"There is no header in {listed(bare)}, so its columns cannot be matched. Add one.")
    ordered = {
        name: _with_roles(_placed(tables[name], name, n), options)
        for n, name in enumerate(_in_order(list(tables)))
    }
    long = as_long_forms(ordered, options)
    keyed = {name: _by_key(table) for name, table in long.items()}
    rows = list(chain.from_iterable(table.columns[0].rows for table in long.values()))
    columns = []
    for position, key in enumerate(dict.fromkeys(chain.from_iterable(keyed.values()))):
        parts = [found[key] for found in keyed.values() if key in found]
        named = [part for part in parts if part.heading in options.columns.values()]
        cells = [
            found[key].cells if key in found else [""] * len(long[name]) for name, found in keyed.items()
        ]
        marks = {part.decimal_mark for part in parts}
        mark, merged = (
            marks.pop() if len(marks) == 1 else None,
            frozenset(n for part in parts for n in part.merged),
        )
        first = (named or parts)[0]
        columns.append(
            Column(
                first.heading, position, list(chain(*cells)), rows, mark, first.role, first.guessed, merged
            )
        )
    names = [name for name, table in long.items() for _ in range(len(table))]
    source = Column(SOURCE, len(columns), names, rows, None, "remark")
    options.notes.say(
        f"Read as one table, in which the column {SOURCE!r} names each part: {listed(long, 30)}."
    )
    table = InputTable([*columns, source], next(iter(tables.values())).has_header)
    table = _with_unsampled_days(table, source, options)
    return _with_visits(table, source, options)


def _in_order(names: list[str]) -> list[str]:
    """Sort names that differ only in a number, since a shell lists visit10 before visit2."""
    # Numbers of one width are listed in order already, and may be dates that start with the day.
    if len({re.sub(r"\d+", "", name, count=1) for name in names}) > 1 or len(set(map(len, names))) == 1:
        return names
    return sorted(names, key=lambda name: list(map(int, re.findall(r"\d+", name))))


def _placed(table: InputTable, name: str, position: int) -> InputTable:
    """Return the table with row numbers that say which table they are in."""
    offset, rows = position * _ROWS_APART, []
    for number in table.columns[0].rows:
        rows.append(_RowInTable(offset + number))
        rows[-1].text = f"{number} of {name}"
    placed: list[int] = list(rows)
    columns = [replace(c, rows=placed, merged=frozenset(offset + n for n in c.merged)) for c in table.columns]
    return InputTable(columns, table.has_header)


def _with_roles(table: InputTable, options: ReadOptions) -> InputTable:
    """Give one table the roles by which its columns are matched to those of the others."""
    named = {role: name for role, name in options.columns.items() if name is None or table.named(name)}
    options = replace(options, columns=named)
    table = roles.with_user_roles(table, options)
    dated = table if any(map(table.named, options.more_dates)) else roles.with_date(table, options)
    # A date of birth may be a table's only date, where the table itself stands for the visit.
    if all(_says_when(column.heading) or column.heading in named.values() for column in dated.having("date")):
        table = dated
    return roles.infer_role(table, options, "id", lambda column: True)


def _says_when(heading: str) -> bool:
    """Return whether a heading over dates says that they are those of sampling."""
    return any(suggests(heading, subject) for subject in ("date", "marked", "caught", "recaptures"))


def _by_key(table: InputTable) -> dict[tuple[str, str], Column]:
    """Return the columns under keys that those with the same meaning in another table share."""
    columns: dict[tuple[str, str], Column] = {}
    for column in table.columns:
        is_sole = column.role not in (None, "remark", "total") and len(table.having(column.role)) == 1
        # Headings such as `count` and `recaptured` have the same role, but do not say the same.
        key = (str(column.role), "") if is_sole and column.role != "count" else ("", column.label)
        columns[key if key not in columns else (str(column.position), column.label)] = column
    return columns


def _with_unsampled_days(table: InputTable, source: Column, options: ReadOptions) -> InputTable:
    """Mark as skipped the times that appear only in a table of introductions, since nobody sampled then."""
    if not (types := table.having("type")) or table.having("skipped") or not table.having(*TIME_ROLES):
        return table
    times = roles.row_times(table)
    with_catches = {
        name for name, kind in zip(source.cells, types[0].cells) if event_of(kind) != "introduced"
    }
    sampled = {time for time, name in zip(times, source.cells) if name in with_catches}
    if not sampled or sampled == set(times):
        return table
    options.notes.say("A day that appears only among the introductions was taken to have had no sampling.")
    cells = ["no" if time in sampled else "yes" for time in times]
    return InputTable(
        [*table.columns, Column("skipped", len(table.columns), cells, source.rows, None, "skipped")]
    )


def _with_visits(table: InputTable, source: Column, options: ReadOptions) -> InputTable:
    """Take each table for one occasion, or for one period, where the rows do not say when they were."""
    chosen = (*options.columns.values(), *(options.groups or ()))
    has_years = any(column.name == "year" and len(set(column.cells)) > 1 for column in table.columns)

    is_histories = table.having("ch") or (table.having("id") and occasion_columns(table))
    timed = roles.with_numbering(table, options)
    if (
        SOURCE in chosen
        or has_years
        or not timed.having("id", "count", "occasion")
        or is_histories
        or timed.having("period", "date")
    ):
        return table
    names = list(dict.fromkeys(source.cells))
    role, cells = "occasion", [str(names.index(name) + 1) for name in source.cells]
    if numbers := timed.having("occasion"):
        # Occasions that are numbered through the study need nothing more.
        if len(set(zip(numbers[0].cells, cells))) == len(set(numbers[0].cells)):
            return table
        role = "period"
    elif all(map(looks_like_date, names)):
        options.notes.say("Each part was taken for the date that is its name.")
        return table.replacing(source, replace(source, role="date"))
    options.notes.assume(
        f"Each part was taken for one {role}, in this order: {listed(names, 30)}. If they are places, give "
        f"{remedy(groups=SOURCE)}."
    )
    return table.replacing(source, replace(source, cells=cells, role=role))
