"""The next term of the saddlepoint expansion, which estimates the error of a log-likelihood.

It is rho4 / 8 - rho13^2 / 8 - rho23^2 / 12, in the standardised third and fourth cumulants at the saddlepoint
(Oketch, Fewster and Goodman, arXiv 2504.07324). They come from differences of K''.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dtrtri

from lmte.engines.cholesky import cholesky

_TILT_STEP = 0.01


def next_term(saddlepoint: np.ndarray, covariance: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """Return the next term, and the least variance of a count given the earlier ones.

    The expansion is in the inverse of that variance. `covariance` gives K'' as a function of the tilts.
    """
    if len(saddlepoint) == 0:
        return 0.0, math.inf
    centre = covariance(saddlepoint)
    factor = cholesky(centre.copy())
    if factor is None:
        return math.nan, 0.0
    whiten = dtrtri(factor, lower=1)[0]
    precision, rho4, rho13_squared, rho23_squared = whiten.T @ whiten, 0.0, 0.0, 0.0
    for tilt in whiten:
        step = _TILT_STEP / np.abs(tilt).max()
        above, below = covariance(saddlepoint + step * tilt), covariance(saddlepoint - step * tilt)
        third = whiten @ (above - below) @ whiten.T / (2 * step)
        rho4 += (precision * (above + below - 2 * centre)).sum() / step**2
        rho23_squared += (third**2).sum()
        rho13_squared += third.trace() ** 2
    return float(rho4 / 8 - rho13_squared / 8 - rho23_squared / 12), float(factor.diagonal().min() ** 2)
