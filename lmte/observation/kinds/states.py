"""Histories and batch counts may record the state of each capture, such as its site."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import BatchCounts, Design, Histories, StateCounts, distinct
from lmte.data.by_state.stages import stage_columns, staged_design
from lmte.data.by_state.state_counts import from_stages
from lmte.data.by_state.stratified import as_stratified
from lmte.data.handling import handling_rates
from lmte.data.histories import has_unknown_states, staged
from lmte.data.protocol import MarkingScheme, Protocol, scheme_of
from lmte.data.summaries import first_capture, last_capture
from lmte.engines.recursive.histories import orderings_of_first_states
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms
from lmte.errors import ModelError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.stages import in_stages
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.vectors import advance, mass
from lmte.model.specification.model import Model
from lmte.model.specification.names import split_name
from lmte.observation.kinds.base import Evaluate, ObservationModel, Plan
from lmte.observation.kinds.batches import Batches
from lmte.observation.kinds.histories import IndividualHistories
from lmte.observation.moments.counts import Count

# Counts by state are many, and this many periods of them identify whatever more would.
_MOST_PERIODS = 4


def _horizon_in_stages(horizon: int | None, design: Design) -> int | None:
    """Return for how many periods of the staged design a cohort is followed."""
    n_states = len(design.states)
    return horizon and max(horizon, _MOST_PERIODS * n_states + n_states - 1)


class StateHistories(IndividualHistories):
    """Individual histories whose event is the state of each capture."""

    words = "individual histories with states"

    def settled(self, model: Model, samples: Sequence[Any], values: Mapping[str, Any]) -> Model:
        if model.state_known != "auto":
            return model
        named = [*values, *(name for name, _ in model.fixed)]
        is_given = any(
            name.startswith("state_known") and split_name(name)[0] == "state_known" for name in named
        )
        return (
            replace(model, state_known="constant")
            if is_given or any(map(has_unknown_states, samples))
            else model
        )

    def check(self, samples: Sequence[Histories], space: StateSpace) -> None:
        super().check(samples, space)
        if "state_known" not in space.families and any(map(has_unknown_states, samples)):
            raise ModelError("Some captures have no state, but the model has state_known=1. Leave that out.")

    def likelihood(
        self, sample: Histories, plan: Plan, chain: Chain, tape: Tape, excess: ExcessOverBound
    ) -> LikelihoodTerms:
        terms = super().likelihood(sample, plan, chain, tape, excess)
        if plan.conditional:
            terms += LikelihoodTerms(-orderings_of_first_states(sample, plan.method == "exact"))
        return terms

    def expected(
        self, sample: Histories, chain: Chain, tape: Tape, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        """Yield the first captures by state, and the m-array by the states of release and of recapture."""
        stages, horizon = staged_design(sample.design).stages, _horizon_in_stages(horizon, sample.design)
        for count in super().expected(staged(sample), in_stages(chain), tape, size, horizon):
            what, cohort = count.what, count.cohort
            if cohort:
                what, cohort = f"{what}, from {stages[cohort - 1].state}", stages[cohort - 1].t + 1
            yield count._replace(what=what, cohort=cohort, stage=stages[count.span.start])

    def identifying_values(self, chain: Chain) -> Iterator[Value]:
        """Yield the probabilities of the captures with no state that begin a history, or follow a first."""
        if "state_known" not in chain.space.families:
            return
        forward, unknown, width = ForwardProbabilities(chain), chain.space.n_events - 1, len(chain.steps)
        for t in range(width):
            for event in range(1, unknown + 1):
                if not chain.steps[t].first_capture[event]:
                    continue
                yield mass(first := forward.first_state(t, event))
                if t + 1 == width:
                    continue
                for then in range(1 if event == unknown else unknown, unknown + 1):
                    yield mass(advance(first, forward.m_array_cell(t, t + 1, then)))

    def layout(self, sample: Histories, plan: Plan) -> Hashable | None:
        return None

    def releases(self, sample: Histories, chain: Chain, generator: np.random.Generator) -> np.ndarray:
        """Return the animals marked and released, by occasion and by the event of their first capture."""
        matrix, counts, lost = distinct(sample)
        first, table = (
            first_capture(matrix),
            np.zeros((matrix.shape[1], chain.space.n_events), dtype=np.int64),
        )
        np.add.at(
            table,
            (first, matrix[np.arange(len(matrix)), first]),
            counts * ~(lost & (first == last_capture(matrix))),
        )
        return table


class StateBatches(ObservationModel):
    """Batch counts by state, which are those of the kind `plain` once the study is read in stages.

    `handling` has the rates of marking and of loss by stage, if they are to be those of some data.
    """

    def __init__(self, plain: Batches, handling: Mapping[str, Any] | None = None) -> None:
        self._plain, self._handling = plain, handling or {}
        self.name, self.by_period, self.starting_method = plain.name, plain.by_period, plain.starting_method
        self.words = f"{plain.words}, by state"

    def following(self, protocol: Protocol, design: Design) -> StateBatches:
        return StateBatches(type(self._plain)(_in_each_state(scheme_of(protocol, design), design)))

    def imitating(self, sample: StateCounts) -> StateBatches:
        return StateBatches(self._plain.imitating(staged(sample)), handling_rates(staged(sample)))

    def settled(self, model: Model, samples: Sequence[Any], values: Mapping[str, Any]) -> Model:
        if model.state_known not in (1, "auto"):
            raise ModelError(
                "state_known needs individual histories, since every batch count has a state. Leave it out."
            )
        return self._plain.settled(model, list(map(staged, samples)), values)

    def check(self, samples: Sequence[StateCounts], space: StateSpace) -> None:
        self._plain.check(list(map(staged, samples)), space)

    def features(self, sample: StateCounts, plan: Plan) -> dict[str, str]:
        return self._plain.features(staged(sample), plan)

    def likelihood(
        self, sample: StateCounts, plan: Plan, chain: Chain, tape: Tape, excess: ExcessOverBound
    ) -> LikelihoodTerms:
        return self._plain.likelihood(staged(sample), plan, in_stages(chain), tape, excess)

    def expected(
        self, sample: StateCounts, chain: Chain, tape: Tape, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        stages, horizon = staged_design(sample.design).stages, _horizon_in_stages(horizon, sample.design)
        for count in self._plain.expected(staged(sample), in_stages(chain), tape, size, horizon):
            yield count._replace(stage=stages[count.span.start])

    def releases(self, sample: StateCounts, chain: Chain, generator: np.random.Generator) -> np.ndarray:
        return self._plain.releases(staged(sample), in_stages(chain), generator)

    def draw(
        self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None
    ) -> StateCounts:
        chain = in_stages(chain)
        if self._handling:
            chain = replace(chain, rates=chain.rates | dict(self._handling))
        return _counts(self._plain.draw(chain, size, generator, releases))

    def batch_summary(self, sample: StateCounts) -> BatchCounts:
        return sample.ignoring_states()

    def fewest_caught(self, sample: StateCounts) -> np.ndarray:
        return self._plain.fewest_caught(staged(sample)).reshape(sample.design.n_periods, -1).sum(axis=1)

    def size_warnings(
        self, sample: StateCounts, chain: Chain, size: Value | None, evaluate: Evaluate, upper_ratio: float
    ) -> Iterator[tuple[str, str]]:
        return self._plain.size_warnings(staged(sample), in_stages(chain), size, evaluate, upper_ratio)

    def extent(self, samples: Sequence[StateCounts]) -> tuple[str, int]:
        return self._plain.extent(list(map(staged, samples)))

    def encode(self, sample: StateCounts) -> dict[str, Any]:
        """Return the counts as those of the staged design: by period, then state, and then occasion."""
        return self._plain.encode(staged(sample))

    def decode(self, **saved: Any) -> StateCounts:
        return _counts(self._plain.decode(**saved | {"design": staged_design(saved["design"])}))


def _counts(over_stages: BatchCounts) -> StateCounts:
    """Return the counts by state, as those of a stratified Petersen study if they are one."""
    return as_stratified(from_stages(over_stages))


def _in_each_state(scheme: MarkingScheme, design: Design) -> MarkingScheme:
    """Return the scheme over the stages, if each state follows it with marks that no other uses."""
    (code, t), n_states = stage_columns(design, pooled=False), len(design.states)
    is_its_state = np.tile(np.arange(n_states), len(scheme.names))[:, None] == code
    shares, introduced = (
        np.repeat(table[:, t], n_states, axis=0) * is_its_state
        for table in (scheme.shares, scheme.introduced)
    )
    names = tuple(f"{name}_{state}" for name in scheme.names for state in design.states)
    marks = [scheme.new_mark[occasion] for occasion in t.tolist()]
    new_mark = tuple(None if mark is None else mark * n_states + s for mark, s in zip(marks, code.tolist()))
    return replace(scheme, names=names, shares=shares, introduced=introduced, new_mark=new_mark)
