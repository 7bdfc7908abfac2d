"""Estimate the number of animals really present in each period, given the data.

Weight every life in which an animal is here in period k by exp(t_k). The log-likelihood, as a function of t,
is then the cumulant generating function of the numbers present given the data. So every kind of data and
every engine already computes their mean, as a gradient at t = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import sub

import numpy as np

from lmte.autodiff.tape import Value, exp
from lmte.data import BatchCounts, Design, samples_of
from lmte.data.histories import staged
from lmte.engines.likelihood import Likelihood
from lmte.engines.terms import LikelihoodTerms
from lmte.fitting.record.fit_record import FitRecord
from lmte.fitting.record.tables import Z
from lmte.inference.refitting import population_problem
from lmte.model.hmm.chain import build_chain
from lmte.model.hmm.state_variables import Animal, Introduced, Presence, Probabilities
from lmte.model.hmm.vectors import Vector
from lmte.model.specification.model import Model

_STEP = 1e-4


class _WeightedPresence(Presence):
    """The state variable of presence, with a weight on each period that a wild animal spends here."""

    def __init__(self, model: Model, design: Design, weights: Sequence[Value]) -> None:
        super().__init__(model, design)
        self._weights = weights

    def enter_period(self, animal: Animal, k: int, probabilities: Probabilities) -> Vector:
        move = super().enter_period(animal, k, probabilities)
        is_wild = not animal.get(Introduced.name)
        return move | {self.HERE: move[self.HERE] * self._weights[k - 1]} if is_wild else move


class RealisedAbundance:
    """The number of wild animals present given the data, by group and then period.

    `fewest` is the least that the data allow.
    """

    def __init__(self, fit: FitRecord) -> None:
        # The weights become free parameters, so this needs a tape of its own. The exact likelihood of batch
        # counts takes each row of a transition matrix to sum to 1, so there the saddlepoint serves.
        is_batch = isinstance(samples_of(fit.data)[0], BatchCounts) and fit.settings.method == "exact"
        problem = population_problem(fit, "dynamics", "saddlepoint" if is_batch else None)
        plan, tape, terms, samples = problem.plan, problem.tape, LikelihoodTerms(), samples_of(problem.data)
        for sample, chain, size in zip(samples, problem.chains, problem.parameters.sizes):
            counted = _WeightedPresence(
                plan.model, sample.design, [exp(tape.free()) for _ in sample.design.occasions]
            )
            variables = [counted if isinstance(each, Presence) else each for each in plan.space.variables]
            has_introduced = isinstance(staged(sample), BatchCounts) and staged(sample).introduced.any()
            if has_introduced and not plan.space.introduced_differ:
                variables.append(Introduced(plan.model, sample.design))
            weighted_plan = replace(plan, space=plan.space.with_variables(variables))
            weighted = build_chain(weighted_plan.space, sample.design, chain.rates)
            terms += plan.kind.likelihood(sample, weighted_plan, weighted, tape, partial(sub, size.value))
        self._likelihood, self._n_free = Likelihood(tape, terms), problem.n_free
        self.fewest = np.ceil(np.concatenate([plan.fewest_wild(sample) for sample in samples]))

    def missed(self, theta: np.ndarray) -> np.ndarray:
        """Return the mean number present beyond `fewest`."""
        mean = self._gradient(theta, np.zeros(len(self.fewest)))[self._n_free :]
        return np.maximum(mean - self.fewest, 0.0)

    def spread(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance if the parameters were known, and the Jacobian of the mean by them."""
        steps = _STEP * np.eye(len(self.fewest))
        derivatives = np.array([self._gradient(theta, step) - self._gradient(theta, -step) for step in steps])
        derivatives /= 2 * _STEP
        return np.maximum(derivatives[:, self._n_free :].diagonal(), 0.0), derivatives[:, : self._n_free]

    def _gradient(self, theta: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Return the gradient of the weighted log-likelihood, by the parameters and then by t."""
        value, gradient = self._likelihood(np.concatenate([theta, tilt]))
        return gradient if np.isfinite(value) else np.full(len(gradient), np.nan)


def whole_interval(missed: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-normal 95% interval of the number missed (Chao 1987), widened to whole animals."""
    factor = np.exp(Z * np.sqrt(np.log1p(variance / np.maximum(missed, 1e-6) ** 2)))
    return np.floor((missed / factor).round(2)), np.ceil((missed * factor).round(2))
