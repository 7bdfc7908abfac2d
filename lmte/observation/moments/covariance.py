"""How the counts that summarise the data covary, under a fitted model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Node, Tape, Value
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.vectors import Vector
from lmte.model.parameters.free import grouped
from lmte.observation.moments.counts import Count, Flows, Pool
from lmte_kernels.hmm.count_covariance import CATCHES, CHANCE, OCCASION, SOURCE, TARGET, shared_covariance

# Counts of which an animal joins one at most are barely correlated, so a long run of them is cut up.
_LONGEST_RUN = 100
_ROWS_AT_ONCE = 64
# Of the tape's values, a first row and two matrices. From that row and column on, they receive the expected
# pairs of captures of one animal, and the covariance that is removed by knowing the cohorts' sizes.
_SharedAnimals = Callable[[np.ndarray, int, np.ndarray, np.ndarray], None]


class CountCovariance(NamedTuple):
    """Counts that may covary. Other series of the same `view` are uncorrelated with them."""

    rows: np.ndarray
    covariance: np.ndarray
    footprint: np.ndarray  # the second moments of what one animal adds to the counts
    view: str = ""


class Covariances:
    """Where N is not given, the counts are taken as if it were Poisson. Estimating N makes that exact."""

    def __init__(self, counts: Sequence[Count], tape: Tape) -> None:
        together: dict[object, list[int]] = {}
        run = 0
        for i, count in enumerate(counts):
            run += i > 0 and (count.what, count.cohort) != (counts[i - 1].what, counts[i - 1].cohort)
            together.setdefault(count.pool or (count.view if count.among == math.inf else run), []).append(i)
        chains: dict[int, _Moves] = {}
        parts: list[tuple[str, _Part]] = []
        for rows in together.values():
            pool, among, view = counts[rows[0]].pool, counts[rows[0]].among, counts[rows[0]].view
            if pool is None:
                runs = (rows[i : i + _LONGEST_RUN] for i in range(0, len(rows), _LONGEST_RUN))
                parts += [(view, _Part(own, tape.slot(among))) for own in runs]
                continue
            if id(pool.chain) not in chains:
                chains[id(pool.chain)] = _Moves(pool.chain, tape)
            own, moves = [counts[i] for i in rows], chains[id(pool.chain)]
            shared = (
                _of_pool(pool, own, moves, tape) if isinstance(pool, Pool) else _of_flows(pool, own, moves)
            )
            parts.append((view, _Part(rows, tape.slot(math.inf), shared)))
        self._bundles = [
            _Bundle(view, own)
            for view, alike in grouped(parts, itemgetter(0)).items()
            for own in _bundled([part for _, part in alike])
        ]

    def series(self, values: np.ndarray, mean: np.ndarray) -> list[CountCovariance]:
        """`values` are those of the tape, and `mean` the expected counts."""
        return [bundle.series(values, mean) for bundle in self._bundles]


class _Part(NamedTuple):
    """Counts that covary, since they share animals or divide up a cohort."""

    rows: list[int]
    among: int  # the slot of that cohort's size
    shared: _SharedAnimals | None = None


def _bundled(parts: list[_Part]) -> list[list[_Part]]:
    """Small parts go together, to save calls."""
    bundles, length = list[list[_Part]](), _ROWS_AT_ONCE
    for part in parts:
        length += len(part.rows)
        if length > _ROWS_AT_ONCE:
            bundles.append([])
            length = len(part.rows)
        bundles[-1].append(part)
    return bundles


class _Bundle:
    def __init__(self, view: str, parts: list[_Part]) -> None:
        self._view, sizes = view, [len(part.rows) for part in parts]
        self._rows = np.array([row for part in parts for row in part.rows])
        self._among, owner = (np.repeat(own, sizes) for own in ([p.among for p in parts], range(len(parts))))
        self._same_part = owner[:, None] == owner
        firsts = accumulate(sizes, initial=0)
        self._sharing = [(part.shared, first) for part, first in zip(parts, firsts) if part.shared]

    def series(self, values: np.ndarray, mean: np.ndarray) -> CountCovariance:
        own = mean[self._rows]
        pairs, given = (
            np.zeros((len(own), len(own))),
            own[:, None] * (own / values[self._among]) * self._same_part,
        )
        for shared, first in self._sharing:
            shared(values, first, pairs, given)
        root = np.sqrt(np.maximum(own, 1e-300))
        covariance, footprint = pairs - given, pairs / root / root[:, None]
        covariance.flat[:: len(own) + 1] += own
        footprint.flat[:: len(own) + 1] += 1.0
        return CountCovariance(self._rows, covariance, footprint, self._view)


class _Moves:
    """A chain as the table that `shared_covariance` takes, with its states numbered straight through."""

    def __init__(self, chain: Chain, tape: Tape) -> None:
        self._numbers = {state: i for i, state in enumerate(chain.captured)}
        self.table = np.array(
            [
                (t, self.place(i), self.place(j), catches, tape.slot(probability))
                for t, step in enumerate(chain.steps)
                for catches, matrix in enumerate((step.miss, step.catch))
                for i, row in matrix.items()
                for j, probability in row.items()
            ],
            dtype=np.int64,
        )
        self.states, self.occasions = len(self._numbers), len(chain.steps)

    def place(self, state: int) -> int:
        return self._numbers.setdefault(state, len(self._numbers))


def _of_pool(pool: Pool, counts: list[Count], moves: _Moves, tape: Tape) -> _SharedAnimals:
    first, end = min(pool.caught), max(pool.caught) + 1
    row_of = {(count.joins, t): i for i, count in enumerate(counts) for t in count.span}
    cohort_of = {(True, t): i for i, span in enumerate(pool.given) for t in span}
    listed = [
        (t, moves.place(state), tape.slot(animals), row_of.get(key, -1), cohort_of.get(key, -1), not key[0])
        for t in range(first, end)
        for key, vectors in (((False, t), pool.caught), ((True, t), pool.joining))
        for state, animals in vectors.get(t, {}).items()
    ]
    releases = np.array(listed, dtype=np.int64).reshape(-1, 6)
    table = moves.table[slice(*np.searchsorted(moves.table[:, OCCASION], [first, end]))]
    rows = np.array([row_of.get((False, t), -1) for t in range(first, end)], dtype=np.int64)
    returned = np.array(pool.returned[first:end], dtype=float)

    def shared(values: np.ndarray, at: int, pairs: np.ndarray, given: np.ndarray) -> None:
        room, by_cohort = (
            np.zeros((2, moves.states, len(counts))),
            np.zeros((len(pool.given), len(counts) + 1)),
        )
        shared_covariance(table, releases, values, first, rows, returned, room, by_cohort, at, pairs, given)

    return shared


def _of_flows(flows: Flows, counts: list[Count], moves: _Moves) -> _SharedAnimals:
    def shared(values: np.ndarray, at: int, pairs: np.ndarray, given: np.ndarray) -> None:
        def number(value: Value) -> float:
            return values[value.slot] if isinstance(value, Node) else value

        def dense(vector: Vector) -> np.ndarray:
            table = np.zeros(moves.states)
            table[list(map(moves.place, vector))] = list(map(number, vector.values()))
            return table

        both = np.zeros((2, moves.occasions, moves.states, moves.states))
        both[tuple(moves.table.T[[CATCHES, OCCASION, SOURCE, TARGET]])] = values[moves.table[:, CHANCE]]
        own = slice(at, at + len(counts))
        pairs[own, own], given[own, own] = flows.shared_animals(counts, both[0], both[1], dense, number)

    return shared
