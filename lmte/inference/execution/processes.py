"""Share jobs among processes: the replicates of a simulation, the models of a set, or a sampler's chains."""

from __future__ import annotations

import atexit
import multiprocessing
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from numbers import Integral
from queue import SimpleQueue
from typing import Any

from lmte.errors import LmteError, ModelError

Task = Callable[[Any], Any]
# A job, or its result, with its place in the order of the jobs.
Numbered = tuple[int, Any]
# About what a new process needs to import lmte and load its kernels.
START_SECONDS = 2.0
MAX_WORKERS = 1024
_SECONDS_OF_A_CHUNK = 0.15
_IDLE_SECONDS = 10
# The last pool that ended its work, by the process that started it and its number of workers.
_idle_pool: dict[tuple[int, int], Any] = {}
# A pool that outlived loky's modules would print a traceback as Python ends.
atexit.register(_idle_pool.clear)


def require_whole(name: str, value: object, least: int, most: int) -> None:
    """Refuse an argument that is not a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"{name}={value!r} is not understood. Give a whole number from {least} to {most:,}.")


def cores() -> int:
    """Return the number of cores that this process may use."""
    import loky

    return int(loky.cpu_count())


def usable_workers(workers: int | None) -> int:
    """Return how many processes to use: `workers`, or by default one for each core.

    A daemonic process, such as a worker of `multiprocessing.Pool` or of Dask, may start none and works alone.
    """
    return 1 if multiprocessing.current_process().daemon else workers or cores()


@contextmanager
def process_pool(workers: int) -> Iterator[Executor]:
    """Lend a pool of processes. It is killed if the work fails, and is otherwise kept for the next work.

    The pool is loky's, which unlike Python's needs no `if __name__ == "__main__"` in the user's script. It is
    not loky's reusable pool, since the user's program may be using that.
    """
    import loky

    key = os.getpid(), workers
    if (pool := _idle_pool.pop(key, None)) is None or _is_broken(pool):
        # A terminal sends Ctrl-C to the workers too, and each would print a traceback.
        ignore_ctrl_c = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
        pool = loky.ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, **ignore_ctrl_c)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    _idle_pool.clear()
    _idle_pool[key] = pool


def _is_broken(pool: Executor) -> bool:
    """Say whether a worker of the pool has died."""
    try:
        pool.submit(int)
    except BrokenExecutor:
        return True
    return False


def run_on(
    executor: Executor, task: Task, waiting: deque[Numbered], most_sent: int, cancel: bool = False
) -> Generator[Numbered, None, None]:
    """Send the waiting jobs to an executor, and yield each result as it arrives.

    Sending a task takes a fifth as long as a small fit, so quick jobs go in chunks of several. At most
    `most_sent` chunks are out at a time, and another thread may take from `waiting` meanwhile. With
    `cancel`, those not yet begun are withdrawn if the work ends early.
    """
    sent, done, n_jobs = set[Future[Any]](), SimpleQueue[Future[Any]](), 1
    try:
        while True:
            # The last chunks are small, so that the workers end together.
            while len(sent) < most_sent and (chunk := _take(waiting, min(n_jobs, len(waiting) // most_sent))):
                sent.add(future := executor.submit(_run_chunk, task, chunk))
                future.add_done_callback(done.put)
            if not sent:
                return
            sent.remove(future := done.get())
            results, seconds = future.result()
            n_jobs = min(int(len(results) * _SECONDS_OF_A_CHUNK / max(seconds, 1e-6)), 8 * len(results))
            yield from results
    except BrokenExecutor as error:
        raise LmteError(
            "A worker process died, most often because the system ran out of memory and killed it. Run again "
            "with fewer workers. A study or a bootstrap with a checkpoint goes on from what it had finished."
        ) from error
    finally:
        if cancel:
            for future in sent:
                future.cancel()


def _take(waiting: deque[Numbered], n_jobs: int) -> list[Numbered]:
    """Remove and return the next `n_jobs` jobs: at least one, unless none is left."""
    chunk = []
    with suppress(IndexError):
        for _ in range(max(n_jobs, 1)):
            chunk.append(waiting.popleft())
    return chunk


def _run_chunk(task: Task, chunk: list[Numbered]) -> tuple[list[Numbered], float]:
    """Return the results of some jobs, and the seconds that they took."""
    start = time.perf_counter()
    return [(number, task(job)) for number, job in chunk], time.perf_counter() - start


def map_jobs(task: Task, jobs: Sequence[Any], workers: int | None, finished: Callable[[], Any]) -> list[Any]:
    """Return `task(job)` for each job in order, and call `finished` as each one ends.

    This process is one of the `workers`. With None it works alone, until the pace of the jobs shows that
    other processes would repay the time to start them.
    """
    require_whole("workers", 1 if workers is None else workers, 1, MAX_WORKERS)
    waiting, results = deque(enumerate(jobs)), dict[int, Any]()

    def work_here(until: Callable[[], Any]) -> None:
        """Run waiting jobs in this process, one at a time, until `until()` is true or none is left."""
        while not until() and (chunk := _take(waiting, 1)):
            results.update(_run_chunk(task, chunk)[0])
            finished()

    def work_elsewhere(pool: Executor) -> None:
        """Feed waiting jobs to the pool of other processes, and collect their results."""
        for number, result in run_on(pool, task, waiting, n_others):
            results[number] = result
            finished()

    if workers is None:
        # The first job also loads the kernels, so it says nothing of the pace.
        work_here(until=lambda: len(results) == 1)
        start = time.perf_counter()
        work_here(
            lambda: (time.perf_counter() - start) * len(waiting) > START_SECONDS * (len(results) - 1) > 0
        )
    if len(waiting) > 1 and (n_others := min(usable_workers(workers), len(waiting)) - 1):
        # In this order, a failure kills the pool before the thread that feeds it is waited for.
        with ThreadPoolExecutor(1) as thread, process_pool(n_others) as pool:
            elsewhere = thread.submit(work_elsewhere, pool)
            work_here(until=elsewhere.done)
            elsewhere.result()
    work_here(until=lambda: False)
    return [results[number] for number in range(len(jobs))]
