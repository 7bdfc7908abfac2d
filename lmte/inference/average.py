"""Model averaging."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmte.data import kind_of
from lmte.fitting.assemble import Uncertainty
from lmte.fitting.problem import Problem
from lmte.fitting.result import Fit, abundance_frame
from lmte.fitting.tables import Table, wald_table
from lmte.fitting.threads import numerical_work
from lmte.model.common import with_implied
from lmte.model.families import Rates, label
from lmte.model.parameters import Quantity, last_product, product_name
from lmte.model.spec import FAMILIES

# A model with a smaller share than this may lack a standard error without costing the average its own.
_NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Average:
    """Model-averaged results.

    A model counts toward a row if it estimates, fixes or implies that value, and the weights are rescaled
    over those models. `weight` is their share of all the weight, and `confounded` the part of it from
    models in which the penalty settles the value. A row is NaN if the models that have the value but cannot
    estimate it outweigh those that can.
    """

    estimates: pd.DataFrame
    abundance: pd.DataFrame

    def __repr__(self) -> str:
        from lmte.output.text import average_summary

        return average_summary(self)


def average_fits(fits: Mapping[str, Fit], weights: pd.Series) -> Average:
    used = {name: fit for name, fit in fits.items() if fit.converged}
    estimates, abundances = [], []
    with numerical_work():
        problems = [problem for fit in used.values() if isinstance(problem := fit._problem(), Problem)]
        families = {family for problem in problems for family in problem.parameters.rates[0]}
        products = list(dict.fromkeys(pair for problem in problems for pair in problem.parameters.products))
        for fit, problem in zip(used.values(), problems):
            uncertainty = Uncertainty(problem, fit._theta, fit._hessian)
            estimates.append(_rows(fit, uncertainty, _common_quantities(problem, families, products)))
            abundances.append(_rows(fit, uncertainty, problem.abundance()))
    weight = weights[list(used)].to_numpy()
    table, support = _combine(estimates, weight)
    fixed_alike = table.se < 1e-12
    by_period, period_support = _combine(abundances, weight)
    extra = {
        f"{what}_{column}": values[offset::2]
        for offset, what in enumerate(("available", "alive"))
        for column, values in period_support.items()
    }
    abundance = abundance_frame(by_period, problems[0].data).assign(**extra)
    return Average(table.frame().assign(**support)[~fixed_alike], abundance)


def _rows(fit: Fit, uncertainty: Uncertainty, quantities: list[Quantity]) -> pd.DataFrame:
    table, verdicts, _ = uncertainty.table(quantities)
    rows = fit._widened(table).frame().assign(floor=table.floor, confounded=verdicts.confounded, present=1)
    if fit.settings.penalty is None:
        # Nothing settles a confounded value then: it is wherever the search stopped.
        rows.loc[verdicts.confounded, "estimate"] = np.nan
    return rows


def _common_quantities(
    problem: Problem, families: set[str], products: list[tuple[str, str]]
) -> list[Quantity]:
    """Every value by its full index. Those that the model has only inside a product are NaN."""
    parameters, model, design = problem.parameters, problem.plan.model, problem.data.design
    last, pooled = (design.n_periods - 1,), kind_of(problem.data) == "pooled"
    quantities = list(problem.reported_sizes)
    for group, own in zip(parameters.groups, parameters.rates):
        hidden: Rates = {family: dict(values) for family, values in own.items()}
        for family in {family for pair in parameters.products for family in pair}:
            hidden[family][last] = np.nan
        if problem.plan.conditional:
            hidden["gamma"] = {}
            hidden["p"] = {at: value for at, value in own["p"].items() if pooled or at != (1, 1)}
        shown = with_implied(model, design, hidden, families)
        named = {
            label(family, at[:1] if pooled else at, group): value
            for family in FAMILIES
            for at, value in shown.get(family, {}).items()
            if at not in design.skipped
        }
        rates = with_implied(model, design, own, FAMILIES)
        named |= {
            product_name(*pair, design, group): last_product(rates, *pair, design)
            for pair in products
            if set(pair) <= rates.keys()
        }
        quantities += [Quantity(name, value) for name, value in named.items()]
    return quantities


def _combine(tables: list[pd.DataFrame], weight: np.ndarray) -> tuple[Table, dict[str, np.ndarray]]:
    """The variance adds the spread between models to that within them."""
    names = list(
        dict.fromkeys(name for table in sorted(tables, key=len, reverse=True) for name in table.index)
    )
    estimate, se, upper, floor, confounded, present = (
        np.array([table[column].reindex(names) for table in tables], dtype=float)
        for column in ("estimate", "se", "upper", "floor", "confounded", "present")
    )
    usable = np.isfinite(estimate)
    support = weight @ usable
    with np.errstate(invalid="ignore"):
        shares = usable * weight[:, None] / support
    shares[:, 2 * support < weight @ (present == 1)] = np.nan

    def mean(values: np.ndarray) -> np.ndarray:
        return (shares * np.nan_to_num(values)).sum(axis=0)

    centre = mean(estimate)
    spread = np.sqrt(mean(se**2) + mean((estimate - centre) ** 2))
    spread[mean(np.isnan(se)) > _NEGLIGIBLE_SHARE] = np.nan
    floor = np.fmin.reduce(floor, axis=0)
    table = wald_table(names, centre, spread, floor)
    # An N on its bound has no log scale, so the ends of its profile intervals are averaged.
    on_bound = (centre - floor < 1) & (floor > 0)
    table.lower[on_bound], table.upper[on_bound] = floor[on_bound], mean(upper)[on_bound]
    return table, {"weight": support, "confounded": mean(confounded)}
