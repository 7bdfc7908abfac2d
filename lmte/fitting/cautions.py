"""Circumstances in which a population model misleads even though its fit is sound."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from lmte.data import samples_of
from lmte.fitting.heterogeneity import heterogeneity_notes
from lmte.fitting.notes import listed
from lmte.fitting.problem import Problem
from lmte.fitting.record import Note
from lmte.fitting.tables import Table
from lmte.tape import Node

_USUAL_INTERVALS = (0.25, 4.0)


def cautions(problem: Problem, theta: np.ndarray, abundance: Table) -> Iterator[Note]:
    yield from heterogeneity_notes(problem, theta)
    yield from _on_abundance(problem, abundance)
    evaluate, groups = (
        partial(problem.evaluate, theta=theta),
        zip(samples_of(problem.data), problem.chains, problem.sizes),
    )
    for text in dict.fromkeys(
        text for group in groups for text in problem.plan.kind.cautions(*group, evaluate)
    ):
        yield Note("accuracy", text, urgent=True)
    interval = float(np.mean(problem.data.design.intervals or [1.0]))
    usual = _USUAL_INTERVALS[0] <= interval <= _USUAL_INTERVALS[1]
    if not usual and problem.penalty and not problem.penalty.centre.any() and _is_estimated(problem, "phi"):
        text = (
            "The penalty pulls survival per unit of time toward 0.5, and the intervals average "
            f"{interval:.3g} units, so it biases survival between periods. Choose a unit of time near the "
            "length of an interval, or penalty='auto'."
        )
        yield Note("intervals", text)


def _on_abundance(problem: Problem, abundance: Table) -> Iterator[Note]:
    if not abundance.names:
        return
    caught = np.concatenate([problem.plan.kind.fewest_caught(sample) for sample in samples_of(problem.data)])
    short = np.array(abundance.names[::2])[abundance.estimate[::2] < caught - 0.5]
    if len(short):
        text = (
            f"More animals were caught than {listed(short)}. Abundance is what the model expects from N and "
            "its probabilities, and the true number varies about that."
        )
        yield Note("abundance", text)


def _is_estimated(problem: Problem, family: str) -> bool:
    return any(
        isinstance(value, Node) for chain in problem.chains for value in chain.rates.get(family, {}).values()
    )
