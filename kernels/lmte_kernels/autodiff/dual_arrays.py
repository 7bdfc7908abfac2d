"""Arrays of dual numbers as Python sees them. `dual` teaches Numba to compute with them."""

from __future__ import annotations

import math
from ctypes import addressof, c_char
from typing import Any

import numpy as np

LANES = 16
DIRECTIONS = LANES - 1
_STORAGE = np.dtype([("lanes", np.float64, LANES)])
_CACHE_LINE = 8  # in floats


class PlainDual:
    """What a dual means. Kernels meet it only in a debugger, with NUMBA_DISABLE_JIT=1."""

    __array_ufunc__ = None  # makes numpy scalars defer to the reflected operators

    def __init__(self, x: Any) -> None:
        x = x.lanes if isinstance(x, PlainDual) else x
        self.lanes: np.ndarray = np.array(x) if np.ndim(x) else np.append(x, np.zeros(DIRECTIONS))

    def chained(self, value: float, slope: float) -> PlainDual:
        return PlainDual(np.append(value, slope * self.lanes[1:]))

    def __add__(self, other: Any) -> PlainDual:
        return PlainDual(self.lanes + PlainDual(other).lanes)

    def __mul__(self, other: Any) -> PlainDual:
        other = PlainDual(other)
        return self.chained(0.0, other.lanes[0]) + other.chained(
            self.lanes[0] * other.lanes[0], self.lanes[0]
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> PlainDual:
        return self + PlainDual(other) * -1.0

    def __rsub__(self, other: Any) -> PlainDual:
        return self * -1.0 + other

    def __truediv__(self, other: Any) -> PlainDual:
        return self * (1.0 / PlainDual(other))

    def __rtruediv__(self, other: Any) -> PlainDual:
        return self.chained(1 / self.lanes[0], -1 / self.lanes[0] ** 2) * other


class Duals(np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return PlainDual(item["lanes"]) if isinstance(item, np.void) else item

    def __setitem__(self, index: Any, value: Any) -> None:
        lanes(self)[index] = PlainDual(value).lanes


def new_duals(shape: int | tuple[int, ...]) -> np.ndarray:
    """Zeros, placed so that no dual straddles more cache lines than it must."""
    size = LANES * (shape if isinstance(shape, int) else math.prod(shape))
    floats = np.zeros(size + _CACHE_LINE)
    first = -(addressof(c_char.from_buffer(floats.data)) // floats.itemsize) % _CACHE_LINE
    return Duals(shape, _STORAGE, floats, first * floats.itemsize)


def lanes(duals: np.ndarray) -> np.ndarray:
    """A view with one more axis: the value, and then the derivatives."""
    return np.ndarray((*duals.shape, LANES), np.float64, duals)
