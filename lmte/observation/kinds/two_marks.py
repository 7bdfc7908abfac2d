"""An animal can have two marks, such as its two flanks in photographs, that only some captures link."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from operator import mul
from typing import Any

import numpy as np

from lmte.autodiff.tape import Node, Tape, Value, total
from lmte.data import Records, TwoMarkHistories, calendar_of, distinct
from lmte.data.histories import BOTH, FIRST, LINKED, SECOND
from lmte.engines.sparse.pairs import two_marks
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import thinned
from lmte.model.parameters.given_values import numbers_in
from lmte.model.specification import refusals
from lmte.model.specification.model import Model
from lmte.model.specification.names import Key, Rates, family_of
from lmte.model.specification.parameter_types import TWO_MARK_FAMILIES
from lmte.observation.capture_patterns import UNEQUAL_MARKS, Score, history_scores, imbalance_score, summed
from lmte.observation.kinds.base import Plan
from lmte.observation.kinds.histories import HistoryModel
from lmte.observation.moments.counts import Count, record_counts, second_and_third_records
from lmte.observation.simulators.individuals import ChainSampler, ever_caught

_VIEWS = {"first mark": (FIRST, BOTH, LINKED), "second mark": (SECOND, BOTH, LINKED), "linked": (LINKED,)}


class TwoMarks(HistoryModel):
    """Histories of two marks."""

    name, words, holder = "two-mark", "two-mark histories", TwoMarkHistories
    citation = "two marks that need not be linked (Bonner and Holmberg 2013; McClintock et al. 2013)"
    families, engines, records_per_animal = TWO_MARK_FAMILIES, ("sparse",), 1.5
    derived_from = ("both_marks", "first_mark")

    def settled(self, model: Model, samples: Sequence[Any], values: Mapping[str, Any]) -> Model:
        """Settle linked="auto": "constant" if the data or the values link any marks, and else 0."""
        if model.linked != "auto":
            return model
        given = [value for name, value in values.items() if family_of(str(name)) == "linked"]
        ever = any(any(numbers_in("linked", value)) for value in given)
        ever = ever or any((distinct(sample)[0] == LINKED).any() for sample in samples)
        return replace(model, linked="constant" if ever else 0.0)

    def features(self, sample: TwoMarkHistories, plan: Plan) -> dict[str, str]:
        return dict.fromkeys((refusals.LATENT, refusals.TWO_MARKS), "")

    def likelihood(
        self, sample: TwoMarkHistories, plan: Plan, chain: Chain, tape: Tape, excess: ExcessOverBound
    ) -> LikelihoodTerms:
        return two_marks(sample, chain, code_probabilities(chain), tape, excess)

    def expected(
        self, sample: TwoMarkHistories, chain: Chain, tape: Tape, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        """Yield the first and later captures as seen by each mark alone, and by linked captures alone."""
        assert size is not None
        events = code_probabilities(chain)
        for what, codes in _VIEWS.items():
            view = thinned(chain, [total(event[code - 1] for code in codes) for event in events])
            yield from record_counts(what, np.isin(sample.matrix, codes), sample, view, size, horizon)

    def identifying_values(self, chain: Chain) -> Iterator[Value]:
        """Yield what shows in how the two sets of histories covary, as unlinked captures of both marks do."""
        yield from chain.rates["both_marks"].values()
        if chain.renewal is None:
            first_mark = thinned(chain, [1 - second_only for _, second_only, *_ in code_probabilities(chain)])
            yield from second_and_third_records(first_mark)

    def pattern_scores(self, sample: Records) -> dict[str, Score]:
        """Return the scores of the histories as each mark alone shows them, and that of their imbalance."""
        matrix, counts, lost = distinct(sample)
        views = [np.isin(matrix, (mark, BOTH, LINKED)) for mark in (FIRST, SECOND)]
        first, second = (history_scores(view, counts, lost, sample.design) for view in views)
        # The marks share animals, so the variance of their sum is up to twice that of independent ones.
        scores = {code: summed([first[code], second[code]]) for code in first}
        scores = {code: Score(value, 2 * variance) for code, (value, variance) in scores.items()}
        return scores | {
            UNEQUAL_MARKS: imbalance_score(counts @ (matrix == FIRST), counts @ (matrix == SECOND))
        }

    def draw(
        self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None
    ) -> TwoMarkHistories:
        sampler = ChainSampler(chain, generator)
        codes = sampler.sightings(size)
        animal, occasion = np.nonzero(codes)
        by_occasion = np.array(code_probabilities(chain), dtype=float)
        codes[animal, occasion] = 1 + sampler.choose(by_occasion, occasion)
        linked = (codes == LINKED).any(axis=1)
        apart = [np.isin(codes[~linked], (mark, BOTH)) * np.uint8(mark) for mark in (FIRST, SECOND)]
        return TwoMarkHistories(ever_caught(np.vstack([codes[linked], *apart])), chain.design)

    def fewest_caught(self, sample: TwoMarkHistories) -> np.ndarray:
        """Return the linked animals of each period, and the unlinked histories of whichever mark has more."""
        matrix, counts, _ = distinct(sample)
        seen = np.column_stack([matrix[:, span].any(axis=1) for span in calendar_of(sample.design).spans])
        highest = matrix.max(axis=1)
        first, second, linked = ((counts * (highest == code)) @ seen for code in (FIRST, SECOND, LINKED))
        return linked + np.maximum(first, second)

    def derived(self, rates: Rates) -> Rates:
        """Return the probability of each mark alone, which is how the literature gives these parameters."""
        return {
            family: {at: mul(*_single_mark(family, rates, at)) for at in rates["both_marks"]}
            for family in ("first_only", "second_only")
        }

    def ceiling(self, family: str, rates: Rates, at: Key) -> float:
        return math.prod(factor for factor in _single_mark(family, rates, at) if not isinstance(factor, Node))


def _single_mark(family: str, rates: Rates, at: Key) -> tuple[Value, Value]:
    """Return the probability that a capture shows a single mark, and that of which mark, given that.

    It is the first mark for the family "first_only", and the second for "second_only".
    """
    first = rates["first_mark"][at]
    return 1 - rates["both_marks"][at], first if family == "first_only" else 1 - first


def code_probabilities(chain: Chain) -> list[tuple[Value, ...]]:
    """Return, for each occasion, the probability that a capture has the code 1, 2, 3 and 4."""
    return [
        ((1 - both) * first, (1 - both) * (1 - first), both * (1 - linked), both * linked)
        for both, first, linked in zip(*(chain.by_occasion(family) for family in TWO_MARK_FAMILIES))
    ]
