"""The exact probability of one batch's counts in one period is computed here, given its number present."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lmte.autodiff.tape import Tape, Value, log, total
from lmte.data import BatchCounts, columns_of
from lmte.data.batch import accounts_of
from lmte.engines.terms import weighted_logs
from lmte.errors import ModelError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.model.hmm.vectors import mass

INSTEAD = "Use method='saddlepoint'."


class Catch(NamedTuple):
    """A catch is a batch's count in one sampled column."""

    capture: Value
    times: int  # the occasions on which each animal can be caught
    caught: int
    gone: int  # the animals that left the batch earlier in the period, less those that joined it


@dataclass(frozen=True)
class PeriodCounts:
    """This gives the probability of a batch's counts in one period, as a function of its number present."""

    log_ways: np.ndarray  # by the numbers present and caught at all
    first_caught: int  # the number caught to which the first column of `log_ways` belongs
    fewest: int  # that could have given the counts
    log_base: int  # slot: the log probability of one pattern of captures among the fewest
    log_escape: int  # slot: the log probability of being missed on every occasion
    certain: bool  # nobody present can be missed throughout
    gone: int  # the animals that left the batch, less those that joined it


def _log_choose(n: np.ndarray | int, k: np.ndarray | int) -> np.ndarray:
    """Return the log of the binomial coefficient, which is -inf where k exceeds n."""
    rest = np.asarray(n) - k
    logs = gammaln(np.maximum(n, 0) + 1) - gammaln(k + 1) - gammaln(np.abs(rest) + 1)
    return np.where(rest >= 0, logs, -np.inf)


def _binomial_logs(caught: int, trials: int, capture: Value) -> Value:
    """Return the log probability of one sequence of Bernoulli `trials` with `caught` successes."""
    outcomes = (caught, capture), (trials - caught, 1 - capture)
    return weighted_logs(outcomes, lambda _: "A batch's recaptures")


def _catches(batch: BatchCounts, k: int, t: int, chain: Chain) -> tuple[list[Catch], int]:
    """Return batch k's catches in period t, and the animals that left it less those that joined."""
    accounts, catches, gone = accounts_of(batch), [], 0
    for column in np.flatnonzero(columns_of(batch).period_of == t).tolist():
        steps = [chain.steps[u] for u in columns_of(batch).spans[column] if chain.calendar.sampled[u]]
        captures = [next((p for i, p in step.capture.items() if i in chain.marked), 0.0) for step in steps]
        if len(set(captures)) > 1:
            raise ModelError(
                f"The exact likelihood of totals needs one p for the whole of period {t + 1}. {INSTEAD}"
            )
        caught, leaving = int(batch.recaptured[k, column]), int(accounts.leaving[k, column])
        if leaving and len(captures) > 1:
            # Totals with losses have lost every recapture, so each animal counts once.
            captures = [1 - (1 - captures[0]) ** len(captures)]
        if captures:
            catches.append(Catch(captures[0], len(captures), caught, gone))
        gone += leaving - int(accounts.joining[k, column])
    return catches, gone


def first_period(batch: BatchCounts, k: int, t: int, chain: Chain) -> tuple[Value, int]:
    """Return the log-likelihood of the period in which batch k began, and the batch's size at its end.

    All of the batch is present in that period.
    """
    catches, gone = _catches(batch, k, t, chain)
    if batch.pooled and (marked := int(batch.given[k, t])) and catches[0].times > 1:
        capture, occasions, caught, _ = catches[0]
        ways = _ways_within(marked, occasions, caught)
        # A pattern's probability is that of its recaptures, times that of marking at the first opportunity.
        first = mass(next(filter(None, ForwardProbabilities(chain).cohort(chain.calendar.spans[t]))))
        patterns = _binomial_logs(caught, marked * (occasions - 1), capture) + log(first) * marked
        return patterns + math.log(ways), -gone
    logs = (
        _binomial_logs(caught, -before, capture) + float(_log_choose(-before, caught))
        for capture, _, caught, before in catches
    )
    return total(logs), -gone


def _ways_within(marked: int, occasions: int, recaptures: int) -> int:
    """Return the number of capture patterns of `marked` animals, each caught at least once, with that many
    recaptures in all.

    It is a coefficient of a polynomial's power, by J. C. P. Miller's recurrence in whole numbers.
    """
    one = [math.comb(occasions, extra + 1) for extra in range(occasions)]
    ways = [occasions**marked]
    for n in range(1, recaptures + 1):
        terms = ((j * (marked + 1) - n) * one[j] * ways[n - j] for j in range(1, min(n, occasions - 1) + 1))
        ways.append(sum(terms) // (n * occasions))
    return ways[-1]


def later_period(
    batch: BatchCounts, k: int, t: int, animals: int, chain: Chain, caught_differ: bool, tape: Tape
) -> PeriodCounts:
    """Return the emission probabilities of batch k's counts in period t.

    `animals` is the most that can be present. With `caught_differ`, the number caught at all matters too.
    """
    catches, gone = _catches(batch, k, t, chain)
    present = np.arange(animals + 1)
    fewest = max([0, *(-(-caught // times) + before for _, times, caught, before in catches)])
    log_base = total(_binomial_logs(y, (fewest - before) * times, p) for p, times, y, before in catches)
    certain = any(catch.capture == 1 for catch in catches)
    log_escape = 0.0 if certain else total(log(1 - catch.capture) * catch.times for catch in catches)
    if not caught_differ:
        log_ways = np.zeros((animals + 1, 1))
        for _, times, caught, before in catches:
            log_ways[:, 0] += _log_choose((present - before) * times, caught)
    else:
        # Of the patterns of n animals, inclusion and exclusion leaves those that catch every one.
        most = min(animals, sum(catch.caught for catch in catches))
        ways, onto = {}, []
        for n in range(fewest, most + 1):
            ways[n] = math.prod(math.comb((n - before) * times, y) for _, times, y, before in catches)
            onto.append(sum((-1) ** (n - j) * math.comb(n, j) * ways[j] for j in range(fewest, n + 1)))
        log_onto = np.array([math.log(count) if count else -math.inf for count in onto])
        log_ways = _log_choose(present[:, None], np.arange(fewest, most + 1)) + log_onto
    first_caught, slots = fewest if caught_differ else 0, (tape.slot(log_base), tape.slot(log_escape))
    return PeriodCounts(log_ways, first_caught, fewest, *slots, certain, gone)
