"""Reduce a matrix of capture histories to an m-array, or to batch counts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmte.data.batch import BatchCounts
from lmte.data.design import Design, calendar_of


def captures_in(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the history and the occasion of each capture, sorted by history and then by occasion.

    Long histories are nearly all zeros, so it pays to work on the captures alone.
    """
    return np.divmod(np.flatnonzero(matrix > 0), matrix.shape[1])


def m_array(matrix: np.ndarray, counts: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return the m-array, whose entry [t + 1, u] counts the animals released on t and next caught on u.

    Row 0 holds the first captures, and the last column the animals never caught again.
    """
    width = matrix.shape[1]
    history, occasion = captures_in(matrix)
    first, last = _first_and_last(history)
    before = np.where(first, 0, np.concatenate([[0], occasion[:-1] + 1]))
    table = np.bincount(before * (width + 1) + occasion, counts[history], (width + 1) ** 2)
    table = table.reshape(width + 1, -1)
    table[:, width] = np.bincount(occasion[last] + 1, (counts * ~lost)[history[last]], width + 1)
    return table.astype(np.int64)


def _first_and_last(history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which of the captures are the first of their history, and which the last."""
    changes = np.ones(len(history) + 1, dtype=bool)
    changes[1:-1] = history[1:] != history[:-1]
    return changes[:-1], changes[1:]


def has_capture(matrix: np.ndarray) -> np.ndarray:
    """Say whether each history has a capture. Over short rows this is several times as fast as `any`."""
    return np.einsum("ij->i", matrix > 0)


def first_capture(matrix: np.ndarray) -> np.ndarray:
    """Return the occasion of each history's first capture."""
    return np.argmax(matrix > 0, axis=1)


def last_capture(matrix: np.ndarray) -> np.ndarray:
    """Return the occasion of each history's last capture."""
    return matrix.shape[1] - 1 - np.argmax(matrix[:, ::-1] > 0, axis=1)


def batch_counts(
    matrix: np.ndarray, counts: np.ndarray, lost: np.ndarray, design: Design, unmarked: Any = None
) -> BatchCounts:
    """Return the batch counts of histories, whose batch is the period of their first capture.

    `counts` are the frequencies of the rows, and `lost` says which were not released after their last
    capture. `unmarked` has the unmarked releases by occasion.
    """
    width = design.n_occasions
    history, occasion = captures_in(matrix)
    is_first, is_last = _first_and_last(history)
    first, last = occasion[is_first], occasion[is_last]
    batch, never_released = calendar_of(design).period_of[first], lost & (first == last)

    def tally(cells: np.ndarray, animals: np.ndarray, *shape: int) -> np.ndarray:
        """Return a table of this `shape` that sums the `animals` in each cell. `cells` are flat indices."""
        return np.bincount(cells, animals, math.prod(shape)).astype(np.int64).reshape(shape)

    recaught, by_batch = history[~is_first], (design.n_periods, width)
    return BatchCounts(
        tally(first, counts * ~never_released, width),
        tally(batch[recaught] * width + occasion[~is_first], counts[recaught], *by_batch),
        design,
        unmarked=unmarked,
        lost=tally(first, counts * never_released, width),
        lost_recaptured=tally(batch * width + last, counts * (lost & ~never_released), *by_batch),
    )
