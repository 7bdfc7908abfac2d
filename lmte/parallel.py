"""Share numbered pieces of one computation among threads.

The pieces depend on the problem alone, and their results are combined in order, so that no result depends
on the number of cores.
"""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import numba

Result = TypeVar("Result")

# Each thread has working arrays of its own, and beyond this many the memory is the limit, not the cores.
MAX_THREADS = 8


def is_worker() -> bool:
    """Whether this is a thread or a process that another has started."""
    return threading.current_thread() is not threading.main_thread() or bool(multiprocessing.parent_process())


def thread_count() -> int:
    """One in a worker of any kind, since whoever started the workers has shared out the cores already."""
    return 1 if is_worker() else min(numba.config.NUMBA_NUM_THREADS, MAX_THREADS)  # type: ignore[attr-defined]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, and so needs a pool of its own."""
    return ThreadPoolExecutor(MAX_THREADS - 1, thread_name_prefix="lmte")


def in_threads(work: Callable[[int, int], Result], pieces: int, most: int = MAX_THREADS) -> list[Result]:
    """`work(piece, thread)` for each piece, on at most `most` threads. The caller's is thread 0.

    After an error or Ctrl-C, the other threads finish only the pieces that they have begun.
    """
    threads = min(pieces, most)
    if threads < 2 or (threads := min(threads, thread_count())) < 2:
        return [work(piece, 0) for piece in range(pieces)]
    waiting, lock, stopped = iter(range(pieces)), threading.Lock(), threading.Event()
    results: dict[int, Result] = {}

    def take_pieces(thread: int) -> None:
        try:
            while not stopped.is_set():
                with lock:
                    piece = next(waiting, None)
                if piece is None:
                    return
                results[piece] = work(piece, thread)
        finally:
            stopped.set()

    pool = _pool(os.getpid())
    others = [pool.submit(copy_context().run, take_pieces, thread) for thread in range(1, threads)]
    try:
        take_pieces(0)
    finally:
        for other in others:
            if not other.cancel():
                other.result()
    return [results[piece] for piece in range(pieces)]
