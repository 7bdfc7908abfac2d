"""Values and exact derivatives of a straight-line program.

Row i of `program` is (operation, a, b); it computes value i from the earlier values a and b. A constant
with a above 0 is number a of those that the data give, counted from 1.
"""

import math

import numpy as np

from lmte_kernels.autodiff.dual import Number, chained, exp, log, plain
from lmte_kernels.jit import inlined, lean_kernel, uniform_kernel

CONSTANT, FREE, ADD, SUBTRACT, MULTIPLY, DIVIDE, EXPIT, EXPIT_NEGATED, EXP, LOG, LOG_FACTORIAL = range(11)
# a log(b), which is 0 if a is, even where b has underflowed.
TIMES_LOG = 11


@inlined
def _digamma(x: Number) -> Number:
    shift = 0.0
    while 0.0 < plain(x) < 16.0:
        shift += 1.0 / x
        x = x + 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return log(x) - 0.5 / x - series - shift


@inlined
def _expit(x: Number, sign: float) -> Number:
    """Of sign * x."""
    probability = 1.0 / (1.0 + math.exp(-sign * plain(x)))
    return chained(x, probability, sign * probability / (1.0 + math.exp(sign * plain(x))))


@inlined
def _result(operation: int, a: Number, b: Number) -> Number:
    if operation == MULTIPLY:
        return a * b
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == DIVIDE:
        return a / b
    if operation == TIMES_LOG:
        return a * log(b) if plain(a) != 0.0 else a
    if operation == EXP:
        return exp(a)
    if operation == LOG:
        return log(a)
    if operation == LOG_FACTORIAL:
        return chained(a, math.lgamma(plain(a) + 1.0), _digamma(plain(a) + 1.0))
    return _expit(a, 1.0 if operation == EXPIT else -1.0)


@inlined
def _passed_back(operation: int, a: Number, b: Number, result: Number, bar: Number) -> tuple[Number, Number]:
    """What the derivative `bar` by the result adds to those by a and by b."""
    if operation == MULTIPLY:
        return bar * b, bar * a
    if operation == ADD:
        return bar, bar
    if operation == SUBTRACT:
        return bar, 0.0 - bar
    if operation == DIVIDE:
        return bar / b, 0.0 - bar * result / b
    if operation == TIMES_LOG and plain(a) != 0.0:
        return bar * result / a, bar * a / b
    if operation == TIMES_LOG:
        by_a = bar
    elif operation == EXP:
        by_a = bar * result
    elif operation == LOG:
        by_a = bar / a
    elif operation == LOG_FACTORIAL:
        by_a = bar * _digamma(a + 1.0)
    else:
        sign = 1.0 if operation == EXPIT else -1.0
        by_a = bar * result * _expit(a, -sign) * sign
    return by_a, chained(bar, 0.0, 0.0)


@lean_kernel
def evaluate(program: np.ndarray, theta: np.ndarray, given: np.ndarray, values: np.ndarray) -> None:
    """Fill `values`, which already holds the other constants."""
    for i in range(len(program)):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        if operation == FREE:
            values[i] = theta[a]
        elif operation != CONSTANT:
            values[i] = _result(operation, values[a], values[b])
        elif a > 0:
            values[i] = given[a - 1]


@lean_kernel
def reverse_mode(program: np.ndarray, values: np.ndarray, adjoint: np.ndarray, gradient: np.ndarray) -> None:
    """Reverse mode: add to `gradient` what the derivatives in `adjoint` imply for the free parameters."""
    for i in range(len(program) - 1, -1, -1):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        if operation == FREE:
            gradient[a] += adjoint[i]
        elif operation != CONSTANT and adjoint[i] != 0.0:
            by_a, by_b = _passed_back(operation, values[a], values[b], values[i], adjoint[i])
            adjoint[a] += by_a
            adjoint[b] += by_b


@uniform_kernel
def vary(program: np.ndarray, seeds: np.ndarray, first: int, duals: np.ndarray, varies: np.ndarray) -> None:
    """Forward mode: give `duals` the derivatives that `seeds` gives the free parameters from `first` on.

    Most values of a long study depend on few parameters. `varies` marks those that depend on the seeded ones,
    and only they are computed, and those that the last call marked are made constant again.
    """
    for i in range(len(program)):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        varied = varies[i]
        if operation == FREE:
            varies[i] = first <= a < first + len(seeds)
        elif operation != CONSTANT:
            varies[i] = varies[a] | varies[b]
        if varies[i]:
            change = seeds[a - first] if operation == FREE else _result(operation, duals[a], duals[b])
            duals[i] = chained(change, plain(duals[i]), 1.0)
        elif varied:
            duals[i] = plain(duals[i])


@lean_kernel
def gradients(program: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    """Forward mode for a short program, by all the free parameters at once: a row of `slopes` for each value.

    They are 0 at first.
    """
    for i in range(len(program)):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        if operation == FREE:
            slopes[i, a] = 1.0
        elif operation != CONSTANT:
            by_a, by_b = _passed_back(operation, values[a], values[b], values[i], 1.0)
            row, of_a, of_b = slopes[i], slopes[a], slopes[b]
            for k in range(len(row)):
                # An infinite slope must not spoil the parameters that the value does not depend on.
                row[k] = (by_a * of_a[k] if of_a[k] else 0.0) + (by_b * of_b[k] if of_b[k] else 0.0)


@uniform_kernel
def hessian_vector_products(
    program: np.ndarray,
    duals: np.ndarray,
    varies: np.ndarray,
    adjoint: np.ndarray,
    changes: np.ndarray,
    changed: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The derivatives of `reverse_mode` along those of `vary`, into the duals of `gradient`.

    `adjoint` is as `reverse_mode` left it. `changes` holds the derivatives of what it was given, in the places
    that `changed` marks; both are left empty.
    """
    for i in range(len(program) - 1, -1, -1):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        curved = varies[i] and operation > SUBTRACT and adjoint[i] != 0.0
        if not (changed[i] or curved):
            continue
        bar = chained(changes[i], adjoint[i], 1.0)
        changes[i], changed[i] = 0.0, False
        if operation == FREE:
            gradient[a] = bar
        elif operation != CONSTANT:
            by_a, by_b = _passed_back(operation, duals[a], duals[b], duals[i], bar)
            changes[a] += by_a
            changes[b] += by_b
            changed[a] = changed[b] = True


@lean_kernel
def prune(program: np.ndarray, needed: np.ndarray, place: np.ndarray, pruned: np.ndarray) -> int:
    """Extend the mask `needed` to all that those values depend on, and copy their rows. Returns how many.

    `place` receives the new position of each.
    """
    for i in range(len(program) - 1, -1, -1):
        if needed[i] and program[i, 0] > FREE:
            needed[program[i, 1]] = needed[program[i, 2]] = True
    kept = 0
    for i in range(len(program)):
        if needed[i]:
            operation, a, b = program[i, 0], program[i, 1], program[i, 2]
            if operation > FREE:
                a, b = place[a], place[b]
            pruned[kept, 0], pruned[kept, 1], pruned[kept, 2] = operation, a, b
            place[i], kept = kept, kept + 1
    return kept
