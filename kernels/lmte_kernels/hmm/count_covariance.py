"""The covariance of counts that the same animals add to."""

import numpy as np

from lmte_kernels.jit import lean_kernel

# Columns of `moves`, which is in the order of the occasions. CHANCE is an index into `values`.
OCCASION, SOURCE, TARGET, CATCHES, CHANCE = range(5)
# Columns of `releases`, in the same order: animals let go in a STATE, and the index of how many. They are
# among the count in ROW, and belong to a COHORT of known size; either may be -1. Those that were CAUGHT
# among the pool go back only in part.
STATE, ANIMALS, ROW, COHORT, CAUGHT = range(1, 6)


@lean_kernel
def shared_covariance(
    moves: np.ndarray,
    releases: np.ndarray,
    values: np.ndarray,
    first: int,
    rows: np.ndarray,
    returned: np.ndarray,
    work: np.ndarray,
    by_cohort: np.ndarray,
    at: int,
    pairs: np.ndarray,
    given: np.ndarray,
) -> None:
    """Add to `pairs` the expected pairs of captures of one animal, and to `given` the covariance that is
    removed by knowing the cohorts' sizes. The counts stand from row and column `at` on.

    From occasion `first` on, `rows` has the count of each catch and `returned` the share of it let go.
    `work` and `by_cohort` are 0 at first. A row of that takes what a cohort adds to each count, and its size.
    """
    m, r, counts = len(moves) - 1, len(releases) - 1, work.shape[2]
    for t in range(len(rows) - 1, -1, -1):
        # What an animal in each state adds to each count: after this occasion, and from it on.
        later, ahead = work[t % 2], work[1 - t % 2]
        while r >= 0 and releases[r, OCCASION] == first + t:
            state, row, cohort = releases[r, STATE], releases[r, ROW], releases[r, COHORT]
            animals = values[releases[r, ANIMALS]] * (returned[t] if releases[r, CAUGHT] else 1.0)
            for k in range(counts if row >= 0 else 0):
                pairs[at + row, at + k] += animals * later[state, k]
                pairs[at + k, at + row] += animals * later[state, k]
            for k in range(counts + 1 if cohort >= 0 else 0):
                by_cohort[cohort, k] += animals * (later[state, k] if k < counts else 1.0)
            r -= 1
        for i in range(len(ahead)):
            for k in range(counts):
                ahead[i, k] = 0.0
        while m >= 0 and moves[m, OCCASION] == first + t:
            i, j, probability = moves[m, SOURCE], moves[m, TARGET], values[moves[m, CHANCE]]
            if moves[m, CATCHES] and rows[t] >= 0:
                ahead[i, rows[t]] += probability
            probability *= returned[t] if moves[m, CATCHES] else 1.0
            for k in range(counts):
                ahead[i, k] += probability * later[j, k]
            m -= 1
    for cohort in range(len(by_cohort)):
        for i in range(counts if by_cohort[cohort, counts] > 1e-12 else 0):
            each = by_cohort[cohort, i] / by_cohort[cohort, counts]
            for k in range(counts):
                given[at + i, at + k] += each * by_cohort[cohort, k]
