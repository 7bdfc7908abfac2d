"""Blocks that add to the same counts, so that K'' is dense."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import cho_solve

from lmte.engines.recursive.blocks import BlockBuilder
from lmte.engines.solve import find_saddlepoint, log_normaliser
from lmte_kernels import shared_rows


class SharedRows:
    """The saddlepoint likelihood of blocks that add to the same counts."""

    def __init__(self, builder: BlockBuilder, y: np.ndarray) -> None:
        self._chains = builder.arrays()[:3]
        self._y = y.astype(float)
        self._s = np.zeros(len(y))

    def prepare(self, values: np.ndarray) -> None:
        """Zero counts are gone already, and above its bound N leaves the others inside their support."""

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        d = len(self._y)
        mean, covariance = np.zeros(d), np.zeros((d, d))

        def exponent(s: np.ndarray) -> float:
            mean[:], covariance[:] = 0.0, 0.0
            return shared_rows.cumulants(*self._chains, values, s, mean, covariance) - float(s @ self._y)

        solution = find_saddlepoint(exponent, lambda: self._y - mean, lambda: covariance, self._s)
        if solution is None:
            return math.nan
        self._s, value, factor = solution
        covariance_bar = (
            -0.5 * np.ascontiguousarray(cho_solve((factor, True), np.eye(d))) if d else covariance
        )
        s_bar, scratch = -self._y, np.zeros(len(values))
        shared_rows.cumulants_adjoint(
            *self._chains, values, self._s, np.zeros(d), covariance_bar, s_bar, scratch
        )
        mean_bar = 2.0 * covariance_bar @ s_bar
        shared_rows.cumulants_adjoint(
            *self._chains, values, self._s, mean_bar, covariance_bar, s_bar, adjoint
        )
        return value - log_normaliser(factor)
