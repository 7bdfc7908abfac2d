"""Divide the expected abundance of a fit among its states."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lmte.data import Data, samples_of
from lmte.data.groups import period_index
from lmte.data.handling import wild_removals
from lmte.data.histories import staged
from lmte.errors import ModelError
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord
from lmte.fitting.record.tables import COLUMNS, EstimateTable
from lmte.inference.refitting import delta_method_at, population_problem
from lmte.model.hmm.abundance import available_and_alive, opening_animals
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import State
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import LOG
from lmte.model.specification.model import Model
from lmte.model.specification.names import group_label, label
from lmte.runtime.blas import single_threaded_blas


def has_abundance_by_state(fit: FitRecord) -> bool:
    """Say whether a fit has states and estimates N, without which nothing divides among them."""
    is_full = isinstance(fit.model, Model) and fit.converged and not fit.settings.conditional
    return is_full and bool(fit.data.design.states)


def abundance_by_state(fit: FitRecord) -> pd.DataFrame:
    """Return the table of `Fit.abundance_by_state`, with standard errors by the delta method."""
    with single_threaded_blas():
        problem = population_problem(fit, "abundance by state")
        rows = rows_by_state(problem)
        table, flags = delta_method_at(fit, problem).table(rows)
    frame = by_state_frame(table.widened(fit.c_hat), fit.data)
    return frame.assign(confounded=flags.confounded[::2] | flags.confounded[1::2])


def rows_by_state(problem: Problem) -> list[Quantity]:
    """Return the numbers available and alive in turn, by group, then period, and then state."""
    space, rows = problem.plan.space, []
    if not space.design.states or space.conditional:
        remedy = (
            "Name their column with states= (--states)"
            if not space.design.states
            else "Fit it with conditional=False"
        )
        raise ModelError(f"Abundance by state needs data with states, and the full likelihood. {remedy}.")
    groups = zip(
        problem.parameters.groups, samples_of(problem.data), problem.chains, problem.parameters.sizes
    )
    for group, sample, chain, size in groups:
        removals = wild_removals(staged(sample), space.is_renewed_by_capture)
        for k, animals in enumerate(opening_animals(chain, size.value, removals), start=1):
            for code, state in enumerate(space.design.states):
                there = {
                    i: n for i, n in animals.items() if i != DEAD and space.states[i][State.name] == code
                }
                available, alive = available_and_alive(chain, there)
                # Survival into the last period may be known only as part of a product.
                alive = np.nan if problem.parameters.products and k == space.design.n_periods else alive
                for what, value in (("available", available), ("alive", alive)):
                    rows.append(Quantity(label(what, (k, group_label(state)), group), value, LOG))
    return rows


def by_state_frame(table: EstimateTable, data: Data) -> pd.DataFrame:
    """Return the rows of `rows_by_state` as a table by any group, by period and by state."""
    periods = period_index(data, data.design.n_periods).to_frame(index=False)
    index = pd.MultiIndex.from_frame(periods.merge(pd.DataFrame({"state": data.design.states}), how="cross"))
    columns = {
        what if column == "estimate" else f"{what}_{column}": getattr(table, column)[offset::2]
        for offset, what in enumerate(("available", "alive"))
        for column in COLUMNS
    }
    return pd.DataFrame(columns, index)
