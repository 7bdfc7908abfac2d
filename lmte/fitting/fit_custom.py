"""Fit a latent multinomial model of the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from lmte.data import LinkedCounts
from lmte.errors import ModelError
from lmte.fitting.assemble import assemble
from lmte.fitting.custom import CustomModel, CustomProblem
from lmte.fitting.fit import announce, best_of, checked_penalty, checked_starts
from lmte.fitting.optimise import polish
from lmte.fitting.result import Fit, Settings
from lmte.fitting.threads import numerical_work


def fit_custom(
    link: Any,
    y: Any,
    probabilities: Callable[[dict[str, float]], Any],
    start: Mapping[str, float],
    *,
    unbounded: Iterable[str] = (),
    penalty: float | None = 2.5,
    starts: int | str = "auto",
    name: str = "custom model",
) -> Fit:
    """Fit y = link @ z, with z ~ Multinomial(N, pi), by the saddlepoint approximation.

    Args:
        link: A sparse or dense matrix of whole numbers, with a column for each latent history. Include a
            column of zeros for the animals that are never seen.
        y: The counts, one for each row.
        probabilities: A smooth function from a dict of parameter values to pi.
        start: The parameters' names, with starting values. N is added by lmte.
        unbounded: The parameters that are any real number, and are not penalised. The rest are probabilities.
        penalty, starts: As in `lmte.fit`.
        name: What to call the model in tables.
    """
    model = CustomModel(str(name), dict(start), tuple(unbounded), probabilities)
    for parameter in {*model.start, *model.unbounded}:
        low, high = (-math.inf, math.inf) if parameter in model.unbounded else (0, 1)
        value = model.start.get(parameter)
        if parameter == "N" or not isinstance(value, Real) or not low < value < high:
            raise ModelError(
                f"start has {parameter} = {value!r}. Give each probability a value strictly between 0 and 1, "
                "list the other parameters in unbounded=, and leave N out."
            )
    settings = Settings(checked_penalty(penalty), "saddlepoint", "sparse", checked_starts(starts), False)
    result = fit_linked(LinkedCounts(link, y), model, settings)
    announce(result)
    return result


def fit_linked(data: LinkedCounts, model: CustomModel, settings: Settings) -> Fit:
    with numerical_work():
        problem = CustomProblem(data, model, settings.penalty)
        noise = np.random.default_rng(0).normal(size=(settings.starts - 1, problem.n_free))
        points = [problem.initial, *(problem.initial + noise)]
        best = best_of(problem, points, problem.inverse_information, problem.rounding)
        return assemble(problem, model, settings, polish(problem, best, problem.rounding))
