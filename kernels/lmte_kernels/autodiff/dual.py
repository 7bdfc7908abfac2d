"""Dual numbers for Numba: a value together with its derivatives in 15 directions.

A kernel that is given arrays of duals in place of floats is compiled again, and then also carries the
derivatives of all that it computes. So the kernels of the gradient give the Hessian too. A dual is one
LLVM vector, with the value in lane 0, which becomes whatever packed instructions the machine has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numba.extending import typeof_impl as typeof

from lmte_kernels.autodiff.dual_arrays import LANES, Duals, PlainDual
from lmte_kernels.jit import inlined

# A float or a dual, inside a kernel.
Number = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_VECTOR, [0.0] * LANES)
_FIRST = ir.Constant(ir.IntType(32), 0)
_FUSABLE = ("contract",)


class _Dual(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        """A sum may start from 0.0."""
        return self if isinstance(other, types.Float) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None


_DUAL = _Dual("dual")
register_model(_Dual)(lambda manager, dual: models.PrimitiveModel(manager, dual, _VECTOR))
typeof.register(Duals)(lambda array, _: types.Array(_DUAL, array.ndim, "C", aligned=False))


def _value(builder: Any, dual: Any) -> Any:
    return builder.extract_element(dual, _FIRST)


def _with_value(builder: Any, dual: Any, value: Any) -> Any:
    return builder.insert_element(dual, value, _FIRST)


def _scaled(builder: Any, dual: Any, factor: Any) -> Any:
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
    if a.type != _VECTOR:
        return _scaled(builder, b, a)
    if b.type != _VECTOR:
        return _scaled(builder, a, b)
    change = _with_value(builder, b, ir.Constant(ir.DoubleType(), 0.0))
    return _add(
        builder, _scaled(builder, a, _value(builder, b)), _scaled(builder, change, _value(builder, a))
    )


def _divide(builder: Any, a: Any, b: Any) -> Any:
    a, b = _as_dual(builder, a), _as_dual(builder, b)
    reciprocal = builder.fdiv(ir.Constant(ir.DoubleType(), 1.0), _value(builder, b))
    quotient = builder.fmul(_value(builder, a), reciprocal)
    change = _scaled(builder, _subtract(builder, a, _scaled(builder, b, quotient)), reciprocal)
    return _with_value(builder, change, quotient)


def _define(operation: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Let `operation` take a dual on either side, or on both."""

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


def plain(x: Number) -> float:
    """The value without its derivatives, for comparisons."""
    return x.lanes[0] if isinstance(x, PlainDual) else x


def chained(x: Number, value: float, slope: float) -> Number:
    """The chain rule: f(x), given the value and the slope of f at plain(x)."""
    return x.chained(value, slope) if isinstance(x, PlainDual) else value


type_callable(plain)(lambda context: lambda x: types.float64)
lower_builtin(plain, types.Float)(lambda context, builder, signature, x: x[0])
lower_builtin(plain, _Dual)(lambda context, builder, signature, x: _value(builder, *x))
type_callable(chained)(lambda context: lambda x, value, slope: x)
lower_builtin(chained, types.Float, types.Float, types.Float)(lambda context, builder, signature, x: x[1])


@lower_builtin(chained, _Dual, types.Float, types.Float)
def _chain_rule(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x, value, slope = arguments
    return _with_value(builder, _scaled(builder, x, slope), value)


@inlined
def exp(x: Number) -> Number:
    value = math.exp(plain(x))
    return chained(x, value, value)


@inlined
def log(x: Number) -> Number:
    return chained(x, math.log(plain(x)), 1.0 / plain(x))
