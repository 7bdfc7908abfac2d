"""Starting values are taken from the data, by the method of moments."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from itertools import count

import numpy as np
from scipy.special import expit, logit

from lmte.data import BatchCounts, calendar_of, columns_of
from lmte.data.batch import accounts_of, total_catch
from lmte.data.design import mean_interval
from lmte.data.handling import marks_exposed
from lmte.fitting.objective.problem import Problem
from lmte.model.hmm.state_space import StateSpace
from lmte.model.specification.names import Index, Key
from lmte.model.specification.parameter_types import RoughValues

# (phi, alpha, beta). Local optima differ in whether absence is put down to death or to emigration, and in
# whether emigrants return soon, so the starts cover those cases.
_SCENARIOS = ((0.8, 0.3, 0.5), (0.9, 0.75, 0.2), (0.55, 0.1, 0.15), (0.75, 0.65, 0.85), (0.93, 0.35, 0.07))
DEFAULT_STARTS = len(_SCENARIOS)

# How far apart the classes start, in logits, and the first one's share. Their local optima differ in whether
# the odd class is the rare one, and in which way each further family goes.
_CLASSES = ((1.5, 0.5), (2.0, 0.15), (2.5, 0.8), (1.0, 0.35), (3.5, 0.08))
# Periods with few repeat captures borrow a p from the rest, which counts as this many animals.
_BORROWED = 10

_GRID = np.geomspace(0.003, 0.97, 120)


def starting_points(problem: Problem) -> Iterator[np.ndarray]:
    """Yield an endless, deterministic sequence of starts: the scenarios, and then the same with noise."""
    by_group = [_MomentEstimates(batch) for batch in problem.plan.batch_summaries(problem.data)]
    floors = [size.floor for size in problem.parameters.sizes] or [0.0] * len(by_group)
    for attempt in count():
        scenario = _SCENARIOS[attempt % len(_SCENARIOS)]
        guesses = [_guess(problem, *group, *scenario) for group in zip(by_group, floors)]
        guesses = [_with_classes_apart(problem.plan.space, guess, attempt) for guess in guesses]
        theta = problem.parameters.free.start(guesses)
        noisy = attempt >= len(_SCENARIOS)
        yield theta + np.random.default_rng(attempt).normal(size=len(theta)) if noisy else theta


@cache
def _captures_each(occasions: float) -> np.ndarray:
    """Return the mean captures of an animal that is caught at all, at each p of the grid."""
    return occasions * _GRID / (1 - (1 - _GRID) ** max(occasions, 1))


class _MomentEstimates:
    """Rough capture probabilities and entries. `staying` is the share still present a period later."""

    def __init__(self, batch: BatchCounts) -> None:
        self._batch, self._calendar, accounts = batch, calendar_of(batch.design), accounts_of(batch)
        self._period_of = columns_of(batch).period_of
        self._marked = np.bincount(self._period_of, batch.marked, batch.design.n_periods)
        effort = np.bincount(self._calendar.period_of, self._calendar.sampled)
        captures_each = np.array([_captures_each(occasions) for occasions in effort.tolist()])
        self._is_by_period = accounts.has_batch_by_period and not accounts.removes_recaptures
        within = self._recaptures(0) if self._is_by_period else 0
        observed = 1 + (within + 0.5) / (self._marked + 1)
        # By period: the p that its repeat captures imply, and how much that says.
        self._implied = _GRID[np.abs(captures_each - observed[:, None]).argmin(axis=1)]
        self._weight = self._marked * np.maximum(effort - 1, 0) * self._is_by_period
        self._captures: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def _recaptures(self, periods_later: int) -> np.ndarray:
        """Return each batch's recaptures so many periods after its own."""
        then = np.arange(len(self._marked))[:, None] + periods_later
        return (self._batch.recaptured * (self._period_of == then)).sum(axis=1)

    def _typical_capture(self, staying: float) -> float:
        """Return one rough p for the whole study."""
        if not self._is_by_period or not np.count_nonzero(self._marked):
            exposed = marks_exposed(self._batch, staying).sum()
            return float(np.clip((self._batch.recaptured.sum() + 0.3) / (exposed + 1), 1e-6, 0.9))
        if np.count_nonzero(self._weight):
            return float(self._implied @ self._weight / self._weight.sum())
        recaptured = (self._recaptures(1).sum() + 1) / (self._marked[:-1].sum() + 2)
        return float(np.clip(recaptured / staying, 0.02, 0.9))

    def capture(self, staying: float) -> tuple[np.ndarray, np.ndarray]:
        """Return p by occasion, and the unmarked animals present by period.

        As a rule every start has the same.
        """
        if (typical := self._typical_capture(staying)) not in self._captures:
            self._captures[typical] = self._capture_around(typical)
        return self._captures[typical]

    def _capture_around(self, typical: float) -> tuple[np.ndarray, np.ndarray]:
        capture = self._by_occasion(typical)
        calendar, batch = self._calendar, self._batch
        seen = 1 - np.exp(np.bincount(calendar.period_of, np.log1p(-capture) * calendar.sampled))
        caught = self._marked + np.bincount(self._period_of, batch.unmarked + batch.lost)
        return capture, (caught + 0.5) / np.where(seen > 0, np.maximum(seen, min(0.01, capture.min())), 0.01)

    def _by_occasion(self, typical: float) -> np.ndarray:
        """Return each period's p, in proportion to the occasion's catch where that is known."""
        batch, period_of, weight = self._batch, self._calendar.period_of, self._weight
        by_period = (self._implied * weight + _BORROWED * typical) / (weight + _BORROWED)
        if batch.pooled:
            return by_period[period_of]
        catch = total_catch(batch) + 3.0
        mean = np.bincount(period_of, catch) / np.maximum(batch.design.occasions, 1)
        return (by_period[period_of] * catch / mean[period_of]).clip(min(0.003, by_period.min()), 0.95)

    def entering(self, unmarked: np.ndarray, staying: float) -> list[float]:
        """Return each period's unmarked animals, less those left over from the period before."""
        left_over = [0.0, *(unmarked - self._marked).tolist()]
        return [max(now - staying * left, 0.15 * now) for now, left in zip(unmarked.tolist(), left_over)]


def _guess(
    problem: Problem, estimates: _MomentEstimates, floor: float, phi: float, alpha: float, beta: float
) -> dict[str, dict[Key, float]]:
    """Return one group's rough real parameters under one scenario. `floor` is N's lower bound."""
    space, pairs = problem.plan.space, calendar_of(problem.data.design).pairs

    staying = (1.0 if space.model.closed else phi) * (1.0 if space.model.emigration == "none" else 1 - alpha)
    capture, unmarked = estimates.capture(staying)
    entering = estimates.entering(unmarked, staying)
    by_period: dict[Index, float] = {(k,): animals for k, animals in enumerate(entering, start=1)}
    by_occasion: dict[Index, float] = dict(zip(pairs, capture.tolist()))
    rough = RoughValues(phi, alpha, beta, mean_interval(space.design), by_occasion, by_period)
    guess = {}
    for family, keys in space.keys.items():
        start = space.type_of(family).start(rough)
        guess[family] = {key: start[at] if isinstance(start, dict) else start for key, at in keys.items()}
    size = sum(entering) / problem.plan.kind.records_per_animal
    return guess | {"N": {(): max(size - floor, 0.05 * floor, 1.0)}}


def _with_classes_apart(
    space: StateSpace, guess: dict[str, dict[Key, float]], attempt: int
) -> dict[str, dict[Key, float]]:
    """Return the guess with its classes spread out, since classes that start alike stay alike."""
    gap, first_share = _CLASSES[attempt % len(_CLASSES)]
    if "p_sd" in guess:
        return guess | {"p_sd": {(): gap / 2.5}}
    if "share" not in guess:
        return guess
    classes = space.state_covariates["share"][0]
    shares = np.array([first_share, *[(1 - first_share) / (classes.size - 1)] * (classes.size - 1)])
    offsets = np.linspace(gap, 0, classes.size)
    shifts = dict(zip(classes.levels, (offsets - offsets @ shares).tolist()))
    apart = guess | {"share": dict(zip(guess["share"], shares.tolist()))}
    varying = [family for family in space.varying_by_class() if family != "share"]
    for position, family in enumerate(sorted(varying, key=lambda family: family != "p")):
        sign = -1 if position and attempt >> (position - 1) & 1 else 1
        apart[family] = {}
        for key, value in guess[family].items():
            shift = sign * next(shifts[part] for part in key if part in shifts)
            is_first = key[family == "arrival"] == 1
            if space.type_of(family).over:
                is_first = key[-1] == (
                    key[-2] if family == "psi" else space.state_covariates[family][-1].levels[0]
                )
            if space.type_of(family).is_simplex:
                apart[family][key] = value * math.exp(shift) if is_first else value
            else:
                apart[family][key] = expit(logit(value) + shift)
    return apart
