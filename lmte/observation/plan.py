"""Find the kind of some data, and choose how to compute a model's likelihood on them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape
from lmte.data import Data, Design, Sample, group_names, kind_of, samples_of
from lmte.data.handling import animals_handled, has_wild_catch
from lmte.engines.likelihood import Likelihood
from lmte.engines.terms import ImpossibleData, LikelihoodTerms
from lmte.errors import DataError, ModelError
from lmte.model.hmm.chain import build_chain
from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.formula_frames import data_variables, grouped_for
from lmte.model.parameters.given_values import as_mapping, fixed_cells, read_truth
from lmte.model.parameters.parameterisation import checked_excess
from lmte.model.specification import refusals
from lmte.model.specification.labels import Conditional, checked_conditional, covariates_of
from lmte.model.specification.model import Model, as_model, changes_of, require_choice
from lmte.model.specification.names import label, split_name
from lmte.observation.kinds.base import ObservationModel, Plan
from lmte.observation.kinds.batches import Batches, Totals
from lmte.observation.kinds.by_animal import likelihood_by_animal
from lmte.observation.kinds.ghosts import Ghosts
from lmte.observation.kinds.histories import IndividualHistories
from lmte.observation.kinds.states import StateBatches, StateHistories
from lmte.observation.kinds.two_marks import TwoMarks

KINDS: dict[str, ObservationModel] = {
    kind.name: kind for kind in (Batches(), Totals(), IndividualHistories(), TwoMarks())
}
# What the data are instead, where marks may be misread.
MISREAD: dict[str, ObservationModel] = {kind.name: kind for kind in (Ghosts(),)}


# And where the design has states.
WITH_STATES: dict[str, ObservationModel] = {
    kind.name: kind for kind in (StateBatches(Batches()), StateBatches(Totals()), StateHistories())
}


def kind_named(name: str, design: Design) -> ObservationModel:
    """Return the observation model of a kind of data on a design, where every mark is read correctly."""
    return WITH_STATES.get(name, KINDS[name]) if design.states else KINDS[name]


def observation_model_for(
    name: str, design: Design, model: Model, samples: Sequence[Sample], values: Mapping[str, Any]
) -> tuple[ObservationModel, Model]:
    """Return the observation model of a kind of data, and the model with its open choices settled."""
    plain = kind_named(name, design)
    kind = MISREAD.get(name, plain) if model.misidentification else plain
    features = {refusals.MISIDENTIFICATION: name} if model.misidentification else {}
    if model.retention != 1 or model.confusable:
        features[refusals.BATCH_MARKS] = "confusable" if model.confusable else "retention"
    holds = {
        refusals.NOT_BATCHES: not isinstance(kind, Batches | StateBatches),
        refusals.LATENT: isinstance(kind, Ghosts | TwoMarks),
        refusals.STATES: design.states,
        refusals.TWO_MARKS: isinstance(kind, TwoMarks),
    }
    refusals.refuse_among(features | refusals.those_that_hold(holds))
    model = kind.settled(model, samples, values)
    return kind if model.misidentification else plain, model


def make_plan(
    data: Data,
    model: Model,
    method: str,
    engine: str,
    conditional: Conditional,
    values: Mapping[str, Any] | None = None,
) -> Plan:
    """Return the first method and engine that can compute the model's likelihood on the data.

    `values` are any parameter values that were given, which can settle what the model leaves open.
    """
    require_choice("method", method, ("auto", "saddlepoint", "exact"))
    require_choice("engine", engine, ("auto", "recursive", "sparse"))
    kind, model = observation_model_for(kind_of(data), data.design, model, samples_of(data), values or {})
    for name, sample in zip(group_names(data), samples_of(data)):
        if animals_handled(sample) == sample.unmarked.sum():
            whose = f"Group {name!r} has" if name else "The data have"
            raise DataError(f"{whose} no marked animals, so nothing can be estimated. Check the counts.")
    # With introduced animals alone there is no N to estimate.
    conditional = checked_conditional(conditional) or not any(map(has_wild_catch, samples_of(data)))
    covariates = covariates_of(data, model, conditional)
    names = frozenset(data_variables(data))
    space = _state_space(kind, model, str(model.name), data.design, names, conditional, covariates)
    kind.check(samples_of(data), space)
    methods = kind.methods if method == "auto" else [method]
    choices = product(methods, kind.engines if engine == "auto" else [engine])
    plans = [Plan(kind, space, *choice) for choice in choices]
    for plan in plans:
        if not refusals.refusals_among(_features(data, plan)):
            return plan
    raise ModelError(_why_not(data, plans))


@lru_cache(maxsize=32)
def _state_space(
    kind: ObservationModel,
    model: Model,
    title: str,
    design: Design,
    names: frozenset[str],
    conditional: Conditional,
    covariates: tuple[str, ...],
) -> StateSpace:
    """Return the model's state space. `title` is the model's name, which its equality leaves out."""
    set_families = {*changes_of(model), *(split_name(name)[0] for name, _ in model.fixed)}
    for other in KINDS.values():
        if foreign := sorted(set_families & set(other.families) - set(kind.families)):
            raise ModelError(
                f"The model sets {foreign[0]}, which needs {other.name} data, but these are {kind.name}. "
                "Leave it out."
            )
    return StateSpace(model, design, kind.families, names, kind.by_period, conditional, covariates)


def _why_not(data: Data, plans: list[Plan]) -> str:
    """Return the refusal of the plan that came closest to being possible."""
    by_plan = [_features(data, plan) for plan in plans]
    features = min(by_plan, key=lambda found: len(refusals.refusals_among(found)))
    return refusals.refusals_among(features)[0].worded(features)


def _features(data: Data, plan: Plan) -> dict[str, str]:
    """Return all that the table of refusals needs to know of a plan, each with its place."""
    unmarked = plan.conditional is not True and any(np.count_nonzero(s.unmarked) for s in samples_of(data))
    holds = {
        refusals.EXACT: plan.method == "exact",
        refusals.SPARSE: plan.engine == "sparse",
        refusals.RECURSIVE: plan.engine == "recursive",
        refusals.CONDITIONAL: plan.conditional is True,
        refusals.OPEN_PERIODS: plan.model.open_periods and max(data.design.occasions) > 1,
        refusals.UNMARKED: unmarked,
    }
    features = refusals.those_that_hold(holds)
    for sample in samples_of(data):
        features |= plan.kind.features(sample, plan)
    return features | _animal_features(data, plan) if plan.space.by_animal else features


def _animal_features(data: Data, plan: Plan) -> dict[str, str]:
    """Return the features of a likelihood that goes animal by animal."""
    space, names = plan.space, plan.space.covariates
    holds = {
        refusals.SEEN: space.given_seen,
        refusals.FULL: not plan.conditional,
        refusals.SADDLEPOINT: plan.method == "saddlepoint",
        refusals.NOT_HISTORIES: kind_of(data) != "histories",
        refusals.FIXED_ENTRY: any(fixed_cells(space, family, group_names(data)) for family in ("N", "gamma")),
    }
    features = refusals.those_that_hold(holds)
    features[refusals.BY_ANIMAL] = f"The covariate {names[0]}" if names else "conditional='seen'"
    return features | ({refusals.COVARIATES: names[0]} if names else {})


def loglik(
    data: Data,
    model: Model | None,
    parameters: Mapping[str, Any],
    method: str = "auto",
    engine: str = "auto",
    conditional: Conditional = False,
) -> float:
    """The log-likelihood at given parameter values, with no penalty; -inf if they make the data impossible.

    `parameters` is as the truth of `lmte.simulate`; the `estimate` column of a fit serves too. The other
    arguments are those of `lmte.fit`.
    """
    data, values = grouped_for(data, [as_model(model)], conditional), as_mapping(parameters)
    plan = make_plan(data, as_model(model), method, engine, conditional, values)
    try:
        tape, parts = (likelihood_by_animal if plan.space.by_animal else _likelihood)(data, plan, values)
        with np.errstate(all="ignore"):
            value = Likelihood(tape, parts)(np.zeros(tape.n_free))[0]
    except ImpossibleData:
        return -math.inf
    if math.isnan(value) and plan.space.by_animal:
        # Nothing is solved here, so only a history that is impossible gives that.
        return -math.inf
    if math.isnan(value):
        raise ModelError(
            "The saddlepoint could not be found at these values, which are extremely unlikely to have "
            "given the data. Try values further from 0 and 1."
        )
    return value


def _likelihood(data: Data, plan: Plan, values: Mapping[str, Any]) -> tuple[Tape, LikelihoodTerms]:
    """Record the log-likelihood at given parameter values."""
    tape, parts, groups = Tape(), LikelihoodTerms(), group_names(data)
    for sample, truth, group in zip(samples_of(data), read_truth(values, plan.space, groups), groups):
        name = label("N", (), group)
        if truth.size is None and not plan.conditional:
            raise ModelError(f"The likelihood needs a value for {name}. Add it, or use conditional=True.")
        chain = build_chain(plan.space, sample.design, truth.rates)
        excess = partial(checked_excess, name, truth.size or 0.0)
        parts += plan.kind.likelihood(sample, plan, chain, tape, excess)
    return tape, parts
