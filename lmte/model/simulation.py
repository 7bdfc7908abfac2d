"""Simulated studies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lmte.data import (
    BatchCounts,
    Data,
    Design,
    Groups,
    Histories,
    Sample,
    TwoMarkHistories,
    kind_of,
    samples_of,
)
from lmte.data.checks import MAX_COUNT
from lmte.data.design import as_design
from lmte.data.histories import BOTH, FIRST, LINKED, SECOND
from lmte.errors import ModelError, TooLargeError
from lmte.model.captures import Segments, by_occasion, mark_events
from lmte.model.handling import as_batch
from lmte.model.process import DEAD, UNBORN, Chain, Step, build_chain
from lmte.model.spec import Model, as_model, require_choice
from lmte.model.truth import as_mapping, read_truth

KINDS = ("batch", "pooled", "histories", "two-mark")
MAX_HISTORY_CELLS = 10**9
_CAPTURE = DEAD + 1


def simulate(
    design: Design | Sequence[int],
    model: Model | None,
    truth: Mapping[str, Any],
    kind: str = "batch",
    seed: Any = 1,
    *,
    by: str = "group",
) -> Data:
    """Simulate one study.

    Args:
        design: A `Design`, or the occasions of each period.
        model: The process to simulate. Only its structure and fixed values matter here.
        truth: "N" and the model's probabilities, each a number or one per index. "gamma" left out means
            even entry. A mapping in place of a value, such as {"F": 300, "M": 200} for N, makes groups.
            "marking" (default 1) is the chance that an unmarked animal is marked when released, and
            "loss" (default 0) the chance that a captured animal is not released.
        kind: "batch", "pooled" (period totals), "histories" or "two-mark".
        seed: Anything that `numpy.random.default_rng` takes.
        by: The name of the groups' factor, for formulas.
    """
    chains, sizes, groups = true_chains(as_design(design), as_model(model), truth, kind)
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed={seed!r} is not understood. Give a whole number, 0 or more.") from None
    samples = [draw(chain, size, kind, generator) for chain, size in zip(chains, sizes)]
    return samples[0] if groups[0] is None else Groups(dict(zip(groups, samples)), by)


def true_chains(
    design: Design, model: Model, truth: Any, kind: str
) -> tuple[list[Chain], list[int], list[str | None]]:
    require_choice("kind", kind, KINDS)
    if model.misidentification and kind != "histories":
        raise ModelError(f"Misidentification needs individual histories, not {kind!r}. Use kind='histories'.")
    levels = next((value for value in as_mapping(truth).values() if isinstance(value, Mapping)), None)
    groups: list[str | None] = [None] if levels is None else [str(level) for level in levels]
    truths = read_truth(truth, model, design, groups, two_marks=kind == "two-mark")
    sizes = []
    for own in truths:
        if own.size is None or own.size != round(own.size) or own.size > MAX_COUNT:
            raise ModelError(f"N is {own.size}. A simulation needs a whole number of animals, up to 1e9.")
        sizes.append(round(own.size))
    return [build_chain(model, design, own.rates) for own in truths], sizes, groups


def draw(
    chain: Chain, size: int, kind: str, generator: np.random.Generator, releases: np.ndarray | None = None
) -> Sample:
    """`releases` fixes the number marked on each occasion, in place of a population of `size`."""
    marking = np.array(by_occasion(chain, "marking"), dtype=float)
    # The chances of loss for unmarked animals, and for marked ones.
    families = ("unmarked_loss" if "unmarked_loss" in chain.rates else "loss", "loss")
    loss = np.array([by_occasion(chain, family) for family in families], dtype=float)
    if kind in ("batch", "pooled"):
        counts = _draw_batch(chain, size, marking, loss, generator, releases)
        return counts.totals() if kind == "pooled" else counts
    latent = kind == "two-mark" or "accuracy" in chain.rates
    if latent and (loss.any() or (marking < 1)[chain.design._sampled].any()):
        raise ModelError("Misidentified and two-mark data cannot have 'loss' or 'marking'. Leave them out.")
    captures, lost, unmarked = _draw_animals(chain, size, marking, loss, generator, releases)
    if kind == "two-mark":
        return TwoMarkHistories(_seen(_two_mark_records(captures, chain, generator)), chain.design)
    if latent:
        return Histories(_seen(_with_ghosts(captures, chain, generator)), chain.design)
    return Histories(_seen(captures), chain.design, lost=lost[captures.any(axis=1)], unmarked=unmarked)


def draw_like(
    data: Data, chains: Sequence[Chain], sizes: Sequence[int | None], generator: np.random.Generator
) -> Data:
    """Data of the same kind and groups. Where the size is None, the same numbers are marked as in `data`."""
    samples = []
    for sample, chain, size in zip(samples_of(data), chains, sizes):
        releases = None
        if size is None:
            batch, segments = as_batch(sample), Segments(chain)
            spread = [
                generator.multinomial(marked, np.array(segments.marking_shares(span)))
                for marked, span in zip(batch.marked, batch._spans)
                if span
            ]
            releases = np.concatenate(spread)
        samples.append(draw(chain, size or 0, kind_of(data), generator, releases))
    return data._holding(samples) if isinstance(data, Groups) else samples[0]


def _outcomes(step: Step) -> np.ndarray:
    """By state: the chance of each state without a capture, and last of a capture."""
    table = np.zeros((DEAD + 1, _CAPTURE + 1))
    table[:, DEAD] = 1.0
    for state, row in step.miss.items():
        table[state] = np.array([*(row.get(to, 0.0) for to in range(DEAD + 1)), step.catch.get(state, 0.0)])
    return table / table.sum(axis=1, keepdims=True)


def _draw_batch(
    chain: Chain,
    size: int,
    marking: np.ndarray,
    loss: np.ndarray,
    generator: np.random.Generator,
    releases: np.ndarray | None,
) -> BatchCounts:
    """Animals of one batch in one state are alike, so the time does not grow with N.

    Row 0 is the unmarked.
    """
    design = chain.design
    pools = np.zeros((design.n_periods + 1, DEAD + 1), dtype=np.int64)
    pools[0, UNBORN] = size
    caught, lost = np.zeros((2, len(pools), design.n_occasions), dtype=np.int64)
    marked = np.zeros(design.n_occasions, dtype=np.int64)
    pool_loss = np.repeat(loss, [1, design.n_periods], axis=0)
    for t, step in enumerate(chain.steps):
        fates = generator.multinomial(pools, _outcomes(step)).sum(axis=1)
        pools, caught[:, t] = fates[:, :_CAPTURE], fates[:, _CAPTURE]
        lost[:, t] = generator.binomial(caught[:, t], pool_loss[:, t])
        pools[:, chain.caught] += caught[:, t] - lost[:, t]
        newly = generator.binomial(caught[0, t] - lost[0, t], marking[t])
        pools[0, chain.caught] -= newly
        marked[t] = newly if releases is None else releases[t]
        pools[design._period_of[t] + 1, chain.caught] += marked[t]
    unmarked = caught[0] - lost[0] - marked if releases is None else None
    return BatchCounts(marked, caught[1:], design, unmarked=unmarked, lost=lost[0], lost_recaptured=lost[1:])


def _draw_animals(
    chain: Chain,
    size: int,
    marking: np.ndarray,
    loss: np.ndarray,
    generator: np.random.Generator,
    releases: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each animal's recorded captures and whether it was lost, and the unmarked releases by occasion."""
    width = chain.design.n_occasions
    released_on = np.full(size, -1) if releases is None else np.repeat(np.arange(width), releases)
    size = len(released_on)
    if size * width > MAX_HISTORY_CELLS:
        raise TooLargeError(f"{size:,} histories of {width} occasions pass the limit of 1e9 cells. Lower N.")
    states = np.full(size, UNBORN if releases is None else DEAD)
    captures, unmarked = np.zeros((size, width), dtype=np.uint8), np.zeros(width, dtype=np.int64)
    known, lost = np.zeros((2, size), dtype=bool)
    for t, step in enumerate(chain.steps):
        states = _choose(_outcomes(step), states, generator)
        caught = np.flatnonzero((states == _CAPTURE) | (released_on == t))
        handling = generator.random((2, len(caught)))
        lost[caught] = (handling[0] < loss[known[caught].astype(int), t]) & (released_on[caught] != t)
        known[caught] |= lost[caught] | (handling[1] < marking[t]) | (released_on[caught] == t)
        captures[caught, t], unmarked[t] = known[caught], (~known[caught]).sum()
        states[caught] = np.where(lost[caught], DEAD, chain.caught)
    return captures, lost, unmarked


def _choose(table: np.ndarray, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    cumulative = table.cumsum(axis=1)
    return (generator.random(len(rows))[:, None] >= (cumulative / cumulative[:, -1:])[rows]).sum(axis=1)


def _with_ghosts(captures: np.ndarray, chain: Chain, generator: np.random.Generator) -> np.ndarray:
    misread = (captures > 0) & (generator.random(captures.shape) >= np.array(by_occasion(chain, "accuracy")))
    ghosts = np.eye(captures.shape[1], dtype=np.uint8)[np.nonzero(misread)[1]]
    return np.vstack([captures * ~misread, ghosts])


def _two_mark_records(captures: np.ndarray, chain: Chain, generator: np.random.Generator) -> np.ndarray:
    animal, occasion = np.nonzero(captures)
    codes = np.zeros_like(captures)
    codes[animal, occasion] = 1 + _choose(np.array(mark_events(chain), dtype=float), occasion, generator)
    linked = (codes == LINKED).any(axis=1)
    apart = [np.isin(codes[~linked], (mark, BOTH)) * np.uint8(mark) for mark in (FIRST, SECOND)]
    return np.vstack([codes[linked], *apart])


def _seen(matrix: np.ndarray) -> np.ndarray:
    return matrix[matrix.any(axis=1)]
