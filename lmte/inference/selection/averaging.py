"""Average estimates over models by their Akaike weights, with unconditional standard errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lmte.data import Data
from lmte.errors import ModelError
from lmte.fitting.objective.introduced import introduced_abundance
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import RELEASES, FitRecord, abundance_frame
from lmte.fitting.record.tables import COLUMNS, PROFILE, RULE_OF_THREE, EstimateTable, wald_table
from lmte.fitting.uncertainty.abundance_interval import whole_lower
from lmte.fitting.uncertainty.delta_method import DeltaMethod
from lmte.inference.refitting import delta_method_at, fitted_problem
from lmte.inference.selection.ranking import Ranking, weighted_fits
from lmte.model.parameters.free import Quantity
from lmte.model.parameters.implied import with_implied
from lmte.model.parameters.last_interval import last_product, last_product_name
from lmte.model.specification.model import Model, argument_types
from lmte.model.specification.names import Key, Rates, label
from lmte.runtime.blas import single_threaded_blas

# A model with a smaller share than this may lack a standard error without costing the average its own.
_NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class AverageRecord:
    """The model-averaged `estimates` and `abundance`, whose columns `Average` explains."""

    estimates: pd.DataFrame
    abundance: pd.DataFrame


def average_fits(ranking: Ranking) -> AverageRecord:
    """Return the estimates and the abundance, averaged over the converged models by their Akaike weights."""
    if not isinstance(ranking.best.model, Model):
        raise ModelError(
            "Custom models share no parameters that lmte knows of. Average their estimates by .table.weight."
        )
    fits, weight = weighted_fits(ranking)
    estimates, abundances, introduced = [], [], []
    with single_threaded_blas():
        problems = [problem for fit in fits if isinstance(problem := fitted_problem(fit), Problem)]
        families = {family for problem in problems for family in problem.parameters.rates[0]}
        products = list(dict.fromkeys(pair for problem in problems for pair in problem.parameters.products))
        for fit, problem in zip(fits, problems):
            rows = partial(averaging_rows, fit, delta_method_at(fit, problem))
            estimates.append(rows(_common_quantities(problem, families, products)))
            abundances.append(rows(periods := problem.abundance()))
            introduced.append(rows(introduced_abundance(problem, periods)))
    table, support = weighted_average(estimates, weight)
    fixed_alike = table.se < 1e-12
    abundance = _by_period(abundances, weight, problems[0].data, ("available", "alive"))
    if len(introduced[0]):
        abundance = abundance.join(_by_period(introduced, weight, problems[0].data, RELEASES))
    return AverageRecord(table.frame().assign(**support)[~fixed_alike], abundance)


def _by_period(
    rows: list[pd.DataFrame], weight: np.ndarray, data: Data, pair: tuple[str, str]
) -> pd.DataFrame:
    """Average tables whose rows alternate the `pair` of quantities, and return a row for each period."""
    table, support = weighted_average(rows, weight)
    extra = {f"{what}_{name}": support[name][i::2] for i, what in enumerate(pair) for name in support}
    return abundance_frame(table, data, pair).assign(**extra)


def averaging_rows(fit: FitRecord, delta_method: DeltaMethod, quantities: list[Quantity]) -> pd.DataFrame:
    """Return one model's estimates of the quantities, with the columns that `weighted_average` needs."""
    table, flags = delta_method.table(quantities)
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
    """Return every parameter by its full index, so that models that constrain it differently share names.

    `families` and `products` are those of all the models. A value that this model has only inside a product
    is NaN.
    """
    parameters, model, design = problem.parameters, problem.plan.model, problem.data.design
    space, last, quantities = problem.plan.space, (design.n_periods - 1,), list(problem.reported_sizes)
    for g, (group, rates) in enumerate(zip(parameters.groups, parameters.rates)):
        meaningful: Rates = {
            family: {
                cell.key: rates[family][cell.key]
                for cell in space.cells(family)
                if not space.is_unobserved(family, cell.at)
                and (not cell.levels or parameters.has_meaning(family, cell._replace(group=g)))
            }
            for family in rates
        }
        for family in {family for pair in parameters.products for family in pair}:
            meaningful[family][last] = np.nan
        shown = with_implied(model, design, meaningful | ({"gamma": {}} if space.conditional else {}))
        shown = {family: values for family, values in shown.items() if family in families}
        named = {
            label(family, _without_occasion(key) if space.by_period else key, group): value
            for family in argument_types(model)
            for key, value in shown.get(family, {}).items()
            if key not in design.skipped
        }
        complete = with_implied(model, design, rates)
        named |= {
            last_product_name(*pair, design, group): last_product(complete, *pair, design)
            for pair in products
            if all(last in complete.get(family, ()) for family in pair)
        }
        quantities += [Quantity(name, value) for name, value in named.items()]
        quantities += [
            Quantity(label(family, key, group), value, ceiling=problem.plan.kind.ceiling(family, rates, key))
            for family, values in problem.plan.kind.derived(rates).items()
            for key, value in values.items()
            if key not in design.skipped
        ]
    return quantities


def _without_occasion(key: Key) -> Key:
    """Return a key with its period and its levels only."""
    return key[:1] + tuple(part for part in key[1:] if isinstance(part, str))


def weighted_average(
    tables: list[pd.DataFrame], weight: np.ndarray
) -> tuple[EstimateTable, dict[str, np.ndarray]]:
    """Return the model-averaged table, and two further columns for it by name.

    "weight" is the Akaike weight of the models that estimate a row, and "confounded" the share of that in
    which it is confounded. A row is NaN if those models hold under half the weight of all that have it. The
    variance is unconditional: it adds the spread between models to the variance within them. `tables` come
    from `averaging_rows`.
    """
    longest_first = sorted(tables, key=len, reverse=True)
    names = list(dict.fromkeys(name for table in longest_first for name in table.index))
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
        """Return the weighted mean over the models, in which NaN and infinity count as 0."""
        return (shares * np.nan_to_num(values, posinf=0.0)).sum(axis=0)

    centre = mean(estimate)
    total_se = np.sqrt(mean(se**2) + mean((estimate - centre) ** 2))
    total_se[mean(np.isnan(se)) > _NEGLIGIBLE_SHARE] = np.nan
    link, floor = np.fmin.reduce(link, axis=0).astype(int), np.fmin.reduce(floor, axis=0)
    table = wald_table(names, centre, total_se, link, floor, np.fmax.reduce(ceiling, axis=0))
    table.lower[:] = whole_lower(table.lower, floor)
    # An N on its bound has no log scale, so the ends of its profile intervals are averaged.
    on_bound = (centre - floor < 1) & (floor > 0)
    table.lower[on_bound], table.upper[on_bound] = floor[on_bound], mean(upper)[on_bound]
    # Where a model's own interval is from its profile, the average reaches as far as their ends do.
    skewed = (mean(profiled) > _NEGLIGIBLE_SHARE) & np.isfinite(total_se)
    table.method[on_bound | skewed] = PROFILE
    table.lower[skewed] = np.minimum(table.lower, mean(lower))[skewed]
    table.upper[skewed] = np.maximum(table.upper, mean(upper))[skewed]
    table.upper[mean(upper == np.inf) > _NEGLIGIBLE_SHARE] = np.inf
    return table, {"weight": support, "confounded": mean(confounded)}
