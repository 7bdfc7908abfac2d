"""A grid holds the forward probabilities of the numbers of animals in each state.

Binomial steps move them. Every step is linear, and records how to reverse itself. That gives the backward
pass, and so the gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Below this many cells, trimming costs more than it saves.
_WORTH_TRIMMING = 2000


@dataclass
class Thinning:
    """A binomial thinning keeps each animal with one probability.

    The backward pass adds up the posterior mean numbers `kept` and `dropped`, which give the derivatives.
    """

    keep: float
    drop: float
    table: np.ndarray  # the binomial probability of keeping k of n, at [n, k]
    kept: float = 0.0
    dropped: float = 0.0


class CountGrid:
    """This holds in mass[i, j, k] the probability of low + (i, j, k) animals, given the counts so far.

    It starts with all `animals` on one `axis`, and trims the ends of an axis where their mass is
    `negligible`.
    """

    def __init__(self, axis: int, animals: int, most: int, negligible: float) -> None:
        self.mass = np.ones((1, 1, 1))
        self.low = [animals if a == axis else 0 for a in range(3)]
        self.loglik = 0.0
        self._most, self._negligible = most, negligible
        self._log_trimmed = -math.inf
        self._undo: list[Callable[[np.ndarray], np.ndarray]] = []

    @property
    def log_relative_error(self) -> float:
        """Return the log of a bound on the likelihood's relative error from trimming.

        What was trimmed could at most have explained all later counts with certainty.
        """
        return self._log_trimmed - self.loglik

    def counts(self, axis: int) -> np.ndarray:
        """Return the numbers of animals that the grid covers along an axis."""
        return np.arange(self.low[axis], self.low[axis] + self.mass.shape[axis])

    def is_empty(self, axis: int) -> bool:
        """Say whether an axis certainly has no animals."""
        return self.low[axis] == 0 and self.mass.shape[axis] == 1

    def thin(self, axis: int, thinning: Thinning) -> None:
        """Keep each animal of an axis independently, with the probability of the thinning."""
        before, counts = self.mass.swapaxes(0, axis), self.counts(axis)
        flat, others = before.reshape(len(before), -1), before.shape[1:]
        table = thinning.table[counts[0] : counts[-1] + 1, : counts[-1] + 1]
        first, end = 0, table.shape[1]
        if flat.shape[1] > 1 or (self._negligible and len(flat) * end > 50 * _WORTH_TRIMMING):
            first, end = self._window(flat.sum(axis=1) @ table)
            table = table[:, first:end]
        after = table.T @ flat
        self.mass, self.low[axis] = after.reshape(-1, *others).swapaxes(0, axis), first

        def undo(bar: np.ndarray) -> np.ndarray:
            after_bar = bar.swapaxes(0, axis).reshape(after.shape)
            flat_bar = table @ after_bar
            kept = float((np.arange(first, end) @ (after * after_bar)).sum())
            thinning.kept += kept
            thinning.dropped += float((counts @ (flat * flat_bar)).sum()) - kept
            return flat_bar.reshape(before.shape).swapaxes(0, axis)

        self._undo.append(undo)

    def move(self, source: int, target: int, staying: Thinning) -> None:
        """Move to `target` the animals of `source` that do not stay.

        The sum of the two is fixed, so this is a thinning too.
        """
        if not self.is_empty(source):
            self._shear(source, target, 1)
            self.thin(source, staying)
            self._shear(source, target, -1)

    def merge(self, source: int, target: int) -> None:
        """Move all the animals of `source` to `target`."""
        self._shear(source, target, 1)
        shape = self.mass.shape
        self.mass, self.low[source] = self.mass.sum(axis=source, keepdims=True), 0
        self._undo.append(lambda bar: np.broadcast_to(bar, shape))

    def swap(self, a: int, b: int) -> None:
        """Exchange the animals of two axes."""
        self.mass, self.low[a], self.low[b] = self.mass.swapaxes(a, b), self.low[b], self.low[a]
        self._undo.append(lambda bar: bar.swapaxes(a, b))

    def observe(self, log_emission: np.ndarray, first_caught: int, report: Callable[[float], None]) -> bool:
        """Multiply by the emission probabilities of a period's counts, and say whether any mass is left.

        They are given as log_emission[present, caught - first_caught]. Axis 0 must hold the present, and axis
        2 be empty. In the backward pass, `report` gets the posterior mean number present.
        """
        largest = log_emission.max()
        if not math.isfinite(largest):
            return False
        probability, before, present = np.exp(log_emission - largest)[:, None, :], self.mass, self.counts(0)
        after = before * probability
        scale = after.sum()
        if not scale > 1e-250:
            return False
        self.mass, self.low[2] = after / scale, first_caught
        self.loglik += largest + math.log(scale)

        def undo(bar: np.ndarray) -> np.ndarray:
            before_bar = (bar * probability).sum(axis=2, keepdims=True) / scale
            report(float((present @ (before * before_bar)[:, :, 0]).sum()))
            return before_bar

        self._undo.append(undo)
        if not self.is_empty(2):
            self._shear(2, 0, -1)
        elif self.mass.size > _WORTH_TRIMMING:
            self._trim(0)
            self._trim(1)
        return True

    def remove(self, axis: int, animals: int) -> None:
        """Take a known number of animals from an axis. A negative number adds them."""
        self.low[axis] -= animals
        first, end = max(-self.low[axis], 0), min(self.mass.shape[axis], self._most + 1 - self.low[axis])
        if (first, end) != (0, self.mass.shape[axis]):
            self._crop(axis, first, end)

    def reverse(self) -> None:
        """Run the backward pass, which gives every thinning and observation its posterior mean counts."""
        bar = np.full(self.mass.shape, 1 / self.mass.sum())
        while self._undo:
            bar = self._undo.pop()(bar)

    def _shear(self, source: int, target: int, sign: int) -> None:
        """Change coordinates, so that the `target` axis counts its animals plus `sign` times the source's."""
        axes = source, target
        before = np.moveaxis(self.mass, axes, (0, 1))
        n, width = before.shape[:2]
        offsets = np.arange(n) if sign > 0 else np.arange(n)[::-1]
        places = np.arange(n)[:, None], offsets[:, None] + np.arange(width)
        after = np.zeros((n, n + width - 1, before.shape[2]))
        after[places] = before
        self.mass = np.moveaxis(after, (0, 1), axes)
        self.low[target] += self.low[source] if sign > 0 else -(self.low[source] + n - 1)
        self._undo.append(lambda bar: np.moveaxis(np.moveaxis(bar, axes, (0, 1))[places], (0, 1), axes))
        self._crop(target, max(-self.low[target], 0), min(after.shape[1], self._most + 1 - self.low[target]))
        if self.mass.size > _WORTH_TRIMMING:
            self._trim(target)

    def _trim(self, axis: int) -> None:
        """Drop the ends of an axis where the marginal probability is negligible."""
        self._crop(axis, *self._window(self.mass.sum(axis=tuple({0, 1, 2} - {axis}))))

    def _window(self, marginal: np.ndarray) -> tuple[int, int]:
        """Return the range outside which a marginal is negligible, and add that mass to what was trimmed."""
        inside = np.flatnonzero(marginal > self._negligible)
        first, end = int(inside[0]), int(inside[-1]) + 1
        trimmed = marginal[:first].sum() + marginal[end:].sum()
        if trimmed > 0:
            self._log_trimmed = float(np.logaddexp(self._log_trimmed, self.loglik + math.log(trimmed)))
        return first, end

    def _crop(self, axis: int, first: int, end: int) -> None:
        """Keep only the positions of an axis from `first` up to, but not including, `end`."""
        shape, window = self.mass.shape, (slice(None),) * axis + (slice(first, end),)
        self.mass = self.mass[window]
        self.low[axis] += first

        def undo(bar: np.ndarray) -> np.ndarray:
            padded = np.zeros(shape)
            padded[window] = bar
            return padded

        self._undo.append(undo)
