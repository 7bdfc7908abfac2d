"""How the counts that summarise the data covary, under a fitted model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmte.model.chain import Chain
from lmte.model.vectors import Vector
from lmte.observation.counts import Count, Flows, Pool
from lmte.tape import Node, Tape, Value
from lmte_kernels.shared_animals import CATCHES, CHANCE, OCCASION, SOURCE, TARGET, pairs_of_captures

# Counts of which an animal joins one at most are barely correlated, so a long run of them is cut up.
_LONGEST_RUN = 100
# Of the tape's values and a matrix. It adds to that the expected pairs of captures of one animal, and returns
# the covariance that is removed by knowing the cohorts' sizes.
_SharedAnimals = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Series(NamedTuple):
    """Counts that covary. Other series of the same `view` are uncorrelated with them."""

    rows: np.ndarray
    covariance: np.ndarray
    view: str = ""
    # The second moments of what one animal adds to the counts, if it can add to several.
    footprint: np.ndarray | None = None


class Covariances:
    """Where N is not given, the counts are taken as if it were Poisson. Estimating N makes that exact."""

    def __init__(self, counts: Sequence[Count], tape: Tape) -> None:
        together: dict[object, list[int]] = {}
        run = 0
        for i, count in enumerate(counts):
            run += i > 0 and (count.what, count.cohort) != (counts[i - 1].what, counts[i - 1].cohort)
            together.setdefault(count.pool or (count.view if count.among == math.inf else run), []).append(i)
        chains: dict[int, _Moves] = {}
        self._parts: list[tuple[np.ndarray, str, int | _SharedAnimals]] = []
        for rows in together.values():
            pool, among, view = counts[rows[0]].pool, counts[rows[0]].among, counts[rows[0]].view
            if pool is None:
                cuts = range(0, len(rows), _LONGEST_RUN)
                self._parts += [(np.array(rows[i : i + _LONGEST_RUN]), view, tape.slot(among)) for i in cuts]
                continue
            if id(pool.chain) not in chains:
                chains[id(pool.chain)] = _Moves(pool.chain, tape)
            own, moves = [counts[i] for i in rows], chains[id(pool.chain)]
            shared = (
                _of_pool(pool, own, moves, tape) if isinstance(pool, Pool) else _of_flows(pool, own, moves)
            )
            self._parts.append((np.array(rows), view, shared))

    def series(self, values: np.ndarray, mean: np.ndarray) -> Iterator[Series]:
        """`values` are those of the tape, and `mean` the expected counts."""
        for rows, view, sharing in self._parts:
            own = mean[rows]
            second = np.zeros((len(own), len(own)))
            second.flat[:: len(own) + 1] = own
            if isinstance(sharing, int):
                yield Series(rows, second - own[:, None] * (own / values[sharing]), view)
            else:
                given, root = sharing(values, second), np.sqrt(np.maximum(own, 1e-300))
                yield Series(rows, second - given, view, second / root / root[:, None])


class _Moves:
    """A chain as the table that `pairs_of_captures` takes, with its states numbered straight through."""

    def __init__(self, chain: Chain, tape: Tape) -> None:
        self._numbers = {state: i for i, state in enumerate(chain.captured)}
        self.table = np.array(
            [
                (t, self.place(i), self.place(j), catches, tape.slot(chance))
                for t, step in enumerate(chain.steps)
                for catches, matrix in enumerate((step.miss, step.catch))
                for i, row in matrix.items()
                for j, chance in row.items()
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

    def shared(values: np.ndarray, second: np.ndarray) -> np.ndarray:
        room, by_cohort = (
            np.zeros((2, moves.states, len(counts))),
            np.zeros((len(pool.given), len(counts) + 1)),
        )
        pairs_of_captures(table, releases, values, first, rows, returned, room, second, by_cohort)
        return by_cohort[:, :-1].T @ (by_cohort[:, :-1] / np.maximum(by_cohort[:, -1:], 1e-12))

    return shared


def _of_flows(flows: Flows, counts: list[Count], moves: _Moves) -> _SharedAnimals:
    def shared(values: np.ndarray, second: np.ndarray) -> np.ndarray:
        def number(value: Value) -> float:
            return values[value.slot] if isinstance(value, Node) else value

        def dense(vector: Vector) -> np.ndarray:
            table = np.zeros(moves.states)
            table[list(map(moves.place, vector))] = list(map(number, vector.values()))
            return table

        both = np.zeros((2, moves.occasions, moves.states, moves.states))
        both[tuple(moves.table.T[[CATCHES, OCCASION, SOURCE, TARGET]])] = values[moves.table[:, CHANCE]]
        pairs, given = flows.shared_animals(counts, both[0], both[1], dense, number)
        second += pairs
        return given

    return shared
