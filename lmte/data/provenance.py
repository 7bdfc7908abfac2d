"""What is known of how data were read stays with them, so that it reaches every result."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from typing import NamedTuple


class Provenance(NamedTuple):
    """The doubts about the reading of a file, and its days of sampling with the period of each, from 1."""

    doubts: tuple[str, ...] = ()
    days: tuple[tuple[datetime.date, int], ...] = ()


def combined(parts: Iterable[Provenance]) -> Provenance:
    """Return the doubts and the days of several data sets together, each once."""
    distinct = list(dict.fromkeys(parts))
    doubts = dict.fromkeys(doubt for part in distinct for doubt in part.doubts)
    return Provenance(tuple(doubts), tuple(sorted({day for part in distinct for day in part.days})))
