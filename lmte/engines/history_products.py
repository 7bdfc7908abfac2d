"""Probabilities of histories, each a product of the factors that a row of a CSR matrix lists in order."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.engines.factored_matrix import FactoredMatrix
from lmte.engines.terms import Forkable
from lmte.model.hmm.vectors import Matrix, mass, targets
from lmte_kernels.hmm.forward_backward import log_products


class ScalarProducts:
    """Of numbers. `part` says to which stretch of the study each factor belongs."""

    def __init__(self, words: Any, slots: np.ndarray, part: np.ndarray | None = None) -> None:
        self.words, self.slots, self._split = words, slots, FactoredMatrix(words, part)

    def logs(self, values: np.ndarray) -> np.ndarray:
        return self._split.by_row(np.log(values[self.slots]))

    def reverse_mode(self, values: np.ndarray, by_log: np.ndarray, adjoint: np.ndarray) -> None:
        np.add.at(adjoint, self.slots, self._split.by_column(by_log) / values[self.slots])

    def fork(self) -> ScalarProducts:
        """The same, for another thread."""
        return self


class MatrixProducts(ScalarProducts):
    """Of matrices, where a capture can leave an animal in several states. The first has one row, state 0."""

    def __init__(self, words: Any, factors: Sequence[Matrix], tape: Tape) -> None:
        states = sorted({0}.union(*factors, *map(targets, factors)))
        number = {state: i for i, state in enumerate(states)}
        entries = [
            [(number[i], number[j], tape.slot(w)) for i, row in factor.items() for j, w in row.items()]
            for factor in factors
        ]
        self._arrays = (
            words.indptr.astype(np.int64),
            words.indices.astype(np.int32),
            np.cumsum([0, *map(len, entries)], dtype=np.int64),
            np.array([entry for own in entries for entry in own], dtype=np.int64).reshape(-1, 3),
        )
        self._rows = np.zeros((np.diff(words.indptr).max(initial=0) + 1, len(states) + 1))
        self.words = words

    def logs(self, values: np.ndarray) -> np.ndarray:
        return self.weighted(values, np.zeros(0), np.zeros(0))

    def reverse_mode(self, values: np.ndarray, by_log: np.ndarray, adjoint: np.ndarray) -> None:
        self.weighted(values, by_log, adjoint)

    def fork(self) -> MatrixProducts:
        other = copy(self)
        other._rows = np.zeros(self._rows.shape)
        return other

    def weighted(self, values: np.ndarray, by_log: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """`logs` and `reverse_mode` in one pass."""
        logs = np.empty(self.words.shape[0])
        log_products(*self._arrays, values, self._rows, logs, by_log, adjoint)
        return logs


class HistoryTerm(Forkable):
    """The sum of count * log(probability) over histories."""

    def __init__(self, products: MatrixProducts, counts: np.ndarray) -> None:
        self._products, self._counts = products, counts.astype(float)

    def fork(self) -> HistoryTerm:
        return HistoryTerm(self._products.fork(), self._counts)

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        return float(self._counts @ self._products.weighted(values, self._counts, adjoint))


def only_entry(factor: Matrix) -> Value:
    """Of a factor of a chain that renews at each capture."""
    return mass(next(iter(factor.values()), {}))
