"""A batch mark may be lost between periods, or be read as another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Value
from lmte.data import BatchCounts, columns_of
from lmte.errors import ModelError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.vectors import Vector
from lmte.model.specification.model import Model, require_choice

# In place of a batch's number: the animal carries no mark.
NO_MARK = -1


class Cohort(NamedTuple):
    """Animals of known number that join a batch together."""

    mark: int
    animals: int
    shares: dict[int, Vector]  # by the occasion after which they join, and by state


def known_cohorts(batch: BatchCounts, chain: Chain, with_marked: bool) -> Iterator[Cohort]:
    """Yield the cohorts of introduced animals, and `with_marked` those of newly marked ones too."""
    forward, spans = ForwardProbabilities(chain), columns_of(batch).spans
    for k, column in np.argwhere(batch.given * with_marked).tolist():
        shares = dict(zip(spans[column], forward.cohort(spans[column])))
        yield Cohort(k, int(batch.given[k, column]), shares)
    for k, column in np.argwhere(batch.introduced).tolist():
        yield Cohort(
            k,
            int(batch.introduced[k, column]),
            {spans[column][-1]: chain.steps[spans[column][-1]].introduced},
        )


def with_trial(model: Model, has_trial: bool) -> Model:
    """Return the model with retention free if there is a retention trial, which is there to estimate it."""
    return replace(model, retention="constant") if has_trial and model.retention == 1 else model


def require_introduced(space: StateSpace, any_introduced: bool) -> None:
    """Refuse a formula that uses `introduced` where no animal was."""
    if space.introduced_differ and not any_introduced:
        raise ModelError(
            "A formula uses `introduced`, but no animal was. Leave it out, or give the animals that were "
            "brought in already marked."
        )


def retained(chain: Chain, since: int, until: int) -> Value:
    """Return the probability that a mark lasts from one occasion to a later one."""
    probability: Value = 1.0
    if "retention" in chain.space.families:
        for k in range(chain.calendar.period_of[since], chain.calendar.period_of[until]):
            probability = probability * chain.rates["retention"][k + 1,] ** chain.design.intervals[k]
    return probability


def confusable_marks(model: Model, names: Sequence[str]) -> np.ndarray:
    """Return a table whose entry [k, j] says whether mark k can be read as j, when both are in use."""
    if not model.misidentification:
        return np.zeros((len(names), len(names)), dtype=bool)
    if not model.confusable:
        return ~np.eye(len(names), dtype=bool)
    table = np.zeros((len(names), len(names)), dtype=bool)
    for mark, others in model.confusable:
        for name in (mark, *others):
            require_choice("A mark in confusable", name, tuple(names))
        table[names.index(mark), [names.index(other) for other in others]] = True
    return table


def readings(chain: Chain, possible: np.ndarray, in_use: np.ndarray, t: int) -> dict[int, dict[int, Value]]:
    """Return the probability of each reading of each mark in use on occasion t.

    `possible` is from `confusable_marks`.
    """
    table: dict[int, dict[int, Value]] = {k: {k: 1.0} for k in np.flatnonzero(in_use).tolist()}
    if chain.space.model.misidentification:
        accuracy = chain.rates["accuracy"][chain.calendar.pairs[t]]
        for k in table:
            if others := np.flatnonzero(possible[k] & in_use).tolist():
                table[k] = {k: accuracy} | dict.fromkeys(others, (1 - accuracy) * (1 / len(others)))
    return table


def trial_retention(chain: Chain, time: float) -> Value:
    """Return the probability that a mark of a retention trial is kept."""
    values = set(chain.rates.get("retention", {}).values()) or {1.0}
    if len(values) > 1:
        raise ModelError(
            "A retention trial measures one retention, but the model lets it vary over time. Use "
            "retention='constant', or leave the trial out."
        )
    return values.pop() ** time
