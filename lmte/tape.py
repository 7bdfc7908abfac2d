"""Arithmetic that records itself, so that one definition of a model gives values and exact derivatives.

Model code works on `Value`s. Plain floats are computed at once, which keeps impossible events exactly
zero; anything that depends on a free parameter is a `Node`, and is replayed by a kernel.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmte.jacobian import Jacobian, Tile
from lmte_kernels import tape as ops
from lmte_kernels.dual_arrays import DIRECTIONS, lanes, new_duals


class Node:
    __slots__ = ("slot", "tape")
    __array_ufunc__ = None  # makes numpy scalars defer to the reflected operators

    def __init__(self, tape: Tape, slot: int) -> None:
        self.tape = tape
        self.slot = slot

    def __add__(self, other: Value) -> Node:
        if type(other) is Node:
            return self.tape.record(ops.ADD, self.slot, other.slot)
        return self if other == 0 else self.tape.record(ops.ADD, self.slot, self.tape.slot(other))

    def __mul__(self, other: Value) -> Value:
        if type(other) is Node:
            return self.tape.record(ops.MULTIPLY, self.slot, other.slot)
        if other == 1:
            return self
        return 0.0 if other == 0 else self.tape.record(ops.MULTIPLY, self.slot, self.tape.slot(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Value) -> Node:
        return self if other == 0 else self.tape.record(ops.SUBTRACT, self.slot, self.tape.slot(other))

    def __rsub__(self, other: float) -> Node:
        operation, argument, _ = self.tape.program[3 * self.slot : 3 * self.slot + 3]
        if other == 1 and operation in (ops.EXPIT, ops.EXPIT_NEGATED):
            # The complement straight from the logit stays accurate when the probability is nearly 1.
            return self.tape.record(ops.EXPIT + ops.EXPIT_NEGATED - operation, argument, argument)
        return self.tape.record(ops.SUBTRACT, self.tape.slot(other), self.slot)

    def __truediv__(self, other: Value) -> Value:
        return 1.0 if other is self else self.tape.record(ops.DIVIDE, self.slot, self.tape.slot(other))

    def __rtruediv__(self, other: float) -> Value:
        return 0.0 if other == 0 else self.tape.record(ops.DIVIDE, self.tape.slot(other), self.slot)

    def __pow__(self, exponent: float) -> Value:
        return self if exponent == 1 else exp(exponent * log(self))

    def apply(self, operation: int) -> Node:
        return self.tape.record(operation, self.slot, self.slot)


Value = Node | float


def expit(x: Value) -> Value:
    return x.apply(ops.EXPIT) if isinstance(x, Node) else 1 / (1 + math.exp(-x))


def exp(x: Value) -> Value:
    return x.apply(ops.EXP) if isinstance(x, Node) else math.exp(x)


def log(x: Value) -> Value:
    return x.apply(ops.LOG) if isinstance(x, Node) else math.log(x) if x > 0 else -math.inf


def log_factorial(x: Value) -> Value:
    return x.apply(ops.LOG_FACTORIAL) if isinstance(x, Node) else math.lgamma(x + 1)


def total(terms: Iterable[Value]) -> Value:
    result: Value = 0.0
    for term in terms:
        result = result + term
    return result


class Tape:
    def __init__(self) -> None:
        self.program = array("q")
        self.n_free = 0
        self._size = 0
        self._constants: dict[float, int] = {}
        self._inputs: dict[int, float] = {}

    def record(self, operation: int, a: int, b: int) -> Node:
        self.program.extend((operation, a, b))
        self._size += 1
        return Node(self, self._size - 1)

    def free(self) -> Node:
        self.n_free += 1
        return self.record(ops.FREE, self.n_free - 1, 0)

    def input(self, value: float) -> Node:
        """A constant with a slot of its own, so that a replay can give it other values."""
        self._inputs[self._size] = value
        return self.record(ops.CONSTANT, 0, 0)

    def slot(self, value: Value) -> int:
        """Where a value stands in the array that `Program.values` returns."""
        if isinstance(value, Node):
            return value.slot
        if value not in self._constants:
            self._constants[value] = self.record(ops.CONSTANT, 0, 0).slot
        return self._constants[value]

    def slots(self, values: Iterable[Value]) -> np.ndarray:
        return np.array([self.slot(value) for value in values], dtype=np.int64)

    def compile(self) -> Program:
        """What has been recorded so far."""
        constants = np.zeros(self._size)
        constants[list(self._constants.values())] = list(self._constants)
        constants[list(self._inputs)] = list(self._inputs.values())
        return Program(np.array(self.program, dtype=np.int64).reshape(-1, 3), constants)


@dataclass(frozen=True)
class Program:
    _rows: np.ndarray
    _constants: np.ndarray

    def __len__(self) -> int:
        return len(self._rows)

    def values(self, theta: np.ndarray) -> np.ndarray:
        values = self._constants.copy()
        ops.evaluate(self._rows, theta, values)
        return values

    def gradient(self, values: np.ndarray, adjoint: np.ndarray, n_free: int) -> np.ndarray:
        """The gradient of a function whose derivatives by the values are `adjoint`, which is overwritten."""
        gradient = np.zeros(n_free)
        ops.pull_back(self._rows, values, adjoint, gradient)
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
        return Outputs(Program(pruned[:kept], self._constants[: len(rows)][needed]), place[slots])


@dataclass(frozen=True)
class Outputs:
    program: Program
    slots: np.ndarray

    def linearise(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        """The values and their Jacobian, which is the smaller if those near in time are near in order."""
        values, slots = self.program.values(theta), self.slots
        sweep, shape = Sweep(self.program, values, len(theta)), (len(slots), len(theta))
        derivatives, firsts = lanes(sweep.duals)[:, 1:], range(0, len(theta), DIRECTIONS)
        if len(slots) <= _TILE_ROWS:
            matrix = np.empty(shape)
            for first in firsts:
                sweep.vary(first)
                matrix[:, first : first + DIRECTIONS] = derivatives[slots, : len(theta) - first]
            return values[slots], Jacobian.of(matrix)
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


_TILE_ROWS = 256
_SEEDS = new_duals(DIRECTIONS)
lanes(_SEEDS)[:, 1:] = np.eye(DIRECTIONS)


class Sweep:
    """One thread's arrays for differentiating a program by a few free parameters at a time."""

    def __init__(self, program: Program, values: np.ndarray, n_free: int) -> None:
        self._rows, self._n_free = program._rows, n_free
        self.duals, self.varies = new_duals(len(values)), np.zeros(len(values), dtype=bool)
        lanes(self.duals)[:, 0] = values

    @cached_property
    def changes(self) -> np.ndarray:
        """Where terms add the derivatives of their adjoints."""
        return new_duals(len(self.duals))

    def vary(self, first: int) -> None:
        """Give `duals` their derivatives by the free parameters from `first` on."""
        ops.vary(self._rows, _SEEDS, first, self.duals, self.varies)

    def gradient_changes(self, adjoint: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Those rows of the Hessian. `adjoint` is as `Program.gradient` left it; terms read `inputs`."""
        gradient = new_duals(self._n_free)
        ops.pull_back_changes(
            self._rows, self.duals, self.varies, adjoint, self.changes, inputs.copy(), gradient
        )
        return lanes(gradient)[:, 1:].T
