"""What records tell of animals that differ, beyond the counts of their batches."""

from __future__ import annotations

from lmte.autodiff.tape import Value, total
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities
from lmte.model.hmm.vectors import advance, mass
from lmte.observation.moments.counts import followed

_PERIODS = 4


def second_and_third_records(view: Chain) -> list[Value]:
    """Of the animals with several records: when their second comes, given their first; and whether a third
    follows. `view` is the chain of recorded captures.
    """
    forward, width, values = ForwardProbabilities(view), len(view.steps), []
    for t in range(width):
        first = forward.next_capture(START, t)
        several = total(
            probability * (1 - forward.never_seen_again((t, i))) for i, probability in first.items()
        )
        for u in followed(view, t, _PERIODS)[1:] if first else ():
            if second := advance(first, forward.m_array_cell(t, u)):
                values += [
                    mass(second) / several,
                    mass(advance(second, forward.m_array_cell(u, width))) / several,
                ]
    return values
