"""Values and exact derivatives of a straight-line program.

Row i of `program` is (operation, a, b); it computes value i from the earlier values a and b.
"""

import math

import numpy as np

from lmte_kernels.jit import kernel

CONSTANT, FREE, ADD, SUBTRACT, MULTIPLY, DIVIDE, EXPIT, EXPIT_NEGATED, EXP, LOG, LOG_FACTORIAL = range(11)


@kernel
def evaluate(program: np.ndarray, theta: np.ndarray, values: np.ndarray) -> None:
    """Fill `values`, which already holds the constants."""
    for i in range(len(program)):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        if operation == MULTIPLY:
            values[i] = values[a] * values[b]
        elif operation == ADD:
            values[i] = values[a] + values[b]
        elif operation == SUBTRACT:
            values[i] = values[a] - values[b]
        elif operation == DIVIDE:
            values[i] = values[a] / values[b]
        elif operation == FREE:
            values[i] = theta[a]
        elif operation == EXPIT:
            values[i] = 1.0 / (1.0 + math.exp(-values[a]))
        elif operation == EXPIT_NEGATED:
            values[i] = 1.0 / (1.0 + math.exp(values[a]))
        elif operation == EXP:
            values[i] = math.exp(values[a])
        elif operation == LOG:
            values[i] = math.log(values[a])
        elif operation == LOG_FACTORIAL:
            values[i] = math.lgamma(values[a] + 1.0)


@kernel
def _digamma(x: float) -> float:
    shift = 0.0
    while 0.0 < x < 16.0:
        shift += 1.0 / x
        x += 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return math.log(x) - 0.5 / x - series - shift


@kernel
def _partials(operation: int, a: float, b: float, result: float) -> tuple[float, float]:
    if operation == MULTIPLY:
        return b, a
    if operation == ADD:
        return 1.0, 1.0
    if operation == SUBTRACT:
        return 1.0, -1.0
    if operation == DIVIDE:
        return 1.0 / b, -result / b
    if operation == EXPIT:
        return result / (1.0 + math.exp(a)), 0.0
    if operation == EXPIT_NEGATED:
        return -result / (1.0 + math.exp(-a)), 0.0
    if operation == EXP:
        return result, 0.0
    if operation == LOG:
        return 1.0 / a, 0.0
    return _digamma(a + 1.0), 0.0


@kernel
def pull_back(program: np.ndarray, values: np.ndarray, adjoint: np.ndarray, gradient: np.ndarray) -> None:
    """Reverse mode: add to `gradient` what the derivatives in `adjoint` imply for the free parameters."""
    for i in range(len(program) - 1, -1, -1):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        if operation == FREE:
            gradient[a] += adjoint[i]
        elif operation != CONSTANT and adjoint[i] != 0.0:
            by_a, by_b = _partials(operation, values[a], values[b], values[i])
            adjoint[a] += adjoint[i] * by_a
            adjoint[b] += adjoint[i] * by_b


@kernel
def jacobian(program: np.ndarray, values: np.ndarray, outputs: np.ndarray, result: np.ndarray) -> None:
    """Forward mode: the derivatives of `outputs`, a few free parameters at a time to bound the memory."""
    width = 16
    tangent = np.zeros((len(program), width))
    for first in range(0, result.shape[1], width):
        for i in range(len(program)):
            operation, a, b = program[i, 0], program[i, 1], program[i, 2]
            if operation == FREE:
                for j in range(width):
                    tangent[i, j] = 1.0 if a == first + j else 0.0
            elif operation != CONSTANT:
                by_a, by_b = _partials(operation, values[a], values[b], values[i])
                for j in range(width):
                    tangent[i, j] = by_a * tangent[a, j] + by_b * tangent[b, j]
        for row in range(len(outputs)):
            for j in range(min(width, result.shape[1] - first)):
                result[row, first + j] = tangent[outputs[row], j]
