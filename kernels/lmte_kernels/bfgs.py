"""The arithmetic of a BFGS step."""

import numpy as np

from lmte_kernels.jit import subroutine


@subroutine
def times(symmetric: np.ndarray, vector: np.ndarray, factor: float, product: np.ndarray) -> None:
    """Fill `product` with factor * symmetric @ vector."""
    for i in range(len(vector)):
        product[i] = 0.0
    for i in range(len(vector)):
        row, weight = symmetric[i], factor * vector[i]
        for j in range(len(vector)):
            product[j] += weight * row[j]


@subroutine
def learn(
    inverse: np.ndarray,
    step: np.ndarray,
    change: np.ndarray,
    slope: float,
    length: float,
    shrink: float,
    partner: np.ndarray,
    gradient: np.ndarray,
    direction: np.ndarray,
) -> None:
    """Update the inverse Hessian from the `change` of the gradient over `step`, `length` times the direction.

    If it was too large along the step, all of it is first divided by up to `shrink`. `partner` is scratch.
    While each row is at hand, it also gives the new `direction` from the `gradient`.
    """
    curvature, scale, excess = 0.0, 1.0, 0.0
    for i in range(len(step)):
        curvature += step[i] * change[i]
        direction[i] = 0.0
    if curvature > -1e-8 * slope:
        times(inverse, change, 1 / curvature, partner)
        for i in range(len(step)):
            excess += partner[i] * change[i]
        if excess > 1.0:
            scale = 1 / (excess if excess < shrink else shrink)
        for i in range(len(step)):
            partner[i] = 0.5 * (1 + scale * excess) / curvature * step[i] - scale * partner[i]
    else:
        # The objective curves downward along the step, so the next one this way should be longer.
        for i in range(len(step)):
            partner[i] = step[i] / (-2 * length * slope)
    for i in range(len(step)):
        row, own_step, own_partner, weight = inverse[i], step[i], partner[i], gradient[i]
        for j in range(len(step)):
            row[j] = scale * row[j] + (own_step * partner[j] + own_partner * step[j])
        for j in range(len(step)):
            direction[j] -= weight * row[j]
