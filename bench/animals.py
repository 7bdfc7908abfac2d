"""Simulate animals one by one, without lmte's own model, and with the faults that real studies have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

import lmte


@dataclass(frozen=True)
class Population:
    """The truth of a robust design with even entry. `phi`, `alpha` and `beta` may have a value per
    interval.
    """

    size: int = 1500
    periods: int = 6
    occasions: int = 3
    p: float = 0.3
    phi: Any = 0.8
    alpha: Any = 0.25
    beta: Any = 0.55
    closed: bool = False
    accuracy: float = 0.9  # of the kind "ghosts"
    both_marks: float = 0.3  # of the kind "two marks"
    # The faults, which are absent at these values.
    animal_sd: float = 0.0  # of logit p between animals
    easy_share: float = 0.0  # of the animals have `easy_p` instead of p
    easy_p: float = 0.5
    response: float = 0.0  # is added to logit p once an animal has been caught
    transients: float = 0.0  # of the animals leave for good after the period of their entry
    mark_loss: float = 0.0  # between periods; the animal is then taken for a new one
    herd: int = 1  # animals enter, move and meet the observers in herds of this size
    day_sd: float = 0.0  # of logit p between occasions
    first_mark: float = 0.5

    def rates(self) -> np.ndarray:
        """Return phi, alpha and beta, each by interval."""
        phi = 1.0 if self.closed else self.phi
        return np.array([np.broadcast_to(rate, self.periods - 1) for rate in (phi, self.alpha, self.beta)])

    def entry(self) -> np.ndarray:
        return np.eye(self.periods)[0] if self.closed else np.full(self.periods, 1 / self.periods)

    def expected_values(self) -> dict[str, float]:
        """Return the true value of every row that a fit or an average may report, but for `present`."""
        (phi, alpha, beta), entry, last = self.rates(), self.entry(), self.periods - 1
        values = {"N": float(self.size), "p": self.p, "accuracy": self.accuracy}
        for family, rates in (("phi", phi), ("alpha", alpha), ("beta", beta)):
            values |= {f"{family}[{k + 1}]": rate for k, rate in enumerate(rates)}
            values |= {family: rates[0]} if len(set(rates)) == 1 else {}
        here, away = self.size * entry[0], 0.0
        for k in range(self.periods):
            values |= {
                f"gamma[{k + 1}]": entry[k],
                f"available[{k + 1}]": here,
                f"alive[{k + 1}]": here + away,
            }
            values |= {f"p[{k + 1},{j + 1}]": self.p for j in range(self.occasions)} | {f"p[{k + 1}]": self.p}
            if k == last:
                break
            staying, absent, recruits = (
                phi[k] * (1 - alpha[k]),
                phi[k] * (1 - beta[k]),
                self.size * entry[k + 1],
            )
            values[f"recruitment[{k + 1}]"] = recruits / (here + away)
            values[f"growth[{k + 1}]"] = phi[k] + recruits / (here + away)
            with np.errstate(divide="ignore"):
                values |= {f"mean_stay[{k + 1}]": 1 / (1 - staying), f"time_away[{k + 1}]": 1 / (1 - absent)}
            values[f"phi[{last}]*(1-alpha[{last}])"], values[f"phi[{last}]*beta[{last}]"] = (
                staying,
                phi[k] * beta[k],
            )
            here, away = (
                here * staying + away * phi[k] * beta[k] + recruits,
                here * phi[k] * alpha[k] + away * absent,
            )
        # Where no animal is ever away, return has no true value.
        is_void = not alpha.any()
        return {name: x for name, x in values.items() if not (is_void and ("beta" in name or "away" in name))}

    def draw(self, kind: str, generator: np.random.Generator) -> tuple[Any, np.ndarray]:
        """Return data of a kind, and the number of animals that were really present in each period."""
        here = self._presence(generator)
        caught = self._captures(here, generator)
        design, records = [self.occasions] * self.periods, self._by_mark(caught, generator)
        if kind == "two marks":
            single = np.where(generator.random(records.shape) < self.first_mark, 1, 2)
            shown = np.where(generator.random(records.shape) < self.both_marks, 3, single) * records
            flanks = np.vstack([mark * np.isin(shown, (mark, 3)) for mark in (1, 2)])
            return lmte.TwoMarkHistories(flanks[flanks.any(axis=1)], design), here.sum(axis=0)
        if kind == "ghosts":
            misread = records & (generator.random(records.shape) >= self.accuracy)
            records = np.vstack(
                [records & ~misread, np.eye(records.shape[1], dtype=bool)[misread.nonzero()[1]]]
            )
        data = lmte.Histories(records[records.any(axis=1)], design)
        if kind in ("batch", "totals"):
            data = data.to_batch() if kind == "batch" else data.to_batch().totals()
        return data, here.sum(axis=0)

    def _by_herd(self, values: np.ndarray) -> np.ndarray:
        """Give every animal the values of the first of its herd."""
        return values[np.arange(self.size) // self.herd * self.herd]

    def _presence(self, generator: np.random.Generator) -> np.ndarray:
        """Return who is in the study area, by animal and period."""
        entry = self._by_herd(generator.choice(self.periods, self.size, p=self.entry()))
        is_transient = generator.random(self.size) < self.transients
        here = entry[:, None] == np.arange(self.periods)
        alive = here[:, 0].copy()
        for k, (phi, alpha, beta) in enumerate(self.rates().T, start=1):
            alive &= (generator.random(self.size) < phi) & ~is_transient
            here[:, k] |= alive & (
                self._by_herd(generator.random(self.size)) < np.where(here[:, k - 1], 1 - alpha, beta)
            )
            alive |= entry == k
        return here

    def _captures(self, here: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Return who is caught, by animal and occasion."""
        p = np.where(generator.random(self.size) < self.easy_share, self.easy_p, self.p)
        logits, caught = logit(p) + generator.normal(0, self.animal_sd, self.size), []
        # A herd is met on half the occasions, and then each of its animals is twice as likely to be caught.
        meeting, is_marked = 0.5 if self.herd > 1 else 1.0, np.zeros(self.size, dtype=bool)
        for present in np.repeat(here, self.occasions, axis=1).T:
            p_now = expit(logits + self.response * is_marked + generator.normal(0, self.day_sd))
            is_met = self._by_herd(generator.random(self.size)) < meeting
            caught.append(present & is_met & (generator.random(self.size) < p_now / meeting))
            is_marked |= caught[-1]
        return np.transpose(caught)

    def _by_mark(self, caught: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Return the captures with a row for each mark that an animal had in turn. Many rows are empty."""
        losses = (generator.random((self.size, self.periods)) < self.mark_loss).cumsum(axis=1)
        mark = np.repeat(losses - losses[:, :1], self.occasions, axis=1)
        return np.vstack([caught & (mark == number) for number in range(mark.max() + 1)])
