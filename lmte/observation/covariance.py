"""How the counts that summarise the data covary, under a fitted model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmte.model.chain import Chain
from lmte.model.vectors import Vector
from lmte.observation.counts import Count, Pool
from lmte.tape import Value

# Counts of which an animal joins one at most are barely correlated, so a long run of them is cut up.
_LONGEST_RUN = 100


class Series(NamedTuple):
    """Counts that covary. Other series of the same `view` are uncorrelated with them."""

    rows: list[int]
    covariance: np.ndarray
    view: str = ""
    # The second moments of what one animal adds to the counts, if it can add to several.
    footprint: np.ndarray | None = None


def series_of(
    counts: Sequence[Count], mean: np.ndarray, number: Callable[[Value], float]
) -> Iterator[Series]:
    """Where N is not given, the counts are taken as if it were Poisson. Estimating N makes that exact."""
    together: dict[object, list[int]] = {}
    run = 0
    for i, count in enumerate(counts):
        run += i > 0 and (count.what, count.cohort) != (counts[i - 1].what, counts[i - 1].cohort)
        together.setdefault(count.pool or (run if count.among < math.inf else count.view), []).append(i)
    chains: dict[int, _DenseChain] = {}
    for rows in together.values():
        pool, among, view = counts[rows[0]].pool, counts[rows[0]].among, counts[rows[0]].view
        if pool is None:
            for part in (rows[i : i + _LONGEST_RUN] for i in range(0, len(rows), _LONGEST_RUN)):
                yield Series(part, np.diag(mean[part]) - np.outer(mean[part], mean[part] / among), view)
            continue
        if id(pool.chain) not in chains:
            chains[id(pool.chain)] = _DenseChain(pool.chain, number)
        own, chain = [counts[i] for i in rows], chains[id(pool.chain)]
        if isinstance(pool, Pool):
            pairs, given = _shared_animals(pool, own, chain)
        else:
            pairs, given = pool.shared_animals(own, chain.miss, chain.catch, chain.dense, number)
        second, root = np.diag(mean[rows]) + pairs, np.sqrt(np.maximum(mean[rows], 1e-300))
        yield Series(rows, second - given, view, second / root / root[:, None])


class _DenseChain:
    def __init__(self, chain: Chain, number: Callable[[Value], float]) -> None:
        self._number, self._index = number, dict[int, int]()
        entries = [
            (which, t, self._place(i), self._place(j), number(weight))
            for t, step in enumerate(chain.steps)
            for which, matrix in enumerate((step.miss, step.catch))
            for i, row in matrix.items()
            for j, weight in row.items()
        ]
        self.states = len({*self._index, *chain.captured})
        both = np.zeros((2, len(chain.steps), self.states, self.states))
        *places, weights = zip(*entries)
        both[tuple(map(np.array, places))] = weights
        self.miss, self.catch = both

    def _place(self, state: int) -> int:
        return self._index.setdefault(state, len(self._index))

    def dense(self, vector: Vector) -> np.ndarray:
        table = np.zeros((1, self.states))
        self.fill(table, {0: vector}, 0)
        return table[0]

    def fill(self, table: np.ndarray, vectors: dict[int, Vector], first: int) -> None:
        for t, vector in vectors.items():
            for state, animals in vector.items():
                table[t - first, self._place(state)] = self._number(animals)


def _shared_animals(pool: Pool, counts: list[Count], chain: _DenseChain) -> tuple[np.ndarray, np.ndarray]:
    """The expected pairs of captures of one animal, and the covariance removed by knowing cohorts' sizes."""
    first, end = min(pool.caught), max(pool.caught) + 1
    returned = np.array(pool.returned[first:end])
    released = np.zeros((end - first, 2, chain.states))
    chain.fill(released[:, 0], pool.caught, first)
    chain.fill(released[:, 1], pool.joining, first)
    released[:, 0] *= returned[:, None]
    moves = chain.miss[first:end] + returned[:, None, None] * chain.catch[first:end]
    chances = chain.catch[first:end].sum(axis=2)
    # `ahead` is the expected catch on each occasion, of one animal in each state.
    ahead, later = np.zeros((chain.states, end - first)), np.zeros((end - first, 2, end - first))
    for t in range(end - first - 1, 0, -1):
        ahead = moves[t] @ ahead
        ahead[:, t] = chances[t]
        later[t - 1] = released[t - 1] @ ahead
    covers = np.zeros((2, len(counts), end - first))
    for i, count in enumerate(counts):
        covers[int(count.joins), i, count.span.start - first : count.span.stop - first] = 1.0
    of_caught, of_joining = later[:, 0] @ covers[0].T, later[:, 1] @ covers[0].T
    twice = covers[0] @ of_caught + covers[1] @ of_joining
    given = np.zeros((len(pool.given), end - first))
    for i, span in enumerate(pool.given):
        given[i, span.start - first : span.stop - first] = 1.0
    by_cohort, sizes = given @ of_joining, given @ released[:, 1].sum(axis=1)
    return twice + twice.T, by_cohort.T @ (by_cohort / np.maximum(sizes, 1e-12)[:, None])
