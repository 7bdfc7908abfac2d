"""Whether every default interval holds the truth, and warnings fire when they should, over a grid of studies.

Exits with 1 on any miss of a target. docs/validation.md states the targets, and lists the misses.
"""

from __future__ import annotations

import argparse
import json
import re
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from calibration_cells import CELLS, Cell
from calibration_runs import run, summary
from cases import counts
from field_cells import FIELD_CELLS, FieldCell
from processes import markdown
from protocol_cells import PROTOCOL_CELLS
from state_cells import STATE_CELLS

import lmte
from lmte.model.specification.names import family_of

COVERAGE, MEDIAN_ERROR, ENOUGH_RECAPTURES = 0.92, 0.05, 20
CONVERGED, FALSE_ALARMS, SMALL_STUDY, SECONDS = 0.999, 0.02, 200, 5.0
# The default's time on the paper's design, and the most that it may multiply Wald's on 40 periods of 5.
PAPER_SECONDS, LONG_RATIO = 0.1, 3.0
# Among thousands of figures some miss by chance. A cell that misses is judged on this many times the fits.
SECOND_LOOK = 4


def margin(share: float, fits: Any) -> Any:
    """Return two Monte Carlo errors of a share."""
    return 2 * np.sqrt(share * (1 - share) / fits)


def misses_of(cell: Cell | FieldCell, found: dict[str, Any]) -> list[str]:
    """Return the targets that a cell misses by more than two Monte Carlo errors."""
    rows, fits, misses = found["rows"], found["fits"], []
    if isinstance(cell, Cell) or cell.is_true:
        is_low = rows["safe"] < COVERAGE - margin(COVERAGE, rows["reported"])
        misses += [f"{name} {share:.0%}" for name, share in rows["safe"][is_low].items()]
        if found["alarms"] > FALSE_ALARMS + margin(FALSE_ALARMS, fits):
            misses.append(f"false lack of fit {found['alarms']:.0%}")
    if is_rich(cell, found):
        if rows["covers"]["N"] < COVERAGE - margin(COVERAGE, fits):
            misses.append(f"N, whatever the warnings, {rows['covers']['N']:.0%}")
        if abs(found["median"] - 1) > MEDIAN_ERROR + 2 * found["median_error"]:
            misses.append(f"median N {found['median']:.2f}")
    if isinstance(cell, FieldCell) and not cell.least_warned <= found["warned"] <= cell.most_warned:
        misses.append(f"warned {found['warned']:.0%}")
    if found["N"] < SMALL_STUDY and found["slowest"] > SECONDS:
        misses.append(f"{found['slowest']:.0f} s")
    return [*misses, f"{found['errors']} errors"] if found["errors"] else misses


def is_rich(cell: Cell | FieldCell, found: dict[str, Any]) -> bool:
    """Say whether N must be right in a cell even where a warning doubts it."""
    return isinstance(cell, Cell) and cell.identified and found["recaptures"] >= ENOUGH_RECAPTURES


def records_of(
    cell: Cell | FieldCell, numbers: range, seed: int, folder: Path | None
) -> list[dict[str, Any]]:
    """Return the records of some replicates. Those that `folder` holds are not run again."""
    if folder is None:
        return run(cell, numbers, seed)
    path = folder / f"{zlib.crc32(repr((cell, numbers, seed)).encode()):08x}.json"
    if not path.exists():
        path.with_suffix(".part").write_text(json.dumps(run(cell, numbers, seed), default=float))
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def judged(replicates: int, seed: int, folder: Path | None, cell: Cell | FieldCell) -> dict[str, Any]:
    """Return a cell's figures with its misses."""
    records = records_of(cell, range(replicates), seed, folder)
    if misses_of(cell, summary(cell, records)):
        records += records_of(cell, range(replicates, SECOND_LOOK * replicates), seed, folder)
    found = summary(cell, records)
    is_true = isinstance(cell, Cell) or cell.is_true
    return found | {"misses": misses_of(cell, found), "rich": is_rich(cell, found), "is_true": is_true}


def family_table(table: pd.DataFrame) -> str:
    """Return a row for each family of cells with the true model: its figures' mean, and the least of them."""

    def spread(values: pd.Series) -> str:
        return f"{values.mean():.1%} ({values.min():.0%})" if len(values) else ""

    lines = []
    for family, cells in table.groupby(table["name"].str.split(":").str[0], sort=False):
        rows = pd.concat(cells["rows"].tolist())
        rows = rows[rows["reported"] >= rows["reported"].max() / (2 * SECOND_LOOK)]
        families = rows.index.map(family_of)
        kinds = (["N"], ["phi"], ["alpha", "beta"], ["psi"], ["available", "alive"])
        figures = [spread(rows["covers"][families.isin(kind)]) for kind in kinds] + [spread(rows["safe"])]
        lines.append([family, str(len(cells)), *figures, f"{cells['alarms'].mean():.1%}"])
    header = [
        "cells",
        "number",
        "N",
        "φ",
        "α and β",
        "ψ",
        "abundance",
        "any row, or it is named",
        "false lack of fit",
    ]
    return markdown(header, lines)


def cell_table(table: pd.DataFrame) -> str:
    rows = [
        [
            row.name,
            f"{row.median - 1:+.0%}",
            *(f"{share:.0%}" for share in (row.rows["covers"]["N"], row.alarms, row.warned)),
            row.commonest,
            ", ".join(row.misses),
        ]
        for row in table.itertuples()
    ]
    return markdown(
        ["cell", "median N", "N covers", "lack of fit", "any warning", "commonest", "misses"], rows
    )


def speed_misses() -> list[str]:
    """Print the times of the default intervals, and return the targets that they miss."""

    def medians(data: Any, repeats: int) -> np.ndarray:
        times = []
        for ci in ("wald", "auto") * (repeats + 1):
            start = time.perf_counter()
            lmte.fit(data, ci=ci)
            times.append(time.perf_counter() - start)
        return np.median(np.reshape(times, (-1, 2))[1:], axis=0)

    (_, paper), (wald, auto) = medians(counts([2] * 6), 21), medians(counts([5] * 40, 40_000), 5)
    print(
        f"The paper's design takes {paper:.3f} s. 40 periods of 5 take {auto:.2f} s, and {wald:.2f} s with "
        "Wald."
    )
    is_missed = {"the paper's design": paper > PAPER_SECONDS, "40 periods of 5": auto > LONG_RATIO * wald}
    return [f"the time of {case}" for case, missed in is_missed.items() if missed]


def report(table: pd.DataFrame, every_cell: bool) -> list[str]:
    """Print the tables, and return the misses."""
    is_shown = table["misses"].map(bool) | table["name"].str.match("wrong|well-behaved") | every_cell
    true = table[table["is_true"]]
    converged = 1 - true["unconverged"].sum() / max(true["fits"].sum(), 1)
    print(
        f"{family_table(true)}\n\n{cell_table(table[is_shown])}\n\n{table['fits'].sum():,} data sets in "
        f"{len(table)} cells, with {sum(map(len, true['rows'])):,} intervals judged, in "
        f"{table['seconds'].sum() / 60:.1f} CPU minutes. With the true model {converged:.3%} converged."
    )
    return [*table["name"][table["misses"].map(bool)], *(["convergence"] if converged < CONVERGED else [])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", default="", metavar="PATTERN", help="the cells whose names match; or 'speed'"
    )
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    parser.add_argument(
        "--resume", type=Path, metavar="FOLDER", help="keep finished cells; empty it if lmte changes"
    )
    parser.add_argument("--every-cell", action="store_true", help="not only those that miss")
    options = parser.parse_args()
    cells = [
        cell
        for cell in (*CELLS, *PROTOCOL_CELLS, *FIELD_CELLS, *STATE_CELLS)
        if re.search(options.only, cell.name)
    ]
    if not cells and not re.search(options.only, "speed"):
        parser.error(f"no cell's name matches {options.only!r}")
    if options.resume:
        options.resume.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.workers) as pool:
        results = list(pool.map(partial(judged, options.replicates, options.seed, options.resume), cells))
    missed = report(pd.DataFrame(results), options.every_cell) if results else []
    missed += speed_misses() if re.search(options.only, "speed") else []
    print(f"Missed: {'; '.join(missed)}." if missed else "Every target is met.")
    raise SystemExit(bool(missed))
