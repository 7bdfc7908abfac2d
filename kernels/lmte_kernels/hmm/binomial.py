"""The kernel here tabulates binomial probabilities for the exact likelihood."""

import numpy as np

from lmte_kernels.jit import kernel


@kernel
def binomial_table(keep: float, drop: float, table: np.ndarray) -> None:
    """Fill table[n, k], zero on entry, with the probability of keeping k of n, by Pascal's rule.

    Each is kept with probability `keep`, and `drop` is the complement of that.
    """
    table[0, 0] = 1.0
    for n in range(1, len(table)):
        above, row = table[n - 1], table[n]
        row[0] = above[0] * drop if above[0] > 1e-280 else 0.0
        for k in range(1, n + 1):
            probability = above[k] * drop + above[k - 1] * keep
            # Subnormal numbers would slow the products with this table a hundredfold.
            row[k] = probability if probability > 1e-280 else 0.0
