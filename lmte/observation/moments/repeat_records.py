"""What records tell of animals that differ, beyond the counts of their batches."""

from __future__ import annotations

from lmte.autodiff.tape import Value, total
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, Segments
from lmte.model.hmm.vectors import advance, mass
from lmte.observation.moments.counts import followed

_PERIODS = 4


def second_and_third_records(view: Chain) -> list[Value]:
    """Of the animals with several records: when their second comes, given their first; and whether a third
    follows. `view` is the chain of recorded captures.
    """
    segments, width, values = Segments(view), len(view.steps), []
    for t in range(width):
        first = segments.next_capture(START, t)
        several = total(chance * (1 - segments.no_capture((t, i))) for i, chance in first.items())
        for u in followed(view, t, _PERIODS)[1:] if first else ():
            if second := advance(first, segments.stretch(t, u)):
                values += [
                    mass(second) / several,
                    mass(advance(second, segments.stretch(u, width))) / several,
                ]
    return values
