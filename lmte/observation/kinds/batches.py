"""Batch marks give counts per occasion, or totals per period."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lmte.autodiff.tape import Node, Tape, Value
from lmte.data import BatchCounts, Design, calendar_of, columns_of
from lmte.data.batch import accounts_of, total_catch
from lmte.data.checks import capitalised
from lmte.data.handling import is_standard_protocol, scheme_like
from lmte.data.protocol import MarkingScheme, Protocol, scheme_of
from lmte.engines.exact import batches as exact
from lmte.engines.exact.batches import is_one_release
from lmte.engines.factorials import log_factorials
from lmte.engines.recursive import batches as recursive
from lmte.engines.recursive.mixed_marks import joint_batches
from lmte.engines.sparse.batches import batch_histories
from lmte.engines.terms import ExcessOverBound, LikelihoodTerms, weighted_logs
from lmte.errors import DataError, ModelError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import confusable_marks, require_introduced, trial_retention, with_trial
from lmte.model.hmm.state_space import StateSpace
from lmte.model.specification import refusals
from lmte.model.specification.model import Model
from lmte.observation.kinds.base import Evaluate, ObservationModel, Plan
from lmte.observation.moments.counts import Count, mixed_mark_counts, recapture_counts, unmarked_counts
from lmte.observation.simulators.pools import as_read, draw_batches


class Batches(ObservationModel):
    """Batch counts per occasion. `scheme` is the protocol by which data are drawn, by default the paper's."""

    name, words = "batch", "batch counts per occasion"
    starting_method = "saddlepoint"

    def __init__(self, scheme: MarkingScheme | None = None) -> None:
        self._scheme = scheme

    def following(self, protocol: Protocol, design: Design) -> Batches:
        return type(self)(scheme_of(protocol, design))

    def imitating(self, sample: BatchCounts) -> Batches:
        return type(self)(scheme_like(sample))

    def settled(self, model: Model, samples: Sequence[Any], values: Mapping[str, Any]) -> Model:
        return with_trial(model, any(sample.retention_trial for sample in samples))

    def check(self, samples: Sequence[BatchCounts], space: StateSpace) -> None:
        require_introduced(space, any(np.count_nonzero(sample.introduced) for sample in samples))
        if space.conditional and not all(accounts_of(sample).joining.any() for sample in samples):
            raise ModelError(
                "conditional=True follows the marked animals released, and there were none. Leave it out."
            )
        if "retention" in space.families and space.design.n_periods == 1:
            raise ModelError(
                "Marks are lost between periods, and the design has one. Make each occasion a period, with "
                "Model('none', closed=True) if the population is closed."
            )
        if not space.model.misidentification:
            excesses = (error for sample in samples for error in accounts_of(sample).excesses())
            if excess := next(excesses, None):
                raise DataError(f"{excess} Correct the count, or use Model(misidentification=True).")
        elif not any(_can_be_misread(sample, space.model) for sample in samples):
            raise ModelError(
                "misidentification=True takes one batch mark for another in use, and these data never have "
                "two such marks at once. Leave it out."
            )

    def features(self, sample: BatchCounts, plan: Plan) -> dict[str, str]:
        is_exact, is_mixed = plan.method == "exact", _marks_mix(sample, plan.space)
        return refusals.those_that_hold({refusals.BATCH_EXACT: is_exact, refusals.MIXED_MARKS: is_mixed})

    def likelihood(
        self, sample: BatchCounts, plan: Plan, chain: Chain, tape: Tape, excess: ExcessOverBound
    ) -> LikelihoodTerms:
        is_exact, parts = plan.method == "exact", _trials(sample, chain)
        if plan.engine == "sparse":
            return parts + batch_histories(sample, chain, tape, None if plan.conditional else excess)
        if _unmarked_mix(sample, plan.space):
            return parts + joint_batches(sample, chain, tape, excess)
        if not plan.conditional:
            parts += recursive.first_captures(sample, chain, tape, excess, is_exact)
        if _marks_mix(sample, plan.space):
            return parts + joint_batches(sample, chain, tape, None)
        return parts + (exact if is_exact else recursive).batch_recaptures(sample, chain, tape)

    def expected(
        self, sample: BatchCounts, chain: Chain, tape: Tape, size: Value | None, horizon: int | None
    ) -> Iterator[Count]:
        if _marks_mix(sample, chain.space) or _unmarked_mix(sample, chain.space):
            yield from mixed_mark_counts(sample, chain, size)
        else:
            yield from unmarked_counts(sample, chain, tape, size)
            yield from recapture_counts(sample, chain, tape, horizon)
        for number, (kept, followed, time) in enumerate(sample.retention_trial, start=1):
            expected = trial_retention(chain, time) * followed
            yield Count("kept in trial", number, range(1), kept, expected, among=followed)

    def layout(self, sample: BatchCounts, plan: Plan) -> Hashable | None:
        is_split = not (_marks_mix(sample, plan.space) or _unmarked_mix(sample, plan.space))
        if (
            (plan.method, plan.engine) == ("saddlepoint", "recursive")
            and is_split
            and is_standard_protocol(sample)
        ):
            return (sample.marked > 0).tobytes(), sample.names
        return None

    def draw(
        self, chain: Chain, size: int, generator: np.random.Generator, releases: Any = None
    ) -> BatchCounts:
        scheme = self._scheme or scheme_of(Protocol(), chain.design)
        counts = draw_batches(chain, scheme, size, generator, releases)
        return as_read(counts.totals() if self.by_period else counts, chain, generator)

    def batch_summary(self, sample: BatchCounts) -> BatchCounts:
        return sample

    def fewest_caught(self, sample: BatchCounts) -> np.ndarray:
        """Return for each period the larger of its animals marked or lost, and its largest catch."""
        catch, taken = _wild_catch(sample).tolist(), (sample.marked + sample.lost).tolist()
        spans = [slice(span.start, span.stop) for span in calendar_of(sample.design).spans]
        return np.array([max([sum(taken[span]), *catch[span]]) for span in spans])

    def size_warnings(
        self, sample: BatchCounts, chain: Chain, size: Value | None, evaluate: Evaluate, upper_ratio: float
    ) -> Iterator[tuple[str, str]]:
        accounts, columns = accounts_of(sample), columns_of(sample)
        if size is None or not accounts.removes_recaptures:
            return
        is_repeated = np.bincount(columns.period_of, columns.effort > 0).max() > 1
        within_periods = is_repeated or accounts.joining_within.any()
        moves = any(isinstance(value, Node) for value in chain.rates.get("alpha", {}).values())
        if moves and not within_periods:
            yield (
                "removal hides emigration",
                "With removal and one count for each period, an animal that was missed looks like one that "
                "was away. N can then be far too low, whatever its interval says. Use emigration='none' "
                "unless animals do leave and return; if they do, count several occasions in a period.",
            )

    def extent(self, samples: Sequence[BatchCounts]) -> tuple[str, int]:
        marked, introduced, again, lost, lost_again = (
            sum(int(getattr(sample, field).sum()) for sample in samples)
            for field in ("marked", "introduced", "recaptured", "lost", "lost_recaptured")
        )
        brought_in = f"{introduced:,} introduced, " if introduced else ""
        return f"{marked:,} animals marked, {brought_in}{again:,} recaptures", lost + lost_again

    def encode(self, sample: BatchCounts) -> dict[str, Any]:
        """Return the counts. Only another protocol than the paper's has the later keys."""
        fields = ["marked", "recaptured", "unmarked", "lost", "lost_recaptured"]
        fields += [] if accounts_of(sample).has_batch_by_period else ["given", "introduced", "remarked"]
        trials = {"retention_trial": sample.retention_trial} if sample.retention_trial else {}
        return {"names": sample.names} | {name: getattr(sample, name).tolist() for name in fields} | trials

    def decode(self, **saved: Any) -> BatchCounts:
        if "given" in saved:
            saved["marked"] = saved.pop("given") or np.zeros((0, len(saved["marked"])))
        return BatchCounts(pooled=self.by_period, misread=True, **saved)


class Totals(Batches):
    """Batch counts as totals per period."""

    name, words, by_period = "pooled", "batch counts as period totals", True

    def features(self, sample: BatchCounts, plan: Plan) -> dict[str, str]:
        accounts = accounts_of(sample)
        mixed = (sample.unmarked > 0) & (sample.marked + sample.lost > 0) & (plan.conditional is not True)
        some_lost = sample.lost_recaptured.any(axis=0) & accounts.released.any(axis=0)
        features = {refusals.TOTALS: ""} | _where(refusals.HANDLING_WITHIN_PERIOD, mixed | some_lost, sample)
        if plan.method == "exact":
            older = np.cumsum(accounts.joining, axis=1) > accounts.joining
            changing = (sample.given > 0) & (older | (accounts.leaving > 0))
            changing[[is_one_release(sample, k) for k in range(len(sample.names))]] = False
            features |= _where(refusals.JOINING_WITHIN_PERIOD, changing.sum(axis=0) > 0, sample)
            features[refusals.EXACT_TOTALS] = ""

        several = np.count_nonzero(sample.given + sample.remarked, axis=0) > 1
        unclear = several | (sample.remarked.any(axis=0) & plan.model.misidentification)
        features |= _where(refusals.MARKS_WITHIN_PERIOD, unclear, sample)
        return super().features(sample, plan) | features

    def fewest_caught(self, sample: BatchCounts) -> np.ndarray:
        each_occasion = _wild_catch(sample) / np.maximum(sample.design.occasions, 1)
        return np.maximum(sample.marked + sample.lost, each_occasion)


def _where(feature: str, periods: np.ndarray, totals: BatchCounts) -> dict[str, str]:
    """Return a feature for the table of refusals, with the first period in which it holds as its place.

    `periods` is a mask, in which only periods of several occasions count. With none, the result is empty.
    """
    periods = periods & (np.array(totals.design.occasions) > 1)
    return (
        {feature: capitalised(calendar_of(totals.design).period_place(int(periods.argmax())))}
        if periods.any()
        else {}
    )


def _marks_mix(sample: BatchCounts, space: StateSpace) -> bool:
    """Say whether the batches fail to be independent, given the numbers that joined each."""
    if "retention" in space.families or space.model.misidentification:
        return True
    has_past = space.introduced_differ or not space.is_renewed_by_capture
    return any(has_past or columns_of(sample).effort[column] > 1 for column in sample.remarked.nonzero()[1])


def _unmarked_mix(sample: BatchCounts, space: StateSpace) -> bool:
    """Say whether the catches of unmarked animals fail to split off from the batches."""
    has_past = not space.is_renewed_by_capture and bool(sample.unmarked.any())
    return not space.conditional and ("retention" in space.families or has_past)


def _can_be_misread(sample: BatchCounts, model: Model) -> bool:
    """Say whether any mark in use can be taken for another that is in use."""
    in_use = accounts_of(sample).in_use[:, -1]
    return bool(confusable_marks(model, sample.names)[np.ix_(in_use, in_use)].any())


def _trials(sample: BatchCounts, chain: Chain) -> LikelihoodTerms:
    """Return the binomial log-likelihood of the retention trials."""
    parts = LikelihoodTerms()
    for kept, followed, time in sample.retention_trial:
        probability, outcomes = trial_retention(chain, time), [kept, followed - kept]
        ways = log_factorials(followed, exact=True) - log_factorials(outcomes, exact=True)
        logs = weighted_logs(zip(outcomes, (probability, 1 - probability)), lambda _: "The retention trial")
        parts += LikelihoodTerms(logs + ways)
    return parts


def _wild_catch(sample: BatchCounts) -> np.ndarray:
    """Return each column's captures, less those that may be of introduced animals."""
    if accounts_of(sample).has_batch_by_period:
        return total_catch(sample)
    doubtful = (sample.introduced + sample.remarked * sample.introduced.any()).any(axis=1)
    return total_catch(sample) - sample.recaptured[doubtful].sum(axis=0)
