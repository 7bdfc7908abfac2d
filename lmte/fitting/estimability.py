"""What the design and the data can determine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from lmte.engines.factorisation import cholesky, inverse_from
from lmte.fitting.optimise import FLAT
from lmte.fitting.penalty import Penalty
from lmte.fitting.tables import link_slope, to_link
from lmte.jacobian import Jacobian
from lmte.model.free import UNBOUNDED

# A quantity is confounded if it moves by more than this per unit along a direction that the likelihood
# ignores.
_MOVEMENT = 1e-3
# N is held to less. Where the first p has run to 1 it barely moves, yet further in it moves freely.
_MOVEMENT_OF_SIZE = 1e-6
# On the link scale: 30 logits either way is no estimate at all.
UNDETERMINED = 1e3
_NEAR_EDGE = 3.5
_MOST_PRODUCTS = 200
# The share of a parameter's effect, squared, that the others cannot mimic, below which it is examined.
_WEAK = 1e-3


def typical_point(theta: np.ndarray, size_indices: Sequence[int]) -> np.ndarray:
    """Near the estimates, but off the boundary and free of ties, either of which can lower the rank."""
    point = np.clip(theta, -6.0, 6.0)
    point[size_indices] = np.maximum(theta[size_indices], 0.0)
    return point + 0.05 * np.sin(np.arange(1, len(theta) + 1) ** 2)


def null_directions(expected: np.ndarray, jacobian: Jacobian, tolerance: float) -> np.ndarray:
    """Orthonormal columns: the changes of the free parameters that leave every expected count as it is."""
    relative = jacobian.scaled(1 / np.where(expected > 1e-250, expected, np.inf))
    gram = relative.gram()
    lengths = np.sqrt(gram.diagonal())[:, None]
    lengths[lengths < 1e-12] = 1.0
    # J'J squares the singular values, and so loses the smallest. It only narrows the search.
    weak = _weak_directions(gram / lengths / lengths.T)
    padded = np.vstack([relative @ (weak / lengths), np.zeros((weak.shape[1],) * 2)])
    _, singular, directions = np.linalg.svd(np.linalg.qr(padded, mode="r"))
    return np.linalg.qr(weak @ directions[singular < tolerance].T / lengths)[0]


def _weak_directions(gram: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span every null direction: each weak parameter, offset by the strong ones."""
    if gram.diagonal().max(initial=0.0) <= _WEAK:
        return np.eye(len(gram))
    factor, order, rank, _ = dpstrf(gram, tol=_WEAK)
    offsets = solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
    return np.linalg.qr(np.vstack([-offsets, np.eye(len(gram) - rank)])[np.argsort(order)])[0]


def covariance_of(hessian: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The inverse Hessian, in which a flat direction costs only the standard errors that depend on it.

    Pinning the null directions changes the variance of nothing estimable.
    """
    if not np.isfinite(hessian).all():
        return np.full(hessian.shape, np.nan)
    curved = np.abs(hessian.diagonal()) > 0.1 * FLAT
    pinned = hessian * np.outer(curved, curved) + null @ null.T
    factor = cholesky(pinned)
    # The trace of the inverse bounds its eigenvalues, so then no direction is flat.
    if factor is not None and np.trace(covariance := inverse_from(factor)) < 1 / (0.01 * FLAT):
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
    estimate, jacobian = at_estimates
    typical = at_typical[1] / link_slope(at_typical[0], floor)[:, None]
    movement = typical @ null
    least = np.where(floor > 0, _MOVEMENT_OF_SIZE, _MOVEMENT)
    confounded = np.linalg.norm(movement, axis=1) > least * np.linalg.norm(typical, axis=1)
    spread = jacobian @ covariance
    variance = np.maximum((spread * jacobian).sum(axis=1), 0.0)
    with np.errstate(all="ignore"):
        link, slope = to_link(estimate, floor), link_slope(estimate, floor)
        link_variance, reach = variance / slope**2, (jacobian**2).sum(axis=1)
        share = np.nan_to_num(np.minimum((penalty.times(spread) * spread).sum(axis=1) / variance, 1.0))
        # The penalty's slope and curvature along each link.
        inward = np.sign(link) * (jacobian @ penalty(theta)[1]) * slope / reach
        strength = (penalty.times(jacobian) * jacobian).sum(axis=1) * (slope / reach) ** 2
        # Were the objective quadratic in the probability itself, its unpenalised minimum would be on the
        # edge.
        held_back = (inward > 0) & (2 * inward >= 1 / link_variance - strength)
    # A value with no link has units of its own, so it is judged in those of the free parameters.
    undetermined = link_variance > UNDETERMINED * np.where(floor == UNBOUNDED, reach, 1.0)
    boundary = np.where(
        np.isnan(floor),
        (np.abs(link) > _NEAR_EDGE) & (held_back | undetermined),
        (estimate - floor < 1) & (floor > 0),
    )
    se = np.where(undetermined | (confounded & (not penalty)), np.nan, np.sqrt(variance))
    return Verdicts(se, confounded, boundary, share, movement)


def confounded_sets(names: Sequence[str], verdicts: Verdicts) -> list[list[str]]:
    """The parameters that can change together without changing the likelihood; the most affected first."""
    rows = np.flatnonzero(verdicts.confounded)
    reach = np.linalg.norm(verdicts.movement[rows], axis=1)
    directions = verdicts.movement[rows] / reach[:, None]
    linked, labels = np.abs(directions @ directions.T) > 0.01, np.arange(len(rows))
    # Each takes the lowest label among those it is linked to, until every set has one.
    while len(rows) and ((lowest := np.where(linked, labels, len(rows)).min(axis=1)) != labels).any():
        labels = lowest[lowest]
    return [
        [names[rows[i]] for i in np.argsort(-reach.round(9), kind="stable") if labels[i] == label]
        for label in sorted(set(labels.tolist()))
    ]


def estimable_products(
    names: Sequence[str], typical: np.ndarray, floor: np.ndarray, verdicts: Verdicts
) -> list[str]:
    """The products a*b and a*(1-b) of confounded probabilities that the design does determine."""
    rows = np.flatnonzero(verdicts.confounded & np.isnan(floor))[-_MOST_PRODUCTS:]
    logs = verdicts.movement[rows] * (1 - typical[rows, None])
    log_complements = verdicts.movement[rows] * -typical[rows, None]
    found = []
    for i, row in enumerate(rows):
        tolerance = 1e-6 * np.linalg.norm(logs[i])
        found += [
            f"{names[row]}*{names[rows[j]]}"
            for j in np.flatnonzero(np.linalg.norm(logs + logs[i], axis=1) < tolerance)
            if j > i
        ]
        found += [
            f"{names[row]}*(1-{names[rows[j]]})"
            for j in np.flatnonzero(np.linalg.norm(log_complements + logs[i], axis=1) < tolerance)
        ]
    return found
