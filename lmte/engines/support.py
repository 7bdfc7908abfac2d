"""Linear programmes describe the solutions of A z = y with z >= 0, the latent counts that the data allow."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse


def largest_support(matrix: Any, y: np.ndarray) -> np.ndarray | None:
    """Return a multiple of a solution that is positive wherever any solution is, or None if there is none."""
    from scipy.optimize import linprog

    n = matrix.shape[1]
    # z = capped + rest solves A z = scale * y. The scale is free, so every usable entry can reach the cap.
    result = linprog(
        np.concatenate([-np.ones(n), np.zeros(n + 1)]),
        A_eq=sparse.hstack([matrix, matrix, sparse.csr_array(-y[:, None])]),
        b_eq=np.zeros(len(y)),
        bounds=[(0, 1)] * n + [(0, None)] * n + [(1, None)],
    )
    return np.where(result.x[:n] > 0.5, result.x[:n] + result.x[n:-1], 0.0) if result.success else None


def fewest_animals(matrix: Any, y: np.ndarray) -> float | None:
    """Return the least sum of a solution, or None if there is no solution."""
    from scipy.optimize import linprog

    result = linprog(np.ones(matrix.shape[1]), A_eq=matrix, b_eq=y)
    if not result.success:
        return None
    return float(round(result.fun) if abs(result.fun - round(result.fun)) < 1e-6 else result.fun)


def largest_matching(left: np.ndarray, right: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Return how often to use each pair (left[i], right[i]) in a maximum bipartite matching.

    Each node may be used `capacity` times. As a maximum flow this is far faster than the linear programme.
    """
    from scipy.sparse.csgraph import maximum_flow

    source, sink = len(capacity), len(capacity) + 1
    lefts, rights = np.unique(left), np.unique(right)
    tails = np.concatenate([left, np.full(len(lefts), source), rights]).astype(np.int32)
    heads = np.concatenate([right, lefts, np.full(len(rights), sink)]).astype(np.int32)
    limits = capacity[np.concatenate([left, lefts, rights])].astype(np.int32)
    flow = maximum_flow(sparse.csr_array((limits, (tails, heads)), shape=(sink + 1,) * 2), source, sink).flow
    return sparse.csr_array(flow)[left, right] if len(left) else np.zeros(0)
