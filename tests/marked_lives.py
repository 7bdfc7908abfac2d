"""The likelihood of batch counts under any protocol, by following every life. It shares no code with lmte."""

import math
from collections import defaultdict

import numpy as np


class Lives:
    """`classes` lists (share, rate). rate(family, animal) is a probability, where `animal` says whether it
    was caught `ever`, `in_period`, is `newly` marked and was `introduced`. Entry is even over the periods.

    `confusable` maps a mark to those that it can be read as; by default any.
    """

    def __init__(self, data, classes, retention=1.0, accuracy=1.0, confusable=None):
        self.data, self.classes, self.retention, self.accuracy = data, classes, retention, accuracy
        self.confusable = confusable
        self.period = [k for k, size in enumerate(data.design.occasions) for _ in range(size)]
        self.column = self.period if data.pooled else list(range(len(self.period)))
        tables = {
            "given": data.given,
            "kept": data.recaptured - data.lost_recaptured,
            "taken": data.lost_recaptured,
            "lost": [data.lost],
            "unmarked": [data.unmarked],
        }
        self.observed = {
            (what, *at): int(n) for what, table in tables.items() for at, n in np.ndenumerate(table) if n
        }

    def cohorts(self, size):
        """Each group of known size, with the chance of each list of counts to which one animal adds."""
        wild, periods = defaultdict(float), self.data.design.n_periods
        unseen = dict.fromkeys(("ever", "in_period", "newly", "introduced"), False)
        for share, rate in self.classes:
            for k in range(periods):
                self._sample(rate, self.period.index(k), True, unseen, None, (), share / periods, wild)
        found = [(size, wild)]
        for (mark, column), animals in np.ndenumerate(self.data.introduced):
            if animals:
                own, last = defaultdict(float), max(t for t, c in enumerate(self.column) if c == column)
                for share, rate in self.classes:
                    self._go_on(rate, last, True, dict.fromkeys(unseen, True), mark, (), share, own)
                found.append((int(animals), own))
        return found

    def _sample(self, rate, t, here, animal, mark, counts, chance, found):
        p = rate("p", animal) * here
        self._go_on(rate, t, here, animal, mark, counts, chance * (1 - p), found)
        caught = animal | {"ever": True, "in_period": True, "newly": animal["newly"] or not animal["ever"]}
        for key, weight, then in self._fates(self.column[t], mark) if p else ():
            if key in self.observed and then == "gone":
                found[tuple(sorted((*counts, key)))] += chance * p * weight
            elif key in self.observed:
                self._go_on(rate, t, here, caught, then, (*counts, key), chance * p * weight, found)

    def _fates(self, column, mark):
        data = self.data
        if mark is None:
            yield from ((("given", k, column), 1.0, k) for k in range(len(data.names)))
            yield from ((("lost", 0, column), 1.0, "gone"), (("unmarked", 0, column), 1.0, None))
            return
        joined = (data.given + data.remarked + data.introduced)[:, :column].sum(axis=1)
        if self.column.count(column) > 1:
            joined = joined + data.given[:, column]
        others = [k for k in np.flatnonzero(joined) if k != mark]
        others = [k for k in others if self.confusable is None or k in self.confusable.get(mark, ())]
        wrong = {k: (1 - self.accuracy) / len(others) for k in others}
        new = np.flatnonzero(data.remarked[:, column])
        for read, weight in ({mark: 1 - sum(wrong.values())} | wrong).items():
            yield ("kept", read, column), weight, new[0] if len(new) else mark
            yield ("taken", read, column), weight, "gone"

    def _go_on(self, rate, t, here, animal, mark, counts, chance, found):
        if chance == 0:
            return
        if t + 1 == len(self.period):
            found[tuple(sorted(counts))] += chance
            return
        if self.period[t + 1] == self.period[t]:
            self._sample(rate, t + 1, here, animal, mark, counts, chance, found)
            return
        time = self.data.design.intervals[self.period[t]]
        phi, keep = rate("phi", animal) ** time, 1.0 if mark is None else self.retention**time
        away = rate("alpha", animal) if here else 1 - rate("beta", animal)
        found[tuple(sorted(counts))] += chance * (1 - phi)
        later = animal | {"in_period": False, "newly": False}
        for then, moving in ((True, 1 - away), (False, away)):
            for carried, keeping in ((mark, keep), (None, 1 - keep)):
                self._sample(
                    rate, t + 1, then, later, carried, counts, chance * phi * moving * keeping, found
                )

    def _choices(self, log_factorial):
        """The ways to handle each catch, which the likelihood takes as given."""
        catches = defaultdict(list)
        for (what, k, column), n in self.observed.items():
            catches[k if what in ("kept", "taken") else "bare", column].append(n)
        return sum(log_factorial(sum(own)) - sum(map(log_factorial, own)) for own in catches.values())

    def _matrices(self, size):
        for animals, chances in self.cohorts(size):
            link = np.array([[counts.count(key) for key in self.observed] for counts in chances])
            yield animals, link, np.array(list(chances.values()))

    def exact(self, size):
        """By adding one animal at a time."""
        y = tuple(self.observed.values())
        reach = {(0,) * len(y): 1.0}
        for animals, link, chances in self._matrices(size):
            for _ in range(animals):
                after = defaultdict(float)
                for so_far, chance in reach.items():
                    totals = link + so_far
                    for i in np.flatnonzero((totals <= y).all(axis=1)):
                        after[tuple(totals[i].tolist())] += chance * chances[i]
                reach = after
        return math.log(reach[y]) - self._choices(lambda n: math.lgamma(n + 1))

    def saddlepoint(self, size):
        """The plain formula, for counts inside their support."""
        parts, y = list(self._matrices(size)), np.array(list(self.observed.values()))
        s = np.zeros(len(y))
        for _ in range(200):
            value, mean, hessian = -s @ y, 0.0, 0.0
            for animals, link, chances in parts:
                weights = chances * np.exp(link @ s)
                value += animals * math.log(weights.sum())
                weights /= weights.sum()
                mean += animals * (weights @ link)
                hessian += animals * ((link.T * weights) @ link - np.outer(weights @ link, weights @ link))
            step = np.linalg.solve(hessian, y - mean)
            if np.abs(step).max() < 1e-11:
                density = value - 0.5 * np.linalg.slogdet(2 * math.pi * hessian)[1]
                return density - self._choices(
                    lambda n: n * math.log(n) - n + 0.5 * math.log(2 * math.pi * n)
                )
            s += step / max(1.0, np.abs(step).max())
        raise AssertionError("the counts are on the edge of their range")
