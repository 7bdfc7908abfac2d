"""Whether the default interval for N holds the truth, over a grid of simulated studies.

Exits with 1 unless every cell meets its targets or is a known miss; docs/validation.md states them.
"""

from __future__ import annotations

import argparse
import json
import math
import re
import time
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from calibration_cells import CELLS, Cell
from processes import markdown
from protocol_cells import PROTOCOL_CELLS

import lmte
from lmte.data import kind_of, samples_of
from lmte.observation.plan import KINDS

COVERAGE, MEDIAN_ERROR, ENOUGH_RECAPTURES = 0.92, 0.05, 20
CONVERGED, FALSE_ALARMS, SMALL_STUDY, SECONDS = 0.999, 0.02, 200, 5.0


class Stopwatch(Executor):
    """Runs each replicate at once, and keeps its CPU time."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future:
        future, start = Future(), time.process_time()
        future.set_result(task(*arguments, **named))
        self.seconds.append(time.process_time() - start)
        return future


def expected_recaptures(cell: Cell, studies: int = 40) -> float:
    total = 0
    for seed in range(studies):
        data = lmte.simulate(*cell[1:5], seed, protocol=cell.options.get("protocol"))
        total += sum(
            KINDS[kind_of(data)].batch_summary(sample).recaptured.sum() for sample in samples_of(data)
        )
    return total / studies


def run(cell: Cell, replicates: int, seed: int) -> dict[str, Any]:
    def study(count: int, executor: Executor) -> lmte.Study:
        own_seed = seed + zlib.crc32(cell.name.encode())
        return lmte.study(*cell[1:5], count, seed=own_seed, executor=executor, progress=False, **cell.options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmte.ConvergenceWarning)
        study(1, Stopwatch())  # loads the kernels
        result = study(replicates, stopwatch := Stopwatch())
    rows, notes = result.estimates.query("parameter == 'N'"), result.warnings
    truth, ratio = rows["truth"].iloc[0], rows["estimate"] / rows["truth"]
    covered = (rows["lower"] <= truth) & (truth <= rows["upper"])
    # An N on its bound is warned of too, but not as doubtful.
    warned = rows["replicate"].isin(notes.query("topic != 'boundary'")["replicate"])
    reasons = result.failures["reason"]
    reasons = reasons[~reasons.str.contains("no marked animals")]
    return {
        "name": cell.name,
        "identified": cell.identified,
        "known_miss": cell.known_miss,
        "N": truth,
        "recaptures": expected_recaptures(cell),
        "fits": len(rows) + len(reasons),
        "unconverged": len(reasons),
        "errors": int((~reasons.str.contains("did not converge")).sum()),
        "median": ratio.median(),
        # From the order statistics one standard error either side.
        "median_error": float(np.ptp(ratio.quantile(0.5 + np.array([-0.5, 0.5]) / len(rows) ** 0.5)) / 2),
        "coverage": covered.mean(),
        "warned": warned.mean(),
        "safe": (covered | warned).mean(),
        "alarms": int((notes["topic"] == "lack of fit").sum()),
        "slowest": max(stopwatch.seconds),
        "seconds": sum(stopwatch.seconds),
    }


def resumed(cell: Cell, replicates: int, seed: int, folder: Path | None) -> dict[str, Any]:
    """A cell that is unchanged is not run again."""
    if folder is None:
        return run(cell, replicates, seed)
    path = folder / f"{zlib.crc32(repr((cell, replicates, seed)).encode()):08x}.json"
    if not path.exists():
        path.with_suffix(".part").write_text(json.dumps(run(cell, replicates, seed), default=float))
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def judged(table: pd.DataFrame) -> pd.DataFrame:
    """Each target allows two Monte Carlo errors."""
    rich = table["identified"] & (table["recaptures"] >= ENOUGH_RECAPTURES)
    least = COVERAGE - 2 * np.sqrt(COVERAGE * (1 - COVERAGE) / table["fits"])
    misses = {
        "coverage": table["coverage"].where(rich, table["safe"]) < least,
        "median": rich & ((table["median"] - 1).abs() > MEDIAN_ERROR + 2 * table["median_error"]),
        "time": (table["N"] < SMALL_STUDY) & (table["slowest"] > SECONDS),
        "error": table["errors"] > 0,
    }
    missed = [", ".join(name for name, column in misses.items() if column[i]) for i in table.index]
    return table.assign(rich=rich, missed=missed, family=table["name"].str.split(":").str[0])


def cell_table(table: pd.DataFrame) -> str:
    rows = [
        [
            row.name,
            f"{row.recaptures:,.0f}" + " (N not identified)" * (not row.identified),
            f"{row.median:.3f} ± {row.median_error:.3f}",
            *(f"{share:.1%}" for share in (row.coverage, row.warned, row.safe)),
            row.missed + f" ({row.known_miss})" * bool(row.missed and row.known_miss),
        ]
        for row in table.itertuples()
    ]
    return markdown(["cell", "recaptures", "median / N", "covers", "warns", "either", "misses"], rows)


def family_table(table: pd.DataFrame) -> str:
    def spread(values: pd.Series, form: str) -> str:
        return (
            f"{values.mean():{form}} ({values.min():{form}} to {values.max():{form}})" if len(values) else ""
        )

    rows = []
    for family, cells in table.groupby("family", sort=False):
        rich, thin = cells[cells["rich"]], cells[~cells["rich"]]
        figures = [
            spread(rich["coverage"], ".1%"),
            spread(rich["median"], ".2f"),
            spread(thin["safe"], ".1%"),
        ]
        counts = [f"{cells['alarms'].sum() / cells['fits'].sum():.2%}", str(cells["unconverged"].sum())]
        rows.append([family, f"{len(rich)} + {len(thin)}", *figures, *counts])
    columns = ["cells: rich + thin", "rich: covers", "rich: median / N", "thin: covers or warns"]
    return markdown(["data", *columns, "false lack of fit", "unconverged"], rows)


def report(table: pd.DataFrame, every_cell: bool) -> bool:
    """Print the tables, and say whether every target is met."""
    rich, thin, fits = table[table["rich"]], table[~table["rich"]], table["fits"].sum()
    worst = [
        table.index[table["missed"] != ""],
        rich["coverage"].nsmallest(4).index,
        (rich["median"] - 1).abs().nlargest(4).index,
        thin["coverage"].nsmallest(2).index,
        thin["safe"].nsmallest(2).index,
    ]
    shown = table if every_cell else table.loc[list(dict.fromkeys(i for indices in worst for i in indices))]
    converged, alarms = 1 - table["unconverged"].sum() / fits, table["alarms"] / table["fits"]
    slowest = table["slowest"][table["N"] < SMALL_STUDY].max()
    print(
        f"{family_table(table)}\n\n{cell_table(shown)}\n\n"
        f"{fits:,} fits in {len(table)} cells, {table['seconds'].sum() / 60:.1f} CPU minutes. "
        f"{converged:.3%} converged; {table['errors'].sum()} errors. False lack of fit: at most "
        f"{alarms.max():.1%} in a cell. "
        + f"Slowest fit of under {SMALL_STUDY} animals: {slowest:.2f} s."
        * (not math.isnan(slowest))
    )
    most_alarms = FALSE_ALARMS + 2 * np.sqrt(FALSE_ALARMS * (1 - FALSE_ALARMS) / table["fits"])
    met = (table["missed"] == "") | (table["known_miss"] != "")
    return bool(met.all() and converged >= CONVERGED and (alarms <= most_alarms).all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="the cells whose names match")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--resume", type=Path, metavar="FOLDER", help="keep finished cells; empty it if lmte changes"
    )
    parser.add_argument("--every-cell", action="store_true", help="not only the worst")
    options = parser.parse_args()
    cells = [cell for cell in CELLS + PROTOCOL_CELLS if re.search(options.only, cell.name)]
    if not cells:
        parser.error(f"no cell's name matches {options.only!r}")
    if options.resume:
        options.resume.mkdir(parents=True, exist_ok=True)
    results = [resumed(cell, options.replicates, options.seed, options.resume) for cell in cells]
    raise SystemExit(not report(judged(pd.DataFrame(results)), options.every_cell))
