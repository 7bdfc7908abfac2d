"""The arithmetic of a BFGS step."""

import numpy as np

from lmte_kernels.jit import subroutine


@subroutine
def _times(symmetric: np.ndarray, vector: np.ndarray, factor: float, product: np.ndarray) -> float:
    """Fill `product` with factor * symmetric @ vector, and return its inner product with the vector."""
    for i in range(len(vector)):
        product[i] = 0.0
    for i in range(len(vector)):
        row, weight = symmetric[i], factor * vector[i]
        for j in range(len(vector)):
            product[j] += weight * row[j]
    inner = 0.0
    for i in range(len(vector)):
        inner += product[i] * vector[i]
    return inner


@subroutine
def aim(
    inverse: np.ndarray, theta: np.ndarray, gradient: np.ndarray, direction: np.ndarray
) -> tuple[float, float, float]:
    """Fill in the direction. Returns the slope along it, its largest entry and that of theta."""
    slope, longest, farthest = _times(inverse, gradient, -1.0, direction), 0.0, 0.0
    for i in range(len(theta)):
        longest = abs(direction[i]) if abs(direction[i]) > longest else longest
        farthest = abs(theta[i]) if abs(theta[i]) > farthest else farthest
    return slope, longest, farthest


@subroutine
def learn(
    inverse: np.ndarray,
    step: np.ndarray,
    change: np.ndarray,
    slope: float,
    length: float,
    shrink: float,
    partner: np.ndarray,
) -> None:
    """Update the inverse Hessian from the `change` of the gradient over `step`, `length` times the direction.

    If it was too large along the step, all of it is first divided by up to `shrink`. `partner` is scratch.
    """
    curvature, scale = 0.0, 1.0
    for i in range(len(step)):
        curvature += step[i] * change[i]
    if curvature > -1e-8 * slope:
        excess = _times(inverse, change, 1 / curvature, partner)
        if excess > 1.0:
            scale = 1 / (excess if excess < shrink else shrink)
        for i in range(len(step)):
            partner[i] = 0.5 * (1 + scale * excess) / curvature * step[i] - scale * partner[i]
    else:
        # The objective curves downward along the step, so the next one this way should be longer.
        for i in range(len(step)):
            partner[i] = step[i] / (-2 * length * slope)
    for i in range(len(step)):
        row, own_step, own_partner = inverse[i], step[i], partner[i]
        for j in range(len(step)):
            row[j] = scale * row[j] + (own_step * partner[j] + own_partner * step[j])
