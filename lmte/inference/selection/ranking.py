"""Rank models of the same data by AIC or its variants, and give them Akaike weights."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from lmte.data import Data
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.errors import LmteError, ModelError
from lmte.fitting.fit import announce, fit_quietly
from lmte.fitting.record.fit_record import FitRecord, details_of, effective_model, small_sample_term
from lmte.inference.execution.processes import map_jobs
from lmte.inference.selection.same_models import same_model_labels
from lmte.model.parameters.formula_frames import grouped_for
from lmte.model.parameters.free import grouped
from lmte.model.specification.darroch import model_for
from lmte.model.specification.model import Model, as_model, require_choice
from lmte.model.specification.model_sets import effects_in
from lmte.runtime.progress import progress_bar

CRITERIA = ("aic", "aicc", "qaic", "qaicc")

AnyFit = TypeVar("AnyFit", bound=FitRecord)


def paper_models(**shared: Any) -> list[Model]:
    """Return the paper's six models. `shared` holds what they have in common, such as p="period"."""
    varying = "time", "constant"
    markov = [Model(alpha=alpha, beta=beta, **shared) for beta in varying for alpha in varying]
    return [*markov, Model("random", **shared), Model("none", **shared)]


class Ranking(Generic[AnyFit]):
    """Fits of the same data, in the order of an information criterion. `lmte.compare` has the arguments."""

    def __init__(
        self,
        fits: Iterable[AnyFit],
        criterion: str = "aic",
        sample_size: float | None = None,
        failures: Mapping[str, str] | None = None,
    ) -> None:
        fits, self._failures = list(fits), dict(failures or {})
        _require_comparable(fits)
        self._is_corrected = is_corrected(criterion, sample_size)
        self._sample_size = fits[0].sample_size if sample_size is None else sample_size
        ranked = sorted(fits, key=lambda fit: (not fit.converged, self._score(fit)))
        same = same_model_labels(ranked)
        scores = self._tied_scores(ranked, same)
        # Of the fits of one model, the simplest form leads.
        order = sorted(
            range(len(ranked)),
            key=lambda i: (not ranked[i].converged, scores[i], same[i], ranked[i].n_params),
        )
        self._same, self._scores, ranked = same[order], scores[order], [ranked[i] for i in order]
        self._fits = dict(zip(distinct_names(effective_model(fit) for fit in ranked), ranked))
        if self._is_corrected and math.isinf(self._score(ranked[0])):
            raise ModelError(
                f"AICc needs a sample larger than a model's parameters plus one, and the sample size is "
                f"{self._sample_size:g}. Use simpler models, or criterion='aic'."
            )

    @property
    def fits(self) -> Mapping[str, AnyFit]:
        """Return each fit under its model's name, best first. Those that did not converge come last."""
        return MappingProxyType(self._fits)

    @property
    def failures(self) -> pd.Series:
        """Return the reason why each of the other models could not be fitted."""
        return pd.Series(self._failures, name="reason", dtype=object).rename_axis("model")

    @property
    def criterion(self) -> str:
        """Return the name of what ranks the models: "AIC", "AICc", "QAIC" or "QAICc"."""
        name = "QAIC" if first_fit(self).c_hat > 1 else "AIC"
        return f"{name}c" if self._is_corrected else name

    @property
    def sample_size(self) -> float:
        """Return the sample size that AICc and QAICc use."""
        return self._sample_size

    @property
    def best(self) -> AnyFit:
        """Return the converged fit with the lowest criterion. It is an error if none converged."""
        if not (best := first_fit(self)).converged:
            raise ModelError("No model converged, so none is best. See the warnings of each of .fits.")
        return best

    @property
    def table(self) -> pd.DataFrame:
        """Return a row for each model. `delta_aic` and the Akaike `weight` are from the `criterion`."""
        fits = list(self._fits.values())
        columns = ["n_params", "n_estimable", "loglik", "objective", "penalized_aic", "aic"]
        if fits[0].c_hat > 1:
            columns.append("qaic")
        table = {column: np.array([getattr(fit, column) for fit in fits]) for column in columns}
        table[self.criterion.lower()] = scores = self._scores.copy()
        converged = np.array([fit.converged for fit in fits])
        with np.errstate(invalid="ignore"):
            table["delta_aic"] = np.where(converged, scores - scores[0], np.nan)
            likelihood = np.exp(-0.5 * table["delta_aic"]) / np.bincount(self._same)[self._same]
            table["weight"] = np.nan_to_num(likelihood / np.nansum(likelihood))
        n_and_limits = np.array([_n_with_interval(fit) for fit in fits])
        if not np.isnan(n_and_limits[:, 0]).all():
            table |= zip(("N", "N_lower", "N_upper"), n_and_limits.T)
        return pd.DataFrame(table | {"converged": converged}, pd.Index(list(self._fits), name="model"))

    @property
    def effects(self) -> pd.DataFrame:
        """Return, for each effect that only some models have, their summed `weight` and how many `models`."""
        fits, weights = weighted_fits(self)
        models = [(effective_model(fit), w) for fit, w in zip(fits, weights) if isinstance(fit.model, Model)]
        rows = [(effect, weight, 1) for model, weight in models for effect in effects_in(model)]
        table = pd.DataFrame(rows, columns=["effect", "weight", "models"]).groupby("effect").sum()
        return table[table["models"] < len(fits)].sort_values("weight", ascending=False, kind="stable")

    def _tied_scores(self, fits: list[AnyFit], same: np.ndarray) -> np.ndarray:
        """Return for each fit the lowest score among the fits of its model, which share a label in `same`.

        A form that identifies N comes first, since one that does not can gain by letting N slide.
        """
        best: dict[int, tuple[bool, float]] = {}
        for fit, label in zip(fits, same.tolist()):
            merit = any(w.code == "N not identifiable" for w in details_of(fit).warnings), self._score(fit)
            best[label] = min(best.get(label, merit), merit)
        return np.array([best[label][1] for label in same.tolist()])

    def _score(self, fit: FitRecord) -> float:
        """Return a fit's value of the criterion. QAIC is AIC when c-hat is 1."""
        correction = small_sample_term(fit.n_estimable + (fit.c_hat > 1), self._sample_size)
        return fit.qaic + correction if self._is_corrected else fit.qaic


def first_fit(ranking: Ranking[AnyFit]) -> AnyFit:
    """Return the fit that is ranked first, even if none converged."""
    return next(iter(ranking.fits.values()))


def same_models(ranking: Ranking) -> list[list[str]]:
    """Return the names in each set of several models that are the same on this design."""
    sets = grouped(zip(ranking.fits, ranking._same.tolist()), lambda pair: pair[1]).values()
    return [[name for name, _ in members] for members in sets if len(members) > 1]


def weighted_fits(ranking: Ranking[AnyFit]) -> tuple[list[AnyFit], np.ndarray]:
    """Return the fits that converged, which lead the ranking, and their Akaike weights."""
    fits = [fit for fit in ranking.fits.values() if fit.converged]
    return fits, ranking.table["weight"].to_numpy()[: len(fits)]


def _n_with_interval(fit: FitRecord) -> np.ndarray:
    """Return N and the ends of its interval, or NaN if the fit has no N."""
    table = details_of(fit).estimates.widened(fit.c_hat)
    if "N" not in table.names:
        return np.full(3, np.nan)
    return np.array([table.estimate, table.lower, table.upper])[:, table.names.index("N")]


def is_corrected(criterion: str, sample_size: float | None) -> bool:
    """Say whether the criterion is corrected for a small sample, and refuse arguments that do not agree."""
    require_choice("criterion", criterion.lower() if isinstance(criterion, str) else criterion, CRITERIA)
    corrected = criterion.lower().endswith("cc")
    is_positive = isinstance(sample_size, Real) and 0 < sample_size < math.inf
    if sample_size is not None and not (corrected and is_positive):
        raise ModelError(
            f"sample_size={sample_size!r} needs criterion='aicc', and must be a positive number."
        )
    return corrected


def fit_all(
    data: Any, models: Any, workers: int | None, progress: bool | None, options: dict[str, Any]
) -> tuple[list[FitRecord], dict[str, str]]:
    """Fit each model, and return the fits with the reason why each other model failed.

    If all of them fail, the first one's error is raised.
    """
    chosen = [] if models is None else named_models(models)
    data = grouped_for(data, chosen, options.get("conditional", False))
    if models is None:
        chosen = default_models(data)
    if any(model.misidentification for model in chosen) and options.get("method", "auto") == "auto":
        # Models without ghosts must use the same approximation as those with them.
        options = options | {"method": "saddlepoint"}
    with progress_bar(len(chosen), progress, "model") as bar:
        results = map_jobs(partial(_fit_or_error, data, options), chosen, workers, bar.update)
    if len({result.settings.method for result in results if isinstance(result, FitRecord)}) > 1:
        results = _by_one_method(data, options, results)
    fits = [replace(result, data=data) for result in results if isinstance(result, FitRecord)]
    named = zip(distinct_names(chosen), results)
    errors = {name: result for name, result in named if isinstance(result, Exception)}
    if errors and not fits:
        raise next(iter(errors.values()))
    for fit in fits:
        announce(fit)
    return fits, {name: str(error) for name, error in errors.items()}


def _by_one_method(data: Data, options: dict[str, Any], results: list[Any]) -> list[FitRecord | Exception]:
    """Refit so that all fits share one method, after some fell back on the exact likelihood.

    Likelihoods of different methods are not comparable. All are made exact if they can be, and otherwise
    none.
    """
    for method in ("exact", "saddlepoint"):
        again = [
            _fit_or_error(data, options | {"method": method}, result.model)
            if isinstance(result, FitRecord) and result.settings.method != method
            else result
            for result in results
        ]
        if all(isinstance(new, FitRecord) or new is old for new, old in zip(again, results)):
            break
    return again


def _fit_or_error(data: Data, options: dict[str, Any], model: Model) -> FitRecord | Exception:
    """Return a model's fit or its error. The data are left out, so that a worker need not send them back."""
    try:
        return replace(fit_quietly(data, model, **options), data=None)
    except (LmteError, np.linalg.LinAlgError) as error:
        return error


def default_models(data: Data, **shared: Any) -> list[Model]:
    """Return those of the paper's models for which the design has enough periods; or Darroch's, for
    strata.
    """
    if isinstance(data, StratifiedCounts):
        return [model_for(data, Model(**shared))]
    possible = {1: ("none",), 2: ("random", "none")}.get(data.design.n_periods)
    return [model for model in paper_models(**shared) if possible is None or model.emigration in possible]


def named_models(models: Any) -> list[Model]:
    """Return one model, several, or a mapping from names to models, as a list."""
    if isinstance(models, Mapping):
        return [replace(as_model(model), name=str(name)) for name, model in models.items()]
    is_several = isinstance(models, Iterable) and not isinstance(models, str)
    return list(map(as_model, models)) if is_several else [as_model(models)]


def distinct_names(models: Iterable[object]) -> list[str]:
    """Return each model's name, with "#2" and so on after a name that recurs."""
    names, uses = [], Counter[str]()
    for name in map(str, models):
        uses[name] += 1
        names.append(f"{name} #{uses[name]}" if uses[name] > 1 else name)
    return names


def _require_comparable(fits: Sequence[FitRecord]) -> None:
    """Refuse fits whose likelihoods are of different data, or were computed differently."""
    first = fits[0]
    for fit in fits[1:]:
        if fit.data != first.data:
            raise ModelError(
                f"{first.model} and {fit.model} were fitted to different data, or to data grouped "
                "differently, so their likelihoods are not comparable. Give lmte.compare the data and the "
                "models instead."
            )
        for name in ("method", "conditional", "penalty", "c_hat"):
            a, b = (getattr(each if name == "c_hat" else each.settings, name) for each in (first, fit))
            if a != b:
                raise ModelError(
                    f"{first.model} has {name}={a!r} and {fit.model} has {name}={b!r}, so they are not "
                    "comparable. Use the same for both."
                )
