"""One backward pass gives the covariance of counts that the same animals can add to.

It carries, for an animal with each mark in each state, the expected number that it adds to each count from
then on. The tables are in the order of the occasions, and their SLOT columns are indices into `values`.
"""

import numpy as np

from lmte_kernels.jit import inlined, lean_kernel

# Columns of `emissions`, the entries of a chain's emission matrices.
OCCASION, SLOT, SOURCE, TARGET, IS_CAPTURE = range(5)
# Columns of `outcomes`. With the probability in SLOT, a captured animal with a MARK is counted in ROW and
# released with a NEW_MARK. Either of those may be -1, for none.
MARK, ROW, NEW_MARK = range(2, 5)
# Further columns of `joining`. The animals in SLOT join in a STATE, and belong to a COHORT of known size, or
# to none with -1.
STATE, COHORT = range(4, 6)


@inlined
def _add(into: np.ndarray, weight: float, vector: np.ndarray) -> None:
    for k in range(len(vector)):
        into[k] += weight * vector[k]


@lean_kernel
def shared_animal_moments(
    emissions: np.ndarray,
    outcomes: np.ndarray,
    joining: np.ndarray,
    caught: np.ndarray,
    retention: np.ndarray,
    values: np.ndarray,
    work: np.ndarray,
    pairs: np.ndarray,
    by_cohort: np.ndarray,
) -> None:
    """Add to pairs[i, j] the expected times that one animal adds to count i and later to count j.

    A row of `by_cohort` receives what a cohort is expected to add to each count, and then its size. By
    occasion, `caught` has the slot of the expected catch with each mark in each state, and `retention` the
    slot of the probability that a mark has lasted since the occasion before. An animal that loses its mark
    has the last one. `work` is 0 at first, with three layers of marks by states by counts.

    The layers hold what one animal is expected to add to the counts from three moments on: just after the
    occasion (`later`), as it is caught (`in_hand`), and just after the occasion before (`ahead`).
    """
    e, o, j, in_hand = len(emissions) - 1, len(outcomes) - 1, len(joining) - 1, work[2]
    for t in range(len(caught) - 1, -1, -1):
        occasion, later, ahead = emissions[0, OCCASION] + t, work[t % 2], work[1 - t % 2]
        for mark in range(len(ahead)):
            for state in range(ahead.shape[1]):
                for k in range(ahead.shape[2]):
                    ahead[mark, state, k] = in_hand[mark, state, k] = 0.0
        while j >= 0 and joining[j, OCCASION] == occasion:
            animals, future = values[joining[j, SLOT]], later[joining[j, MARK], joining[j, STATE]]
            if joining[j, ROW] >= 0:
                _add(pairs[joining[j, ROW]], animals, future)
            if joining[j, COHORT] >= 0:
                _add(by_cohort[joining[j, COHORT]], animals, future)
                by_cohort[joining[j, COHORT], -1] += animals
            j -= 1
        while o >= 0 and outcomes[o, OCCASION] == occasion:
            mark, row, new_mark = outcomes[o, MARK], outcomes[o, ROW], outcomes[o, NEW_MARK]
            probability = values[outcomes[o, SLOT]]
            for state in range(caught.shape[2]):
                if row >= 0:
                    in_hand[mark, state, row] += probability
                if new_mark >= 0:
                    _add(in_hand[mark, state], probability, later[new_mark, state])
                if row >= 0 and new_mark >= 0:
                    _add(pairs[row], probability * values[caught[t, mark, state]], later[new_mark, state])
            o -= 1
        while e >= 0 and emissions[e, OCCASION] == occasion:
            after = in_hand if emissions[e, IS_CAPTURE] else later
            source, target = emissions[e, SOURCE], emissions[e, TARGET]
            for mark in range(len(ahead)):
                _add(ahead[mark, source], values[emissions[e, SLOT]], after[mark, target])
            e -= 1
        loss = 1 - values[retention[t]]
        for mark in range(len(ahead) - 1):
            for state in range(ahead.shape[1]):
                for k in range(ahead.shape[2]):
                    ahead[mark, state, k] += loss * (ahead[-1, state, k] - ahead[mark, state, k])
