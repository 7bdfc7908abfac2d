"""The variables that a formula can use are gathered here, with a row for each value of its parameter."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from lmte.data import Data, Design, Groups, Records, calendar_of, samples_of
from lmte.data.groups import group_levels
from lmte.data.histories import labels_of
from lmte.errors import ModelError
from lmte.model.formulas.grammar import formula_variables
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.state_variables import Mixture, state_variables_of
from lmte.model.specification.labels import checked_conditional, grouping_labels
from lmte.model.specification.model import Model
from lmte.model.specification.names import Cell, Index, label
from lmte.model.specification.time_trend import time_trend

BUILT_IN = ("time", "Time", "period", "occasion")


def grouped_for(data: Data, models: Sequence[Model], conditional: object = False) -> Data:
    """Return the data split into groups by the labels that the models' formulas take as factors."""
    samples_of(data)
    if not isinstance(data, Records):
        return data
    names = grouping_labels(data, models, checked_conditional(conditional))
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
    nameable = [variable.name for variable in state_variables_of(space.model) if variable.levels]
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
        elif name in state_covariates and by_state:
            levels = [cell.levels[list(state_covariates).index(name)] for cell in cells]
            column = pd.Categorical(levels, list(dict.fromkeys(state_covariates[name].levels)))
            frame[name] = column.codes.astype(float) if state_covariates[name].is_indicator else column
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
