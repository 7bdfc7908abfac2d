"""The counts that summarise the data covary, since they share animals or divide up a cohort."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Tape
from lmte.engines.recursive.blocks import edges_of
from lmte.model.hmm.chain import Chain
from lmte.observation.moments.counts import JOINS, Count
from lmte.observation.moments.flows import Flows
from lmte_kernels.hmm.count_covariance import OCCASION, shared_animal_moments

# Counts of which an animal joins one at most are barely correlated, so a long run of them is cut up.
_LONGEST_RUN = 100
# Small sets of counts share one block of up to this many rows, which saves calls.
_ROWS_OF_A_BLOCK = 64


class CovarianceBlock(NamedTuple):
    """Some counts and their covariance. Other blocks of the same `view` are uncorrelated with them."""

    rows: np.ndarray
    covariance: np.ndarray
    per_animal: np.ndarray  # the second moments of what one animal adds to the counts
    view: str = ""


class _EmissionTable:
    """A chain's emission matrices as the kernel takes them, with the states after capture numbered first."""

    def __init__(self, chain: Chain, tape: Tape) -> None:
        self.numbers = numbers = {state: i for i, state in enumerate(chain.captured)}
        rows = []
        for t, step in enumerate(chain.steps):
            for is_capture, matrix in enumerate((step.not_seen, step.seen)):
                for i, j, _, weight in edges_of(matrix):
                    source, target = (numbers.setdefault(state, len(numbers)) for state in (i, j))
                    rows.append((t, tape.slot(weight), source, target, is_capture))
        self.rows = np.array(rows, dtype=np.int64)


class _SharedAnimals:
    """The flows of animals that add to several `counts`, as the tables of `shared_animal_moments`."""

    def __init__(self, flows: Flows, counts: Sequence[Count], emissions: _EmissionTable, tape: Tape) -> None:
        row_of = {(count.mark, t): i for i, count in enumerate(counts) for t in count.span}
        n_marks, number = flows.n_marks, emissions.numbers
        caught = np.full((len(flows.occasions), n_marks, len(flows.chain.captured)), tape.slot(0.0))
        outcomes = []
        for position, (t, by_mark) in enumerate(flows.caught.items()):
            for mark, animals in by_mark.items():
                for state, expected in animals.items():
                    caught[position, mark, number[state]] = tape.slot(expected)
                for read, new_mark, probability in flows.outcomes(t, mark):
                    then = -1 if new_mark is None else new_mark % n_marks
                    outcomes.append((t, tape.slot(probability), mark, row_of.get((read, t), -1), then))
        joining = [
            (t, tape.slot(expected), mark, row_of.get((JOINS, t), -1), number[state], cohort)
            for t, animals, mark, cohort in flows.joining
            for state, expected in animals.items()
        ]
        span = flows.occasions
        first, end = np.searchsorted(emissions.rows[:, OCCASION], [span.start, span.stop])
        tables = np.array(outcomes, np.int64).reshape(-1, 5), np.array(joining, np.int64).reshape(-1, 6)
        self._tables = emissions.rows[first:end], *tables, caught, tape.slots(flows.retention)
        self._work = 3, n_marks, len(number), len(counts)
        self._cohorts = 1 + max((group.cohort for group in flows.joining), default=-1)

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two matrices over the counts, whose difference plus diag(mean) is their covariance.

        The first is the expected number of pairs of captures of one animal. The second is the variance that
        is removed by knowing the sizes of the cohorts.
        """
        n = self._work[-1]
        pairs, by_cohort = np.zeros((n, n)), np.zeros((self._cohorts, n + 1))
        shared_animal_moments(*self._tables, values, np.zeros(self._work), pairs, by_cohort)
        totals = by_cohort[:, :-1]
        return pairs + pairs.T, totals.T @ (totals / np.maximum(by_cohort[:, -1:], 1e-12))


class _CountSet(NamedTuple):
    """Counts that covary with one another, and with no others."""

    rows: list[int]
    among: int  # the slot of the size of the cohort that they divide up
    shared: _SharedAnimals | None = None


class _BlockOfSets:
    """Some sets of counts of one view, which make a block-diagonal covariance."""

    def __init__(self, view: str, sets: list[_CountSet]) -> None:
        self._view, sizes = view, [len(counts.rows) for counts in sets]
        self._rows = np.array([row for counts in sets for row in counts.rows])
        self._among = np.repeat([counts.among for counts in sets], sizes)
        owner = np.repeat(range(len(sets)), sizes)
        self._same_set = owner[:, None] == owner
        ends = zip(sets, accumulate(sizes))
        self._shared = [(shared, slice(end - len(rows), end)) for (rows, _, shared), end in ends if shared]

    def at(self, values: np.ndarray, all_means: np.ndarray) -> CovarianceBlock:
        """Return the block's covariance, from the tape's values and the means of all the counts."""
        mean = all_means[self._rows]
        pairs = np.zeros((len(mean), len(mean)))
        known = mean[:, None] * (mean / values[self._among]) * self._same_set
        for shared, rows in self._shared:
            pairs[rows, rows], known[rows, rows] = shared.moments(values)
        root = np.sqrt(np.maximum(mean, 1e-300))
        covariance, per_animal = pairs - known, pairs / root / root[:, None]
        covariance.flat[:: len(mean) + 1] += mean
        per_animal.flat[:: len(mean) + 1] += 1.0
        return CovarianceBlock(self._rows, covariance, per_animal, self._view)


class CountCovariances:
    """The covariance of some counts, as a function of the tape's values.

    Where N is not given, the counts are taken as if it were Poisson. Estimating N makes that exact.
    """

    def __init__(self, counts: Sequence[Count], tape: Tape) -> None:
        together: dict[object, list[int]] = {}
        run = 0
        for i, count in enumerate(counts):
            run += i > 0 and (count.what, count.cohort) != (counts[i - 1].what, counts[i - 1].cohort)
            together.setdefault(count.flows or (count.view if count.among == math.inf else run), []).append(i)
        tables: dict[int, _EmissionTable] = {}
        by_view: dict[str, list[list[_CountSet]]] = {}
        for rows in together.values():
            flows, among = counts[rows[0]].flows, tape.slot(counts[rows[0]].among)
            if flows is None:
                starts = range(0, len(rows), _LONGEST_RUN)
                sets = [_CountSet(rows[start : start + _LONGEST_RUN], among) for start in starts]
            else:
                if id(flows.chain) not in tables:
                    tables[id(flows.chain)] = _EmissionTable(flows.chain, tape)
                shared = _SharedAnimals(flows, [counts[i] for i in rows], tables[id(flows.chain)], tape)
                sets = [_CountSet(rows, among, shared)]
            blocks = by_view.setdefault(counts[rows[0]].view, [])
            for new in sets:
                if not blocks or sum(len(old.rows) for old in (*blocks[-1], new)) > _ROWS_OF_A_BLOCK:
                    blocks.append([])
                blocks[-1].append(new)
        self._blocks = [_BlockOfSets(view, sets) for view, blocks in by_view.items() for sets in blocks]

    def blocks(self, values: np.ndarray, mean: np.ndarray) -> list[CovarianceBlock]:
        """Return the blocks of the covariance.

        `values` are those of the tape, and `mean` the expected counts.
        """
        return [block.at(values, mean) for block in self._blocks]
