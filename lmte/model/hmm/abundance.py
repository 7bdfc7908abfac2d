"""Expected abundance in each period."""

from __future__ import annotations

from collections.abc import Sequence

from lmte.autodiff.tape import Value, total
from lmte.data.handling import Removals
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import retained
from lmte.model.hmm.state_variables import Presence
from lmte.model.hmm.vectors import Vector, added, advance, scaled


def period_abundance(
    chain: Chain, size: Value, removals: Removals, introduced: Sequence[int] = ()
) -> list[tuple[Value, Value]]:
    """The animals available and alive as each period opens. `introduced` are added after each catch."""
    result = []
    opening = unmarked = scaled(chain.start, size)
    marked: Vector = {}
    for move, span in zip(chain.openings, chain.calendar.spans):
        opening = advance(opening, move)
        here, away = (
            total(animals for state, animals in opening.items() if chain.presence(state) == where)
            for where in (Presence.HERE, Presence.AWAY)
        )
        result.append((here, here + away))
        for t in span:
            if marked and (keep := retained(chain, t - 1, t)) != 1:
                unmarked, marked = added(unmarked, scaled(marked, 1 - keep)), scaled(marked, keep)
            step, marking = chain.steps[t], removals.marking[t]
            new = scaled(advance(unmarked, step.seen), 1 - removals.unmarked[t])
            again = scaled(advance(marked, step.seen), 1 - removals.marked[t])
            unmarked = added(advance(unmarked, step.not_seen), scaled(new, 1 - marking))
            marked = added(advance(marked, step.not_seen), added(again, scaled(new, marking)))
            if introduced:
                marked = added(marked, scaled(chain.introduced, introduced[t]))
            opening = added(unmarked, marked)
    return result
