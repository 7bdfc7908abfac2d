"""The scaled forward-backward algorithm gives the probabilities of histories, and their derivatives.

History j is the product of the small sparse matrices factors[indptr[j]:indptr[j + 1]], from state 0 and
summed over the last state. Matrix m is the rows first_entry[m] to first_entry[m + 1] of `entries`, whose
columns are the source, the target and the slot in `values`.
"""

import math

import numpy as np

from lmte_kernels.jit import kernel, subroutine

# The arrays indptr, factors, first_entry and entries.
Tables = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@subroutine
def _forward(history: np.ndarray, tables: Tables, values: np.ndarray, forward: np.ndarray) -> float:
    """Return the log probability of a history, by the forward algorithm.

    Row i + 1 of `forward` gets the forward probabilities after i + 1 factors, scaled to sum to 1. Its last
    column gets the scale.
    """
    _, _, first_entry, entries = tables
    states, log_product = forward.shape[1] - 1, 0.0
    for i in range(len(history)):
        for state in range(states):
            forward[i + 1, state] = 0.0
        scale = 0.0
        for e in range(first_entry[history[i]], first_entry[history[i] + 1]):
            flow = forward[i, entries[e, 0]] * values[entries[e, 2]]
            forward[i + 1, entries[e, 1]] += flow
            scale += flow
        if not scale > 0.0:
            return -math.inf
        for state in range(states):
            forward[i + 1, state] /= scale
        forward[i + 1, states] = scale
        log_product += math.log(scale)
    return log_product


@kernel
def log_products(
    tables: Tables,
    values: np.ndarray,
    forward: np.ndarray,
    logs: np.ndarray,
    logs_bar: np.ndarray,
    adjoint: np.ndarray,
) -> None:
    """Fill `logs` with the log probability of each history. `forward` is scratch, and 0 on entry.

    Unless `logs_bar` is empty, a backward pass adds the derivatives of logs_bar . logs to `adjoint`.
    """
    indptr, factors, first_entry, entries = tables
    states = forward.shape[1] - 1
    backward, earlier = np.zeros(states), np.zeros(states)
    forward[0, 0] = 1.0
    for j in range(len(logs)):
        history = factors[indptr[j] : indptr[j + 1]]
        logs[j] = _forward(history, tables, values, forward)
        if len(logs_bar) == 0 or logs[j] == -math.inf:
            continue
        for state in range(states):
            backward[state] = logs_bar[j]
        for i in range(len(history) - 1, -1, -1):
            for e in range(first_entry[history[i]], first_entry[history[i] + 1]):
                onward = backward[entries[e, 1]] / forward[i + 1, states]
                adjoint[entries[e, 2]] += forward[i, entries[e, 0]] * onward
                earlier[entries[e, 0]] += values[entries[e, 2]] * onward
            for state in range(states):
                backward[state], earlier[state] = earlier[state], 0.0
