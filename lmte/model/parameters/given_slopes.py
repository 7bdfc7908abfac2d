"""Parameter values that a user gives for a model with covariates of individuals.

A probability is given for the animal whose covariates are at their means, just as a fit reports it, and each
slope under the name of its coefficient, such as "p: weight".
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lmte.autodiff.tape import Value
from lmte.data import Data, group_names
from lmte.errors import ModelError
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.free import FreeParameters, LinkedStart
from lmte.model.parameters.given_values import Truth, numbers_in, read_truth
from lmte.model.parameters.parameterisation import Parameters
from lmte.model.specification.model import require_choice
from lmte.model.specification.names import Cell, Rates, coefficient_name, is_coefficient


class GivenCoefficients(FreeParameters):
    """Linear predictors from given values and slopes, in place of free parameters.

    Attributes:
        truths: Each group's values at the means.
        rates: Each group's values as they depend on the inputs of `effects`.
        slopes: By name.
    """

    def __init__(self, space: StateSpace, data: Data, values: Mapping[str, Any]) -> None:
        super().__init__(space, data)
        self._given = {name: value for name, value in values.items() if is_coefficient(name)}
        taken = {*self._given, *space.covariates}
        others = {name: value for name, value in values.items() if name not in taken}
        self.truths: list[Truth] = read_truth(others, space, group_names(data))
        self.slopes: dict[str, float] = {}
        varying = [family for family in space.families if self.has_effects(family)]
        self.rates: list[Rates] = [
            truth.rates | {family: rates[family] for family in varying}
            for truth, rates in zip(self.truths, Parameters(space, data, self).rates)
        ]
        if self.slopes:
            for name in self._given:
                require_choice("A slope", name, tuple(self.slopes))

    def linear_predictors(
        self, family: str, cells: list[Cell], target: LinkedStart, heading: str = ""
    ) -> dict[Cell, Value]:
        """Return each cell's given value on the link scale, plus the given slopes' effects for the animal.

        A family with no covariates of individuals gets zeros, which are never used.
        """
        if not cells or not self.has_effects(family):
            return dict.fromkeys(cells, 0.0)
        effects = self.new_effects(family, cells)
        guess = [_inside(self.space, truth.rates) for truth in self.truths]
        names = [coefficient_name(heading or family, name) for name in effects.slopes]
        shifts = effects.shifts([self._slope(name) for name in names])
        return {cell: target(guess, cell) + shift for cell, shift in zip(cells, shifts)}

    def _slope(self, name: str) -> float:
        """Return the slope that was given under a name, and note it in `slopes`."""
        if name not in self._given:
            raise ModelError(
                f"The model needs a value for the slope {name!r}. Add it to the parameter values."
            )
        numbers: Sequence[float] = numbers_in(name, self._given[name])
        if len(numbers) != 1 or not math.isfinite(numbers[0]):
            raise ModelError(f"The slope {name!r} is {self._given[name]!r}. Give one finite number.")
        return self.slopes.setdefault(name, numbers[0])


def _inside(space: StateSpace, rates: Any) -> dict[str, dict[Any, float]]:
    """Return the values moved just inside their range, since 0 and 1 have no logit."""
    inside = {}
    for family, values in rates.items():
        most = space.type_of(family).most - 1e-16
        inside[family] = {key: min(max(value, 1e-100), most) for key, value in values.items()}
    return inside
