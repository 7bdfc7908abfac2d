"""Share a list of jobs among the cores, if that is worth starting processes for."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar

from lmte.errors import ModelError

Job = TypeVar("Job")
Result = TypeVar("Result")
# About what a new process needs to import lmte and load its kernels.
START_SECONDS = 2.0


def require_whole(name: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"{name}={value!r} is not understood. Give a whole number from {least} to {most:,}.")


def shared_out(
    task: Callable[[Job], Result], jobs: Sequence[Job], workers: int | None, finished: Callable[[], Any]
) -> list[Result]:
    """The results, in order. This process is one of the `workers`.

    With None it works alone until the pace of the jobs shows that other cores would help.
    """
    require_whole("workers", 1 if workers is None else workers, 1, 1024)
    waiting, results = deque(range(len(jobs))), dict[int, Result]()

    def work(run: Callable[[Job], Result], enough: Callable[[], bool] = lambda: False) -> None:
        while not enough():
            try:
                number = waiting.popleft()
            except IndexError:
                return
            results[number] = run(jobs[number])
            finished()

    if workers is None:
        # The first job also loads the kernels, so it says nothing of the pace.
        work(task, lambda: len(results) == 1)
        start = time.perf_counter()
        work(
            task,
            lambda: (time.perf_counter() - start) * len(waiting) > START_SECONDS * (len(results) - 1) > 0,
        )
    if len(waiting) > 1 and (helpers := min(workers or cores(), len(waiting)) - 1):
        import loky

        pool = loky.get_reusable_executor(helpers)
        with ThreadPoolExecutor(helpers) as threads:
            feeding = [
                threads.submit(work, lambda job: pool.submit(task, job).result()) for _ in range(helpers)
            ]
            try:
                work(task, lambda: any(own.done() and own.exception() for own in feeding))
                for own in feeding:
                    own.result()
            except BaseException:
                waiting.clear()
                pool.shutdown(kill_workers=True)
                raise
    work(task)
    return [results[number] for number in range(len(jobs))]


def cores() -> int:
    import loky

    return int(loky.cpu_count())
