"""A kernel adds the normal penalty, since for a small model numpy would cost as much as the likelihood."""

import math

import numpy as np

from lmte_kernels.jit import lean_kernel


@lean_kernel
def penalise(
    theta: np.ndarray,
    centre: np.ndarray,
    precision: np.ndarray,
    levels: np.ndarray,
    loglik: float,
    gradient: np.ndarray,
) -> float:
    """Return the penalty less `loglik`, and turn the log-likelihood's `gradient` into the gradient of that.

    The penalty is half of (theta - centre)' Q (theta - centre), where Q = diag(precision) - levels' levels.
    The result is infinite if it or its gradient is not finite.
    """
    value, square = -loglik, 0.0
    for i in range(len(theta)):
        derivative = precision[i] * (theta[i] - centre[i])
        value += 0.5 * derivative * (theta[i] - centre[i])
        gradient[i] = derivative - gradient[i]
    for k in range(len(levels)):
        level = 0.0
        for i in range(len(theta)):
            level += levels[k, i] * (theta[i] - centre[i])
        value -= 0.5 * level * level
        for i in range(len(theta)):
            gradient[i] -= level * levels[k, i]
    for i in range(len(theta)):
        square += gradient[i] * gradient[i]
    return value if math.isfinite(value + square) else math.inf
