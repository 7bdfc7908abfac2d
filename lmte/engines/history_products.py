"""The probability of a history is a product of factors, which a row of a CSR matrix lists in order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.engines.factored_matrix import FactoredMatrix
from lmte.engines.terms import Term
from lmte.model.hmm.vectors import Matrix, mass, targets
from lmte_kernels.hmm.forward_backward import log_products


class ScalarProducts:
    """This computes the probabilities of histories whose factors are numbers, in the `slots` of the tape.

    `part` says to which stretch of the study each factor belongs, so that histories can share work.
    """

    def __init__(self, histories: Any, slots: np.ndarray, part: np.ndarray) -> None:
        self.histories, self._slots, self._factored = histories, slots, FactoredMatrix(histories, part)

    def logs(self, values: np.ndarray) -> np.ndarray:
        """Return the log probability of each history."""
        return self._factored.matvec(np.log(values[self._slots]))

    def reverse_mode(self, values: np.ndarray, logs_bar: np.ndarray, adjoint: np.ndarray) -> None:
        """Add to `adjoint` the derivatives of logs_bar . logs by the values."""
        np.add.at(adjoint, self._slots, self._factored.vecmat(logs_bar) / values[self._slots])


class MatrixProducts:
    """This computes the probabilities of histories whose factors are matrices, by the forward algorithm.

    They are needed where a capture can leave an animal in several states. The first has one row, state 0.
    """

    def __init__(self, histories: Any, factors: Sequence[Matrix], tape: Tape) -> None:
        states = sorted({0}.union(*factors, *map(targets, factors)))
        number = {state: i for i, state in enumerate(states)}
        entries = [
            [(number[i], number[j], tape.slot(w)) for i, row in factor.items() for j, w in row.items()]
            for factor in factors
        ]
        self._tables = (
            histories.indptr.astype(np.int64),
            histories.indices.astype(np.int32),
            np.cumsum([0, *map(len, entries)], dtype=np.int64),
            np.array([entry for factor in entries for entry in factor], dtype=np.int64).reshape(-1, 3),
        )
        self._n_histories = histories.shape[0]
        self._scratch_shape = np.diff(histories.indptr).max(initial=0) + 1, len(states) + 1

    def logs(self, values: np.ndarray) -> np.ndarray:
        """Return the log probability of each history."""
        return self.reverse_mode(values, np.zeros(0), np.zeros(0))

    def reverse_mode(self, values: np.ndarray, logs_bar: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """Add to `adjoint` the derivatives of logs_bar . logs by the values, and return the logs."""
        logs = np.empty(self._n_histories)
        log_products(self._tables, values, np.zeros(self._scratch_shape), logs, logs_bar, adjoint)
        return logs

    def operations(self) -> float:
        """Return roughly the operations of `reverse_mode`, which visits each entry of each
        history's factors.
        """
        _, factors, entry_starts, _ = self._tables
        return 10 * float(np.diff(entry_starts)[factors].sum())


Products = ScalarProducts | MatrixProducts


class HistoryTerm(Term):
    """This term is the sum of count * log(probability) over histories."""

    can_fork = True

    def __init__(self, products: MatrixProducts, counts: np.ndarray) -> None:
        self._products, self._counts = products, counts.astype(float)

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        return float(self._counts @ self._products.reverse_mode(values, self._counts, adjoint))

    def operations(self) -> float:
        return self._products.operations()


def only_entry(factor: Matrix) -> Value:
    """Return the one entry of a factor, or 0 if it has none, for a chain that renews at each capture."""
    return mass(next(iter(factor.values()), {}))
