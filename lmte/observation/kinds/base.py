"""An observation model says how a chain gives rise to one kind of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmte.autodiff.tape import Tape, Value
from lmte.data import BatchCounts, Data, Design, Records, columns_of, samples_of
from lmte.data.protocol import Protocol, changes_of
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms
from lmte.errors import ModelError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.marks import require_introduced
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.vectors import mass
from lmte.model.specification.labels import Conditional
from lmte.model.specification.model import Model
from lmte.model.specification.names import Key, Rates
from lmte.model.specification.refusals import UNMARKED_WITH_MEMORY
from lmte.observation.capture_patterns import Score
from lmte.observation.moments.counts import Count

Evaluate = Callable[[Sequence[Value]], np.ndarray]


class ObservationModel(ABC):
    """The interface of a kind of data. Its methods take one group's data, as `sample`."""

    name: str  # as in saved files and `lmte.simulate`
    words: str
    citation = ""  # what it adds to a methods paragraph
    families: tuple[str, ...] = ()  # of parameters that only it has
    derived_from: tuple[str, ...] = ()  # the families that `derived` uses
    by_period = False  # whether it tells only periods apart
    records_per_animal = 1.0  # roughly, for a start
    # In order of preference; "auto" takes the first that is not refused.
    methods: tuple[str, ...] = ("saddlepoint",)
    engines: tuple[str, ...] = ("recursive", "sparse")
    starting_method = "exact"  # a cheaper one, if there is any, whose optimum starts an exact fit

    def settled(self, model: Model, samples: Sequence[Any], values: Mapping[str, Any]) -> Model:
        """Return the model, with what it leaves open decided by the data and by any parameter values."""
        return model

    def following(self, protocol: Protocol, design: Design) -> ObservationModel:
        """Return this kind, drawing data by a protocol. Animals that are told apart need no batch marks."""
        if names := sorted(changes_of(protocol).keys() - {"marks", "every"}):
            raise ModelError(f"A protocol's {names[0]} needs batch counts, not {self.words}. Leave it out.")
        return self

    def imitating(self, sample: Any) -> ObservationModel:
        """Return this kind, drawing data by the protocol that the sample shows."""
        return self

    def features(self, sample: Any, plan: Plan) -> dict[str, str]:
        """Return what the table of refusals needs to know of the data under a plan, each with its place."""
        is_met = not plan.conditional and not plan.space.is_renewed_by_capture and sample.unmarked.any()
        return {UNMARKED_WITH_MEMORY: ""} if is_met else {}

    def check(self, samples: Sequence[Any], space: StateSpace) -> None:
        """Refuse a model that has no meaning on these data."""
        require_introduced(space, False)

    @abstractmethod
    def likelihood(
        self, sample: Any, plan: Plan, chain: Chain, tape: Tape, excess: ExcessOverBound
    ) -> LikelihoodTerms:
        """Record the sample's log-likelihood on the tape. `excess` adds N, given its lower bound."""

    @abstractmethod
    def expected(
        self, sample: Any, chain: Chain, tape: Tape, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        """Yield counts that summarise the data, with their expectations.

        `size` is N, or None if the fit is conditional. `horizon` bounds the periods for which a cohort is
        followed.
        """

    def layout(self, sample: Any, plan: Plan) -> Hashable | None:
        """Return all that `likelihood` and `expected` take from the sample but its design and `Tape.given`.

        Samples with the same layout share one recording. None means that they take more.
        """
        return None

    def identifying_values(self, chain: Chain) -> Iterator[Value]:
        """Yield values that the data determine, although no expected count does."""
        return iter(())

    def releases(self, sample: Any, chain: Chain, generator: np.random.Generator) -> np.ndarray:
        """Return the sample's numbers marked as `draw` takes them. A period's total is spread at random."""
        batch, forward = self.batch_summary(sample), ForwardProbabilities(chain)
        spread = [
            generator.multinomial(marked, np.array(list(map(mass, forward.cohort(span)))).clip(max=1))
            for marked, span in zip(batch.marked, columns_of(batch).spans)
            if span
        ]
        return np.concatenate(spread)

    @abstractmethod
    def draw(self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None) -> Any:
        """Simulate a sample.

        `releases` fixes the number marked on each occasion, in place of a population of `size`.
        """

    @abstractmethod
    def batch_summary(self, sample: Any) -> BatchCounts:
        """Return the counts of batch marks, had every record been an animal. Starts are taken from them."""

    def fewest_caught(self, sample: Any) -> np.ndarray:
        """Return the number of different animals that were certainly caught in each period."""
        return np.zeros(sample.design.n_periods)

    def derived(self, rates: Rates) -> Rates:
        """Return more families to report, each by occasion."""
        return {}

    def ceiling(self, family: str, rates: Rates, at: Key) -> float:
        """Return the most that a derived value can be, given what the model fixes."""
        return 1.0

    def size_warnings(
        self, sample: Any, chain: Chain, size: Value | None, evaluate: Evaluate, upper_ratio: float
    ) -> Iterator[tuple[str, str]]:
        """Yield the code and the text of each warning about N.

        `upper_ratio` is N's upper limit over its estimate.
        """
        return iter(())

    def pattern_scores(self, sample: Any) -> dict[str, Score]:
        """Return the score tests that the sample allows beyond its counts, by the code of their warning."""
        return {}

    def makes_no_patterns(self, space: StateSpace) -> bool:
        """Say whether every one of the `pattern_scores` is sure to have a mean of 0 under a model."""
        return False

    @abstractmethod
    def extent(self, samples: Sequence[Any]) -> tuple[str, int]:
        """Return the size of the data in words, and the number of animals that were not released."""

    @abstractmethod
    def encode(self, sample: Any) -> dict[str, Any]:
        """Return plain values for JSON, less the design.

        Saved files depend on this form: add, never change.
        """

    @abstractmethod
    def decode(self, **saved: Any) -> Any:
        """Return the sample that `encode` wrote."""


@dataclass(frozen=True)
class Plan:
    """How a model's likelihood is computed on some data, with every "auto" settled."""

    kind: ObservationModel
    space: StateSpace
    method: str
    engine: str

    @property
    def model(self) -> Model:
        """Return the model, with what it left open settled."""
        return self.space.model

    @property
    def conditional(self) -> Conditional:
        """Return what the likelihood is conditional on."""
        return self.space.conditional

    def batch_summaries(self, data: Data) -> list[BatchCounts]:
        """Return each group's `batch_summary`."""
        return [self.kind.batch_summary(sample) for sample in samples_of(data)]

    def fewest_wild(self, sample: Any) -> np.ndarray:
        """Return the number of different animals of N that were certainly caught in each period."""
        fewest = self.kind.fewest_caught(sample)
        if not isinstance(sample, Records) and {"retention", "accuracy"} & set(self.space.families):
            sample = self.kind.batch_summary(sample)
            # An introduced animal passes for a wild one when its mark is lost or misread.
            arriving = np.bincount(columns_of(sample).period_of, sample.introduced.sum(axis=0), len(fewest))
            return np.maximum(fewest - arriving.cumsum(), 0)
        return fewest
