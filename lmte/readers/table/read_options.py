"""What the user says about a file, and the design that follows from that and the file together."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lmte.data import Design
from lmte.errors import DataError
from lmte.readers.table.conditions import Condition
from lmte.readers.table.grid import Column, Notes, Table

# The options that a file may give no use: each one's flag, and what it needs.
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
}


@dataclass(frozen=True)
class Options:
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
    sheet: str | int | None = None
    columns: Mapping[str, str | None] = field(default_factory=dict)
    where: tuple[Condition, ...] = ()
    surveys: Any = None
    removal: bool | str | None = None
    remarking: bool | None = None
    misread: bool | None = None
    retention_trial: Any = None
    notes: Notes = field(default_factory=Notes)

    @property
    def concern_dates(self) -> bool:
        """Whether an option calls for the dates, even where periods and occasions are numbered."""
        return any(value is not None for value in (self.gap, self.time_unit, self.dayfirst, self.yearfirst))

    def require_used(self) -> None:
        """An option that was given is used or refused, never ignored."""
        for name, (flag, need) in _NEEDS.items():
            given = bool(self.where) if name == "where" else getattr(self, name) is not None
            if given and name not in self.notes.used:
                remedy = ", or name the column of dates with --column date=NAME" * need.startswith("dates")
                raise DataError(
                    f"{name}= ({flag}) was not used: it needs {need}, which lmte did not find here. Leave it "
                    f"out{remedy}."
                )

    def handling(self) -> dict[str, Any]:
        """The arguments of `BatchCounts` that options give."""
        self.notes.used |= {"removal", "remarking", "misread"}
        return {"removal": self.removal, "remarked": bool(self.remarking), "misread": bool(self.misread)}

    def factors_in(self, table: Table) -> list[Column]:
        """The columns that make groups."""
        if self.groups is None:
            return [column for column in [table.find("group")] if column]
        return [table.chosen(name, "to group by") for name in self.groups]

    def settle(
        self,
        occasions: Sequence[int],
        *,
        dates: Sequence[datetime.date] | None = None,
        covariates: dict[str, Any] | None = None,
        skipped: Sequence[tuple[int, int]] = (),
    ) -> Design:
        """The design of a file that shows these occasions. `dates` has one for each period."""
        given = self.design or Design(occasions)
        if given.occasions != tuple(occasions):
            raise DataError(
                f"The file has the occasions {list(occasions)}, but the design given has "
                f"{list(given.occasions)}. Correct one, or give no design."
            )
        intervals = given.intervals if self.intervals is None else self.intervals
        if self.time_unit is not None:
            if dates is None:
                raise DataError(
                    "A time unit needs a date for every period. Name the column (--column date=NAME), or "
                    "give the intervals instead."
                )
            intervals = [(later - earlier).days / self.time_unit for earlier, later in zip(dates, dates[1:])]
        return Design(
            occasions,
            intervals,
            covariates=(covariates or {})
            | given.covariates
            | dict({} if self.covariates is None else self.covariates),
            skipped=[*given.skipped, *skipped],
        )

    def check_spacing(self, numbers: Sequence[int]) -> None:
        """Periods named by unevenly spaced numbers, such as years with one missing."""
        steps = {later - earlier for earlier, later in zip(numbers, numbers[1:])}
        if len(steps) > 1 and self.design is None and self.time_unit is None and self.intervals is None:
            self.notes.assume(
                f"The periods {list(numbers)[:20]} are unevenly spaced, but survival is per period. Give the "
                "intervals (intervals= or --intervals) to make it per unit of time."
            )

    def occasions_for(self, width: int) -> Sequence[int]:
        """The periods of a file that shows only how many occasions there are."""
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
