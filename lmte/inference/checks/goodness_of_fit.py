"""Measure goodness of fit by the Freeman-Tukey residuals of the counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.inference.refitting import fitted_problem


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit:
    """The result of a parametric bootstrap test of goodness of fit.

    Attributes:
        statistic: The sum of squared Freeman-Tukey residuals.
        p_value: The share of refitted simulations, and the data, that fit as badly as the data.
        c_hat: The statistic over its mean in the simulations.
        simulated: The statistic in each simulation that was fitted.
        failed: The number of simulations that were not.
    """

    statistic: float
    p_value: float
    c_hat: float
    simulated: np.ndarray
    failed: int

    def __repr__(self) -> str:
        return (
            f"Goodness of fit: statistic {self.statistic:.2f}, p = {self.p_value:.3g}, c-hat = "
            f"{self.c_hat:.2f} ({len(self.simulated)} simulations fitted, {self.failed} failed)"
        )


def residuals(fit: FitRecord) -> pd.DataFrame:
    """Return the observed and expected counts, with their Freeman-Tukey residuals.

    These stay near a standard normal even where expected counts are small, as most are.
    """
    table = fitted_problem(fit).counts(details_of(fit).theta)
    observed, expected = table["observed"], table["expected"]
    return table.assign(residual=np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1))


def freeman_tukey(fit: FitRecord) -> float:
    """Return the Freeman-Tukey statistic: the sum of the squared residuals."""
    return float((residuals(fit)["residual"] ** 2).sum())
