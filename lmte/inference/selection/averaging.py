"""Model averaging."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmte.data import Data
from lmte.errors import ModelError
from lmte.fitting.objective.introduced import introduced_abundance
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import RELEASES, FitRecord, abundance_frame, details_of
from lmte.fitting.record.tables import COLUMNS, PROFILE, RULE_OF_THREE, EstimateTable, wald_table
from lmte.fitting.uncertainty.abundance_interval import whole_lower
from lmte.fitting.uncertainty.delta_method import DeltaMethod
from lmte.inference.refitting import fitted_problem
from lmte.inference.selection.ranking import Ranking
from lmte.model.parameters.free import Quantity
from lmte.model.parameters.implied import with_implied
from lmte.model.parameters.last_interval import last_product, last_product_name
from lmte.model.specification.model import Model, argument_types
from lmte.model.specification.names import (
    Key,
    Rates,
    label,
)
from lmte.runtime.blas import single_threaded_blas

# A model with a smaller share than this may lack a standard error without costing the average its own.
_NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class AverageRecord:
    """Model-averaged results.

    A model counts toward a row if it estimates, fixes or implies that value, and the weights are rescaled
    over those models. `weight` is their share of all the weight, and `confounded` the part of it from
    models in which the penalty settles the value. A row is NaN if the models that have the value but cannot
    estimate it outweigh those that can.
    """

    estimates: pd.DataFrame
    abundance: pd.DataFrame


def average_fits(ranking: Ranking) -> AverageRecord:
    if not isinstance(ranking.best.model, Model):
        raise ModelError(
            "Custom models share no parameters that lmte knows of. Average their estimates by .table.weight."
        )
    fits, weights = ranking.fits, ranking.table["weight"]
    used = {name: fit for name, fit in fits.items() if fit.converged}
    estimates, abundances, introduced = [], [], []
    with single_threaded_blas():
        problems = [problem for fit in used.values() if isinstance(problem := fitted_problem(fit), Problem)]
        families = {family for problem in problems for family in problem.parameters.rates[0]}
        products = list(dict.fromkeys(pair for problem in problems for pair in problem.parameters.products))
        for fit, problem in zip(used.values(), problems):
            uncertainty = DeltaMethod(problem, details_of(fit).theta, details_of(fit).hessian)
            estimates.append(rows_of(fit, uncertainty, _common_quantities(problem, families, products)))
            periods = problem.abundance()
            abundances.append(rows_of(fit, uncertainty, periods))
            introduced.append(rows_of(fit, uncertainty, introduced_abundance(problem, periods)))
    weight = weights[list(used)].to_numpy()
    table, support = combined(estimates, weight)
    fixed_alike = table.se < 1e-12
    abundance = _by_period(abundances, weight, problems[0].data, ("available", "alive"))
    if len(introduced[0]):
        abundance = abundance.join(_by_period(introduced, weight, problems[0].data, RELEASES))
    return AverageRecord(table.frame().assign(**support)[~fixed_alike], abundance)


def _by_period(
    rows: list[pd.DataFrame], weight: np.ndarray, data: Data, pair: tuple[str, str]
) -> pd.DataFrame:
    table, support = combined(rows, weight)
    extra = {
        f"{what}_{column}": values[offset::2]
        for offset, what in enumerate(pair)
        for column, values in support.items()
    }
    return abundance_frame(table, data, pair).assign(**extra)


def rows_of(fit: FitRecord, uncertainty: DeltaMethod, quantities: list[Quantity]) -> pd.DataFrame:
    table, flags = uncertainty.table(quantities)
    scales = {"link": table.link, "floor": table.floor, "ceiling": table.ceiling}
    profiled = (table.method == PROFILE) | (table.method == RULE_OF_THREE)
    rows = table.widened(fit.c_hat).frame()
    rows = rows.assign(**scales, present=1, confounded=flags.confounded, profiled=profiled)
    if fit.settings.penalty is None:
        # Nothing settles a confounded value then: it is wherever the search stopped.
        rows.loc[flags.confounded, "estimate"] = np.nan
    return rows


def _common_quantities(
    problem: Problem, families: set[str], products: list[tuple[str, str]]
) -> list[Quantity]:
    """Every value by its full index. Those that the model has only inside a product are NaN."""
    parameters, model, design = problem.parameters, problem.plan.model, problem.data.design
    space, last, quantities = problem.plan.space, (design.n_periods - 1,), list(problem.reported_sizes)
    for g, (group, own) in enumerate(zip(parameters.groups, parameters.rates)):
        hidden: Rates = {
            family: {
                cell.key: own[family][cell.key]
                for cell in space.cells(family)
                if not space.is_unobserved(family, cell.at)
                and (not cell.levels or parameters.has_meaning(family, cell._replace(group=g)))
            }
            for family in own
        }
        for family in {family for pair in parameters.products for family in pair}:
            hidden[family][last] = np.nan
        shown = with_implied(model, design, hidden | ({"gamma": {}} if space.conditional else {}))
        shown = {family: values for family, values in shown.items() if family in families}
        named = {
            label(family, _without_occasion(key) if space.by_period else key, group): value
            for family in argument_types(model)
            for key, value in shown.get(family, {}).items()
            if key not in design.skipped
        }
        rates = with_implied(model, design, own)
        named |= {
            last_product_name(*pair, design, group): last_product(rates, *pair, design)
            for pair in products
            if all(last in rates.get(family, ()) for family in pair)
        }
        quantities += [Quantity(name, value) for name, value in named.items()]
        quantities += [
            Quantity(label(family, key, group), value, ceiling=problem.plan.kind.ceiling(family, own, key))
            for family, values in problem.plan.kind.derived(own).items()
            for key, value in values.items()
            if key not in design.skipped
        ]
    return quantities


def _without_occasion(key: Key) -> Key:
    return key[:1] + tuple(part for part in key[1:] if isinstance(part, str))


def combined(tables: list[pd.DataFrame], weight: np.ndarray) -> tuple[EstimateTable, dict[str, np.ndarray]]:
    """The variance adds the spread between models to that within them."""
    names = list(
        dict.fromkeys(name for table in sorted(tables, key=len, reverse=True) for name in table.index)
    )
    estimate, se, lower, upper, link, floor, ceiling, confounded, present, profiled = (
        np.array([table[column].reindex(names) for table in tables], dtype=float)
        for column in (*COLUMNS, "link", "floor", "ceiling", "confounded", "present", "profiled")
    )
    usable = np.isfinite(estimate)
    support = weight @ usable
    with np.errstate(invalid="ignore"):
        shares = usable * weight[:, None] / support
    shares[:, 2 * support < weight @ (present == 1)] = np.nan

    def mean(values: np.ndarray) -> np.ndarray:
        return (shares * np.nan_to_num(values, posinf=0.0)).sum(axis=0)

    centre = mean(estimate)
    spread = np.sqrt(mean(se**2) + mean((estimate - centre) ** 2))
    spread[mean(np.isnan(se)) > _NEGLIGIBLE_SHARE] = np.nan
    link, floor = np.fmin.reduce(link, axis=0).astype(int), np.fmin.reduce(floor, axis=0)
    table = wald_table(names, centre, spread, link, floor, np.fmax.reduce(ceiling, axis=0))
    table.lower[:] = whole_lower(table.lower, floor)
    # An N on its bound has no log scale, so the ends of its profile intervals are averaged.
    on_bound = (centre - floor < 1) & (floor > 0)
    table.lower[on_bound], table.upper[on_bound] = floor[on_bound], mean(upper)[on_bound]
    # Where a model's own interval is from its profile, the average reaches as far as their ends do.
    skewed = (mean(profiled) > _NEGLIGIBLE_SHARE) & np.isfinite(spread)
    table.method[on_bound | skewed] = PROFILE
    table.lower[skewed] = np.minimum(table.lower, mean(lower))[skewed]
    table.upper[skewed] = np.maximum(table.upper, mean(upper))[skewed]
    table.upper[mean(upper == np.inf) > _NEGLIGIBLE_SHARE] = np.inf
    return table, {"weight": support, "confounded": mean(confounded)}
