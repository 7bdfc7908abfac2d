"""What the design and the data can determine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from lmte.fitting.optimise import FLAT
from lmte.fitting.penalty import Penalty
from lmte.fitting.tables import link_slope, to_link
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


def typical_point(theta: np.ndarray, size_indices: Sequence[int]) -> np.ndarray:
    """Near the estimates, but off the boundary and free of ties, either of which can lower the rank."""
    point = np.clip(theta, -6.0, 6.0)
    point[size_indices] = np.maximum(theta[size_indices], 0.0)
    return point + 0.05 * np.sin(np.arange(1, len(theta) + 1) ** 2)


def null_directions(expected: np.ndarray, jacobian: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal columns: the changes of the free parameters that leave every expected count as it is."""
    usable = expected > 1e-250
    relative = jacobian[usable] / expected[usable, None]
    lengths = np.linalg.norm(relative, axis=0)
    lengths[lengths < 1e-12] = 1.0
    padded = np.vstack([relative / lengths, np.zeros((max(len(lengths) - len(relative), 0), len(lengths)))])
    _, singular, directions = np.linalg.svd(np.linalg.qr(padded, mode="r"))
    return np.linalg.qr((directions[singular < tolerance] / lengths).T)[0]


def covariance_of(hessian: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The inverse Hessian, in which a flat direction costs only the standard errors that depend on it.

    Pinning the null directions changes the variance of nothing estimable.
    """
    if not np.isfinite(hessian).all():
        return np.full(hessian.shape, np.nan)
    curved = np.abs(hessian.diagonal()) > 0.1 * FLAT
    curvatures, axes = np.linalg.eigh(hessian * np.outer(curved, curved) + null @ null.T)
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
    count, labels = connected_components(np.abs(directions @ directions.T) > 0.01) if len(rows) else (0, rows)
    return [
        [names[rows[i]] for i in np.argsort(-reach.round(9), kind="stable") if labels[i] == label]
        for label in range(count)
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
