"""Average estimates over models by their Akaike weights, with unconditional standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmte.data import Data
from lmte.errors import ModelError
from lmte.fitting.objective.introduced import introduced_abundance
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import RELEASES, FitRecord, abundance_frame, details_of
from lmte.fitting.record.tables import COLUMNS, TAIL_AREAS, WALD, EstimateTable, wald_table
from lmte.fitting.uncertainty.abundance_interval import whole_lower
from lmte.inference.refitting import delta_method_at, fitted_problem
from lmte.inference.selection.ranking import Ranking, weighted_fits
from lmte.inference.selection.tail_areas import averaged_upper
from lmte.model.parameters.free import Quantity
from lmte.model.parameters.implied import with_implied
from lmte.model.parameters.last_interval import last_product, last_product_name
from lmte.model.specification.links import LOGIT
from lmte.model.specification.model import Model, argument_types
from lmte.model.specification.names import Key, Rates, family_of, label
from lmte.runtime.blas import single_threaded_blas

# A model with a smaller share than this may lack a standard error without costing the average its own.
_NEGLIGIBLE_SHARE = 0.01
# An average carries the warnings of its best model, and those of models that hold this much weight together.
_WARNING_SHARE = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class AverageRecord:
    """The model-averaged `estimates` and `abundance`, with the models' `warnings`. `Average`
    explains them.
    """

    estimates: pd.DataFrame
    abundance: pd.DataFrame
    warnings: tuple[str, ...]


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
        for fit, problem, share in zip(fits, problems, weight):
            rows = averaging_rows(fit, problem, share)
            estimates.append(rows(_common_quantities(problem, families, products)))
            abundances.append(rows(periods := problem.abundance()))
            introduced.append(rows(introduced_abundance(problem, periods)))
    table, support = weighted_average(estimates, weight)
    fixed_alike = table.se < 1e-12
    abundance = _by_period(abundances, weight, problems[0].data, ("available", "alive"))
    if len(introduced[0]):
        abundance = abundance.join(_by_period(introduced, weight, problems[0].data, RELEASES))
    return AverageRecord(
        table.frame().assign(**support)[~fixed_alike], abundance, tuple(carried_warnings(ranking))
    )


def carried_warnings(ranking: Ranking) -> Iterator[str]:
    """Yield the warnings that hold for an average, each in the words of the heaviest model that has it."""
    fits, weights = weighted_fits(ranking)
    by_code: dict[str, dict[str, float]] = {}
    texts: dict[str, str] = {}
    for name, fit, weight in zip(ranking.fits, fits, weights):
        for record, text in zip(details_of(fit).warnings, fit.warnings):
            by_code.setdefault(record.code, {})[name] = weight
            texts.setdefault(record.code, text)
    for code, weight_by_name in by_code.items():
        (name, *others), share = weight_by_name, sum(weight_by_name.values())
        if share >= _WARNING_SHARE or ranking.fits[name] is fits[0]:
            models = f"{name} and {len(others)} more" if others else name
            yield f"{models}, with {share:.0%} of the weight: {texts[code]}"


def _by_period(
    rows: list[pd.DataFrame], weight: np.ndarray, data: Data, pair: tuple[str, str]
) -> pd.DataFrame:
    """Average tables whose rows alternate the `pair` of quantities, and return a row for each period."""
    table, support = weighted_average(rows, weight)
    extra = {f"{what}_{name}": support[name][i::2] for i, what in enumerate(pair) for name in support}
    return abundance_frame(table, data, pair).assign(**extra)


def averaging_rows(
    fit: FitRecord, problem: Problem, share: float
) -> Callable[[list[Quantity]], pd.DataFrame]:
    """Return a function that gives one model's estimates of some quantities, as `weighted_average` takes
    them.

    A quantity that the fit reports keeps the interval that it has there, with any allowance. The others of a
    model with a negligible `share` of the weight are not worth a profile.
    """
    delta_method, details = (
        delta_method_at(fit, problem, "wald" if share < _NEGLIGIBLE_SHARE else None),
        details_of(fit),
    )
    reported = {
        row.value: (table.lower[i], table.upper[i], table.method[i])
        for rows, table in ((problem.abundance(), details.abundance), (problem.quantities, details.estimates))
        for i, row in enumerate(rows)
    }

    def rows_of(quantities: list[Quantity]) -> pd.DataFrame:
        table, flags = delta_method.table(
            [row._replace(keeps_wald=row.value in reported) for row in quantities]
        )
        for i, row in enumerate(quantities):
            if row.value in reported:
                table.lower[i], table.upper[i], table.method[i] = reported[row.value]
        scales = {"link": table.link, "floor": table.floor, "ceiling": table.ceiling}
        is_wald = (table.method == WALD) & (fit.settings.ci == "wald")
        rows = table.widened(fit.c_hat).frame()
        rows = rows.assign(**scales, present=1, confounded=flags.confounded, wald=is_wald)
        if fit.settings.penalty is None:
            # Nothing settles a confounded value then: it is wherever the search stopped.
            rows.loc[flags.confounded, "estimate"] = np.nan
        return rows

    return rows_of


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
        links = {family: entry.link for family, entry in argument_types(model).items()}
        quantities += [
            Quantity(name, value, links.get(family_of(name), LOGIT)) for name, value in named.items()
        ]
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
    variance is unconditional: it adds the spread between models to the variance within them. The interval is
    from the models' tail areas, unless theirs are all Wald's under ci="wald". `tables` come from
    `averaging_rows`.
    """
    longest_first = sorted(tables, key=len, reverse=True)
    names = list(dict.fromkeys(name for table in longest_first for name in table.index))
    estimate, se, lower, upper, link, floor, ceiling, confounded, present, wald = (
        np.array([table[column].reindex(names) for table in tables], dtype=float)
        for column in (*COLUMNS, "link", "floor", "ceiling", "confounded", "present", "wald")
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
    has_limits = ~np.isnan(lower) & ~np.isnan(upper)
    by_tails = (mean(wald == 0) > _NEGLIGIBLE_SHARE) & (mean(~has_limits) <= _NEGLIGIBLE_SHARE)
    table.method[by_tails], with_limits = TAIL_AREAS, np.nan_to_num(shares * has_limits)
    table.lower[by_tails] = np.minimum(-averaged_upper(-estimate, -lower, with_limits), centre)[by_tails]
    table.upper[by_tails] = np.maximum(averaged_upper(estimate, upper, with_limits), centre)[by_tails]
    table.upper[mean(upper == np.inf) > _NEGLIGIBLE_SHARE] = np.inf
    return table, {"weight": support, "confounded": mean(confounded)}
