"""The cells of the calibration grid with states or strata. They are simulated without lmte's own model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from calibration_cells import C
from field_cells import FieldCell

import lmte
from lmte import Model


def _choices(probabilities: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return one draw from each row of probabilities."""
    return (generator.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


@dataclass(frozen=True)
class Sites:
    """The truth of a robust design at several sites, with even entry over the periods."""

    size: int = 1500
    p: tuple[float, ...] = (0.45, 0.25)
    psi: tuple[tuple[float, ...], ...] = ((0.8, 0.2), (0.1, 0.9))
    entry: tuple[float, ...] = (0.6, 0.4)
    phi: float = 0.8
    alpha: float = 0.0
    beta: float = 1.0
    known: float = 1.0  # the probability that a capture's site is recorded
    periods: int = 5
    occasions: int = 2

    @property
    def names(self) -> str:
        return "ABCDE"[: len(self.p)]

    def expected_values(self) -> dict[str, float]:
        """Return the true value of each row that is judged."""
        values = {"N": float(self.size), "phi": self.phi, "alpha": self.alpha, "beta": self.beta}
        values["state_known"] = self.known
        for a, p, entry, moves in zip(self.names, self.p, self.entry, self.psi):
            values |= {f"p[{a}]": p, f"entry_state[{a}]": entry}
            values |= {f"psi[{a},{b}]": share for b, share in zip(self.names, moves)}
        here, away = np.zeros((2, len(self.p)))
        for k in range(1, self.periods + 1):
            here = here + self.size / self.periods * np.array(self.entry)
            for what, numbers in (("available", here), ("alive", here + away)):
                values |= {f"{what}[{k},{a}]": n for a, n in zip(self.names, numbers)}
                values[f"{what}[{k}]"] = numbers.sum()
            here, away = (self.phi * numbers @ np.array(self.psi) for numbers in (here, away))
            here, away = (
                here * (1 - self.alpha) + away * self.beta,
                here * self.alpha + away * (1 - self.beta),
            )
        return values

    def draw(self, kind: str, generator: np.random.Generator) -> tuple[Any, np.ndarray]:
        """Return simulated data, and no numbers present, which are not judged."""
        first = generator.integers(self.periods, size=self.size)
        site = _choices(np.tile(self.entry, (self.size, 1)), generator)
        is_alive, is_here, columns = np.ones(self.size, bool), np.ones(self.size, bool), []
        for k in range(self.periods):
            for _ in range(self.occasions):
                is_caught = (
                    is_alive & is_here & (first <= k) & (generator.random(self.size) < np.array(self.p)[site])
                )
                record = np.where(generator.random(self.size) < self.known, site + 1, len(self.p) + 1)
                columns.append(is_caught * record)
            is_born = first <= k
            is_alive &= ~is_born | (generator.random(self.size) < self.phi)
            site = np.where(is_born, _choices(np.array(self.psi)[site], generator), site)
            is_here = ~is_born | (generator.random(self.size) < np.where(is_here, 1 - self.alpha, self.beta))
        matrix = np.column_stack(columns)
        design = lmte.Design([self.occasions] * self.periods, states=self.names)
        data = lmte.Histories(matrix[matrix.any(axis=1)], design)
        if kind != "histories":
            data = data.to_batch().totals() if kind == "totals" else data.to_batch()
        return data, np.empty(0)


@dataclass(frozen=True)
class Run:
    """The truth of a run in weekly strata. A fish passes the second trap in its own week, or in the next."""

    sizes: tuple[int, ...] = (6000, 16_000, 12_000, 6000)
    marking: tuple[float, ...] = (0.15, 0.06, 0.1, 0.2)
    recovery: tuple[float, ...] = (0.12, 0.25, 0.2, 0.15)
    late: float = 0.25

    def _moves(self) -> np.ndarray:
        n = len(self.sizes)
        moves = (1 - self.late) * np.eye(n) + self.late * np.eye(n, k=1)
        return moves / moves.sum(axis=1, keepdims=True)

    def expected_values(self) -> dict[str, float]:
        """Return the true value of each row that is judged."""
        values, moves = {"N": float(sum(self.sizes))}, self._moves()
        places = {
            "release": (np.array(self.sizes), self.marking),
            "recovery": (self.sizes @ moves, self.recovery),
        }
        for k, (place, (sizes, p)) in enumerate(places.items(), start=1):
            for i, size in enumerate(sizes):
                values |= {f"available[{k},{place} {i + 1}]": size, f"p[{place} {i + 1}]": p[i]}
            passed = np.cumsum([0, *sizes]) / sizes.sum()
            for share in (0.1, 0.25, 0.5, 0.75, 0.9):
                values[f"timing[{place},{share}]"] = np.interp(share, passed, np.arange(len(passed)) + 1)
        return values | {f"psi[release {i + 1},recovery {j + 1}]": x for (i, j), x in np.ndenumerate(moves)}

    def draw(self, kind: str, generator: np.random.Generator) -> tuple[Any, np.ndarray]:
        """Return simulated counts, and no numbers present."""
        sizes = generator.multinomial(sum(self.sizes), np.array(self.sizes) / sum(self.sizes))
        released = generator.binomial(sizes, self.marking)
        recovered, unmarked = (
            generator.binomial(generator.multinomial(fish, self._moves()), self.recovery)
            for fish in (released, sizes - released)
        )
        return lmte.StratifiedCounts(released, recovered, unmarked.sum(axis=0)), np.empty(0)


TWO, STAYING = Sites(), Model("none", p="~ state", phi=C)
THREE = Sites(
    2500, (0.45, 0.25, 0.35), ((0.7, 0.2, 0.1), (0.1, 0.85, 0.05), (0.25, 0.02, 0.73)), (0.5, 0.3, 0.2)
)
STUDIES = {
    "two sites": (TWO, STAYING),
    "two sites, N 200": (replace(TWO, size=200), STAYING),
    "rare moves": (replace(TWO, psi=((0.99, 0.01), (0.02, 0.98))), STAYING),
    "three sites with emigration": (
        replace(THREE, alpha=0.25, beta=0.55),
        Model(p="~ state", phi=C, alpha=C, beta=C),
    ),
}
STATE_CELLS = [
    *(
        FieldCell(f"states: {name}, {kind}", sites, kind, model)
        for name, (sites, model) in STUDIES.items()
        for kind in ("histories", "batch", "totals")
    ),
    FieldCell("states: a quarter unrecorded, histories", replace(TWO, known=0.75), "histories", STAYING),
    FieldCell("strata: 40,000 fish", Run(), "stratified", None),
    FieldCell("strata: 8,000 fish", Run((1200, 3200, 2400, 1200)), "stratified", None),
    FieldCell(
        "strata: traps that catch 3%",
        Run((40_000, 90_000, 70_000, 30_000), (0.02, 0.01, 0.015, 0.03), (0.03, 0.04, 0.02, 0.03)),
        "stratified",
        None,
    ),
]
