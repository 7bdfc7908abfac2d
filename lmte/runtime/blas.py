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

_lock = threading.Lock()
# For each piece of work under way: the libraries' own numbers of threads.
_active: list[list[int]] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, silence numpy's warnings from rejected steps, and show progress.

    The limit is the whole process's, so the first thread in sets it and the last one out lifts it.
    """
    with _lock:
        _active.append(_active[0] if _active else _set_threads([1] * len(_libraries())))
    try:
        with np.errstate(all="ignore"), showing_progress():
            yield
    finally:
        with _lock:
            original = _active.pop()
            if not _active:
                _set_threads(original)


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(numbers: list[int]) -> list[int]:
    """Set each BLAS library's number of threads, and return the numbers that were set before."""
    before = [library.num_threads for library in _libraries()]
    for library, old, new in zip(_libraries(), before, numbers):
        if None not in (old, new) and old != new:
            library.set_num_threads(new)
            # In threadpoolctl 3.8, the thread that set OpenBLAS's limit shuts out others until it lets go.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()
    return before
