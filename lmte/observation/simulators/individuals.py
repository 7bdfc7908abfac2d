"""Capture histories are simulated animal by animal, with the marking and the losses of a real study."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from lmte.data.summaries import has_capture
from lmte.errors import ModelError, TooLargeError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import SEEN
from lmte.model.hmm.vectors import Vector, added, normalised
from lmte_kernels.hmm.categorical import choose

MAX_HISTORY_CELLS = 10**9
MAX_BYTES = 4 * 10**9
_SMALL_TABLE = 1000
# Each animal's recorded events and whether it was lost, and the unmarked releases by occasion.
Recorded = tuple[np.ndarray, np.ndarray, np.ndarray]


class Handling(NamedTuple):
    """What fieldworkers do with a captured animal, by occasion."""

    marking: np.ndarray  # the probability that an unmarked one is marked
    loss: np.ndarray  # that it is not released: a row for the unmarked, and one for the marked


def handling_of(chain: Chain) -> Handling:
    """Return the probabilities of marking and of loss that a chain to be simulated carries."""
    families = ("unmarked_loss" if "unmarked_loss" in chain.rates else "loss", "loss")
    loss = np.array([chain.by_occasion(family) for family in families], dtype=float)
    return Handling(np.array(chain.by_occasion("marking"), dtype=float), loss)


def record_histories(
    states: np.ndarray, dead: int, handling: Handling, draw_occasion: Callable[[int], tuple[np.ndarray, ...]]
) -> Recorded:
    """Take animals through a study, and return what fieldworkers record.

    `draw_occasion(t)` moves the `states` on in place. It returns which animals are caught, and for each of
    them its event, whether that is a release that the likelihood takes as given, and two uniform random
    numbers.
    """
    width = len(handling.marking)
    events, unmarked = np.zeros((len(states), width), dtype=np.uint8), np.zeros(width, dtype=np.int64)
    marked, lost = np.zeros((2, len(states)), dtype=bool)
    for t in range(width):
        caught, event, is_given, uniforms = draw_occasion(t)
        if handling.marking[t] == 1 and not handling.loss[:, t].any():
            events[caught, t], marked[caught] = event, True
            continue
        was_marked = marked[caught]
        is_lost = (uniforms[0] < handling.loss[:, t].take(was_marked)) & ~is_given
        marked[caught] = is_recorded = was_marked | is_lost | is_given | (uniforms[1] < handling.marking[t])
        events[caught, t], unmarked[t] = event * is_recorded, len(caught) - np.count_nonzero(is_recorded)
        lost[caught[is_lost]], states[caught[is_lost]] = True, dead
    return events, lost, unmarked


class ChainSampler:
    """A chain as dense tables, for animals that share their probabilities. The dead are the last state."""

    def __init__(self, chain: Chain, generator: np.random.Generator) -> None:
        self.chain, self.generator, self.dead = chain, generator, len(chain.space.states)
        self.handling = handling_of(chain)

    def outcomes(self, t: int, by_event: bool = False) -> np.ndarray:
        """Return the probabilities of an occasion's outcomes, with a row for each state before it.

        The columns are each state without a capture, and then each of `chain.captured` with one: once for any
        event, or `by_event`.
        """
        chain, step = self.chain, self.chain.steps[t]
        if (table := chain.derived.get((t, by_event))) is not None:
            return table
        states, matrices = [*range(self.dead), DEAD], step.emission[SEEN:] if by_event else [step.seen]
        table = np.zeros((len(states), len(states) + len(matrices) * len(chain.captured)))
        table[:, self.dead] = 1.0
        for state, row in step.not_seen.items():
            caught = (matrix[state].get(to, 0.0) for matrix in matrices for to in chain.captured)
            table[min(state, self.dead)] = np.array([*(row.get(to, 0.0) for to in states), *caught])
        table /= table.sum(axis=1, keepdims=True)
        if table.size <= _SMALL_TABLE:
            chain.derived[t, by_event] = table
        return table

    def spread(self, animals: int, shares: Vector, size: int = 0) -> np.ndarray:
        """Draw the multinomial numbers of `animals` in each state, with the probabilities in `shares`.

        If `size` is given, it is the number of outcomes that take the place of the states.
        """
        numbers = np.zeros(size or self.dead + 1, dtype=np.int64)
        numbers[list(shares)] = self.generator.multinomial(animals, np.array(list(shares.values())))
        return numbers

    def choose(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Draw a column for each of `rows`, with the probabilities in that row of the table."""
        cumulative, chosen = np.ascontiguousarray(table).cumsum(axis=1), np.empty(len(rows), dtype=np.int64)
        uniforms, rows = self.generator.random(len(rows)), np.ascontiguousarray(rows, dtype=np.int64)
        choose(cumulative[:, :-1] / cumulative[:, -1:], rows, uniforms, chosen)
        return chosen

    def histories(self, size: int, releases: np.ndarray | None, bytes_per_cell: int = 3) -> Recorded:
        """Simulate a population of `size`, or given `releases` that many new marks on each occasion.

        `releases` may be a table by occasion and event. `bytes_per_cell` is the memory that the caller will
        need for each animal and occasion.
        """
        chain, everywhere = self.chain, np.arange(self.dead + 1)
        size = size if releases is None else int(releases.sum())
        outcomes = [(event, state) for event in range(SEEN, chain.space.n_events) for state in chain.captured]
        event_of, state_of = np.array([*((0, state) for state in everywhere), *outcomes]).T.copy()
        _require_memory(size, len(chain.steps), 64 + 9 * len(state_of) + bytes_per_cell * len(chain.steps))
        by_occasion = None if releases is None else releases.reshape(len(chain.steps), -1).sum(axis=1)
        released_on = (
            np.full(size, -1) if by_occasion is None else np.repeat(range(len(chain.steps)), by_occasion)
        )
        start: Vector = chain.start if releases is None else {self.dead: 1.0}
        states = np.repeat(everywhere, self.spread(size, start))

        def draw_occasion(t: int) -> tuple[np.ndarray, ...]:
            outcome = self.choose(self.outcomes(t, by_event=True), states)
            if releases is not None:
                firsts = {
                    event: {
                        self.dead + 1 + outcomes.index((event, state)): share
                        for state, share in first.items()
                    }
                    for event, first in chain.steps[t].first_capture.items()
                }
                if releases.ndim == 1:
                    cohorts = [(releases[t], reduce(added, firsts.values()))]
                else:
                    cohorts = [(n, normalised(firsts[event])) for event, n in enumerate(releases[t]) if n]
                numbers = np.zeros(len(state_of), dtype=np.int64)
                for animals, shares in cohorts:
                    numbers += self.spread(animals, shares, len(state_of))
                outcome[released_on == t] = np.repeat(range(len(state_of)), numbers)
            state_of.take(outcome, out=states, mode="clip")
            caught = (outcome > self.dead).nonzero()[0]
            uniforms = self.generator.random((2, len(caught)))
            return caught, event_of.take(outcome[caught]), released_on[caught] == t, uniforms

        return record_histories(states, self.dead, self.handling, draw_occasion)

    def sightings(self, size: int) -> np.ndarray:
        """Simulate whether each animal is seen on each occasion, where animals are never handled."""
        if self.handling.loss.any() or (self.handling.marking < 1)[self.chain.calendar.sampled].any():
            raise ModelError(
                "Misidentified and two-mark data cannot have 'loss' or 'marking'. Leave them out."
            )
        # Ghosts and second marks are then drawn capture by capture, which takes more memory.
        return np.minimum(self.histories(size, None, bytes_per_cell=40)[0], SEEN)


def _require_memory(size: int, width: int, bytes_each: int) -> None:
    """Refuse to simulate `size` histories of `width` occasions if they would take too much memory."""
    require_few_cells(size, width)
    if size * bytes_each > MAX_BYTES:
        raise TooLargeError(
            f"{size:,} histories of {width} occasions need about {size * bytes_each / 1e9:.1f} GB, and the "
            f"limit is {MAX_BYTES / 1e9:g}. Lower N to {MAX_BYTES // bytes_each:,}, or simulate batch "
            "counts, which take any N."
        )


def require_few_cells(size: int, width: int) -> None:
    """Refuse to simulate more histories than memory is likely to hold."""
    if size * width > MAX_HISTORY_CELLS:
        raise TooLargeError(f"{size:,} histories of {width} occasions pass the limit of 1e9 cells. Lower N.")


def ever_caught(matrix: np.ndarray) -> np.ndarray:
    """Return the rows that have a capture."""
    return matrix.compress(has_capture(matrix), axis=0)
