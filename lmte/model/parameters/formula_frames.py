"""The variables that a formula can use are gathered here, with a row for each value of its parameter."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import Data, Design, Groups, Records, calendar_of, samples_of
from lmte.data.groups import group_levels
from lmte.data.histories import labels_of
from lmte.data.states import is_of_states
from lmte.errors import ModelError
from lmte.model.formulas.grammar import formula_variables
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.state_variables import Age, Destination, Mixture, State, StateVariable, state_variables_of
from lmte.model.specification.labels import checked_conditional, grouping_labels
from lmte.model.specification.model import Model, variables_of
from lmte.model.specification.names import Cell, Index, label
from lmte.model.specification.time_trend import time_trend

BUILT_IN = ("time", "Time", "period", "occasion")
INITIAL_AGE = "initial_age"


def grouped_for(data: Data, models: Sequence[Model], conditional: object = False) -> Data:
    """Return the data split into groups by the labels that the models' formulas take as factors."""
    samples_of(data)
    if not isinstance(data, Records):
        return data
    names, labels = grouping_labels(data, models, checked_conditional(conditional)), labels_of(data)
    has_age = Age.name not in data_variables(data) and any(
        Age.name in variables_of(model) for model in models
    )
    if has_age and INITIAL_AGE not in names and len(set(labels.get(INITIAL_AGE, ()))) > 1:
        names.append(INITIAL_AGE)
    return data.by(*names) if names else data


def data_variables(data: Data) -> set[str]:
    """Return the names of the variables that the data bring with them."""
    first = samples_of(data)[0]
    return {*first.design.covariates, *labels_of(first), *(data.by if isinstance(data, Groups) else ())}


def formula_frame(
    family: str, formula: str, cells: Sequence[Cell], data: Data, space: StateSpace
) -> pd.DataFrame:
    """Return the formula's variables, but for the animals' covariates, with a row for each cell."""
    designs = [sample.design for sample in samples_of(data)]
    factors = data.by if isinstance(data, Groups) else ()
    covariates = set.intersection(*(set(design.covariates) for design in designs))
    state_covariates = {variable.name: variable for variable in space.state_covariates.get(family, ())}
    nameable = [v.name for v in state_variables_of(space.model) if v(space.model, space.design).levels]
    pooled, by_state = space.by_period, space.type_of(family).by_state
    frame = pd.DataFrame(index=range(len(cells)))
    for name in sorted(formula_variables(formula)):
        if (name in (*factors, *space.covariates)) + (name in covariates) + (name in BUILT_IN) > 1:
            raise ModelError(
                f"{family}={formula!r}: {name!r} has two meanings. Rename the covariate or factor."
            )
        if isinstance(data, Groups) and name in factors:
            by_group = [levels[factors.index(name)] for levels in group_levels(data)]
            frame[name] = pd.Categorical([by_group[cell.group] for cell in cells])
        elif name in space.covariates:
            continue
        elif name in state_covariates and by_state and name not in covariates:
            frame[name] = _state_column(
                state_covariates[name], list(state_covariates).index(name), cells, data
            )
        elif (column := _covariate_of_states(name, family, cells, designs, space)) is not None:
            frame[name] = pd.Categorical(column) if isinstance(column[0], str) else column
        elif (
            name in (State.name, Destination.name)
            and name not in covariates
            and not (name in nameable and not by_state)
        ):
            why = (
                "only psi has"
                if space.design.states
                else "needs data with states: name their column with states= (--states)"
            )
            raise ModelError(
                f"{family}={formula!r} uses {name!r}, which {why}. Change the formula or the data."
            )
        elif name not in covariates and name in (Mixture.name, *nameable):
            why = "needs mixtures=2 or more" if by_state else f"cannot act on {family}"
            raise ModelError(
                f"{family}={formula!r} uses {name!r}, which {why}. Change the model or the formula."
            )
        elif not cells[0].at and name in (*covariates, *BUILT_IN):
            raise ModelError(
                f"{family}={formula!r} varies over time, but {family} is for life. Use the groups."
            )
        elif name in covariates:
            column = [_covariate(name, family, cell.at, designs[cell.group]) for cell in cells]
            frame[name] = pd.Categorical(column) if isinstance(column[0], str) else column
        elif name == "occasion" and (pooled or len(cells[0].at) == 1):
            why = "the data are period totals" if pooled else f"{family} has one value per period"
            raise ModelError(f"{family}={formula!r} varies within a period, but {why}. Use `period`.")
        elif name in BUILT_IN:
            indices = [cell.at[:1] if pooled else cell.at for cell in cells]
            if name == "Time":
                frame[name] = time_trend(indices, data.design, space.model)
            else:
                frame[name] = pd.Categorical([_position(name, at, data.design) for at in indices])
        else:
            labels = labels_of(samples_of(data)[0])
            known = [*factors, *labels, *sorted(covariates), *BUILT_IN, *(nameable if by_state else ())]
            # A file's headings are in lower case in formulas.
            if close := difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.85):
                remedy = f"Did you mean {close[0]!r}?"
            else:
                remedy = f"Use {', '.join(dict.fromkeys(known))}, or add it as a covariate."
            raise ModelError(
                f"{family}={formula!r} uses {name!r}, which the data do not have. {remedy} `lmte check` "
                "shows what became of each column of a file."
            )
    return frame


def _state_column(variable: StateVariable, position: int, cells: Sequence[Cell], data: Data) -> Any:
    """Return the values of a state variable, which is at a `position` among the cells' levels."""
    levels = [cell.levels[position] for cell in cells]
    if isinstance(variable, Age):
        initial = _initial_ages(data)
        return [variable.at(level, cell.at[0], initial[cell.group]) for level, cell in zip(levels, cells)]
    column = pd.Categorical(levels, list(dict.fromkeys(variable.levels)))
    if isinstance(variable, State):
        return column.rename_categories(variable.design.states).remove_unused_categories()
    return column.codes.astype(float) if variable.is_indicator else column


def _initial_ages(data: Data) -> list[float]:
    """Return each group's age at marking, which is 0 unless the data have `initial_age`."""
    if isinstance(data, Groups) and INITIAL_AGE in data.by:
        found = [{levels[data.by.index(INITIAL_AGE)]} for levels in group_levels(data)]
    else:
        found = [set(labels_of(sample).get(INITIAL_AGE, "0")) for sample in samples_of(data)]
    if any(len(texts) > 1 for texts in found):
        raise ModelError(
            f"The animals of a group differ in {INITIAL_AGE}. Make it one of the groups' factors."
        )
    texts = [texts.pop() for texts in found]
    ages = np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)
    if wrong := [text for text, age in zip(texts, ages) if not 0 <= age < np.inf]:
        raise ModelError(
            f"{INITIAL_AGE} has {wrong[0]!r}. Give each animal's age at marking as a number, 0 or more."
        )
    return ages.tolist()


def _covariate_of_states(
    name: str, family: str, cells: Sequence[Cell], designs: Sequence[Design], space: StateSpace
) -> list[Any] | None:
    """Return a covariate of states or of moves at each cell, or None if `name` is none.

    In psi, a covariate of states is that of the state left, and with "to_" before its name of the one
    reached.
    """
    source = name if name in designs[0].covariates else name.removeprefix("to_")
    by_group: list[Any] = [design.covariates.get(source) for design in designs]
    if not all(map(is_of_states, by_group)):
        return None
    is_of_moves = is_of_states(next(iter(by_group[0].values())))
    path = (
        [State.name, Destination.name]
        if is_of_moves
        else [State.name if source == name else Destination.name]
    )
    if not space.states_in(family, cells[0]).keys() >= set(path):
        what = "moves" if Destination.name in path else "states"
        raise ModelError(f"{name!r} is a covariate of {what}, which cannot act on {family}. Leave it out.")
    ends = ([space.states_in(family, cell)[end] for end in path] for cell in cells)
    return [reduce(getitem, of_cell, by_group[cell.group]) for cell, of_cell in zip(cells, ends)]


def _position(name: str, at: Index, design: Design) -> int:
    """Return the value of `period`, `occasion` or `time` at an index, counted from 1."""
    if len(at) == 1:
        return at[0]
    return {"period": at[0], "occasion": at[1]}.get(name, calendar_of(design).spans[at[0] - 1].start + at[1])


def _covariate(name: str, family: str, at: Index, design: Design) -> Any:
    """Return a covariate of the design at an index."""
    values, span = design.covariates[name], calendar_of(design).spans[at[0] - 1]
    if len(values) == design.n_periods:
        found = {values[at[0] - 1]}
    else:
        found = {values[t] for t in (span if len(at) == 1 else [span[at[1] - 1]])}
    found.discard(None)
    if not found:
        place = ", occasion ".join(map(str, at))
        raise ModelError(
            f"Covariate {name!r} is missing in period {place}, where {label(family, at)} needs it. Fill it "
            "in."
        )
    if len(found) > 1:
        raise ModelError(
            f"Covariate {name!r} varies within period {at[0]}, but {family} has one value per period. "
            "Give it a covariate with one value per period, such as the mean."
        )
    return found.pop()
