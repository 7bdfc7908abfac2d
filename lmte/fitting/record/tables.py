"""A table of estimates holds their standard errors and intervals, and records how each interval was made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lmte.model.specification.links import from_link, link_derivative, to_link
from lmte.model.specification.names import family_of

Z = 1.959963984540054  # the normal quantile of a 95% interval
COLUMNS = ("estimate", "se", "lower", "upper")
# The ways to make an interval, which docs/diagnostics.md describes.
INTERVAL_METHODS = (
    WALD := "wald",
    PROFILE := "profile",
    WEAK_PROFILE := "weak profile",  # of the objective with a weaker penalty
    BIAS_CORRECTED := "bias-corrected",  # stands in for a profile that would take too long
    LOG_NORMAL := "log-normal",  # Chao's (1987)
    RULE_OF_THREE := "rule of three",  # stands in for the lost profile of an N on its bound
    POSSIBLY_CLOSED := "possibly closed",  # of an N, reaching down to the first period's abundance
    TAIL_AREAS := "tail areas",  # of a model average
    QUANTILES := "quantiles",  # of a posterior
)
_SIDES = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class EstimateTable:
    """Each array has an entry for each named quantity. Its `link` applies to (value - floor) / ceiling."""

    names: tuple[str, ...]
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    link: np.ndarray
    floor: np.ndarray  # the fewest animals that the data allow; 0 for anything but a number of animals
    ceiling: np.ndarray  # the most that a probability can be; 1 for other values
    method: np.ndarray  # how the interval was made: one of INTERVAL_METHODS

    def frame(self) -> pd.DataFrame:
        """Return the estimates, standard errors and limits as users see them."""
        numbers = np.array([self.estimate, self.se, self.lower, self.upper]).T
        rows, columns = _index(self.names, "parameter"), _index(COLUMNS)
        return pd.DataFrame(numbers, rows.copy(deep=True), columns.copy(deep=True), copy=False)

    def __getitem__(self, rows: slice) -> EstimateTable:
        return EstimateTable(*[field[rows] for field in vars(self).values()])

    def names_in(self, *families: str) -> list[str]:
        """Return the names of the rows that belong to any of the families."""
        return [name for name in self.names if family_of(name) in families]

    def widened(self, c_hat: float) -> EstimateTable:
        """Return the table for overdispersed data, with intervals sqrt(c_hat) times as wide on the link."""
        if c_hat == 1:
            return self
        factor, values = np.sqrt(c_hat), np.array([self.estimate, self.lower, self.upper])
        with np.errstate(all="ignore"):
            centre, *ends = to_link((values - self.floor) / self.ceiling, self.link)
            lower, upper = self.floor + self.ceiling * from_link(centre + factor * (ends - centre), self.link)
        # An N on its bound has no log scale to widen on.
        on_bound = (self.floor > 0) & (self.estimate - self.floor < 1)
        upper = np.where(on_bound, self.estimate + factor * (self.upper - self.estimate), upper)
        return replace(self, se=self.se * factor, lower=np.where(on_bound, self.lower, lower), upper=upper)


@lru_cache(maxsize=32)
def _index(labels: tuple[str, ...], name: str | None = None) -> pd.Index:
    """Return a cached index, since pandas takes longer over a new one than a small fit over its Hessian."""
    return pd.Index(labels, name=name)


def wald_table(
    names: Sequence[str], estimate: np.ndarray, se: np.ndarray, link: Any, floor: Any, ceiling: Any
) -> EstimateTable:
    """Return the table with 95% Wald intervals, which are symmetric on the scale of each link."""
    with np.errstate(all="ignore"):
        scaled = (estimate - floor) / ceiling
        half = Z * se / ceiling / link_derivative(scaled, link)
        ends = floor + ceiling * from_link(to_link(scaled, link) + _SIDES * half, link)
    lower, upper = np.where(se == 0, estimate, ends)
    method = np.array([WALD] * len(names), dtype=object)
    return EstimateTable(tuple(names), estimate, se, lower, upper, link, floor, ceiling, method)
