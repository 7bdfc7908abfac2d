"""Threads, progress and Ctrl-C."""

import gc
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import lmte
from lmte import parallel, progress
from lmte.engines.likelihood import Likelihood


@pytest.fixture
def watched(monkeypatch):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)


def test_a_long_fit_shows_its_progress_and_wipes_it(watched, capsys):
    lmte.fit(lmte.datasets.mantella())
    shown = capsys.readouterr().err
    assert "s: start 1 of 5, step 0, objective" in shown and shown.endswith("  \r")


def test_progress_is_not_shown_where_unwanted(watched, capsys, monkeypatch):
    data = lmte.datasets.mantella()
    lmte.compare(data, [lmte.Model("none")], progress=False)
    with ThreadPoolExecutor(1) as worker:
        worker.submit(lmte.fit, data).result()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 1000.0)
    lmte.fit(data)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "is_watched", lambda: False)
    lmte.fit(data)
    assert capsys.readouterr().err == ""


def test_ctrl_c_leaves_nothing_behind(watched, capsys, monkeypatch, mantella_fit):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Likelihood, "hessian", lambda *_: signal.raise_signal(signal.SIGINT))
        lmte.fit(mantella_fit.data)
    assert capsys.readouterr().err.endswith("  \r") and gc.isenabled()
    assert lmte.fit(mantella_fit.data).converged


@pytest.mark.parametrize(("failing", "error"), [(0, KeyboardInterrupt), (1, ValueError)])
def test_threads_stop_when_one_does(failing, error, monkeypatch):
    monkeypatch.setattr(parallel, "thread_count", lambda: 2)
    together, begun, finished = threading.Barrier(2), [], []

    def work(piece, thread):
        begun.append(piece)
        if piece < 2:
            together.wait(10)
        if thread == failing:
            raise error
        time.sleep(0.01)
        finished.append(piece)

    with pytest.raises(error):
        parallel.in_threads(work, 1000)
    assert len(finished) == len(begun) - 1 < 999


def test_a_worker_starts_no_threads_of_its_own():
    import loky

    with ThreadPoolExecutor(1) as worker:
        assert worker.submit(parallel.thread_count).result() == 1
    assert loky.get_reusable_executor(2).submit(parallel.thread_count).result() == 1
