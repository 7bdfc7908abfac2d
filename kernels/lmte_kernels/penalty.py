"""The penalised objective from the log-likelihood. With few parameters, numpy would take as long as that."""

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
    """Turn the log-likelihood's `gradient` into the objective's. Returns the objective, or infinity if either
    is not finite. `lmte.fitting.penalty.Penalty` names the arrays.
    """
    value, square = -loglik, 0.0
    for i in range(len(theta)):
        pull = precision[i] * (theta[i] - centre[i])
        value += 0.5 * pull * (theta[i] - centre[i])
        gradient[i] = pull - gradient[i]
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
