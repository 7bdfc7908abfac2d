"""Expected abundance in each period."""

from __future__ import annotations

from collections.abc import Sequence

from lmte.model.chain import Chain
from lmte.model.factors import Presence
from lmte.model.vectors import added, advance, scaled
from lmte.tape import Value, total


def period_abundance(
    chain: Chain, size: Value, lost: Sequence[float], introduced: Sequence[int] = ()
) -> list[tuple[Value, Value]]:
    """The animals available and alive as each period opens.

    `lost` is the share of each catch that was removed, and `introduced` are added after each.
    """
    result = []
    opening = after_sampling = scaled(chain.start, size)
    for move, span in zip(chain.openings, chain.calendar.spans):
        opening = advance(opening, move)
        here, away = (
            total(animals for state, animals in opening.items() if chain.presence(state) == where)
            for where in (Presence.HERE, Presence.AWAY)
        )
        result.append((here, here + away))
        for t in span:
            released = scaled(advance(after_sampling, chain.steps[t].catch), 1 - lost[t])
            if introduced:
                released = added(released, scaled(chain.introduced, introduced[t]))
            opening = after_sampling = added(advance(after_sampling, chain.steps[t].miss), released)
    return result
