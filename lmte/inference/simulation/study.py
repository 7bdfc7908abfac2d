"""A simulation study fits models to many simulated data sets, and measures bias and coverage."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.data.design import Design, as_design
from lmte.data.protocol import Protocol, changes_of
from lmte.errors import DataError, LmteWarning, ModelError
from lmte.fitting.fit import checked_ci, checked_penalty, checked_starts, fit_quietly
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.record.tables import COLUMNS
from lmte.inference.execution.checkpoint import JsonDict, work_in
from lmte.inference.execution.replicates import attempt, generator_for, run_replicates
from lmte.inference.selection.ranking import distinct_names, named_models
from lmte.model.parameters.class_order import in_order
from lmte.model.parameters.given_values import as_mapping
from lmte.model.parameters.implied import with_implied
from lmte.model.parameters.last_interval import last_product
from lmte.model.specification.model import Model, as_model, check_design, require_choice
from lmte.model.specification.names import (
    family_of,
    is_coefficient,
    split_coefficient,
    split_name,
    split_product,
)
from lmte.model.specification.parameter_types import PAPER_SIGMA
from lmte.model.specification.time_trend import (
    COUNTED_TIME,
    ELAPSED_TIME,
    has_elapsed_time,
    with_counted_time,
)
from lmte.observation.encoding import encode_design, encode_model
from lmte.observation.plan import kind_named, make_plan
from lmte.observation.simulation import TruePopulation, true_population

_LEVELS = ["design", "protocol", "kind", "model"]
_OPTIONS = ("penalty", "method", "engine", "starts", "conditional", "ci")


@dataclass(frozen=True)
class Scenario:
    """One design, protocol and kind of data, with the true population from which to simulate."""

    design_name: str
    protocol_name: str
    population: TruePopulation

    def settled(self, model: Model) -> Model:
        """Return the model with every "auto" settled by the truth, so that all replicates fit one model."""
        kind, chains = self.population.kind, self.population.chains
        values = {name: [list(chain.rates[name].values()) for chain in chains] for name in kind.families}
        if "state_known" in chains[0].space.families:
            values["state_known"] = []
        return kind_named(kind.name, chains[0].design).settled(model, [], values)

    @cached_property
    def _true_rates(self) -> list[Any]:
        """Return each group's true values, implied and derived ones too, with the classes in a
        fit's order.
        """
        chains, derived = self.population.chains, self.population.kind.derived
        numbered = in_order(chains[0].space, [chain.rates for chain in chains])
        by_group: list[Any] = [
            with_implied(chains[0].space.model, chains[0].design, rates) for rates in numbered
        ]
        return [rates | derived(rates) for rates in by_group]

    def true_value(self, name: str) -> float:
        """Return the true value of a row of estimates, given its name.

        The row is a slope, a last interval's product, N, or some cells of a family. The result is NaN if
        those cells differ in the truth, or if the truth has no such value. A constant gamma is that of the
        periods after the first.
        """
        chains, groups = self.population.chains, self.population.groups
        space, design, slopes = chains[0].space, chains[0].design, self.population.slopes
        by_group = self._true_rates
        if is_coefficient(name):
            # These functions take their units from the sample, and so differ between replicates.
            is_scaled = re.search(r"\b(scale|poly|bs)\(", split_coefficient(name)[1])
            return math.nan if is_scaled else slopes.get(name, math.nan)
        if any(slope and family_of(name) == split_coefficient(term)[0] for term, slope in slopes.items()):
            # A fit reports it at the mean of the animals seen, which differs between replicates.
            return math.nan
        if product := split_product(name):
            survival, mover = map(family_of, product[:2])
            last = (design.n_periods - 1,)
            known = [rates for rates in by_group if last in rates.get(mover, ()) and last in rates["phi"]]
            return _common_value([last_product(rates, survival, mover, design) for rates in known])
        family, indices = split_name(name)
        if family == "N":
            return float(sum(self.population.sizes[cell.group] for cell in space.named_cells(name, groups)))

        cells = space.named_cells(name, groups, strict=False)
        if family == "gamma" and indices[:1] != ("1",):
            cells = [cell for cell in cells if cell.at != (1,)]
        cells = [cell for cell in cells if cell.at not in design.skipped and family in by_group[cell.group]]
        return _common_value([by_group[cell.group][family].get(cell.key, math.nan) for cell in cells])


def _common_value(values: list[float]) -> float:
    """Return the value that all share, or NaN if they differ or there is none."""
    return values[0] if values and np.ptp(values) < 1e-12 else math.nan


class StudyRecord:
    """The estimates, failures and warnings of every replicate of a simulation study."""

    def __init__(
        self, scenarios: list[Scenario], models: list[str], records: list[JsonDict], levels: list[str]
    ) -> None:
        """Tabulate the `records` of the replicates. `levels` are the columns in which the cases differ."""
        self._levels, self._replicates = levels, len(records)
        fits, estimates, truths, failures, warned = [], [], list[float](), [], []
        for position, (scenario, model) in enumerate(itertools.product(scenarios, models)):
            case = (scenario.design_name, scenario.protocol_name, scenario.population.kind.name, model)
            true_value = cache(scenario.true_value)
            for number, record in enumerate(records, start=1):
                result = record["fits"][position]
                if "failure" in result:
                    failures.append((*case, number, result["failure"]))
                warned += [(*case, number, *warning) for warning in result.get("warnings", ())]
                fits.append((*case, number))
                estimates.append(result.get("estimates", {}))
                truths += map(true_value, estimates[-1])
        labels = [*_LEVELS, "replicate"]
        # Each fit's labels are repeated for its estimates, which is faster than a tuple for each row.
        rows = pd.DataFrame(fits, columns=labels).take(np.repeat(range(len(fits)), list(map(len, estimates))))
        values = np.array([row for fit in estimates for row in fit.values()], dtype=float).reshape(-1, 4)
        self._estimates = rows.reset_index(drop=True).assign(
            parameter=np.array([name for fit in estimates for name in fit], dtype=object),
            truth=np.array(truths, dtype=float),
            **dict(zip(COLUMNS, values.T)),
        )
        self._failures = pd.DataFrame(failures, columns=[*labels, "reason"])
        self._warnings = pd.DataFrame(warned, columns=[*labels, "topic", "warning"])
        if "protocol" not in levels:
            for table in (self._estimates, self._failures, self._warnings):
                del table["protocol"]

    @property
    def estimates(self) -> pd.DataFrame:
        """Return every estimate of every fit that converged."""
        return self._estimates.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """Return every fit that failed or did not converge, with the reason."""
        return self._failures.copy()

    @property
    def warnings(self) -> pd.DataFrame:
        """Return every warning about N, of the fits that converged."""
        return self._warnings.copy()

    @property
    def table(self) -> pd.DataFrame:
        """Return each parameter's mean, bias, coverage and interval width, with Monte Carlo errors (`_mcse`).

        `failed` counts the replicates without an estimate. An estimate without an interval does not cover.
        """
        return self._table.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = self._estimates
        covered = ((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])).astype(float)
        rows = rows.assign(covered=covered.where(rows["truth"].notna()), width=rows["upper"] - rows["lower"])
        groups = rows.groupby([*self._levels, "parameter"], sort=False)
        fitted, truth = groups.size(), groups["truth"].first()
        mean, coverage = groups["estimate"].mean(), groups["covered"].mean()
        columns = {
            "truth": truth,
            "mean": mean,
            "bias": mean - truth,
            "bias_mcse": groups["estimate"].sem(),
            "sd": groups["estimate"].std(),
            "coverage": coverage,
            "coverage_mcse": (coverage * (1 - coverage) / fitted) ** 0.5,
            "width": groups["width"].mean(),
            "width_mcse": groups["width"].sem(),
            "fitted": fitted,
            "failed": self._replicates - fitted,
        }
        return pd.DataFrame(columns)


def run_study(
    design: Any,
    model: Model | None,
    truth: Any,
    kind: Any,
    fit: Any,
    by: str,
    protocol: Any,
    options: dict[str, Any],
    **running: Any,
) -> tuple[list[Scenario], list[str], list[JsonDict], list[str]]:
    """Run the replicates of `lmte.study`, and return the arguments of a `StudyRecord`.

    `running` holds the arguments of `run_replicates`.
    """
    model = as_model(model)
    schedules = design if isinstance(design, Mapping) else {"": design}
    designs = {str(name): as_design(schedule) for name, schedule in schedules.items()}
    protocols = protocol if isinstance(protocol, Mapping) else {"": protocol}
    kinds = [kind] if isinstance(kind, str) else list(dict.fromkeys(kind))
    models = named_models(model if fit is None else fit)
    scenarios = [
        Scenario(name, str(label), true_population(designs[name], model, truth, kind_name, by, plan))
        for name, (label, plan), kind_name in itertools.product(designs, protocols.items(), kinds)
    ]
    _check_call(scenarios, models, options)
    ci = _settled_ci(options, running["checkpoint"])
    others = {name: value for name, value in options.items() if name != "ci"}
    options, identity = _with_penalty(others, running["checkpoint"])
    options |= {"ci": ci}
    identity |= {} if ci == "wald" else {"ci": ci}
    if any(has_elapsed_time(each, design) for each in models for design in designs.values()):
        models, identity = _with_time(models, designs.values(), running["checkpoint"], identity)
    identity |= {
        "designs": {name: encode_design(designs[name]) for name in designs},
        "model": encode_model(model),
        "truth": as_mapping(truth),
        "kinds": kinds,
        "fit": list(map(encode_model, models)),
        "by": by,
        "seed": running["seed"],
    }
    changes = {str(name): changes_of(plan or Protocol()) for name, plan in protocols.items()}
    if changes != {"": {}}:
        identity["protocols"] = changes
    task = partial(_replicate, scenarios, models, options, running["seed"])
    records = run_replicates(task, identity=identity, **running)
    is_varied = [isinstance(design, Mapping), isinstance(protocol, Mapping)]
    is_varied += [not isinstance(kind, str), not isinstance(fit, Model | None)]
    return scenarios, distinct_names(models), records, list(itertools.compress(_LEVELS, is_varied))


def _settled_ci(options: dict[str, Any], checkpoint: Any) -> str:
    """Return the `ci` of the fits: the one asked for, or else the checkpoint's, or else "auto".

    A checkpoint that records none holds Wald intervals, which must not be mixed with others.
    """
    if "ci" in options or not (work := work_in(checkpoint)):
        return checked_ci(options.get("ci", "auto"))
    if "ci" not in work:
        warnings.warn(
            f"{checkpoint} was begun with ci='wald', and goes on with it.", LmteWarning, stacklevel=4
        )
    return checked_ci(work.get("ci", "wald"))


def _with_time(
    models: list[Model], designs: Iterable[Design], checkpoint: Any, identity: JsonDict
) -> tuple[list[Model], JsonDict]:
    """Return the models and the checkpoint's identity, with the meaning of `Time` that it was begun with."""
    if not (work := work_in(checkpoint)) or "Time" in work:
        return models, identity | ELAPSED_TIME
    warnings.warn(f"{checkpoint} {COUNTED_TIME}", LmteWarning, stacklevel=4)
    for design in designs:
        models = [with_counted_time(model, design) for model in models]
    return models, identity


def _with_penalty(options: dict[str, Any], checkpoint: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options of the fits, and the part of the checkpoint's identity that records them.

    A checkpoint that records no `penalty` was begun with the paper's as the default, and goes on with that.
    Its identity is kept in its old form, with any penalty among the options, so that it still matches. If
    another penalty is asked for, the identity differs and the checkpoint is refused.
    """
    work, others = work_in(checkpoint), {name: value for name, value in options.items() if name != "penalty"}
    if "penalty" in work or not isinstance(work.get("options"), dict):
        return options, {"options": others, "penalty": checked_penalty(options.get("penalty", "auto"))}
    recorded = {name: value for name, value in work["options"].items() if name == "penalty"}
    if not recorded.get("penalty", PAPER_SIGMA) == options.get("penalty", PAPER_SIGMA) == PAPER_SIGMA:
        return options, {"options": options}
    if "penalty" not in options:
        message = f"{checkpoint} was begun with penalty={PAPER_SIGMA}, and goes on with it."
        warnings.warn(message, LmteWarning, stacklevel=4)
    return options | {"penalty": PAPER_SIGMA}, {"options": others | recorded}


def _check_call(scenarios: list[Scenario], models: list[Model], options: dict[str, Any]) -> None:
    """Raise a mistake in the call as an error at once, so that it does not fail every replicate."""
    if not scenarios or not models:
        raise ModelError("A study needs at least one design, one kind of data and one model to fit.")
    for name in options:
        require_choice("An option of the fits", name, _OPTIONS)
    checked_penalty(options.get("penalty"))
    checked_starts(options.get("starts", 1))
    method, engine = options.get("method", "auto"), options.get("engine", "auto")
    for scenario in scenarios:
        data = scenario.population.draw(generator_for(0))
        for model in models:
            check_design(model, data.design)
            # A fault of these data alone need not recur in other replicates.
            with suppress(DataError):
                make_plan(data, model, method, engine, options.get("conditional", False))


def _replicate(
    scenarios: list[Scenario], models: list[Model], options: dict[str, Any], seed: int, number: int
) -> JsonDict:
    """Simulate one data set of each scenario, and fit every model to it."""
    fits = []
    for position, scenario in enumerate(scenarios):
        data = scenario.population.draw(generator_for(seed, number, position))
        for model in models:
            fitting = partial(fit_quietly, data, scenario.settled(model), **options)
            fits.append(attempt(fitting, _warnings_about_n))
    return {"fits": fits}


def _warnings_about_n(fit: FitRecord) -> JsonDict:
    about_n = [warning for warning in details_of(fit).warnings if warning.concerns_size]
    return {"warnings": [[warning.topic, warning.text] for warning in about_n]}
