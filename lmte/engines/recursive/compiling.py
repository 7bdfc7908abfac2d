"""On a first run, another process compiles the Hessian's kernel while this one compiles the gradient's.

Each takes seconds, and Numba compiles one thing at a time. The result comes back through its cache. If
anything goes wrong, the kernel is simply compiled here when it is needed.
"""

from __future__ import annotations

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from lmte.engines.recursive.packed import new_room
from lmte.parallel import thread_count
from lmte_kernels import kalman
from lmte_kernels.dual_arrays import new_duals
from lmte_kernels.jit import awaits_cache
from lmte_kernels.walks import EDGE, SPAN, STEP, Walks

# Far longer than it takes. After that it is presumed stuck.
_PATIENCE_SECONDS = 60
_started: list[subprocess.Popen[bytes]] = []


@cache
def begin() -> None:
    # In a frozen program the executable is the program itself.
    if thread_count() < 2 or getattr(sys, "frozen", False) or not awaits_cache(kalman.gradient_changes):
        return
    command = [sys.executable, "-P", "-c", f"import {__name__} as own; own.compile_hessian()"]
    same_modules = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with suppress(OSError, TypeError, ValueError):
        nowhere = subprocess.DEVNULL
        process = subprocess.Popen(command, env=same_modules, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        _started.append(process)
        atexit.register(_stop, process)


def wait() -> None:
    while _started:
        with suppress(subprocess.TimeoutExpired, IndexError):
            _started.pop().wait(_PATIENCE_SECONDS)


def compile_hessian() -> None:
    """By a call on one block with no steps."""
    walks, numbers, duals = (
        Walks(np.zeros(1, SPAN), np.zeros(0, STEP), np.zeros(0, EDGE)),
        np.zeros(0),
        new_duals(0),
    )
    room = new_room(walks, new_duals)
    kalman.gradient_changes(walks, numbers, numbers, duals, np.zeros(0, dtype=bool), room, duals)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    process.wait()
