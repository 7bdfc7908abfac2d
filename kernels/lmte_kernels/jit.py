"""The one place that holds the compiler's options."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Serial and without the interpreter lock, so that kernels are safe under threads and fork alike.
# No fastmath: the kernels rely on NaN and infinity to signal a failed solve.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


class _RecoveringCache(FunctionCache):
    """A crash or a full disk leaves empty or cut files in the cache. They must cost only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # Unpickling damaged bytes can raise nearly anything. An empty index lets the files be rewritten.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    compiled: Any = numba.njit(**_OPTIONS)(function)
    # If no folder is writable, every process compiles for itself. With NUMBA_DISABLE_JIT there is no cache.
    with suppress(RuntimeError):
        if compiled is not function:
            compiled._cache = _RecoveringCache(function)
    return cast(Function, compiled)
