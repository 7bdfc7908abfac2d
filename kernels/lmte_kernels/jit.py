"""The decorators here compile the kernels with Numba, and hold the compiler's options."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba

from lmte_kernels import numba_internals as internals

Function = TypeVar("Function", bound=Callable[..., Any])

# False with NUMBA_DISABLE_JIT=1. Kernels then run as Python, for a debugger, and there are no dual numbers.
IS_COMPILING = numba.extending.is_jitted(numba.njit(lambda: None))
# Serial and without the interpreter lock, so that kernels are safe under threads and fork alike.
# No fastmath: the kernels rely on NaN and infinity to signal a failed solve.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", **internals.NO_C_CALLERS}
_LEAN = _OPTIONS | internals.NO_ALLOCATION
_njit: Any = numba.njit  # its stubs lack some of the options


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls."""
    return internals.cached_njit(function, **_OPTIONS)


def lean_kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls, and that allocates nothing."""
    return internals.cached_njit(function, **_LEAN)


def uniform_kernel(function: Function) -> Function:
    """Compile a lean kernel whose arguments have the same types in every call, and inspect only the first.

    Inspecting tuples of arrays, or duals, takes as long as a small problem's arithmetic.
    """
    compiled, entry = lean_kernel(function), None

    @wraps(compiled, updated=())
    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = internals.entry_point(compiled, arguments)
        return entry(*arguments)

    return cast(Function, call)


def subroutine(function: Function) -> Function:
    """Compile a function that allocates nothing and that only kernels call. It is cached as part of them."""
    return _njit(**_LEAN, **internals.NO_PYTHON_CALLERS)(function)


def inlined(function: Function) -> Function:
    """Compile a subroutine once, and have LLVM copy its code into each caller."""
    return _njit(**_LEAN, **internals.NO_PYTHON_CALLERS, **internals.FORCE_INLINE)(function)


def inline_always(function: Function) -> Function:
    """Have Numba copy a subroutine into each caller before compiling either.

    Each level of calls optimises all below it again, and this spares one.
    """
    return _njit(inline="always", **_LEAN)(function)
