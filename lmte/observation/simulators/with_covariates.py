"""Random lives of animals that each have probabilities of their own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmte.autodiff.replay import Inputs, VectorisedTape
from lmte.autodiff.tape import Tape, Value
from lmte.data import Data, Histories
from lmte.data.groups import grouped_like
from lmte.model.hmm.chain import DEAD, Chain
from lmte.model.hmm.forward import windows
from lmte.model.hmm.state_variables import Presence
from lmte.observation.simulators.individuals import Walk, require_few_cells

# The most probabilities that are held at once.
_MOST_VALUES = 2_000_000
_OUTSIDE = -1


class Lives:
    """One group, as plain arrays that can be sent to another process.

    Args:
        frame, inputs: The covariates of each kind of animal, and the inputs that they make.
        sizes: How many animals there are of each kind. They need not be whole.
        first: The occasion of each kind's first capture, if the likelihood takes that, or its window, as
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
        require_few_cells(round(sizes.sum()), len(chain.steps))
        self.design, self._frame, self._inputs, self._sizes = chain.design, frame, inputs, sizes
        self._released = first is not None and not chain.space.seen
        # Each kind joins as an occasion opens, and counts only if it is first caught before another.
        self._joins, self._due = np.zeros(len(sizes), dtype=int), np.full(len(sizes), len(chain.steps))
        if first is not None:
            spans = [range(t, t + 1) for t in range(len(chain.steps))] if self._released else windows(chain)
            self._joins, self._due = np.array([(own.start, own.stop) for own in spans for _ in own])[first].T
        walk = Walk(chain, np.random.default_rng(0))
        self._marking, self._loss = walk.marking, walk.loss
        tables = [list(_ways(chain, t, may_wait=first is None)) for t in range(len(chain.steps))]
        joining = chain.newcomer if self._released else chain.start
        tables.insert(
            0, [(_OUTSIDE, state, self._released, probability) for state, probability in joining.items()]
        )
        self._ways = [np.array([way[:3] for way in table], dtype=int).reshape(-1, 3) for table in tables]
        self._replay = VectorisedTape(tape, inputs, [way[3] for table in tables for way in table])

    def draw(self, values: np.ndarray, generator: np.random.Generator) -> Histories:
        """`values` are the tape's, at the true parameters."""
        # Systematic rounding keeps the total within one animal.
        ends = np.floor(np.cumsum([0.0, *self._sizes]) + generator.random()).astype(int)
        kinds = np.repeat(np.arange(len(self._sizes)), np.diff(ends))
        at_once = max(_MOST_VALUES // sum(map(len, self._ways)), 64)
        blocks = [
            self._lives(kinds[i : i + at_once], values, generator) for i in range(0, len(kinds), at_once)
        ]
        captures, lost, unmarked = (np.concatenate(part) for part in zip(*blocks or [self._blank(0)]))
        kept = captures.any(axis=1) & (captures.argmax(axis=1) < self._due[kinds])
        labels = {name: column.to_numpy()[kinds[kept]] for name, column in self._frame.items()}
        return Histories(
            captures[kept], self.design, lost=lost[kept], unmarked=unmarked.sum(axis=0), labels=labels
        )

    def _blank(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        width = self.design.n_occasions
        return np.zeros((size, width), dtype=np.uint8), np.zeros(size, dtype=bool), np.zeros((1, width))

    def _lives(
        self, kinds: np.ndarray, values: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each animal's recorded captures and whether it was lost, and the unmarked releases."""
        probabilities = self._replay.each(
            values, {slot: own[kinds] for slot, own in self._inputs.items()}, len(kinds)
        )
        joining, *moves = zip(self._ways, np.split(probabilities, np.cumsum(list(map(len, self._ways)))))
        (captures, lost, unmarked), states = self._blank(len(kinds)), np.full(len(kinds), DEAD)
        first_states = _chosen(*joining, np.full(len(kinds), _OUTSIDE), generator)[0]
        known = np.zeros(len(kinds), dtype=bool)
        for t, move in enumerate(moves):
            joins = self._joins[kinds] == t
            given = joins & self._released
            states, caught = _chosen(*move, np.where(joins & ~given, first_states, states), generator)
            handling = generator.random((2, len(kinds)))
            removed = caught & (handling[0] < self._loss[known.astype(int), t])
            known |= given | removed | (caught & (handling[1] < self._marking[t]))
            captures[:, t], unmarked[0, t] = given | (caught & known), (caught & ~known).sum()
            states, lost = np.where(given, first_states, np.where(removed, DEAD, states)), lost | removed
        return captures, lost, unmarked


def _ways(chain: Chain, t: int, may_wait: bool) -> Iterator[tuple[int, int, bool, Value]]:
    """From, to, whether caught, and the chance. Unless it `may_wait`, an animal enters when it joins."""
    for caught, matrix in enumerate((chain.steps[t].miss, chain.steps[t].catch)):
        for state, row in matrix.items():
            for to, probability in row.items():
                if may_wait or chain.presence(to) != Presence.UNBORN:
                    yield state, to, bool(caught), probability


def _chosen(
    ways: np.ndarray, probabilities: np.ndarray, states: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's next state, and whether it was caught. One that has no way on is dead."""
    cumulative = (probabilities * (ways[:, :1] == states)).cumsum(axis=0)
    way = (generator.random(len(states)) * cumulative[-1] >= cumulative).sum(axis=0)
    return np.append(ways[:, 1], DEAD)[way], np.append(ways[:, 2], 0)[way] > 0


@dataclass(frozen=True)
class Simulator:
    like: Data
    lives: Sequence[Lives]
    values: np.ndarray

    def __call__(self, generator: np.random.Generator) -> Data:
        return grouped_like(self.like, [own.draw(self.values, generator) for own in self.lives])
