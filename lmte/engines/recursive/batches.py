"""The likelihood of first captures, and of the batches' recaptures.

Animals are independent given their first captures, so the likelihood is that of the first captures
times that of what followed.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from lmte.data import BatchCounts, columns_of
from lmte.data.batch import batch_name
from lmte.engines.recursive.blocks import (
    OUTSIDE,
    BlockBuilder,
    Edge,
    Stage,
    edges_from,
    edges_into,
    edges_of,
)
from lmte.engines.recursive.independent import IndependentBlocks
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
from lmte.model.chain import DEAD, Chain
from lmte.model.vectors import mass, targets
from lmte.tape import Tape, Value, total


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
    chances = zip(taken.tolist(), map(segments.first_capture, columns_of(batch).spans))
    parts += Parts(
        weighted_logs(chances, lambda column: f"A first capture in {columns_of(batch).place(column)}")
    )
    unseen = [(animals.never_marked, segments.no_capture(START))]
    return parts + Parts(weighted_logs(unseen, lambda _: "An animal that is never caught, and so a free N,"))


def batch_recaptures(batch: BatchCounts, chain: Chain, tape: Tape) -> Parts:
    """One block for each batch. Its animals join in their one state after capture, or else from outside."""
    entry = OUTSIDE if batch.pooled or chain.renewal is None else chain.renewal
    builder, columns, segments = BlockBuilder(tape, entry), columns_of(batch), Segments(chain)
    spans = columns.spans

    def staying(column: int) -> list[Edge]:
        return [(i, i, 0, 1.0) for i in {*chain.steps[spans[column].start].miss, DEAD} & chain.marked]

    @cache
    def counting(column: int, any_caught: bool) -> range:
        edges = _column_edges(chain, spans[column], any_caught)
        return builder.add_edges(edge for edge in edges if edge[0] in chain.marked)

    @cache
    def losing(column: int) -> range:
        # Put before the occasion itself, which the lost then pass through as dead.
        catch = chain.steps[spans[column].start].catch
        caught = {state: mass(row) for state, row in catch.items() if state in chain.marked}
        return builder.add_edges(staying(column) + edges_into(caught, DEAD, 1))

    names, marked = [], batch.marked.tolist()
    for k in np.unique(columns.period_of[batch.marked > 0]).tolist():
        own, lost = (columns.period_of == k).tolist(), batch.lost_recaptured[k].tolist()
        released = (batch.recaptured[k] - batch.lost_recaptured[k]).tolist()
        stages, joining = [], 0
        for column in range(own.index(True), len(spans)):
            if batch.pooled and own[column]:
                ends = captures_during(chain, spans[column], {}, segments.cohort(spans[column]))
                ends = ends if released[column] else ends[:1]
                edges = [edge for count, end in enumerate(ends) for edge in edges_from(OUTSIDE, end, count)]
                stages.append(Stage(builder.add_edges(edges), marked[column], observed=released[column]))
                continue
            if joining and entry == OUTSIDE:
                edges = edges_from(OUTSIDE, segments.cohort(spans[column - 1])[0]) + staying(column)
                stages.append(Stage(builder.add_edges(edges), joining))
                joining = 0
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
            names.append(f"The recaptures of {batch_name(batch, k)}")
    choices = handling_choices(batch, exact=False, conditional=True)
    return Parts(-choices, [IndependentBlocks(builder, names)] if names else [])


def _column_edges(chain: Chain, span: range, any_caught: bool) -> list[Edge]:
    """Passage through a column, counting captures. A zero count keeps only the edges with none."""
    first = chain.steps[span.start]
    if len(span) == 1:
        edges = edges_of(first.miss) + edges_of(first.catch if any_caught else {}, 1)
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
    last_states = {*chain.captured, *targets(chain.steps[-1].move)}
    stages = [Stage(builder.add_edges((OUTSIDE, state, 0, 1.0) for state in last_states), never_marked)]
    columns = zip(columns_of(batch).spans, (batch.marked + batch.lost).tolist(), batch.unmarked.tolist())
    for span, taken, returned in reversed(list(columns)):
        if span:
            states = chain.steps[span.start].miss
            edges = [(j, i, c, w) for i, j, c, w in _column_edges(chain, span, returned > 0) if i in states]
            edges += [(OUTSIDE, i, 0, w) for i in states if (w := _caught_during(chain, span, i)) != 0]
            stages.append(Stage(builder.add_edges(edges), taken, observed=returned))
    builder.add_block([*stages, Stage(builder.add_edges(edges_into(chain.start, OUTSIDE, 0)))])
    return IndependentBlocks(builder, ["The catches of unmarked animals"])


def _caught_during(chain: Chain, span: range, state: int) -> Value:
    return total(map(mass, captures_during(chain, span, {state: 1.0})[1:]))
