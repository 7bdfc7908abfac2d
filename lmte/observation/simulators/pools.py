"""Batch counts are simulated as numbers of animals in each state, so the time does not grow with N."""

from __future__ import annotations

from typing import Any

import numpy as np

from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of, changed
from lmte.data.protocol import MarkingScheme
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import confusable_marks, readings, retained, trial_retention
from lmte.observation.simulators.individuals import ChainSampler


def draw_batches(
    chain: Chain, scheme: MarkingScheme, size: int, generator: np.random.Generator, releases: Any
) -> BatchCounts:
    """Simulate the counts by the marks that the animals really carry. Row 0 of each table is the unmarked.

    `releases` fixes the number marked on each occasion, in place of a population of `size`.
    """
    design, sampler = chain.design, ChainSampler(chain, generator)
    pools = np.zeros((len(scheme.names) + 1, sampler.dead + 1), dtype=np.int64)
    pools[0] = sampler.spread(size, chain.start)
    caught, lost, given, remarked = np.zeros((4, len(pools), design.n_occasions), dtype=np.int64)
    loss = np.repeat(sampler.handling.loss, [1, len(scheme.names)], axis=0)
    if scheme.removal:
        loss[1:] = 1.0
    elif scheme.losses is not None:
        loss[1:] = scheme.losses
    has_losses, captured = np.count_nonzero(loss, axis=0), np.array(chain.captured)
    for t in range(design.n_occasions):
        if t and (retention := retained(chain, t - 1, t)) != 1:
            lost_marks = generator.binomial(pools[1:], 1 - np.array(retention))
            pools[1:] -= lost_marks
            pools[0] += lost_marks.sum(axis=0) * (releases is None)
        outcomes = generator.multinomial(pools, sampler.outcomes(t)).sum(axis=1)
        pools, in_hand = outcomes[:, : sampler.dead + 1], outcomes[:, sampler.dead + 1 :]
        caught[:, t] = in_hand.sum(axis=1)
        if has_losses[t]:
            gone = generator.binomial(in_hand, loss[:, [t]])
            in_hand, lost[:, t] = in_hand - gone, gone.sum(axis=1)
        marks = scheme.shares[:, t].nonzero()[0].tolist()
        # One by one, since an array of a few takes several times as long.
        marking = sampler.handling.marking[t] if marks else 0.0
        newly = np.array([generator.binomial(animals, marking) for animals in in_hand[0].tolist()])
        in_hand[0] -= newly
        if scheme.removal is True:
            lost[0, t] += in_hand[0].sum()
            in_hand[0] = 0
        if (new_mark := scheme.new_mark[t]) is not None:
            again = in_hand[1:].sum(axis=0)
            in_hand[1:] = 0
            in_hand[new_mark + 1], remarked[new_mark + 1, t] = again, again.sum()
        if releases is not None:
            by_mark = [round(releases[t] * share) for share in scheme.shares[marks, t]]
            cohorts = [sampler.spread(animals, chain.steps[t].newcomer)[captured] for animals in by_mark]
        elif len(marks) > 1:
            cohorts = list(generator.multinomial(newly, scheme.shares[marks, t]).T)
        else:
            cohorts = [newly]
        for k, cohort in zip(marks, cohorts):
            in_hand[k + 1] += cohort
            given[k + 1, t] = sum(cohort.tolist())
        pools[:, captured] += in_hand
        for k in scheme.introduced[:, t].nonzero()[0].tolist():
            pools[k + 1] += sampler.spread(scheme.introduced[k, t], chain.steps[t].introduced)
    return BatchCounts(
        given[1:],
        caught[1:],
        design,
        unmarked=caught[0] - lost[0] - given.sum(axis=0) if releases is None else None,
        lost=lost[0],
        lost_recaptured=lost[1:],
        names=scheme.names,
        introduced=scheme.introduced,
        remarked=remarked[1:],
        retention_trial=[
            (generator.binomial(followed, np.array(trial_retention(chain, time))), followed, time)
            for _, followed, time in scheme.trials
        ],
    )


def as_read(batch: BatchCounts, chain: Chain, generator: np.random.Generator) -> BatchCounts:
    """Simulate the counts by the marks that were read.

    What is done with an animal does not depend on the reading.
    """
    if not chain.space.model.misidentification:
        return batch
    accounts, possible = accounts_of(batch), confusable_marks(chain.space.model, batch.names)
    released, lost = np.zeros((2, *batch.recaptured.shape), dtype=np.int64)
    for column in np.flatnonzero(batch.recaptured.any(axis=0)).tolist():
        first = columns_of(batch).first_sampled[column]
        for k, probabilities in readings(chain, possible, accounts.in_use[:, column], first).items():
            for read, true in ((released, accounts.released), (lost, batch.lost_recaptured)):
                shares = np.array(list(probabilities.values()))
                read[list(probabilities), column] += generator.multinomial(true[k, column], shares)
    return changed(batch, recaptured=released + lost, lost_recaptured=lost)
