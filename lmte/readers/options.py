"""What the user says about a file, and the design that follows from that and the file together."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lmte.data import Design
from lmte.errors import DataError
from lmte.readers.grid import Notes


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
    notes: Notes = field(default_factory=Notes)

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
                    "A time unit needs a date for every period. Add a `date` column, or give the intervals "
                    "in the design."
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
