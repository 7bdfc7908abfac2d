"""Validate the arguments of `read`, and combine them with what a file shows to make the design."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lmte.data import Design
from lmte.data.design import Skipped, as_design
from lmte.data.protocol import checked_removal, checked_trials
from lmte.errors import DataError
from lmte.readers.table.grid import Column, InputTable
from lmte.readers.table.notes import Notes
from lmte.readers.table.remedies import ReadError, remedy

# The options that apply only to some files: each one's command-line flag, and what the file must have.
_NEEDS = {
    "gap": ("--gap", "dates, to split into periods"),
    "dayfirst": ("--day-first or --month-first", "dates"),
    "yearfirst": ("--year-first", "dates"),
    "encoding": ("--encoding", "a text file"),
    "sheet": ("--sheet", "a workbook"),
    "surveys": ("--surveys", "capture records"),
    "where": ("--where", "a table with named columns"),
    "removal": ("--removal", "batch counts"),
    "remarking": ("--remarking", "batch counts"),
    "misread": ("--misread", "batch counts"),
    "retention_trial": ("--retention-trial", "batch counts"),
    "case_sensitive": ("--case-sensitive", "capture records"),
    "empty": ("--empty", "capture records"),
    "unknown": ("--unknown", "histories or capture records with states"),
    "within": ("--within", "histories or capture records with states"),
    "pool_rows": ("--pool-rows", "a stratified table"),
    "pool_columns": ("--pool-columns", "a stratified table"),
}
# These would have changed the data, so to ignore one is an error. The others only say how to read a file.
_CHANGES_DATA = (
    "surveys",
    "where",
    "removal",
    "remarking",
    "retention_trial",
    "unknown",
    "pool_rows",
    "pool_columns",
)

KINDS = (
    "batch",
    "pooled",
    "matrix",
    "m-array",
    "histories",
    "two-mark",
    "records",
    "multistate",
    "stratified",
)
WITHIN = ("first", "last", "commonest")


@dataclass(frozen=True)
class ReadOptions:
    """The validated arguments of `read`, and the notes that gather while the file is read."""

    design: Design | None = None
    kind: str | None = None
    groups: tuple[str, ...] | None = None
    gap: float | None = None
    time_unit: float | None = None
    dayfirst: bool | None = None
    intervals: Sequence[float] | None = None
    covariates: Any = None
    yearfirst: bool | None = None
    encoding: str | None = None
    sheet: tuple[str | int, ...] | None = None
    columns: Mapping[str, str | None] = field(default_factory=dict)
    where: tuple[RowCondition, ...] = ()
    surveys: Any = None
    removal: bool | str | None = None
    remarking: bool | None = None
    misread: bool | None = None
    retention_trial: Any = None
    case_sensitive: bool | None = None
    empty: tuple[str, ...] | None = None  # the tags of rows with no catch; None to look for them
    unknown: tuple[str, ...] | None = None
    within: str | None = None
    pool_rows: Any = None
    pool_columns: Any = None
    more_dates: tuple[str, ...] = ()  # the columns of dates after the one in `columns`
    omitted: frozenset[int] = frozenset()  # the rows to leave out, so as to look for faults beyond them
    notes: Notes = field(default_factory=Notes)

    @property
    def needs_dates(self) -> bool:
        """Return whether an option calls for the dates, even where periods and occasions are numbered."""
        return any(value is not None for value in (self.gap, self.time_unit, self.dayfirst, self.yearfirst))

    def require_used(self) -> None:
        """Warn of each option that had no effect, or refuse it if it should have changed the data."""
        for name, (flag, need) in _NEEDS.items():
            given = bool(self.where) if name == "where" else getattr(self, name) is not None
            if not given or name in self.notes.used:
                continue
            other = ", or name the column of dates with --column date=NAME" if "dates" in need else ""
            text = (
                f"{name}= ({flag}) was not used: it needs {need}, which lmte did not find here. Leave it "
                f"out{other}."
            )
            if name in _CHANGES_DATA:
                raise ReadError(text, remedy(**{name: None}))
            self.notes.assume(text)

    def batch_arguments(self) -> dict[str, Any]:
        """Return the keywords `removal`, `remarked` and `misread` of `BatchCounts`, as the user set them.

        This also records those options as used, so that `require_used` accepts them.
        """
        self.notes.used |= {"removal", "remarking", "misread"}
        return {"removal": self.removal, "remarked": bool(self.remarking), "misread": bool(self.misread)}

    def group_columns(self, table: InputTable) -> list[Column]:
        """Return the columns whose values divide the animals into groups."""
        if self.groups is None:
            return [column] if (column := table.find("group")) else []
        return [table.require_named(name, "to group by") for name in self.groups]

    def make_design(
        self,
        occasions: Sequence[int],
        *,
        starts: Sequence[int] | None = None,
        covariates: dict[str, Any] | None = None,
        skipped: Sequence[Skipped] = (),
        states: Sequence[str] = (),
    ) -> Design:
        """Return the design of a file with these occasions in each period, merged with the user's.

        `starts` has the first day of each period, from which a time unit gives the intervals.
        """
        given = self.design or Design(occasions)
        if given.occasions != tuple(occasions):
            raise ReadError(
                f"The file has the occasions {list(occasions)}, but the design given has "
                f"{list(given.occasions)}. Correct one, or give no design.",
                remedy(design=None),
            )
        intervals = given.intervals if self.intervals is None else self.intervals
        if self.time_unit is not None:
            if starts is None:
                raise ReadError(
                    "A time unit needs a date for every period. Name the column (--column date=NAME), or "
                    "give the intervals instead.",
                    remedy(time_unit=None),
                )
            intervals = [(later - earlier) / self.time_unit for earlier, later in pairwise(starts)]
        covariates = (covariates or {}) | given.covariates
        if self.covariates is not None:
            covariates |= dict(self.covariates)
        if given.states and set(given.states) != set(states):
            raise DataError(
                f"The design has the states {list(given.states)}, but the file was read with "
                f"{list(states) or 'none'}. Name their column with states= (--states), or give a design "
                "without them."
            )
        return Design(
            occasions, intervals, covariates=covariates, skipped=[*given.skipped, *skipped], states=states
        )

    def check_spacing(self, numbers: Sequence[int]) -> None:
        """Warn if periods are named by unevenly spaced numbers, such as years with one missing."""
        steps = {later - earlier for earlier, later in pairwise(numbers)}
        if len(steps) > 1 and self.design is None and self.time_unit is None and self.intervals is None:
            self.notes.assume(
                f"The periods {list(numbers)[:20]} are unevenly spaced, but survival is per period. Give the "
                "intervals (intervals= or --intervals) to make it per unit of time."
            )

    def period_sizes(self, width: int) -> Sequence[int]:
        """Return the occasions of each period, for a file that shows only their total number."""
        if self.design is None:
            if self.intervals is None:
                self.notes.assume(
                    f"The file does not group its {width} occasions into periods, so each is a period of "
                    "its own. For a robust design, give the occasions of each period (design= or "
                    f"--occasions 3,3,4); for one closed period, --occasions {width}."
                )
            return [1] * width
        if self.design.n_occasions != width:
            raise DataError(
                f"The file has {width} occasions, but the design {list(self.design.occasions)} has "
                f"{self.design.n_occasions}. Correct the design, or check the file's columns."
            )
        return self.design.occasions


def checked_options(design: Any, kind: str | None, **given: Any) -> ReadOptions:
    """Validate the arguments of `read`, and return them in normal form."""
    if kind is not None and kind not in KINDS:
        raise DataError(f"kind cannot be {kind!r}. Choose from {', '.join(KINDS)}.")
    for name, least in (("gap", 0.0), ("time_unit", 1e-9)):
        value: Any = given.get(name)
        if value is not None and not (isinstance(given[name], Real) and least <= value < math.inf):
            raise DataError(
                f"{name} is {given[name]!r}. Give a number of days{', above 0' if least else ''}."
            )
    for name in ("dayfirst", "yearfirst", "remarking", "misread", "case_sensitive"):
        if given.get(name) not in (None, True, False):
            raise DataError(f"{name} is {given[name]!r}. Give True or False.")
    if given.get("yearfirst") and given.get("dayfirst"):
        raise DataError("The day and the year cannot both come first. Give one of dayfirst and yearfirst.")
    given["removal"] = checked_removal(given.get("removal"))
    given["retention_trial"] = checked_trials(given.get("retention_trial"))
    # `require_used` takes anything but None for an option that was given.
    for name in ("removal", "remarking", "misread", "retention_trial", "case_sensitive"):
        given[name] = given.get(name) or None
    if given["removal"] and given["remarking"]:
        raise DataError(
            "A recapture cannot be both removed and re-marked. Give one of removal and remarking."
        )
    columns, intervals, groups = given.get("columns"), given.get("intervals"), given.get("groups")
    if not isinstance(columns, Mapping | None):
        raise DataError(
            f"columns is {columns!r}. Give the column for each role, such as {{'id': 'pit_tag'}}."
        )
    if intervals is not None:
        given["intervals"] = intervals = several(intervals)
    if design is None and intervals is not None and 0 in intervals:
        design, given["intervals"] = Design.from_intervals(intervals), None
    elif intervals is not None and given.get("time_unit") is not None:
        raise DataError("A time unit takes the intervals from the dates. Give it or the intervals, not both.")
    design = None if design is None else as_design(design)
    if groups is not None:
        given["groups"] = tuple(map(str, several(groups)))
    if given.get("sheet") is not None:
        given["sheet"] = several(given["sheet"])
    if (empty := given.get("empty")) is not None:
        given["empty"] = () if empty is False else tuple(map(str, several(empty)))
    given["columns"] = {}
    for role, names in (columns or {}).items():
        first, *others = [None if name is None else str(name) for name in several(names)] or [None]
        if others and role != "date":
            raise DataError(f"Several columns are named for {role}. Give each role one column, but for date.")
        given["columns"][str(role)] = first
        if others:
            given["more_dates"] = tuple(map(str, others))
    if (states := given.pop("states", None)) is not None:
        given["columns"]["state"] = str(states)
    if given.get("unknown") is not None:
        given["unknown"] = tuple(map(str, several(given["unknown"])))
    if given.get("within") not in (None, *WITHIN):
        raise DataError(f"within cannot be {given['within']!r}. Choose from {', '.join(WITHIN)}.")
    given["where"] = conditions_of(given.get("where"))
    return ReadOptions(design, kind, **given)


def several(value: Any) -> tuple[Any, ...]:
    """Return the entries of an argument that may be one value or a list of them."""
    return tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)


class RowCondition(NamedTuple):
    """A condition of `where` that a row must meet, such as mass>20."""

    name: str
    relation: str
    text: str  # as it was given, since a value may have a comma in it
    values: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.name}{self.relation}{self.text}"


def conditions_of(where: Any) -> tuple[RowCondition, ...]:
    """Parse `where`, which is a mapping, a condition as text, or a list of those."""
    if isinstance(where, Mapping):
        return tuple(_equality(str(name), wanted) for name, wanted in where.items())
    if where is None:
        return ()
    return tuple(map(_parse_condition, where if isinstance(where, list | tuple) else [where]))


def _equality(name: str, wanted: Any) -> RowCondition:
    """Return the condition that a column has this value, or one of these values."""
    values = tuple("" if value is None else str(value) for value in several(wanted))
    return RowCondition(name, "=", ",".join(values), values)


def _parse_condition(entry: Any) -> RowCondition:
    """Parse a condition written as COLUMN=VALUE, or with another relation."""
    condition = r"\s*(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*?)\s*"
    match = re.fullmatch(condition, entry) if isinstance(entry, str) else None
    if match is None:
        raise DataError(
            f"where has {entry!r}. Write COLUMN=VALUE, such as species=PELE; or use !=, <, <=, > or >=."
        )
    values = tuple(value.strip() for value in match[3].split(","))
    return RowCondition(match[1], match[2].replace("==", "="), match[3], values)
