"""A compiled tape: its values, its gradient and its Jacobian."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lmte.autodiff.jacobian import Jacobian, Tile
from lmte_kernels.autodiff import tape as ops
from lmte_kernels.autodiff.dual_arrays import DIRECTIONS, lanes, new_duals


@dataclass
class Given:
    """The numbers that the data give, which all the programs of a tape share."""

    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Program:
    _rows: np.ndarray
    _constants: np.ndarray
    _given: Given

    def __len__(self) -> int:
        return len(self._rows)

    def values(self, theta: np.ndarray) -> np.ndarray:
        values = self._constants.copy()
        ops.evaluate(self._rows, theta, self._given.numbers, values)
        return values

    def gradient(self, values: np.ndarray, adjoint: np.ndarray, n_free: int) -> np.ndarray:
        """The gradient of a function whose derivatives by the values are `adjoint`, which is overwritten."""
        gradient = np.zeros(n_free)
        ops.reverse_mode(self._rows, values, adjoint, gradient)
        return gradient

    def only(self, slots: np.ndarray) -> Outputs:
        """The part that computes the values in `slots`."""
        rows = self._rows[: slots.max(initial=-1) + 1]
        needed, place, pruned = (
            np.zeros(len(rows), dtype=bool),
            np.empty(len(rows), np.int64),
            np.empty_like(rows),
        )
        needed[slots] = True
        kept = ops.prune(rows, needed, place, pruned)
        return Outputs(
            Program(pruned[:kept], self._constants[: len(rows)][needed], self._given), place[slots]
        )


@dataclass(frozen=True)
class Outputs:
    program: Program
    slots: np.ndarray

    def linearise(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        """The values and their Jacobian, which is the smaller if those near in time are near in order."""
        values, slots = self.program.values(theta), self.slots
        shape = len(slots), len(theta)
        if len(values) * len(theta) <= _SHORT:
            slopes = np.zeros((len(values), len(theta)))
            ops.gradients(self.program._rows, values, slopes)
            return values[slots], Jacobian.of(slopes.take(slots, axis=0))
        sweep = ForwardMode(self.program, values, len(theta))
        derivatives, firsts = sweep.lanes[:, 1:], range(0, len(theta), DIRECTIONS)
        starts = np.arange(0, len(slots), _TILE_ROWS)
        found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for first in firsts:
            sweep.vary(first)
            for start in starts[np.logical_or.reduceat(sweep.varies[slots], starts)].tolist():
                entries = derivatives[slots[start : start + _TILE_ROWS]]
                used = entries.any(axis=0).nonzero()[0]
                found.setdefault(start, []).append((first + used, entries[:, used]))
        tiles = [
            Tile(slice(start, start + _TILE_ROWS), *map(np.hstack, zip(*found.pop(start))))
            for start in sorted(found)
        ]
        return values[slots], Jacobian(tiles, shape)


# So many derivatives of all the values by all the parameters fit in the processor's cache.
_SHORT = 100_000
_TILE_ROWS = 256
_SEEDS = new_duals(DIRECTIONS)
lanes(_SEEDS)[:, 1:] = np.eye(DIRECTIONS)


class ForwardMode:
    """One thread's arrays for differentiating a program by a few free parameters at a time."""

    def __init__(self, program: Program, values: np.ndarray, n_free: int) -> None:
        self._rows, self._n_free = program._rows, n_free
        self.duals, self.varies = new_duals(len(values)), np.zeros(len(values), dtype=bool)
        self.lanes = lanes(self.duals)
        self.lanes[:, 0] = values

    @cached_property
    def changes(self) -> np.ndarray:
        """Where terms add the derivatives of their adjoints."""
        return new_duals(len(self.duals))

    def vary(self, first: int) -> None:
        """Give `duals` their derivatives by the free parameters from `first` on."""
        ops.vary(self._rows, _SEEDS, first, self.duals, self.varies)

    def hessian_rows(self, adjoint: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Those rows of the Hessian. `adjoint` is as `Program.gradient` left it; terms read `inputs`."""
        gradient = new_duals(self._n_free)
        ops.hessian_vector_products(
            self._rows, self.duals, self.varies, adjoint, self.changes, inputs.copy(), gradient
        )
        return lanes(gradient)[:, 1:].T
