"""Time lmte against its targets.

Exits with 1 if fits disagree or do not converge; never because of a time.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import statistics
import tempfile
from pathlib import Path

from cases import PAPER, REFERENCE
from processes import Result, disagreement, markdown, run_baseline, run_case

PUBLISHED_SECONDS = 29.0  # the authors' template on the paper design, measured on another machine


def measure(quick: bool) -> tuple[list[Result], list[str]]:
    rows: list[Result] = []

    def add(case: str, target: str, result: Result, note: str = "") -> Result:
        rows.append({"case": case, "target": target, "note": result.get("skipped", note)} | result)
        return rows[-1]

    def ratio(row: Result, other: Result, words: str) -> None:
        if "seconds" in row and "seconds" in other:
            row["ratio"] = row["seconds"] / other["seconds"]
            row["note"] = f"{row['ratio']:.{0 if row['ratio'] > 30 else 1}f} {words}"

    reference = json.loads(REFERENCE.read_text())
    own = add("paper design, one start", "0.029 s", run_case("paper_design"))
    own["note"] = f"1/{PUBLISHED_SECONDS / own['seconds']:.0f} of the published {PUBLISHED_SECONDS:g} s"
    tmb = (
        {"skipped": "not in quick mode"}
        if quick
        else run_baseline(reference["occasions"], reference["y"], PAPER)
    )
    ratio(add("paper design, our TMB baseline", "", tmb), own, "times lmte's")
    problems = disagreement("published template", own, reference, 0.01) + disagreement(
        "baseline", own, tmb, 0.01
    )

    add("mantella design, default starts", "0.5 s", run_case("mantella_design"))
    design, name = ((4, 2), "4 periods of 2") if quick else ((0, 0), "mantella design")
    recursive = add(f"{name}, one start", "", run_case("one_start", *design, 5000, "recursive", 5))
    sparse = add(
        f"{name}, one start, sparse engine", "180 s, 3 GB", run_case("one_start", *design, 5000, "sparse")
    )
    problems += disagreement("engines", recursive, sparse, 1e-6)
    enumerated = run_case("enumeration", 4 if quick else 6)
    add(f"pi and A for {enumerated['histories']:,} histories", "5 s", enumerated)
    if not quick:
        add("mantella design, six models", "3 s", run_case("six_models"))
        add(
            "20 periods of 5, N = 20,000, one start",
            "2 s",
            run_case("one_start", 20, 5, 20_000, "recursive", 3),
        )
        add("40 periods of 5, N = 50,000, one start", "15 s, 500 MB", run_case("one_start", 40, 5, 50_000))
        long = add("likelihood and gradient, 64 periods of 5", "15 times", run_case("more_periods"))
        words = f"times 20 periods', for {long['counts_ratio']:.1f} times the counts"
        ratio(long, {"seconds": long["small_seconds"]}, words)
        for periods, each, name in ((6, 2, "paper design"), (20, 5, "20 periods of 5")):
            many = add(
                f"{name}, N = 5,000,000, one start", "2 times", run_case("more_animals", periods, each)
            )
            ratio(many, {"seconds": many["small_seconds"]}, "times that for N = 5,000")
        animals = run_case("histories", 100_000)
        add(f"{animals['animals']:,} histories of 100 occasions", "30 s, 1 GB", animals)
        add(
            "misidentification, N = 1,000, 6 periods of 3",
            "30 s, 2 GB",
            run_case("latent_identity", "histories", 1000),
        )
        for linked, words in ((0.0, "never"), (0.5, "sometimes")):
            add(
                f"two marks {words} linked, the same",
                "30 s, 2 GB",
                run_case("latent_identity", "two-mark", 1000, linked),
            )
        add(
            "two marks never linked, the same but closed",
            "30 s, 2 GB",
            run_case("latent_identity", "two-mark", 1000, 0.0, True),
        )
        add("bobcat", "1 s", run_case("bobcat"))
        add("weather loach, exact, constant p", "0.078 s", run_case("loach", "constant"))
        add("weather loach, exact, p by time", "1.3 s", run_case("loach", "time"))
        add("mantella totals, one exact likelihood", "10 s", run_case("exact_mantella"))
        with tempfile.TemporaryDirectory() as empty:
            first, *later = (run_case("command", environment={"NUMBA_CACHE_DIR": empty}) for _ in range(4))
        add(
            "lmte compare --example mantella, first run",
            "30 s",
            first | {"seconds": first["process_seconds"]},
            "compiles",
        )
        add(
            "the same, later runs",
            "4 s",
            later[0] | {"seconds": statistics.median(run["process_seconds"] for run in later)},
        )
    return rows, problems + [
        f"{row['case']}: did not converge" for row in rows if row.get("converged") is False
    ]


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


def table(rows: list[Result]) -> str:
    forms = {"seconds": ".3g", "peak_mb": ".0f", "warm_up_seconds": ".1f"}
    cells = [
        [
            row["case"],
            row["target"],
            *(format(row[key], form) if key in row else "" for key, form in forms.items()),
            row["note"],
        ]
        for row in rows
    ]
    return markdown(["case", "target", "seconds", "peak MB", "warm-up seconds", "note"], cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small cases")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    options = parser.parse_args()
    rows, problems = measure(options.quick)
    if options.json:
        print(json.dumps({"hardware": hardware(), "cases": rows, "problems": problems}, indent=1))
    else:
        print(
            "\n".join(
                [
                    hardware(),
                    "",
                    table(rows),
                    "",
                    *(problems or ["All compared fits reach the same objective."]),
                ]
            )
        )
    raise SystemExit(bool(problems))
