"""Blocks that add to the same counts, so that K'' is dense."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from lmte.engines.cholesky import solve
from lmte.engines.recursive.blocks import BlockBuilder
from lmte.engines.recursive.packed import dense_cumulants, packed
from lmte.engines.saddlepoint import find_saddlepoint, log_normaliser
from lmte.engines.terms import CgfHessian, Term
from lmte_kernels.saddlepoint.kalman import new_workspace
from lmte_kernels.saddlepoint.shared_counts import cumulants_adjoint


class SharedRows(Term):
    """The saddlepoint likelihood of blocks that add to the same counts.

    Zero counts are gone already, and above its bound N leaves the others inside their support.
    After a call, `saddlepoint` holds the tilt of each count, and `exponent` is K(s) - s'y there.
    """

    def __init__(self, builder: BlockBuilder, y: np.ndarray) -> None:
        self._packed = packed(builder.arrays())
        self._workspace, self._y = new_workspace(self._packed), y.astype(float)
        self.saddlepoint, self.exponent = np.zeros(len(y)), math.nan

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        def exponent(s: np.ndarray) -> float:
            self._last = dense_cumulants(self._packed, self._workspace, values, s)
            return self._last.value - float(s @ self._y)

        solution = find_saddlepoint(
            exponent, lambda: self._y - self._last.mean, lambda: self._last.covariance, self.saddlepoint
        )
        if solution is None:
            return math.nan
        self.saddlepoint, self.exponent, factor = solution
        covariance_bar = -0.5 * np.ascontiguousarray(solve(factor, np.eye(len(self._y))))
        moments, adjoints, s_bar = self._workspace.moments, self._workspace.adjoints, -self._y
        reverse = partial(cumulants_adjoint, self._packed, values, self.saddlepoint, moments, adjoints)
        reverse(s_bar, covariance_bar, s_bar, np.zeros(len(values)), False)
        # The saddlepoint moves with the values: one adjoint solve accounts for that.
        reverse(2.0 * covariance_bar @ s_bar, covariance_bar, s_bar, adjoint, True)
        return self.exponent - log_normaliser(factor)

    def curvatures(self, values: np.ndarray) -> list[CgfHessian]:
        """The last saddlepoint, and K'' as a function of the tilts."""
        return [
            (self.saddlepoint, lambda s: dense_cumulants(self._packed, self._workspace, values, s).covariance)
        ]
