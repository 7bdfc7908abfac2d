"""Divide the expected abundance among the states, for a fit, a model average or a posterior."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lmte.data import Data, samples_of
from lmte.data.by_state.stratified import is_stratified
from lmte.data.groups import period_index
from lmte.data.handling import wild_removals
from lmte.data.histories import staged
from lmte.errors import ModelError
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord
from lmte.fitting.record.tables import COLUMNS, EstimateTable
from lmte.inference.refitting import delta_method_at, population_problem
from lmte.inference.selection.averaging import averaging_rows, weighted_average
from lmte.inference.selection.ranking import Ranking, weighted_fits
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
    if not isinstance(fit.model, Model) or not fit.data.design.states:
        return pd.DataFrame()
    with single_threaded_blas():
        problem = population_problem(fit, "abundance by state")
        table, flags = delta_method_at(fit, problem).table(rows_by_state(problem))
    return by_state_frame(table.widened(fit.c_hat), fit.data, flags.confounded)


def average_by_state(ranking: Ranking) -> pd.DataFrame:
    """Return the abundance by state, averaged over the converged models by their Akaike weights."""
    (fits, weights), tables = weighted_fits(ranking), []
    if not fits[0].data.design.states:
        return pd.DataFrame()
    with single_threaded_blas():
        for fit, weight in zip(fits, weights):
            problem = population_problem(fit, "abundance by state")
            tables.append(averaging_rows(fit, problem, weight)(rows_by_state(problem)))
    table, support = weighted_average(tables, weights)
    return by_state_frame(table, fits[0].data, np.asarray(support["confounded"]) > 0.5)


def rows_by_state(problem: Problem) -> list[Quantity]:
    """Return the numbers available and alive in turn, by group, then period, and then state."""
    space, parameters, rows = problem.plan.space, problem.parameters, []
    if space.conditional:
        raise ModelError("Abundance by state needs the full likelihood. Fit it with conditional=False.")
    for g, sample in enumerate(samples_of(problem.data)):
        chain, removals = problem.chains[g], wild_removals(staged(sample), space.is_renewed_by_capture)
        for k, animals in enumerate(opening_animals(chain, parameters.sizes[g].value, removals), start=1):
            living = {i: number for i, number in animals.items() if i != DEAD}
            for code, state in enumerate(space.design.states):
                there = {i: number for i, number in living.items() if space.states[i][State.name] == code}
                available, alive = available_and_alive(chain, there)
                if parameters.products and k == space.design.n_periods:
                    # Survival into the last period is then known only as part of a product.
                    alive = np.nan
                for what, value in (("available", available), ("alive", alive)):
                    name = label(what, (k, group_label(state)), parameters.groups[g])
                    rows.append(Quantity(name, value, LOG))
    return rows


def by_state_frame(table: EstimateTable, data: Data, confounded: Sequence[bool] | np.ndarray) -> pd.DataFrame:
    """Return the rows of `rows_by_state` as a table by any group, by period and by state."""
    design = data.design
    periods = period_index(data, design.n_periods).to_frame(index=False)
    places = periods.merge(pd.DataFrame({"state": design.states}), how="cross")
    columns = {
        what if column == "estimate" else f"{what}_{column}": getattr(table, column)[offset::2]
        for offset, what in enumerate(("available", "alive"))
        for column in COLUMNS
    }
    frame = pd.DataFrame(columns, pd.MultiIndex.from_frame(places))
    frame["confounded"] = np.reshape(confounded, (-1, 2)).any(axis=1)
    if is_stratified(design):
        # Each stratum exists in one period alone.
        return frame[[design.is_surveyed(k, 1, state) for k, state in zip(places["period"], places["state"])]]
    return frame
