"""Run numbered replicates on any executor, with a progress bar and a checkpoint."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import closing
from numbers import Integral
from typing import Any

import numpy as np

from lmte.errors import LmteError, ModelError
from lmte.fitting.record import FitRecord, details_of
from lmte.inference.checkpoint import Checkpoint
from lmte.progress import progress_bar

Record = dict[str, Any]
MAX_REPLICATES = 1_000_000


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
        executor = loky.get_reusable_executor(workers)
    elif hasattr(executor, "get_executor"):
        # A Dask client's own futures are not those of concurrent.futures.
        executor = executor.get_executor()
    return _as_they_finish(task, numbers, executor)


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
