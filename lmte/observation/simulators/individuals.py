"""Random lives on a chain, from which each kind of data is simulated."""

from __future__ import annotations

import numpy as np

from lmte.data.summaries import has_capture
from lmte.errors import ModelError, TooLargeError
from lmte.model.hmm.chain import DEAD, Chain
from lmte.model.hmm.forward import by_occasion
from lmte.model.hmm.vectors import Vector

MAX_HISTORY_CELLS = 10**9
MAX_BYTES = 4 * 10**9
_SMALL_TABLE = 1000


class Walk:
    """A chain as dense tables. Its states are numbered straight through, with the dead last."""

    def __init__(self, chain: Chain, generator: np.random.Generator) -> None:
        self.chain, self.generator, self.dead = chain, generator, len(chain.space.animals)
        self.marking = np.array(by_occasion(chain, "marking"), dtype=float)
        # The chances of loss for unmarked animals, and for marked ones.
        families = ("unmarked_loss" if "unmarked_loss" in chain.rates else "loss", "loss")
        self.loss = np.array([by_occasion(chain, family) for family in families], dtype=float)

    def outcomes(self, t: int) -> np.ndarray:
        """By state: the chance of each state without a capture, and then of each of `chain.captured`."""
        if (table := self.chain.tables.get(t)) is not None:
            return table
        states, step = [*range(self.dead), DEAD], self.chain.steps[t]
        table = np.zeros((len(states), len(states) + len(self.chain.captured)))
        table[:, self.dead] = 1.0
        for state, row in step.miss.items():
            caught = (step.catch[state].get(to, 0.0) for to in self.chain.captured)
            table[min(state, self.dead)] = np.array([*(row.get(to, 0.0) for to in states), *caught])
        table /= table.sum(axis=1, keepdims=True)
        if table.size <= _SMALL_TABLE:
            self.chain.tables[t] = table
        return table

    def spread(self, animals: int, shares: Vector) -> np.ndarray:
        """The numbers in each state."""
        numbers = np.zeros(self.dead + 1, dtype=np.int64)
        numbers[list(shares)] = self.generator.multinomial(animals, np.array(list(shares.values())))
        return numbers

    def choose(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A column for each of `rows`, with the chances in that row of the table."""
        cumulative, drawn = table.cumsum(axis=1), self.generator.random(len(rows))
        chosen = np.zeros(len(rows), dtype=np.int16)
        for bounds in (cumulative[:, :-1] / cumulative[:, -1:]).T:
            chosen += drawn >= bounds.take(rows)
        return chosen

    def animals(self, size: int, releases: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each animal's recorded captures and whether it was lost, and the unmarked releases by occasion."""
        chain, width, everywhere = self.chain, len(self.chain.steps), np.arange(self.dead + 1)
        size = size if releases is None else int(releases.sum())
        self._require_room(size, bytes_per_cell=3)
        released_on = np.full(size, -1) if releases is None else np.repeat(np.arange(width), releases)
        states = np.repeat(
            everywhere, self.spread(size, chain.start if releases is None else {self.dead: 1.0})
        )
        captures, unmarked = np.zeros((size, width), dtype=np.uint8), np.zeros(width, dtype=np.int64)
        known, lost = np.zeros((2, size), dtype=bool)
        then = np.array([*everywhere, *chain.captured])
        for t in range(width):
            outcome, new = self.choose(self.outcomes(t), states), released_on == t
            states, caught = then.take(outcome), ((outcome > self.dead) | new).nonzero()[0]
            if releases is not None:
                states[new] = np.repeat(everywhere, self.spread(int(new.sum()), chain.newcomer))
            handling = self.generator.random((2, len(caught)))
            if self.marking[t] == 1 and not self.loss[:, t].any():
                captures[caught, t] = known[caught] = True
                continue
            was_known, is_new = known[caught], new[caught]
            is_lost = (handling[0] < self.loss[:, t].take(was_known)) & ~is_new
            known[caught] = is_known = was_known | is_lost | (handling[1] < self.marking[t]) | is_new
            captures[caught, t], unmarked[t] = is_known, len(caught) - np.count_nonzero(is_known)
            gone = caught[is_lost]
            lost[gone], states[gone] = True, self.dead
        return captures, lost, unmarked

    def unhandled(self, size: int) -> np.ndarray:
        """The captures of animals that are only observed."""
        if self.loss.any() or (self.marking < 1)[self.chain.calendar.sampled].any():
            raise ModelError(
                "Misidentified and two-mark data cannot have 'loss' or 'marking'. Leave them out."
            )
        # Ghosts and second marks are drawn capture by capture.
        self._require_room(size, bytes_per_cell=40)
        return self.animals(size, None)[0]

    def _require_room(self, size: int, bytes_per_cell: int) -> None:
        width, outcomes = len(self.chain.steps), self.dead + 1 + len(self.chain.captured)
        require_few_cells(size, width)
        each = 64 + 9 * outcomes + bytes_per_cell * width
        if size * each > MAX_BYTES:
            raise TooLargeError(
                f"{size:,} histories of {width} occasions need about {size * each / 1e9:.1f} GB, and the "
                f"limit is {MAX_BYTES / 1e9:g}. Lower N to {MAX_BYTES // each:,}, or simulate batch counts, "
                "which take any N."
            )


def require_few_cells(size: int, width: int) -> None:
    if size * width > MAX_HISTORY_CELLS:
        raise TooLargeError(f"{size:,} histories of {width} occasions pass the limit of 1e9 cells. Lower N.")


def seen(matrix: np.ndarray) -> np.ndarray:
    return matrix.compress(has_capture(matrix), axis=0)
