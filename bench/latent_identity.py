"""Bias and coverage of N under misidentification and with two marks, beside those of ignoring either.

Exits with 1 unless every bias is under 3% and every coverage is from 90% to 99%.
"""

from __future__ import annotations

import argparse
import time
from functools import partial

import numpy as np
from processes import markdown

import lmte
from lmte import Model
from lmte.inference.execution.replicates import JsonDict, attempt, generator_for, run_replicates

TRUTH = {"N": 1000, "p": 0.4, "phi": 0.9, "alpha": 0.2, "beta": 0.7, "accuracy": 0.9, "both_marks": 0.2}
CONSTANT = dict.fromkeys(("p", "phi", "alpha", "beta"), "constant")
POPULATIONS = {"closed": ([6], {"closed": True}), "open, Markovian": ([2] * 5, {})}
# The kind of data, and the chance that a capture of both marks links them.
KINDS = {
    "misidentification": ("histories", 0.0),
    "two marks, never linked": ("two-mark", 0.0),
    "two marks, sometimes linked": ("two-mark", 0.5),
}


def replicate(kind: str, linked: float, population: str, number: int) -> JsonDict:
    """Ignoring the latent identity takes every recorded history for an animal."""
    design, structure = POPULATIONS[population]
    plain = Model(**CONSTANT | structure)
    model = Model(**CONSTANT | structure, misidentification=kind == "histories")
    data = lmte.simulate(design, model, TRUTH | {"linked": linked}, kind, generator_for(1, number))
    naive = lmte.Histories(data.matrix > 0, design)
    return {"own": attempt(lambda: lmte.fit(data, model)), "naive": attempt(lambda: lmte.fit(naive, plain))}


def score(results: list[JsonDict]) -> tuple[float, float, float, int]:
    """N's relative bias and its Monte Carlo error, its coverage, and the number of failed fits."""
    estimate, _, lower, upper = np.transpose([one["estimates"]["N"] for one in results if "estimates" in one])
    relative, covered = estimate / TRUTH["N"] - 1, (lower <= TRUTH["N"]) & (TRUTH["N"] <= upper)
    return (
        relative.mean(),
        relative.std(ddof=1) / len(relative) ** 0.5,
        covered.mean(),
        len(results) - len(relative),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates, start = parser.parse_args().replicates, time.perf_counter()
    rows, passed = [], True
    for name, (kind, linked) in KINDS.items():
        for population in POPULATIONS:
            records = run_replicates(partial(replicate, kind, linked, population), replicates, 1, {})
            bias, error, coverage, failed = score([record["own"] for record in records])
            naive = score([record["naive"] for record in records])
            passed &= abs(bias) < 0.03 and 0.9 <= coverage <= 0.99
            figures = [f"{bias:+.1%} ± {error:.1%}", f"{coverage:.1%}", f"{naive[0]:+.1%}", f"{naive[2]:.1%}"]
            rows.append([name, population, *figures, str(failed + naive[3])])
    print(
        markdown(
            ["data", "population", "bias", "coverage", "bias if ignored", "coverage if ignored", "failed"],
            rows,
        )
    )
    print(f"\n{replicates} replicates of each, in {time.perf_counter() - start:.0f} s")
    raise SystemExit(not passed)
