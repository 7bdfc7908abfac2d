"""A second process compiles `bfgs_update` and the Hessian's kernel on a first run, while the first process
compiles the gradient.

That takes seconds, and Numba compiles one thing at a time. The results come back through its cache. If
anything goes wrong, the first process compiles them when it needs them.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from lmte_kernels.autodiff.dual import new_duals
from lmte_kernels.bfgs import bfgs_update
from lmte_kernels.numba_internals import awaits_cache
from lmte_kernels.saddlepoint import kalman
from lmte_kernels.saddlepoint.blocks import EDGE, SPAN, STEP, PackedBlocks

# Far longer than it takes. After that it is presumed stuck.
_PATIENCE_SECONDS = 60
_started: list[subprocess.Popen[bytes]] = []


@cache
def begin() -> None:
    """Start the second process, once, if the Hessian's kernel is not in the cache."""
    # Where Python is frozen or embedded, as in QGIS, the executable is the whole program.
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if not (is_python and awaits_cache(kalman.hessian_rows)):
        return
    same_modules = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command, nowhere = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    with suppress(OSError):
        process = subprocess.Popen(command, env=same_modules, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        _started.append(process)
        atexit.register(_stop, process)


def wait() -> None:
    """Wait for the second process. Every thread must, or one would compile the same kernel again."""
    for process in _started.copy():
        with suppress(subprocess.TimeoutExpired):
            process.wait(_PATIENCE_SECONDS)
    _started.clear()


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    process.wait()


def _compile() -> None:
    """Compile the kernels in the order in which a fit needs them, by calling them with empty arrays."""
    numbers, square, duals = np.zeros(0), np.zeros((0, 0)), new_duals(0)
    bfgs_update(square, numbers, numbers, 1.0, 1.0, 1.0, numbers, numbers)
    packed = PackedBlocks(np.zeros(1, SPAN), np.zeros(0, STEP), np.zeros(0, EDGE))
    work = kalman.new_workspace(packed, new_duals)
    kalman.hessian_rows(packed, numbers, numbers, duals, np.zeros(0, dtype=bool), work, duals)


if __name__ == "__main__":
    _compile()
