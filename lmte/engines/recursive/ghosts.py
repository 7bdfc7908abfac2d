"""The likelihood of histories with misidentification is computed here with no enumeration.

A history with several captures is a real animal's correct captures. Ghosts arise in the stretches between
them, independently if the chain renews, and add to the counts of single-capture histories.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import Histories
from lmte.data.summaries import m_array
from lmte.engines.factorials import falling_factorial, ghost_data, log_factorials
from lmte.engines.recursive.blocks import OUTSIDE, BlockBuilder, Edge, Stage, edges_of
from lmte.engines.recursive.shared_counts import SharedCounts
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms
from lmte.errors import TooLargeError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.vectors import scaled

MAX_OCCASIONS = 100
# Added to a state once the animal has had its one correct capture.
_IDENTIFIED = DEAD + 1


def misidentified(sample: Histories, chain: Chain, tape: Tape, excess: ExcessOverBound) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of histories in which a misread capture makes a ghost.

    The blocks' shared counts are the histories with one capture, by occasion. `rows` has each occasion's
    position among those counts, or -1 if it has none.
    """
    width = len(chain.steps)
    if width > MAX_OCCASIONS:
        raise TooLargeError(
            f"Misidentification is limited to {MAX_OCCASIONS} occasions, and the design has {width}: "
            "the time grows with their cube. Split the study."
        )
    accuracy = chain.by_occasion("accuracy")
    data = ghost_data(sample, accuracy, excess)
    rows = np.where(data.singles > 0, np.cumsum(data.singles > 0) - 1, -1).tolist()
    entry = OUTSIDE if chain.renewal is None else chain.renewal
    builder = BlockBuilder(tape, entry)
    initial = builder.add_edges(edges_of({entry: chain.start}))

    def captured(t: int, probability: Value, count: int) -> list[Edge]:
        """Return the edges of a capture on occasion t, times a `probability` of how it is read."""
        return edges_of({i: scaled(row, probability) for i, row in chain.steps[t].seen.items()}, count)

    def unidentified(t: int) -> list[Edge]:
        """Return the edges of an animal that is missed on occasion t, or that makes a ghost."""
        return edges_of(chain.steps[t].not_seen) + captured(t, 1 - accuracy[t] if rows[t] >= 0 else 0.0, 1)

    passing = cache(lambda t: builder.add_edges(unidentified(t)))
    identified = cache(lambda t: builder.add_edges(captured(t, accuracy[t], 0)))
    if chain.renewal is None:
        for history, count in zip(data.real.tolist(), data.counts.tolist()):
            life = [Stage(passing(t), 0, rows[t]) for t in range(width)]
            life = [Stage(identified(t)) if caught else life[t] for t, caught in enumerate(history)]
            builder.add_block([Stage(initial, count), *life])
    else:
        table = m_array(data.real, data.counts, np.zeros(len(data.real), dtype=bool))
        # The stretches that end on the same occasion share one backward pass, and so one block.
        for end in np.flatnonzero(table.any(axis=0)).tolist():
            joining = table[:, end].tolist()
            stages = [Stage(initial, joining[0])] if joining[0] else []
            first = next(t for t, count in enumerate(joining) if count)
            stages += [Stage(passing(t), joining[t] if t else 0, rows[t]) for t in range(first, end)]
            if end < width:
                stages.append(Stage(identified(end), joining[end] if end else 0))
            if stages:
                builder.add_block(stages)
    # The last block holds the animals with at most one correct capture.
    stages = [Stage(initial, data.others)]
    for t in range(width):
        edges, correct = unidentified(t), accuracy[t] if rows[t] >= 0 else 0.0
        edges += [(i + _IDENTIFIED, j + _IDENTIFIED, c, w) for i, j, c, w in edges if i in chain.marked]
        edges += [(i, j + _IDENTIFIED, c, w) for i, j, c, w in captured(t, correct, 1)]
        stages.append(Stage(builder.add_edges(edges), row=rows[t]))
    builder.add_block(stages)
    factorials = falling_factorial(data.size, data.others) - log_factorials(data.counts, exact=False)
    term = SharedCounts(builder, data.singles[data.singles > 0])
    return LikelihoodTerms(factorials + data.edge_correction, [term], data.edge_correction)
