"""While a file is read, notes are kept on how, for the user and for the review of the result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lmte.readers.table.grid import Column
from lmte.readers.table.remedies import Remedy


class Captures(NamedTuple):
    """The rows that were read as captures of tagged animals, and the columns that played no part in that."""

    tags: Column
    animal: np.ndarray  # each row's, numbered from 0
    occasion: np.ndarray  # each row's, in the whole study
    times: list[Column]  # the columns that gave the occasions
    unused: list[Column]


class DatedRows(NamedTuple):
    """The rows of one place that have dates, with the period that each was given."""

    day: np.ndarray  # as `datetime.date.toordinal` counts
    period: np.ndarray  # from 0


@dataclass
class Notes:
    """A record of how a file was read, and of the assumptions that the user must be warned about."""

    lines: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)  # likely causes, to add to an error that comes later
    hinted_remedy: Remedy | None = None  # for such an error, if it has none itself
    roles: dict[str, str] = field(default_factory=dict)  # the heading that took each role
    used: set[str] = field(default_factory=set)  # the options that had their effect
    adopted: list[Remedy] = field(default_factory=list)  # what the review added to the user's options
    captures: Captures | None = None
    dated: list[DatedRows] = field(default_factory=list)

    def say(self, text: str, is_guess: bool = False) -> None:
        """Record, once, a fact about how the file was read; or an assumption, if it `is_guess`."""
        recorded = self.assumptions if is_guess else self.lines
        if text not in recorded:
            recorded.append(text)

    def assume(self, text: str) -> None:
        """Record a guess, which `read` raises as a warning."""
        self.say(text, is_guess=True)

    def include(self, other: Notes, lead: str = "") -> None:
        """Record the facts, guesses and hints on another table, each after the words `lead`."""
        for line in other.lines:
            self.say(lead + line)
        for line in other.assumptions:
            self.assume(lead + line)
        self.hints += [lead + line for line in other.hints]
        self.used |= other.used
