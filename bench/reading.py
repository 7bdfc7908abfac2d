"""Measure how the time and the memory of `lmte.read` grow with the file: python bench/reading.py"""

from __future__ import annotations

import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lmte

USUAL_ROWS = 5_000
DAYS = pd.Timestamp("2024-03-13") + pd.to_timedelta([30 * k + j for k in range(8) for j in range(3)], "D")


def records(n_rows: int) -> pd.DataFrame:
    """Return capture records with five further columns, in which an animal has four rows on average."""
    random = np.random.default_rng(1)
    animal, day = np.divmod(random.choice(n_rows // 4 * len(DAYS), n_rows, replace=False), len(DAYS))
    further = {"sex": np.where(animal % 2, "F", "M"), "mass": random.normal(20, 3, n_rows).round(1)}
    further |= {"trap": random.integers(100, size=n_rows), "rain": day % 5, "line": np.arange(n_rows)}
    return pd.DataFrame({"tag": [f"K{a}" for a in animal], "date": DAYS[day]} | further).sort_values("date")


def layouts(n_rows: int) -> dict[str, list[pd.DataFrame]]:
    """Return the tables of each layout, with about `n_rows` rows in all."""
    rows = records(n_rows)
    first = rows.groupby("tag")["date"].transform("first")
    traps = pd.MultiIndex.from_product(
        [DAYS, range(n_rows // 48), ["recaptured", "marked"]], names=["date", "trap", "type"]
    )
    counts = traps.to_frame(index=False).assign(batch="red", count=1)
    caught = np.random.default_rng(1).random((n_rows, len(DAYS))) < 0.5
    return {
        "capture records": [rows],
        "two columns of dates": [
            rows.assign(date=first, recaptured=rows["date"].where(rows["date"] > first))
        ],
        "a file for each day": [part for _, part in rows.groupby("date")],
        "a column for each occasion": [
            pd.DataFrame(caught.astype(int), columns=DAYS.date).rename_axis("tag").reset_index()
        ],
        "counts by trap": [counts[(counts["date"] > DAYS[0]) | (counts["type"] == "marked")]],
    }


def cost(tables: list[pd.DataFrame], folder: Path) -> tuple[float, float]:
    """Return the least seconds of CPU in three readings of the tables as CSV files, and the peak MB
    of one.
    """
    paths: list[Any] = [folder / f"part{n}.csv" for n in range(len(tables))]
    for table, path in zip(tables, paths):
        table.to_csv(path, index=False)
    seconds = []
    for _ in range(3):
        start = time.process_time()
        lmte.read(paths, gap=2)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    lmte.read(paths, gap=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def main() -> None:
    """Print the cost of a usual file of each layout, and how many times as much one ten times as
    long costs.
    """
    warnings.simplefilter("ignore", lmte.LmteWarning)
    print("| layout | seconds | MB | time, at ten times the rows | memory |\n|---|---|---|---|---|")
    usual, large = layouts(USUAL_ROWS), layouts(10 * USUAL_ROWS)
    with tempfile.TemporaryDirectory() as folder:
        for name in usual:
            (seconds, peak), (longer, higher) = (cost(size[name], Path(folder)) for size in (usual, large))
            print(
                f"| {name} | {seconds:.2f} | {peak:.0f} | {longer / seconds:.1f} | {higher / peak:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
