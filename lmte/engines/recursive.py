"""The likelihood of batch counts and of histories, with no enumeration.

Animals are independent given their first captures, so the likelihood is that of the first captures
times that of what followed.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from lmte.data import BatchCounts, Histories
from lmte.engines.blocks import OUTSIDE, BlockBuilder, Edge, IndependentBlocks, Stage, edges_into, edges_of
from lmte.engines.terms import (
    Excess,
    Parts,
    falling_factorial,
    handling_choices,
    log_factorials,
    population,
    weighted_logs,
)
from lmte.model.captures import START, Segments, captures_during
from lmte.model.handling import m_array
from lmte.model.process import DEAD, UNBORN, Chain, Vector, advance, inner
from lmte.model.tape import Tape, Value


def first_captures(batch: BatchCounts, chain: Chain, tape: Tape, excess: Excess, exact: bool) -> Parts:
    """The catches of unmarked animals."""
    animals, taken = population(batch, excess), batch.marked + batch.lost
    factorials = log_factorials(taken + batch.unmarked, exact) - log_factorials(batch.unmarked, exact)
    parts = Parts(
        falling_factorial(animals.size, animals.never_marked) - factorials + animals.edge_correction
    )
    if batch.unmarked.any():
        return parts + Parts(terms=[_unmarked_block(batch, chain, tape, animals.never_marked)])
    segments = Segments(chain)
    chances = zip(taken.tolist(), map(segments.first_capture, batch._spans))
    parts += Parts(weighted_logs(chances, lambda column: f"A first capture in {batch._place(column)}"))
    unseen = [(animals.never_marked, segments.no_capture(START))]
    return parts + Parts(weighted_logs(unseen, lambda _: "An animal that is never caught, and so a free N,"))


def history_recaptures(sample: Histories, chain: Chain, exact: bool) -> Parts:
    """The rest of each history. Histories that share a stretch between captures share its forward pass."""
    matrix, counts, lost = sample._distinct
    table, segments, width = m_array(matrix, counts, lost), Segments(chain), len(chain.steps)
    cells = np.argwhere(table[1:]).tolist()

    def describe(position: int) -> str:
        t, u = cells[position]
        then = "no further capture" if u == width else f"the next in {sample.design._place(u)}"
        return f"A capture in {sample.design._place(t)} with {then}"

    chances = (segments.no_capture(t) if u == width else segments.next_capture(t, u) for t, u in cells)
    closed_form = weighted_logs(zip(table[1:][table[1:] > 0].tolist(), chances), describe)
    batch = sample.to_batch()
    orderings = log_factorials([batch.marked, batch.lost], exact) - log_factorials(counts, exact)
    return Parts(closed_form + (orderings - handling_choices(sample, exact, conditional=True)))


def batch_recaptures(batch: BatchCounts, chain: Chain, tape: Tape) -> Parts:
    """One block for each batch."""
    builder = BlockBuilder(tape, OUTSIDE if batch.pooled else chain.caught)
    spans, segments = batch._spans, Segments(chain)

    @cache
    def counting(column: int, any_caught: bool) -> range:
        edges = _column_edges(chain, spans[column], any_caught)
        return builder.add_edges(edge for edge in edges if edge[0] != UNBORN)

    @cache
    def losing(column: int) -> range:
        # Put before the occasion itself, which the lost then pass through as dead.
        step = chain.steps[spans[column].start]
        staying = [(state, state, 0, 1.0) for state in {*step.miss, DEAD} - {UNBORN}]
        return builder.add_edges(staying + [e for e in edges_into(step.catch, DEAD, 1) if e[0] != UNBORN])

    names, marked = [], batch.marked.tolist()
    for k in np.unique(batch._period_of[batch.marked > 0]).tolist():
        own = (batch._period_of == k).tolist()
        lost, released = (
            batch.lost_recaptured[k].tolist(),
            (batch.recaptured[k] - batch.lost_recaptured[k]).tolist(),
        )
        stages, joining = [], 0
        for column in range(own.index(True), len(spans)):
            if batch.pooled and own[column]:
                ends = captures_during(chain, spans[column], {}, segments.marking_shares(spans[column]))
                edges = [
                    (OUTSIDE, j, c, w)
                    for c, end in enumerate(ends)
                    for j, w in end.items()
                    if not c or released[column]
                ]
                stages.append(Stage(builder.add_edges(edges), marked[column], observed=released[column]))
                continue
            if spans[column] and (stages or joining):
                if lost[column]:
                    stages.append(Stage(losing(column), joining, observed=lost[column]))
                    joining = 0
                stages.append(
                    Stage(counting(column, released[column] > 0), joining, observed=released[column])
                )
            joining = marked[column] * own[column]
        if stages:
            builder.add_block(stages)
            names.append(f"The recaptures of {batch._batch(k)}")
    choices = handling_choices(batch, exact=False, conditional=True)
    return Parts(-choices, [IndependentBlocks(builder, names)] if names else [])


def _column_edges(chain: Chain, span: range, any_caught: bool) -> list[Edge]:
    """Passage through a column, counting captures. A zero count keeps only the edges with none."""
    first = chain.steps[span.start]
    if len(span) == 1:
        edges = edges_of(first.miss) + edges_into(first.catch if any_caught else {}, chain.caught, 1)
    else:
        edges = [
            (state, target, count, weight)
            for state in first.miss
            for count, end in enumerate(
                captures_during(chain, span, {state: 1.0})[: None if any_caught else 1]
            )
            for target, weight in end.items()
        ]
    return edges if DEAD in first.miss else [*edges, (DEAD, DEAD, 0, 1.0)]


def _unmarked_block(batch: BatchCounts, chain: Chain, tape: Tape, never_marked: Value) -> IndependentBlocks:
    """All N animals up to their marking.

    Backwards in time this is a batch: they join it where they were marked.
    """
    builder = BlockBuilder(tape, OUTSIDE, reversed_time=True)
    last_states = {chain.caught, *(state for row in chain.steps[-1].move.values() for state in row)}
    stages = [Stage(builder.add_edges((OUTSIDE, state, 0, 1.0) for state in last_states), never_marked)]
    columns = zip(batch._spans, (batch.marked + batch.lost).tolist(), batch.unmarked.tolist())
    for span, taken, returned in reversed(list(columns)):
        if span:
            states = chain.steps[span.start].miss
            edges = [(j, i, c, w) for i, j, c, w in _column_edges(chain, span, returned > 0) if i in states]
            edges += [(OUTSIDE, i, 0, w) for i in states if (w := _caught_during(chain, span, i)) != 0]
            stages.append(Stage(builder.add_edges(edges), taken, observed=returned))
    builder.add_block(stages)
    return IndependentBlocks(builder, ["The catches of unmarked animals"])


def _caught_during(chain: Chain, span: range, state: int) -> Value:
    unseen: Vector = {state: 1.0}
    chance: Value = 0.0
    for t in span:
        chance = chance + inner(unseen, chain.steps[t].catch)
        unseen = advance(unseen, chain.steps[t].miss)
    return chance
