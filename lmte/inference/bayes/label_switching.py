"""The likelihood leaves the numbering of hidden classes open, so a chain may swap them."""

from __future__ import annotations

import numpy as np

from lmte.fitting.objective.problem import Problem
from lmte.inference.bayes.nuts import NegativeLogPosterior
from lmte.model.parameters.class_order import renumbered


def with_classes_numbered(target: NegativeLogPosterior, draws: np.ndarray) -> np.ndarray:
    """Each draw numbered as a fit is, unless a prior or a fixed value tells its classes apart."""
    problem = target.problem
    if not isinstance(problem, Problem) or "share" not in problem.plan.space.families:
        return draws
    parameters, numbered = problem.parameters, draws.copy()
    slots = [
        {name: problem.tape.slots(own.values()) for name, own in group.items()} for group in parameters.rates
    ]
    program = problem.tape.compile()
    for i, theta in enumerate(draws):
        values = program.values(theta).clip(1e-300, 1 - 1e-15)
        rates = [
            {name: dict(zip(own, values[where[name]].tolist())) for name, own in group.items()}
            for group, where in zip(parameters.rates, slots)
        ]
        swapped = renumbered(parameters, rates, theta)
        if swapped is not None and abs(target(swapped)[0] - target(theta)[0]) < 1e-3:
            numbered[i] = swapped
    return numbered
