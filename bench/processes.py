"""Run a case of lmte's, or the TMB baseline, in a process of its own; and print tables."""

from __future__ import annotations

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent
Result = dict[str, Any]


class Failed(SystemExit):
    """A process ended with an error."""


def _output(command: list[str], environment: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode:
        raise Failed(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def _last_json(command: list[str], environment: dict[str, str] | None = None) -> Result:
    return json.loads(_output(command, environment).splitlines()[-1])


def _importing(source: Path) -> dict[str, str]:
    return {"PYTHONPATH": os.pathsep.join(map(str, (source, source / "kernels")))}


def source_of(commit: str | None) -> Path:
    """The checkout, or a copy of a commit in build/, with its bytecode written as an installation's is."""
    source = CHECKOUT
    if commit is not None:
        git = ["git", "-C", str(CHECKOUT)]
        named = subprocess.run(
            [*git, "rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}"], capture_output=True
        )
        if named.returncode:
            raise SystemExit(f"{commit} is not a commit of this repository. See git log.")
        source = CHECKOUT / "build" / "commits" / named.stdout.decode().strip()
        if not source.exists():
            archive = subprocess.check_output(
                [*git, "archive", "--format=zip", source.name, "lmte", "kernels"]
            )
            zipfile.ZipFile(io.BytesIO(archive)).extractall(source)
    for folder in ("lmte", "kernels"):
        compileall.compile_dir(source / folder, quiet=1)
    return source


def run_case(name: str, *arguments: Any, source: Path = CHECKOUT, **environment: str) -> Result:
    print(f"running {name} {' '.join(map(str, arguments))} in {source.name[:12]}", file=sys.stderr)
    result = _last_json(
        [sys.executable, str(HERE / "cases.py"), name, *map(json.dumps, arguments)],
        environment | _importing(source),
    )
    if Path(result.pop("source", source)) != source:
        raise SystemExit(
            f"The case imported another lmte than that in {source}. Uninstall it, or use a new environment."
        )
    return result


def run_command(source: Path, **environment: str) -> Result:
    """The README's, from the start of its process to the end."""
    start, used = time.perf_counter(), sum(os.times()[2:4])
    _output(
        [sys.executable, "-P", "-m", "lmte", "compare", "--example", "mantella"],
        environment | _importing(source),
    )
    return {"seconds": time.perf_counter() - start, "cpu_seconds": sum(os.times()[2:4]) - used}


def run_baseline(occasions: list[int], y: list[int], start: dict[str, float]) -> Result:
    """Our own TMB template, started at the true values. It is compiled once, into build/."""
    check = ["Rscript", "-e", "library(TMB); library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return {"skipped": "R with TMB and jsonlite is not installed"}
    print(f"running the TMB baseline on {occasions}", file=sys.stderr)
    build = CHECKOUT / "build" / "baseline"
    build.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.json"
        case.write_text(json.dumps({"occasions": occasions, "y": y, "start": start}))
        result = _last_json(["Rscript", str(HERE / "baseline" / "fit.R"), str(case), str(build)])
    return result | {"warm_up_seconds": result["compile_seconds"]}


def disagreement(name: str, first: Result, second: Result, tolerance: float) -> list[str]:
    """Times are comparable only between fits that reach the same optimum."""
    if (
        "objective" not in first
        or "objective" not in second
        or abs(first["objective"] - second["objective"]) <= tolerance
    ):
        return []
    return [f"{name}: the objectives differ: {first['objective']} and {second['objective']}"]


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
