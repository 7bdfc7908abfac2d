"""The one place that holds the compiler's options."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Serial and without the interpreter lock, so that kernels are safe under threads and fork alike.
# No fastmath: the kernels rely on NaN and infinity to signal a failed solve.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Counting references to arrays would cost more than the arithmetic of a short loop, to run and to compile.
# Nor has such a loop any array expression for Numba to rewrite.
_LEAN: dict[str, Any] = {"_nrt": False, "no_rewrites": True}
_njit: Any = numba.njit  # its stubs lack some of the options


@cache
def _sources() -> int:
    """Numba itself looks only at a kernel's own file, and would miss an edit to what it calls."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))))


class _RecoveringCache(FunctionCache):
    """A crash or a full disk leaves empty or cut files in the cache. They must cost only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first load the whole compiler, where compiled code needs only the runtime.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:
            # Unpickling damaged bytes can raise nearly anything. An empty index lets the files be rewritten.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _sources()

    def is_empty(self) -> bool:
        """Of code compiled from the present sources."""
        with suppress(Exception):
            return all(sources != _sources() for _, sources in self._cache_file._load_index())
        return False

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def kernel(function: Function, **options: bool) -> Function:
    compiled: Any = _njit(**_OPTIONS, **options)(function)
    # If no folder is writable, every process compiles for itself. With NUMBA_DISABLE_JIT there is no cache.
    with suppress(RuntimeError):
        if compiled is not function:
            compiled._cache = _RecoveringCache(function)
    return cast(Function, compiled)


def awaits_cache(uniform: Any) -> bool:
    """Whether a uniform kernel is still to be compiled, and could come through its cache."""
    compiled = getattr(uniform, "__wrapped__", None)
    store = getattr(compiled, "_cache", None)
    return isinstance(store, _RecoveringCache) and not cast(Any, compiled).signatures and store.is_empty()


def lean_kernel(function: Function) -> Function:
    """One that allocates nothing."""
    return kernel(function, **_LEAN)


def uniform_kernel(function: Function) -> Function:
    """A lean one whose arguments have the same types in every call, so that only the first are inspected.

    Inspecting tuples of arrays, or duals, takes as long as a small problem's arithmetic.
    """
    compiled: Any = lean_kernel(function)
    entry: Any = None

    @wraps(compiled, updated=())
    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = compiled.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return function if compiled is function else cast(Function, call)


def subroutine(function: Function) -> Function:
    """A lean one that only kernels call. It is cached as a part of them."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS, **_LEAN)(function)


def inlined(function: Function) -> Function:
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS, **_LEAN)(function)


def inline_always(function: Function) -> Function:
    """Not compiled by itself. Each level of calls optimises all below it again, and this spares one."""
    return _njit(inline="always", **_OPTIONS, **_LEAN)(function)
