"""The expected counts of batches that do not split apart, and how they covary.

Animals flow from mark to mark. They are handled in the proportions that the data show.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Value, total
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of
from lmte.data.handling import recapture_loss_fractions, scheme_like, unmarked_fractions
from lmte.model.hmm.chain import DEAD, Chain
from lmte.model.hmm.marks import NO_MARK, known_cohorts, mistakes, readings, retained
from lmte.model.hmm.vectors import Vector, added, advance, mass, scaled
from lmte.observation.moments.counts import Count


class _Occasion(NamedTuple):
    keep: Value  # of a mark, since the occasion before
    caught: dict[int, Vector]  # by the mark carried
    read: dict[int, dict[int, Value]]  # by the mark carried, and then the mark read


class MarkFlows:
    """Arrays by mark have the unmarked last. `size` is None if the fit is given the animals marked."""

    def __init__(self, batch: BatchCounts, chain: Chain, size: Value | None) -> None:
        self.chain, self._batch, self._size = chain, batch, size
        self._releases = list(known_cohorts(batch, chain, size is None))
        scheme = scheme_like(batch)
        lost, marked = unmarked_fractions(batch)
        marking = scheme.shares * marked
        self._new_mark, self._returned = scheme.new_mark, 1 - recapture_loss_fractions(batch)
        self._from_unmarked = np.vstack([marking, (1 - marking.sum(axis=0)).clip(0)]) * (1 - lost)
        self._occasions = list(self._follow())

    def counts(self) -> Iterator[Count]:
        batch, spans = self._batch, columns_of(self._batch).spans
        expected: dict[tuple[int, int], list[Value]] = defaultdict(list)
        for column, occasion in zip(columns_of(batch).of_occasion.tolist(), self._occasions):
            for mark, caught in occasion.caught.items():
                animals = mass(caught)
                for read, probability in occasion.read[mark].items():
                    expected[read, column].append(animals * probability)
        observed = np.vstack([batch.recaptured, batch.marked + batch.lost + batch.unmarked]).tolist()
        for (read, column), parts in sorted(expected.items()):
            what = "unmarked" if read == NO_MARK else "recaptured"
            yield Count(what, read + 1, spans[column], observed[read][column], total(parts), self)

    def _released_as(self, t: int, mark: int, read: int) -> dict[int, float]:
        if mark == NO_MARK:
            *given, bare = self._from_unmarked[:, t].tolist()
            return {k: share for k, share in [*enumerate(given), (NO_MARK, bare)] if share}
        new_mark = self._new_mark[t]
        return {mark if new_mark is None else new_mark: float(self._returned[read, t])}

    def _follow(self) -> Iterator[_Occasion]:
        chain, columns, in_use = self.chain, columns_of(self._batch), accounts_of(self._batch).in_use
        possible = mistakes(chain.space.model, self._batch.names)
        pools = {} if self._size is None else {NO_MARK: scaled(chain.start, self._size)}
        for t, step in enumerate(chain.steps):
            keep, column = retained(chain, max(t - 1, 0), t), columns.of_occasion[t]
            lose = 1 - keep
            for mark in sorted(pools.keys() - {NO_MARK}) if keep != 1 else ():
                if NO_MARK in pools:
                    pools[NO_MARK] = added(pools[NO_MARK], scaled(pools[mark], lose))
                pools[mark] = scaled(pools[mark], keep)
            read = readings(chain, possible, in_use[:, column], columns.first_sampled[column])
            read |= {mark: {mark: 1.0} for mark in pools.keys() - read.keys()}
            caught = {mark: advance(pool, step.catch) for mark, pool in pools.items()}
            pools = {mark: advance(pool, step.miss, ignoring=DEAD) for mark, pool in pools.items()}
            for mark, animals in caught.items():
                shares: dict[int, Value] = {}
                for reading, probability in read[mark].items():
                    shares = added(shares, scaled({**self._released_as(t, mark, reading)}, probability))
                for then, share in shares.items():
                    pools[then] = added(pools.get(then, {}), scaled(animals, share))
            for mark, number, states in self._releases:
                if t in states:
                    pools[mark] = added(pools.get(mark, {}), scaled(states[t], number))
            yield _Occasion(keep, caught, read)

    def shared_animals(
        self,
        counts: Sequence[Count],
        miss: np.ndarray,
        catch: np.ndarray,
        dense: Callable[[Vector], np.ndarray],
        number: Callable[[Value], float],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected pairs of captures of one animal, and the covariance removed by knowing the releases.

        `miss` and `catch` are the chain's matrices by occasion, and `dense` lays out a vector as they are.
        """
        rows = {(count.cohort - 1, t): i for i, count in enumerate(counts) for t in count.span}
        # What an animal with each mark, in each state, is expected to add to each count from here on.
        ahead = np.zeros((len(self._batch.names) + 1, miss.shape[1], len(counts)))
        pairs, by_release = np.zeros((len(counts), len(counts))), np.zeros((len(self._releases), len(counts)))
        for t, occasion in reversed(list(enumerate(self._occasions))):
            for own, (mark, animals, states) in zip(by_release, self._releases):
                if t in states:
                    own += np.sqrt(animals) * dense(states[t]) @ ahead[mark]
            in_hand = np.zeros(ahead.shape)
            for mark, caught in occasion.caught.items():
                following = dense(caught) @ ahead
                for read, value in occasion.read[mark].items():
                    if (row := rows.get((read, t))) is not None:
                        probability = number(value)
                        in_hand[mark, :, row] += probability
                        for then, share in self._released_as(t, mark, read).items():
                            in_hand[mark] += probability * share * ahead[then]
                            pairs[row] += probability * share * following[then]
            ahead, keep = miss[t] @ ahead + catch[t] @ in_hand, number(occasion.keep)
            ahead[:NO_MARK] = keep * ahead[:NO_MARK] + (1 - keep) * ahead[NO_MARK]
        return pairs + pairs.T, by_release.T @ by_release
