"""The exact likelihood of a batch is that of a hidden Markov model on its numbers present and away."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Node, Tape, Value, total
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of
from lmte.engines.exact.count_grid import CountGrid, Thinning
from lmte.engines.exact.period_counts import INSTEAD, PeriodCounts, first_period, later_period
from lmte.engines.factorials import log_factorials
from lmte.engines.terms import ImpossibleData, LikelihoodTerms, Term, weighted_logs
from lmte.errors import TooLargeError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import Presence
from lmte.model.hmm.vectors import Matrix, mass, targets
from lmte.model.specification.refusals import BATCH_EXACT, RICH_CHAIN, refuse_among
from lmte_kernels.hmm.binomial import binomial_table

# The truncation changes a batch's likelihood by at most this fraction.
RELATIVE_ERROR = 1e-12
MAX_OPERATIONS = 5e10
MAX_TABLE_CELLS = 2e8
# The derivative by a probability needs some mass on the outcomes that it would make possible.
_LEAST_PROBABILITY = 1e-14
# The axes of the grid of numbers. CAUGHT is in use only where it differs from PRESENT.
PRESENT, AWAY, CAUGHT = range(3)


class ProbabilitySlots(NamedTuple):
    """This holds the slots of a probability and of its complement."""

    keep: int
    drop: int
    constant: bool


# The probability that a present animal does not leave, and then that one who is away does not return.
Exchange = tuple[ProbabilitySlots, ProbabilitySlots] | None


class Transition(NamedTuple):
    """A transition takes the numbers of animals from one period to the next, by binomial steps."""

    survival: dict[int, ProbabilitySlots]  # by axis
    exchange: list[Exchange]  # of present and away, as they stand and swapped
    caught_staying: ProbabilitySlots | None


class LaterPeriods(NamedTuple):
    """This is what the forward algorithm needs of a batch after its first period."""

    animals: int  # at the end of that period
    most: int  # that it can ever have
    later: list[tuple[int, PeriodCounts]]


def batch_recaptures(batch: BatchCounts, chain: Chain, tape: Tape) -> LikelihoodTerms:
    """Return the exact log-likelihood of the recaptures, given the animals marked."""
    design, joining, forward = batch.design, accounts_of(batch).joining, ForwardProbabilities(chain)
    used = np.flatnonzero(joining.any(axis=1)).tolist()
    multinomial = [k for k in used if is_one_release(batch, k)]
    parts = LikelihoodTerms(total(one_release(batch, k, chain, forward) for k in multinomial))
    if not (marks := [k for k in used if k not in multinomial]):
        return parts
    axes = _axes(chain, batch.pooled)
    caught_axis = axes[chain.captured[0]]
    batch_sizes = joining[marks].sum(axis=1)
    first_periods = columns_of(batch).period_of[(joining[marks] > 0).argmax(axis=1)]
    largest = np.zeros(design.n_periods, dtype=np.int64)
    np.maximum.at(largest, first_periods, batch_sizes)
    _require_small(largest, 1 + max(axes.values()))
    batches = []
    for k, first, most in zip(marks, first_periods.tolist(), batch_sizes.tolist()):
        within, animals = first_period(batch, k, first, chain)
        parts += LikelihoodTerms(within)
        periods, caught_differ = range(first + 1, design.n_periods), caught_axis != PRESENT
        later = [(t, later_period(batch, k, t, most, chain, caught_differ, tape)) for t in periods]
        if later:
            batches.append(LaterPeriods(animals, most, later))
    transitions = {t: _transition(chain.openings[t], axes, tape) for t in range(1, design.n_periods)}
    return parts + LikelihoodTerms(terms=[ExactBatches(batches, transitions, caught_axis)] if batches else [])


def is_one_release(batch: BatchCounts, k: int) -> bool:
    """Say whether batch k was released at one time, and no animal of it went back with its mark."""
    accounts = accounts_of(batch)
    releases = np.count_nonzero(batch.given[k]) + np.count_nonzero(accounts.joining[k] - batch.given[k])
    return releases == 1 and np.array_equal(batch.recaptured[k], accounts.leaving[k])


def one_release(batch: BatchCounts, k: int, chain: Chain, forward: ForwardProbabilities) -> Value:
    """Return the log-likelihood of a batch that `is_one_release`, which is multinomial for any chain."""
    spans, joining = columns_of(batch).spans, accounts_of(batch).joining[k]
    column = int(joining.argmax())
    span, counts = spans[column], batch.recaptured[k].tolist()
    spread = (
        zip(span, forward.cohort(span))
        if batch.given[k, column]
        else [(span[-1], chain.steps[span[-1]].introduced)]
    )
    starts = [((t, state), share) for t, states in spread for state, share in states.items()]

    def caught_in(later: range) -> Value:
        """Return the probability that an animal of the batch is next caught during the span `later`."""
        paths = [(last, share, u) for last, share in starts for u in later if u > last[0]]
        return total(share * mass(forward.next_capture(last, u)) for last, share, u in paths)

    never = int(joining[column]) - sum(counts)
    cells = [(count, caught_in(later)) for count, later in zip(counts, spans) if count]
    cells.append((never, total(share * forward.never_seen_again(last) for last, share in starts)))
    ways = log_factorials(joining[column], True) - log_factorials([*counts, never], True)
    return weighted_logs(cells, lambda _: f"The recaptures of {accounts_of(batch).name(k)}") + ways


def _axes(chain: Chain, pooled: bool) -> dict[int, int]:
    """Return the axis that counts each living state of marked animals, or refuse a chain with too many."""
    later = [{i: row for i, row in move.items() if i in chain.marked} for move in chain.openings[1:]]
    reached = sorted({to for move in later for to in targets(move)} - {DEAD})
    axes = {state: PRESENT if chain.presence(state) == Presence.HERE else AWAY for state in reached}
    axes.setdefault(chain.captured[0], CAUGHT if PRESENT in axes.values() else PRESENT)
    within = [step for step, (_, j) in zip(chain.steps, chain.calendar.pairs) if j > 1]
    # Totals depend on when an animal was marked, and so on the capture of the unmarked too.
    captures = [{p for i, p in step.capture.items() if pooled or i in axes} for step in chain.steps]
    if (
        chain.renewal is None
        or len(set(axes.values())) < len(axes)
        or any(row.keys() != {i} for step in within for i, row in step.transition.items() if i in axes)
        or any(len(distinct) > 1 for distinct in captures)
    ):
        refuse_among({BATCH_EXACT: "", RICH_CHAIN: ""})
    return axes


def operations(sizes: np.ndarray, states: int) -> float:
    """Return roughly how many operations one value of the likelihood takes.

    `sizes` has the number of animals in the batch that begins in each period, and `states` is the number of
    axes of the grid: 1 for the present, 2 with those away, and 3 with those just caught.
    """
    periods_left = np.arange(len(sizes))[::-1]
    # Trimming leaves little of the third axis, the number caught.
    return float(periods_left @ sizes.astype(float) ** (states + 1)) / (4 if states == 3 else 1)


def _require_small(sizes: np.ndarray, states: int) -> None:
    """Refuse batches that would take too much time or memory. The arguments are those of `operations`."""
    work = operations(sizes, states)
    cells = float(sizes[:-1].max(initial=0)) ** 2 * (len(sizes) - 1) * (2 * states - 1)
    if work > MAX_OPERATIONS or cells > MAX_TABLE_CELLS:
        raise TooLargeError(
            "The exact likelihood follows every possible number of animals in each state. With batches of "
            f"up to {sizes.max():,} over {len(sizes)} periods that takes about {work:.1e} operations "
            f"and {cells:.1e} table cells; the limits are {MAX_OPERATIONS:.0e} and {MAX_TABLE_CELLS:.0e}. "
            f"{INSTEAD}"
        )


def _transition(opening: Matrix, axes: dict[int, int], tape: Tape) -> Transition:
    """Return the transition matrix into a period as a sequence of binomial steps."""

    def slots_of(keep: Value, drop: Value) -> ProbabilitySlots:
        return ProbabilitySlots(tape.slot(keep), tape.slot(drop), not isinstance(keep, Node))

    survival, here, away = {}, {}, {}
    for source in opening.keys() & axes.keys():
        state, row = axes[source], {axes.get(to, DEAD): weight for to, weight in opening[source].items()}
        alive = row.get(PRESENT, 0.0) + row.get(AWAY, 0.0)
        here[state], away[state] = (row.get(to, 0.0) / alive if alive != 0 else 0.5 for to in (PRESENT, AWAY))
        if DEAD in row:
            survival[state] = slots_of(alive, row[DEAD])

    def exchange(leaving: Value, returning: Value, staying_away: Value) -> Exchange:
        """Return emigration and return as two binomial steps, or None if they cannot be written so.

        First some of the present leave, and then some of all who are away return, those just gone included.
        So the first probability is `leaving` over `staying_away`.
        """
        if staying_away == 0 and leaving != 0:
            return None
        first = 0.0 if leaving == 0 else leaving / staying_away
        return slots_of(1 - first, first), slots_of(staying_away, returning)

    leaving, staying = away.get(PRESENT, 0.0), here.get(PRESENT, 1.0)
    returning, absent = here.get(AWAY, 0.0), away.get(AWAY, 1.0)
    exchanges = []
    if (leaving, returning) != (0, 0):
        exchanges = [exchange(leaving, returning, absent), exchange(absent, staying, leaving)]
    caught_staying = slots_of(here[CAUGHT], away[CAUGHT]) if CAUGHT in here else None
    return Transition(survival, exchanges, caught_staying)


class ExactBatches(Term):
    """This term is the exact log-likelihood of batches' later periods, by the forward algorithm."""

    def __init__(self, batches: list[LaterPeriods], transitions: dict[int, Transition], axis: int) -> None:
        self._batches, self._transitions, self._caught_axis = batches, transitions, axis
        self._largest = max(batch.most for batch in batches)
        self._negligible = [1e-30] * len(batches)

    def prepare(self, values: np.ndarray) -> None:
        if any(counts.log_ways.size == 0 for batch in self._batches for _, counts in batch.later):
            raise ImpossibleData("A batch's recaptures")

    def operations(self) -> float:
        axes = 2 if any(transition.exchange for transition in self._transitions.values()) else 1
        return sum(len(batch.later) * (200_000 + batch.most ** (axes + 1)) for batch in self._batches)

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        """Return the log-likelihood, and add its derivatives by `values` to `adjoint`.

        The derivative by a probability is the posterior mean number of times that it applied, over the
        probability (Fisher's identity). The backward pass gives those means.
        """
        thinnings: dict[ProbabilitySlots, Thinning] = {}

        @cache
        def table(keep: float, drop: float) -> np.ndarray:
            """Return the binomial probabilities, which all periods share if a parameter is constant."""
            probabilities = np.zeros((self._largest + 1, self._largest + 1))
            binomial_table(keep, drop, probabilities)
            return probabilities

        def thinning(slots: ProbabilitySlots) -> Thinning:
            """Return the one `Thinning` that all steps with this probability share."""
            if slots not in thinnings:
                least = 0.0 if slots.constant else _LEAST_PROBABILITY
                keep, drop = max(values[slots.keep], least), max(values[slots.drop], least)
                thinnings[slots] = Thinning(keep, drop, table(keep, drop))
            return thinnings[slots]

        loglik, log_bound = 0.0, math.log(RELATIVE_ERROR)
        for b in range(len(self._batches)):
            grid = self._forward(b, values, adjoint, thinning)
            # Trim less and less, until what was trimmed cannot matter.
            while self._negligible[b] and (grid is None or grid.log_relative_error > log_bound):
                surplus = math.inf if grid is None else grid.log_relative_error - log_bound
                self._negligible[b] *= 1e-5 * math.exp(-surplus)
                grid = self._forward(b, values, adjoint, thinning)
            if grid is None:
                return -math.inf
            grid.reverse()
            loglik += grid.loglik
        for slots, step in thinnings.items():
            if not slots.constant:
                adjoint[slots.keep] += step.kept / step.keep
                adjoint[slots.drop] += step.dropped / step.drop
        return loglik

    def _forward(
        self,
        b: int,
        values: np.ndarray,
        adjoint: np.ndarray,
        thinning: Callable[[ProbabilitySlots], Thinning],
    ) -> CountGrid | None:
        """Run the forward algorithm through the later periods of batch b. None means that no mass is left."""
        animals, most, later = self._batches[b]
        grid = CountGrid(self._caught_axis, animals, most, self._negligible[b])
        for period, counts in later:
            transition = self._transitions[period]
            for axis, probability in transition.survival.items():
                if not grid.is_empty(axis):
                    grid.thin(axis, thinning(probability))
            if transition.exchange:
                exchange, swapped = transition.exchange
                # The two moves cannot make an animal likelier to be present for having been away; a swap can.
                if swapped is not None and (exchange is None or not values[exchange[0].keep] >= 0):
                    grid.swap(PRESENT, AWAY)
                    exchange = swapped
                assert exchange is not None
                grid.move(PRESENT, AWAY, thinning(exchange[0]))
                grid.move(AWAY, PRESENT, thinning(exchange[1]))
            if transition.caught_staying is not None:
                grid.move(CAUGHT, AWAY, thinning(transition.caught_staying))
                grid.merge(CAUGHT, PRESENT)
            present = grid.counts(PRESENT)
            missed = (present - counts.fewest)[:, None]
            if counts.certain:
                log_escape = np.where(missed > 0, -math.inf, 0.0)
            else:
                log_escape = missed * values[counts.log_escape]

            def report(mean_present: float, counts: PeriodCounts = counts) -> None:
                """Add the derivatives by the period's two slots, given the posterior mean number present."""
                adjoint[counts.log_escape] += mean_present - counts.fewest
                adjoint[counts.log_base] += 1.0

            log_emission = counts.log_ways[present] + (log_escape + values[counts.log_base])
            if not grid.observe(log_emission, counts.first_caught, report):
                return None
            grid.remove(self._caught_axis, counts.gone)
        return grid
