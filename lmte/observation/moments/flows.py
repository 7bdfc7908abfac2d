"""One forward pass gives the expected catches of animals that are caught, read, marked and released.

A batch on its own is the simple case of one mark. Marks that are lost, misread or changed pass animals on to
other marks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from lmte.autodiff.tape import Value
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import NO_MARK, retained
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.vectors import Vector, added, advance, scaled

# One thing that can become of a captured animal: the mark that is read, the mark with which it is released
# (None if it is not), and the probability of that.
Outcome = tuple[int, int | None, Value]


class Joining(NamedTuple):
    """Animals that are let go with a mark just after an occasion's catch."""

    occasion: int
    animals: Vector  # by state
    mark: int = 0
    cohort: int = -1  # shared by those whose total is known, and -1 if it is not


class Flows:
    """The expected catches on some consecutive occasions, of the animals that start in `pools` or join them.

    `pools` has the animals by mark and state, and `outcomes(t, mark)` says what becomes of those caught.
    `n_marks` counts NO_MARK too, if any animal can have it.

    Attributes:
        caught: By occasion and mark: the expected catch, by state.
        retention: By occasion: the probability that a mark has lasted since the occasion before.
    """

    def __init__(
        self,
        chain: Chain,
        occasions: range,
        pools: dict[int, Vector],
        outcomes: Callable[[int, int], Sequence[Outcome]],
        joining: Iterable[Joining],
        n_marks: int = 1,
    ) -> None:
        self.chain, self.occasions, self.outcomes, self.n_marks = chain, occasions, outcomes, n_marks
        self.joining = sorted(joining, key=lambda group: group.occasion)
        self.caught: dict[int, dict[int, Vector]] = {}
        self.retention = [retained(chain, max(t - 1, 0), t) for t in occasions]
        waiting = self.joining[::-1]
        for t, keep in zip(occasions, self.retention):
            if keep != 1:
                for mark in sorted(pools.keys() - {NO_MARK}):
                    if NO_MARK in pools:
                        pools[NO_MARK] = added(pools[NO_MARK], scaled(pools[mark], 1 - keep))
                    pools[mark] = scaled(pools[mark], keep)
            step = chain.steps[t]
            self.caught[t] = {mark: advance(pool, step.seen) for mark, pool in pools.items()}
            pools = {mark: advance(pool, step.not_seen, ignoring=DEAD) for mark, pool in pools.items()}
            for mark, animals in self.caught[t].items():
                released: dict[int, Value] = {}
                for _, new_mark, probability in outcomes(t, mark):
                    if new_mark is not None:
                        released[new_mark] = released.get(new_mark, 0.0) + probability
                for new_mark, share in released.items():
                    pools[new_mark] = added(pools.get(new_mark, {}), scaled(animals, share))
            while waiting and waiting[-1].occasion == t:
                _, animals, mark, _ = waiting.pop()
                pools[mark] = added(pools.get(mark, {}), animals)


def single_pool(
    chain: Chain,
    occasions: range,
    start: Vector,
    returned: Sequence[float] | None = None,
    joining: Iterable[Joining] = (),
) -> Flows:
    """Return the flows of animals that all have mark 0.

    `returned` is the share of each catch that is let go.
    """

    def outcomes(t: int, mark: int) -> Sequence[Outcome]:
        """Return the outcomes of a capture on t: release with the same mark, or else loss."""
        if returned is None or returned[t] == 1:
            return ((0, 0, 1.0),)
        return (0, 0, returned[t]), (0, None, 1 - returned[t])

    return Flows(chain, occasions, {0: start}, outcomes, joining)
