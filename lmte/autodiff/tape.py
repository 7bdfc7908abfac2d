"""Arithmetic is recorded on a tape for automatic differentiation, so that one definition of a model gives
values and exact derivatives.

Model code works on `Value`s. Plain floats are computed at once, which keeps impossible events exactly zero.
Anything that depends on a free parameter is a `Node`, and a kernel computes it later.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lmte.autodiff.program import Given, Outputs, Program
from lmte_kernels.autodiff import tape as ops


class Node:
    """A node is a value on a tape. Arithmetic with it records an operation, and gives a new node."""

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
        """Record a function of this one operand, and return its result."""
        return self.tape.record(operation, self.slot, self.slot)


Value = Node | float


def expit(x: Value) -> Value:
    """Return the logistic function of x, the inverse of the logit."""
    return x.apply(ops.EXPIT) if isinstance(x, Node) else 1 / (1 + math.exp(-x))


def exp(x: Value) -> Value:
    """Return the exponential of x."""
    return x.apply(ops.EXP) if isinstance(x, Node) else math.exp(x)


def log(x: Value) -> Value:
    """Return the logarithm of x. That of a float that is not positive is -inf."""
    return x.apply(ops.LOG) if isinstance(x, Node) else math.log(x) if x > 0 else -math.inf


def log_factorial(x: Value) -> Value:
    """Return log(x!), by the gamma function."""
    return x.apply(ops.LOG_FACTORIAL) if isinstance(x, Node) else math.lgamma(x + 1)


def total(terms: Iterable[Value]) -> Value:
    """Return the sum of some values."""
    result: Value = 0.0
    for term in terms:
        result = result + term
    return result


def times_log(count: Value, probability: Value) -> Value:
    """Return count * log(probability). A count of 0 gives 0, whatever the probability."""
    if isinstance(count, Node) and isinstance(probability, Node):
        return count.tape.record(ops.TIMES_LOG, count.slot, probability.slot)
    return 0.0 if count == 0 else log(probability) * count


def number(count: Value) -> float:
    """Return the number that a value from `Tape.given` stands for in the present data."""
    if not isinstance(count, Node):
        return count
    operation, position, _ = count.tape.program[3 * count.slot : 3 * count.slot + 3]
    assert operation == ops.CONSTANT and position
    return float(count.tape._given.numbers[position - 1])


class Tape:
    """A tape records arithmetic as a straight-line program, with a row (operation, a, b) for each value.

    With `sources` it is rebindable: the numbers that `given` reads from those data can be replaced, so that
    one recording serves many data sets.
    """

    def __init__(self, sources: Sequence[object] = ()) -> None:
        self.program = array("q")
        self.n_free = 0
        self._size = 0
        self._constants: dict[float, int] = {}
        self._inputs: dict[int, float] = {}
        self._sources, self._given = list(sources), Given()
        # Which source is read and how; and of all the cells that are read, those that need not be 0.
        self._readings: list[tuple[int, Callable[[Any], Any]]] = []
        self._is_input = np.zeros(0, dtype=bool)
        self._compiled: Program | None = None
        self._outputs: dict[bytes, Outputs] = {}

    def __len__(self) -> int:
        return self._size

    @property
    def is_rebindable(self) -> bool:
        """Say whether the tape can be rebound to other data."""
        return bool(self._sources)

    def given(self, source: object, read: Callable[[Any], Any], where: Any = None) -> Any:
        """Return the number or array `read(source)`, as a value or nested lists of values.

        On a rebindable tape they are nodes `where` the mask says, which by default is where they are not 0.
        The others must be 0.
        """
        found = np.asarray(read(source))
        if not self.is_rebindable:
            return found.tolist()
        mask = found != 0 if where is None else np.broadcast_to(where, found.shape)
        position = next(i for i, known in enumerate(self._sources) if known is source)
        self._readings.append((position, read))
        self._is_input = np.append(self._is_input, mask)
        first, values = len(self._given.numbers) + 1, found.astype(object)
        self._given.numbers = np.concatenate([self._given.numbers, found[mask]])
        values[mask] = [self.record(ops.CONSTANT, first + i, 0) for i in range(np.count_nonzero(mask))]
        return values.tolist()

    def rebind(self, sources: Sequence[object]) -> bool:
        """Read the given numbers from other data, and say whether that was possible.

        It is not if they have a number where the recording took a 0 for granted.
        """
        found = [read(sources[position]) for position, read in self._readings]
        every = np.concatenate([[], *found], axis=None)
        numbers = every[self._is_input]
        if np.count_nonzero(numbers) != np.count_nonzero(every):
            return False
        self._sources, self._given.numbers = list(sources), numbers
        return True

    def record(self, operation: int, a: int, b: int) -> Node:
        """Append an operation on the values in slots a and b, and return its result."""
        self.program.fromlist([operation, a, b])  # twice as fast as `extend`
        self._size += 1
        return Node(self, self._size - 1)

    def free(self) -> Node:
        """Return a new free parameter, which is the next entry of theta."""
        self.n_free += 1
        return self.record(ops.FREE, self.n_free - 1, 0)

    def input(self, value: float) -> Node:
        """Return a constant in a new slot, so that a replay can give it another value for each animal."""
        self._inputs[self._size] = value
        return self.record(ops.CONSTANT, 0, 0)

    def slot(self, value: Value) -> int:
        """Return a value's position in the array from `Program.values`. A new float is recorded first."""
        if isinstance(value, Node):
            return value.slot
        if value not in self._constants:
            self._constants[value] = self.record(ops.CONSTANT, 0, 0).slot
        return self._constants[value]

    def slots(self, values: Iterable[Value]) -> np.ndarray:
        """Return the `slot` of each value."""
        return np.array([x.slot if type(x) is Node else self.slot(x) for x in values], dtype=np.int64)

    def evaluate(self, values: Iterable[Value], theta: np.ndarray) -> np.ndarray:
        """Return the numbers that some values come to at the free parameters `theta`."""
        slots = self.slots(values)
        return self.compile().values(theta)[slots]

    def compile(self) -> Program:
        """Return what has been recorded so far, as a program for the kernels."""
        if self._compiled is not None and len(self._compiled) == self._size:
            return self._compiled
        constants = np.zeros(self._size)
        constants[list(self._constants.values())] = list(self._constants)
        constants[list(self._inputs)] = list(self._inputs.values())
        program = Program(np.array(self.program, dtype=np.int64).reshape(-1, 3), constants, self._given)
        # Any other tape may be too long to hold twice.
        self._compiled = program if self.is_rebindable else None
        return program

    def outputs(self, slots: np.ndarray) -> Outputs:
        """Return the part that computes the values in `slots`. A rebindable tape keeps it for reuse."""
        if not self.is_rebindable:
            return self.compile().only(slots)
        if (key := slots.tobytes()) not in self._outputs:
            self._outputs[key] = self.compile().only(slots)
        return self._outputs[key]
