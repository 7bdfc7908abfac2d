"""Introduced animals are counted in each period, beside their ratio to the wild ones."""

from __future__ import annotations

import math

import numpy as np

from lmte.data import Records, calendar_of, columns_of, samples_of
from lmte.data.handling import removals_from
from lmte.data.histories import staged
from lmte.fitting.objective.base import Objective
from lmte.fitting.objective.problem import Problem
from lmte.model.hmm.abundance import period_abundance
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import LOG
from lmte.model.specification.names import label


def introduced_abundance(problem: Objective, abundance: list[Quantity]) -> list[Quantity]:
    """Return `introduced` and `ratio` in turn, by group and then period.

    There are none unless there are both introduced and wild animals.
    """
    if not abundance or not isinstance(problem, Problem):
        return []
    if isinstance(samples_of(problem.data)[0], Records):
        return []
    samples, wild, rows = list(map(staged, samples_of(problem.data))), iter(abundance[::2]), []
    if not any(np.count_nonzero(sample.introduced) for sample in samples):
        return []
    for group, sample, chain in zip(problem.parameters.groups, samples, problem.chains):
        of_occasion = columns_of(sample).of_occasion
        arriving = sample.introduced.sum(axis=0)[of_occasion] * (np.diff(of_occasion, append=-1) != 0)
        removals = removals_from(sample, sample.introduced.any(axis=1))
        periods = period_abundance(chain, 0.0, removals, arriving.tolist())
        # Those that arrive before their period's last catch are there to be caught in it.
        early = [int(arriving[span][:-1].sum()) for span in calendar_of(sample.design).spans]
        for k, (within, (opening, _)) in enumerate(
            zip(np.reshape(early, (len(periods), -1)), periods), start=1
        ):
            introduced, others = opening + int(within.sum()), next(wild).value
            ratio = math.nan if others == 0 else introduced / others
            rows.append(Quantity(label("introduced", (k,), group), introduced, LOG))
            rows.append(Quantity(label("ratio", (k,), group), ratio, LOG))
    return rows
