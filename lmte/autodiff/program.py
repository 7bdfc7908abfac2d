"""A compiled tape is a program, from which kernels compute values, gradients and Jacobians."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lmte.autodiff.jacobian import Jacobian, Tile
from lmte_kernels.autodiff import tape as ops
from lmte_kernels.autodiff.dual import DIRECTIONS, lanes, new_duals
from lmte_kernels.jit import IS_COMPILING


@dataclass
class Given:
    """The numbers that the data give. A tape's programs share them, and so all follow a rebinding."""

    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Program:
    """A program is a tape's operations as arrays, which the kernels evaluate and differentiate."""

    _rows: np.ndarray
    _constants: np.ndarray
    _given: Given

    def __len__(self) -> int:
        return len(self._rows)

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return every value of the program, by slot, at the free parameters `theta`."""
        values = self._constants.copy()
        ops.evaluate(self._rows, theta, self._given.numbers, values)
        return values

    def gradient(self, values: np.ndarray, adjoint: np.ndarray, n_free: int) -> np.ndarray:
        """Return the gradient of a function of the values, by reverse-mode automatic differentiation.

        `adjoint` holds its direct derivatives by the values, and is overwritten with the total ones.
        """
        gradient = np.zeros(n_free)
        ops.reverse_mode(self._rows, values, adjoint, gradient)
        return gradient

    def only(self, slots: np.ndarray) -> Outputs:
        """Return the part of the program that computes the values in `slots`."""
        rows = self._rows[: slots.max(initial=-1) + 1]
        needed, place = np.zeros(len(rows), dtype=bool), np.empty(len(rows), np.int64)
        pruned = np.empty_like(rows)
        needed[slots] = True
        kept = ops.prune(rows, needed, place, pruned)
        program = Program(pruned[:kept], self._constants[: len(rows)][needed], self._given)
        return Outputs(program, place[slots])


@dataclass(frozen=True)
class Outputs:
    """This holds some values of a tape, with just the operations that they need."""

    program: Program
    slots: np.ndarray

    def linearise(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        """Return the values and their Jacobian, by forward-mode automatic differentiation.

        The Jacobian has fewer entries if values that are near in time are near in order.
        """
        values, slots = self.program.values(theta), self.slots
        if len(values) * len(theta) <= _SHORT or not IS_COMPILING:
            jacobian = np.zeros((len(values), len(theta)))
            ops.dense_jacobian(self.program._rows, values, jacobian)
            return values[slots], Jacobian.of(jacobian.take(slots, axis=0))
        forward = ForwardMode(self.program, values, len(theta))

        starts = np.arange(0, len(slots), _TILE_ROWS)
        found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for first in range(0, len(theta), DIRECTIONS):
            forward.differentiate(first)
            for start in starts[np.logical_or.reduceat(forward.varies[slots], starts)].tolist():
                entries = forward.lanes.take(slots[start : start + _TILE_ROWS], axis=0)[:, 1:]
                used = np.flatnonzero(entries.any(axis=0))
                found.setdefault(start, []).append((first + used, entries[:, used]))
        tiles = [
            Tile(slice(start, start + _TILE_ROWS), *map(np.hstack, zip(*found.pop(start))))
            for start in sorted(found)
        ]
        return values[slots], Jacobian(tiles, (len(slots), len(theta)))


# So many derivatives of all the values by all the parameters fit in the processor's cache.
_SHORT = 100_000
_TILE_ROWS = 256
_SEEDS = new_duals(DIRECTIONS)
lanes(_SEEDS)[:, 1:] = np.eye(DIRECTIONS)


class ForwardMode:
    """One thread differentiates a program with these dual numbers, by a few free parameters at a time."""

    def __init__(self, program: Program, values: np.ndarray, n_free: int) -> None:
        self._rows, self._n_free = program._rows, n_free
        self.duals, self.varies = new_duals(len(values)), np.zeros(len(values), dtype=bool)
        self.lanes = lanes(self.duals)
        self.lanes[:, 0] = values

    @cached_property
    def dual_adjoint(self) -> np.ndarray:
        """Return the duals to which terms add their derivatives by the values."""
        return new_duals(len(self.duals))

    def differentiate(self, first: int) -> None:
        """Give `duals` their derivatives by the free parameters from `first` on."""
        ops.forward_mode(self._rows, _SEEDS, first, self.duals, self.varies)

    def hessian_rows(self, adjoint: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the rows of the Hessian for the parameters of the last `differentiate`.

        `adjoint` is as `Program.gradient` left it, and `inputs` marks the slots that the terms read.
        """
        gradient = new_duals(self._n_free)
        ops.hessian_vector_products(
            self._rows, self.duals, self.varies, adjoint, self.dual_adjoint, inputs.copy(), gradient
        )
        return lanes(gradient)[:, 1:].T
