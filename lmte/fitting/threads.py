"""The surroundings in which numerical work runs."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from lmte import collector
from lmte.progress import showing_progress

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_active: list[Any] = []


@contextmanager
def numerical_work() -> Iterator[None]:
    """One BLAS thread, so that results do not depend on the cores; and no warnings from rejected steps.

    The limit is the whole process's, so the first thread in sets it and the last one out lifts it.
    """
    with _lock:
        _active.append(_active[0] if _active else _controller().limit(limits=1, user_api="blas"))
        _give_up_control()
    try:
        with np.errstate(all="ignore"), collector.paused(), showing_progress():
            yield
    finally:
        with _lock:
            limiter = _active.pop()
            if not _active:
                limiter.restore_original_limits()
                _give_up_control()


def _give_up_control() -> None:
    """In threadpoolctl 3.8, the thread that set OpenBLAS's limit shuts out the others until it lets go."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
