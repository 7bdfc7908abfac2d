"""Test that the population is closed within a period.

If animals come and go, an animal's captures lie closer together than they would by chance. Otis, Burnham,
White and Anderson (1978) compare the span, which is the time from first to last capture, with what is
expected given the number of captures. That allows animals to differ. Here occasions may differ too: given its
number of captures, a history has a probability proportional to the product of its occasions' odds. This is
the score test of the span with those odds estimated.
"""

from __future__ import annotations

import numpy as np

_MOST_STEPS = 50
_LONGEST_STEP = 2.0


def span_score(matrix: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Return how far the summed spans fall short of their expectation, and the variance of that.

    `matrix` holds the captures of one period. The occasions' odds are estimated by Newton's method.
    """
    matrix, counts = _informative(matrix > 0, counts)
    width, captures = matrix.shape[1], matrix.sum(axis=1)
    if width < 3 or not (captures > 1).any():
        return 0.0, 0.0
    spans = width - 1 - matrix[:, ::-1].argmax(axis=1) - matrix.argmax(axis=1)
    observed = np.append(counts @ matrix, counts @ spans).astype(float)
    animals = np.bincount(captures, counts)
    log_odds = np.log(observed[:-1] / (counts.sum() - observed[:-1]))
    for _ in range(_MOST_STEPS):
        mean, covariance = np.zeros(width + 1), np.zeros((width + 1, width + 1))
        for number in np.flatnonzero(animals).tolist():
            mean_of_one, covariance_of_one = _moments(log_odds, number)
            mean += animals[number] * mean_of_one
            covariance += animals[number] * covariance_of_one
        residual, inverse = observed - mean, np.linalg.pinv(covariance[:-1, :-1], 1e-10, hermitian=True)
        step = inverse @ residual[:-1]
        if step @ residual[:-1] < 1e-10:
            break
        log_odds += step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    variance = covariance[-1, -1] - covariance[-1, :-1] @ inverse @ covariance[:-1, -1]
    return (-residual[-1], variance) if variance > 1e-6 else (0.0, 0.0)


def _informative(matrix: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the animals and occasions with no capture or nothing but captures, which have infinite odds."""
    while True:
        rows = matrix.any(axis=1) & ~matrix.all(axis=1)
        columns = matrix[rows].any(axis=0) & ~matrix[rows].all(axis=0)
        if rows.all() and columns.all():
            return matrix, counts
        matrix, counts = matrix[rows][:, columns], counts[rows]


def _moments(log_odds: np.ndarray, captures: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of an animal's captures by occasion and its span, given their number.

    The number of captures so far is a Markov chain. The span counts the steps after the first capture and
    before the last. The span is the last entry of both. `log_odds` has each occasion's log odds of capture.
    """
    width = len(log_odds)
    # The log weight of the ways to make the remaining captures, by occasion and captures so far.
    ways = np.full((width + 1, captures + 2), -np.inf)
    ways[width, captures] = 0.0
    for t in reversed(range(width)):
        ways[t, :-1] = np.logaddexp(ways[t + 1, :-1], log_odds[t] + ways[t + 1, 1:])
    so_far = np.arange(captures + 1)
    probability, sums = np.eye(captures + 1)[0], np.zeros((captures + 1, width + 1))
    products = np.zeros((width + 1, width + 1))
    for t in range(width):
        catch = np.exp(log_odds[t] + ways[t + 1, 1:] - np.nan_to_num(ways[t, :-1], neginf=0.0))
        changed, after, summed = [t, width], np.zeros_like(probability), np.zeros_like(sums)
        for caught, branch in enumerate((1 - catch, catch)):
            under_way = (so_far + caught > 0) & (so_far + caught < captures)
            gain = np.column_stack([np.full(captures + 1, caught), under_way])
            reached, carried = probability * branch, sums * branch[:, None]
            products[changed] += gain.T @ carried
            carried[:, changed] += reached[:, None] * gain
            products[:, changed] += carried.T @ gain
            after += np.roll(reached, caught)
            summed += np.roll(carried, caught, axis=0)
        probability, sums = after, summed
    mean = sums.sum(axis=0)
    return mean, products - np.outer(mean, mean)
