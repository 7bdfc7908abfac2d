"""A generalised Pearson chi-squared test of fit needs no bootstrap. docs/diagnostics.md gives the method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import chdtrc

from lmte.autodiff.jacobian import add_square
from lmte.engines.cholesky import cholesky, inverse_from
from lmte.fitting.objective.base import CountMoments
from lmte.observation.moments.covariance import CovarianceBlock

LEVEL = 0.005
# With thousands of counts, an excess too small to matter is significant.
_LEAST_C_HAT = 1.2
# The covariance gains that of this many stray captures, and as many stray animals, so that one animal where
# few are expected is no proof of misfit.
_STRAYS = 0.75
# A parameter with less information than this, as on a boundary, takes up none of the misfit.
_LEAST_INFORMATION = 0.05
_FEWEST_DEGREES = 0.5


@dataclass(frozen=True, repr=False)
class TestOfFit:
    """Observed against expected counts, allowing for their covariance and for what was estimated.

    Attributes:
        statistic: About chi-squared if the model is right.
        df: Its mean if the model is right. A sparse count adds less than 1.
        p_value: The probability of so large a statistic.
    """

    __test__ = False  # or pytest would collect it

    statistic: float
    df: float
    p_value: float

    @property
    def c_hat(self) -> float:
        """The statistic over its degrees of freedom."""
        return self.statistic / self.df

    @property
    def rejected(self) -> bool:
        """Whether the fit warns of lack of fit."""
        return self.p_value < LEVEL and self.c_hat > _LEAST_C_HAT

    def __repr__(self) -> str:
        probability = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"
        return f"chi-squared {self.statistic:.1f} on {self.df:.1f} df, {probability}, c-hat {self.c_hat:.2f}"


def pearson_test(moments: CountMoments) -> TestOfFit | None:
    """Return the test of fit, or None if the model leaves nothing to test.

    A view is a set of counts whose joint covariance is known. Different views share animals, so each is
    tested alone, and the p-value is the smallest with Bonferroni's correction. The statistics and their df
    are summed.
    """
    views = dict.fromkeys(blocks.view for blocks in moments.blocks)
    found = [_statistic(moments, [block for block in moments.blocks if block.view == view]) for view in views]
    tests = [(value, df) for value, df in found if df >= _FEWEST_DEGREES]
    if not tests:
        return None
    p_value = min(min(float(chdtrc(df, value)) for value, df in tests) * len(tests), 1.0)
    return TestOfFit(sum(value for value, _ in tests), sum(df for _, df in tests), p_value)


def worst_counts(moments: CountMoments, most: int = 3) -> list[str]:
    """Describe the counts that lie furthest from their expectations."""
    variance = np.full(len(moments.mean), 2 * _STRAYS)
    for blocks in moments.blocks:
        variance[blocks.rows] += blocks.covariance.diagonal()
    distance = (moments.observed - moments.mean) ** 2 / variance
    return [
        f"{moments.name(i)} ({moments.observed[i]:,.0f} against {moments.mean[i]:,.1f} expected)"
        for i in np.argsort(-distance, kind="stable")[:most].tolist()
        if distance[i] > 0.25 * distance.max()
    ]


def _statistic(moments: CountMoments, blocks: list[CovarianceBlock]) -> tuple[float, float]:
    """Return the statistic and its mean under the model.

    It is the whitened residuals' sum of squares, less what a change of the parameters could explain.
    """
    n, residual = moments.jacobian.shape[1], moments.observed - moments.mean
    information, score_cov, score = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    squares = df = 0.0
    for rows, covariance, per_animal, _ in blocks:
        whiten = _inverse_factor(covariance + _STRAYS * (per_animal + np.eye(len(rows))))
        used, jacobian = moments.jacobian.rows(rows)
        white, jacobian = whiten @ residual[rows], whiten @ jacobian
        squares += white @ white
        df += np.vdot(whiten @ covariance, whiten)
        back = whiten.T @ jacobian
        add_square(information, used, jacobian.T @ jacobian)
        add_square(score_cov, used, back.T @ covariance @ back)
        score[used] += white @ jacobian
    information.flat[:: n + 1] += _LEAST_INFORMATION
    factor = cholesky(information)
    inverse = np.full((n, n), np.nan) if factor is None else inverse_from(factor)
    return max(float(squares - score @ inverse @ score), 0.0), float(df - np.vdot(inverse, score_cov))


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """Return W such that W' W is the inverse, or NaN if the matrix is not positive definite."""
    if not matrix.size:
        return matrix
    factor = cholesky(matrix)
    return np.full(matrix.shape, np.nan) if factor is None else dtrtri(factor, lower=1)[0]
