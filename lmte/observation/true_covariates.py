"""The covariates of a simulated population are made from what a user says of them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lmte.data import Data, Design, Groups, Histories, calendar_of
from lmte.errors import ModelError
from lmte.model.hmm.chain import build_chain
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.given_slopes import GivenCoefficients
from lmte.model.parameters.given_values import numbers_in
from lmte.model.specification.labels import covariate_frame
from lmte.model.specification.model import Model, argument_types, variables_of
from lmte.model.specification.names import is_coefficient
from lmte.observation.kinds.by_animal import input_columns
from lmte.observation.simulators.individuals import require_few_cells
from lmte.observation.simulators.with_covariates import CovariateSampler, CovariateSimulator

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_NORMAL = re.compile(rf"\s*normal\({_NUMBER},{_NUMBER}\)\s*")


def split_truth(truth: dict[str, Any], model: Model, kind: str) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the names of the covariates of individuals, and the values that are neither those nor slopes."""
    names = tuple(sorted(variables_of(model) & truth.keys() - {"N", *argument_types(model)}))
    if names and kind != "histories":
        raise ModelError(
            f"The covariate {names[0]} needs kind='histories', with no misidentification. Simulate those; "
            ".to_batch() then gives the counts that batch marks would have."
        )
    if not names and (slopes := list(filter(is_coefficient, truth))):
        raise ModelError(
            f"{slopes[0]!r} is a slope, but the truth gives no covariate that a formula uses. Add its "
            "values, as in {'weight': 'normal(20, 3)'}, and name it in the model's formula."
        )
    return names, {name: truth[name] for name in truth if name not in names and not is_coefficient(name)}


def covariate_simulator(
    space: StateSpace, truth: Mapping[str, Any], sizes: Mapping[str | None, int], by: str
) -> tuple[CovariateSimulator, dict[str, float]]:
    """Return the simulator of a population with covariates, and the true slopes.

    The animals are the same in every replicate, and only their lives differ.
    """
    design, names = space.design, space.covariates
    require_few_cells(sum(sizes.values()), design.n_occasions)
    if min(sizes.values()) == 0:
        raise ModelError("N is 0, so there are no animals to have covariates. Give every group some.")
    samples = {}
    for group, size in sizes.items():
        columns = {name: _values(name, truth[name], group, size, i) for i, name in enumerate(names)}
        samples[group] = _census(design, columns)
    data: Data = samples[None] if None in samples else Groups(samples, by)
    given = GivenCoefficients(space, data, truth)
    samplers = []
    for sample, rates in zip(samples.values(), given.rates):
        frame, chain = covariate_frame(sample, names), build_chain(space, design, rates)
        inputs = input_columns(given.effects, frame)
        samplers.append(CovariateSampler(chain, given.tape, frame, inputs, sample.counts))
    values = given.tape.compile().values(np.zeros(given.tape.n_free))
    return CovariateSimulator(data, samplers, values), given.slopes


def _census(design: Design, columns: dict[str, np.ndarray]) -> Histories:
    """Return a history for every animal. It is never used, but formulas read covariates from histories."""
    frame = pd.DataFrame(columns)
    matrix = np.tile(calendar_of(design).sampled.astype(np.uint8), (len(frame), 1))
    return Histories(matrix, design, labels=frame)


def _values(name: str, given: Any, group: str | None, size: int, position: int) -> np.ndarray:
    """Return a covariate's value for each of a group's `size` animals, at evenly spaced quantiles.

    They are shuffled with a fixed seed: the length of a list, or for a normal the covariate's `position`
    among the others. So lists of one length stay paired, and anything else is independent.
    """
    if isinstance(given, Mapping):
        by_group = {str(key): value for key, value in given.items()}
        if group not in by_group:
            raise ModelError(f"{name} has values for {list(by_group)}. Give them for each group of N.")
        given = by_group[group]
    quantiles = (np.arange(size) + 0.5) / size
    normal = _NORMAL.fullmatch(given) if isinstance(given, str) else None
    if normal and 0 < float(normal[2]) < math.inf:
        mean, spread = float(normal[1]), float(normal[2])
        deviates = ndtri(np.random.default_rng([0, position]).permutation(quantiles))
        return np.round(mean + spread * deviates, max(3 - math.floor(math.log10(spread)), 1))
    values = np.array([] if isinstance(given, str) else numbers_in(name, given))
    if not len(values) or not np.isfinite(values).all():
        raise ModelError(
            f"The covariate {name} is {given!r:.60}. Give finite numbers, which the animals share out "
            "evenly, or a mean and a standard deviation as in 'normal(20, 3)'."
        )
    return values[(np.random.default_rng(len(values)).permutation(quantiles) * len(values)).astype(int)]
