"""Find the columns that are occasions in a wide table, and the design that their headings spell out."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from lmte.data import Design, calendar_of
from lmte.readers.io.table_detection import run_lengths
from lmte.readers.schedule import numbering
from lmte.readers.table import Column, InputTable, Notes, ReadOptions, is_blank
from lmte.readers.table.dates import days_if_clear, looks_like_date, parse_dates
from lmte.readers.table.grid import is_number
from lmte.readers.table.notes import DatedRows

# The capture codes 0 to 4, in the spellings that spreadsheets and statistical programs give them.
CODES = {
    text: str(code)
    for code in range(5)
    for text in (f"{code}", f"{code}.0", f"{code},0", f"{code}.00", f"{code},00")
}
CODES |= {"true": "1", "false": "0"}


def occasion_columns(table: InputTable, width: int | None = None) -> list[Column]:
    """Return the columns that hold one occasion each of capture histories, or [] if there seem to be none.

    They are those with numbered headings, such as y1, y2 and y3, or else all that mostly hold capture codes.
    `width` is the number of occasions in the user's design, if there is one.
    """
    candidates = table.having(None)
    # A blank column is a skipped occasion only if it stands among the others.
    runs = [list(run) for holds_codes, run in groupby(candidates, _holds_codes) if holds_codes]
    coded = [column for run in runs if any(any(other.cells) for other in run) for column in run]
    stems = [_stem(column) for column in candidates]
    in_use = {stem for column, stem in zip(candidates, stems) if column in coded and any(column.cells)}
    frequency = Counter(stem for stem in stems if "#" in stem and stem in in_use)
    stem, count = frequency.most_common(1)[0] if frequency else ("", 0)
    # May1, May2, Jun1 and Jun2 have two stems, so others count too, unless the commonest fills the design.
    numbered = [
        column
        for column, other in zip(candidates, stems)
        if (stem and other == stem) or (count != width and "#" in other and column in coded)
    ]
    found = numbered if len(numbered) > 1 else coded
    if not table.has_header:
        counted = any(cell.isdecimal() and cell not in CODES for c in coded for cell in c.cells[:200])
        words = [column for column in candidates if not any(map(is_number, column.cells[:200]))]
        plain = all(CODES.get(cell) in ("0", "1") for column in coded for cell in column.cells[:200])
        if counted or len(coded) + (len(words) if plain else 0) < len(candidates):
            return []
    plausible = 2 * sum(column in coded for column in found) > len(found) > 1
    return found if plausible else []


def _holds_codes(column: Column) -> bool:
    """Return whether most of a column's filled cells are capture codes, or it is blank, as a
    skipped one is.
    """
    is_code = [cell.casefold() in CODES for cell in column.cells[:200] if not is_blank(cell)]
    return 2 * sum(is_code) > len(is_code) or not is_code


def are_numbered(columns: Sequence[Column]) -> bool:
    """Return whether all the headings are numbered or dated, as those of occasions usually are."""
    return len(columns) > 1 and all("#" in _stem(column) for column in columns)


def grouped_by_stem(columns: Sequence[Column]) -> list[list[Column]]:
    """Return the columns in sets whose headings are the same but for their numbers."""
    return [
        [column for column in columns if _stem(column) == stem] for stem in dict.fromkeys(map(_stem, columns))
    ]


def _stem(column: Column) -> str:
    """Return a heading with # in place of its numbers."""
    return re.sub(r"[\d_]+", "#", column.name)


def _numbers(column: Column) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,9}", column.heading)))


def _digits(column: Column) -> tuple[int, ...]:
    """Return a heading's period and occasion, if it has them: c12 and p1_2 both give (1, 2)."""
    found = re.findall(r"\d{1,9}", column.heading)
    return tuple(map(int, found if len(found) == 2 else "".join(found)))


def _sizes(pairs: list[tuple[int, ...]]) -> list[int]:
    """Return the occasions of each period if `pairs` lists every one in order, and otherwise [].

    For example, [(1, 1), (1, 2), (2, 1)] gives [2, 1].
    """
    sizes = list(Counter(pair[:1] for pair in pairs).values())
    in_order = [(k, j) for k, size in enumerate(sizes, start=1) for j in range(1, size + 1)]
    return sizes if pairs == in_order else []


def _runs(columns: Sequence[Column]) -> list[int]:
    """Return the occasions of each period if the headings count from 1 in each, and otherwise [].

    pandas renames a second heading 1 to 1.1, which is allowed for.
    """
    numbers = [_numbers(column) for column in columns]
    firsts = [found[0] for found in numbers if found]
    repeated = all(n[1:] in ((), (firsts[:t].count(n[0]),)) for t, n in enumerate(numbers) if n)
    return run_lengths(firsts) if repeated and len(firsts) == len(columns) else []


def _in_order(columns: list[Column], notes: Notes) -> list[Column]:
    """Sort the columns by their headings, if those number the occasions in full.

    Columns that were sorted by name come as c1, c10, c2.
    """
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


def occasions_from_headings(columns: Sequence[Column], options: ReadOptions) -> list[int] | None:
    """Return the occasions of each period from headings such as c11, c12, c21 or p1_1, p1_2, p2_1.

    The result is None if the headings do not show them, or if the user gave a design.
    """
    sizes = _runs(columns) or _sizes([_digits(column) for column in columns])
    # One period must be spelled out, as in p1_2: c12 could as well be the twelfth occasion.
    spelled_out = all(len(_numbers(column)) == 2 for column in columns)
    if options.design is not None or len(sizes) < (1 if spelled_out else 2):
        return None
    options.notes.say(f"The headings give the occasions of each period: {sizes}.")
    return sizes


def schedule_from_headings(
    used: list[Column], has_header: bool, options: ReadOptions
) -> tuple[list[Column], list[int] | None, list[int] | None]:
    """Return the columns in order of time, the occasions of each period, and each period's first day.

    The last two are None where the headings do not give them.
    """
    headings = [column.heading for column in used]
    stems = {_stem(column) for column in used}
    if not has_header or len(stems) > 1 or "#" not in stems.pop():
        options.notes.assume(
            f"The occasions were taken to be the {len(used)} columns from {used[0]} to {used[-1]}."
        )
    in_three_parts = re.compile(r"\d+[-/. ]+\w+[-/. ]+\d+\.?")
    if all(looks_like_date(heading) or in_three_parts.fullmatch(heading) for heading in headings):
        dates = Column("the headings", 0, headings, [used[0].rows[0] - 1] * len(used), None)
        if not options.needs_dates:
            known, design = days_if_clear(dates, options), options.design or Design([1] * len(used))
            if known is not None and design.n_occasions == len(used):
                options.notes.dated.append(DatedRows(known, calendar_of(design).period_of))
            return used, None, None
        days = parse_dates(dates, options)
        with_gap = options if options.design else replace(options, gap=options.gap or 0)
        period = numbering.periods_of_dates(days, with_gap)
        options.notes.dated.append(DatedRows(days, period))
        ordered = [used[j] for j in np.argsort(days, kind="stable")]
        return ordered, np.bincount(period).tolist(), numbering.period_starts(days, period)
    if all(re.fullmatch(r"(19|20)\d\d", heading) for heading in headings):
        options.check_spacing(list(map(int, headings)))
    used = _in_order(used, options.notes)
    return used, occasions_from_headings(used, options), None
