"""Every private or undocumented name of Numba that lmte uses is here, with a fallback on the public API.

Without them the results are the same, but Numba's public cache looks only at a kernel's
file: an edit to a callee in another file then goes unnoticed until the cache is deleted. Nor does that cache
recover from damaged files, and Ctrl-C may be lost while a kernel compiles.
"""

import pkgutil
import signal
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba


def _find(name: str) -> Any:
    """Return what "module:attribute" names in numba.core, or None if this version of Numba lacks it."""
    with suppress(ImportError, AttributeError):
        return pkgutil.resolve_name(f"numba.core.{name}")


_TARGET_OPTIONS = _find("cpu:CPUTargetOptions")
_SAFE_CONVERSION = _find("typeconv:Conversion.safe")
_initialise_runtime = _find("runtime:rtsys.initialize")
_FunctionCache: Any = _find("caching:FunctionCache") or object
_CACHE_METHODS = {"load_overload", "_load_overload", "save_overload", "_index_key", "flush", "disable"}
_CAN_EXTEND_CACHE = _initialise_runtime is not None and _CACHE_METHODS.issubset(dir(_FunctionCache))


def _if_known(*names: str, value: bool = True) -> dict[str, bool]:
    """Return those of some options of `njit` that this version of Numba has, each set to `value`."""
    return {name: value for name in names if hasattr(_TARGET_OPTIONS, name)}


NO_C_CALLERS = _if_known("no_cfunc_wrapper")
NO_PYTHON_CALLERS = _if_known("no_cpython_wrapper")
FORCE_INLINE = _if_known("forceinline")
# Counting references to arrays would cost more than the arithmetic of a short loop, to run and to compile.
# Nor has such a loop any array expression for Numba to rewrite.
NO_ALLOCATION = _if_known("_nrt", value=False) | _if_known("no_rewrites")


def safe_conversion(typing_context: Any) -> Any:
    """Return Numba's rating of a conversion that loses nothing, such as that of an int32 to a float64."""
    return _SAFE_CONVERSION or typing_context.can_convert(numba.int32, numba.float64)


@cache
def _source_checksum() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))))


class _RecoveringCache(_FunctionCache):
    """This cache notices an edit to any kernel, and compiles again if a crash has left its files damaged."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first load the whole compiler, where compiled code needs only the runtime.
        _initialise_runtime(target_context)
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
        return super()._index_key(sig, codegen), _source_checksum()

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def cached_njit(function: Callable[..., Any], **options: Any) -> Any:
    """Return `numba.njit` of a function, with its machine code cached on disk if any folder is writable."""
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):
        if _CAN_EXTEND_CACHE and hasattr(compiled, "_cache"):
            compiled._cache = _RecoveringCache(function)
        else:
            compiled = numba.njit(cache=True, **options)(function)
    with suppress(AttributeError):
        compiled.compile = partial(_with_ctrl_c_deferred, compiled.compile)
    return compiled


def _with_ctrl_c_deferred(work: Callable[..., Any], *arguments: Any) -> Any:
    """Return `work(*arguments)`, and only then act on any Ctrl-C that came meanwhile.

    LLVM calls back into Python as it compiles or loads code. A KeyboardInterrupt there is swallowed, and can
    leave the code half made.
    """
    handler, received = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        return work(*arguments)
    try:
        signal.signal(signal.SIGINT, lambda *details: received.append(details))
        return work(*arguments)
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])


def awaits_cache(uniform_kernel: Any) -> bool:
    """Say whether a uniform kernel is known to be neither compiled nor cached, and to have a cache."""
    compiled = uniform_kernel.__wrapped__
    with suppress(Exception):
        if isinstance(compiled._cache, _RecoveringCache) and not compiled.signatures:
            index = compiled._cache._cache_file._load_index()
            return all(checksum != _source_checksum() for _, checksum in index)
    return False


def entry_point(compiled: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Return the machine code for arguments of these types, which checks none; or else the kernel itself."""
    entry = compiled.compile(tuple(map(numba.typeof, arguments))) if hasattr(compiled, "compile") else None
    return entry if callable(entry) else compiled
