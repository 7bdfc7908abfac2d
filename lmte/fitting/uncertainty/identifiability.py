"""Identifiability is judged from the rank of the expected counts' Jacobian, and from the Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dgeqrf, dgesvd, dorgqr, dpstrf

from lmte.autodiff.jacobian import Jacobian
from lmte.data.checks import read_only
from lmte.engines.cholesky import cholesky, inverse_from
from lmte.fitting.objective.penalty import Penalty
from lmte.fitting.optimisation.bfgs import FLAT
from lmte.model.specification.links import IDENTITY, LOGIT, link_derivative, to_link
from lmte.model.specification.names import product_name

# A quantity is confounded if it moves by more than this per unit along a null direction.
_MOVEMENT = 1e-3
# N is held to less. Where the first p has run to 1 it barely moves, yet further in it moves freely.
_MOVEMENT_OF_SIZE = 1e-6
# A variance on the link scale: 30 logits either way is no estimate at all.
UNDETERMINED = 1e3
# Only a logit beyond this can be on the boundary.
NEAR_EDGE = 3.5
_MOST_PRODUCTS = 200
# The share of a parameter's effect, squared, that the others cannot mimic, below which it is examined.
_WEAK = 1e-3


def typical_point(theta: np.ndarray, size_indices: Sequence[int]) -> np.ndarray:
    """Return a point near the estimates with no boundary value or tie, either of which can lower the rank."""
    point = np.minimum(np.maximum(theta, -6.0), 6.0)
    for i in size_indices:
        point[i] = max(theta[i], 0.0)
    return point + _scatter(len(theta))


@lru_cache(maxsize=32)
def _scatter(size: int) -> np.ndarray:
    return read_only(0.05 * np.sin(np.arange(1, size + 1) ** 2))


def null_space(expected: np.ndarray, jacobian: Jacobian, tolerance: float) -> np.ndarray:
    """Return an orthonormal basis of the changes of the free parameters that no expected count shows."""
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
    """Return an orthonormal basis of each weak parameter offset by the strong, which spans the null space."""
    if gram.diagonal().max(initial=0.0) <= _WEAK:
        return np.eye(len(gram))
    factor, order, rank, _ = dpstrf(gram, tol=_WEAK)
    directions = np.zeros((len(gram), len(gram) - rank))
    if directions.size:
        directions[order[:rank] - 1] = dtrsm(-1.0, factor[:rank, :rank], factor[:rank, rank:])
        directions[order[rank:] - 1, np.arange(len(gram) - rank)] = 1.0
    return _orthonormal(directions)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return the Q of QR. For so few columns, numpy's checks would take several times as long."""
    return dorgqr(*dgeqrf(columns)[:2])[0] if columns.size else columns


def covariance_of(hessian: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return the inverse Hessian, in which a flat direction costs only the standard errors that depend on it.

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
class IdentifiabilityFlags:
    """How well the design and the data determine each of some quantities."""

    confounded: np.ndarray
    boundary: np.ndarray
    penalty_share: np.ndarray  # the part of its precision that comes from the penalty
    typical: np.ndarray  # its value at the typical point, where confounding is judged
    movement: np.ndarray  # there, the derivative of its link along each null direction

    def __getitem__(self, rows: slice) -> IdentifiabilityFlags:
        return IdentifiabilityFlags(*[field[rows] for field in vars(self).values()])


def identifiability_flags(
    at_estimates: tuple[np.ndarray, np.ndarray],
    at_typical: tuple[np.ndarray, np.ndarray],
    link: np.ndarray,
    floor: np.ndarray,
    covariance: np.ndarray,
    null: np.ndarray,
    penalty: Penalty,
    theta: np.ndarray,
) -> tuple[np.ndarray, IdentifiabilityFlags]:
    """Return the delta-method standard errors of some quantities, NaN where there is none, and their flags.

    The first two arguments each hold the quantities' values and their Jacobian.
    """
    (estimate, jacobian), (typical, typical_jacobian) = at_estimates, at_typical
    movement, least = typical_jacobian @ null, np.where(floor > 0, _MOVEMENT_OF_SIZE, _MOVEMENT)
    confounded = _dots(movement, movement) > least**2 * _dots(typical_jacobian, typical_jacobian)
    movement /= link_derivative(typical - floor, link)[:, None]

    # In a long study most rows depend on a few parameters each.
    is_sparse = len(theta) > 200 and np.count_nonzero(jacobian) < 0.02 * jacobian.size
    cross = (sparse.csr_array(jacobian) if is_sparse else jacobian) @ covariance
    variance, squared_norm = np.maximum(_dots(cross, jacobian), 0.0), _dots(jacobian, jacobian)
    linked, derivative = to_link(estimate - floor, link), link_derivative(estimate - floor, link)
    link_variance = variance / derivative**2
    # A value with no link has units of its own, so it is judged in those of the free parameters.
    undetermined = link_variance > UNDETERMINED * np.where(link == IDENTITY, squared_norm, 1.0)
    se = np.where(undetermined if penalty else undetermined | confounded, np.nan, np.sqrt(variance))
    penalty_share = np.minimum(np.fmax(_dots(penalty.times(cross), cross) / variance, 0.0), 1.0)

    # The penalty's inward slope and its curvature, along the link.
    along = derivative / squared_norm
    inward = np.sign(linked) * along * (jacobian @ penalty(theta)[1])
    curvature = along**2 * _dots(penalty.times(jacobian), jacobian)
    # Were the objective quadratic in the probability, its unpenalised minimum would be at 0 or 1.
    held_back = (inward > 0) & (2 * inward >= 1 / link_variance - curvature)
    at_edge = (np.abs(linked) > NEAR_EDGE) & (held_back | undetermined)
    boundary = np.where(link == LOGIT, at_edge, (floor > 0) & (estimate - floor < 1))
    return se, IdentifiabilityFlags(confounded, boundary, penalty_share, typical, movement)


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each row with its partner."""
    return np.einsum("...j,...j->...", first, second)


def confounded_sets(names: Sequence[str], flags: IdentifiabilityFlags) -> list[list[str]]:
    """Return the sets of parameters that can change together unnoticed, the most affected first."""
    if not len(rows := flags.confounded.nonzero()[0]):
        return []
    movement = flags.movement[rows]
    reach = np.sqrt(_dots(movement, movement))
    directions = movement / reach[:, None]
    linked, labels = np.abs(directions @ directions.T) > 0.01, np.arange(len(rows))
    # Each takes the lowest label among those it is linked to, until every set has one.
    while np.count_nonzero((lowest := np.where(linked, labels, len(rows)).min(axis=1)) != labels):
        labels = lowest[lowest]
    sets: dict[int, list[str]] = {label: [] for label in sorted(labels.tolist())}
    most_first = [-round(length, 9) for length in reach.tolist()]
    for _, row, label in sorted(zip(most_first, rows.tolist(), labels.tolist())):
        sets[label].append(names[row])
    return list(sets.values())


def estimable_products(names: Sequence[str], link: np.ndarray, flags: IdentifiabilityFlags) -> list[str]:
    """Return the products a*b and a*(1-b) of confounded probabilities that the design does determine."""
    if not len(rows := (flags.confounded & (link == LOGIT)).nonzero()[0][-_MOST_PRODUCTS:]):
        return []
    movement, probability = flags.movement[rows], flags.typical[rows, None]
    # How the log of each probability moves, and that of its complement.
    both = np.array([movement * (1 - probability), movement * -probability])
    # Few sums vanish even along one mixed direction, and only those are examined in full.
    mixed, tolerance = both @ np.cos(np.arange(movement.shape[1])), 1e-12 * _dots(both[0], both[0])
    squares = (mixed[0, :, None, None] + mixed) ** 2
    i, kind, j = (squares < movement.shape[1] * tolerance[:, None, None]).nonzero()
    sums = both[0, i] + both[kind, j]
    pairs = np.array([i, kind, j]).T[_dots(sums, sums) < tolerance[i]].tolist()
    named = [(names[rows[i]], names[rows[j]], bool(kind)) for i, kind, j in pairs if kind or j > i]
    return [product_name(*factors) for factors in named]
