"""Expected abundance in each period."""

from __future__ import annotations

from collections.abc import Sequence

from lmte.model.process import AVAILABLE, AWAY, UNBORN, Chain, Vector, added, advance, inner
from lmte.model.tape import Value, total


def period_abundance(chain: Chain, size: Value, lost: Sequence[float]) -> list[tuple[Value, Value]]:
    """The animals available and alive as each period opens.

    `lost` is the share of each catch that was removed.
    """
    result = []
    after_sampling: Vector = {UNBORN: size}
    opening = after_sampling
    for move, span in zip(chain.openings, chain.design._spans):
        opening = advance(opening, move)
        available = total(opening.get(state, 0.0) for state in AVAILABLE)
        result.append((available, available + opening.get(AWAY, 0.0)))
        for t in span:
            released = inner(after_sampling, chain.steps[t].catch) * (1 - lost[t])
            opening = after_sampling = added(
                advance(after_sampling, chain.steps[t].miss), chain.caught, released
            )
    return result
