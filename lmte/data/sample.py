"""A sample is the data of one group. Every kind provides the same, and knows how it was read."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lmte.data.design import Design


class Provenance(NamedTuple):
    """The doubts about the reading of a file, and its days of sampling with the period of each, from 1."""

    doubts: tuple[str, ...] = ()
    days: tuple[tuple[datetime.date, int], ...] = ()


def combined(parts: Iterable[Provenance]) -> Provenance:
    """Return the doubts and the days of several data sets together, each once."""
    distinct = list(dict.fromkeys(parts))
    doubts = dict.fromkeys(doubt for part in distinct for doubt in part.doubts)
    return Provenance(tuple(doubts), tuple(sorted({day for part in distinct for day in part.days})))


class Sample(ABC):
    """The data on one population, with the animals that went back `unmarked` or were `lost` on capture."""

    design: Design
    unmarked: np.ndarray
    lost: np.ndarray
    _provenance = Provenance()

    @property
    def doubts(self) -> tuple[str, ...]:
        """Return what had to be assumed in reading these data from a file, or looked wrong in it."""
        return self._provenance.doubts

    @property
    @abstractmethod
    def n_marked(self) -> int:
        """Return the number of animals that were marked."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the data as a table that `lmte.read` understands."""

    @property
    @abstractmethod
    def _kind(self) -> str:
        """Return the name of this kind of data, which `kind_of` gives to other packages."""

    @abstractmethod
    def _merged(self, samples: Sequence[Any], table: pd.DataFrame) -> Self:
        """Pool `samples` of this kind into one population. `table` is their tables, one under another."""
