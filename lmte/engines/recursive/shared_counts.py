"""Blocks that add to the same counts, as ghosts do, have one saddlepoint with a dense K''."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from lmte.engines.cholesky import solve
from lmte.engines.recursive.blocks import BlockBuilder, packed
from lmte.engines.saddlepoint import find_saddlepoint, log_normaliser
from lmte.engines.terms import CgfHessian, Term
from lmte_kernels.saddlepoint.blocks import PackedBlocks
from lmte_kernels.saddlepoint.kalman import Workspace, new_workspace
from lmte_kernels.saddlepoint.shared_counts import cumulants, cumulants_adjoint


class DenseCumulants:
    """This computes K, K' and a dense K'' of some blocks together, at given `values` of the tape."""

    def __init__(self, blocks: PackedBlocks, workspace: Workspace, values: np.ndarray) -> None:
        self._blocks, self._workspace, self._values = blocks, workspace, values

    def cumulant(self, s: np.ndarray) -> float:
        """Return K(s), and leave K'(s) in `mean` and K''(s) in `covariance`."""
        self.mean, self.covariance = np.zeros(len(s)), np.zeros((len(s), len(s)))
        moments, scratch = self._workspace.moments, self._workspace.adjoints.P_total
        return cumulants(self._blocks, self._values, s, moments, scratch, self.mean, self.covariance)

    def covariance_at(self, s: np.ndarray) -> np.ndarray:
        """Return K''(s), the covariance of the counts under the tilts s."""
        self.cumulant(s)
        return self.covariance


class SharedCounts(Term):
    """This term is the saddlepoint log-likelihood of blocks that add to the same counts.

    Zero counts are gone already, and above its bound N leaves the others inside their support.
    After a call, `saddlepoint` holds the tilt of each count, and `exponent` is K(s) - s'y there.
    """

    def __init__(self, builder: BlockBuilder, y: np.ndarray) -> None:
        self._packed = packed(builder.arrays())
        self._workspace, self._y = new_workspace(self._packed), y.astype(float)
        self.saddlepoint, self.exponent = np.zeros(len(y)), math.nan

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        """Return K(s) - s'y - log det(2 pi K'') / 2 at the saddlepoint, and add its gradient to `adjoint`.

        The result is NaN if Newton's method fails. The gradient is by the implicit function theorem, in two
        reverse passes that start from `covariance_bar`, the derivative by K'', which is -K''^-1 / 2. The
        first pass turns `s_bar` from -y into the derivative by the tilts. The second gives the derivatives by
        `values`, with K' weighted by -K''^-1 s_bar.
        """
        y, cgf = self._y, DenseCumulants(self._packed, self._workspace, values)
        equation = lambda s: cgf.cumulant(s) - float(s @ y), lambda: y - cgf.mean, lambda: cgf.covariance
        if (solution := find_saddlepoint(*equation, self.saddlepoint)) is None:
            return math.nan
        self.saddlepoint, self.exponent, factor = solution
        covariance_bar = -0.5 * np.ascontiguousarray(solve(factor, np.eye(len(y))))
        moments, adjoints, s_bar = self._workspace.moments, self._workspace.adjoints, -y
        reverse_pass = partial(cumulants_adjoint, self._packed, values, self.saddlepoint, moments, adjoints)
        reverse_pass(s_bar, covariance_bar, s_bar, np.zeros(len(values)), False)
        # The saddlepoint moves with the values: one adjoint solve accounts for that.
        reverse_pass(2.0 * covariance_bar @ s_bar, covariance_bar, s_bar, adjoint, True)
        return self.exponent - log_normaliser(factor)

    def operations(self) -> float:
        return 200_000 + 10 * len(self._packed.edges) * len(self._y) + len(self._y) ** 3 / 2

    def cgf_hessians(self, values: np.ndarray) -> list[CgfHessian]:
        return [(self.saddlepoint, DenseCumulants(self._packed, self._workspace, values).covariance_at)]
