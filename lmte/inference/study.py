"""Simulation studies."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import Design, Groups
from lmte.data.design import as_design
from lmte.engines.likelihood import make_plan
from lmte.errors import ConvergenceWarning, DataError, ModelError
from lmte.fitting.fit import checked_penalty, checked_starts, fit_quietly
from lmte.fitting.tables import COLUMNS
from lmte.inference.compare import distinct_names, named_models
from lmte.inference.running import Record, attempt, generator_for, run_replicates
from lmte.model.common import with_implied
from lmte.model.encoding import encode_design, encode_model
from lmte.model.families import family_of, named_cells
from lmte.model.parameters import last_product
from lmte.model.process import Chain
from lmte.model.simulation import draw, true_chains
from lmte.model.spec import FAMILIES, Model, as_model, require_choice, split_name
from lmte.model.truth import as_mapping

_LEVELS = ["design", "kind", "model"]
_OPTIONS = ("penalty", "method", "engine", "starts", "conditional")


@dataclass(frozen=True)
class Scenario:
    """One design and kind of data, ready to simulate."""

    design_name: str
    kind: str
    model: Model
    chains: list[Chain]
    sizes: list[int]
    groups: list[str | None]
    by: str

    def simulate(self, generator: np.random.Generator) -> Any:
        samples = [draw(chain, size, self.kind, generator) for chain, size in zip(self.chains, self.sizes)]
        return samples[0] if self.groups[0] is None else Groups(dict(zip(self.groups, samples)), self.by)

    def settled(self, model: Model) -> Model:
        """Whether marks are ever linked follows the truth, so that every replicate fits the same model."""
        if self.kind != "two-mark" or model.linked != "auto":
            return model
        ever = any(value != 0 for chain in self.chains for value in chain.rates["linked"].values())
        return model._with(linked="constant" if ever else 0.0)

    def true_value(self, name: str) -> float:
        """What a row of estimates aims at; NaN if it covers several different true values, or none."""
        design = self.chains[0].design
        rates: list[Any] = [with_implied(self.model, design, chain.rates, FAMILIES) for chain in self.chains]
        if family_of(name) == "product":
            survival, mover = re.findall(r"(\w+)\[", name)
            values = [last_product(own, survival, mover, design) for own in rates if mover in own]
        else:
            family, indices = split_name(name)
            single = family in ("first_only", "second_only")
            cells = named_cells(name.replace(family, "p", 1) if single else name, design, self.groups)
            if family == "N":
                return float(sum(self.sizes[cell.group] for cell in cells))
            cells = [
                cell
                for cell in cells
                if cell.at not in design.skipped
                and (family != "gamma" or cell.at != (1,) or indices[:1] == ("1",))
            ]
            if single:
                values = [
                    (1 - rates[g]["both_marks"][at])
                    * abs((family == "second_only") - rates[g]["first_mark"][at])
                    for g, at in cells
                ]
            else:
                values = [rates[g][family][at] for g, at in cells if family in rates[g]]
        return values[0] if values and max(values) - min(values) < 1e-12 else math.nan


class Study:
    """The results of `lmte.study`."""

    def __init__(
        self, scenarios: list[Scenario], models: list[str], records: list[Record], levels: list[str]
    ) -> None:
        self._levels, self._replicates = levels, len(records)
        cases = [(scenario, model) for scenario in scenarios for model in models]
        rows, failures = [], []
        for position, (scenario, model) in enumerate(cases):
            truth: dict[str, float] = {}
            for number, record in enumerate(records, start=1):
                key, result = (scenario.design_name, scenario.kind, model, number), record["fits"][position]
                if "failure" in result:
                    failures.append((*key, result["failure"]))
                for name, values in result.get("estimates", {}).items():
                    if name not in truth:
                        truth[name] = scenario.true_value(name)
                    rows.append((*key, name, truth[name], *values))
        self._estimates = pd.DataFrame(rows, columns=[*_LEVELS, "replicate", "parameter", "truth", *COLUMNS])
        self._failures = pd.DataFrame(failures, columns=[*_LEVELS, "replicate", "reason"])

    @property
    def estimates(self) -> pd.DataFrame:
        """Every estimate of every fit that converged."""
        return self._estimates.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """Every fit that did not, with the reason."""
        return self._failures.copy()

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

    def plot(self, what: str | None = None, ax: Any = None) -> Any:
        """Boxplots of a family of parameters, with coverage above and interval width below."""
        from lmte import plots

        return plots.study(self, what, ax=ax)

    def _repr_html_(self) -> str:
        from lmte.output.html import study_html

        return study_html(self)

    def __repr__(self) -> str:
        from lmte.output.text import study_summary

        return study_summary(self)


def study(
    design: Design | Sequence[int] | Mapping[str, Any],
    model: Model | None,
    truth: Mapping[str, Any],
    kind: str | Sequence[str] = "batch",
    replicates: int = 100,
    fit: Model | Sequence[Model] | Mapping[str, Model] | None = None,
    seed: int = 1,
    *,
    by: str = "group",
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Simulate many studies, fit each, and tabulate how well the truth is recovered.

    Args:
        design: A design, or a mapping from names to designs to compare.
        model, truth, by: As in `lmte.simulate`.
        kind: A kind of data, or a list of kinds to compare.
        fit: The model or models to fit; by default the one simulated.
        seed: One seed gives the same results however the work is shared out.
        workers: The number of processes; by default one for each core.
        executor: Any `concurrent.futures` executor, or a Dask client, to use instead.
        checkpoint: A file that keeps each finished replicate. The same call again resumes from it.
        progress: Whether to show a progress bar; by default, on a terminal or in a notebook.
        options: The other arguments of `lmte.fit`.
    """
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
    scenarios = [
        Scenario(name, own_kind, model, *true_chains(own, model, truth, own_kind), by)
        for name, own in designs.items()
        for own_kind in kinds
    ]
    _check(scenarios, models, options)
    identity = {
        "designs": {name: encode_design(own) for name, own in designs.items()},
        "model": encode_model(model),
        "truth": as_mapping(truth),
        "kinds": kinds,
        "fit": [encode_model(own) for own in models],
        "options": options,
        "by": by,
        "seed": seed,
    }
    task = partial(_replicate, scenarios, models, options, seed)
    records = run_replicates(task, replicates, seed, identity, workers, executor, checkpoint, progress)
    varied = [isinstance(design, Mapping), not isinstance(kind, str), not isinstance(fit, Model | None)]
    result = Study(
        scenarios, distinct_names(models), records, [level for level, shown in zip(_LEVELS, varied) if shown]
    )
    if len(result._failures):
        total = replicates * len(scenarios) * len(models)
        warnings.warn(
            f"{len(result._failures)} of {total} fits failed; .failures says why.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _check(scenarios: list[Scenario], models: list[Model], options: dict[str, Any]) -> None:
    """A mistake in the call is an error now, not a failure in every replicate."""
    if not scenarios or not models:
        raise ModelError("A study needs at least one design, one kind of data and one model to fit.")
    for name in options:
        require_choice("An option of the fits", name, _OPTIONS)
    checked_penalty(options.get("penalty"))
    checked_starts(options.get("starts", 1))
    for scenario in scenarios:
        data = scenario.simulate(generator_for(0))
        for model in models:
            model._check_design(data.design)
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
        data = scenario.simulate(generator_for(seed, number, position))
        fits += [attempt(partial(fit_quietly, data, scenario.settled(model), **options)) for model in models]
    return {"fits": fits}
