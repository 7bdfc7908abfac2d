"""Files that lmte writes, and the cache that Numba writes for it."""

import codecs
import json
import math
import os
import stat
import subprocess
import sys

import pandas as pd
import pytest

import lmte
from lmte.inference.execution.checkpoint import Checkpoint

TABLE = pd.DataFrame({"site": ["north"]})


def test_a_file_keeps_its_mode(tmp_path):
    (path := tmp_path / "table.csv").write_text("old")
    path.chmod(0o604)
    lmte.write_csv(TABLE, path)
    assert path.read_text() == "site\nnorth\n" and stat.S_IMODE(path.stat().st_mode) == 0o604


def test_a_write_goes_through_a_link(tmp_path):
    (tmp_path / "real.csv").write_text("old")
    (tmp_path / "link.csv").symlink_to("real.csv")
    lmte.write_csv(TABLE, tmp_path / "link.csv")
    assert (tmp_path / "link.csv").is_symlink() and (tmp_path / "real.csv").read_text() == "site\nnorth\n"


def test_a_table_with_accents_has_a_byte_order_mark(tmp_path):
    lmte.write_csv(TABLE.replace("north", "süd"), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes() == codecs.BOM_UTF8 + "site\nsüd\n".encode()


def test_a_read_only_file_is_left_alone(tmp_path, mantella_fit):
    path = tmp_path / "kept"
    with Checkpoint(path, {}):
        before = path.read_bytes()
    path.chmod(0o444)
    for write in (
        mantella_fit.save,
        lambda path: lmte.write_csv(TABLE, path),
        lambda path: Checkpoint(path, {}),
    ):
        with pytest.raises(lmte.LmteError, match="kept: it is read-only"):
            write(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["x" * 300, "missing/fit.json", "file/fit.json", "loop", ".", "a\0b"])
def test_an_unwritable_path_gets_a_message(tmp_path, mantella_fit, name):
    (tmp_path / "file").touch()
    (tmp_path / "loop").symlink_to("loop")
    for write in (mantella_fit.save, lambda path: Checkpoint(path, {})):
        with pytest.raises(lmte.LmteError, match="Cannot write|not the name of a file"):
            write(tmp_path / name)


def test_a_checkpoint_on_a_full_disk(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    with (
        Checkpoint(tmp_path / "study.jsonl", {}) as checkpoint,
        pytest.raises(lmte.LmteError, match="No space left"),
    ):
        monkeypatch.setattr(os, "fsync", full_disk)
        checkpoint.add(0, {})


def test_a_checkpoint_is_strict_json_and_still_reads_bare_nan(tmp_path):
    path, work = tmp_path / "study.jsonl", {"truth": math.nan}
    with Checkpoint(path, work) as checkpoint:
        checkpoint.add(0, {"N": [1.5, math.nan, math.inf], "failure": None})
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    for text in (
        path.read_text(),
        path.read_text().replace('"NaN"', "NaN").replace('"Infinity"', "Infinity"),
    ):
        path.write_text(text)
        with Checkpoint(path, work) as checkpoint:
            assert repr(checkpoint.records) == "{0: {'N': [1.5, nan, inf], 'failure': None}}"


KERNEL = """
import sys
from pathlib import Path
from lmte_kernels.jit import kernel

def double(x):
    return 2 * x

def hits():
    compiled = kernel(double)
    assert compiled(21) == 42
    return len(compiled.stats.cache_hits)

found = [hits(), hits()]
for pattern, kept in (("*.nbi", 0), ("*.nbc", 0), ("*.nbc", 40)):
    for path in Path(sys.argv[1]).rglob(pattern):
        path.write_bytes(path.read_bytes()[:kept])
    found += [hits(), hits()]
print(found)
"""


def test_a_damaged_cache_is_written_again(tmp_path):
    (tmp_path / "script.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}
    command = [sys.executable, tmp_path / "script.py", tmp_path / "cache"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == str([0, 1] * 4), done.stderr
