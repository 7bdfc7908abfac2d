"""The sampler's speed against its targets, and its simulation-based calibration.

Exits with 1 if the ranks are not uniform; never because of a time. The bobcat needs LMTE_DATA.
"""

from __future__ import annotations

import argparse
import math
import os
import time
import warnings
from pathlib import Path

import numpy as np
from processes import markdown
from scipy import stats

import lmte

MODEL = lmte.Model("random", phi="constant", alpha="constant", p="constant", gamma="constant")
OCCASIONS = [3] * 4
SIZE = (math.log(600), 0.3)
BETAS = {"gamma[1]": (10, 10), "phi": (16, 4), "alpha": (6, 14), "p": (8, 12)}
KEPT, THINNING, BINS = 99, 5, 10


def speed_row(case: str, target: str, fit: lmte.Fit, **options: object) -> list[str]:
    """In one process, with tuning, and after a short run that loads the kernels and the sampler."""
    fit.sample(10, 1, tune=50)
    start = time.process_time()
    posterior = fit.sample(workers=1, **options)
    seconds, effective = time.process_time() - start, posterior.diagnostics["ess_bulk"]
    figures = effective["N"], effective["N"] / seconds, effective.min()
    return [
        case,
        target,
        f"{seconds:.1f}",
        *(f"{figure:,.0f}" for figure in figures),
        str(posterior.divergences),
    ]


def speed() -> str:
    mantella = lmte.fit(lmte.datasets.mantella(), lmte.Model(alpha="constant"))
    rows = [speed_row("mantella, α_c β_t", "1,000 effective draws in 10 s", mantella)]
    if folder := os.environ.get("LMTE_DATA"):
        fit = lmte.fit(lmte.read(Path(folder) / "bobcat.csv", [8]), lmte.Model(closed=True, p="constant"))
        priors = {"p": f"logitnormal(0, {math.sqrt(1.75)})", "both_marks": "uniform"}
        rows.append(speed_row("bobcat", "multimark's 460 a second", fit, priors=priors))
    header = [
        "case",
        "target",
        "CPU seconds",
        "effective draws of N",
        "a second",
        "of the worst",
        "divergences",
    ]
    return markdown(header, rows)


def ranks(replicate: int) -> tuple[list[int], int]:
    """Where a truth drawn from the prior falls among the draws from its data's posterior; and divergences."""
    generator = np.random.default_rng(replicate)
    truth = {"N": round(generator.lognormal(*SIZE))} | {
        name: generator.beta(*shapes) for name, shapes in BETAS.items()
    }
    fit = lmte.fit(lmte.simulate(OCCASIONS, MODEL, truth, "batch", replicate), MODEL, starts=1)
    priors = {"N": f"lognormal{SIZE}"} | {name: f"beta{shapes}" for name, shapes in BETAS.items()}
    posterior = fit.sample(KEPT * THINNING, 1, replicate, priors=priors, tune=150)
    draws = posterior.draws.iloc[::THINNING]
    below, tied = (
        [int(test(draws[name], truth[name]).sum()) for name in truth] for test in (np.less, np.equal)
    )
    return [low + generator.integers(same + 1) for low, same in zip(below, tied)], posterior.divergences


def calibration(replicates: int) -> tuple[str, bool]:
    found, divergences = zip(*map(ranks, range(replicates)))
    rows, smallest = [], 1.0
    for name, of_parameter in zip(["N", *BETAS], np.array(found).T):
        counts = np.bincount(of_parameter * BINS // (KEPT + 1), minlength=BINS)
        p_value = stats.chisquare(counts).pvalue
        held = np.mean((of_parameter >= 5) & (of_parameter < 95))
        rows.append([name, " ".join(map(str, counts)), f"{p_value:.2f}", f"{held:.3f}"])
        smallest = min(smallest, p_value)
    table = markdown(["parameter", "ranks, by tenths", "p of uniformity", "in the central 90%"], rows)
    return f"{table}\n\n{replicates} replicates, {sum(divergences)} divergences", smallest * len(rows) > 0.01


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "calibration"])
    parser.add_argument("--replicates", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lmte.LmteWarning)
    table, is_uniform = (speed(), True) if options.what == "speed" else calibration(options.replicates)
    print(table)
    raise SystemExit(not is_uniform)
