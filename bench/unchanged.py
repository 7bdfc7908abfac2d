"""Compare the results of the working tree with those of a commit, on the cases of unchanged_cases.py.

Each side runs in a process of its own, and both fit the data that the commit simulated. The exit status is 1
if a result differs by more than rounding, or if a text is worded differently without --allow-wording.
"""

from __future__ import annotations

import argparse
import difflib
import math
import pickle
import re
import sys
import tempfile
import time
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from processes import HERE, _importing, _output, markdown, source_of

CASES = HERE / "unchanged_cases.py"

# Names, counts, flags, simulated data and the classes of errors and warnings must be equal. Other numbers may
# differ by a tolerance, which is relative to the number, or absolute for a number below 1.
# Where no optimiser is involved, only the order of the arithmetic can change.
ARITHMETIC = 1e-9
# An optimiser that stops a step earlier moves the estimates by a small fraction of a standard error, and no
# reader would notice a thousandth. An estimate and its limits are measured in standard errors.
OPTIMISER = 1e-3
# The objective is flat at its minimum, so it moves by about the square of that. This tolerance is absolute.
OBJECTIVE = 1e-6
# The log-likelihood has a slope at a penalised optimum, so it and the criteria have OPTIMISER, but absolute.
CRITERIA = ("loglik", "aic", "aicc", "qaic", "qaicc")
# An estimate on the boundary has a standard error of nearly 0, which cannot serve as a unit.
SMALLEST_UNIT = 1e-4
# A number in a text may differ by one in its last digit, since it was rounded.
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")


def tolerance_of(quantity: str) -> float:
    """Return the largest difference in a quantity that counts as rounding."""
    if quantity == "simulate":
        return 0.0
    if quantity == "loglik at fixed values" or quantity.startswith("LatentSpace"):
        return ARITHMETIC
    return OBJECTIVE if quantity.endswith(".objective") else OPTIMISER


def number_difference(old: Any, new: Any, unit: Any = None) -> float:
    """Return the largest difference between two arrays in a unit. NaN and infinities must be in one place."""
    old, new = np.asarray(old, dtype=float), np.asarray(new, dtype=float)
    with np.errstate(invalid="ignore"):
        differences = np.abs(new - old) / (np.maximum(np.abs(old), 1) if unit is None else unit)
    differences = np.where(np.isnan(differences), math.inf, differences)
    is_same = (old == new) | (np.isnan(old) & np.isnan(new))
    return float(np.where(is_same, 0, differences).max(initial=0))


def unit_of(table: pd.DataFrame, column: str) -> np.ndarray | None:
    """Return the standard errors that go with a column, or for a limit its distance if that is larger."""
    stem = re.sub(r"(^|_)(estimate|se|lower|upper)$", "", column)
    estimate, se = (stem, f"{stem}_se") if stem else ("estimate", "se")
    if estimate not in table or se not in table:
        return None
    unit = table[se].where(np.isfinite(table[se]), table[column].abs().clip(lower=1))
    if column.endswith(("lower", "upper")):
        unit = np.fmax(unit, (table[column] - table[estimate]).abs())
    return np.fmax(unit.to_numpy(dtype=float), SMALLEST_UNIT)


def difference(old: Any, new: Any, unit: float | None = None) -> float:
    """Return the largest difference between two results, which is infinite if they differ in form."""
    if isinstance(old, pd.DataFrame) and isinstance(new, pd.DataFrame):
        if not (old.index.equals(new.index) and old.columns.equals(new.columns)):
            return math.inf
        differences = [
            number_difference(old[column], new[column], unit_of(old, str(column)))
            if old[column].dtype.kind == new[column].dtype.kind == "f"
            else difference(old[column].tolist(), new[column].tolist())
            for column in old
        ]
        return max(differences, default=0.0)
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        return max(map(difference, old, new), default=0.0) if len(old) == len(new) else math.inf
    if isinstance(old, float) and isinstance(new, float):
        return number_difference(old, new, unit)
    if old is pd.NA or new is pd.NA:
        return 0.0 if old is new else math.inf
    return 0.0 if np.array_equal(old, new) else math.inf


def is_same_number(old: str, new: str) -> bool:
    """Tell whether two printed numbers could be roundings of one result. Small whole numbers are counts."""
    first, second = float(old.replace(",", "")), float(new.replace(",", ""))
    digits, _, exponent = old.partition("e")
    last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    if old.isdigit() and first < 100:
        return first == second
    return abs(first - second) <= max(1.001 * last_digit, OPTIMISER * abs(first))


def text_differences(old: str | list[str], new: str | list[str]) -> tuple[float, list[str]]:
    """Return the difference in the number of texts or in their numbers, and the changes of wording."""
    if isinstance(old, list):
        if len(old) != len(new) or (old != new and sorted(old) == sorted(new)):
            return math.inf, []
        old, new = " ".join(old), " ".join(new)
    old_words, new_words = old.split(), new.split()
    masked = [[NUMBER.sub("#", word) for word in words] for words in (old_words, new_words)]
    size, changes = 0.0, []
    for action, i, j, k, m in difflib.SequenceMatcher(None, *masked, autojunk=False).get_opcodes():
        before, after = " ".join(old_words[i:j]), " ".join(new_words[k:m])
        if action != "equal":
            changes.append(f"{before!r} became {after!r}")
        elif not all(map(is_same_number, NUMBER.findall(before), NUMBER.findall(after))):
            size = math.inf
    return size, changes


def compare_quantity(quantity: str, old: dict[str, Any], new: dict[str, Any]) -> tuple[float, list[str]]:
    """Return the difference in one quantity of one case, and the changes of wording."""
    if quantity == "crash" or quantity not in old or quantity not in new:
        return math.inf, []
    if quantity == "simulate":
        return (0.0 if old[quantity] == new[quantity] else math.inf), []
    if quantity.endswith(" text"):
        if old[quantity] == new[quantity]:
            return 0.0, []
        return text_differences(old[quantity], new[quantity])
    is_absolute = quantity.rpartition(".")[2] in ("objective", *CRITERIA)
    return difference(old[quantity], new[quantity], 1.0 if is_absolute else None), []


def report(pairs: dict[str, tuple[dict[str, Any], dict[str, Any]]], allow_wording: bool) -> bool:
    """Print how the two sides' results differ, and tell whether they pass."""
    sizes, wording, failures, changed = defaultdict(dict), defaultdict(list), [], set()
    for case, (old, new) in pairs.items():
        for quantity in old | new:
            size, changes = compare_quantity(quantity, old, new)
            sizes[quantity][case] = size
            for change in changes:
                wording[change].append(f"{case}, {quantity}")
            if size or changes:
                changed.add(case)
            if size > tolerance_of(quantity):
                failures.append(f"{case}, {quantity}: {size:.2g}")
                if math.isinf(size):
                    failures[-1] += f"\n  was {old.get(quantity)!s:.300}\n  is  {new.get(quantity)!s:.300}"
    rows = []
    for quantity, by_case in sorted(sizes.items()):
        worst = max(by_case, key=by_case.get)
        numbers = [str(len(by_case)), f"{by_case[worst]:.2g}", f"{tolerance_of(quantity):g}"]
        rows.append([quantity, *numbers, worst if by_case[worst] else ""])
    print(markdown(["quantity", "cases", "largest difference", "tolerance", "in"], rows), end="\n\n")
    for change, places in wording.items():
        print(f"WORDING {change} ({len(places)} times, as in {places[0]})")
    for failure in failures:
        print(f"DIFFERENT {failure}")
    fitted = sum("fit.objective" in old for old, _ in pairs.values())
    print(
        f"{len(pairs)} cases, {fitted} of them fitted; {len(pairs) - len(changed)} bit-identical; "
        f"{len(failures)} differences beyond rounding; {len(wording)} changes of wording."
    )
    return not failures and (allow_wording or not wording)


def run_side(source: Path, pattern: str, reference: Path, folder: Path) -> dict[str, dict[str, Any]]:
    """Run the cases that a folder lacks under the lmte in `source`, and return all that the folder holds."""
    folder.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    command = [sys.executable, str(CASES), str(source), pattern, str(reference), str(folder)]
    _output(command, _importing(source) | {"MPLBACKEND": "Agg"})
    print(f"{source.name[:12]} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return dict(pickle.loads(path.read_bytes()) for path in sorted(folder.glob("*.pickle")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", required=True, help="the reference")
    parser.add_argument("--only", metavar="PATTERN", default="", help="a regular expression for cases' names")
    parser.add_argument("--keep", metavar="DIR", type=Path, help="keep the reference's results here")
    parser.add_argument("--allow-wording", action="store_true", help="list changes of wording, but pass")
    options = parser.parse_args()
    commit = source_of(options.against)
    with tempfile.TemporaryDirectory() as temporary:
        # Kept results serve only the commit and the list of cases that they came from.
        kept = (options.keep or Path(temporary)) / f"{commit.name[:12]}-{zlib.crc32(CASES.read_bytes()):08x}"
        before = run_side(commit, options.only, kept, kept)
        after = run_side(source_of(None), options.only, kept, Path(temporary) / "tree")
    if not after:
        parser.error("no case has that pattern in its name")
    passed = report({case: (before[case], after[case]) for case in after}, options.allow_wording)
    raise SystemExit(not passed)
