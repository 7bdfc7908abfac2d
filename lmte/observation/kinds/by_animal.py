"""The likelihood goes animal by animal with covariates of individuals, or given that they were seen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.tape import Tape, Value, total
from lmte.data import Data, Histories, samples_of
from lmte.engines.recursive.by_animal import ForwardByAnimal
from lmte.engines.recursive.histories import history_orderings, orderings_of_first_states
from lmte.engines.terms import LikelihoodTerms
from lmte.model.hmm.chain import Chain, build_chain
from lmte.model.hmm.forward import ForwardProbabilities, huggins_windows
from lmte.model.hmm.vectors import mass, scaled
from lmte.model.parameters.free import FreeParameters
from lmte.model.parameters.given_slopes import GivenCoefficients
from lmte.model.parameters.individual_covariates import IndividualEffects
from lmte.model.specification.labels import covariate_frame
from lmte.observation.kinds.base import Plan
from lmte.observation.moments.counts import Count, followed


def input_columns(effects: Sequence[IndividualEffects], frame: pd.DataFrame) -> dict[int, np.ndarray]:
    """Return the value of each of the tape's inputs, by its slot, for the animals of `frame`."""
    return {
        node.slot: column
        for formula in effects
        for node, column in zip(formula.inputs, formula.input_values(frame).T)
    }


def forward_by_animal(
    sample: Histories, chain: Chain, free: FreeParameters
) -> tuple[ForwardByAnimal, pd.DataFrame]:
    """Return the forward algorithm of a sample, and each row's covariates.

    Animals with the same history and covariates are one row.
    """
    frame, seen = covariate_frame(sample, chain.space.covariates), sample.counts > 0
    matrix, lost = sample.matrix[seen], sample.lost[seen]
    numbers = np.ascontiguousarray(frame.to_numpy(dtype=float)).view(np.uint8)
    rows = np.ascontiguousarray(np.column_stack([matrix, lost, numbers]), dtype=np.uint8)
    keys = rows.view(f"V{rows.shape[1]}").ravel()
    _, first, row_of = np.unique(keys, return_index=True, return_inverse=True)
    counts, frame = np.bincount(row_of, sample.counts[seen]), frame.iloc[first]
    inputs = input_columns(free.effects, frame)
    return ForwardByAnimal(chain, free.tape, (matrix[first], counts, lost[first]), inputs), frame


def animal_likelihood(sample: Histories, animals: ForwardByAnimal) -> LikelihoodTerms:
    """Return the log-likelihood, summed over the animals.

    Given release it keeps the constant of the likelihood without covariates, so that the two compare.
    """
    constant = 0.0
    if not animals.chain.space.given_seen:
        constant = history_orderings(sample, exact=True) - orderings_of_first_states(sample, exact=True)
    return LikelihoodTerms(constant, [animals.summed(animals.loglik)])


def likelihood_by_animal(data: Data, plan: Plan, values: Mapping[str, Any]) -> tuple[Tape, LikelihoodTerms]:
    """Record the log-likelihood at given parameter values."""
    given, parts = GivenCoefficients(plan.space, data, values), LikelihoodTerms()
    for sample, rates in zip(samples_of(data), given.rates):
        chain = build_chain(plan.space, sample.design, rates)
        parts += animal_likelihood(sample, forward_by_animal(sample, chain, given)[0])
    return given.tape, parts


def first_shares(chain: Chain, forward: ForwardProbabilities) -> Iterator[tuple[range, int, Value]]:
    """Yield (window, occasion, the probability of a first capture then, given one in the window).

    The windows are those of Huggins' likelihood that have several occasions. Other likelihoods have none.
    """
    for span in (window for window in huggins_windows(chain) if chain.space.given_seen and len(window) > 1):
        seen = forward.ever_seen(span)
        yield from ((span, t, mass(forward.first_seen(span, t)) / seen) for t in span if seen != 0)


def counts_by_animal(animals: ForwardByAnimal, horizon: int | None) -> Iterator[Count]:
    """Yield the m-array.

    Each `expected` is one animal's part of the count, given its covariates and its past.
    """
    chain, forward, caught, counts = animals.chain, animals.forward, animals.caught, animals.counts
    firsts = np.bincount(animals.first, counts, len(chain.steps))
    for span, t, share in first_shares(chain, forward):
        new = firsts[span.start : span.stop].sum()
        # Each period's new animals are a cohort of known size.
        cohort = 0 if chain.space.model.closed else span.start + 1
        yield Count("unmarked", cohort, range(t, t + 1), firsts[t], animals.is_new(span) * share, among=new)
    # What follows a capture may depend on the past. Then first releases stand apart from later ones.
    apart = {"next caught, new": (True,), "next caught, again": (False,)}
    for what, is_new in (apart if chain.renewal is None else {"next caught": (True, False)}).items():
        for t in range(len(chain.steps) - 1):
            is_lost = animals.lost & (animals.last == t)
            released = caught[:, t] & ~is_lost & np.isin(animals.first == t, is_new)
            if not released.any():
                continue
            later, numbers = caught[released, t + 1 :], counts[released]
            following = np.bincount(later.argmax(axis=1), numbers * later.any(axis=1), later.shape[1])
            states = dict.fromkeys(chain.captured, animals.column(released))
            if chain.renewal is None:
                whole = mass(animals.after[t]) + animals.column(~released)
                states = scaled(animals.after[t], animals.column(released) / whole)
            for u in followed(chain, t, horizon)[1:]:
                share = total(n * mass(forward.next_capture((t, i), u)) for i, n in states.items())
                yield Count(what, t + 1, range(u, u + 1), following[u - t - 1], share, among=numbers.sum())
