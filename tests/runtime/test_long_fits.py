"""Threads, progress and Ctrl-C."""

import itertools
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import lmte
from lmte import Model
from lmte.engines.likelihood import Likelihood
from lmte.engines.recursive import independent_blocks
from lmte.engines.sparse import pair_table
from lmte.fitting.objective import problem_cache
from lmte.runtime import progress
from lmte.runtime import threads as parallel
from lmte.runtime.blas import single_threaded_blas
from support import VALUES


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
    assert capsys.readouterr().err.endswith("  \r")
    assert lmte.fit(mantella_fit.data).converged


def test_ctrl_c_at_any_call_or_return_leaves_blas_and_numpy_as_they_were():
    def state():
        return [library.num_threads for library in blas.lib_controllers], np.geterr()

    def interrupt(frame, event, _):
        # Python looks for signals as a function starts, and after a call.
        if event in ("call", "c_return") and next(events) == when:
            raise KeyboardInterrupt

    def work():
        with single_threaded_blas():
            pass

    blas = ThreadpoolController().select(user_api="blas")
    work()
    with blas.limit(limits=2):
        before = state()
        for when in itertools.count():  # noqa: B007
            events = itertools.count()
            try:
                sys.setprofile(interrupt)
                work()
                sys.setprofile(None)
                break
            except KeyboardInterrupt:
                pass
            assert state() == before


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


@pytest.mark.parametrize("while_waiting", [False, True])
def test_ctrl_c_ends_a_long_piece_on_another_thread(while_waiting, monkeypatch):
    monkeypatch.setattr(parallel, "thread_count", lambda: 2)
    together, steps = threading.Barrier(2), []

    def work(piece, thread):
        together.wait(10)
        if thread == 0 and not while_waiting:
            raise KeyboardInterrupt
        for step in range(1000 * thread):
            if step == 10 and while_waiting:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            progress.report("step {}", step)
            steps.append(step)
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        parallel.in_threads(work, 2)
    assert len(steps) < 1000


def test_a_piece_starts_no_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(parallel, "thread_count", lambda: 2)

    def inner(piece, thread):
        time.sleep(0.005)
        return thread

    assert parallel.in_threads(lambda *_: parallel.in_threads(inner, 4), 2) == [[0] * 4] * 2


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("batch", Model()),
        ("two-mark", Model(closed=True)),
        ("two-mark", Model(p="~ mixture", mixtures=2, closed=True)),
    ],
)
def test_starts_and_differences_side_by_side(kind, model, monkeypatch):
    truth = VALUES | {"N": 200, "both_marks": 0.2, "linked": 0.2, "share": 0.4}
    data = lmte.simulate([2, 2, 1], model, truth, kind)

    in_turn, side_by_side, forks = lmte.fit(data, model, ci="wald"), [], []
    monkeypatch.setattr(pair_table, "_EXPENSIVE_FROM", 0)
    monkeypatch.setattr(pair_table, "_SHARED_FROM", 0)
    monkeypatch.setattr(independent_blocks, "_EXPENSIVE_FROM", 0)
    problem_cache.forget()
    monkeypatch.setattr(Likelihood, "fork", lambda own, fork=Likelihood.fork: forks.append(1) or fork(own))
    for threads in (1, 2, 5):
        monkeypatch.setattr(parallel, "thread_count", lambda threads=threads: threads)
        side_by_side.append(lmte.fit(data, model, ci="wald").estimates.to_numpy())
    assert len(forks) == 3 * 4 and len({own.tobytes() for own in side_by_side}) == 1
    np.testing.assert_allclose(side_by_side[0], in_turn.estimates, rtol=1e-4)


def test_a_worker_starts_no_threads_of_its_own():
    import loky

    with ThreadPoolExecutor(1) as worker:
        assert worker.submit(parallel.thread_count).result() == 1
    assert loky.get_reusable_executor(2).submit(parallel.thread_count).result() == 1
