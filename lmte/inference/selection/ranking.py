"""Rank models of the same data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from lmte.data import Data
from lmte.errors import LmteError, ModelError
from lmte.fitting.fit import announce, fit_quietly
from lmte.fitting.record.fit_record import FitRecord, details_of, effective_model, small_sample_term
from lmte.inference.execution.processes import shared_out
from lmte.model.parameters.formula_frames import grouped_for
from lmte.model.specification.model import Model, as_model, require_choice
from lmte.model.specification.model_sets import effects_in
from lmte.runtime.progress import progress_bar

CRITERIA = ("aic", "aicc", "qaic", "qaicc")


def paper_models(**shared: Any) -> list[Model]:
    """The paper's six models. `shared` holds what they have in common, such as p="period"."""
    markov = [
        Model(alpha=alpha, beta=beta, **shared)
        for beta in ("time", "constant")
        for alpha in ("time", "constant")
    ]
    return [*markov, Model("random", **shared), Model("none", **shared)]


# Two searches for one optimum end within this of each other's log-likelihood.
_SAME_FIT = 1e-4
AnyFit = TypeVar("AnyFit", bound=FitRecord)


class Ranking(Generic[AnyFit]):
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
        self._fits = dict(zip(distinct_names(effective_model(fit) for fit in ranked), ranked))
        if self._is_corrected and math.isinf(self._score(ranked[0])):
            raise ModelError(
                f"AICc needs a sample larger than a model's parameters plus one, and the sample size is "
                f"{self._sample_size:g}. Use simpler models, or criterion='aic'."
            )

    @property
    def fits(self) -> Mapping[str, AnyFit]:
        return MappingProxyType(self._fits)

    @property
    def failures(self) -> pd.Series:
        """Why each of the other models could not be fitted."""
        return pd.Series(self._failures, name="reason", dtype=object).rename_axis("model")

    @property
    def criterion(self) -> str:
        """What ranks the models: "AIC", "AICc", "QAIC" or "QAICc"."""
        return f"{'Q' * (next(iter(self._fits.values())).c_hat > 1)}AIC{'c' * self._is_corrected}"

    @property
    def sample_size(self) -> float:
        """That of AICc and QAICc."""
        return self._sample_size

    @property
    def best(self) -> AnyFit:
        best = next(iter(self._fits.values()))
        if not best.converged:
            raise ModelError("No model converged, so none is best. See the warnings of each of .fits.")
        return best

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model. `delta_aic` and `weight` are from the `criterion`."""
        fits = list(self._fits.values())
        columns = ["n_params", "n_estimable", "loglik", "objective", "penalized_aic", "aic"] + ["qaic"] * (
            fits[0].c_hat > 1
        )
        table = {column: np.array([getattr(fit, column) for fit in fits]) for column in columns}
        table[self.criterion.lower()] = scores = np.array([self._score(fit) for fit in fits])
        converged = np.array([fit.converged for fit in fits])
        with np.errstate(invalid="ignore"):
            table["delta_aic"] = np.where(converged, scores - scores[0], np.nan)
            likelihood = np.exp(-0.5 * table["delta_aic"]) / _copies(fits)
            table["weight"] = np.nan_to_num(likelihood / np.nansum(likelihood))
        sizes = np.array([_size_of(fit) for fit in fits])
        if not np.isnan(sizes[:, 0]).all():
            table |= zip(("N", "N_lower", "N_upper"), sizes.T)
        return pd.DataFrame(table | {"converged": converged}, pd.Index(list(self._fits), name="model"))

    @property
    def effects(self) -> pd.DataFrame:
        """For each effect that only some models have: their summed `weight`, and how many `models`."""
        used = [
            (fit, weight) for fit, weight in zip(self._fits.values(), self.table["weight"]) if fit.converged
        ]
        rows = [
            (effect, weight, 1)
            for fit, weight in used
            if isinstance(fit.model, Model)
            for effect in effects_in(effective_model(fit))
        ]
        table = pd.DataFrame(rows, columns=["effect", "weight", "models"]).groupby("effect").sum()
        return table[table["models"] < len(used)].sort_values("weight", ascending=False, kind="stable")

    def _score(self, fit: FitRecord) -> float:
        correction = small_sample_term(fit.n_estimable + (fit.c_hat > 1), self._sample_size)
        return fit.qaic + correction if self._is_corrected else fit.qaic


def _size_of(fit: FitRecord) -> np.ndarray:
    """N and the ends of its interval."""
    table = details_of(fit).estimates.widened(fit.c_hat)
    if "N" not in table.names:
        return np.full(3, np.nan)
    return np.array([table.estimate, table.lower, table.upper])[:, table.names.index("N")]


def is_corrected(criterion: str, sample_size: float | None) -> bool:
    """Whether the criterion allows for a small sample."""
    require_choice("criterion", criterion.lower() if isinstance(criterion, str) else criterion, CRITERIA)
    corrected = criterion.lower().endswith("cc")
    if sample_size is not None and not (
        corrected and isinstance(sample_size, Real) and 0 < sample_size < math.inf
    ):
        raise ModelError(
            f"sample_size={sample_size!r} needs criterion='aicc', and must be a positive number."
        )
    return corrected


def fit_all(
    data: Any, models: Any, workers: int | None, progress: bool | None, options: dict[str, Any]
) -> tuple[list[FitRecord], dict[str, str]]:
    """The fits, and why each of the other models failed. If all do, that is an error."""
    chosen = paper_models() if models is None else named_models(models)
    data = grouped_for(data, chosen, options.get("conditional", False))
    if models is None:
        chosen = long_enough(chosen, data)
    if any(model.misidentification for model in chosen) and options.get("method", "auto") == "auto":
        # Models without ghosts must use the same approximation as those with them.
        options = options | {"method": "saddlepoint"}
    with progress_bar(len(chosen), progress, "model") as bar:
        outcomes = shared_out(partial(_attempt, data, options), chosen, workers, bar.update)
    if len({own.settings.method for own in outcomes if isinstance(own, FitRecord)}) > 1:
        outcomes = _by_one_method(data, options, outcomes)
    fits = [replace(own, data=data) for own in outcomes if isinstance(own, FitRecord)]
    errors = {name: own for name, own in zip(distinct_names(chosen), outcomes) if isinstance(own, Exception)}
    if errors and not fits:
        raise next(iter(errors.values()))
    for fit in fits:
        announce(fit)
    return fits, {name: str(error) for name, error in errors.items()}


def _by_one_method(data: Data, options: dict[str, Any], outcomes: list[Any]) -> list[FitRecord | Exception]:
    """Some fits fell back on the exact likelihood. All must, or else none."""
    for method in ("exact", "saddlepoint"):
        again = [
            _attempt(data, options | {"method": method}, own.model)
            if isinstance(own, FitRecord) and own.settings.method != method
            else own
            for own in outcomes
        ]
        if all(isinstance(new, FitRecord) or new is old for new, old in zip(again, outcomes)):
            break
    return again


def _attempt(data: Data, options: dict[str, Any], model: Model) -> FitRecord | Exception:
    """Without the data, which the caller has."""
    try:
        return replace(fit_quietly(data, model, **options), data=None)
    except (LmteError, np.linalg.LinAlgError) as error:
        return error


def _copies(fits: Sequence[FitRecord]) -> np.ndarray:
    """How many of the fits are each one's model by another name, as a constant beta is on three periods."""
    figures = np.array([(fit.converged, fit.n_params, fit.loglik, fit.objective) for fit in fits])
    return (np.abs(figures[:, None] - figures) < _SAME_FIT).all(axis=2).sum(axis=1).clip(min=1)


def long_enough(models: list[Model], data: Data) -> list[Model]:
    """Those of the paper's models that the design has the periods for."""
    possible = {1: ("none",), 2: ("random", "none")}.get(data.design.n_periods)
    return [model for model in models if possible is None or model.emigration in possible]


def named_models(models: Any) -> list[Model]:
    if isinstance(models, Mapping):
        return [replace(as_model(model), name=str(name)) for name, model in models.items()]
    return [
        as_model(model)
        for model in (models if isinstance(models, Iterable) and not isinstance(models, str) else [models])
    ]


def distinct_names(models: Iterable[object]) -> list[str]:
    names = [str(model) for model in models]
    return [
        name if name not in names[:i] else f"{name} #{names[:i].count(name) + 1}"
        for i, name in enumerate(names)
    ]


def _require_comparable(fits: Sequence[FitRecord]) -> None:
    first = fits[0]
    for fit in fits[1:]:
        if fit.data != first.data:
            raise ModelError(
                f"{first.model} and {fit.model} were fitted to different data, or to data grouped "
                "differently, so their likelihoods are not comparable. Give lmte.compare the data and the "
                "models instead."
            )
        differences = {
            name: (getattr(first.settings, name), getattr(fit.settings, name))
            for name in ("method", "conditional", "penalty")
        }
        for name, (a, b) in (differences | {"c_hat": (first.c_hat, fit.c_hat)}).items():
            if a != b:
                raise ModelError(
                    f"{first.model} has {name}={a!r} and {fit.model} has {name}={b!r}, so they are not "
                    "comparable. Use the same for both."
                )
