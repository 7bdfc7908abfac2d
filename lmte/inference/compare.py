"""Rank models of the same data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from lmte.data import Data
from lmte.errors import ModelError
from lmte.fitting.fit import announce, fit_quietly
from lmte.fitting.record import FitRecord, effective_model
from lmte.inference.running import progress_bar
from lmte.model.covariates import grouped_for
from lmte.model.spec import Model, as_model


def paper_models(**shared: Any) -> list[Model]:
    """The paper's six models. `shared` holds what they have in common, such as p="period"."""
    markov = [
        Model(alpha=alpha, beta=beta, **shared)
        for beta in ("time", "constant")
        for alpha in ("time", "constant")
    ]
    return [*markov, Model("random", **shared), Model("none", **shared)]


AnyFit = TypeVar("AnyFit", bound=FitRecord)


class Ranking(Generic[AnyFit]):
    def __init__(self, fits: Iterable[AnyFit]) -> None:
        ranked = sorted(fits, key=lambda fit: (not fit.converged, fit.qaic))
        _require_comparable(ranked)
        self._fits = dict(zip(distinct_names(effective_model(fit) for fit in ranked), ranked))

    @property
    def fits(self) -> Mapping[str, AnyFit]:
        return MappingProxyType(self._fits)

    @property
    def best(self) -> AnyFit:
        best = next(iter(self._fits.values()))
        if not best.converged:
            raise ModelError("No model converged, so none is best. See the warnings of each of .fits.")
        return best

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model. `delta_aic` and `weight` are from `qaic` if the fits have a c-hat."""
        fits = list(self._fits.values())
        columns = ["n_params", "n_estimable", "loglik", "objective", "penalized_aic", "aic"] + ["qaic"] * (
            fits[0].c_hat > 1
        )
        table = pd.DataFrame(
            {column: [getattr(fit, column) for fit in fits] for column in columns},
            pd.Index(list(self._fits), name="model"),
        )
        table["delta_aic"] = [fit.qaic - fits[0].qaic if fit.converged else np.nan for fit in fits]
        likelihood = np.exp(-0.5 * table["delta_aic"])
        table["weight"] = (likelihood / likelihood.sum()).fillna(0.0)
        sizes = pd.DataFrame([fit.estimates.reindex(["N"]).iloc[0] for fit in fits], table.index)
        if sizes["estimate"].notna().any():
            table[["N", "N_lower", "N_upper"]] = sizes[["estimate", "lower", "upper"]]
        return table.assign(converged=[fit.converged for fit in fits])


def fit_all(data: Any, models: Any, progress: bool | None, options: dict[str, Any]) -> list[FitRecord]:
    chosen = paper_models() if models is None else named_models(models)
    data = grouped_for(data, chosen)
    if models is None:
        chosen = long_enough(chosen, data)
    if any(model.misidentification for model in chosen) and options.get("method", "auto") == "auto":
        # Models without ghosts must use the same approximation as those with them.
        options = options | {"method": "saddlepoint"}
    fits = []
    with progress_bar(len(chosen), progress, "model") as bar:
        for model in chosen:
            fits.append(fit_quietly(data, model, **options))
            announce(fits[-1])
            bar.update()
    return fits


def long_enough(models: list[Model], data: Data) -> list[Model]:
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
