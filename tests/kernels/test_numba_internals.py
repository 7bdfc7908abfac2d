"""Kernels give the right numbers when Numba lacks any of its private or undocumented names."""

import json
import math
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine

from lmte_kernels import jit

# Numba needs these names itself. So they are changed throughout its source as that is imported, as a new
# version might change them. `compile` is too common a word for that, and is hidden from the kernels alone.
HIDE_NAMES = r"""
import re
import sys
from importlib.machinery import SourceFileLoader

absent = sys.argv[1:]
renamed = re.compile(r"\b(%s)\b" % "|".join({"no name at all", *absent} - {"compile"}))


def get_code(loader, name, original=SourceFileLoader.get_code):
    if name.split(".")[0] == "numba" and renamed.search(source := loader.get_source(name)):
        return loader.source_to_code(renamed.sub(r"\1_changed", source), loader.path)
    return original(loader, name)


SourceFileLoader.get_code = get_code
from numba.core.dispatcher import Dispatcher


def compile_method(dispatcher, original=Dispatcher.compile):
    if sys._getframe(1).f_globals["__name__"].startswith("lmte"):
        if "compile" in absent:
            raise AttributeError("compile")
        if "entry point" in absent:
            return lambda signature: original(dispatcher, signature) and None
    return original.__get__(dispatcher)


Dispatcher.compile = property(compile_method)
"""
SMALL_KERNELS = """
import json
from lmte_kernels import jit, numba_internals
from lmte_kernels.autodiff import dual


@jit.subroutine
def f(x):
    return x * dual.exp(x)


@jit.uniform_kernel
def fill(x, out):
    out[0] = f(x[0])
    out[1] = 0.5


x, out = dual.new_duals(1), dual.new_duals(2)
dual.lanes(x)[0, :2] = 2.0, 1.0
awaited = numba_internals.awaits_cache(fill)
fill(x, out)
compiled = fill.__wrapped__
found = {
    "numbers": dual.lanes(out)[:, :2].ravel().tolist(),
    "options": [*compiled.targetoptions, *dual.exp.targetoptions],
    "cached": compiled.stats.cache_path is not None,
    "awaited": awaited,
    "extended": any(isinstance(part, numba_internals._RecoveringCache) for part in vars(compiled).values()),
    "ordinary call": numba_internals.entry_point(compiled, (x, out)) is compiled,
}
print(json.dumps(found))
"""
OPTIONS = ["_nrt", "no_rewrites", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline"]
CACHE = ["FunctionCache", "load_overload", "_load_overload", "save_overload", "_index_key", "rtsys", "_cache"]
INDEX = ["_cache_file", "_load_index"]
ENTRY = ["compile", "entry point"]


def printed_without(names, code, folder):
    (script := folder / "script.py").write_text(HIDE_NAMES + code)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "NUMBA_DISABLE_JIT": "0"}
    done = subprocess.run([sys.executable, script, *names], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    "absent", ["nothing at all", *OPTIONS, "CPUTargetOptions", *CACHE, *INDEX, *ENTRY, "Conversion"]
)
def test_kernels_work_without_a_name(absent, tmp_path):
    found = printed_without([absent], SMALL_KERNELS, tmp_path)
    assert found["numbers"] == pytest.approx([2 * math.exp(2), 3 * math.exp(2), 0.5, 0.0])
    assert set(OPTIONS) & set(found["options"]) == (
        set() if absent == "CPUTargetOptions" else set(OPTIONS) - {absent}
    )
    assert found["cached"] and found["extended"] == (absent not in CACHE)
    assert found["awaited"] == (absent not in CACHE + INDEX)
    assert found["ordinary call"] == (absent in ENTRY)


def test_a_fit_works_without_the_names(tmp_path, mantella_fit):
    """`_nrt` stays, as the harder case: wrappers for Python must then be built with no runtime."""
    code = "import lmte\nprint(lmte.fit(lmte.datasets.mantella()).estimates.se.to_json(orient='values'))"
    absent = [name for name in [*OPTIONS, *CACHE, *INDEX, "compile", "Conversion"] if name != "_nrt"]
    errors = np.array(printed_without(absent, code, tmp_path), dtype=float)
    np.testing.assert_allclose(errors, mantella_fit.estimates.se, rtol=1e-5)


@pytest.mark.parametrize("decorator", [jit.kernel, jit.uniform_kernel])
def test_ctrl_c_in_a_callback_from_llvm_is_not_lost(decorator, monkeypatch):
    def interrupted(*arguments, original=ExecutionEngine._find_module_ptr):
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    # Source with no file is never cached, so it has to be compiled.
    double = decorator(eval("lambda x: 2 * x"))
    handler = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ExecutionEngine, "_find_module_ptr", interrupted)
        double(1.0)
    assert double(2.0) == 4.0 and signal.getsignal(signal.SIGINT) is handler
