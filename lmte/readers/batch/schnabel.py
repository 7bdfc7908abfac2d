"""Read Schnabel tables, which have one mark, one closed period and a row for each occasion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmte.data import BatchCounts
from lmte.readers.batch.field_sheets import has_batch_columns, read_sheet
from lmte.readers.table import Column, InputTable, ReadOptions, cells, first_true, is_blank, remedy, roles
from lmte.readers.table.vocabulary import MENTIONED

_COUNTS = ("caught", "recaptures", "returned", "at_large", "marked")
# The letters of the textbooks: Krebs has C, R and M; Seber has n, m and M, and R for the marks returned.
_LETTERS = (
    {"n": "caught", "m": "recaptures", "R": "returned", "M": "at_large", "u": "marked"},
    {"C": "caught", "R": "recaptures", "M": "at_large", "U": "marked"},
    {"n2": "caught", "m2": "recaptures", "n1": "at_large"},
)


def as_schnabel(table: InputTable, options: ReadOptions) -> InputTable | None:
    """Return the table with the roles of a Schnabel table, or None if it is not one."""
    if has_batch_columns(table):
        return None
    for letters in _LETTERS:
        found = {letters[_letter(column)]: column for column in table.columns if _letter(column) in letters}
        if {"caught", "recaptures"} <= found.keys() and not table.having("recaptures"):
            for role, column in found.items():
                table = table.with_role(role, [column], guessed=True)
    for role in ("recaptures", "returned", "at_large"):
        table = roles.infer_role(table, options, role, roles.holds_counts, among=(None, "count"))
    if _marked_are_recaptures(table, options):
        table = table.with_role("recaptures", table.having("marked"), guessed=True)
    if not table.having("recaptures") or table.having("batch", "n_occasions") or options.kind == "pooled":
        return None
    table = roles.infer_role(table, options, "caught", roles.holds_counts, among=(None, "count", "total"))
    table = roles.infer_role(table, options, "caught", roles.holds_counts, MENTIONED)
    periods, caught = table.having("period"), table.having("caught")
    if periods and len(set(periods[0].cells)) > 1:
        # A column such as `session` may only number the rows.
        if table.having("occasion") or not caught or (options.design and options.design.n_periods > 1):
            return None
        table = table.with_role("occasion", periods)
    return table if caught or table.having("marked", "returned", "unmarked") else None


def _marked_are_recaptures(table: InputTable, options: ReadOptions) -> bool:
    """Return whether `marked` counts recaptures, in a catch split into marked and unmarked.

    The signs are no marks on the first occasion, and no column that could be a batch.
    """
    marked = table.having("marked")
    if not marked or "marked" in options.columns or table.having("recaptures"):
        return False
    has_batch = any(roles.holds_counts(c) and not _numbers_rows(c) for c in table.having(None))
    starts_at_zero = marked[0].name.endswith("marked") and marked[0].cells[0] in ("0", "")
    return starts_at_zero and bool(table.having("unmarked")) and not has_batch


def _letter(column: Column) -> str:
    """Return a heading without its subscript for time: C for Ct, C_i or C(t)."""
    return column.heading.removesuffix("(t)").removesuffix("t").removesuffix("i").rstrip("_")


def read_schnabel(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Read a Schnabel table, by rearranging it as a field sheet of one period and one batch."""
    table = _with_marking_row(table, options)
    recaptures = table.require("recaptures")
    # The first occasion can have no recaptures, and after the last no mark matters.
    first, last = np.arange(len(table)) == 0, np.arange(len(table)) == len(table) - 1
    recaptured = cells.parse_counts(recaptures, first)
    given = {
        role: cells.parse_counts(found, first | last if role != "caught" else False)
        for role in _COUNTS
        if (found := table.find(role))
    }
    if "caught" in given:
        if (i := first_true(recaptured > given["caught"])) is not None:
            raise recaptures.error(
                i, f"{recaptured[i]} recaptures, of {given['caught'][i]} caught. Count them among the caught."
            )
        counts = _divide_catch(table, given, recaptured, options)
    else:
        # With no total, each count is what its heading says.
        new = "returned" if "returned" in given else "marked" if "marked" in given else "unmarked"
        column = table.require(new)
        gained = cells.parse_counts(column, last) - (recaptured if new == "returned" else 0)
        counts = {"marked": np.maximum(gained, 0)}
        if new == "unmarked":
            # These were marked, so the column must not count them as released unmarked too.
            table = table.with_role("at_large", [column])

    def new_column(heading: str, values: np.ndarray, role: str | None) -> Column:
        return replace(recaptures, heading=heading, cells=list(map(str, values)), role=role)

    rest = [c for c in table.columns if c.role not in (*_COUNTS, "period", *counts) and not _numbers_rows(c)]
    columns = [new_column(name, counts[name], None if name == "lost_batch1" else name) for name in counts]
    columns.append(new_column("period", np.ones(len(table), dtype=int), "period"))
    columns.append(new_column("batch1", recaptured, None))
    if not table.having("occasion", "date"):
        columns.append(new_column("occasion", np.arange(1, len(table) + 1), "occasion"))
    options.notes.say("It is one closed period with one mark: fit it with closed=True (--closed).")
    return read_sheet(InputTable([*rest, *columns]), options)


def _with_marking_row(table: InputTable, options: ReadOptions) -> InputTable:
    """Add a row for the occasion of marking, if the first row has recaptures of marks that it only counts.

    Petersen's three numbers are such a table, and its column `marked` then counts the marks at large.
    """
    marks = next(iter(table.having("at_large") or table.having("marked", "returned")), None)
    has_recaptures = cells.is_nonzero(table.require("recaptures").cells[0])
    if marks is None or not (len(table) == 1 or (has_recaptures and marks.role == "at_large")):
        return table
    options.notes.say(
        f"The marks in the first row of {marks} were given on an earlier occasion, which was added."
    )
    first = dict.fromkeys(("caught", "marked", "returned"), marks.cells[0])
    if len(table) == 1:
        table = table.replacing(marks, replace(marks, role="marked", cells=["0"]))
    first |= dict.fromkeys(("recaptures", "at_large", "lost", "unmarked"), "0")
    # The added occasion has no date, so the order of the rows gives the occasions.
    longer = table.without(
        table.having("occasion", "date", "total") + list(filter(_numbers_rows, table.columns))
    )
    columns = longer.subset([0, *range(len(table))]).columns
    return InputTable([replace(c, cells=[first.get(c.role or "", ""), *c.cells[1:]]) for c in columns])


def _numbers_rows(column: Column) -> bool:
    """Return whether a column with no role only counts the rows from 1."""
    return column.role is None and column.cells == [str(i + 1) for i in range(len(column.cells))]


def _hint_at_studies(table: InputTable, options: ReadOptions) -> None:
    """Leave a hint, for the error that will follow, if a column names each row as a Petersen study
    would be.
    """
    names = [
        c
        for c in table.having(None)
        if len(set(c.cells)) == len(table) > 1 and not any(cell[:1].isdigit() for cell in c.cells)
    ]
    if names and cells.is_nonzero(table.require("recaptures").cells[0]):
        options.notes.hinted_remedy = groups = remedy(groups=names[0].reference)
        options.notes.hints.append(f"If each row is a Petersen study of its own, give {groups}.")


def _divide_catch(
    table: InputTable, given: dict[str, np.ndarray], recaptured: np.ndarray, options: ReadOptions
) -> dict[str, np.ndarray]:
    """Divide each occasion's catch into the animals newly marked, lost, and released unmarked.

    `given` has the table's counts by role. The result is keyed by the headings of a field sheet: marked,
    lost, lost_batch1 for the recaptures that were not released, and perhaps unmarked. All follow from
    `gained`, the net change in the marks at large.
    """
    new_catch = given["caught"] - recaptured
    dead = cells.parse_counts(column, True) if (column := table.find("lost")) else np.zeros_like(new_catch)
    role = _meaning_of_marks(table, given, new_catch, options)
    if role is None:
        options.notes.assume(
            "Every unmarked animal that was caught and not lost was taken to be marked and released."
        )
        gained = new_catch - dead
    elif role == "at_large":
        at_large = given.get("at_large", given.get("marked", new_catch))
        # The marks at large are counted before each catch, unless the first count is not 0.
        if at_large[0]:
            gained = np.diff(at_large, prepend=0)
        else:
            gained = np.diff(at_large, append=at_large[-1] + new_catch[-1] - dead[-1])
    else:
        gained = given.get(role, given.get("marked", new_catch)) - (recaptured if role == "returned" else 0)
    source = next(iter(table.having(role or "lost") or table.having("marked", "caught")))
    if role and is_blank(source.cells[-1]):
        gained[-1] = new_catch[-1] - dead[-1]
    if (i := first_true((gained > new_catch) | (gained < -recaptured))) is not None:
        _hint_at_studies(table, options)
        raise source.error(
            i,
            f"this would change the marks at large by {gained[i]}, but {given['caught'][i]} were caught, "
            f"{recaptured[i]} of them marked. Check the row, and the roles of the columns (--column "
            "ROLE=NAME).",
        )
    marked = np.maximum(gained, 0)
    counts = {"marked": marked, "lost_batch1": marked - gained}
    if table.having("lost", "unmarked") or role == "marked":
        lost = np.clip(dead - counts["lost_batch1"], 0, new_catch - marked)
        counts |= {"lost": lost, "unmarked": new_catch - marked - lost}
        fate = "released unmarked, unless counted as lost"
    else:
        counts["lost"], fate = new_catch - marked, "not released"
    if role and (short := np.flatnonzero(gained < new_catch).tolist()):
        options.notes.say(
            f"On {len(short)} occasion(s), the first in row {source.rows[short[0]]}, fewer marks went back "
            f"than animals were caught. The rest were taken to be {fate}.",
            is_guess=short != [len(table) - 1],
        )
    return counts


def _meaning_of_marks(
    table: InputTable, given: dict[str, np.ndarray], new_catch: np.ndarray, options: ReadOptions
) -> str | None:
    """Return the role of the counts that tell how many marks were released, or None if none do.

    Textbooks head three different columns "marked": the new marks, all marks returned, and the marks at
    large. `given` has the table's counts by role, and `new_catch` is the catch less its recaptures.
    """
    if "returned" in given:
        return "returned"
    if "marked" not in given:
        return "at_large" if "at_large" in given else None
    marks, column = given["marked"], table.require("marked")
    if "marked" in options.columns or ((marks <= new_catch).all() and (marks[0] or not new_catch[0])):
        return "marked"
    role, meaning = "at_large", "the marks at large"
    if marks[0] and (marks <= given["caught"]).all():
        role, meaning = "returned", "all the marks returned"
    options.notes.assume(
        f"{column.opening} was taken to count {meaning}, since it exceeds the unmarked catch. If it counts "
        f"new marks, give {column.role_option('marked')}."
    )
    return role
