"""Share numbered pieces of one computation among threads.

The pieces depend on the problem alone, and their results are combined in order, so that no result depends
on the number of cores.
"""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import numba
import numpy as np

Result = TypeVar("Result")

# Each thread has working arrays of its own, and beyond this many the memory is the limit, not the cores.
MAX_THREADS = 8


def is_worker() -> bool:
    """Say whether this is a thread or a process that another has started."""
    return threading.current_thread() is not threading.main_thread() or bool(multiprocessing.parent_process())


def thread_count() -> int:
    """Return how many threads a computation may use.

    It is one in a worker of any kind, since whoever started the workers has shared out the cores already.
    """
    return 1 if is_worker() else min(numba.config.NUMBA_NUM_THREADS, MAX_THREADS)  # type: ignore[attr-defined]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the pool of threads of a process. A forked process inherits no threads, and needs a new pool."""
    return ThreadPoolExecutor(MAX_THREADS - 1, thread_name_prefix="lmte")


class _Abandoned(BaseException):
    """This exception ends a piece whose result is no longer wanted."""


# Within the pieces of a computation that threads share: whether any of them has failed.
_failed: ContextVar[threading.Event | None] = ContextVar("failed", default=None)


def stop_if_abandoned() -> None:
    """End this thread's piece if another piece of the same computation has failed."""
    if (failed := _failed.get()) is not None and failed.is_set():
        raise _Abandoned


def in_threads(work: Callable[[int, int], Result], pieces: int, most: int = MAX_THREADS) -> list[Result]:
    """Return `work(piece, thread)` for each piece, on at most `most` threads. The caller's is thread 0.

    A piece starts no further threads. After an error or Ctrl-C, the others end with the pieces that they have
    begun, or sooner if those call `stop_if_abandoned`.
    """
    threads = min(pieces, most)
    if threads < 2 or _failed.get() is not None or (threads := min(threads, thread_count())) < 2:
        return [work(piece, 0) for piece in range(pieces)]
    waiting, lock, failed = iter(range(pieces)), threading.Lock(), threading.Event()
    results: dict[int, Result] = {}
    # Before NumPy 2 these belong to the thread, not to the context.
    handling = np.geterr()

    def take_pieces(thread: int) -> None:
        """Work on one waiting piece after another, until none is left or any thread has failed."""
        _failed.set(failed)
        try:
            with np.errstate(**handling), suppress(_Abandoned):
                while not failed.is_set():
                    with lock:
                        piece = next(waiting, None)
                    if piece is None:
                        return
                    results[piece] = work(piece, thread)
        except BaseException:
            failed.set()
            raise

    pool = _pool(os.getpid())
    others = [pool.submit(copy_context().run, take_pieces, thread) for thread in range(1, threads)]
    try:
        copy_context().run(take_pieces, 0)
        for other in others:
            if not other.cancel():
                other.result()
    except BaseException:
        failed.set()
        wait([other for other in others if not other.cancel()])
        raise
    return [results[piece] for piece in range(pieces)]
