"""The kernels here evaluate a straight-line program, and apply automatic differentiation to it.

Row i of `program` is (operation, a, b), and computes value i from the earlier values a and b. An operation
with one operand has it in both places. FREE takes free parameter a. A CONSTANT with a above 0 takes number a
of those that the data give, counted from 1. An unknown operation is an error.
"""

import math

import numpy as np

from lmte_kernels.autodiff.dual import Number, chain_rule, exp, log, primal
from lmte_kernels.jit import inlined, kernel, lean_kernel, uniform_kernel

CONSTANT, FREE, ADD, SUBTRACT, MULTIPLY, DIVIDE, EXPIT, EXPIT_NEGATED, EXP, LOG, LOG_FACTORIAL = range(11)
# a log(b), which is 0 if a is, even where b has underflowed.
TIMES_LOG = 11


@kernel
def raise_unknown_operation() -> None:
    """Raise the error for an unknown operation. A lean kernel cannot raise one itself, but passes it on."""
    raise NotImplementedError("The program has an operation that this kernel does not know.")


@inlined
def _digamma(x: Number) -> Number:
    """Return the digamma function, by its recurrence up to 16 and then its asymptotic series."""
    shift = 0.0
    while 0.0 < primal(x) < 16.0:
        shift += 1.0 / x
        x = x + 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return log(x) - 0.5 / x - series - shift


@inlined
def _expit(x: Number, sign: float) -> Number:
    """Return the logistic function of sign * x."""
    probability = 1.0 / (1.0 + math.exp(-sign * primal(x)))
    return chain_rule(x, probability, sign * probability / (1.0 + math.exp(sign * primal(x))))


@inlined
def _result(operation: int, a: Number, b: Number) -> Number:
    """Return the result of one operation on a and b."""
    if operation == MULTIPLY:
        return a * b
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == DIVIDE:
        return a / b
    if operation == TIMES_LOG:
        return a * log(b) if primal(a) != 0.0 else a
    if operation == EXP:
        return exp(a)
    if operation == LOG:
        return log(a)
    if operation == LOG_FACTORIAL:
        return chain_rule(a, math.lgamma(primal(a) + 1.0), _digamma(primal(a) + 1.0))
    if operation not in (EXPIT, EXPIT_NEGATED):
        raise_unknown_operation()
    return _expit(a, 1.0 if operation == EXPIT else -1.0)


@inlined
def _operand_adjoints(
    operation: int, a: Number, b: Number, result: Number, bar: Number
) -> tuple[Number, Number]:
    """Return what `bar`, the adjoint of an operation's result, adds to the adjoints of a and of b."""
    if operation == MULTIPLY:
        return bar * b, bar * a
    if operation == ADD:
        return bar, bar
    if operation == SUBTRACT:
        return bar, 0.0 - bar
    if operation == DIVIDE:
        return bar / b, 0.0 - bar * result / b
    if operation == TIMES_LOG and primal(a) != 0.0:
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
        if operation not in (EXPIT, EXPIT_NEGATED):
            raise_unknown_operation()
        sign = 1.0 if operation == EXPIT else -1.0
        by_a = bar * result * _expit(a, -sign) * sign
    return by_a, chain_rule(bar, 0.0, 0.0)


@lean_kernel
def evaluate(program: np.ndarray, theta: np.ndarray, given: np.ndarray, values: np.ndarray) -> None:
    """Fill `values` at the free parameters `theta`. It already holds the constants that are not `given`."""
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
    """Add to `gradient` the derivatives by the free parameters, by reverse-mode automatic differentiation.

    `adjoint` comes with the direct derivatives of a result by the values, and leaves with the total ones.
    """
    for i in range(len(program) - 1, -1, -1):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        if operation == FREE:
            gradient[a] += adjoint[i]
        elif operation != CONSTANT and adjoint[i] != 0.0:
            by_a, by_b = _operand_adjoints(operation, values[a], values[b], values[i], adjoint[i])
            adjoint[a] += by_a
            adjoint[b] += by_b


@uniform_kernel
def forward_mode(
    program: np.ndarray, seeds: np.ndarray, first: int, duals: np.ndarray, varies: np.ndarray
) -> None:
    """Fill in the derivatives of `duals` by the free parameters from `first` on, seeded by `seeds`.

    This is forward-mode automatic differentiation. Most values of a long study depend on few parameters, so
    only those that depend on the seeded ones are computed, and `varies` marks them. Those that only the last
    call marked are made constant again.
    """
    for i in range(len(program)):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        varied = varies[i]
        if operation == FREE:
            varies[i] = first <= a < first + len(seeds)
        elif operation != CONSTANT:
            varies[i] = varies[a] | varies[b]
        if varies[i]:
            dual = seeds[a - first] if operation == FREE else _result(operation, duals[a], duals[b])
            duals[i] = chain_rule(dual, primal(duals[i]), 1.0)
        elif varied:
            duals[i] = primal(duals[i])


@lean_kernel
def dense_jacobian(program: np.ndarray, values: np.ndarray, jacobian: np.ndarray) -> None:
    """Fill `jacobian`, zero on entry, with the derivatives of every value by every free parameter.

    This is forward mode in all directions at once, which suits a short program.
    """
    for i in range(len(program)):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        if operation == FREE:
            jacobian[i, a] = 1.0
        elif operation != CONSTANT:
            by_a, by_b = _operand_adjoints(operation, values[a], values[b], values[i], 1.0)
            row, of_a, of_b = jacobian[i], jacobian[a], jacobian[b]
            for k in range(len(row)):
                # An infinite derivative must not spoil the parameters that the value does not depend on.
                row[k] = (by_a * of_a[k] if of_a[k] else 0.0) + (by_b * of_b[k] if of_b[k] else 0.0)


@uniform_kernel
def hessian_vector_products(
    program: np.ndarray,
    duals: np.ndarray,
    varies: np.ndarray,
    adjoint: np.ndarray,
    dual_adjoint: np.ndarray,
    is_nonzero: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fill the duals of `gradient` with rows of the Hessian, by forward-over-reverse differentiation.

    `duals` and `varies` are as `forward_mode` left them, and `adjoint` as `reverse_mode` did. `dual_adjoint`
    holds the derivatives of the adjoint that `reverse_mode` was given, in the places that `is_nonzero` marks.
    Those two are left empty.
    """
    for i in range(len(program) - 1, -1, -1):
        operation, a, b = program[i, 0], program[i, 1], program[i, 2]
        is_nonlinear = varies[i] and operation > SUBTRACT and adjoint[i] != 0.0
        if not (is_nonzero[i] or is_nonlinear):
            continue
        bar = chain_rule(dual_adjoint[i], adjoint[i], 1.0)
        dual_adjoint[i], is_nonzero[i] = 0.0, False
        if operation == FREE:
            gradient[a] = bar
        elif operation != CONSTANT:
            by_a, by_b = _operand_adjoints(operation, duals[a], duals[b], duals[i], bar)
            dual_adjoint[a] += by_a
            dual_adjoint[b] += by_b
            is_nonzero[a] = is_nonzero[b] = True


@lean_kernel
def prune(program: np.ndarray, needed: np.ndarray, place: np.ndarray, pruned: np.ndarray) -> int:
    """Copy to `pruned` the rows that the values in the mask `needed` depend on, and return their number.

    The mask is extended to all those rows, and `place` receives the new position of each.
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
