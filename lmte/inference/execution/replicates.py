"""Run numbered replicates on any executor, with a progress bar and a checkpoint."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np

from lmte.errors import LmteError
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.inference.execution.checkpoint import Checkpoint, JsonDict
from lmte.inference.execution.processes import (
    MAX_WORKERS,
    process_pool,
    require_whole,
    run_on,
    usable_workers,
)
from lmte.runtime.progress import progress_bar

MAX_REPLICATES = 1_000_000


def generator_for(seed: int, *replicate: int) -> np.random.Generator:
    """Return a stream of random numbers that depends on the replicate alone, not on who runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=replicate))


def attempt(
    fitting: Callable[[], FitRecord], extra: Callable[[FitRecord], JsonDict] = lambda fit: {}
) -> JsonDict:
    """Run a fit, and return its estimates with what `extra` takes from it, or the reason why it failed."""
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
    task: Callable[[int], JsonDict],
    replicates: int,
    seed: int,
    identity: JsonDict,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> list[JsonDict]:
    """Return `task(number)` for each replicate in order, running only those that the checkpoint lacks.

    `identity` describes the work, so that the checkpoint of other work is refused.
    """
    require_whole("replicates", replicates, 1, MAX_REPLICATES)
    require_whole("seed", seed, 0, 2**63)
    require_whole("workers", 1 if workers is None else workers, 1, MAX_WORKERS)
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


def _results(
    task: Callable[[int], JsonDict], numbers: list[int], workers: int | None, executor: Any
) -> Generator[tuple[int, JsonDict], None, None]:
    """Yield each replicate's number and result as it ends: on the user's executor, in a pool, or here."""
    waiting = deque(zip(numbers, numbers))
    if executor is not None:
        # A Dask client's own futures are not those of concurrent.futures.
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        # Its number of workers is unknown, so it gets every replicate at once.
        yield from run_on(executor, task, waiting, len(numbers), cancel=True)
    elif (workers := usable_workers(workers)) == 1 or len(numbers) < 2:
        yield from ((number, task(number)) for number in numbers)
    else:
        with process_pool(workers) as pool:
            yield from run_on(pool, task, waiting, 2 * workers)
