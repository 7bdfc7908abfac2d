"""The kernel here lists the pairs of unlinked histories of two marks that could belong to one animal.

A row of `first` or `second` is a history of that mark as 0s and 1s. Each has an empty row, for an animal that
never showed the mark.
"""

import numpy as np

from lmte_kernels.jit import kernel


@kernel
def pair_factors(
    first: np.ndarray,
    second: np.ndarray,
    segment: np.ndarray,
    event: np.ndarray,
    possible: np.ndarray,
    pairs: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
) -> int:
    """Fill `pairs` with the possible pairs, each with a CSR row of the factors of its probability, and return
    their number.

    segment[t + 1, u] is the factor for a next capture at u after one at t, with t = -1 for the start and u =
    T for none. event[t, code] is the factor for what a capture showed. A pair is possible if all its factors
    are.
    """
    width, found, position = first.shape[1], 0, 0
    for a in range(len(first)):
        for b in range(len(second)):
            last = 0
            for t in range(width):
                code = first[a, t] + 2 * second[b, t]
                if code > 0:
                    indices[position] = segment[last, t]
                    indices[position + 1] = event[t, code]
                    position += 2
                    last = t + 1
            indices[position] = segment[last, width]
            position += 1
            allowed = True
            for k in range(indptr[found], position):
                allowed = allowed and possible[indices[k]]
            if allowed:
                pairs[found, 0], pairs[found, 1] = a, b
                found += 1
                indptr[found] = position
            position = indptr[found]
    return found
