"""Which columns are occasions, and the design that their headings spell out."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lmte.readers.io.table_detection import restarting
from lmte.readers.schedule import numbering
from lmte.readers.table import Column, Notes, Options, Table, is_blank
from lmte.readers.table.dates import looks_like_date, read_dates
from lmte.readers.table.grid import is_number

CODES = {
    text: str(code)
    for code in range(5)
    for text in (f"{code}", f"{code}.0", f"{code},0", f"{code}.00", f"{code},00")
}
CODES |= {"true": "1", "false": "0"}


def occasion_columns(table: Table, width: int | None = None) -> list[Column]:
    """The columns that are occasions: those with numbered headings, or else all that hold codes."""
    candidates = [column for column in table.columns if column.role is None]
    coded = [
        column
        for column in candidates
        if 2 * sum(cell.casefold() in CODES or is_blank(cell) for cell in column.cells[:200])
        > len(column.cells[:200])
    ]
    stems = [_stem(column) for column in candidates]
    stem, count = max(
        Counter(s for s in stems if "#" in s).items(), key=lambda item: item[1], default=("", 0)
    )
    # May1, May2, Jun1 and Jun2 have two stems, so others join unless one stem fills the design.
    numbered = [
        column
        for column, other in zip(candidates, stems)
        if (stem and other == stem) or (count != width and "#" in other and column in coded)
    ]
    found = numbered if len(numbered) > 1 else coded
    if not table.has_header:
        counted = any(
            cell.isdecimal() and cell not in CODES for column in coded for cell in column.cells[:200]
        )
        words = [column for column in candidates if not any(map(is_number, column.cells[:200]))]
        plain = all(CODES.get(cell) in ("0", "1") for column in coded for cell in column.cells[:200])
        if counted or len(coded) + (len(words) if plain else 0) < len(candidates):
            return []
    plausible = 2 * sum(column in coded for column in found) > len(found) > 1
    return found if plausible else []


def share_a_stem(columns: Sequence[Column]) -> bool:
    """Whether the headings are numbered or dated, as those of occasions are and those of flags are not."""
    return len(columns) > 1 and all("#" in _stem(column) for column in columns)


def _stem(column: Column) -> str:
    return re.sub(r"[\d_]+", "#", column.name)


def _numbers(column: Column) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,9}", column.title)))


def _digits(column: Column) -> tuple[int, ...]:
    """A heading's period and occasion, if it has them: c12 and p1_2 alike give (1, 2)."""
    found = re.findall(r"\d{1,9}", column.title)
    return tuple(map(int, found if len(found) == 2 else "".join(found)))


def _sizes(pairs: list[tuple[int, ...]]) -> list[int]:
    """The occasions of each period if `pairs` lists every one in order, and otherwise nothing."""
    sizes = list(Counter(pair[:1] for pair in pairs).values())
    in_order = [(k, j) for k, size in enumerate(sizes, start=1) for j in range(1, size + 1)]
    return sizes if pairs == in_order else []


def _runs(columns: Sequence[Column]) -> list[int]:
    """The periods of headings that count from 1 in each. pandas writes the second 1 as 1.1."""
    numbers = [_numbers(column) for column in columns]
    firsts = [found[0] for found in numbers if found]
    repeated = all(n[1:] in ((), (firsts[:t].count(n[0]),)) for t, n in enumerate(numbers) if n)
    return restarting(firsts) if repeated and len(firsts) == len(columns) else []


def _in_order(columns: list[Column], notes: Notes) -> list[Column]:
    """Sorting by name leaves c1, c10, c2. Headings that number the occasions in full set the order."""
    if _runs(columns):
        return columns
    ordered = sorted(columns, key=_numbers)
    numbers = [_numbers(column) for column in ordered]
    if [column.position for column in ordered] == [column.position for column in columns]:
        return columns
    if numbers == [(t + 1,) for t in range(len(columns))] or _sizes([_digits(column) for column in ordered]):
        notes.say("The occasions were put in the order of their headings.")
        return ordered
    notes.assume("The occasions' headings do not count upward. The columns were taken in the file's order.")
    return columns


def occasions_in(columns: Sequence[Column], options: Options) -> list[int] | None:
    """The periods that headings such as c11, c12, c21 or p1_1, p1_2, p2_1 spell out, unless a design is
    given.
    """
    sizes = _runs(columns) or _sizes([_digits(column) for column in columns])
    # One period must be spelled out, as in p1_2: c12 could as well be the twelfth occasion.
    spelled_out = all(len(_numbers(column)) == 2 for column in columns)
    if options.design is not None or len(sizes) < (1 if spelled_out else 2):
        return None
    options.notes.say(f"The headings give the occasions of each period: {sizes}.")
    return sizes


def schedule_of(
    used: list[Column], has_header: bool, options: Options
) -> tuple[list[Column], list[int] | None, list[int] | None]:
    """The columns in order, and the occasions and first date of each period where the headings give them."""
    titles = [column.title for column in used]
    stems = {_stem(column) for column in used}
    if not has_header or len(stems) > 1 or "#" not in stems.pop():
        options.notes.assume(
            f"The occasions were taken to be the {len(used)} columns from {used[0]} to {used[-1]}."
        )
    if all(looks_like_date(title) or re.fullmatch(r"\d+[-/. ]+\w+[-/. ]+\d+\.?", title) for title in titles):
        if not options.concern_dates:
            return used, None, None
        headings = Column("the headings", 0, titles, [used[0].rows[0] - 1] * len(used), None)
        days = read_dates(headings, options)
        period = numbering.periods_of_dates(
            days, options if options.design else replace(options, gap=options.gap or 0)
        )
        ordered = [used[j] for j in np.argsort(days, kind="stable")]
        return ordered, np.bincount(period).tolist(), numbering.period_starts(days, period)
    if all(re.fullmatch(r"(19|20)\d\d", title) for title in titles):
        options.check_spacing(list(map(int, titles)))
    used = _in_order(used, options.notes)
    return used, occasions_in(used, options), None
