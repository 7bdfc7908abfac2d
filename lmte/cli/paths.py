"""Check a command's input and output files before any work is done."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path

from lmte.errors import LmteError
from lmte.runtime.files import require_writable, resolved

_OUTPUTS = {
    "checkpoint": "JSON",
    "out": "CSV",
    "csv": "CSV",
    "report": "HTML",
    "save": "JSON",
    "draws-csv": "CSV",
    "figure": "PNG or SVG",
}


def check_paths(options: Namespace) -> None:
    """Refuse an output that is also an input or another output, or that cannot be written."""
    inputs = [*getattr(options, "file", ()), getattr(options, "surveys", None)]
    seen = {f"the input file, {given}": resolved(given) for given in inputs if given is not None}
    for name, form in _OUTPUTS.items():
        if (given := getattr(options, name.replace("-", "_"), None)) is None:
            continue
        path = resolved(given)
        if other := next((other for other, earlier in seen.items() if _same_file(path, earlier)), None):
            raise LmteError(f"--{name} would overwrite {other}. Give it another name.")
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise LmteError(f"--{name} {given} is not a file in a folder that exists. Check the path.")
        if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".inp", ".pdf", ".docx"):
            raise LmteError(f"--{name} writes {form}, not {path.suffix}. Give the file another ending.")
        require_writable(given, in_place=name == "checkpoint")
        seen[f"the file of --{name}, {given}"] = path


def _same_file(one: Path, other: Path) -> bool:
    return one == other or (os.path.exists(one) and os.path.exists(other) and one.samefile(other))
