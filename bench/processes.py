"""Run a case of lmte's, or the TMB baseline, in a process of its own; and print tables."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
Result = dict[str, Any]


def _last_json(command: list[str], environment: dict[str, str] | None = None) -> Result:
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1]) | {"process_seconds": time.perf_counter() - start}


def run_case(name: str, *arguments: Any, environment: dict[str, str] | None = None) -> Result:
    print(f"running {name} {' '.join(map(str, arguments))}", file=sys.stderr)
    return _last_json(
        [sys.executable, str(HERE / "cases.py"), name, *map(json.dumps, arguments)], environment
    )


def run_baseline(occasions: list[int], y: list[int], start: dict[str, float]) -> Result:
    """Our own TMB template, started at the true values. It is compiled once, into build/."""
    check = ["Rscript", "-e", "library(TMB); library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return {"skipped": "R with TMB and jsonlite is not installed"}
    print(f"running the TMB baseline on {occasions}", file=sys.stderr)
    build = HERE.parent / "build" / "baseline"
    build.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.json"
        case.write_text(json.dumps({"occasions": occasions, "y": y, "start": start}))
        result = _last_json(["Rscript", str(HERE / "baseline" / "fit.R"), str(case), str(build)])
    return result | {"warm_up_seconds": result["compile_seconds"]}


def disagreement(name: str, first: Result, second: Result, tolerance: float) -> list[str]:
    """Times are comparable only between fits that reach the same optimum."""
    if (
        "skipped" in first
        or "skipped" in second
        or abs(first["objective"] - second["objective"]) <= tolerance
    ):
        return []
    return [f"{name}: the objectives differ: {first['objective']} and {second['objective']}"]


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
