"""A warning is a record, so that rankings, posteriors and reports can pass it on without reading its text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lmte.model.specification.names import family_of

LACK_OF_FIT, PATTERN = "lack of fit", "assumptions"
# A warning spells out this many of the quantities that are in doubt.
MOST_NAMED = 24
# By code: the topic, which users see in `Study.warnings`, and whether the warning is urgent.
WARNING_CODES = {
    "not converged": ("convergence", True),
    "exact instead": ("method", False),
    LACK_OF_FIT: (LACK_OF_FIT, False),
    "unequal capture": (PATTERN, False),
    "transients": (PATTERN, False),
    "unequal marks": (PATTERN, False),
    "N not identifiable": ("no estimate", False),
    "no upper limit": ("no estimate", True),
    "profile lost": ("no estimate", True),
    "sparse strata": ("no estimate", True),
    "singular strata": ("no estimate", True),
    "N on its bound": ("boundary", False),
    "probability on boundary": ("boundary", False),
    "confounded": ("confounded", False),
    "flat likelihood": ("flat", False),
    "survival away": ("phi_away", True),
    "mostly penalty": ("penalty", False),
    "penalty shift": ("shift", False),
    "may be closed": ("closure", False),
    "long absences": ("absences", False),
    "few recaptures": ("thin", False),
    "wide interval": ("thin", False),
    "below the catch": ("abundance", False),
    "quadrature": ("N", True),
    "elusive animals": ("N", True),
    "response in totals": ("N", True),
    "response and time": ("N", True),
    "dominant animals": ("N", True),
    "low capture for ghosts": ("accuracy", True),
    "few known histories": ("accuracy", True),
    "removal hides emigration": ("accuracy", True),
    "unit of time": ("intervals", False),
    "skipped periods": ("intervals", False),
    "uneven entry": ("intervals", False),
    "marks not tied to states": ("design", True),
    "age of the unmarked": ("design", False),
    "closed single occasions": ("design", False),
    "captures as covariate": ("labels misused", True),
    "measurement as factor": ("labels misused", True),
    "numbers as factor": ("labels", False),
}
# These topics lead, in this order. Then come the other warnings about N, the urgent ones, and the rest.
_LEADING = ("convergence", "labels misused", "no estimate", LACK_OF_FIT, PATTERN)


class WarningRecord(NamedTuple):
    """One reason to doubt a fit. An `urgent` one is raised as a Python warning too."""

    code: str
    topic: str
    urgent: bool
    quantities: tuple[str, ...]  # the rows of the estimates or of the abundance that it bears on
    text: str

    @property
    def concerns_size(self) -> bool:
        """Say whether it bears on N, of the whole population or of a group."""
        return "N" in map(family_of, self.quantities)


def warning(code: str, text: str, quantities: Iterable[str] = ()) -> WarningRecord:
    """Return the record of a warning, with the topic and the urgency of its code."""
    return WarningRecord(code, *WARNING_CODES[code], tuple(quantities), text)


def by_importance(records: Iterable[WarningRecord]) -> tuple[WarningRecord, ...]:
    """Sort warnings by how much they matter to N."""

    def rank(record: WarningRecord) -> tuple[int, bool, bool]:
        return (*_LEADING, record.topic).index(record.topic), not record.concerns_size, not record.urgent

    return tuple(sorted(records, key=rank))


def listed(names: Sequence[str], most: int = 8) -> str:
    """Return the first few names as text, with the number of the rest."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
