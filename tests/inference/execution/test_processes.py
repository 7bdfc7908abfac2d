"""The sharing of jobs among processes."""

import os
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import pytest

from lmte.inference.execution import processes


@pytest.mark.parametrize(("seconds", "largest"), [(0.0, 1), (100.0, 9)])
def test_only_quick_replicates_are_sent_several_at_a_time(seconds, largest, monkeypatch):
    monkeypatch.setattr(processes, "_SECONDS_OF_A_CHUNK", seconds)
    sizes, timed = [], processes._run_chunk
    monkeypatch.setattr(
        processes, "_run_chunk", lambda task, jobs: sizes.append(len(jobs)) or timed(task, jobs)
    )
    with ThreadPoolExecutor(1) as worker:
        found = sorted(
            processes.run_on(worker, lambda number: {"square": number**2}, deque(enumerate(range(200))), 4)
        )
    assert found == [(number, {"square": number**2}) for number in range(200)]
    assert min(max(sizes), 9) == largest and sizes[0] == sizes[-1] == 1


def test_processes_start_only_for_long_work(monkeypatch):
    def process(seconds):
        time.sleep(seconds)
        return os.getpid()

    monkeypatch.setattr(processes, "cores", lambda: 2)
    monkeypatch.setattr(processes, "START_SECONDS", 1e6)
    assert set(processes.map_jobs(process, [0.01] * 6, None, int)) == {os.getpid()}
    monkeypatch.setattr(processes, "START_SECONDS", 0.01)
    assert len(set(processes.map_jobs(process, [0.05] * 8, None, int))) == 2
    with pytest.raises(ValueError, match="non-negative"):
        processes.map_jobs(process, [-1] * 4, 2, int)
