"""What the design and the data can determine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dgeqrf, dgesvd, dorgqr, dpstrf

from lmte.autodiff.jacobian import Jacobian
from lmte.data.checks import read_only
from lmte.engines.cholesky import cholesky, inverse_from
from lmte.fitting.objective.penalty import Penalty
from lmte.fitting.optimisation.bfgs import FLAT
from lmte_kernels.verdicts import judge as judge_each

_MOST_PRODUCTS = 200
# The share of a parameter's effect, squared, that the others cannot mimic, below which it is examined.
_WEAK = 1e-3


def typical_point(theta: np.ndarray, size_indices: Sequence[int]) -> np.ndarray:
    """Near the estimates, but off the boundary and free of ties, either of which can lower the rank."""
    point = np.minimum(np.maximum(theta, -6.0), 6.0)
    for i in size_indices:
        point[i] = max(theta[i], 0.0)
    return point + _scatter(len(theta))


@lru_cache(maxsize=32)
def _scatter(size: int) -> np.ndarray:
    return read_only(0.05 * np.sin(np.arange(1, size + 1) ** 2))


def null_space(expected: np.ndarray, jacobian: Jacobian, tolerance: float) -> np.ndarray:
    """Orthonormal columns: the changes of the free parameters that leave every expected count as it is."""
    relative = jacobian.scaled(1 / np.where(expected > 1e-250, expected, np.inf))
    gram = relative.gram()
    lengths = np.sqrt(gram.diagonal())[:, None]
    lengths[lengths < 1e-12] = 1.0
    # J'J squares the singular values, and so loses the smallest. It only narrows the search.
    weak = _weak_directions(gram / (lengths * lengths.T)) / lengths
    if not weak.size:
        return weak
    padded = np.concatenate([relative @ weak, np.zeros((weak.shape[1],) * 2)])
    _, singular, directions, failure = dgesvd(padded, full_matrices=0)
    if failure:
        raise np.linalg.LinAlgError("The expected counts are not finite.")
    return _orthonormal(weak @ directions[singular < tolerance].T)


def _weak_directions(gram: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span every null direction: each weak parameter, offset by the strong ones."""
    if gram.diagonal().max(initial=0.0) <= _WEAK:
        return np.eye(len(gram))
    factor, order, rank, _ = dpstrf(gram, tol=_WEAK)
    directions = np.zeros((len(gram), len(gram) - rank))
    if directions.size:
        directions[order[:rank] - 1] = dtrsm(-1.0, factor[:rank, :rank], factor[:rank, rank:])
        directions[order[rank:] - 1, np.arange(len(gram) - rank)] = 1.0
    return _orthonormal(directions)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """The Q of QR. For so few columns, numpy's checks would take several times as long."""
    return dorgqr(*dgeqrf(columns)[:2])[0] if columns.size else columns


def covariance_of(hessian: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The inverse Hessian, in which a flat direction costs only the standard errors that depend on it.

    Pinning the null directions changes the variance of nothing estimable.
    """
    if not np.isfinite(hessian).all():
        return np.full(hessian.shape, np.nan)
    curved = np.abs(hessian.diagonal()) > 0.1 * FLAT
    pinned = hessian * (curved[:, None] & curved) + null @ null.T
    factor = cholesky(pinned)
    # The trace of the inverse bounds its eigenvalues, so then no direction is flat.
    if factor is not None and (covariance := inverse_from(factor)).trace() < 1 / (0.01 * FLAT):
        return covariance
    curvatures, axes = np.linalg.eigh(pinned)
    return (axes / np.maximum(curvatures, 0.01 * FLAT)) @ axes.T


@dataclass(frozen=True)
class Verdicts:
    """By quantity."""

    se: np.ndarray
    confounded: np.ndarray
    boundary: np.ndarray
    penalty_share: np.ndarray
    movement: np.ndarray  # of the link, along each null direction

    def __getitem__(self, rows: slice) -> Verdicts:
        return Verdicts(*[field[rows] for field in vars(self).values()])


def judge(
    at_estimates: tuple[np.ndarray, np.ndarray],
    at_typical: tuple[np.ndarray, np.ndarray],
    floor: np.ndarray,
    covariance: np.ndarray,
    null: np.ndarray,
    penalty: Penalty,
    theta: np.ndarray,
) -> Verdicts:
    """Each pair holds the quantities' values and Jacobian."""
    (estimate, jacobian), (typical, typical_jacobian) = at_estimates, at_typical
    spread = jacobian @ covariance
    tables = jacobian, typical_jacobian, spread, penalty.times(jacobian), penalty.times(spread)
    # The kernel can index a tuple only if its arrays have one layout.
    slopes = tuple(map(np.ascontiguousarray, tables))
    (se, share), (confounded, boundary) = np.empty((2, len(floor))), np.empty((2, len(floor)), dtype=bool)
    results = se, confounded, boundary, share, typical_jacobian @ null
    judge_each(estimate, typical, floor, slopes, penalty(theta)[1], bool(penalty), *results)
    return Verdicts(*results)


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Row by row."""
    return np.einsum("...j,...j->...", first, second)


def confounded_sets(names: Sequence[str], verdicts: Verdicts) -> list[list[str]]:
    """The parameters that can change together without changing the likelihood; the most affected first."""
    if not len(rows := verdicts.confounded.nonzero()[0]):
        return []
    movement = verdicts.movement[rows]
    reach = np.sqrt(_dots(movement, movement))
    directions = movement / reach[:, None]
    linked, labels = np.abs(directions @ directions.T) > 0.01, np.arange(len(rows))
    # Each takes the lowest label among those it is linked to, until every set has one.
    while np.count_nonzero((lowest := np.where(linked, labels, len(rows)).min(axis=1)) != labels):
        labels = lowest[lowest]
    sets: dict[int, list[str]] = {label: [] for label in sorted(labels.tolist())}
    for _, row, label in sorted(
        zip((-round(own, 9) for own in reach.tolist()), rows.tolist(), labels.tolist())
    ):
        sets[label].append(names[row])
    return list(sets.values())


def estimable_products(
    names: Sequence[str], typical: np.ndarray, floor: np.ndarray, verdicts: Verdicts
) -> list[str]:
    """The products a*b and a*(1-b) of confounded probabilities that the design does determine."""
    if not len(rows := (verdicts.confounded & np.isnan(floor)).nonzero()[0][-_MOST_PRODUCTS:]):
        return []
    movement, probability = verdicts.movement[rows], typical[rows, None]
    # How the log of each probability moves, and that of its complement.
    both = np.array([movement * (1 - probability), movement * -probability])
    # Few sums vanish even along one mixed direction, and only those are examined in full.
    mixed, tolerance = both @ np.cos(np.arange(movement.shape[1])), 1e-12 * _dots(both[0], both[0])
    i, kind, j = (
        (mixed[0, :, None, None] + mixed) ** 2 < movement.shape[1] * tolerance[:, None, None]
    ).nonzero()
    sums = both[0, i] + both[kind, j]
    pairs = np.array([i, kind, j]).T[_dots(sums, sums) < tolerance[i]].tolist()
    return [
        f"{names[rows[i]]}*(1-{names[rows[j]]})" if is_complement else f"{names[rows[i]]}*{names[rows[j]]}"
        for i, is_complement, j in pairs
        if is_complement or j > i
    ]
