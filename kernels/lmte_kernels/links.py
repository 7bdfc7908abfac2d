"""The scales on which intervals are symmetric, value by value.

A `floor` says which: NaN for the logit, minus infinity for the value itself, or else log(value - floor).
"""

import math

import numpy as np

from lmte_kernels.jit import inlined, lean_kernel

TO_LINK, FROM_LINK, SLOPE = range(3)


@inlined
def to_link(value: float, floor: float) -> float:
    if math.isnan(floor):
        return np.log(value / (1 - value))
    return value if floor == -math.inf else np.log(value - floor)


@inlined
def from_link(link: float, floor: float) -> float:
    if math.isnan(floor):
        return 1 / (1 + np.exp(-link))
    return link if floor == -math.inf else floor + np.exp(link)


@inlined
def slope_of(value: float, floor: float) -> float:
    """The derivative of a value by its link."""
    slope = value * (1 - value) if math.isnan(floor) else 1.0 if floor == -math.inf else value - floor
    return 1e-300 if slope < 1e-300 else slope


@lean_kernel
def convert(how: int, numbers: np.ndarray, floors: np.ndarray) -> None:
    """In place. The floors repeat."""
    for i in range(len(numbers)):
        x, floor = numbers[i], floors[i % len(floors)]
        numbers[i] = (
            to_link(x, floor)
            if how == TO_LINK
            else slope_of(x, floor)
            if how == SLOPE
            else from_link(x, floor)
        )
