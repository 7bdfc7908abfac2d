"""How often the interval of `present` holds the number really there, and the size and power of `closure`.

lmte's simulator does not say who was present, and cannot vary p by animal and occasion at once, so the
animals are simulated here.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from processes import markdown
from scipy.special import expit

import lmte

MODEL = lmte.Model(phi="constant", alpha="constant", beta="constant", p="constant")
PERIODS, EACH = 5, 3
KINDS = {
    "histories": lambda data: data,
    "batch counts": lambda data: data.to_batch(),
    "period totals": lambda data: data.to_batch().totals(),
}


def presence(generator: np.random.Generator, size: int) -> np.ndarray:
    """By animal and period, with even entry, phi = 0.8, alpha = 0.3 and beta = 0.5."""
    age = np.arange(PERIODS) - generator.integers(0, PERIODS, (size, 1))
    here = age == 0
    for k in range(1, PERIODS):
        here[:, k] |= (age[:, k] > 0) & (generator.random(size) < np.where(here[:, k - 1], 0.7, 0.5))
    return here & (age < generator.geometric(0.2, (size, 1)))


def coverage(size: int, p: float, replicates: int) -> list[str]:
    held = {kind: [] for kind in KINDS}
    for replicate in range(replicates):
        generator = np.random.default_rng(replicate)
        here = presence(generator, size)
        caught = np.repeat(here, EACH, axis=1) & (generator.random((size, PERIODS * EACH)) < p)
        data, truth = lmte.Histories(caught[caught.any(axis=1)], [EACH] * PERIODS), here.sum(axis=0)
        for kind, made in KINDS.items():
            table = lmte.fit(made(data), MODEL, starts=1).dynamics
            held[kind] += list((table["present_lower"] <= truth) & (truth <= table["present_upper"]))
    return [f"{size:,}", str(p), *(f"{np.mean(covered):.3f}" for covered in held.values())]


def rejections(occasions: int, staying: float, replicates: int) -> float:
    """300 animals that differ, on occasions that differ. The rest leave for good between two occasions."""
    rejected = 0
    for replicate in range(replicates):
        generator = np.random.default_rng(replicate)
        chance = expit(generator.normal(size=(300, 1)) + np.linspace(-1.2, 0.2, occasions))
        here = np.cumprod(
            np.column_stack([np.ones(300), generator.random((300, occasions - 1)) < staying]), 1
        )
        caught = generator.random(chance.shape) < chance * here
        table = lmte.assumptions(lmte.Histories(caught[caught.any(axis=1)], [occasions]))
        rejected += table["p_value"]["closure"] < 0.05
    return rejected / replicates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", lmte.LmteWarning)
    rows = [coverage(size, p, replicates) for size, p in ((2000, 0.15), (300, 0.3), (300, 0.7))]
    print(markdown(["N", "p", *KINDS], rows), end="\n\n")
    rows = [
        [str(occasions), *(f"{rejections(occasions, staying, 5 * replicates):.3f}" for staying in (1, 0.8))]
        for occasions in (3, 5, 8)
    ]
    print(markdown(["occasions", "closed: rejected", "a fifth leave each time: rejected"], rows))
