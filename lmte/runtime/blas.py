"""Numerical work runs with BLAS held to one thread, so that results do not depend on the cores."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from lmte.runtime.progress import showing_progress

_lock = threading.RLock()
# The pieces of work under way, and the number of threads that each library had before the first of them.
_holders: set[object] = set()
_original: dict[Any, int] = {}


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, silence numpy's warnings from rejected steps, and show progress.

    The limit is the whole process's, so the first thread in sets it and the last one out lifts it.
    """
    holder, handling = object(), np.geterr()
    try:
        _hold(holder)
        with showing_progress():
            yield
    finally:
        try:
            _release(holder, handling)
        except KeyboardInterrupt:
            _release(holder, handling)
            raise


def _hold(holder: object) -> None:
    """Silence numpy in this thread, and limit BLAS unless other work has."""
    np.seterr(all="ignore")
    with _lock:
        _holders.add(holder)
        if not _original:
            for library in _libraries():
                if (threads := library.num_threads) not in (None, 1):
                    _original[library] = threads
                    _set_threads(library, 1)


def _release(holder: object, handling: Any) -> None:
    """Undo as much of `_hold` as was done. Ctrl-C can cut either short, so this is safe to repeat."""
    np.seterr(**handling)
    with _lock:
        _holders.discard(holder)
        if not _holders:
            for library, threads in _original.items():
                _set_threads(library, threads)
            _original.clear()


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: Any, threads: int) -> None:
    library.set_num_threads(threads)
    # In threadpoolctl 3.8, the thread that set OpenBLAS's limit shuts out others until it lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()
