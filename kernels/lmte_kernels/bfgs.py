"""The BFGS update of an inverse Hessian is made in place, without the temporary matrices of numpy."""

import numpy as np

from lmte_kernels.jit import lean_kernel


@lean_kernel
def bfgs_update(
    inverse: np.ndarray,
    step: np.ndarray,
    change: np.ndarray,
    derivative: float,
    length: float,
    shrink: float,
    gradient: np.ndarray,
    direction: np.ndarray,
) -> None:
    """Update the `inverse` Hessian from the `change` of the gradient over `step`, and fill `direction` with
    the next search direction, -inverse @ gradient.

    `step` was `length` times the last direction, and `derivative` is its product with the gradient at its
    start. If the inverse was too large along the step, all of it is first divided by up to `shrink`. The
    update is step u' + u step', and u overwrites `change`.
    """
    n, curvature, scale, overshoot, u = len(step), 0.0, 1.0, 0.0, change
    for i in range(n):
        curvature += step[i] * change[i]
        direction[i] = 0.0
    if curvature > -1e-8 * derivative:
        # For the moment `direction` holds inverse @ change / curvature.
        for i in range(n):
            row, weight = inverse[i], 1 / curvature * change[i]
            for j in range(n):
                direction[j] += weight * row[j]
        for i in range(n):
            overshoot += direction[i] * change[i]
        if overshoot > 1.0:
            scale = 1 / min(overshoot, shrink)
        for i in range(n):
            u[i] = 0.5 * (1 + scale * overshoot) / curvature * step[i] - scale * direction[i]
            direction[i] = 0.0
    else:
        # The objective curves downward along the step, so the next one this way should be longer.
        for i in range(n):
            u[i] = step[i] / (-2 * length * derivative)
    for i in range(n):
        row, step_i, u_i, weight = inverse[i], step[i], u[i], gradient[i]
        for j in range(n):
            row[j] = scale * row[j] + (step_i * u[j] + u_i * step[j])
        for j in range(n):
            direction[j] -= weight * row[j]
