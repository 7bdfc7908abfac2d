"""Run numbered replicates on any executor, with a progress bar and a checkpoint."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, as_completed, wait
from contextlib import closing
from numbers import Integral
from typing import Any

import numpy as np

from lmte.errors import LmteError, ModelError
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.inference.execution.checkpoint import Checkpoint
from lmte.runtime.progress import progress_bar

Record = dict[str, Any]
MAX_REPLICATES = 1_000_000
_SECONDS_OF_A_SHARE = 0.15


def generator_for(seed: int, *replicate: int) -> np.random.Generator:
    """A stream that depends on the replicate alone, not on who runs it or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=replicate))


def attempt(
    fitting: Callable[[], FitRecord], extra: Callable[[FitRecord], Record] = lambda fit: {}
) -> Record:
    """A fit's estimates as plain data, or the reason why there are none."""
    try:
        fit = fitting()
    except (LmteError, np.linalg.LinAlgError) as error:
        return {"failure": str(error)}
    if not fit.converged:
        return {"failure": fit.warnings[0]}
    table = details_of(fit).estimates
    rows = np.column_stack([table.estimate, table.se, table.lower, table.upper]).tolist()
    return {"estimates": dict(zip(table.names, rows))} | extra(fit)


def run_replicates(
    task: Callable[[int], Record],
    replicates: int,
    seed: int,
    identity: Record,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> list[Record]:
    """`identity` describes the work, so that a checkpoint of other work is refused."""
    limits = {
        "replicates": (replicates, 1, MAX_REPLICATES),
        "seed": (seed, 0, 2**63),
        "workers": (1 if workers is None else workers, 1, 1024),
    }
    for name, (value, least, most) in limits.items():
        if not isinstance(value, Integral) or not least <= value <= most:
            raise ModelError(
                f"{name}={value!r} is not understood. Give a whole number from {least} to {most:,}."
            )
    with Checkpoint(checkpoint, identity) as saved:
        waiting = [number for number in range(replicates) if number not in saved.records]
        with (
            progress_bar(replicates, progress, "replicate", replicates - len(waiting)) as bar,
            closing(_results(task, waiting, workers, executor)) as results,
        ):
            for number, record in results:
                saved.add(number, record)
                bar.update()
        return [saved.records[number] for number in range(replicates)]


def _results(task: Callable[[int], Record], numbers: list[int], workers: int | None, executor: Any) -> Any:
    if executor is None:
        # Unlike the standard library's pools, loky's needs no `if __name__ == "__main__"` in the user's
        # script.
        import loky

        workers = workers or loky.cpu_count()
        if workers == 1 or len(numbers) < 2:
            return ((number, task(number)) for number in numbers)
        return _in_shares(task, numbers, loky.get_reusable_executor(workers), workers)
    if hasattr(executor, "get_executor"):
        # A Dask client's own futures are not those of concurrent.futures.
        executor = executor.get_executor()
    return _as_they_finish(task, numbers, executor)


def _in_shares(
    task: Callable[[int], Record], numbers: list[int], executor: Executor, workers: int
) -> Iterator[tuple[int, Record]]:
    """Sending a task takes a fifth as long as a small fit, so quick replicates go several at a time."""
    waiting, running, most = deque(numbers), set[Future[Any]](), 1
    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers:
                # The last shares are small, so that the workers end together.
                size = max(min(most, len(waiting) // (2 * workers)), 1)
                running.add(executor.submit(_timed_share, task, [waiting.popleft() for _ in range(size)]))
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                records, seconds = future.result()
                most = min(int(len(records) * _SECONDS_OF_A_SHARE / max(seconds, 1e-6)), 8 * len(records))
                yield from records
    finally:
        for future in running:
            future.cancel()


def _timed_share(task: Callable[[int], Record], numbers: list[int]) -> tuple[list[tuple[int, Record]], float]:
    start = time.perf_counter()
    return [(number, task(number)) for number in numbers], time.perf_counter() - start


def _as_they_finish(
    task: Callable[[int], Record], numbers: list[int], executor: Executor
) -> Iterator[tuple[int, Record]]:
    futures = {executor.submit(task, number): number for number in numbers}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()
