"""The one place that holds the compiler's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Serial and without the interpreter lock, so that kernels are safe under threads and fork alike.
# No fastmath: the kernels rely on NaN and infinity to signal a failed solve.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # No folder is writable, so compile in every process instead.
        return cast(Function, numba.njit(**_OPTIONS)(function))
