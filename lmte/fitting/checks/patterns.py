"""These warnings come from patterns in the histories that the fitted model does not account for."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from lmte.data import Data, samples_of
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.pearson_test import LEVEL
from lmte.fitting.record.tables import EstimateTable
from lmte.fitting.record.warning_records import WarningRecord, warning
from lmte.model.specification.model import variables_of
from lmte.observation.capture_patterns import TRANSIENTS, UNEQUAL_CAPTURE, UNEQUAL_MARKS, summed
from lmte.observation.kinds.base import ObservationModel

CRITICAL_Z = float(ndtri(1 - LEVEL))
# Simulations end once their mean lies this many of its standard errors to one side of the critical value.
_CLEAR, _MOST_SIMULATIONS = 2.0, 20
_NOT_CLOSED = (
    'so the population may not be closed. For that, use Model(closed=False, phi="~ newly_marked"), or a '
    "shorter study."
)


def pattern_warnings(
    problem: Problem, theta: np.ndarray, estimates: EstimateTable, abundance: EstimateTable
) -> Iterator[WarningRecord]:
    """Warn of unequal capture, of transients and of marks that are seen unequally, beyond the model's own."""
    found = {code: z for code, z in _z_scores(problem.plan.kind, problem.data).items() if z > CRITICAL_Z}
    if found and not problem.plan.kind.makes_no_patterns(problem.plan.space):
        found = _beyond_the_model(problem, theta, found)
    model, numbers = problem.plan.model, [*estimates.names_in("N"), *abundance.names]
    if UNEQUAL_CAPTURE in found:
        effect = "N and abundance are then too low" if numbers else "Survival is then too low, and p too high"
        remedy = 'Use Model(mixtures=2, p="~ mixture") or Model(mixtures="normal")'
        if model.mixtures != 1:
            remedy = 'Use more classes, with p="~ mixture"; or mixtures="normal"'
        text = (
            "The capture frequencies show lack of fit from unequal capture: animals that have been caught "
            f"often are caught again sooner than the model allows (z = {found[UNEQUAL_CAPTURE]:.1f}). "
            f"{effect}, often by more than their intervals allow. {remedy}, or a covariate that explains it."
        )
        if TRANSIENTS in found and model.closed:
            text += f" Transients look much the same, {_NOT_CLOSED}"
        yield warning(UNEQUAL_CAPTURE, text, [*numbers, *estimates.names_in("p", "phi")])
    if TRANSIENTS in found and model.closed:
        # Unequal capture makes this pattern too, and is the likelier cause in a study that was meant closed.
        if UNEQUAL_CAPTURE not in found:
            text = (
                "The histories show lack of fit from transients: newly marked animals are seen again less "
                f"often than those marked earlier (z = {found[TRANSIENTS]:.1f}), {_NOT_CLOSED}"
            )
            yield warning(TRANSIENTS, text, numbers)
    elif TRANSIENTS in found:
        remedy = 'Model(phi="~ newly_marked")'
        if "newly_marked" in variables_of(model):
            remedy = 'classes that differ in survival, with mixtures=2 and phi="~ mixture"'
        text = (
            "The histories show lack of fit from transients: newly marked animals are seen again less "
            f"often than the model allows, beside those marked earlier (z = {found[TRANSIENTS]:.1f}). Then "
            f"phi is too low for residents{', and N may be biased' if numbers else ''}. Use {remedy}."
        )
        if UNEQUAL_CAPTURE in found:
            text += " Unequal capture alone can look like this, so allow for that first."
        yield warning(TRANSIENTS, text, [*numbers, *estimates.names_in("phi")])
    if UNEQUAL_MARKS in found:
        text = (
            "The two marks show lack of fit: one is seen more often than the other, in all or on some "
            f"occasions, beyond what the model allows (z = {found[UNEQUAL_MARKS]:.1f}). N may then be "
            'biased. Use Model(first_mark="constant"), or first_mark="time".'
        )
        yield warning(UNEQUAL_MARKS, text, [*numbers, *estimates.names_in("first_only", "second_only")])


def _z_scores(kind: ObservationModel, data: Data) -> dict[str, float]:
    """Return the z of each pattern, over all the groups."""
    by_group = [kind.pattern_scores(sample) for sample in samples_of(data)]
    return {code: summed(scores[code] for scores in by_group).z for code in by_group[0]}


def _beyond_the_model(problem: Problem, theta: np.ndarray, found: dict[str, float]) -> dict[str, float]:
    """Return the patterns that remain significant once their mean under the fitted model is taken off.

    Classes, covariates and ghosts make such patterns of their own. The mean comes from data simulated from
    the fit, with a fixed seed, so that a fit can be repeated.
    """
    simulate, generator = problem.simulator(theta), np.random.default_rng(0)
    observed, simulated = np.array(list(found.values())), []
    for n in range(1, _MOST_SIMULATIONS + 1):
        scores = _z_scores(problem.plan.kind, simulate(generator))
        simulated.append([scores[code] for code in found])
        excess = observed - np.mean(simulated, axis=0)
        if n > 1 and (np.abs(excess - CRITICAL_Z) > _CLEAR / math.sqrt(n)).all():
            break
    return {code: z for code, z in zip(found, excess.tolist()) if z > CRITICAL_Z}
