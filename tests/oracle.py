"""Slow, plain versions of the mathematics, which share no code with lmte."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np


def paper_probability(history, occasions, gamma, phi, alpha, beta, p):
    """pi_j from the paper's transition matrices. beta[0] is never used."""
    chance, t, state = 1.0, 0, 0
    for k, size in enumerate(occasions):
        for j in range(size):
            caught = {1: 1 - p[t], 2: p[t]}
            if j > 0:
                row = caught if state in (1, 2) else {state: 1.0}
            elif state == 0:
                row = {0: float(k < len(occasions) - 1)} | {s: gamma[k] * q for s, q in caught.items()}
            elif state == 4:
                row = {4: 1.0}
            else:
                here = beta[k - 1] if state == 3 else 1 - alpha[k - 1]
                row = {s: phi[k - 1] * here * q for s, q in caught.items()}
                row |= {3: phi[k - 1] * (1 - here), 4: 1 - phi[k - 1]}
            state = history[t]
            chance *= row.get(state, 0.0)
            if chance == 0:
                return 0.0
            t += 1
    return chance


def capture_patterns(design, model, v):
    """The chance of each pattern of captures, from every life an animal can lead.

    `v` holds one number per family.
    """
    periods, patterns = design.n_periods, defaultdict(float)

    def visits(k):
        size = design.occasions[k]
        if not model.open_periods or size < 2:
            yield range(size), 1.0
            return
        for first in range(size):
            arrival = v["arrival"] if first == 0 else (1 - v["arrival"]) / (size - 1)
            for last in range(first, size):
                yield (
                    range(first, last + 1),
                    arrival * v["stay"] ** (last - first) * (1 - v["stay"] if last < size - 1 else 1),
                )

    def live(k, where, pattern, chance):
        if where == "dead" or k == periods:
            patterns[pattern + (0,) * (design.n_occasions - len(pattern))] += chance
            return
        size = design.occasions[k]
        for stay, weight in visits(k) if where == "here" else [(range(0), 1.0)]:
            for seen in itertools.product((0, 1), repeat=size):
                now = chance * weight
                for j, caught in enumerate(seen):
                    p = v["p"] if j in stay and (k + 1, j + 1) not in design.skipped else 0.0
                    now *= p if caught else 1 - p
                if now > 0:
                    move_on(k, where, pattern + seen, now, any(seen))

    def move_on(k, where, pattern, chance, caught):
        if k == periods - 1:
            return live(periods, where, pattern, chance)
        phi = (
            1.0
            if model.closed
            else v["phi_away" if where == "away" and model.phi_away is not None else "phi"]
            ** design.intervals[k]
        )
        if model.emigration == "none":
            away = 0.0
        elif where == "away" and model.emigration != "random":
            away = 1 - v["beta"]
        else:
            away = v["alpha_caught" if caught and model.emigration == "trap-dependent" else "alpha"]
        for then, weight in (("here", phi * (1 - away)), ("away", phi * away), ("dead", 1 - phi)):
            if weight > 0:
                live(k + 1, then, pattern, chance * weight)

    for k in range(1 if model.closed else periods):
        live(k, "here", (0,) * sum(design.occasions[:k]), 1.0 if model.closed else 1 / periods)
    return dict(patterns)


def batch_column(pattern, occasions, pooled=False):
    period = [k for k, size in enumerate(occasions) for _ in range(size)]
    cell = period if pooled else range(len(period))
    seen = [t for t, caught in enumerate(pattern) if caught]
    return Counter([("m", cell[t]) for t in seen[:1]] + [("n", period[seen[0]], cell[t]) for t in seen[1:]])


def batch_observed(data):
    counts = {("m", t): m for t, m in enumerate(data.marked)}
    return Counter(counts | {("n", *at): n for at, n in np.ndenumerate(data.recaptured)})


def history_observed(data):
    counts = Counter()
    for row, count in zip(data.matrix.tolist(), data.counts.tolist()):
        counts[tuple(row)] += count
    return counts


def with_events(patterns, chances):
    """Split each capture into events 1, 2, ... with the given chances."""
    for pattern, chance in patterns.items():
        for events in itertools.product(
            *[range(1, len(chances) + 1) if caught else [0] for caught in pattern]
        ):
            yield events, chance * math.prod(chances[event - 1] for event in events if event)


def ghost_column(events):
    """Event 1 is a correct capture and 2 a misread one."""
    records = [tuple(int(event == 1) for event in events)]
    records += [
        tuple(int(u == t) for u in range(len(events))) for t, event in enumerate(events) if event == 2
    ]
    return Counter(record for record in records if any(record))


def two_mark_column(events):
    if 4 in events:
        return Counter([events])
    records = [tuple(mark if event in (mark, 3) else 0 for event in events) for mark in (1, 2)]
    return Counter(record for record in records if any(record))


def reduced(columns, observed):
    """A, pi and y without the zero counts, with equal columns merged.

    `columns` pairs a Counter with its chance.
    """
    rows = [row for row, count in observed.items() if count]
    merged = defaultdict(float)
    for column, chance in columns:
        if chance > 0 and all(row in rows for row in column):
            merged[tuple(column[row] for row in rows)] += chance
    return (
        np.array(list(merged), dtype=float).T,
        np.array(list(merged.values())),
        np.array([observed[row] for row in rows]),
    )


def exact_loglik(link, pi, y, size):
    """Sum over every z with A z = y, by adding one non-null animal at a time."""
    null = ~link.any(axis=0)
    reach = np.zeros(y + 1)
    reach[(0,) * len(y)] = 1.0
    likelihood = 0.0
    for seen in range(min(int(size), y.sum()) + 1):
        ways = math.exp(math.lgamma(size + 1) - math.lgamma(seen + 1) - math.lgamma(size - seen + 1))
        likelihood += ways * pi[null].sum() ** (size - seen) * reach[tuple(y)]
        after = np.zeros(reach.shape)
        for column, chance in zip(link.T[~null].astype(int), pi[~null]):
            if (column <= y).all():
                after[tuple(slice(c, None) for c in column)] += (
                    chance * reach[tuple(slice(0, n + 1 - c) for n, c in zip(y, column))]
                )
        reach = after
    return math.log(likelihood)


def saddlepoint_loglik(link, pi, y, size):
    """The plain formula, for y inside its support."""
    s = np.zeros(len(y))
    for _ in range(300):
        weights = pi * np.exp(s @ link)
        mass = weights.sum()
        mean = link @ weights / mass
        hessian = size * ((link * weights / mass) @ link.T - np.outer(mean, mean))
        step = np.linalg.solve(hessian, y - size * mean)
        s += step / max(1.0, 2 * np.abs(step).max())
    assert np.abs(step).max() < 1e-9
    return size * math.log(mass) - s @ y - 0.5 * np.linalg.slogdet(2 * math.pi * hessian)[1]


def stirling_error(x):
    return math.lgamma(x + 1) - (x * math.log(x) - x + 0.5 * math.log(2 * math.pi * x))
