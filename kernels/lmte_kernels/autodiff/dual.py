"""Dual numbers give Numba forward-mode automatic differentiation: each is a value with its derivatives in 15
directions.

A kernel that is given arrays of duals in place of floats is compiled again, and then also carries the
derivatives of all that it computes. So the kernels of the gradient give the Hessian too. A dual is one LLVM
vector, with the value in lane 0, which becomes whatever packed instructions the machine has. The functions
that take a `builder` emit that LLVM code.
"""

import math
import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numba.extending import typeof_impl as typeof

from lmte_kernels.jit import inlined
from lmte_kernels.numba_internals import safe_conversion

# A float or a dual, inside a kernel.
Number = Any

LANES = 16
DIRECTIONS = LANES - 1
_STORAGE = np.dtype([("lanes", np.float64, LANES)])
_CACHE_LINE = 8  # in floats
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_VECTOR, [0.0] * LANES)
_FIRST = ir.Constant(ir.IntType(32), 0)
_FUSABLE = ("contract",)


class Duals(np.ndarray):
    """Numba takes an array of this class for one of duals. Python reads and writes it through `lanes`."""


def new_duals(shape: int | tuple[int, ...]) -> np.ndarray:
    """Return an array of zeros, placed so that no dual straddles more cache lines than it must."""
    n_floats = LANES * (shape if isinstance(shape, int) else math.prod(shape))
    floats = np.zeros(n_floats + _CACHE_LINE)
    first = -(addressof(c_char.from_buffer(floats.data)) // floats.itemsize) % _CACHE_LINE
    return Duals(shape, _STORAGE, floats, first * floats.itemsize)


def lanes(duals: np.ndarray) -> np.ndarray:
    """Return a view of duals as floats, with one more axis: the value, and then the derivatives."""
    return np.ndarray((*duals.shape, LANES), np.float64, duals)


class _Dual(types.Type):
    """This is Numba's type for one dual. A float converts to it, as a constant."""

    def unify(self, context: Any, other: Any) -> Any:
        """Make a variable a dual if it also holds floats, so that a sum may start from 0.0."""
        return self if isinstance(other, types.Float) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return safe_conversion(context) if isinstance(other, types.Float) else None


_DUAL = _Dual("dual")
register_model(_Dual)(lambda manager, dual: models.PrimitiveModel(manager, dual, _VECTOR))
typeof.register(Duals)(lambda array, _: types.Array(_DUAL, array.ndim, "C", aligned=False))


def _value(builder: Any, dual: Any) -> Any:
    return builder.extract_element(dual, _FIRST)


def _with_value(builder: Any, dual: Any, value: Any) -> Any:
    return builder.insert_element(dual, value, _FIRST)


def _scaled(builder: Any, dual: Any, factor: Any) -> Any:
    """Emit the product of every lane with a float."""
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
    spread = builder.shuffle_vector(_with_value(builder, _ZEROS, factor), _ZEROS, everywhere)
    return builder.fmul(dual, spread, flags=_FUSABLE)


def _as_dual(builder: Any, x: Any) -> Any:
    return x if x.type == _VECTOR else _with_value(builder, _ZEROS, x)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(_as_dual(builder, a), _as_dual(builder, b), flags=_FUSABLE)


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(_as_dual(builder, a), _as_dual(builder, b), flags=_FUSABLE)


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    """Emit the product rule."""
    if a.type != _VECTOR:
        return _scaled(builder, b, a)
    if b.type != _VECTOR:
        return _scaled(builder, a, b)
    # The product of the two values must be counted only once.
    b_derivatives = _with_value(builder, b, ir.Constant(ir.DoubleType(), 0.0))
    first = _scaled(builder, a, _value(builder, b))
    return _add(builder, first, _scaled(builder, b_derivatives, _value(builder, a)))


def _divide(builder: Any, a: Any, b: Any) -> Any:
    """Emit the quotient rule."""
    a, b = _as_dual(builder, a), _as_dual(builder, b)
    reciprocal = builder.fdiv(ir.Constant(ir.DoubleType(), 1.0), _value(builder, b))
    quotient = builder.fmul(_value(builder, a), reciprocal)
    derivatives = _scaled(builder, _subtract(builder, a, _scaled(builder, b, quotient)), reciprocal)
    return _with_value(builder, derivatives, quotient)


def _define(operation: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Let an arithmetic `operation` take a dual on either side, or on both. `emit` writes its LLVM code."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda a, b: _DUAL if _DUAL in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Its loops are packed already. Unrolling them would only lengthen the compilation.
        builder.function.attributes.add("optsize")
        a, b = (
            x if kind == _DUAL else context.cast(builder, x, kind, types.float64)
            for x, kind in zip(arguments, signature.args)
        )
        return emit(builder, a, b)

    for pair in ((_Dual, _Dual), (_Dual, types.Number), (types.Number, _Dual)):
        lower_builtin(operation, *pair)(lower)


for _name, _emit in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define(getattr(operator, _name), _emit)
    _define(getattr(operator, "i" + _name), _emit)
lower_cast(types.Float, _Dual)(lambda context, builder, source, target, x: _as_dual(builder, x))


def primal(x: Number) -> float:
    """Return the value of a dual without its derivatives, or a float as it is."""
    return x


def chain_rule(x: Number, value: float, derivative: float) -> Number:
    """Return f(x), given the value and the derivative of f at primal(x). For a float it is the value."""
    return value


type_callable(primal)(lambda context: lambda x: types.float64)
lower_builtin(primal, types.Float)(lambda context, builder, signature, x: x[0])
lower_builtin(primal, _Dual)(lambda context, builder, signature, x: _value(builder, *x))
type_callable(chain_rule)(lambda context: lambda x, value, derivative: x)
lower_builtin(chain_rule, types.Float, types.Float, types.Float)(lambda context, builder, signature, x: x[1])


@lower_builtin(chain_rule, _Dual, types.Float, types.Float)
def _lower_chain_rule(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x, value, derivative = arguments
    return _with_value(builder, _scaled(builder, x, derivative), value)


@inlined
def exp(x: Number) -> Number:
    """Return the exponential of a float or a dual."""
    value = math.exp(primal(x))
    return chain_rule(x, value, value)


@inlined
def log(x: Number) -> Number:
    """Return the logarithm of a float or a dual."""
    return chain_rule(x, math.log(primal(x)), 1.0 / primal(x))
