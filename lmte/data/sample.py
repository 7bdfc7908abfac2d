"""A sample is the data of one group. This is what every kind of sample provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from lmte.data.design import Design
from lmte.data.provenance import Provenance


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
