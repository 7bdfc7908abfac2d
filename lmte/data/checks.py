"""Every kind of data shares these checks of its counts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lmte.errors import DataError

MAX_COUNT = 10**9


def whole_numbers(values: Any, place: Callable[..., str], *, signed: bool = False) -> np.ndarray:
    """Return `values` as read-only integers, and refuse any that is not a count.

    `place` describes the cell at an index, for errors. Negative numbers pass only if `signed`.
    """
    if type(values) is np.ndarray and values.dtype.kind in "biu" and values.dtype != np.uint64:
        # Seen as unsigned, a negative number is above the limit too.
        whole = values.astype(np.int64)
        if not np.count_nonzero(whole.view(np.uint64) > MAX_COUNT):
            return read_only(whole)
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        cells = np.array(values, dtype=object)
        index = next((i for i in np.ndindex(cells.shape) if not _is_number(cells[i])), (0,) * cells.ndim)
        raise DataError(f"{place(*index)} is {cells[index]!r}, not a number. Give a whole number.") from None
    faults = (
        (np.isnan(numbers), "is missing", "Write 0 if there were none."),
        (np.abs(numbers) > MAX_COUNT, "is {:g}, above the limit of 1e9", "Check the entry."),
        ((numbers < 0) & (not signed), "is negative ({:g})", "A count is 0 or more."),
        (numbers != np.round(numbers), "is fractional ({:g})", "A count is a whole number."),
    )
    for wrong, cause, remedy in faults:
        if wrong.any():
            index = first_index(wrong)
            raise DataError(f"{place(*index)} {cause.format(numbers[index])}. {remedy}")
    return read_only(numbers.astype(np.int64))


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock an array against changes, and return it."""
    array.flags.writeable = False
    return array


def set_fields(instance: object, **fields: Any) -> None:
    """Set the fields of a frozen dataclass as it is being made, and lock the arrays among them."""
    for name, value in fields.items():
        object.__setattr__(instance, name, read_only(value) if isinstance(value, np.ndarray) else value)


def shape_of(values: Any) -> tuple[int, ...]:
    """Return the shape of an array or of nested lists, which may be ragged."""
    return values.shape if isinstance(values, np.ndarray) else np.array(values, dtype=object).shape


def first_index(mask: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first entry that is true, or an empty tuple if there is none."""
    return tuple(np.argwhere(mask)[0].tolist()) if np.count_nonzero(mask) else ()


def require_shape(name: str, values: Any, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse values of another shape. `meaning` says in words what the shape stands for."""
    if (found := shape_of(values)) != shape:
        raise DataError(f"{name} has shape {found}, but needs {shape}: {meaning}.")


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def capitalised(place: str) -> str:
    """Return a place with a capital first, and the names of any states as they are."""
    return place[:1].upper() + place[1:]
