"""Products of small sparse matrices, and their derivatives.

Word j multiplies the matrices letters[indptr[j]:indptr[j + 1]] in turn, from state 0, and sums what is left.
Matrix m is the rows first_entry[m] to first_entry[m + 1] of `entries`: source, target and slot in `values`.
"""

import math

import numpy as np

from lmte_kernels.jit import kernel


@kernel
def _multiply(
    word: np.ndarray, first_entry: np.ndarray, entries: np.ndarray, values: np.ndarray, rows: np.ndarray
) -> float:
    """Row i + 1 of `rows` gets the vector after i + 1 letters, over its sum; its last column gets the sum."""
    states, log_product = rows.shape[1] - 1, 0.0
    for i in range(len(word)):
        for state in range(states):
            rows[i + 1, state] = 0.0
        whole = 0.0
        for e in range(first_entry[word[i]], first_entry[word[i] + 1]):
            flow = rows[i, entries[e, 0]] * values[entries[e, 2]]
            rows[i + 1, entries[e, 1]] += flow
            whole += flow
        if not whole > 0.0:
            return -math.inf
        for state in range(states):
            rows[i + 1, state] /= whole
        rows[i + 1, states] = whole
        log_product += math.log(whole)
    return log_product


@kernel
def log_products(
    indptr: np.ndarray,
    letters: np.ndarray,
    first_entry: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    logs: np.ndarray,
    by_log: np.ndarray,
    adjoint: np.ndarray,
) -> None:
    """Fill `logs`. Unless `by_log` is empty, add the derivatives of by_log . logs to `adjoint`."""
    states = rows.shape[1] - 1
    future, earlier = np.zeros(states), np.zeros(states)
    rows[0, 0] = 1.0
    for j in range(len(logs)):
        word = letters[indptr[j] : indptr[j + 1]]
        logs[j] = _multiply(word, first_entry, entries, values, rows)
        if len(by_log) == 0 or logs[j] == -math.inf:
            continue
        for state in range(states):
            future[state] = by_log[j]
        for i in range(len(word) - 1, -1, -1):
            for e in range(first_entry[word[i]], first_entry[word[i] + 1]):
                onward = future[entries[e, 1]] / rows[i + 1, states]
                adjoint[entries[e, 2]] += rows[i, entries[e, 0]] * onward
                earlier[entries[e, 0]] += values[entries[e, 2]] * onward
            for state in range(states):
                future[state], earlier[state] = earlier[state], 0.0
