"""Tables of estimates, with intervals that are symmetric on a link scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lmte.model.parameters.free import Quantity
from lmte_kernels import links

Z = 1.959963984540054  # the normal quantile of a 95% interval
COLUMNS = ("estimate", "se", "lower", "upper")
_SIDES = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class EstimateTable:
    """`floor` says what the link is: NaN for the logit, a number for log(value - floor), or UNBOUNDED."""

    names: tuple[str, ...]
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray  # the most that a probability can be; 1 for other values

    def frame(self) -> pd.DataFrame:
        numbers = np.array([self.estimate, self.se, self.lower, self.upper]).T
        return pd.DataFrame(
            numbers,
            _index(self.names, "parameter").copy(deep=True),
            _index(COLUMNS).copy(deep=True),
            copy=False,
        )

    def __getitem__(self, rows: slice) -> EstimateTable:
        return EstimateTable(*[field[rows] for field in vars(self).values()])

    def widened(self, factor: float) -> EstimateTable:
        centre = to_link(self.estimate / self.ceiling, self.floor)
        with np.errstate(invalid="ignore", over="ignore"):
            ends = [
                self.ceiling * from_link(centre + factor * (to_link(end, self.floor) - centre), self.floor)
                for end in (self.lower / self.ceiling, self.upper / self.ceiling)
            ]
        # An N on its bound has no log scale to widen on.
        on_bound = self.estimate - self.floor < 1
        upper = np.where(on_bound, self.estimate + factor * (self.upper - self.estimate), ends[1])
        return replace(self, se=self.se * factor, lower=np.where(on_bound, self.lower, ends[0]), upper=upper)


@lru_cache(maxsize=32)
def _index(labels: tuple[str, ...], name: str | None = None) -> pd.Index:
    """pandas takes longer over a new index than a small fit over its Hessian."""
    return pd.Index(labels, name=name)


def wald_table(
    names: Sequence[str], estimate: np.ndarray, se: np.ndarray, floor: np.ndarray, ceiling: Any = 1.0
) -> EstimateTable:
    with np.errstate(all="ignore"):
        share = estimate / ceiling
        half = Z * se / ceiling / link_slope(share, floor)
        ends = np.where(se == 0, estimate, ceiling * from_link(to_link(share, floor) + _SIDES * half, floor))
    return EstimateTable(tuple(names), estimate, se, ends[0], ends[1], floor, np.full(len(floor), ceiling))


def floors(quantities: Sequence[Quantity]) -> np.ndarray:
    """None becomes NaN."""
    return np.array([quantity.floor for quantity in quantities], dtype=float)


def to_link(value: Any, floor: Any) -> np.ndarray:
    return _converted(links.TO_LINK, value, floor)


def from_link(link: Any, floor: Any) -> np.ndarray:
    return _converted(links.FROM_LINK, link, floor)


def link_slope(value: Any, floor: Any) -> np.ndarray:
    """The derivative of a value by its link."""
    return _converted(links.SLOPE, value, floor)


def _converted(how: int, numbers: Any, floor: Any) -> np.ndarray:
    """There is one floor, or one for each column."""
    result = np.array(numbers, dtype=float, order="C")
    links.convert(how, result.ravel(), np.array(floor, dtype=float, ndmin=1))
    return result
