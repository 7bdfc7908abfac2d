"""The exact likelihood of a batch's recaptures: a hidden Markov model on its numbers present and away."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Node, Tape, Value, total
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import ledger_of
from lmte.engines.exact.count_grid import Coin, CountGrid
from lmte.engines.exact.period_counts import (
    INSTEAD,
    Sampling,
    first_period,
    is_one_release,
    later_period,
    one_release,
)
from lmte.engines.terms import ImpossibleData, Parts, Term
from lmte.errors import TooLargeError
from lmte.model.hmm.chain import DEAD, Chain
from lmte.model.hmm.forward import Segments
from lmte.model.hmm.state_variables import Presence
from lmte.model.hmm.vectors import Matrix, targets
from lmte.model.specification.refusals import BATCH_EXACT, RICH_CHAIN, refuse_among

# The truncation changes a batch's likelihood by at most this fraction.
RELATIVE_ERROR = 1e-12
MAX_OPERATIONS = 5e10
MAX_TABLE_CELLS = 2e8
# The axes of the grid of numbers. CAUGHT is in use only where it differs from PRESENT.
PRESENT, AWAY, CAUGHT = range(3)


class Chance(NamedTuple):
    """The slots of a probability and its complement."""

    keep: int
    drop: int
    constant: bool


@dataclass(frozen=True)
class Passage:
    """From one period to the next."""

    survival: dict[int, Chance]  # by axis
    exchange: list[tuple[Chance, Chance] | None]  # of present and away, as they stand and swapped
    caught_staying: Chance | None


class Followed(NamedTuple):
    """A batch after its first period."""

    animals: int  # at the end of that period
    most: int  # that it can ever have
    later: list[tuple[int, Sampling]]


def batch_recaptures(batch: BatchCounts, chain: Chain, tape: Tape) -> Parts:
    design, joining, segments = batch.design, ledger_of(batch).joining, Segments(chain)
    used = np.flatnonzero(joining.any(axis=1)).tolist()
    simple = [k for k in used if is_one_release(batch, k)]
    parts = Parts(total(one_release(batch, k, chain, segments) for k in simple))
    if not (marks := [k for k in used if k not in simple]):
        return parts
    axes = _axes(chain, batch.pooled)
    caught_axis = axes[chain.captured[0]]
    sizes, firsts = (
        joining[marks].sum(axis=1),
        columns_of(batch).period_of[(joining[marks] > 0).argmax(axis=1)],
    )
    largest = np.zeros(design.n_periods, dtype=np.int64)
    np.maximum.at(largest, firsts, sizes)
    _require_small(largest, 1 + max(axes.values()))
    batches = []
    for k, first, most in zip(marks, firsts.tolist(), sizes.tolist()):
        within, animals = first_period(batch, k, first, chain)
        parts += Parts(within)
        later = [
            (t, later_period(batch, k, t, most, chain, caught_axis != PRESENT, tape))
            for t in range(first + 1, design.n_periods)
        ]
        if later:
            batches.append(Followed(animals, most, later))
    passages = {t: _passage(chain.openings[t], axes, tape) for t in range(1, design.n_periods)}
    return parts + Parts(terms=[ExactBatches(batches, passages, caught_axis)] if batches else [])


def _axes(chain: Chain, pooled: bool) -> dict[int, int]:
    """The axis that counts each living state of marked animals, if the chain is plain enough to have them."""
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
        or any(row.keys() != {i} for step in within for i, row in step.move.items() if i in axes)
        or any(len(own) > 1 for own in captures)
    ):
        refuse_among({BATCH_EXACT: "", RICH_CHAIN: ""})
    return axes


def operations(sizes: np.ndarray, states: int) -> float:
    """Roughly, for one value of the likelihood, from each period's batch."""
    periods_left = np.arange(len(sizes))[::-1]
    # Trimming leaves little of the third axis, the number caught.
    return float(periods_left @ sizes.astype(float) ** (states + 1)) / (4 if states == 3 else 1)


def _require_small(sizes: np.ndarray, states: int) -> None:
    work = operations(sizes, states)
    cells = float(sizes[:-1].max(initial=0)) ** 2 * (len(sizes) - 1) * (2 * states - 1)
    if work > MAX_OPERATIONS or cells > MAX_TABLE_CELLS:
        raise TooLargeError(
            "The exact likelihood follows every possible number of animals in each state. With batches of "
            f"up to {sizes.max():,} over {len(sizes)} periods that takes about {work:.1e} operations "
            f"and {cells:.1e} table cells; the limits are {MAX_OPERATIONS:.0e} and {MAX_TABLE_CELLS:.0e}. "
            f"{INSTEAD}"
        )


def _passage(opening: Matrix, axes: dict[int, int], tape: Tape) -> Passage:
    def chance(keep: Value, drop: Value) -> Chance:
        return Chance(tape.slot(keep), tape.slot(drop), not isinstance(keep, Node))

    survival, here, away = {}, {}, {}
    for source in opening.keys() & axes.keys():
        state, row = axes[source], {axes.get(to, DEAD): weight for to, weight in opening[source].items()}
        alive = row.get(PRESENT, 0.0) + row.get(AWAY, 0.0)
        here[state], away[state] = (row.get(to, 0.0) / alive if alive != 0 else 0.5 for to in (PRESENT, AWAY))
        if DEAD in row:
            survival[state] = chance(alive, row[DEAD])

    def exchange(leaving: Value, returning: Value, staying_away: Value) -> tuple[Chance, Chance] | None:
        """First some of the present leave, then some of all who are away return."""
        if staying_away == 0 and leaving != 0:
            return None
        first = 0.0 if leaving == 0 else leaving / staying_away
        return chance(1 - first, first), chance(staying_away, returning)

    leaving, staying = away.get(PRESENT, 0.0), here.get(PRESENT, 1.0)
    returning, absent = here.get(AWAY, 0.0), away.get(AWAY, 1.0)
    exchanges = (
        []
        if (leaving, returning) == (0, 0)
        else [exchange(leaving, returning, absent), exchange(absent, staying, leaving)]
    )
    return Passage(survival, exchanges, chance(here[CAUGHT], away[CAUGHT]) if CAUGHT in here else None)


class ExactBatches(Term):
    def __init__(self, batches: list[Followed], passages: dict[int, Passage], axis: int) -> None:
        self._batches, self._passages, self._caught_axis = batches, passages, axis
        self._largest = max(batch.most for batch in batches)
        self._negligible = [1e-30] * len(batches)

    def prepare(self, values: np.ndarray) -> None:
        if any(sampling.log_ways.size == 0 for batch in self._batches for _, sampling in batch.later):
            raise ImpossibleData("A batch's recaptures")

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        coins: dict[Chance, Coin] = {}
        loglik = 0.0
        for b in range(len(self._batches)):
            grid = self._filter(b, values, adjoint, coins)
            while self._negligible[b] and (
                grid is None or grid.log_relative_error > math.log(RELATIVE_ERROR)
            ):
                surplus = math.inf if grid is None else grid.log_relative_error - math.log(RELATIVE_ERROR)
                self._negligible[b] *= 1e-5 * math.exp(-surplus)
                grid = self._filter(b, values, adjoint, coins)
            if grid is None:
                return -math.inf
            grid.reverse()
            loglik += grid.loglik
        for chance, coin in coins.items():
            if not chance.constant:
                adjoint[chance.keep] += coin.kept / coin.keep
                adjoint[chance.drop] += coin.dropped / coin.drop
        return loglik

    def _filter(
        self, b: int, values: np.ndarray, adjoint: np.ndarray, coins: dict[Chance, Coin]
    ) -> CountGrid | None:
        def coin(chance: Chance) -> Coin:
            if chance not in coins:
                coins[chance] = Coin.of(
                    max(values[chance.keep], 0.0),
                    values[chance.drop],
                    self._largest,
                    chance.constant,
                    coins.values(),
                )
            return coins[chance]

        animals, most, later = self._batches[b]
        grid = CountGrid(self._caught_axis, animals, most, self._negligible[b])
        for period, sampling in later:
            passage = self._passages[period]
            for axis, chance in passage.survival.items():
                if not grid.is_empty(axis):
                    grid.thin(axis, coin(chance))
            if passage.exchange:
                exchange, swapped = passage.exchange
                # The two moves cannot make an animal likelier to be present for having been away; a swap can.
                if swapped is not None and (exchange is None or not values[exchange[0].keep] >= 0):
                    grid.swap(0, 1)
                    exchange = swapped
                assert exchange is not None
                grid.move(0, 1, coin(exchange[0]))
                grid.move(1, 0, coin(exchange[1]))
            if passage.caught_staying is not None:
                grid.move(2, 1, coin(passage.caught_staying))
                grid.merge(2, 0)
            present = grid.counts(0)
            missed = (present - sampling.fewest)[:, None]
            log_escape = (
                np.where(missed > 0, -math.inf, 0.0)
                if sampling.certain
                else missed * values[sampling.log_escape]
            )

            def report(mean_present: float, sampling: Sampling = sampling) -> None:
                adjoint[sampling.log_escape] += mean_present - sampling.fewest
                adjoint[sampling.log_base] += 1.0

            log_chance = sampling.log_ways[present] + (log_escape + values[sampling.log_base])
            if not grid.observe(log_chance, sampling.first_caught, report):
                return None
            grid.remove(self._caught_axis, sampling.gone)
        return grid
