"""A user can specify any latent multinomial model, by a function that gives its probabilities pi."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from lmte.errors import ModelError


@dataclass(frozen=True)
class CustomModel:
    """The arguments of `lmte.fit_custom`.

    `probabilities` is None in a loaded fit, since code is never saved.
    """

    name: str
    start: dict[str, float]
    unbounded: tuple[str, ...]
    probabilities: Callable[[dict[str, float]], Any] | None = None

    def check_start(self) -> None:
        """Refuse starting values that are missing or out of range."""
        for parameter in {*self.start, *self.unbounded}:
            low, high = (-math.inf, math.inf) if parameter in self.unbounded else (0, 1)
            value = self.start.get(parameter)
            if parameter == "N" or not isinstance(value, Real) or not low < value < high:
                raise ModelError(
                    f"start has {parameter} = {value!r}. Give each probability a value strictly between 0 "
                    "and 1, list the other parameters in unbounded=, and leave N out."
                )

    def __str__(self) -> str:
        return self.name
