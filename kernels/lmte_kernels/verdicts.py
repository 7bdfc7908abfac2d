"""What a fit says of each of its quantities."""

import math

import numpy as np

from lmte_kernels.jit import inlined, lean_kernel
from lmte_kernels.links import slope_of, to_link

# A quantity is confounded if it moves by more than this per unit along a direction that the likelihood
# ignores.
_MOVEMENT = 1e-3
# N is held to less. Where the first p has run to 1 it barely moves, yet further in it moves freely.
_MOVEMENT_OF_SIZE = 1e-6
# On the link scale: 30 logits either way is no estimate at all.
UNDETERMINED = 1e3
_NEAR_EDGE = 3.5
# The tables of `slopes`, each with a row for each quantity. They are its gradient at the estimates and at a
# typical point, the first times the covariance, and the first and third times the penalty's Hessian.
FITTED, TYPICAL, SPREAD, PENALISED, PENALISED_SPREAD = range(5)


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@lean_kernel
def judge(
    estimates: np.ndarray,
    typical: np.ndarray,
    floors: np.ndarray,
    slopes: tuple[np.ndarray, ...],
    pull: np.ndarray,
    is_penalised: bool,
    se: np.ndarray,
    confounded: np.ndarray,
    boundary: np.ndarray,
    penalty_share: np.ndarray,
    movement: np.ndarray,
) -> None:
    """Fill in the last five. `movement` comes as that of the values along the null directions, and leaves as
    that of their links. `pull` is the penalty's gradient.
    """
    for i in range(len(estimates)):
        floor, gradient, spread = floors[i], slopes[FITTED][i], slopes[SPREAD][i]
        least = _MOVEMENT_OF_SIZE if floor > 0 else _MOVEMENT
        confounded[i] = _dot(movement[i], movement[i]) > least * least * _dot(
            slopes[TYPICAL][i], slopes[TYPICAL][i]
        )
        for k in range(movement.shape[1]):
            movement[i, k] /= slope_of(typical[i], floor)
        variance, reach = _dot(spread, gradient), _dot(gradient, gradient)
        variance = 0.0 if variance < 0 else variance
        share = _dot(slopes[PENALISED_SPREAD][i], spread) / variance
        penalty_share[i] = 1.0 if share > 1 else share if share > 0 else 0.0
        link, slope = to_link(estimates[i], floor), slope_of(estimates[i], floor)
        link_variance, along = variance / (slope * slope), slope / reach
        # A value with no link has units of its own, so it is judged in those of the free parameters.
        is_undetermined = link_variance > UNDETERMINED * (reach if floor == -math.inf else 1.0)
        se[i] = math.nan if is_undetermined or (confounded[i] and not is_penalised) else math.sqrt(variance)
        # The penalty's slope and curvature along the link.
        inward = _dot(gradient, pull) * (along if link > 0 else -along)
        strength = _dot(slopes[PENALISED][i], gradient) * (along * along)
        # Were the objective quadratic in the probability, its unpenalised minimum would be at 0 or 1.
        is_held_back = inward > 0 and 2 * inward >= 1 / link_variance - strength
        if math.isnan(floor):
            boundary[i] = abs(link) > _NEAR_EDGE and (is_held_back or is_undetermined)
        else:
            boundary[i] = floor > 0 and estimates[i] - floor < 1
