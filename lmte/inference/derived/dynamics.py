"""Derive growth, recruitment, the time spent here and away, and the number really present."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from lmte.autodiff.tape import Value
from lmte.data.groups import period_index
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.record.tables import COLUMNS, WALD, wald_table
from lmte.fitting.uncertainty.delta_method import DeltaMethod
from lmte.inference.derived.realised_abundance import RealisedAbundance, whole_interval
from lmte.inference.refitting import delta_method_at, population_problem
from lmte.model.hmm.abundance import entering, further_occasions, further_periods
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.state_variables import Presence
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import LOG
from lmte.runtime.blas import single_threaded_blas

# Each lasts at least the period or occasion on which it starts, so it is computed as the excess over 1.
DURATIONS = ("mean_stay", "time_away", "mean_visit")


def dynamics(fit: FitRecord) -> pd.DataFrame:
    """Return the table of `Fit.dynamics`, with standard errors by the delta method."""
    tables = {}
    with single_threaded_blas():
        problem = population_problem(fit, "dynamics")
        delta_method = delta_method_at(fit, problem)
        for name, quantities in rates_of_change(problem).items():
            table, flags = delta_method.table(quantities)
            rows = table.widened(fit.c_hat).frame().assign(confounded=flags.confounded)
            rows[["estimate", "lower", "upper"]] += name in DURATIONS
            tables[name] = rows.assign(se=rows["se"].where(rows["estimate"].notna()))
        if problem.abundance():
            tables["present"] = _present(fit, problem, delta_method)
    return dynamics_table(tables, problem)


def rates_of_change(problem: Problem) -> dict[str, list[Quantity]]:
    """Return growth, recruitment and the `DURATIONS` less 1, each by group and then period.

    As survival does, each but `mean_visit` concerns the interval after its period.
    """
    periods, alive = problem.data.design.n_periods, [row.value for row in problem.abundance()[1::2]]
    columns: dict[str, list[Value]] = {}
    for g, chain in enumerate(problem.chains):
        of_group = _durations(problem, chain)
        if alive and (size := problem.sizes[g]) is not None:
            living, recruits = alive[g * periods : (g + 1) * periods], entering(chain)[1:]
            of_group["growth"] = list(map(_ratio, living[1:], living))
            of_group["recruitment"] = [_ratio(size * share, n) for share, n in zip(recruits, living)]
        for name, values in of_group.items():
            columns.setdefault(name, []).extend([*values, math.nan][:periods])
    return {name: [Quantity(str(i), value, LOG) for i, value in enumerate(columns[name])] for name in columns}


def _durations(problem: Problem, chain: Chain) -> dict[str, list[Value]]:
    """Return one group's expected further periods here and away, and further occasions of a visit."""
    space, stay = chain.space, further_periods(chain, Presence.HERE)
    between = [named for family, named in space.state_covariates.items() if space.type_of(family).by_interval]
    if space.from_release and any(variable.is_indicator for named in between for variable in named):
        # Given their release, all the animals of the first interval have just been caught.
        stay[0] = math.nan
    durations = {"mean_stay": stay, "time_away": further_periods(chain, Presence.AWAY)}
    if problem.parameters.products:
        durations["time_away"][-1] = math.nan
    return durations | ({"mean_visit": further_occasions(chain)} if space.model.open_periods else {})


def _ratio(part: Value, whole: Value) -> Value:
    """Return part / whole, or NaN if either is unknown or the whole is 0."""
    unknown = any(isinstance(value, float) and math.isnan(value) for value in (part, whole))
    return math.nan if unknown or whole == 0 else part / whole


def is_estimated_as_n(problem: Problem) -> np.ndarray:
    """Say, by group and period, whether the number present is N itself or a Horvitz-Thompson sum.

    Either is an estimate of a realised number already, and needs no `RealisedAbundance`.
    """
    sizes = {size.value for size in problem.parameters.sizes}
    return np.array([row.value in sizes or problem.plan.space.given_seen for row in problem.abundance()[::2]])


def _present(fit: FitRecord, problem: Problem, delta_method: DeltaMethod) -> pd.DataFrame:
    """Return the number really present in each period, with its standard error and interval.

    Its variance is that given the parameters, plus that from estimating them by the delta method. Where
    the limits of the expected number go beyond Wald's, these follow as far as they rest on the parameters.
    """
    table, flags = delta_method.table(problem.abundance()[::2])
    table = table.widened(fit.c_hat)
    if not (is_n := is_estimated_as_n(problem)).all():
        realised, theta = RealisedAbundance(fit), details_of(fit).theta
        missed, (variance, jacobian) = realised.missed(theta), realised.spread(theta)
        from_parameters = fit.c_hat * (jacobian @ delta_method.covariance * jacobian).sum(axis=1)
        variance = fit.c_hat * variance + from_parameters
        variance[np.isnan(table.se)] = np.nan
        lower, upper = realised.fewest + whole_interval(missed, variance)
        wald = wald_table(table.names, table.estimate, table.se, table.link, table.floor, table.ceiling)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = np.minimum(from_parameters**0.5 / table.se, 1.0) * (table.method != WALD)
            falls, rises = np.fmax(share * [wald.lower - table.lower, table.upper - wald.upper], 0.0)
        lower, upper = np.maximum(lower - falls.round(), realised.fewest), upper + rises.round()
        found = {"estimate": realised.fewest + missed, "se": variance**0.5, "lower": lower, "upper": upper}
        table = replace(table, **{key: np.where(is_n, getattr(table, key), found[key]) for key in COLUMNS})
    return table.frame().assign(confounded=flags.confounded)


def dynamics_table(tables: dict[str, pd.DataFrame], problem: Problem) -> pd.DataFrame:
    """Return the tables side by side, by period. A quantity that the model lacks has columns of NaN."""
    index, columns = period_index(problem.data, problem.data.design.n_periods), {}
    durations = DURATIONS if "mean_visit" in tables else DURATIONS[:2]
    for name in ("present", "growth", "recruitment", *durations):
        for column in (*COLUMNS, "confounded"):
            absent = np.full(len(index), False if column == "confounded" else np.nan)
            values = tables[name][column].to_numpy() if name in tables else absent
            columns[name if column == "estimate" else f"{name}_{column}"] = values
    table = pd.DataFrame(columns, index)
    if problem.parameters.products:
        # These need survival over the last interval, which is known only as part of a product.
        last = index.get_level_values("period") == problem.data.design.n_periods - 1
        table.loc[last, "time_away_confounded"] = True
        table.loc[last, "growth_confounded"] = "growth" in tables
    return table
