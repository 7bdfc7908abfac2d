"""The parametric bootstrap refits the model to data simulated from its estimates."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import LinkedCounts
from lmte.errors import LmteWarning, ModelError
from lmte.fitting.custom import fit_linked
from lmte.fitting.fit import fit_quietly
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord, Settings, details_of, encode_settings
from lmte.inference.checks.goodness_of_fit import GoodnessOfFit, freeman_tukey
from lmte.inference.execution.checkpoint import JsonDict, work_in
from lmte.inference.execution.replicates import attempt, generator_for, run_replicates
from lmte.inference.refitting import fitted_problem, require_converged
from lmte.model.specification.links import IDENTITY
from lmte.model.specification.parameter_types import PAPER_SIGMA
from lmte.model.specification.time_trend import (
    COUNTED_TIME,
    ELAPSED_TIME,
    has_elapsed_time,
    with_counted_time,
)
from lmte.observation.encoding import encode_data, encode_model


class BootstrapRecord:
    """The fits to data simulated from a fit."""

    def __init__(self, fit: FitRecord, records: list[JsonDict]) -> None:
        self._fit = fit
        numbered = dict(enumerate(records, start=1))
        self._fitted = {i: record for i, record in numbered.items() if "failure" not in record}
        self._failures = {i: record["failure"] for i, record in numbered.items() if "failure" in record}
        if len(self._fitted) < 2:
            reason = next(iter(self._failures.values()), "give more replicates")
            raise ModelError(
                f"Only {len(self._fitted)} of {len(records)} simulations could be fitted: {reason}"
            )

    @property
    def replicates(self) -> pd.DataFrame:
        """Return the estimates, with a row for each simulation that was fitted."""
        estimates = {i: record["estimates"] for i, record in self._fitted.items()}
        rows = {i: {name: row[0] for name, row in estimates[i].items()} for i in estimates}
        table = pd.DataFrame.from_dict(rows, orient="index", dtype=float)
        return table.reindex(columns=self._fit.estimates.index).rename_axis("replicate")

    @property
    def failures(self) -> pd.Series:
        """Return the reason why each of the other simulations was not fitted."""
        return pd.Series(self._failures, name="reason", dtype=object).rename_axis("replicate")

    @property
    def estimates(self) -> pd.DataFrame:
        """Return the fit's estimates with bootstrap standard errors, 95% percentile intervals and bias.

        A confounded parameter has none: every refit puts it in the same place, which would pass for
        precision.
        """
        draws, estimate = self.replicates, self._fit.estimates["estimate"]
        draws.loc[:, self._fit.estimability["confounded"]] = np.nan
        table = details_of(self._fit).estimates
        lower = draws.quantile(0.025).clip(lower=np.where(table.link == IDENTITY, -np.inf, table.floor))
        columns = {"se": draws.std(), "lower": lower, "upper": draws.quantile(0.975)}
        return pd.DataFrame({"estimate": estimate, **columns, "bias": draws.mean() - estimate})

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Test the fit by comparing its Freeman-Tukey statistic with those of the simulations."""
        simulated = np.array([record["discrepancy"] for record in self._fitted.values()], dtype=float)
        observed = freeman_tukey(self._fit)
        p_value = float(1 + np.sum(simulated >= observed)) / (1 + len(simulated))
        c_hat = observed / float(simulated.mean())
        return GoodnessOfFit(observed, p_value, c_hat, simulated, len(self._failures))


def simulated_from(bootstrap: BootstrapRecord) -> FitRecord:
    """Return the fit from which a bootstrap simulated its data."""
    return bootstrap._fit


def fit_to_repeat(fit: FitRecord, checkpoint: Any) -> FitRecord:
    """Return the fit that a bootstrap simulates from: this one, unless the checkpoint needs another.

    A checkpoint that records no `penalty` was begun with the paper's as the default, and one that records no
    `Time` with that as a count. To continue it, the model is fitted again in that way.
    """
    if not (work := work_in(checkpoint)) or not fit.converged:
        return fit
    model, settings = fit.model, fit.settings
    paper = replace(settings, penalty=PAPER_SIGMA, centring=None)
    is_older = "penalty" not in work and work.get("settings") == encode_settings(replace(paper, ci="wald"))
    if settings.penalty == "auto" and is_older:
        message = (
            f"{checkpoint} was begun with penalty={PAPER_SIGMA}, and goes on with a fit under that penalty."
        )
        warnings.warn(message, LmteWarning, stacklevel=3)
        settings = paper
    if _has_elapsed_time(fit) and "Time" not in work:
        warnings.warn(f"{checkpoint} {COUNTED_TIME}", LmteWarning, stacklevel=3)
        model = with_counted_time(model, fit.data.design)
    return fit if (model, settings) == (fit.model, fit.settings) else _refit(fit.data, model, settings)


def _has_elapsed_time(fit: FitRecord) -> bool:
    return not isinstance(fit.data, LinkedCounts) and has_elapsed_time(fit.model, fit.data.design)


def refit_simulations(fit: FitRecord, replicates: int, seed: int, **running: Any) -> list[JsonDict]:
    """Simulate data from the fit, and return the refit of each. `running` is for `run_replicates`."""
    problem = fitted_problem(require_converged(fit))
    # What the data settled, such as whether marks are ever linked, stays settled in every refit.
    model = problem.plan.model if isinstance(problem, Problem) else fit.model
    # Only the refits' estimates are used, so they take the cheapest intervals.
    settings = replace(fit.settings, ci="wald")
    identity: JsonDict = {
        "bootstrap": encode_data(fit.data),
        "model": encode_model(fit.model),
        "settings": encode_settings(settings),
        "seed": seed,
    }
    if _has_elapsed_time(fit):
        identity |= ELAPSED_TIME
    if not (work := work_in(running.get("checkpoint"))) or "penalty" in work:
        identity["penalty"] = fit.settings.penalty
    task = partial(_replicate, problem.simulator(details_of(fit).theta), model, settings, seed)
    return run_replicates(task, replicates, seed, identity, **running)


def _replicate(
    simulator: Callable[[np.random.Generator], Any], model: Any, settings: Settings, seed: int, number: int
) -> JsonDict:
    """Simulate and refit one data set."""
    return attempt(
        lambda: _refit(simulator(generator_for(seed, number)), model, settings),
        lambda fit: {"discrepancy": freeman_tukey(fit)},
    )


def _refit(data: Any, model: Any, settings: Settings) -> FitRecord:
    """Fit a model to other data with the settings of an earlier fit."""
    if isinstance(data, LinkedCounts):
        return fit_linked(data, model, settings)
    # penalty="auto" is settled afresh, since that is part of what is being repeated.
    options = {name: value for name, value in vars(settings).items() if name != "centring"}
    return fit_quietly(data, model, **options)
