"""Time lmte, alone or beside another commit.

Exits with 1 if fits disagree or do not converge; never because of a time.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import platform
import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cases import MANTELLA, PAPER, REFERENCE
from processes import Failed, Result, disagreement, markdown, run_baseline, run_case, run_command, source_of


class Row(NamedTuple):
    label: str

    case: tuple[Any, ...]  # a function of cases.py, and its arguments


PAPER_DESIGN, BASELINE = "paper design, one start", "paper design, our TMB baseline"
LONG = [5] * 20
ROWS = [
    Row(PAPER_DESIGN, ("paper_design",)),
    Row(BASELINE, ("baseline",)),
    Row("paper design, one start, first fit of its design", ("paper_design", True)),
    Row("the paper's whole simulation study", ("paper_study",)),
    Row("mantella design", ("mantella_design",)),
    Row("mantella design, six models", ("six_models",)),
    Row("mantella design, one start", ("one_start", 0, 0, 5000, "recursive", 5)),
    Row("mantella design, one start, sparse engine", ("one_start", 0, 0, 5000, "sparse")),
    Row("pi and A for 3,805,464 histories", ("enumeration", 6)),
    Row("20 periods of 5, one start", ("one_start", 20, 5, 20_000, "recursive", 3)),
    Row("40 periods of 5, one start", ("one_start", 40, 5, 50_000)),
    Row("40 periods of 5", ("default_starts", 40)),
    Row("64 periods of 5, one start", ("more_periods",)),
    Row("80 periods of 5, one start", ("one_start", 80, 5, 80_000)),
    Row("200 periods of 5, one start", ("at_the_limit", "batch")),
    Row("200 periods of 5 as histories, one start", ("at_the_limit", "histories")),
    Row("paper design, N = 5,000,000, one start", ("more_animals", 6, 2)),
    Row("20 periods of 5, N = 5,000,000, one start", ("more_animals", 20, 5)),
    Row("100,000 histories of 100 occasions", ("histories", 100_000)),
    Row("misidentification", ("latent_identity", "histories", 1000)),
    Row("two marks never linked", ("latent_identity", "two-mark", 1000, 0.0)),
    Row("two marks sometimes linked", ("latent_identity", "two-mark", 1000, 0.5)),
    Row("two marks never linked, closed", ("latent_identity", "two-mark", 1000, 0.0, True)),
    Row("two classes, mantella design", ("classes", MANTELLA, 5000)),
    Row("two classes, 20 periods of 5", ("classes", LONG, 20_000)),
    Row("two classes, histories of the mantella design", ("classes", MANTELLA, 5000, "histories")),
    Row("a normal effect, mantella design", ("normal_effect",)),
    Row("a covariate of 20,000 animals on 20 occasions", ("covariate",)),
    Row("the same covariate, added to time", ("covariate", "~ time + x")),
    Row("the same covariate, Huggins' robust design", ("covariate", "~ x", True)),
    Row("lost marks, mantella design", ("marks", "lost", MANTELLA, 5000)),
    Row("lost marks, 20 periods of 5", ("marks", "lost", LONG, 20_000)),
    Row("misread marks, mantella design", ("marks", "misread", MANTELLA, 5000)),
    Row("misread marks, 20 periods of 5", ("marks", "misread", LONG, 20_000)),
    Row("mosquitoes, 60 days", ("mosquitoes",)),
    Row("states: the geese", ("geese",)),
    Row("states: mantella design, 3 sites", ("sites", MANTELLA, "ABC", 5000, "batch", "time")),
    Row(
        "states: 20 periods of 5, 5 sites, constant rates",
        ("sites", LONG, "ABCDE", 20_000, "batch", "constant"),
    ),
    Row(
        "states: the same as histories, N = 22,000", ("sites", LONG, "ABCDE", 22_000, "histories", "constant")
    ),
    Row("bobcat", ("bobcat",)),
    Row("weather loach, exact, constant p", ("loach", "constant")),
    Row("weather loach, exact, p by time", ("loach", "time")),
    Row("mantella totals, one exact likelihood", ("exact_mantella",)),
    Row("the README's command, first run", ("command", "first")),
    Row("the README's command, later runs", ("command", "later")),
]
QUICK = [
    ROWS[0],
    ROWS[4],
    Row("4 periods of 2, one start", ("one_start", 4, 2, 5000, "recursive", 5)),
    Row("4 periods of 2, one start, sparse engine", ("one_start", 4, 2, 5000, "sparse")),
    Row("pi and A for four periods", ("enumeration", 4)),
]


def time_case(case: tuple[Any, ...], source: Path) -> Result:
    if case[0] == "baseline":
        reference = json.loads(REFERENCE.read_text())
        return run_baseline(reference["occasions"], reference["y"], PAPER)
    if case[0] != "command":
        return run_case(*case, source=source)
    with tempfile.TemporaryDirectory() as empty:
        if case[1] == "first":
            return run_command(source, NUMBA_CACHE_DIR=empty)
    runs = [run_command(source) for _ in range(8)][1:]
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def measure(rows: list[Row], commit: str | None) -> list[Result]:
    """Time each row. The other commit runs straight after the checkout, so that both meet the same load."""
    checkout, other, results = source_of(None), commit and source_of(commit), []
    for row in rows:
        results.append({"case": row.label} | time_case(row.case, checkout))
        if other and row.label != BASELINE:
            try:
                results[-1]["other"] = time_case(row.case, other)
            except Failed as error:
                # As a rule the commit does not have the model yet.
                results[-1]["other"] = {"skipped": str(error).strip().splitlines()[-1]}
    named = {result["case"]: result for result in results}
    if PAPER_DESIGN in named and "seconds" in named.get(BASELINE, {}):
        named[BASELINE]["small_seconds"] = named[PAPER_DESIGN]["seconds"]
    return results


def problems_in(results: list[Result]) -> list[str]:
    named = {result["case"]: result for result in results}
    problems = disagreement(
        "published template", named.get(PAPER_DESIGN, {}), json.loads(REFERENCE.read_text()), 0.01
    )
    problems += disagreement("baseline", named.get(PAPER_DESIGN, {}), named.get(BASELINE, {}), 0.01)
    for label, result in named.items():
        problems += disagreement(f"{label}, against the other commit", result, result.get("other", {}), 1e-5)
        problems += disagreement("engines", result, named.get(f"{label}, sparse engine", {}), 1e-6)
        problems += [f"{label}: did not converge"] * (result.get("converged") is False)
    return problems


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = (
        [
            line.split(":")[1].strip()
            for line in cpuinfo.read_text().splitlines()
            if line.startswith("model name")
        ]
        if cpuinfo.exists()
        else []
    )
    return (
        f"{(names or [platform.machine()])[0]}, {os.cpu_count()} cores, {platform.system()}, Python "
        f"{platform.python_version()}"
    )


def median_of(results: Sequence[Result], key: str, form: str = ".3g") -> str:
    values = [result[key] for result in results if key in result]
    return format(statistics.median(values), form) if values else ""


def ratio_of(above: Sequence[Result], below: Sequence[Result], key: str = "seconds") -> str:
    """The geometric mean over the rounds, with its standard error."""
    logs = [math.log(a["seconds"] / b[key]) for a, b in zip(above, below) if "seconds" in a and key in b]
    if not logs:
        return ""
    ratio = math.exp(statistics.fmean(logs))
    form = ",.0f" if ratio >= 100 else ".1f" if ratio >= 10 else ".2f"
    error = f" ± {ratio * statistics.stdev(logs) / len(logs) ** 0.5:{form}}" if len(logs) > 1 else ""
    return f"{ratio:{form}}{error}"


def table(rounds: list[list[Result]], commit: str | None) -> str:
    header, rows = ["case", "seconds", "CPU seconds", "peak MB", "note"], []
    for results in zip(*rounds):
        first, growth = results[0], ratio_of(results, results, "small_seconds")
        note = first.get("skipped", f"{growth} times" if growth else "")
        row = [first["case"], median_of(results, "seconds"), median_of(results, "cpu_seconds")]
        row += [median_of(results, "peak_mb", ".0f"), note]
        if commit:
            other = [result.get("other", {}) for result in results]
            row += [median_of(other, "seconds"), median_of(other, "peak_mb", ".0f"), ratio_of(other, results)]
        rows.append(row)
    if commit:
        header += [f"seconds at {commit}", "its peak MB", "times faster"]
    return markdown(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small cases")
    parser.add_argument("--only", nargs="+", metavar="WORDS", help="the cases whose names hold any of these")
    parser.add_argument("--against", metavar="COMMIT", help="time this commit too, and give the ratios")

    parser.add_argument(
        "--rounds", type=int, default=1, help="run it all this often, for errors of the ratios"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    options = parser.parse_args()
    chosen = [
        row for row in (QUICK if options.quick else ROWS) if any(w in row.label for w in options.only or [""])
    ]
    if not chosen:
        parser.error("no case has those words in its name")
    rounds = [measure(chosen, options.against) for _ in range(options.rounds)]
    problems = list(dict.fromkeys(problem for results in rounds for problem in problems_in(results)))
    if options.json:
        print(json.dumps({"hardware": hardware(), "rounds": rounds, "problems": problems}, indent=1))
    else:
        conclusion = "\n".join(problems or ["All compared fits reach the same objective."])
        print(hardware(), table(rounds, options.against), conclusion, sep="\n\n")
    raise SystemExit(bool(problems))
