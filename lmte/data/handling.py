"""Summarise what was done with animals in the hand: marking, and losses on capture.

The likelihood takes these as given. Expected counts and simulations imitate them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lmte.data.batch import BatchCounts, accounts_of, columns_of, total_catch, wild_batches
from lmte.data.by_state.state_counts import StateCounts
from lmte.data.design import calendar_of
from lmte.data.histories import Records, batch_counts_of, staged
from lmte.data.protocol import MarkingScheme
from lmte.data.sample import Sample


class Removals(NamedTuple):
    """The proportions lost on capture of the `unmarked` and of the `marked` catch, by occasion.

    `marking` is the probability that an unmarked animal is marked if it is released.
    """

    unmarked: list[float]
    marked: list[float]
    marking: list[float]


def as_batch(sample: Sample) -> BatchCounts:
    """Return the counts that batch marks gave, or would have given, summed over any states."""
    if isinstance(sample, Records):
        return batch_counts_of(sample)
    assert isinstance(sample, BatchCounts | StateCounts)
    return sample if isinstance(sample, BatchCounts) else sample.ignoring_states()


def unmarked_fractions(batch: BatchCounts) -> tuple[np.ndarray, np.ndarray]:
    """Return, by occasion, the proportion lost of the unmarked catch, and the proportion marked of the rest.

    Once marking has ended, a column that caught no unmarked animal gets the proportions of all the columns
    since then.
    """
    if not (batch.lost.any() or batch.unmarked.any()):
        return np.zeros(batch.design.n_occasions), np.ones(batch.design.n_occasions)
    ended = np.cumsum(batch.marked[::-1])[::-1] == 0
    empty = ended & (batch.lost + batch.unmarked == 0)
    lost = np.where(empty, batch.lost[ended].sum(), batch.lost)
    unmarked = np.where(empty, batch.unmarked[ended].sum(), batch.unmarked)
    released = batch.marked + unmarked
    return _by_occasion(batch, lost, lost + released), 1 - _by_occasion(batch, unmarked, released)


def marking_fractions(batch: BatchCounts) -> np.ndarray:
    """Return, by occasion, the proportion of the unmarked catch that was marked or lost."""
    lost, marked = unmarked_fractions(batch)
    return 1 - (1 - lost) * (1 - marked)


def recapture_loss_fractions(batch: BatchCounts, together: Any = None) -> np.ndarray:
    """Return the proportion of recaptures that were not released, by batch and occasion.

    If `together` picks some batches, they are pooled, and the result is by occasion alone. In a study that
    released none of its recaptures, it is 1 even where there were none.
    """
    lost, caught = batch.lost_recaptured, batch.recaptured
    if together is not None:
        lost, caught = lost[together].sum(axis=0), caught[together].sum(axis=0)
    return np.maximum(_by_occasion(batch, lost, caught), accounts_of(batch).removes_recaptures)


def loss_fractions(sample: Sample) -> np.ndarray:
    """Return, by occasion, the proportion of the catch not released. Only wild batches count."""
    if not sample.lost.any() and not (isinstance(sample, BatchCounts) and sample.lost_recaptured.any()):
        return np.zeros(sample.design.n_occasions)
    batch = as_batch(sample)
    wild = wild_batches(batch)
    caught = total_catch(batch) - batch.recaptured[~wild].sum(axis=0)
    shares = _by_occasion(batch, batch.lost + batch.lost_recaptured[wild].sum(axis=0), caught)
    return np.where(caught[columns_of(batch).of_occasion] > 0, shares, unmarked_fractions(batch)[0])


def removals_from(batch: BatchCounts, batches: np.ndarray) -> Removals:
    """Return the losses and the marking of animals that are unmarked or belong to `batches`."""
    lost, marking = unmarked_fractions(batch)
    return Removals(lost.tolist(), recapture_loss_fractions(batch, batches).tolist(), marking.tolist())


def wild_removals(sample: Sample, is_renewed_by_capture: bool) -> Removals:
    """Return the losses on capture of the wild animals.

    One proportion serves for the marked and the unmarked if each column is one occasion, no animal was
    introduced, and a capture leaves every animal in the same state.
    """
    lost = loss_fractions(sample)
    mixed = isinstance(sample, BatchCounts) and (sample.pooled or sample.introduced.any())
    if lost.any() and (mixed or not is_renewed_by_capture):
        return removals_from(as_batch(sample), wild_batches(as_batch(sample)))
    return Removals(lost.tolist(), lost.tolist(), [0.0] * len(lost))


def handling_rates(sample: Sample) -> dict[str, dict[Any, Any]]:
    """Return the probabilities of marking and of loss with which a simulation imitates the sample.

    Each is by (period, occasion). "marking" is that an unmarked animal which is released gets a mark, "loss"
    that a recapture is not released, and "unmarked_loss" that an unmarked capture is not.
    """
    marking, (first, later) = np.ones(sample.design.n_occasions), np.zeros((2, sample.design.n_occasions))
    if not isinstance(sample, Records) or sample.unmarked.any() or sample.lost.any():
        batch = as_batch(sample)
        (first, marking), later = unmarked_fractions(batch), recapture_loss_fractions(batch, slice(None))
    probabilities = {"marking": marking, "loss": later, "unmarked_loss": first}
    pairs = calendar_of(sample.design).pairs
    return {family: dict(zip(pairs, values.tolist())) for family, values in probabilities.items()}


def scheme_like(batch: BatchCounts) -> MarkingScheme:
    """Return the use of marks with which a simulation imitates the sample. See also `handling_rates`."""
    accounts, columns = accounts_of(batch), columns_of(batch)
    shares = batch.given / np.maximum(batch.marked, 1)
    new_mark = list(accounts.new_mark)
    if accounts.has_batch_by_period:
        shares = columns.by_period(np.ones(len(columns.spans)))
    elif len(marking := np.flatnonzero(batch.marked)):
        # Where nobody was marked, take the last mark given, and preferably one of the same period.
        for column in np.flatnonzero(batch.marked == 0):
            remote = columns.period_of[marking] != columns.period_of[column]
            nearest = np.lexsort((np.abs(marking - column), marking > column, remote))[0]
            shares[:, column] = shares[:, marking[nearest]]
    if batch.remarked.any():
        # Where no recapture was released, a simulated one gets the column's mark, if it had only one.
        for column in np.flatnonzero(~accounts.released.any(axis=0)):
            if len(marks := np.flatnonzero(accounts.joining[:, column])) == 1:
                new_mark[column] = int(marks[0])
    is_last = np.diff(columns.of_occasion, append=-1) != 0
    return MarkingScheme(
        batch.names,
        shares[:, columns.of_occasion],
        batch.introduced[:, columns.of_occasion] * is_last,
        tuple(new_mark[column] for column in columns.of_occasion),
        trials=batch.retention_trial,
        losses=_losses_by_origin(batch) if batch.introduced.any() else None,
    )


def _losses_by_origin(batch: BatchCounts) -> np.ndarray:
    """Return the proportion of recaptures lost by batch and occasion, pooled within wild and introduced.

    Fieldworkers often keep the introduced animals, and let the wild ones go.
    """
    wild = wild_batches(batch)
    return np.where(wild[:, None], *(recapture_loss_fractions(batch, origin) for origin in (wild, ~wild)))


def marks_exposed(batch: BatchCounts, staying: float) -> np.ndarray:
    """Return roughly each column's expected recaptures over p: the marks at large times the effort.

    `staying` is the proportion of marked animals that are still present a period later.
    """
    accounts, columns = accounts_of(batch), columns_of(batch)
    change, within = (accounts.joining - accounts.leaving).sum(axis=0), accounts.joining_within.sum(axis=0)
    exposed, at_large = np.zeros(len(change)), 0.0
    for column, periods in enumerate(np.diff(columns.period_of, prepend=0).tolist()):
        at_large, effort = at_large * staying**periods, columns.effort[column]
        exposed[column] = at_large * effort + within[column] * (effort - 1) / 2
        at_large = max(at_large + change[column], 0.0)
    return exposed


def is_standard_protocol(batch: BatchCounts) -> bool:
    """Say whether every animal caught went back with the mark of the period of its first capture."""
    handled = map(np.count_nonzero, (batch.unmarked, batch.lost, batch.lost_recaptured))
    return accounts_of(batch).has_batch_by_period and not any(handled) and not batch.retention_trial


def has_wild_catch(sample: Sample) -> bool:
    """Say whether any unmarked animal was caught."""
    return bool(sample.n_marked or sample.lost.any() or sample.unmarked.any())


def animals_handled(sample: Sample) -> int:
    """Return the number of unmarked animals caught, plus the number introduced."""
    if isinstance(sample, BatchCounts | StateCounts):
        return accounts_of(staged(sample)).animals
    return sample.n_marked + int(sample.unmarked.sum())


def _by_occasion(batch: BatchCounts, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return part / whole of each column for each of its occasions, or 0 where the whole is 0."""
    return (part / np.maximum(whole, 1))[..., columns_of(batch).of_occasion]
