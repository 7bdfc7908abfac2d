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


@dataclass(frozen=True, repr=False, eq=False)
class Average:
    """Model-averaged results.

    A model counts toward a row if it estimates, fixes or implies that value, and the weights are rescaled
    over those models. In `estimates`, `weight` is their share of all the weight, and `confounded` the part
    of their weight from models in which the value is confounded and the penalty settles it.
    """

    estimates: pd.DataFrame
    abundance: pd.DataFrame

    def __repr__(self) -> str:
        from lmte.output.text import average_summary

        return average_summary(self)


def average_fits(fits: Mapping[str, Fit], weights: pd.Series) -> Average:
    used = [(fit, weights[name]) for name, fit in fits.items() if fit.converged]
    with numerical_work():
        problems = [problem for fit, _ in used if isinstance(problem := fit._problem(), Problem)]
        families = {family for problem in problems for family in problem.parameters.rates[0]}
        products = list(dict.fromkeys(pair for problem in problems for pair in problem.parameters.products))
        tables, confounded = [], []
        for (fit, _), problem in zip(used, problems):
            quantities = _common_quantities(problem, families, products)
            table, verdicts, _ = Uncertainty(problem, fit._theta, fit._hessian).table(quantities)
            tables.append(fit._widened(table))
            confounded.append(dict(zip(table.names, verdicts.confounded)))
    weight = np.array([weight for _, weight in used])
    averaged, shares = _combine(tables, weight)
    estimates = averaged.frame().assign(weight=weight @ (shares > 0))
    estimates["confounded"] = (
        shares * [[flags.get(name, False) for name in averaged.names] for flags in confounded]
    ).sum(axis=0)
    abundance = _combine([fit._widened(fit._abundance) for fit, _ in used], weight)[0]
    fixed_alike = estimates["se"] < 1e-12
    return Average(estimates[~fixed_alike], abundance_frame(abundance, used[0][0].data))


def _common_quantities(
    problem: Problem, families: set[str], products: list[tuple[str, str]]
) -> list[Quantity]:
    """Every value by its full index. Those that the model has only inside a product are NaN."""
    parameters, model, design = problem.parameters, problem.plan.model, problem.data.design
    last, pooled = (design.n_periods - 1,), kind_of(problem.data) == "pooled"
    quantities = [quantity for quantity in problem.quantities if quantity.floor is not None]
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


def _combine(tables: list[Table], weight: np.ndarray) -> tuple[Table, np.ndarray]:
    """The variance adds the spread between models to that within them.

    Also each model's share of each row.
    """
    names = list(
        dict.fromkeys(
            name for table in sorted(tables, key=lambda table: -len(table.names)) for name in table.names
        )
    )
    estimate, se, floor = (
        np.array(
            [pd.Series(getattr(table, column), table.names).reindex(names) for table in tables], dtype=float
        )
        for column in ("estimate", "se", "floor")
    )
    usable = np.isfinite(estimate + se)
    estimate, se = np.where(usable, estimate, 0.0), np.where(usable, se, 0.0)
    with np.errstate(invalid="ignore"):
        shares = usable * weight[:, None] / (weight @ usable)
    mean = (shares * estimate).sum(axis=0)
    spread = np.sqrt((shares * (se**2 + (estimate - mean) ** 2)).sum(axis=0))
    floor = np.fmin.reduce(floor, axis=0)
    table = wald_table(names, mean, spread, floor)
    # An N on its bound has no log scale, so the ends of its profile intervals are averaged.
    for i in np.flatnonzero((mean - floor < 1) & (floor > 0)):
        table.lower[i] = floor[i]
        table.upper[i] = sum(
            share * own.upper[own.names.index(names[i])]
            for share, own in zip(shares[:, i], tables)
            if share > 0
        )
    return table, np.nan_to_num(shares)
