"""Histories are simulated here for animals whose covariates give each of them probabilities of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmte.autodiff.replay import Inputs, VectorisedTape
from lmte.autodiff.tape import Tape
from lmte.data import Data, Histories
from lmte.data.groups import grouped_like
from lmte.data.histories import histories_class
from lmte.data.summaries import first_capture
from lmte.engines.recursive.blocks import OUTSIDE, Edge, edges_of
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import huggins_windows
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import NOT_SEEN, Presence
from lmte.observation.simulators.individuals import Recorded, handling_of, record_histories, require_few_cells

# The most probabilities that are held at once.
_MOST_VALUES = 2_000_000


class CovariateSampler:
    """One group of animals with covariates, as plain arrays that can be sent to another process.

    Args:
        frame, inputs: The covariates of each type of animal, and the inputs of the tape that they make.
        sizes: How many animals there are of each type. They need not be whole.
        first: The occasion of each type's first capture, if the likelihood takes that, or its window, as
            given.
    """

    def __init__(
        self,
        chain: Chain,
        tape: Tape,
        frame: pd.DataFrame,
        inputs: Inputs,
        sizes: np.ndarray,
        first: np.ndarray | None = None,
    ) -> None:
        require_few_cells(round(sizes.sum()), width := len(chain.steps))
        self.design, self._frame, self._inputs, self._sizes = chain.design, frame, inputs, sizes
        self._released = first is not None and not chain.space.given_seen
        self._handling, self._holder = handling_of(chain), histories_class(chain.space.n_events, chain.design)
        # Each type joins as an occasion opens, and counts only if it is first caught before another.
        self._joins, self._due = np.zeros(len(sizes), dtype=int), np.full(len(sizes), width)
        if first is not None:
            spans = [range(t, t + 1) for t in range(width)] if self._released else huggins_windows(chain)
            ends = np.array([(span.start, span.stop) for span in spans for _ in span])
            self._joins, self._due = ends[first].T
        # An edge is a source, a target, an event and a probability. The first table says how animals join.
        # Where that depends on their occasion, each occasion has a source of its own.
        by_occasion = self._released and chain.space.emitter is not None
        self._sources = OUTSIDE - self._joins * by_occasion
        joining = [step.first_capture if self._released else {NOT_SEEN: chain.start} for step in chain.steps]
        tables: list[list[Edge]] = [[]]
        for t in range(width if by_occasion else 1):
            for event, states in joining[t].items():
                tables[0] += edges_of({OUTSIDE - t: states}, event)
        for step in chain.steps:
            edges = [edge for event, matrix in enumerate(step.emission) for edge in edges_of(matrix, event)]
            # An animal that is known to have been caught enters the population when it joins.
            tables.append([e for e in edges if first is None or chain.presence(e[1]) != Presence.UNBORN])
        self._edges = [np.array([edge[:3] for edge in table], dtype=int).reshape(-1, 3) for table in tables]
        self._weights = VectorisedTape(tape, inputs, [edge[3] for table in tables for edge in table])

    def draw(self, values: np.ndarray, generator: np.random.Generator) -> Histories:
        """Simulate the group. `values` are the tape's, at the true parameters."""
        # Systematic rounding keeps the total within one animal.
        ends = np.floor(np.cumsum([0.0, *self._sizes]) + generator.random()).astype(int)
        types = np.repeat(np.arange(len(self._sizes)), np.diff(ends))
        at_once = max(_MOST_VALUES // sum(map(len, self._edges)), 64)
        starts = range(0, len(types) or 1, at_once)
        parts = [self._simulate(types[i : i + at_once], values, generator) for i in starts]
        events, lost = (np.concatenate([part[i] for part in parts]) for i in range(2))
        kept = events.any(axis=1) & (first_capture(events) < self._due[types])
        labels = {name: column.to_numpy()[types[kept]] for name, column in self._frame.items()}
        unmarked = sum(part[2] for part in parts)
        return self._holder(events[kept], self.design, lost=lost[kept], unmarked=unmarked, labels=labels)

    def _simulate(self, types: np.ndarray, values: np.ndarray, generator: np.random.Generator) -> Recorded:
        """Simulate one animal for each entry of `types`, which is its row among the covariates."""
        inputs = {slot: column[types] for slot, column in self._inputs.items()}
        weights = self._weights.each(values, inputs, len(types))
        joining, *occasions = zip(self._edges, np.split(weights, np.cumsum(list(map(len, self._edges)))))
        joins_on, states = self._joins[types], np.full(len(types), DEAD)
        first_states, first_events = _follow_edges(*joining, self._sources[types], generator)

        def draw_occasion(t: int) -> tuple[np.ndarray, ...]:
            is_given = (joins_on == t) & self._released
            before = np.where((joins_on == t) & ~is_given, first_states, states)
            states[:], events = _follow_edges(*occasions[t], before, generator)
            states[is_given], events[is_given] = first_states[is_given], first_events[is_given]
            caught = events.nonzero()[0]
            return caught, events[caught], is_given[caught], generator.random((2, len(types)))[:, caught]

        return record_histories(states, DEAD, self._handling, draw_occasion)


def _follow_edges(
    edges: np.ndarray, weights: np.ndarray, states: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each animal's next state and its event. One that has no edge to follow is dead.

    A row of `edges` is a source, a target and an event. `weights` has its probability for each animal.
    """
    cumulative = (weights * (edges[:, :1] == states)).cumsum(axis=0)
    edge = (generator.random(len(states)) * cumulative[-1] >= cumulative).sum(axis=0)
    return np.append(edges[:, 1], DEAD)[edge], np.append(edges[:, 2], NOT_SEEN)[edge]


@dataclass(frozen=True)
class CovariateSimulator:
    """A simulator of every group, which can be sent to another process."""

    like: Data
    groups: Sequence[CovariateSampler]
    values: np.ndarray

    def __call__(self, generator: np.random.Generator) -> Data:
        return grouped_like(self.like, [group.draw(self.values, generator) for group in self.groups])
