"""The library on its first run, and where nothing can be written."""

import ast
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

import lmte_kernels
from lmte_kernels import precompile


def test_kernels_compile_without_a_cache_folder(tmp_path):
    """Files stand where the folders would go, since permissions do not stop root."""
    copy = tmp_path / "lmte_kernels"
    shutil.copytree(Path(lmte_kernels.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in (copy, copy / "saddlepoint"):
        (folder / "__pycache__").touch()
    homes = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LOCALAPPDATA"], str(copy / "__pycache__")
    )
    code = "from lmte_kernels.saddlepoint.newton import damping as f; print(f(0.5), f.stats.cache_path)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | homes, capture_output=True, text=True
    )
    assert done.stdout.split() == ["1.0", "None"], done.stderr


FIRST_FIT = """
import lmte
from lmte_kernels import bfgs, numba_internals, precompile
from lmte_kernels.saddlepoint import kalman

found = {"awaited at first": numba_internals.awaits_cache(kalman.hessian_rows)}
precompile.begin()
precompile._started[0].wait()
found["awaited afterwards"] = numba_internals.awaits_cache(kalman.hessian_rows)
found["converged"] = lmte.fit(lmte.datasets.mantella(), starts=1).converged
statistics = [kernel.stats for kernel in (bfgs.bfgs_update, kalman.hessian_rows.__wrapped__)]
found["loaded"] = [len(each.cache_hits) for each in statistics]
found["compiled"] = [len(each.cache_misses) for each in statistics]
print(found)
"""


def test_what_another_process_compiles_is_what_a_fit_needs(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", FIRST_FIT],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert ast.literal_eval(done.stdout) == {
        "awaited at first": True,
        "awaited afterwards": False,
        "converged": True,
        "loaded": [1, 1],
        "compiled": [0, 0],
    }


@pytest.mark.parametrize(
    ("executable", "is_cold", "tries"),
    [("python3", True, 1), ("python3", False, 0), ("qgis-bin.exe", True, 0), (None, True, 0)],
)
def test_a_process_is_started_only_from_python_and_may_fail(executable, is_cold, tries, monkeypatch):
    tried = []

    def refuse(command, **_):
        tried.append(command)
        raise PermissionError

    monkeypatch.setattr(sys, "executable", executable)
    monkeypatch.setattr(subprocess, "Popen", refuse)
    monkeypatch.setattr(precompile, "awaits_cache", lambda kernel: is_cold)
    precompile.begin.__wrapped__()
    assert len(tried) == tries


def test_a_process_that_is_stuck_is_not_waited_for(monkeypatch):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as stuck:
        monkeypatch.setattr(precompile, "_started", [stuck])
        monkeypatch.setattr(precompile, "_PATIENCE_SECONDS", 0.01)
        precompile.wait()
        assert stuck.poll() is None and not precompile._started
        stuck.kill()


def test_a_fit_on_its_bounds_runs_without_the_compiler():
    """As in a debugger, where `math` raises on what compiled code takes for an infinity."""
    code = """if True:
        import lmte
        data = lmte.BatchCounts([9, 4, 2], [[0, 5, 6]], [3])
        print(lmte.fit(data, lmte.Model(closed=True, p="constant", fixed={"N": 15}), starts=1).objective)
    """
    plain, compiled = (
        subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | {"NUMBA_DISABLE_JIT": off},
            capture_output=True,
            check=True,
        )
        for off in "10"
    )
    assert float(plain.stdout) == pytest.approx(float(compiled.stdout), abs=1e-8)


def test_every_thread_waits_for_the_process(monkeypatch):
    both = threading.Barrier(2)
    monkeypatch.setattr(precompile, "_started", [SimpleNamespace(wait=lambda _: both.wait(10))])
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(lambda _: precompile.wait(), range(2))) == [None, None]
