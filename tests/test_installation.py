"""The library where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import lmte_kernels


def test_kernels_compile_without_a_cache_folder(tmp_path):
    """Files stand where the folders would go, since permissions do not stop root."""
    copy = tmp_path / "lmte_kernels"
    shutil.copytree(Path(lmte_kernels.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "__pycache__").touch()
    homes = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LOCALAPPDATA"], str(copy / "__pycache__")
    )
    code = "from lmte_kernels import newton; print(newton.damping(0.5), newton.damping.stats.cache_path)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | homes, capture_output=True, text=True
    )
    assert done.stdout.split() == ["1.0", "None"], done.stderr
