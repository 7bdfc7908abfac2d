"""One recording of a small model serves all the data sets of its layout, such as a study's replicates.

Recording takes longer than the fit itself. Whether a tape is rebindable depends only on the data and the
plan, and such a tape is the same whichever data it was recorded on, so no result depends on what was fitted
before.
"""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from lmte.data import Data, Groups, Records, samples_of
from lmte.data.groups import group_levels
from lmte.fitting.objective.by_animal import problem_for
from lmte.fitting.objective.penalty import PenaltyChoice
from lmte.fitting.objective.problem import Problem
from lmte.model.parameters.formula_frames import data_variables
from lmte.model.specification.names import split_name
from lmte.observation.kinds.base import Plan

# A rebindable tape has a row for each count, even one of 0: about the occasions squared, in each group.
_MOST_COUNTS = 2500
# An idle problem holds on to its tape and to some data. These limit that to some megabytes.
_MOST_ROWS, _MOST_CODES = 50_000, 1_000_000
_MOST_IDLE = 16

# The longest idle comes first.
_idle: dict[Hashable, Problem] = {}
_lock = threading.Lock()


@contextmanager
def cached_problem(data: Data, plan: Plan, penalty: PenaltyChoice) -> Iterator[Problem]:
    """Lend a problem for one fit. It must not be kept, since it will be rebound to other data."""
    if (key := _layout(data, plan)) is None:
        yield problem_for(data, plan, penalty)
        return
    with _lock:
        problem = _idle.pop(key, None)
    if problem is None or not problem.rebind(data, plan, penalty):
        problem = Problem(data, plan, penalty, is_rebindable=True)
    # After an error or Ctrl-C it may be half built, and is dropped.
    yield problem
    if len(problem.tape) <= _MOST_ROWS:
        with _lock:
            _idle[key] = problem
            if len(_idle) > _MOST_IDLE:
                del _idle[next(iter(_idle))]


def forget() -> None:
    """Empty the cache of problems."""
    with _lock:
        _idle.clear()


def _layout(data: Data, plan: Plan) -> Hashable | None:
    """Return the key that data share if they can share a recording, or None if these cannot."""
    samples = samples_of(data)
    codes = sum(sample.matrix.size for sample in samples if isinstance(sample, Records))
    if len(samples) * data.design.n_occasions**2 > _MOST_COUNTS or codes > _MOST_CODES:
        return None
    if plan.space.by_animal or any(split_name(name)[0] == "N" for name, _ in plan.model.fixed):
        return None
    # A tape tells the groups' counts apart by their identity.
    if len({id(plan.kind.batch_summary(sample)) for sample in samples}) < len(samples):
        return None
    layouts = [plan.kind.layout(sample, plan) for sample in samples]
    if None in layouts:
        return None
    return (
        (plan.kind, plan.model, plan.conditional, plan.method),
        (data.by, group_levels(data)) if isinstance(data, Groups) else (),
        frozenset(data_variables(data)),
        *zip((sample.design for sample in samples), layouts),
    )
