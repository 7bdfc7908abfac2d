"""Starting values, from the data."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from lmte.data import BatchCounts, Sample, kind_of, samples_of
from lmte.data.histories import batch_counts
from lmte.fitting.problem import Problem
from lmte.model.families import Index, indices

# (phi, alpha, beta). Local optima differ in whether absence is put down to death or to emigration, and in
# whether emigrants return soon, so the starts cover those cases.
_SCENARIOS = ((0.8, 0.3, 0.5), (0.9, 0.75, 0.2), (0.55, 0.1, 0.15), (0.75, 0.65, 0.85), (0.93, 0.35, 0.07))
DEFAULT_STARTS = len(_SCENARIOS)
_OTHERS = {"stay": 0.8, "accuracy": 0.9, "both_marks": 0.3, "first_mark": 0.5, "linked": 0.5}


def starting_points(problem: Problem) -> Iterator[np.ndarray]:
    """An endless, deterministic sequence: the scenarios, and then the same with noise."""
    summaries = [_summary(sample) for sample in samples_of(problem.data)]
    floors = [size.floor or 0.0 for size in problem.parameters.sizes] or [0.0] * len(summaries)
    for attempt in count():
        scenario = _SCENARIOS[attempt % len(_SCENARIOS)]
        theta = problem.parameters.start(
            [_guess(problem, *group, *scenario) for group in zip(summaries, floors)]
        )
        yield (
            theta
            if attempt < len(_SCENARIOS)
            else theta + np.random.default_rng(attempt).normal(size=len(theta))
        )


def _summary(sample: Sample) -> tuple[BatchCounts, np.ndarray, np.ndarray]:
    """The batch counts, and for each period the p that its repeat captures imply, with a weight."""
    batch = (
        sample
        if isinstance(sample, BatchCounts)
        else batch_counts(*sample._distinct, sample.design, sample.unmarked)
    )
    design = batch.design
    marked = np.bincount(batch._period_of, batch.marked, design.n_periods)
    repeats = (batch.recaptured * (batch._period_of == np.arange(design.n_periods)[:, None])).sum(axis=1)
    effort = np.bincount(design._period_of, design._sampled, design.n_periods)[:, None]
    grid = np.geomspace(0.003, 0.97, 120)
    captures_each = effort * grid / (1 - (1 - grid) ** np.maximum(effort, 1))
    implied = grid[np.abs(captures_each - (1 + (repeats + 0.5) / (marked + 1))[:, None]).argmin(axis=1)]
    return batch, implied, marked * np.maximum(effort[:, 0] - 1, 0)


def _guess(
    problem: Problem,
    summary: tuple[BatchCounts, np.ndarray, np.ndarray],
    floor: float,
    phi: float,
    alpha: float,
    beta: float,
) -> dict[str, dict[Index, float]]:
    (batch, implied, weight), model = summary, problem.plan.model
    design = batch.design
    staying = (1.0 if model.closed else phi) * (1.0 if model.emigration == "none" else 1 - alpha)
    marked = np.bincount(batch._period_of, batch.marked, design.n_periods)
    if weight.any():
        typical = float(implied @ weight / weight.sum())
    else:
        next_time = batch.recaptured * (batch._period_of == np.arange(design.n_periods)[:, None] + 1)
        typical = float(np.clip((next_time.sum() + 1) / (marked[:-1].sum() + 2) / staying, 0.02, 0.9))
    by_period = (implied * weight + 10 * typical) / (weight + 10)
    capture = by_period[design._period_of]
    if not batch.pooled:
        catch = batch.marked + batch.unmarked + batch.recaptured.sum(axis=0) + 3.0
        mean = np.bincount(design._period_of, catch) / np.maximum(design.occasions, 1)
        capture = np.clip(capture * catch / mean[design._period_of], 0.003, 0.95)
    seen = 1 - np.exp(np.bincount(design._period_of, np.log1p(-capture) * design._sampled))
    unmarked = (marked + np.bincount(batch._period_of, batch.unmarked + batch.lost) + 0.5) / np.maximum(
        seen, 0.01
    )
    entering = unmarked - staying * np.concatenate([[0.0], (unmarked - marked)[:-1]])
    entering = np.maximum(entering, 0.15 * unmarked)
    size = entering.sum() / (1.5 if kind_of(problem.data) == "two-mark" else 1.0)
    survival = phi ** (1 / np.mean(design.intervals or [1.0]))
    constants = _OTHERS | {
        "phi": survival,
        "phi_away": survival,
        "alpha": alpha,
        "alpha_caught": alpha,
        "beta": beta,
    }
    guess = {
        family: dict.fromkeys(indices(family, design), constants.get(family, 1.0))
        for family in problem.parameters.rates[0]
    }
    return guess | {
        "p": dict(zip(design._pairs, capture.tolist())),
        "gamma": dict(zip(indices("gamma", design), entering.tolist())),
        "arrival": {(k, j): 3.0 if j == 1 else 1.0 for k, j in design._pairs},
        "N": {(): max(size - floor, 0.05 * floor, 1.0)},
    }
