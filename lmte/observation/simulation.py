"""`simulate` draws a study from true values, and `draw_like` one that resembles given data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmte.data import Data, Design, Groups, samples_of
from lmte.data.checks import MAX_COUNT
from lmte.data.design import as_design
from lmte.data.groups import grouped_like
from lmte.data.protocol import Protocol
from lmte.errors import ModelError
from lmte.model.hmm.chain import Chain, build_chain
from lmte.model.hmm.marks import require_introduced, with_trial
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.given_values import as_mapping, levels_named, read_truth
from lmte.model.specification.model import Model, as_model, require_choice
from lmte.model.specification.names import group_of_size
from lmte.observation.kinds.base import ObservationModel
from lmte.observation.plan import KINDS, observation_model_for
from lmte.observation.simulators.with_covariates import CovariateSimulator
from lmte.observation.true_covariates import covariate_simulator, split_truth


@dataclass(frozen=True)
class TruePopulation:
    """The true chains and sizes of the groups, ready to be sampled."""

    kind: ObservationModel
    chains: list[Chain]
    sizes: list[int]
    groups: list[str | None]
    by: str
    # With covariates of individuals, the chains are those of an animal at their means.
    differing: CovariateSimulator | None = None
    slopes: Mapping[str, float] = field(default_factory=dict)

    def draw(self, generator: np.random.Generator) -> Data:
        """Simulate one study of the population."""
        if self.differing:
            return self.differing(generator)
        samples = [self.kind.draw(chain, size, generator) for chain, size in zip(self.chains, self.sizes)]
        return samples[0] if self.groups[0] is None else Groups(dict(zip(self.groups, samples)), self.by)


def simulate(
    design: Design | Sequence[int],
    model: Model | None,
    truth: Mapping[str, Any],
    kind: str = "batch",
    seed: Any = 1,
    *,
    by: str = "group",
    protocol: Protocol | None = None,
) -> Data:
    """Simulate one study.

    Args:
        design: A `Design`, or the occasions of each period. If it has states, so have the data.
        model: The process to simulate. Only its structure and fixed values matter here.
        truth: "N" and the model's probabilities, each a number or one per index. "gamma" left out means even
            entry. A mapping in place of a value, such as {"F": 300, "M": 200} for N, makes groups. "marking"
            (default 1) is the probability that an unmarked animal is marked when released, and "loss"
            (default 0) the probability that a captured animal is not released. A covariate of individuals is
            given by name, as values or as "normal(20, 3)", and its effect as in {"p: weight": 0.1}; p is then
            that of an animal at the mean.
        kind: "batch", "pooled" (period totals), "histories" or "two-mark".
        seed: Anything that `numpy.random.default_rng` takes.
        by: The name of the groups' factor, for formulas.
        protocol: How batch marks are used, if not one for each period. Each group follows it, and so does
            each state, with marks that no other uses.
    """
    population = true_population(as_design(design), as_model(model), truth, kind, by, protocol)
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed={seed!r} is not understood. Give a whole number, 0 or more.") from None
    return population.draw(generator)


def true_population(
    design: Design, model: Model, truth: Any, name: str, by: str, protocol: Protocol | None = None
) -> TruePopulation:
    """Return the population that a user's truth describes. `name` is the kind of data."""
    require_choice("kind", name, tuple(KINDS))
    if not isinstance(protocol := protocol or Protocol(), Protocol):
        raise ModelError(f"Expected a protocol, but got {protocol!r}. Make one with lmte.Protocol(...).")
    model = with_trial(model, bool(protocol.retention_trial))
    truth = as_mapping(truth)
    kind, model = observation_model_for(name, design, model, [], truth)
    kind = kind.following(protocol, design)
    covariates, rates = split_truth(truth, model, kind.name)
    variables = [*design.covariates, by, *covariates]
    space = StateSpace(model, design, kind.families, variables, covariates=covariates)
    require_introduced(space, protocol.introduced is not None)
    groups = _groups_in(levels_named(rates, space))
    truths = read_truth(rates, space, groups)
    sizes = []
    for given in truths:
        if given.size is None or given.size != round(given.size) or given.size > MAX_COUNT:
            raise ModelError(f"N is {given.size}. A simulation needs a whole number of animals, up to 1e9.")
        sizes.append(round(given.size))
    chains = [build_chain(space, design, given.rates) for given in truths]
    differing = covariate_simulator(space, truth, dict(zip(groups, sizes)), by) if covariates else ()
    return TruePopulation(kind, chains, sizes, groups, by, *differing)


def _groups_in(truth: Mapping[str, Any]) -> list[str | None]:
    """Return the groups of a truth: the keys of a value that is a mapping, or else those whose N is named."""
    for value in truth.values():
        if isinstance(value, Mapping):
            return [str(group) for group in value]
    named = [group for group in map(group_of_size, truth) if group]
    return [*named] if len(named) > 1 else [None]


def draw_like(
    data: Data,
    kind: ObservationModel,
    chains: Sequence[Chain],
    sizes: Sequence[int | None],
    generator: np.random.Generator,
) -> Data:
    """Simulate data of the same kind and groups.

    Where the size is None, the same numbers are marked as in `data`.
    """
    samples = []
    for sample, chain, size in zip(samples_of(data), chains, sizes):
        releases = kind.releases(sample, chain, generator) if size is None else None
        samples.append(kind.imitating(sample).draw(chain, size or 0, generator, releases))
    return grouped_like(data, samples)
