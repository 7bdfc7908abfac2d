"""Capture patterns of animals that differ, by following every life. It shares no code with lmte."""

import itertools
from collections import defaultdict

import numpy as np


def patterns(occasions, classes, markov=True):
    """`classes` lists (share, rate), where rate(family, caught_ever, caught_in_period, newly_marked) is a
    probability; rate("gamma") has one for each period."""
    chances, width = defaultdict(float), sum(occasions)

    def live(rate, k, here, pattern, chance):
        for seen in itertools.product((0, 1) if here else (0,), repeat=occasions[k]):
            now = chance
            for j, caught in enumerate(seen if here else ()):
                ever, in_period = any(pattern + seen[:j]), any(seen[:j])
                p = rate("p", ever, in_period, in_period and not any(pattern))
                now *= p if caught else 1 - p
            so_far, past = pattern + seen, (any(pattern + seen), any(seen), any(seen) and not any(pattern))
            phi = rate("phi", *past) if k < len(occasions) - 1 else 0.0
            chances[so_far + (0,) * (width - len(so_far))] += now * (1 - phi)
            away = rate("alpha", *past) if here or not markov else 1 - rate("beta", *past)
            for then, weight in ((True, 1 - away), (False, away)):
                if phi * weight > 0:
                    live(rate, k + 1, then, so_far, now * phi * weight)

    for share, rate in classes:
        for k, entering in enumerate(rate("gamma")):
            live(rate, k, True, (0,) * sum(occasions[:k]), share * entering)
    return dict(chances)


def normal_deviates():
    """Gauss-Hermite: another rule than lmte's."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    return list(zip(weights / weights.sum(), nodes))
