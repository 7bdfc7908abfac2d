"""The likelihoods share these factorials, and the lower bounds of N at which those need correcting.

The saddlepoint approximation amounts to Stirling's formula for each factorial, which has no bound as its
argument goes to 0. So each factorial that vanishes at N's lower bound is corrected to the gamma function.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from lmte.autodiff.tape import Tape, Value, log, log_factorial, number, total
from lmte.data import BatchCounts, Histories, columns_of, distinct
from lmte.data.batch import accounts_of
from lmte.engines.terms import ExcessOverBound
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import confusable_marks
from lmte.model.specification.model import Model


def log_factorials(counts: Any, exact: bool) -> float:
    """Return the sum of log(count!), by the gamma function if `exact` and otherwise by Stirling's formula."""
    n = np.asarray(counts, dtype=float)
    if not (n := n[n > 0]).size:
        return 0.0
    return float((gammaln(n + 1) if exact else (n + 0.5) * np.log(n) - n + 0.5 * math.log(2 * math.pi)).sum())


def stirling_error(x: Value) -> Value:
    """Return log(x!) less Stirling's formula, which falls without bound as x goes to 0."""
    if x == 0:
        return 0.0
    return log_factorial(x) - ((x + 0.5) * log(x) - x + 0.5 * math.log(2 * math.pi))


def falling_factorial(size: Value, unseen: Value) -> Value:
    """Return the logarithm of size! / unseen!."""
    return log_factorial(size) - log_factorial(unseen)


@dataclass(frozen=True)
class Superpopulation:
    """This is N, for data in which the number of animals marked is known.

    `never_marked` is N less the animals marked or lost. `edge_correction` is a term of the log-likelihood for
    the edge of the support, where N meets its lower bound. It replaces Stirling's formula by the gamma
    function in the other factorials whose arguments go to 0 there, such as that of the unmarked animals
    missed on an occasion.
    """

    size: Value
    never_marked: Value
    edge_correction: Value

    def saddlepoint_correction(self) -> Value:
        """Return what turns Stirling's formula into the gamma function in a saddlepoint of all N animals."""
        return stirling_error(self.size) - stirling_error(self.never_marked) + self.edge_correction


def population(batch: BatchCounts, excess: ExcessOverBound, tape: Tape) -> Superpopulation:
    """Add N to the model above its lower bound, and return it.

    N is at least the animals taken from the unmarked pool, and on each occasion those so far plus its
    unmarked catch.

    `excess` adds N, given that bound, and returns how far N lies above it.
    """
    needed, bound = _least_sizes(batch), tape.given(batch, _lower_bound)
    above = excess(bound)
    # Each bound that N meets is an edge of the support, where Stirling's formula would make a false optimum.
    efforts = columns_of(batch).effort[(needed == number(bound)) & (batch.unmarked > 0)]
    correction = 0.0 - total(stirling_error(above * times) for times in efforts.tolist())
    returned = float(number(bound) - batch.n_marked - batch.lost.sum())
    return Superpopulation(above + bound, above + returned, correction)


def _least_sizes(batch: BatchCounts) -> np.ndarray:
    """Return the least N that each column's catch of unmarked animals allows."""
    return (batch.marked + batch.lost).cumsum() + batch.unmarked / np.maximum(columns_of(batch).effort, 1)


def _lower_bound(batch: BatchCounts) -> float:
    """Return the fewest animals that the catches of unmarked animals allow."""
    return max(_least_sizes(batch).tolist())


def whole_population(
    batch: BatchCounts, chain: Chain, excess: ExcessOverBound, tape: Tape
) -> tuple[Value, Value]:
    """Add N to the model, allowing for lost marks, and return N and its `saddlepoint_correction`.

    If marks can be lost, the number never marked is unknown, and has no factorial to correct.
    """
    if "retention" in chain.space.families:
        needed = _needed_if_marks_are_lost(batch, chain.space.model)
        bound = max(float(needed.max()), 0.0)
        above, n_tight = excess(bound), int(np.sum(needed > bound - 1e-9)) if bound else 1
        animals = Superpopulation(above + bound, 0.0, stirling_error(above) * -float(n_tight))
    else:
        animals = population(batch, excess, tape)
    return animals.size, animals.saddlepoint_correction()


def _needed_if_marks_are_lost(batch: BatchCounts, model: Model) -> np.ndarray:
    """Return for each sampled period the least N that can supply its unmarked catch, and the marks still to
    be seen.

    Every other mark may have been lost before the period opened.
    """
    accounts, columns = accounts_of(batch), columns_of(batch)
    from scipy.sparse.csgraph import connected_components  # slow to import

    # Marks that can be mistaken for one another count as one.
    n_sets, component = connected_components(confusable_marks(model, batch.names), directed=False)
    together = np.equal.outer(np.arange(n_sets), component).astype(np.int64)
    tables = batch.recaptured, accounts.joining_within, accounts.joining, accounts.leaving
    caught, within, joining, leaving = (together @ table for table in tables)
    effort = np.maximum(columns.effort, 1)
    for_the_catch = np.maximum((caught - within * (effort - 1)) / effort, leaving - within).clip(0)
    marks, carrying = np.zeros(n_sets), np.zeros(len(effort))
    for column in reversed(range(len(effort))):
        marks = np.maximum(for_the_catch[:, column], marks - joining[:, column] + leaving[:, column])
        carrying[column] = marks.sum()
    gone = batch.lost + batch.lost_recaptured.sum(axis=0) - batch.introduced.sum(axis=0)
    needed = []
    for k in np.unique(columns.period_of[accounts.catch > 0]):
        of_period = np.flatnonzero(columns.period_of == k)
        unmarked = np.cumsum((batch.marked + batch.lost)[of_period]) + (batch.unmarked / effort)[of_period]
        needed.append(carrying[of_period[0]] + unmarked.max() + gone[: of_period[0]].sum())
    return np.array(needed or [0.0])


def handling_choices(batch: BatchCounts, exact: bool, conditional: bool, by_batch: bool = True) -> float:
    """Return the log of the number of ways to choose which captured animals were marked or lost.

    The likelihood is conditional on that choice. Unless `exact`, factorials are by Stirling's formula. A
    `conditional` likelihood leaves out the unmarked catch. Without `by_batch`, the losses are chosen among
    the recaptures of all the batches together.
    """
    caught, lost = batch.recaptured, batch.lost_recaptured
    if not by_batch:
        caught, lost = caught.sum(axis=0), lost.sum(axis=0)
    ways = log_factorials(caught, exact) - log_factorials([lost, caught - lost], exact)
    if not conditional:
        outcomes = [*batch.given, batch.lost, batch.unmarked]
        ways += log_factorials(sum(outcomes), exact) - log_factorials(outcomes, exact)
    return ways


@dataclass(frozen=True)
class GhostData:
    """This splits histories under misidentification into those of real animals and possible ghosts."""

    real: np.ndarray  # the distinct histories with several captures
    counts: np.ndarray  # their frequencies
    singles: np.ndarray  # histories with one capture, by occasion
    size: Value
    others: Value  # animals with at most one correct capture
    edge_correction: Value  # as in `Superpopulation`, plus `_skellam_correction`


def ghost_data(sample: Histories, accuracy: Sequence[Value], excess: ExcessOverBound) -> GhostData:
    """Split the histories by their number of captures, and add N to the model above its lower bound.

    Every capture on one occasion is a different animal, and so is every history with several captures.
    """
    matrix, counts, _ = distinct(sample)
    several = matrix.sum(axis=1) > 1
    singles, captures = counts[~several] @ matrix[~several], counts @ matrix
    known = int(counts[several].sum())
    bound = max(known, int(captures.max()))
    above = excess(bound)
    correction = stirling_error(above) * -float(np.sum((captures == bound) & (singles > 0)))
    # A single capture could be the ghost of any animal that has no capture on its occasion.
    merges = (singles * (sample.n_marked - captures)).tolist()
    ghost_weight = total((1 - probability) * ways for probability, ways in zip(accuracy, merges) if ways)
    if singles.any():
        correction += _skellam_correction(above + (bound - sample.n_marked), 4 * ghost_weight)
    size, others = above + bound, above + (bound - known)
    return GhostData(matrix[several], counts[several], singles, size, others, correction)


def _skellam_correction(difference: Value, z_squared: Value) -> Value:
    """Return the log of a Skellam density over its saddlepoint approximation, nearly.

    N less the number of histories is the unseen animals less the ghosts. As both go to none, that becomes
    certain, and its saddlepoint density has no bound. Such a difference of Poisson counts has a Bessel
    function I(difference, z) for its density. The correction is exact at z = 0, where that is the gamma
    function, and for large values.
    """
    variance = (difference * difference + z_squared + 1e-30) ** 0.5
    return 5 * z_squared / (variance * (24 * variance * variance + 3)) - stirling_error(variance)
