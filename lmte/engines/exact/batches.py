"""The exact likelihood of a batch's recaptures: a hidden Markov model on its numbers present and away."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lmte.data import BatchCounts, columns_of
from lmte.engines.exact.count_grid import Coin, CountGrid
from lmte.engines.terms import ImpossibleData, Parts, weighted_logs
from lmte.errors import ModelError, TooLargeError
from lmte.model.captures import Segments
from lmte.model.chain import DEAD, Chain
from lmte.model.factors import Presence
from lmte.model.refusals import BATCH_EXACT, RICH_CHAIN, refuse_among
from lmte.model.vectors import Matrix, mass, targets
from lmte.tape import Node, Tape, Value, log, total

# The truncation changes a batch's likelihood by at most this fraction.
RELATIVE_ERROR = 1e-12
MAX_OPERATIONS = 5e10
MAX_TABLE_CELLS = 2e8
# The axes of the grid of numbers. CAUGHT is in use only where it differs from PRESENT.
PRESENT, AWAY, CAUGHT = range(3)
_INSTEAD = "Use method='saddlepoint'."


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


@dataclass(frozen=True)
class Sampling:
    """A batch's counts in one period, as a function of its number present."""

    log_ways: np.ndarray  # by the numbers present and caught at all
    first_caught: int
    fewest: int  # that could have given the counts
    log_base: int  # slot: the log chance of one pattern of captures among the fewest
    log_escape: int  # slot: the log chance of being missed on every occasion
    certain: bool  # nobody present can be missed throughout
    lost: int


def batch_recaptures(batch: BatchCounts, chain: Chain, tape: Tape) -> Parts:
    design, axes = batch.design, _axes(chain, batch.pooled)
    caught_axis = axes[chain.captured[0]]
    sizes = np.bincount(columns_of(batch).period_of, batch.marked, design.n_periods).astype(np.int64)
    _require_small(sizes, 1 + max(axes.values()))
    parts, batches = Parts(), []
    for k in np.flatnonzero(sizes).tolist():
        parts += Parts(_own_period(batch, k, chain))
        animals = int(sizes[k] - batch.lost_recaptured[k, columns_of(batch).period_of == k].sum())
        later = [
            (t, _later_period(batch, k, t, animals, chain, caught_axis, tape))
            for t in range(k + 1, design.n_periods)
        ]
        if later:
            batches.append((animals, later))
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


def _require_small(sizes: np.ndarray, states: int) -> None:
    periods_left = np.arange(len(sizes))[::-1]
    # Trimming leaves little of the third axis, the number caught.
    operations = float(periods_left @ sizes.astype(float) ** (states + 1)) / (4 if states == 3 else 1)
    cells = float(sizes[:-1].max(initial=0)) ** 2 * (len(sizes) - 1) * (2 * states - 1)
    if operations > MAX_OPERATIONS or cells > MAX_TABLE_CELLS:
        raise TooLargeError(
            "The exact likelihood follows every possible number of animals in each state. With batches of "
            f"up to {sizes.max():,} over {len(sizes)} periods that takes about {operations:.1e} operations "
            f"and {cells:.1e} table cells; the limits are {MAX_OPERATIONS:.0e} and {MAX_TABLE_CELLS:.0e}. "
            f"{_INSTEAD}"
        )


def _log_choose(n: np.ndarray | int, k: np.ndarray | int) -> np.ndarray:
    rest = np.asarray(n) - k
    return np.where(
        rest >= 0, gammaln(np.maximum(n, 0) + 1) - gammaln(k + 1) - gammaln(np.abs(rest) + 1), -np.inf
    )


def _binomial_logs(caught: int, trials: int, capture: Value) -> Value:
    return weighted_logs(
        [(caught, capture), (trials - caught, 1 - capture)], lambda _: "A batch's recaptures"
    )


def _columns(batch: BatchCounts, k: int, t: int, chain: Chain) -> list[tuple[Value, int, int, int]]:
    """For each sampled column of period t: its capture probability and occasions, and batch k's catch and
    losses.
    """
    columns = []
    for column in np.flatnonzero(columns_of(batch).period_of == t).tolist():
        steps = [chain.steps[u] for u in columns_of(batch).spans[column] if chain.calendar.sampled[u]]
        captures = [next((p for i, p in step.capture.items() if i in chain.marked), 0.0) for step in steps]
        if len(set(captures)) > 1:
            raise ModelError(
                f"The exact likelihood of totals needs one p for the whole of period {t + 1}. {_INSTEAD}"
            )
        if captures:
            columns.append(
                (
                    captures[0],
                    len(captures),
                    int(batch.recaptured[k, column]),
                    int(batch.lost_recaptured[k, column]),
                )
            )
    return columns


def _own_period(batch: BatchCounts, k: int, chain: Chain) -> Value:
    """The recaptures in the period of marking, while the whole batch is present."""
    columns = _columns(batch, k, k, chain)
    if batch.pooled:
        (capture, occasions, caught, _), marked = columns[0], int(batch.marked[k])
        ways = _ways_within(marked, occasions, caught)
        # Each pattern's chance is that of its recaptures, times that of marking on the first sampled
        # occasion.
        first = mass(next(filter(None, Segments(chain).cohort(chain.calendar.spans[k]))))
        return (
            _binomial_logs(caught, marked * (occasions - 1), capture) + log(first) * marked + math.log(ways)
        )
    result: Value = 0.0
    at_large = 0
    marked_on = batch.marked[(columns_of(batch).period_of == k) & chain.calendar.sampled].tolist()
    for (capture, _, caught, lost), marked in zip(columns, marked_on):
        result = result + _binomial_logs(caught, at_large, capture) + float(_log_choose(at_large, caught))
        at_large += marked - lost
    return result


def _ways_within(marked: int, occasions: int, recaptures: int) -> int:
    """The capture patterns of `marked` animals, each caught at least once, with that many recaptures in all.

    It is a coefficient of a polynomial's power, by J. C. P. Miller's recurrence in whole numbers.
    """
    one = [math.comb(occasions, extra + 1) for extra in range(occasions)]
    ways = [occasions**marked]
    for n in range(1, recaptures + 1):
        terms = ((j * (marked + 1) - n) * one[j] * ways[n - j] for j in range(1, min(n, occasions - 1) + 1))
        ways.append(sum(terms) // (n * occasions))
    return ways[-1]


def _later_period(
    batch: BatchCounts, k: int, t: int, animals: int, chain: Chain, caught_axis: int, tape: Tape
) -> Sampling:
    columns = _columns(batch, k, t, chain)
    gone = np.cumsum([0, *(column[3] for column in columns)]).tolist()
    present = np.arange(animals + 1)
    fewest = max(
        (-(-caught // times) + before for (_, times, caught, _), before in zip(columns, gone)), default=0
    )
    log_base = total(
        _binomial_logs(y, (fewest - before) * times, p) for (p, times, y, _), before in zip(columns, gone)
    )
    certain = any(capture == 1 for capture, *_ in columns)
    log_escape = 0.0 if certain else total(log(1 - capture) * times for capture, times, _, _ in columns)
    if caught_axis == PRESENT:
        log_ways = np.zeros((animals + 1, 1))
        for (_, times, caught, _), before in zip(columns, gone):
            log_ways[:, 0] += _log_choose((present - before) * times, caught)
    else:
        # Of the patterns of n animals, inclusion and exclusion leaves those that catch every one.
        most = min(animals, sum(column[2] for column in columns))
        ways = [
            math.prod(math.comb((n - before) * times, y) for (_, times, y, _), before in zip(columns, gone))
            if n >= fewest
            else 0
            for n in range(most + 1)
        ]
        onto = [
            sum((-1) ** (n - j) * math.comb(n, j) * ways[j] for j in range(fewest, n + 1))
            for n in range(fewest, most + 1)
        ]
        log_onto = np.array([math.log(count) if count else -math.inf for count in onto])
        log_ways = _log_choose(present[:, None], np.arange(fewest, most + 1)) + log_onto
    first_caught = 0 if caught_axis == PRESENT else fewest
    return Sampling(
        log_ways, first_caught, fewest, tape.slot(log_base), tape.slot(log_escape), certain, gone[-1]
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


class ExactBatches:
    def __init__(
        self, batches: list[tuple[int, list[tuple[int, Sampling]]]], passages: dict[int, Passage], axis: int
    ) -> None:
        self._batches, self._passages, self._caught_axis = batches, passages, axis
        self._largest = max(animals for animals, _ in batches)
        self._negligible = [1e-30] * len(batches)

    def prepare(self, values: np.ndarray) -> None:
        if any(sampling.log_ways.size == 0 for _, later in self._batches for _, sampling in later):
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

        animals, later = self._batches[b]
        grid = CountGrid(self._caught_axis, animals, self._negligible[b])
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
            grid.remove(self._caught_axis, sampling.lost)
        return grid
