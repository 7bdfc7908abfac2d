"""The kernel here replays a straight-line program, and its reverse mode, for many animals at once.

Every value is a row with an entry for each animal of a chunk, so that each operation is a loop which the
compiler vectorises, and the memory does not grow with the number of animals. The rows of `work` are the
values that all animals share, then their numbers and flags, then the results of `program` in order. It has
the operations of `tape` except LOG_FACTORIAL and TIMES_LOG, and any other is an error.
"""

import math

import numpy as np

from lmte_kernels.autodiff import tape as ops
from lmte_kernels.jit import inlined, lean_kernel, subroutine

CHUNK_ANIMALS = 64
# Adding this rounds to a whole number, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**52
# log(2) in two parts. The first has so few bits that its multiples are exact.
_LOG_2, _LOG_2_REST = 0.693145751953125, 1.4286068203094173e-06


@inlined
def _exp_as_ratio(x: float) -> tuple[float, float]:
    """Return a numerator and a denominator whose ratio is exp(x).

    A call to the C library would stop the loop from being vectorised. So this is 2^k exp(r) for a small r, by
    the Pade approximant of degree 6, which is exact to rounding there.
    """
    x = -700.0 if x < -700.0 else 700.0 if x > 700.0 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG_2 - k * _LOG_2_REST
    square = r * r
    even = 1.0 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return power * (even + odd), even - odd


@subroutine
def _evaluate(program: np.ndarray, numbers: np.ndarray, flags: np.ndarray, work: np.ndarray) -> None:
    """Fill the rows of `work` after the shared ones, for one chunk of animals."""
    first = len(work) - len(program)
    for i in range(len(numbers)):
        row = work[first - len(flags) - len(numbers) + i]
        for j in range(len(row)):
            row[j] = numbers[i, j]
    for i in range(len(flags)):
        row = work[first - len(flags) + i]
        for j in range(len(row)):
            row[j] = flags[i, j]
    for i in range(len(program)):
        operation, a, b, result = program[i, 0], work[program[i, 1]], work[program[i, 2]], work[first + i]
        if operation == ops.MULTIPLY:
            for j in range(len(a)):
                result[j] = a[j] * b[j]
        elif operation in (ops.ADD, ops.SUBTRACT):
            sign = 1.0 if operation == ops.ADD else -1.0
            for j in range(len(a)):
                result[j] = a[j] + sign * b[j]
        elif operation == ops.DIVIDE:
            for j in range(len(a)):
                result[j] = a[j] / b[j]
        elif operation == ops.LOG:
            for j in range(len(a)):
                result[j] = math.log(a[j])
        elif operation == ops.EXP:
            for j in range(len(a)):
                numerator, denominator = _exp_as_ratio(a[j])
                result[j] = numerator / denominator
        elif operation in (ops.EXPIT, ops.EXPIT_NEGATED):
            sign = -1.0 if operation == ops.EXPIT else 1.0
            for j in range(len(a)):
                numerator, denominator = _exp_as_ratio(sign * a[j])
                result[j] = denominator / (numerator + denominator)
        else:
            ops.raise_unknown_operation()


@subroutine
def _reverse_mode(program: np.ndarray, varies: np.ndarray, work: np.ndarray, adjoint: np.ndarray) -> None:
    """Pass the derivatives in `adjoint` back to the shared rows, and leave the rows of results at 0.

    For each operand in turn, `this` is its row, `other` that of the other operand, and `into` its adjoint.
    """
    first = len(work) - len(program)
    for i in range(len(program) - 1, -1, -1):
        operation, result, bar = program[i, 0], work[first + i], adjoint[first + i]
        for side in range(1, 3 if operation <= ops.DIVIDE else 2):
            if not varies[program[i, side]]:
                continue
            this, other, into = work[program[i, side]], work[program[i, 3 - side]], adjoint[program[i, side]]
            if operation in (ops.MULTIPLY, ops.EXP):
                derivative = other if operation == ops.MULTIPLY else result
                for j in range(len(bar)):
                    into[j] += bar[j] * derivative[j]
            elif operation in (ops.ADD, ops.SUBTRACT):
                sign = -1.0 if operation == ops.SUBTRACT and side == 2 else 1.0
                for j in range(len(bar)):
                    into[j] += sign * bar[j]
            elif operation == ops.DIVIDE and side == 2:
                for j in range(len(bar)):
                    into[j] -= bar[j] * result[j] / this[j]
            elif operation in (ops.DIVIDE, ops.LOG):  # an operation with one operand has it on both sides
                for j in range(len(bar)):
                    into[j] += bar[j] / other[j]
            elif operation in (ops.EXPIT, ops.EXPIT_NEGATED):
                sign = 1.0 if operation == ops.EXPIT else -1.0
                for j in range(len(bar)):
                    into[j] += sign * bar[j] * result[j] * (1.0 - result[j])
            else:
                ops.raise_unknown_operation()
        for j in range(len(bar)):
            bar[j] = 0.0


@lean_kernel
def replay(
    program: np.ndarray,
    varies: np.ndarray,
    numbers: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    outputs: np.ndarray,
    work: np.ndarray,
    adjoint: np.ndarray,
    results: np.ndarray,
) -> None:
    """Run `program` for every animal, and add the rows `outputs`, times the animals' `weights`, to `results`.

    `numbers`, `flags` and `weights` are by chunk. So is `results`, unless it has one entry, which then sums
    the chunks. Unless `adjoint` is empty, add to its shared rows the derivatives of the weighted sum of all
    the outputs. `varies` marks the rows that depend on a shared one.
    """
    for chunk in range(len(weights)):
        _evaluate(program, numbers[chunk], flags[chunk], work)
        weight, block = weights[chunk], results[chunk % len(results)]
        for i in range(len(outputs)):
            row, into = work[outputs[i]], block[i]
            for j in range(len(weight)):
                into[j] += weight[j] * row[j]
        if len(adjoint):
            for i in range(len(outputs)):
                bar = adjoint[outputs[i]]
                for j in range(len(weight)):
                    bar[j] += weight[j]
            _reverse_mode(program, varies, work, adjoint)
