"""The sharing of jobs among processes."""

import multiprocessing
import os
import signal
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import loky
import pytest

import lmte
from lmte.inference.execution import processes
from lmte.inference.execution.replicates import run_replicates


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


def test_a_daemonic_process_works_alone(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    here = {"process": os.getpid()}
    assert run_replicates(lambda _: {"process": os.getpid()}, 3, 1, {}, workers=2) == [here] * 3
    assert processes.map_jobs(lambda _: {"process": os.getpid()}, range(3), 2, int) == [here] * 3


def test_the_programs_reusable_pool_is_left_alone():
    theirs = loky.get_reusable_executor(1, timeout=30)
    worker = theirs.submit(os.getpid).result()
    with pytest.raises(ZeroDivisionError):
        processes.map_jobs(lambda job: 1 / job, [0] * 4, 2, int)
    assert theirs.submit(os.getpid).result() == worker
    theirs.shutdown()


def test_a_pool_is_used_again_unless_a_worker_has_died():
    with processes.process_pool(1) as first:
        worker = first.submit(os.getpid).result()
    with processes.process_pool(1) as second:
        assert second.submit(os.getpid).result() == worker
        assert second.submit(os._exit, 1).exception()
    with processes.process_pool(1) as third:
        assert third.submit(os.getpid).result() != worker


def test_a_killed_worker_is_explained_and_loses_no_finished_work(tmp_path):
    def task(number):
        if number == 29:
            os.kill(os.getpid(), signal.SIGTERM)
        return {"run": "first"}

    checkpoint = tmp_path / "checkpoint"
    with pytest.raises(lmte.LmteError, match="worker process died.*fewer workers"):
        run_replicates(task, 30, 1, {}, workers=2, checkpoint=checkpoint)
    n_finished = checkpoint.read_text().count("first")
    resumed = run_replicates(lambda _: {"run": "second"}, 30, 1, {}, workers=1, checkpoint=checkpoint)
    assert resumed.count({"run": "first"}) == n_finished > 0
