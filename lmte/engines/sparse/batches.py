"""The latent histories of batch counts are enumerated here. Only those that the data allow are generated."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value, log
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of
from lmte.engines.capture_outcomes import NOT_RELEASED, SAME_MARK, capture_outcomes
from lmte.engines.factorials import handling_choices, whole_population
from lmte.engines.sparse.graph import MEMORY_LIMIT, KeyedEdge, graph_of, positive_counts, require_memory
from lmte.engines.sparse.histories import bytes_per_history, enumerated_term
from lmte.engines.sparse.latent_space import USE_RECURSION, latent_graph
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms, Term
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities, Release
from lmte.model.hmm.marks import NO_MARK, known_cohorts, retained
from lmte.model.hmm.vectors import mass

# A batch with positive counts on this many occasions after its own period gets a link matrix of its own.
_DETACHED_FROM = 8


def batch_histories(
    batch: BatchCounts, chain: Chain, tape: Tape, excess: ExcessOverBound | None
) -> LikelihoodTerms:
    """Return the saddlepoint log-likelihood of batch counts, given marking if `excess` is None.

    The N animals and the releases of known size make one latent multinomial, with a count for each release.
    """
    _require_few_patterns(batch, chain)
    forward, column_of = ForwardProbabilities(chain), columns_of(batch).of_occasion.tolist()
    outcomes = capture_outcomes(batch, chain, excess is not None)
    releases = list(known_cohorts(batch, chain, excess is None))
    size, correction = (0.0, 0.0) if excess is None else whole_population(batch, chain, excess, tape)
    everyone = size + sum(release.animals for release in releases)
    counts: dict[Any, int] = {
        (column, position): outcome.observed
        for column, of_column in enumerate(outcomes)
        for position, outcome in enumerate(of_column)
    }
    rows, y = positive_counts({("release", i): cohort.animals for i, cohort in enumerate(releases)} | counts)

    detached = _detached_batches(batch, chain)

    def edges(node: tuple[int, Release] | str, to_the_end: bool = False) -> Iterator[KeyedEdge]:
        """Yield the edges out of a node, which is the root, or an animal's mark and its last release.

        The history of an animal in a detached batch stops with its period of marking, unless `to_the_end`.
        """
        if isinstance(node, str):
            yield size / everyone, None, (NO_MARK, START)
            for i, (mark, animals, shares) in enumerate(releases):
                for t, states in shares.items():
                    for state, share in states.items():
                        yield share * (animals / everyone), ("release", i), (mark, (t, state))
            return
        mark, last = node
        end = detached[mark][1][0] + 1 if mark in detached and not to_the_end else len(column_of)
        if end == len(column_of):
            yield forward.never_seen_again(last), None, None
        else:
            missed = (mass(step.not_seen[last[1]]) for step in chain.steps[last[0] + 1 : end])
            yield math.prod(missed), None, None
        for t in range(last[0] + 1, end):
            keep = 1.0 if mark == NO_MARK else retained(chain, last[0], t)
            for state, probability in forward.next_capture(last, t).items():
                yield from in_hand(probability * keep, mark, (t, state))
                if keep != 1:
                    yield from in_hand(probability * (1 - keep), NO_MARK, (t, state))

    def in_hand(probability: Value, mark: int, release: Release) -> Iterator[KeyedEdge]:
        """Yield an edge for each outcome of catching an animal that carries a mark."""
        if mark == NO_MARK and excess is None:
            yield probability, None, None
        column = column_of[release[0]]
        for position, outcome in enumerate(outcomes[column]):
            if mark in outcome.probabilities:
                then = (mark if outcome.released_as == SAME_MARK else outcome.released_as), release
                gone = outcome.released_as == NOT_RELEASED
                yield probability * outcome.probabilities[mark], (column, position), None if gone else then

    graph = graph_of("root", edges, rows)
    # Take away the saddlepoint of the multinomial that split everyone into these parts, at its mean.
    parts = [animals for animals in (size, *(cohort.animals for cohort in releases)) if animals != 0]
    closed_form = correction
    for animals, sign in [(everyone, -0.5), *((animals, 0.5) for animals in parts)]:
        closed_form = closed_form + log(animals * (2 * math.pi)) * sign
    choices = handling_choices(batch, exact=False, conditional=excess is None)
    terms: list[Term] = []
    for mark, (number, release) in detached.items():
        later = graph_of((mark, release), partial(edges, to_the_end=True), rows)
        is_detached = np.isin(np.arange(len(y)), later.labels)
        terms.append(enumerated_term(later, y * is_detached, tape, float(number)))
        y = y * ~is_detached
    loglik = closed_form - choices
    return LikelihoodTerms(loglik, [enumerated_term(graph, y, tape, everyone), *terms], correction)


def _detached_batches(batch: BatchCounts, chain: Chain) -> dict[int, tuple[int, Release]]:
    """Return by mark the size and the starting release of each batch that gets a separate link matrix.

    If a whole batch ends its one period of marking in one state, what follows is independent of the rest. A
    then falls into blocks, whose numbers of columns add up where they would multiply.
    """
    columns, accounts, state, space = columns_of(batch), accounts_of(batch), chain.renewal, chain.space
    if state is None or batch.remarked.any() or {"retention", "accuracy"} & set(space.families):
        return {}
    detached = {}
    for k, joining in enumerate(accounts.joining):
        if len(periods := np.unique(columns.period_of[joining > 0])) != 1:
            continue
        span, in_period = chain.calendar.spans[periods[0]], columns.period_of == periods[0]
        animals = int(joining.sum() - accounts.leaving[k, in_period].sum())
        later = np.count_nonzero(batch.recaptured[k, columns.of_occasion[span.stop :]])
        stays = all(set(chain.steps[t].not_seen[state]) <= {state} for t in span[1:])
        if animals and later >= _DETACHED_FROM and stays:
            detached[k] = animals, (span.stop - 1, state)
    return detached


def _require_few_patterns(batch: BatchCounts, chain: Chain) -> None:
    """Refuse data with too many capture patterns, before their graph is built."""
    accounts, column_of = accounts_of(batch), columns_of(batch).of_occasion
    returning, each = (batch.recaptured > accounts.leaving)[:, column_of], bytes_per_history(len(column_of))
    releases = np.argwhere(accounts.joining[:, column_of])
    patterns = sum(2 ** int(returning[k, t + 1 :].sum()) for k, t in releases)
    if patterns > MEMORY_LIMIT / each:
        require_memory(max(latent_graph(chain).size, patterns), each, USE_RECURSION)
