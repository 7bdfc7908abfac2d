"""Schnabel tables: one mark in one closed period, with a row for each occasion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmte.data import BatchCounts
from lmte.readers.batch.field_sheets import has_batch_columns, read_sheet
from lmte.readers.table import Column, Options, Table, cells, first_true, is_blank, roles
from lmte.readers.table.vocabulary import MENTIONED

_COUNTS = ("caught", "recaptures", "returned", "at_large", "marked")
# The letters of the textbooks: Krebs has C, R and M; Seber has n, m and M, and R for the marks returned.
_LETTERS = (
    {"n": "caught", "m": "recaptures", "R": "returned", "M": "at_large", "u": "marked"},
    {"C": "caught", "R": "recaptures", "M": "at_large", "U": "marked"},
)


def as_schnabel(table: Table, options: Options) -> Table | None:
    """The table with the roles of a Schnabel table, if it is one."""
    if has_batch_columns(table):
        return None
    for letters in _LETTERS:
        found = {
            letters[letter]: column for column in table.columns if (letter := _letter(column)) in letters
        }
        if {"caught", "recaptures"} <= found.keys() and not table.having("recaptures"):
            for role, column in found.items():
                table = table.giving(role, [column], guessed=True)
    for role in ("recaptures", "returned", "at_large"):
        table = roles.adopt(table, options, role, roles.holds_counts, among=(None, "count"))
    if _marked_are_recaptures(table, options):
        table = table.giving("recaptures", table.having("marked"), guessed=True)
    if not table.having("recaptures") or table.having("batch", "n_occasions") or options.kind == "pooled":
        return None
    table = roles.adopt(table, options, "caught", roles.holds_counts, among=(None, "count", "total"))
    table = roles.adopt(table, options, "caught", roles.holds_counts, MENTIONED)
    periods, caught = table.having("period"), table.having("caught")
    if periods and len(set(periods[0].cells)) > 1:
        # A column such as `session` may only number the rows.
        if table.having("occasion") or not caught or (options.design and options.design.n_periods > 1):
            return None
        table = table.giving("occasion", periods)
    return table if caught or table.having("marked", "returned", "unmarked") else None


def _marked_are_recaptures(table: Table, options: Options) -> bool:
    """A catch split into marked and unmarked, with no marks at first and no column that could be a batch."""
    marked = table.having("marked")
    if (
        not marked
        or "marked" in options.columns
        or table.having("recaptures")
        or not table.having("unmarked")
    ):
        return False
    batches = [
        column for column in table.having(None) if roles.holds_counts(column) and not _numbers_rows(column)
    ]
    return marked[0].name.endswith("marked") and marked[0].cells[0] in ("0", "") and not batches


def _letter(column: Column) -> str:
    return column.title.removesuffix("(t)").removesuffix("t").removesuffix("i").rstrip("_")


def read_schnabel(table: Table, options: Options) -> BatchCounts:
    """Lay the table out as a field sheet of one period and one batch."""
    recaptures = table.need("recaptures")
    # The first occasion can have no recaptures, and after the last no mark matters.
    first, last = np.arange(len(table)) == 0, np.arange(len(table)) == len(table) - 1
    again = cells.counts(recaptures, first)
    given = {
        role: cells.counts(found, first | last if role != "caught" else False)
        for role in _COUNTS
        if (found := table.find(role))
    }
    if "caught" in given:
        if (i := first_true(again > given["caught"])) is not None:
            raise recaptures.error(
                i, f"{again[i]} recaptures, of {given['caught'][i]} caught. Count them among the caught."
            )
        counts = _divided(table, given, again, options)
    else:
        # With no total, each count is what its heading says.
        new = "returned" if "returned" in given else "marked" if "marked" in given else "unmarked"
        column = table.need(new)
        counts = {"marked": np.maximum(cells.counts(column, last) - (again if new == "returned" else 0), 0)}
        table = table.giving("at_large", [column]) if new == "unmarked" else table

    def made(title: str, values: np.ndarray, role: str | None) -> Column:
        return replace(recaptures, title=title, cells=list(map(str, values)), role=role)

    rest = [c for c in table.columns if c.role not in (*_COUNTS, "period", *counts) and not _numbers_rows(c)]
    columns = [
        made(title, values, None if title == "lost_batch1" else title) for title, values in counts.items()
    ]
    columns += [made("period", np.ones(len(table), dtype=int), "period"), made("batch1", again, None)]
    if not table.having("occasion", "date"):
        columns.append(made("occasion", np.arange(1, len(table) + 1), "occasion"))
    options.notes.say("It is one closed period with one mark: fit it with closed=True (--closed).")
    return read_sheet(Table([*rest, *columns]), options)


def _numbers_rows(column: Column) -> bool:
    return column.role is None and column.cells == [str(i + 1) for i in range(len(column.cells))]


def _divided(
    table: Table, given: dict[str, np.ndarray], again: np.ndarray, options: Options
) -> dict[str, np.ndarray]:
    """What became of each occasion's catch."""
    fresh = given["caught"] - again
    dead = cells.counts(column, True) if (column := table.find("lost")) else np.zeros_like(fresh)
    role = _meaning_of_marks(table, given, fresh, options)
    if role is None:
        options.notes.assume(
            "Every unmarked animal that was caught and not lost was taken to be marked and released."
        )
        gained = fresh - dead
    elif role == "at_large":
        at_large = given.get("at_large", given.get("marked", fresh))
        # The marks at large are counted before each catch, unless the first count is not 0.
        gained = (
            np.diff(at_large, prepend=0)
            if at_large[0]
            else np.diff(at_large, append=at_large[-1] + fresh[-1] - dead[-1])
        )
    else:
        gained = given.get(role, given.get("marked", fresh)) - (again if role == "returned" else 0)
    source = next(iter(table.having(role or "lost") or table.having("marked", "caught")))
    if role and is_blank(source.cells[-1]):
        gained[-1] = fresh[-1] - dead[-1]
    if (i := first_true((gained > fresh) | (gained < -again))) is not None:
        raise source.error(
            i,
            f"this would change the marks at large by {gained[i]}, but {given['caught'][i]} were caught, "
            f"{again[i]} of them marked. Check the row, and the roles of the columns (--column ROLE=NAME).",
        )
    marked = np.maximum(gained, 0)
    counts = {"marked": marked, "lost_batch1": marked - gained}
    if table.having("lost", "unmarked") or role == "marked":
        lost = np.clip(dead - counts["lost_batch1"], 0, fresh - marked)
        counts |= {"lost": lost, "unmarked": fresh - marked - lost}
        fate = "released unmarked, unless counted as lost"
    else:
        counts["lost"], fate = fresh - marked, "not released"
    if role and (short := np.flatnonzero(gained < fresh).tolist()):
        options.notes.say(
            f"On {len(short)} occasion(s), the first in row {source.rows[short[0]]}, fewer marks went back "
            f"than animals were caught. The rest were taken to be {fate}.",
            is_guess=short != [len(table) - 1],
        )
    return counts


def _meaning_of_marks(
    table: Table, given: dict[str, np.ndarray], fresh: np.ndarray, options: Options
) -> str | None:
    """Books head three different columns "marked": the new marks, all marks returned, and those at large."""
    if "returned" in given:
        return "returned"
    if "marked" not in given:
        return "at_large" if "at_large" in given else None
    marks, column = given["marked"], table.need("marked")
    if "marked" in options.columns or (marks <= fresh).all() and (marks[0] or not fresh[0]):
        return "marked"
    role, meaning = (
        ("returned", "all the marks returned")
        if marks[0] and (marks <= given["caught"]).all()
        else ("at_large", "the marks at large")
    )
    options.notes.assume(
        f"{column.subject} was taken to count {meaning}, since it exceeds the unmarked catch. If it counts "
        f"new marks, give {column.role_option('marked')}."
    )
    return role
