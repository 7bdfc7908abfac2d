"""What was done with animals in the hand: marking and losses. The likelihood takes these as given."""

from __future__ import annotations

from typing import Any

import numpy as np

from lmte.data.batch import BatchCounts, columns_of, total_catch
from lmte.data.design import calendar_of
from lmte.data.histories import Histories, last_capture
from lmte.data.sample import Sample


def as_batch(sample: Sample) -> BatchCounts:
    assert isinstance(sample, BatchCounts | Histories)
    return sample if isinstance(sample, BatchCounts) else sample.to_batch()


def m_array(matrix: np.ndarray, counts: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Entry [t + 1, u] counts the animals released on t and next caught on u.

    Row 0 holds the first captures, and the last column the animals never caught again.
    """
    width = matrix.shape[1]
    table = np.zeros((width + 1, width + 1), dtype=np.int64)
    latest = np.zeros(len(matrix), dtype=np.int64)
    for u, column in enumerate(np.ascontiguousarray(matrix.T)):
        caught = np.flatnonzero(column)
        table[:, u] = np.bincount(latest[caught], counts[caught], width + 1)
        latest[caught] = u + 1
    table[:, width] = np.bincount(last_capture(matrix) + 1, counts * ~lost, width + 1)
    return table


def marking_fractions(batch: BatchCounts) -> np.ndarray:
    """By occasion: the share of the unmarked catch that did not go back unmarked."""
    return 1 - _by_occasion(batch, batch.unmarked, batch.marked + batch.lost + batch.unmarked)


def recapture_loss_fractions(batch: BatchCounts) -> np.ndarray:
    """By batch and occasion."""
    return _by_occasion(batch, batch.lost_recaptured, batch.recaptured)


def loss_fractions(sample: Sample) -> np.ndarray:
    """By occasion: the share of the whole catch that was not released."""
    if not isinstance(sample, BatchCounts) and not sample.lost.any():
        return np.zeros(sample.design.n_occasions)
    batch = as_batch(sample)
    return _by_occasion(batch, batch.lost + batch.lost_recaptured.sum(axis=0), total_catch(batch))


def handling_rates(sample: Sample) -> dict[str, dict[Any, Any]]:
    """The chances of marking and of loss with which a simulation imitates the sample."""
    marking, (first, later) = np.ones(sample.design.n_occasions), np.zeros((2, sample.design.n_occasions))
    if isinstance(sample, BatchCounts) or sample.unmarked.any() or sample.lost.any():
        batch = as_batch(sample)
        marking -= _by_occasion(batch, batch.unmarked, batch.marked + batch.unmarked)
        first = _by_occasion(batch, batch.lost, batch.marked + batch.lost + batch.unmarked)
        later = _by_occasion(batch, batch.lost_recaptured.sum(axis=0), batch.recaptured.sum(axis=0))
    chances = {"marking": marking, "loss": later, "unmarked_loss": first}
    return {
        family: dict(zip(calendar_of(sample.design).pairs, values.tolist()))
        for family, values in chances.items()
    }


def _by_occasion(batch: BatchCounts, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return (part / np.maximum(whole, 1))[..., columns_of(batch).of_occasion]
