"""Movement is predicted for each pair of states, since the moves from one state sum to 1."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from lmte.autodiff.tape import Value, exp, total
from lmte.data import Data
from lmte.data.states import is_of_states
from lmte.errors import ModelError
from lmte.model.hmm.state_variables import Destination, State
from lmte.model.parameters.curves import Curve
from lmte.model.parameters.free import grouped
from lmte.model.parameters.parameterisation import Parameters
from lmte.model.specification.model import is_formula
from lmte.model.specification.names import Cell

_ENDS = [State.name, Destination.name]


def curve_of(parameters: Parameters, data: Data, family: str) -> Curve:
    """Return one family of a fitted model, as a function of its variables."""
    if family == "psi":
        return MovementCurve(parameters, data, family)
    if parameters.space.type_of(family).is_simplex:
        raise ModelError(
            f"The values of {family} are shares that sum to 1, so none can be predicted alone. Read them in "
            "fit.estimates, and the effects of covariates in fit.coefficients."
        )
    return Curve(parameters, data, family)


class MovementCurve(Curve):
    """psi as a function of `state`, `to_state` and the other variables of its formula.

    Covariates of states and of moves keep their true values.
    """

    def __init__(self, parameters: Parameters, data: Data, family: str) -> None:
        space, self._free = parameters.space, dict.fromkeys(parameters.free_cells(family))
        self._all = space.cells(family, len(parameters.groups))
        self._ends = {cell: tuple(space.states_in(family, cell).values()) for cell in self._all}
        # By the state left: staying if that is free, or else the first free move. Its log odds are 0.
        self._references: dict[str, tuple[str, ...]] = {}
        for cells in grouped(self._free, lambda cell: space.simplex_of(family, cell)).values():
            ends = [self._ends[cell] for cell in cells]
            self._references[ends[0][0]] = next((end for end in ends if end[0] == end[1]), ends[0])
        super().__init__(parameters, data, family)
        self._fitted = fitted = self.frame
        of_states = [name for name, values in space.design.covariates.items() if is_of_states(values)]
        self._of_moves = fitted.filter([*of_states, *(f"to_{name}" for name in of_states)])
        others = fitted.drop(columns=[*self._of_moves, *_ENDS], errors="ignore")
        states = pd.DataFrame(dict.fromkeys(_ENDS, pd.Categorical(space.design.states, space.design.states)))
        # Side by side, though their rows are unrelated: only each column's levels, range and mean are used.
        self.frame = pd.concat([states, others], axis=1)

    def _predicted_cells(self) -> list[Cell]:
        return [cell for cell in self._free if self._ends[cell] not in self._references.values()]

    def _values(self, grid: pd.DataFrame) -> list[Value]:
        return list(
            self._by_formula(grid) if is_formula(self._spec) and self._cells else self._by_keyword(grid)
        )

    def _by_keyword(self, grid: pd.DataFrame) -> Iterator[Value]:
        """Yield the value at each row, where psi is constant or varies by period."""
        rates, by_period = self._parameters.rates[0]["psi"], "period" in self.frame
        known = {(*self._ends[cell], *cell.at[:by_period]): rates[cell.key] for cell in self._all}
        return (
            known.get(tuple(row), math.nan)
            for row in grid[[*_ENDS, "period"][: 2 + by_period]].to_numpy().tolist()
        )

    def _by_formula(self, grid: pd.DataFrame) -> Iterator[Value]:
        """Yield the value at each row, as the multinomial logit over every move from its state."""
        fixed = self._fixed_moves()
        estimated = self._of_moves.assign(**dict(zip(_ENDS, zip(*map(self._ends.__getitem__, self._cells)))))
        moves = grid.drop(columns=[Destination.name, *self._of_moves], errors="ignore").reset_index(drop=True)
        moves = moves.reset_index(names="_row").merge(estimated.drop_duplicates(_ENDS), on=State.name)
        odds: dict[int, dict[str, Value]] = {}
        for row, to_state, predictor in zip(
            moves["_row"], moves[Destination.name], self._predictors(moves, self._fitted)
        ):
            odds.setdefault(row, {})[to_state] = exp(predictor)
        for row, (state, to_state) in enumerate(grid[_ENDS].to_numpy().tolist()):
            if (state, to_state) in fixed or state not in self._references:
                yield fixed.get((state, to_state), math.nan)
                continue
            weights = odds.get(row, {}) | {self._references[state][1]: 1.0}
            left = 1 - math.fsum(value for (origin, _), value in fixed.items() if origin == state)
            yield left * weights[to_state] / total(list(weights.values()))

    def _fixed_moves(self) -> dict[tuple[str, ...], float]:
        """Return the moves that the model fixes, which must be the same at every time and in every group."""
        parameters, found = self._parameters, dict[tuple[str, ...], set[Value | None]]()
        for cell in self._all:
            if parameters.has_meaning("psi", cell):
                value = None if cell in self._free else parameters.rates[cell.group]["psi"][cell.key]
                found.setdefault(self._ends[cell], set()).add(value)
        if any(len(values) > 1 for values in found.values()):
            raise ModelError(
                "psi is fixed at some times or in some groups alone, so its formula cannot predict it. "
                "Read it in fit.estimates."
            )
        return {ends: value for ends, (value,) in found.items() if isinstance(value, float)}
