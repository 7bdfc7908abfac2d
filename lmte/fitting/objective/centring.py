"""The default penalty: the paper's, with its centres moved where it would bias N.

The paper's penalty draws each logit toward 0. A value far from 0.5 then acts like |logit| / sigma^2 invented
observations, and many such values outweigh a few real recaptures. docs/model.md gives the rules.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.special import expit

from lmte.data import BatchCounts, calendar_of, columns_of
from lmte.data.batch import accounts_of
from lmte.data.design import mean_interval
from lmte.data.handling import marks_exposed
from lmte.fitting.objective.penalty import Penalty
from lmte.model.parameters.parameterisation import Parameters
from lmte.model.specification.model import is_formula, spec_of
from lmte.model.specification.names import Key
from lmte.model.specification.parameter_types import PAPER_SIGMA, Centring, PenaltyCentre

# The bias of N, in standard errors, up to which the paper's penalty stays, and from which none of it does.
_HARM = (0.25, 0.5)
# Below this many recaptures a quarter of a standard error is itself a large share of N, so harm counts more.
_FEW_RECAPTURES = 100
# The same for the unit of time: how many doublings the mean interval lies from one unit.
_DOUBLINGS = (1.0, 2.0)
_TYPICAL_SURVIVAL_LOGIT = 1.5
_CAPTURE_LOGITS = np.linspace(-10.0, 3.0, 53)
# Recaptures in the next period depend on survival too, so they decide p only where periods are one occasion.
_NEXT_PERIOD_WEIGHT, _STILL_PRESENT = 0.1, 0.7

# One logit above a half.
_RAISED = float(expit(1.0))


def centring_for(batches: Sequence[BatchCounts]) -> Centring:
    """Return the centres of the default penalty, from each group's counts and nothing of the model.

    Their weight grows from 0 to 1 with `harm`, a rough figure for the bias that the paper's penalty would
    give N, in standard errors. That is the largest sum of absolute logits among capture, entry and survival,
    over sigma squared, and it shrinks with the number of recaptures.
    """
    design, capture = batches[0].design, _capture_logit(batches)
    periods = np.arange(1, design.n_periods)
    pulls = (
        abs(capture) * np.count_nonzero(columns_of(batches[0]).effort),
        np.log(periods).sum(),  # the logits of the conditional entry probabilities, if entry is even
        _TYPICAL_SURVIVAL_LOGIT * len(periods),
    )
    recaptures = recaptures_in(batches) + 1
    harm = max(pulls) / PAPER_SIGMA**2 * math.sqrt((1 + _FEW_RECAPTURES / recaptures) / recaptures)
    interval = mean_interval(design)
    interval **= _ramp(abs(math.log2(interval)), *_DOUBLINGS)
    return Centring(PAPER_SIGMA, _ramp(harm, *_HARM), float(expit(capture)), interval)


def recaptures_in(batches: Sequence[BatchCounts]) -> int:
    """Return the number of recaptures in all the groups."""
    return sum(int(batch.recaptured.sum()) for batch in batches)


def _ramp(value: float, start: float, end: float) -> float:
    """Return a number that rises from 0 at `start` to 1 at `end`, with no corner."""
    along = min(max((value - start) / (end - start), 0.0), 1.0)
    return float(along * along * (3 - 2 * along))


def _capture_logit(batches: Sequence[BatchCounts]) -> float:
    """Return the logit of the constant p that would give as many early recaptures as there were.

    This is a moment estimate, interpolated on a grid of logits. Early recaptures are those in the period of
    marking and, with less weight, in the next. Where marks do not go by period, all recaptures count.
    """
    probability = expit(_CAPTURE_LOGITS)[:, None]
    # One imagined animal, half caught, keeps p off 0, and at 0.5 where nothing was released.
    observed, expected = 0.5 * _NEXT_PERIOD_WEIGHT, probability[:, 0] * _NEXT_PERIOD_WEIGHT
    for batch in batches:
        if not accounts_of(batch).has_batch_by_period:
            observed += batch.recaptured.sum()
            expected = expected + probability[:, 0] * marks_exposed(batch, _STILL_PRESENT).sum()
            continue
        calendar, period_of = calendar_of(batch.design), columns_of(batch).period_of
        effort = np.bincount(calendar.period_of, calendar.sampled, batch.design.n_periods)
        marked = np.bincount(period_of, batch.marked, len(effort))[effort > 0]
        place = np.cumsum(effort > 0)
        lag: np.ndarray = place[period_of] - place[:, None]
        effort = effort[effort > 0]
        observed += batch.recaptured[lag == 0].sum() + _NEXT_PERIOD_WEIGHT * batch.recaptured[lag == 1].sum()
        within = (effort * probability / -np.expm1(effort * np.log1p(-probability)) - 1) @ marked
        following = _STILL_PRESENT * probability[:, 0] * (marked[:-1] @ effort[1:])
        expected = expected + within + _NEXT_PERIOD_WEIGHT * following
    return float(np.interp(math.log(observed), np.log(expected), _CAPTURE_LOGITS))


def centred(paper: Penalty, centring: Centring, parameters: Parameters) -> Penalty:
    """Return the paper's penalty with each family's centre and spread moved as its `ParameterType` says."""
    space = parameters.space
    rules = {
        family: rule(centring)
        for family, span in parameters.free_by_family.items()
        if span and (rule := space.type_of(family).centre)
    }
    # Where animals differ, N rests on the lowest p's, which the counts as a whole do not show.
    if "p" in rules and ("p" in space.state_covariates or space.model.mixtures == "normal"):
        rules["p"] = rules["p"]._replace(freedom=1.0)
    if set(rules.values()) <= {PenaltyCentre()}:
        return paper
    even, raised = (_all_equal(parameters, probability) for probability in (0.5, _RAISED))
    centre, precision, levels = np.zeros(len(even)), paper.precision.copy(), []
    for family, (middle, spread, freedom) in rules.items():
        span = parameters.free_by_family[family]
        # The step that adds 1 to every logit of the family.
        level = np.zeros(len(even))
        level[span] = (raised - even)[span]
        if space.type_of(family).is_simplex:
            centre[span] = centring.weight * even[span]
            level[span] = not is_formula(spec_of(space.model, family))
        centre += middle * level
        precision[span] /= spread**2
        by_level = _steps_by_level(parameters, even) if family == "p" else []
        means = orth(np.transpose([level, *by_level]), rcond=1e-9).T
        n_values = float(level @ level) / max(len(means), 1)
        if freedom and n_values > 1 + 1e-9:
            # Each mean then counts as one value, not as all of them.
            levels += list(means * math.sqrt(freedom * (1 - 1 / n_values) * precision[span.start]))
    return Penalty(centre, precision, np.reshape(levels, (len(levels), len(centre))))


def _steps_by_level(parameters: Parameters, even: np.ndarray) -> list[np.ndarray]:
    """Return the step that adds 1 to the logits of p, for each class or other level of the state.

    `even` is the free parameters at which every probability is 0.5.
    """
    space, steps = parameters.space, []
    levels = [level for variable in space.state_covariates.get("p", ()) for level in variable.levels]
    for level in dict.fromkeys(levels):
        raised = {cell.key: _RAISED for cell in space.cells("p") if level in cell.levels}
        steps.append(_all_equal(parameters, 0.5, raised) - even)
    return steps


def _all_equal(
    parameters: Parameters, probability: float, other_p: dict[Key, float] | None = None
) -> np.ndarray:
    """Return the free parameters at which every value but `other_p` is `probability`, with even shares."""
    guess: dict[str, dict[object, float]] = defaultdict(lambda: defaultdict(lambda: probability))
    guess["p"].update((other_p or {}).items())
    return parameters.free.start([guess] * len(parameters.groups))
