"""Simulation studies."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.data.design import as_design
from lmte.data.protocol import Protocol, changes_of
from lmte.errors import DataError, LmteWarning, ModelError
from lmte.fitting.fit import checked_penalty, checked_starts, fit_quietly
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.record.tables import COLUMNS
from lmte.inference.execution.checkpoint import work_in
from lmte.inference.execution.replicates import Record, attempt, generator_for, run_replicates
from lmte.inference.selection.ranking import distinct_names, named_models
from lmte.model.parameters.class_order import in_order
from lmte.model.parameters.given_values import as_mapping
from lmte.model.parameters.implied import with_implied
from lmte.model.parameters.last_interval import last_product
from lmte.model.specification.model import (
    Model,
    as_model,
    check_design,
    require_choice,
)
from lmte.model.specification.names import (
    family_of,
    is_coefficient,
    split_coefficient,
    split_name,
    split_product,
)
from lmte.model.specification.parameter_types import PAPER_SIGMA
from lmte.observation.encoding import encode_design, encode_model
from lmte.observation.plan import KINDS, make_plan
from lmte.observation.simulation import TruePopulation, true_population

_LEVELS = ["design", "protocol", "kind", "model"]
_OPTIONS = ("penalty", "method", "engine", "starts", "conditional")


@dataclass(frozen=True)
class Scenario:
    """One design and kind of data, ready to simulate."""

    design_name: str
    protocol_name: str
    population: TruePopulation

    def settled(self, model: Model) -> Model:
        """What a model leaves to the data follows the truth, so that every replicate fits the same one."""
        kind, chains = self.population.kind, self.population.chains
        values = {
            family: [list(chain.rates[family].values()) for chain in chains] for family in kind.families
        }
        return KINDS[kind.name].settled(model, [], values)

    def true_value(self, name: str) -> float:
        """What a row of estimates aims at; NaN if it covers several different true values, or none."""
        chains, groups = self.population.chains, self.population.groups
        space, design = chains[0].space, chains[0].design
        numbered = in_order(space, [chain.rates for chain in chains])
        rates: list[Any] = [with_implied(space.model, design, own) for own in numbered]
        slopes = self.population.slopes
        if is_coefficient(name):
            # These functions take their units from the sample, and so differ between replicates.
            return math.nan if re.search(r"\b(scale|poly|bs)\(", name) else slopes.get(name, math.nan)
        if any(slope and family_of(name) == split_coefficient(own)[0] for own, slope in slopes.items()):
            # A fit reports it at the mean of the animals seen, which differs between replicates.
            return math.nan
        if product := split_product(name):
            survival, mover = map(family_of, product[:2])
            last = (design.n_periods - 1,)
            known = [own for own in rates if last in own.get(mover, ()) and last in own["phi"]]
            return _common([last_product(own, survival, mover, design) for own in known])
        family, indices = split_name(name)
        if family == "N":
            return float(sum(self.population.sizes[cell.group] for cell in space.named_cells(name, groups)))
        rates = [own | self.population.kind.derived(own) for own in rates]
        cells = space.named_cells(name, groups, strict=False)
        if family == "gamma" and indices[:1] != ("1",):
            cells = [cell for cell in cells if cell.at != (1,)]
        cells = [cell for cell in cells if cell.at not in design.skipped and family in rates[cell.group]]
        return _common([rates[cell.group][family].get(cell.key, math.nan) for cell in cells])


def _common(values: list[float]) -> float:
    return values[0] if values and np.ptp(values) < 1e-12 else math.nan


class StudyRecord:
    def __init__(
        self, scenarios: list[Scenario], models: list[str], records: list[Record], levels: list[str]
    ) -> None:
        self._levels, self._replicates = levels, len(records)
        cases = [(scenario, model) for scenario in scenarios for model in models]
        keys = [
            (scenario.design_name, scenario.protocol_name, scenario.population.kind.name, model)
            for scenario, model in cases
        ]
        failures, doubts, fits, truths = [], [], [], list[float]()
        for position, (scenario, _) in enumerate(cases):
            true_value = cache(scenario.true_value)
            for number, record in enumerate(records, start=1):
                result = record["fits"][position]
                if "failure" in result:
                    failures.append((*keys[position], number, result["failure"]))
                doubts += [(*keys[position], number, *doubt) for doubt in result.get("warnings", ())]
                fits.append((position, number, result.get("estimates", {})))
                truths += map(true_value, fits[-1][2])
        positions, numbers, estimates = zip(*fits)
        rows = list(map(len, estimates))
        values = np.array([row for own in estimates for row in own.values()], dtype=float).reshape(-1, 4)
        labels = pd.DataFrame(keys, columns=_LEVELS).take(np.repeat(positions, rows)).reset_index(drop=True)
        self._estimates = labels.assign(
            replicate=np.repeat(numbers, rows),
            parameter=np.array([name for own in estimates for name in own], dtype=object),
            truth=np.array(truths, dtype=np.float64),
            **dict(zip(COLUMNS, values.T)),
        )
        self._failures = pd.DataFrame(failures, columns=[*_LEVELS, "replicate", "reason"])
        self._warnings = pd.DataFrame(doubts, columns=[*_LEVELS, "replicate", "topic", "warning"])
        if "protocol" not in levels:
            for table in (self._estimates, self._failures, self._warnings):
                del table["protocol"]

    @property
    def estimates(self) -> pd.DataFrame:
        """Every estimate of every fit that converged."""
        return self._estimates.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """Every fit that did not, with the reason."""
        return self._failures.copy()

    @property
    def warnings(self) -> pd.DataFrame:
        """Every warning that named N, of the fits that converged."""
        return self._warnings.copy()

    @property
    def table(self) -> pd.DataFrame:
        """By parameter: mean, bias, coverage and interval width, with Monte Carlo errors (`_mcse`).

        `failed` counts the replicates without an estimate. An estimate without an interval does not cover.
        """
        return self._table.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = self._estimates
        covered = ((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])).astype(float)
        rows = rows.assign(covered=covered.where(rows["truth"].notna()), width=rows["upper"] - rows["lower"])
        groups = rows.groupby([*self._levels, "parameter"], sort=False)
        fitted, truth, mean, coverage = (
            groups.size(),
            groups["truth"].first(),
            groups["estimate"].mean(),
            groups["covered"].mean(),
        )
        return pd.DataFrame(
            {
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
        )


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
) -> tuple[list[Scenario], list[str], list[Record], list[str]]:
    """What a `StudyRecord` is made of. `running` holds the arguments of `run_replicates`."""
    model = as_model(model)
    designs = (
        {str(name): as_design(own) for name, own in design.items()}
        if isinstance(design, Mapping)
        else {"": as_design(design)}
    )
    kinds, models = (
        [kind] if isinstance(kind, str) else list(dict.fromkeys(kind)),
        named_models(model if fit is None else fit),
    )
    protocols = protocol if isinstance(protocol, Mapping) else {"": protocol}
    scenarios = [
        Scenario(name, str(label), true_population(own, model, truth, own_kind, by, own_protocol))
        for name, own in designs.items()
        for label, own_protocol in protocols.items()
        for own_kind in kinds
    ]
    _check(scenarios, models, options)
    options, identity = _with_penalty(options, running["checkpoint"])
    identity |= {
        "designs": {name: encode_design(own) for name, own in designs.items()},
        "model": encode_model(model),
        "truth": as_mapping(truth),
        "kinds": kinds,
        "fit": [encode_model(own) for own in models],
        "by": by,
        "seed": running["seed"],
    }
    if (changes := {str(name): changes_of(own or Protocol()) for name, own in protocols.items()}) != {"": {}}:
        identity["protocols"] = changes
    task = partial(_replicate, scenarios, models, options, running["seed"])
    records = run_replicates(task, identity=identity, **running)
    varied = [
        isinstance(design, Mapping),
        isinstance(protocol, Mapping),
        not isinstance(kind, str),
        not isinstance(fit, Model | None),
    ]
    return (
        scenarios,
        distinct_names(models),
        records,
        [level for level, shown in zip(_LEVELS, varied) if shown],
    )


def _with_penalty(options: dict[str, Any], checkpoint: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the fits, and how a checkpoint knows them.

    A checkpoint with no `penalty` of its own is from when the default was the paper's, and goes on with that.
    """
    work, others = work_in(checkpoint), {name: own for name, own in options.items() if name != "penalty"}
    if "penalty" in work or not isinstance(work.get("options"), dict):
        return options, {"options": others, "penalty": checked_penalty(options.get("penalty", "auto"))}
    had = {name: own for name, own in work["options"].items() if name == "penalty"}
    if not had.get("penalty", PAPER_SIGMA) == options.get("penalty", PAPER_SIGMA) == PAPER_SIGMA:
        return options, {"options": options}
    if "penalty" not in options:
        message = f"{checkpoint} was begun with penalty={PAPER_SIGMA}, and goes on with it."
        warnings.warn(message, LmteWarning, stacklevel=4)
    return options | {"penalty": PAPER_SIGMA}, {"options": others | had}


def _check(scenarios: list[Scenario], models: list[Model], options: dict[str, Any]) -> None:
    """A mistake in the call is an error now, not a failure in every replicate."""
    if not scenarios or not models:
        raise ModelError("A study needs at least one design, one kind of data and one model to fit.")
    for name in options:
        require_choice("An option of the fits", name, _OPTIONS)
    checked_penalty(options.get("penalty"))
    checked_starts(options.get("starts", 1))
    for scenario in scenarios:
        data = scenario.population.draw(generator_for(0))
        for model in models:
            check_design(model, data.design)
            with suppress(DataError):
                make_plan(
                    data,
                    model,
                    options.get("method", "auto"),
                    options.get("engine", "auto"),
                    options.get("conditional", False),
                )


def _replicate(
    scenarios: list[Scenario], models: list[Model], options: dict[str, Any], seed: int, number: int
) -> Record:
    fits = []
    for position, scenario in enumerate(scenarios):
        data = scenario.population.draw(generator_for(seed, number, position))
        for model in models:
            fits.append(attempt(partial(fit_quietly, data, scenario.settled(model), **options), _doubts))
    return {"fits": fits}


def _doubts(fit: FitRecord) -> Record:
    return {
        "warnings": [
            [record.topic, record.text] for record in details_of(fit).warnings if record.concerns_size
        ]
    }
