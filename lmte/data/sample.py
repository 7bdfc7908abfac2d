"""What all data on one population have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from lmte.data.design import Design


class Sample(ABC):
    design: Design
    unmarked: np.ndarray
    lost: np.ndarray

    @property
    @abstractmethod
    def n_marked(self) -> int: ...

    @abstractmethod
    def to_frame(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def _kind(self) -> str: ...

    @abstractmethod
    def _merged(self, samples: Sequence[Any], table: pd.DataFrame) -> Self:
        """`samples`, which are all like this one and make `table` together, as one population."""
