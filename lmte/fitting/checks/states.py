"""These warnings concern what data cannot say of movement, of the strata of a run, or of unmarked
animals' age.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np

from lmte.data import StateCounts, samples_of
from lmte.data.batch import accounts_of
from lmte.data.by_state.stages import stage_columns
from lmte.data.by_state.stratified import StratifiedCounts, counts_by_stratum
from lmte.data.histories import staged
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.tables import EstimateTable
from lmte.fitting.record.warning_records import MOST_NAMED, WarningRecord, listed, warning
from lmte.model.hmm.state_variables import Age

# With fewer recoveries than this, a stratum's size is biased and its interval unreliable.
_FEWEST_RECOVERIES = 5
_POOL = "Pool neighbouring strata, with data.pool(), or --pool-rows and --pool-columns."


def state_warnings(problem: Problem, estimates: EstimateTable) -> Iterator[WarningRecord]:
    """Warn where N rests on the age of the unmarked, on untied marks, or on strata that cannot give it."""
    samples, space = samples_of(problem.data), problem.plan.space
    if (sizes := estimates.names_in("N")) and any(isinstance(variable, Age) for variable in space.variables):
        text = (
            "The age of an unmarked animal is unknown, so N and abundance assume that it keeps the rates "
            "of a newly marked one until it is caught. If animals age before they are marked, use "
            "conditional=True."
        )
        yield warning("age of the unmarked", text, sizes)
    if isinstance(problem.data, StratifiedCounts):
        # Where the strata share their p, each need not stand alone.
        if "p" in space.state_covariates and "N" in estimates.names:
            yield from _on_strata(problem.data, estimates.names_in("N", "entry_state", "psi", "p"))
    elif isinstance(samples[0], StateCounts) and (moves := estimates.names_in("psi")):
        is_tied = np.any([_has_tied_mark(sample) for sample in samples], axis=0)
        if untied := list(compress(space.design.states, ~is_tied)):
            text = (
                f"No mark was given in {' or '.join(untied)} alone, so no recapture shows a move from there. "
                f"{listed(moves, MOST_NAMED)} then rest on how the catches change with time, and on the "
                "model. Give each state its own colours, or fix psi from outside knowledge."
            )
            yield warning("marks not tied to states", text, moves)


def _has_tied_mark(counts: StateCounts) -> np.ndarray:
    """Return, for each state, whether some mark was first given there and in no other state that period."""
    n_states, joining = len(counts.design.states), accounts_of(staged(counts)).joining
    state, column = stage_columns(counts.design, counts.pooled)
    periods = np.arange(counts.design.n_periods)
    period = (periods if counts.pooled else np.repeat(periods, counts.design.occasions))[column]
    is_tied = np.zeros(n_states, dtype=bool)
    for given in joining[joining.any(axis=1)] > 0:
        first = period[given].min()
        if first < periods[-1] and len(places := set(state[given & (period == first)])) == 1:
            is_tied[places.pop()] = True
    return is_tied


def _on_strata(counts: StratifiedCounts, names: list[str]) -> Iterator[WarningRecord]:
    """Warn of strata with few recoveries, and of a matrix that no probabilities between 0 and 1 explain."""
    released, recovered, unmarked = counts_by_stratum(counts)
    recoveries = np.concatenate([recovered.sum(axis=1), recovered.sum(axis=0)])
    doubt = "N, the sizes of the strata and the timing may be far out, whatever their intervals."
    if sparse := [
        f"{name} has {n}" for name, n in zip(counts.design.states, recoveries) if n < _FEWEST_RECOVERIES
    ]:
        text = f"Too few recoveries to estimate a stratum's p: {listed(sparse)}. {doubt} {_POOL}"
        yield warning("sparse strata", text, names)
    elif not _has_inner_solution(released, recovered, unmarked):
        text = (
            "The matrix of recoveries is nearly singular, or some strata differ in more than p: its "
            f"inverse gives probabilities of capture outside 0 to 1. {doubt} {_POOL}"
        )
        yield warning("singular strata", text, names)


def _has_inner_solution(released: np.ndarray, recovered: np.ndarray, unmarked: np.ndarray) -> bool:
    """Say whether Darroch's moment equations give probabilities between 0 and 1, wherever they have a
    solution.

    Each release is the sum of its recoveries over their p. Each unmarked catch is the sum of the recoveries
    in it, times the odds against being marked in their release.
    """
    rank, (n_rows, n_columns) = np.linalg.matrix_rank(recovered), recovered.shape
    if rank == n_columns and (np.linalg.lstsq(recovered, released, rcond=None)[0] < 1 - 1e-9).any():
        return False
    if rank == n_rows and (np.linalg.lstsq(recovered.T, unmarked, rcond=None)[0] < -1e-9).any():
        return False
    return rank == min(n_rows, n_columns)
