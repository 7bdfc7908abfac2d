"""Circumstances in which a population model misleads even though its fit is sound."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lmte.data import BatchCounts, Sample, TwoMarkHistories, samples_of
from lmte.fitting.notes import listed
from lmte.fitting.problem import Problem
from lmte.fitting.result import Note
from lmte.fitting.tables import Table
from lmte.model.captures import by_occasion
from lmte.model.tape import Node

# Fraysse and colleagues (arXiv 2304.00885) found misidentification models unreliable from here down.
LOW_CAPTURE = 0.2
_USUAL_INTERVALS = (0.25, 4.0)


def cautions(problem: Problem, theta: np.ndarray, abundance: Table) -> Iterator[Note]:
    yield from _on_abundance(problem, abundance)
    if _is_estimated(problem, "accuracy"):
        yield from _on_accuracy(problem, theta)
    interval = float(np.mean(problem.data.design.intervals or [1.0]))
    usual = _USUAL_INTERVALS[0] <= interval <= _USUAL_INTERVALS[1]
    if not usual and problem.precision.any() and _is_estimated(problem, "phi"):
        text = (
            "The penalty pulls survival per unit of time toward 0.5, and the intervals average "
            f"{interval:.3g} units, so it biases survival between periods. Choose a unit of time near the "
            "length of an interval."
        )
        yield Note("intervals", text)


def _on_abundance(problem: Problem, abundance: Table) -> Iterator[Note]:
    if not abundance.names:
        return
    misread = problem.plan.model.misidentification
    caught = np.concatenate([_fewest_caught(sample, misread) for sample in samples_of(problem.data)])
    short = np.array(abundance.names[::2])[abundance.estimate[::2] < caught - 0.5]
    if len(short):
        text = (
            f"More animals were caught than {listed(short)}. Abundance is what the model expects from N and "
            "its probabilities, and the true number varies about that."
        )
        yield Note("abundance", text)


def _fewest_caught(sample: Sample, misread: bool) -> np.ndarray:
    """By period: the different animals that were certainly caught."""
    spans = sample.design._spans
    if isinstance(sample, BatchCounts):
        catch = sample._catch
        if sample.pooled:
            return np.maximum(sample.marked, catch / np.maximum(sample.design.occasions, 1))
        return np.array([max(sample.marked[span].sum(), catch[span].max(initial=0)) for span in spans])
    matrix, counts, _ = sample._distinct
    if misread or isinstance(sample, TwoMarkHistories):
        return np.zeros(len(spans))
    return np.array([counts @ matrix[:, span].any(axis=1) for span in spans])


def _is_estimated(problem: Problem, family: str) -> bool:
    return any(
        isinstance(value, Node) for chain in problem.chains for value in chain.rates.get(family, {}).values()
    )


def _on_accuracy(problem: Problem, theta: np.ndarray) -> Iterator[Note]:
    chances = [step.capture for chain in problem.chains for step in chain.steps if step.capture != 0]
    if (capture := problem.evaluate(chances, theta).mean()) <= LOW_CAPTURE:
        text = (
            f"Capture probabilities average {capture:.2f}, too low to estimate accuracy reliably: at "
            f"{LOW_CAPTURE} and below, ghosts look like animals caught once, and N can be badly biased. Fix "
            "accuracy from outside knowledge."
        )
        yield Note("accuracy", text, urgent=True)
    for sample, chain, size in zip(samples_of(problem.data), problem.chains, problem.parameters.sizes):
        misread = 1 - problem.evaluate(by_occasion(chain, "accuracy"), theta)[sample.design._sampled].mean()
        unseen = problem.evaluate([size.value], theta)[0] - sample.n_marked
        # With no ghosts N cannot be below the histories recorded, an edge that the gamma function does not
        # cover.
        if misread * sample.n_marked < 0.25 and abs(unseen) < 0.5:
            text = (
                "The fit has no ghosts and no unseen animals. There the saddlepoint overstates the "
                "likelihood, so do not compare this AIC with others. Use the model without "
                "misidentification."
            )
            yield Note("accuracy", text, urgent=True)
            return
