"""The likelihood of batch counts is that of the first captures, times that of each batch's recaptures.

That is because animals are independent given their first captures. `mixed_marks` has the batches for which
this fails.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from operator import attrgetter

import numpy as np

from lmte.autodiff.tape import Tape, Value, total
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of
from lmte.engines.factorials import falling_factorial, log_factorials, population
from lmte.engines.recursive.blocks import OUTSIDE, BlockBuilder, Edge, Stage, edges_into, edges_of
from lmte.engines.recursive.independent_blocks import IndependentBlocks
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms, weighted_logs
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities, captures_during
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.vectors import Vector, mass, targets


def first_captures(
    batch: BatchCounts, chain: Chain, tape: Tape, excess: ExcessOverBound, exact: bool
) -> LikelihoodTerms:
    """Return the log-likelihood of the catches of unmarked animals, which holds N.

    It is multinomial, unless some of them are released unmarked.
    """
    animals = population(batch, excess, tape)
    factorials = tape.given(batch, partial(_catch_factorials, exact=exact), where=True)
    correction = animals.edge_correction
    loglik = falling_factorial(animals.size, animals.never_marked) - factorials + correction
    if batch.unmarked.any():
        term = _unmarked_block(batch, chain, tape, animals.never_marked)
        return LikelihoodTerms(loglik, [term], correction)
    forward, columns = ForwardProbabilities(chain), columns_of(batch)
    probabilities = zip(tape.given(batch, _taken), map(forward.first_capture, columns.spans))
    loglik += weighted_logs(probabilities, lambda column: f"A first capture in {columns.place(column)}")
    unseen = [(animals.never_marked, forward.never_seen_again(START))]
    loglik += weighted_logs(unseen, lambda _: "An animal that is never caught, and so a free N,")
    return LikelihoodTerms(loglik, correction=correction)


def _taken(batch: BatchCounts) -> np.ndarray:
    """Return the number of animals that leave the unmarked pool in each column."""
    return batch.marked + batch.lost


def _catch_factorials(batch: BatchCounts, exact: bool) -> float:
    """Return the log of the factorials that divide N! / (N - n)!, where n animals were marked or lost.

    A column has (its unmarked catch)! / (its unmarked releases)!. That is the multinomial's factorial of
    those marked or lost, times the ways to choose them from the catch, since the choice is taken as given.
    Unless `exact`, factorials are by Stirling's formula.
    """
    return log_factorials(_taken(batch) + batch.unmarked, exact) - log_factorials(batch.unmarked, exact)


def _returning(batch: BatchCounts) -> np.ndarray:
    """Return the recaptures that go back with the same mark, by batch and column."""
    return batch.recaptured - accounts_of(batch).leaving


def batch_recaptures(batch: BatchCounts, chain: Chain, tape: Tape) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of the recaptures, given the animals marked.

    Each mark is a block, which animals join whenever it is given. They join in their one state after capture,
    or else from OUTSIDE, by edges that spread them over the states. Which recaptures leave their batch is
    taken as given, so the ways to choose them are divided out.
    """
    entry = OUTSIDE if batch.pooled or chain.renewal is None else chain.renewal
    builder, forward, spans = BlockBuilder(tape, entry), ForwardProbabilities(chain), columns_of(batch).spans
    accounts = accounts_of(batch)
    marked, returning = tape.given(batch, attrgetter("given")), tape.given(batch, _returning, accounts.in_use)

    def marked_edges(column: int, any_caught: bool) -> list[Edge]:
        """Return the edges of marked animals through a column; with no capture, unless `any_caught`."""
        return [edge for edge in _column_edges(chain, spans[column], any_caught) if edge[0] in chain.marked]

    @cache
    def recapture_edges(column: int, any_caught: bool, removing: bool) -> range:
        """Store the edges that count a column's recaptures, once for all batches, and return their range.

        With `removing`, every animal that is caught leaves the block.
        """
        edges = marked_edges(column, any_caught)
        return builder.add_edges(_removing(edges) if removing else edges)

    @cache
    def removal_edges(column: int) -> range:
        """Store the edges that count the recaptures which leave the batch, in a column where others stay."""
        # Put before the occasion itself, which the lost then pass through as dead.
        seen = chain.steps[spans[column].start].seen
        caught = {state: mass(row) for state, row in seen.items() if state in chain.marked}
        return builder.add_edges([(i, i, 0, 1.0) for i in caught] + edges_into(caught, DEAD, 1))

    def cohort_edges(column: int, any_caught: bool, removing: bool) -> range:
        """Store the edges through a period total, with those of the animals that are marked during it."""
        ends = captures_during(chain, spans[column], {}, forward.cohort(spans[column]))
        edges = marked_edges(column, any_caught)
        for count, end in enumerate(ends if any_caught else ends[:1]):
            edges += edges_of({OUTSIDE: end}, count)
        return builder.add_edges(_removing(edges) if removing else edges)

    def stages_of(k: int) -> Iterator[Stage]:
        """Yield the stages of batch k, from the column in which its first animals join.

        A column has a stage that counts its recaptures. If some of those leave the batch and some stay, a
        stage before it counts the former. Animals that join after a column are the `joiners` of the next
        stage, or have a stage of their own if they come from OUTSIDE. Those marked during a period total join
        in its own stage.
        """
        given, stayed, left = marked[k], returning[k], accounts.leaving[k].tolist()
        # The introduced and the re-marked.
        others = (accounts.joining[k] - batch.given[k]).tolist()
        first, joiners = int(accounts.joining[k].astype(bool).argmax()), 0
        for column, span in enumerate(spans[first:], start=first):
            removing = left[column] > 0 and not stayed[column]
            observed = left[column] if removing else stayed[column]
            if left[column] and not removing:
                yield Stage(removal_edges(column), joiners, observed=left[column], stays=True)
                joiners = 0
            if batch.pooled and given[column]:
                yield Stage(cohort_edges(column, observed != 0, removing), given[column], observed=observed)
            elif span and column > first:
                yield Stage(recapture_edges(column, observed != 0, removing), joiners, observed=observed)
            joiners = given[column] + others[column] if entry != OUTSIDE else 0
            if entry == OUTSIDE and column + 1 < len(spans):
                if given[column] and not batch.pooled:
                    yield joining_stage(forward.cohort(span)[0], given[column])
                # The re-marked are here only if captures forget, and are then like the introduced.
                if others[column]:
                    yield joining_stage(chain.steps[span[-1]].introduced, others[column])

    def joining_stage(states: Vector, animals: Value) -> Stage:
        """Return a stage in which some animals join, spread over the `states`."""
        return Stage(builder.add_edges(edges_of({OUTSIDE: states})), animals, stays=True)

    names = []
    for k in np.flatnonzero(accounts.joining.any(axis=1)).tolist():
        if stages := list(stages_of(k)):
            builder.add_block(stages)
            names.append(f"The recaptures of {accounts.name(k)}")
    any_left = accounts.leaving > 0
    outcomes = [accounts.leaving[any_left], _returning(batch)[any_left]]
    log_ways = log_factorials(batch.recaptured[any_left], False) - log_factorials(outcomes, False)
    return LikelihoodTerms(-log_ways, [IndependentBlocks(builder, names)] if names else [])


def _removing(edges: list[Edge]) -> list[Edge]:
    """Return the edges with every capture counted once, and taking the animal out of the block."""
    caught: Vector = {}
    for source, _, count, weight in edges:
        if count:
            caught[source] = caught.get(source, 0.0) + weight
    return [edge for edge in edges if not edge[2]] + edges_into(caught, DEAD, 1)


def _column_edges(chain: Chain, span: range, any_caught: bool) -> list[Edge]:
    """Return the edges through a column, which count its captures.

    Unless `any_caught`, only those with no capture are kept.
    """
    first = chain.steps[span.start]
    if len(span) == 1:
        edges = edges_of(first.not_seen) + edges_of(first.seen if any_caught else {}, 1)
    else:
        edges = []
        for state in first.not_seen:
            ends = captures_during(chain, span, {state: 1.0})
            for count, end in enumerate(ends if any_caught else ends[:1]):
                edges += edges_of({state: end}, count)
    return edges if DEAD in first.not_seen else [*edges, (DEAD, DEAD, 0, 1.0)]


def _unmarked_block(batch: BatchCounts, chain: Chain, tape: Tape, never_marked: Value) -> IndependentBlocks:
    """Return the saddlepoint term for the unmarked releases, which follows all N animals while unmarked.

    With every edge reversed in time, these animals are like a batch whose recaptures are the unmarked
    releases. The `never_marked` join it at the end of the study, and the others in the column where they were
    marked or lost. The last stage weights each state by its probability at the start.
    """
    builder = BlockBuilder(tape, OUTSIDE, reversed_time=True)
    last_states = {*chain.captured, *targets(chain.steps[-1].transition)}
    stages = [Stage(builder.add_edges((OUTSIDE, state, 0, 1.0) for state in last_states), never_marked)]
    columns = zip(columns_of(batch).spans, _taken(batch).tolist(), batch.unmarked.tolist())
    for span, taken, returned in reversed(list(columns)):
        if span:
            states = chain.steps[span.start].not_seen
            edges = [(j, i, c, w) for i, j, c, w in _column_edges(chain, span, returned > 0) if i in states]
            edges += [(OUTSIDE, i, 0, w) for i in states if (w := _caught_during(chain, span, i)) != 0]
            stages.append(Stage(builder.add_edges(edges), taken, observed=returned))
    builder.add_block([*stages, Stage(builder.add_edges(edges_into(chain.start, OUTSIDE, 0)))])
    return IndependentBlocks(builder, ["The catches of unmarked animals"])


def _caught_during(chain: Chain, span: range, state: int) -> Value:
    """Return the probability that an animal in a state is caught at least once during `span`."""
    return total(map(mass, captures_during(chain, span, {state: 1.0})[1:]))
