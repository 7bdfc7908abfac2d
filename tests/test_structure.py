"""The public surface, and what holds the code's layout beside import-linter."""

import ast
import json
import re
from pathlib import Path

import pytest

from lmte.model.specification.refusals import REFUSALS
from surface import public_surface

ROOT = Path(__file__).parents[1]
SURFACES = ROOT / "tests" / "surfaces"
SOURCES = {path: ast.parse(path.read_text()) for path in sorted((ROOT / "lmte").rglob("*.py"))}


@pytest.fixture(scope="module")
def surface():
    return public_surface()


def test_the_public_surface_changes_only_on_purpose(surface):
    """After a deliberate addition: python tests/surface.py > tests/surfaces/current.json"""
    assert surface == json.loads((SURFACES / "current.json").read_text())


@pytest.mark.parametrize("release", [path.stem for path in SURFACES.glob("*.json") if path.stem != "current"])
def test_every_released_call_still_works(surface, release):
    for name, signature in json.loads((SURFACES / f"{release}.json").read_text()).items():
        before, now = signature.split(), surface[name].split()
        positional = [own.rstrip("=") for own in before if not own.startswith("*")]
        assert [own.rstrip("=") for own in now[: len(positional)]] == positional, name
        assert {own.strip("*=") for own in before} <= {own.strip("*=") for own in now}, name
        required = [{own for own in side if not re.search(r"=$|^\*\*", own)} for side in (before, now)]
        assert required[1] <= required[0], name


def package_of(path):
    return path.relative_to(ROOT / "lmte").parts[0]


def test_no_underscore_name_crosses_packages():
    defined = {}
    for path, tree in SOURCES.items():
        names = defined.setdefault(package_of(path), {"_asdict", "_replace", "_fields"})
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                names.add(getattr(node, "id", None) or getattr(node, "attr", None))
    crossing = []
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            used = []
            if isinstance(node, ast.ImportFrom):
                used = [alias.name for alias in node.names] if node.module.startswith("lmte") else []
            elif isinstance(node, ast.Attribute):
                used = [node.attr] if any(node.attr in names for names in defined.values()) else []
            private = [name for name in used if re.match("_[^_]", name)]
            crossing += [f"{path.name}: {name}" for name in private if name not in defined[package_of(path)]]
    assert crossing == []


def test_lmte_is_never_imported_inside_a_function():
    late = [
        f"{path.name}:{node.lineno}"
        for path, tree in SOURCES.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "lmte"
    ]
    assert late == []


def test_the_manual_lists_the_refused_combinations():
    section = (ROOT / "docs" / "limits.md").read_text().split("## Combinations that are refused")[1]
    rows = [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("| ")][1:]
    assert rows == [[refusal.given, refusal.refused, refusal.because] for refusal in REFUSALS]
