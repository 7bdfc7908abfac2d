"""A misread capture makes a ghost, which is a history of its own (Link and colleagues 2010)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmte.autodiff.tape import Node, Tape, Value, total
from lmte.data import Histories, calendar_of, distinct
from lmte.engines.recursive import ghosts as recursive
from lmte.engines.sparse import histories as sparse
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import START, ForwardProbabilities, thinned
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.vectors import added, advance, mass, scaled
from lmte.model.specification import refusals
from lmte.model.specification.model import Model
from lmte.model.specification.names import split_name
from lmte.observation.kinds.base import Evaluate, Plan
from lmte.observation.kinds.histories import HistoryModel, IndividualHistories, require_known_events
from lmte.observation.moments.counts import JOINS, Count, record_counts, second_and_third_records
from lmte.observation.moments.flows import single_pool
from lmte.observation.simulators.individuals import ChainSampler, ever_caught

# Fraysse and colleagues (arXiv 2304.00885) found misidentification models unreliable from here down.
LOW_CAPTURE = 0.2
_FEW_KNOWN = 20


class Ghosts(HistoryModel):
    """Individual histories with misidentification."""

    name, words = IndividualHistories.name, IndividualHistories.words
    citation = "misidentification (Link et al. 2010)"

    def settled(self, model: Model, samples: Sequence[Any], values: Mapping[str, Any]) -> Model:
        """Return the model without misidentification if its accuracy is perfect."""
        perfect = model.accuracy == 1 or (samples and np.all(np.asarray(values.get("accuracy", 0)) == 1))
        if perfect and all(split_name(name)[0] != "accuracy" for name, _ in model.fixed):
            return replace(model, misidentification=False, accuracy="constant")
        return model

    def check(self, samples: Sequence[Histories], space: StateSpace) -> None:
        super().check(samples, space)
        require_known_events(samples, 2)

    def features(self, sample: Histories, plan: Plan) -> dict[str, str]:
        handled = sample.lost.any() or sample.unmarked.any()
        holding = refusals.those_that_hold({refusals.LATENT: True, refusals.HANDLING: handled})
        return super().features(sample, plan) | holding

    def likelihood(
        self, sample: Histories, plan: Plan, chain: Chain, tape: Tape, excess: ExcessOverBound
    ) -> LikelihoodTerms:
        return (sparse if plan.engine == "sparse" else recursive).misidentified(sample, chain, tape, excess)

    def expected(
        self, sample: Histories, chain: Chain, tape: Tape, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        """Yield the counts of histories with one capture, of those with several, and of later captures.

        The first two are by the occasion of the first capture. A history with one capture is a ghost, or an
        animal that was identified only once.
        """
        assert size is not None
        accuracy, width = chain.by_occasion("accuracy"), len(chain.steps)
        correct = thinned(chain, accuracy)
        forward = ForwardProbabilities(correct)
        caught = single_pool(chain, range(width), scaled(chain.start, size)).caught
        single = sample.matrix.sum(axis=1) == 1
        singles = sample.counts[single] @ sample.matrix[single]
        starts = np.bincount(sample.matrix[~single].argmax(axis=1), sample.counts[~single], width)
        identified = list(record_counts("identified", sample.matrix, sample, correct, size, horizon))
        for t, new in enumerate(count for count in identified if count.mark == JOINS):
            first, now = scaled(forward.next_capture(START, t), size), range(t, t + 1)
            fates = [(animals, forward.never_seen_again((t, state))) for state, animals in first.items()]
            once = total(animals * never for animals, never in fates)
            yield Count("seen once", 0, now, singles[t], once + mass(caught[t][0]) * (1 - accuracy[t]))
            if chain.calendar.sampled[t + 1 :].any():
                several = total(animals * (1 - never) for animals, never in fates)
                yield new._replace(what="first of several", observed=starts[t], expected=several)
        yield from (count for count in identified if count.mark != JOINS)

    def identifying_values(self, chain: Chain) -> Iterator[Value]:
        if chain.renewal is None:
            yield from second_and_third_records(thinned(chain, chain.by_occasion("accuracy")))

    def draw(
        self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None
    ) -> Histories:
        captures = ChainSampler(chain, generator).sightings(size)
        accuracy = np.array(chain.by_occasion("accuracy"))
        misread = (captures > 0) & (generator.random(captures.shape) >= accuracy)
        ghosts = np.eye(captures.shape[1], dtype=np.uint8)[np.nonzero(misread)[1]]
        return Histories(ever_caught(np.vstack([captures * ~misread, ghosts])), chain.design)

    def fewest_caught(self, sample: Histories) -> np.ndarray:
        """Return the fewest animals caught in each period.

        Each capture of one occasion is a different animal, and so is each history with several.
        """
        matrix, counts, _ = distinct(sample)
        real, captures = counts * (matrix.sum(axis=1) > 1), counts @ matrix
        spans = calendar_of(sample.design).spans
        return np.array([max(real @ matrix[:, span].any(axis=1), *captures[span], 0) for span in spans])

    def size_warnings(
        self, sample: Histories, chain: Chain, size: Value | None, evaluate: Evaluate, upper_ratio: float
    ) -> Iterator[tuple[str, str]]:
        accuracy = chain.by_occasion("accuracy")
        if size is None or not any(isinstance(value, Node) for value in accuracy):
            return
        capture = _mean_capture(chain, evaluate)
        known = sample.counts @ (sample.matrix.sum(axis=1) > 1)
        effect = "and N can be badly biased. Fix accuracy from outside knowledge."
        # The worst fits take too many captures for ghosts, and so put N too low and p too high. The catch is
        # known, so p may be as much lower as N may be higher.
        if (lowest := capture / upper_ratio) <= LOW_CAPTURE:
            yield (
                "low capture for ghosts",
                f"Capture probabilities average {capture:.2f} and may be {lowest:.2f}, too low to "
                f"estimate accuracy reliably: at {LOW_CAPTURE} and below, ghosts look like animals caught "
                f"once, {effect}",
            )
        elif known < _FEW_KNOWN:
            cause = f"Only {known} histories have several captures, too few to measure the ghosts"
            yield "few known histories", f"{cause}, {effect}"


def _mean_capture(chain: Chain, evaluate: Evaluate) -> float:
    """Return the mean capture probability over the occasions and the animals that can be caught on them."""
    state, caught, exposed = chain.start, [], []
    for step in chain.steps:
        now = advance(state, step.transition)
        caught += [weight * step.capture[i] for i, weight in now.items() if i in step.capture]
        exposed += [weight for i, weight in now.items() if i in step.capture]
        state = added(advance(state, step.not_seen), advance(state, step.seen))
    return float(np.divide(*evaluate([total(caught), total(exposed)])))
