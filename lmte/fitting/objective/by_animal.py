"""A population model has a problem of its own where the likelihood goes animal by animal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.jacobian import Jacobian
from lmte.autodiff.program import Outputs
from lmte.autodiff.replay import VectorisedTape
from lmte.autodiff.tape import Node, Value, total
from lmte.data import Data, calendar_of, samples_of
from lmte.data.handling import handling_rates
from lmte.engines.likelihood import value_and_gradient
from lmte.engines.recursive.by_animal import ForwardByAnimal, Inclusion
from lmte.engines.terms import LikelihoodTerms
from lmte.fitting.objective.penalty import PenaltyChoice
from lmte.fitting.objective.problem import Problem
from lmte.fitting.objective.representative_animals import representative_counts
from lmte.model.hmm.forward import huggins_windows
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import LOG
from lmte.model.specification.names import label
from lmte.observation.kinds.base import Plan
from lmte.observation.kinds.by_animal import animal_likelihood, counts_by_animal, forward_by_animal
from lmte.observation.moments.counts import Count
from lmte.observation.simulators.with_covariates import CovariateSampler, CovariateSimulator

_DIFFERENCE = 1e-6
# By group: one animal's part of a sum over all of them.
Shares = dict[int, Value]


@dataclass(frozen=True)
class _WithSums(Outputs):
    """Outputs of which some `rows` are sums over the animals.

    They serve for the expected counts, which are so many that differences cost less than a reverse pass for
    each.
    """

    rows: list[int]
    sums: Callable[[np.ndarray], np.ndarray]

    def linearise(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        values, jacobian = super().linearise(theta)
        values[self.rows], matrix = self.sums(theta), jacobian.dense()
        for j, step in enumerate(_DIFFERENCE * np.eye(len(theta))):
            matrix[self.rows, j] = (self.sums(theta + step) - values[self.rows]) / _DIFFERENCE
        return values, Jacobian.of(matrix)


def problem_for(data: Data, plan: Plan, penalty: PenaltyChoice) -> Problem:
    """Return the objective of a plan on some data."""
    return (AnimalProblem if plan.space.by_animal else Problem)(data, plan, penalty)


class AnimalProblem(Problem):
    """A problem on whose tape every value is that of an animal whose covariates are at their means.

    A sum over the animals, such as N, stands there as NaN. Only the methods here compute it.
    """

    def __init__(self, data: Data, plan: Plan, penalty: PenaltyChoice) -> None:
        self.animals: list[ForwardByAnimal] = []
        self.frames: list[pd.DataFrame] = []
        self.sums: dict[Value, Shares] = {}
        # For each Horvitz-Thompson sum: the sum that estimates its variance if the parameters are known.
        self.variances: dict[Value, Value] = {}
        super().__init__(data, plan, penalty)
        if plan.space.given_seen and plan.model.closed:
            self.reported_sizes = self._sizes()
        self.quantities = self.reported_sizes + self.quantities + self.parameters.free.slopes_reported

    def _likelihood(self, g: int) -> LikelihoodTerms:
        sample = samples_of(self.data)[g]
        animals, frame = forward_by_animal(sample, self.chains[g], self.parameters.free)
        self.animals.append(animals)
        self.frames.append(frame)
        return animal_likelihood(sample, animals)

    @cached_property
    def inclusions(self) -> list[dict[range, Inclusion]]:
        """Return an animal's weight in the Horvitz-Thompson sums, by group and window."""
        return [{span: each.inclusion(span) for span in huggins_windows(each.chain)} for each in self.animals]

    def evaluate(self, values: Sequence[Value], theta: np.ndarray) -> np.ndarray:
        result = super().evaluate(values, theta)
        if rows := [i for i, value in enumerate(values) if value in self.sums]:
            result[rows] = self.summing([values[i] for i in rows])(theta)
        return result

    def value_and_gradient_of(self, value: Value) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        if value not in self.sums:
            return super().value_and_gradient_of(value)
        terms = [self.animals[g].summed(share) for g, share in self.sums[value].items()]
        return partial(value_and_gradient, self.tape.compile(), None, terms)

    def linearise(self, values: Sequence[Value], *points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the values and their Jacobian, which is exact here since it says whether N is confounded."""
        results = super().linearise(values, *points)
        for value in self.sums.keys() & values:
            value_and_gradient_of = self.value_and_gradient_of(value)
            rows = [i for i, other in enumerate(values) if other is value]
            for theta, (found, matrix) in zip(points, results):
                found[rows], matrix[rows] = value_and_gradient_of(theta)
        return results

    def outputs(self, values: Sequence[Value]) -> Outputs:
        plain, rows = super().outputs(values), [i for i, value in enumerate(values) if value in self.sums]
        if not rows:
            return plain
        return _WithSums(plain.program, plain.slots, rows, self.summing([values[i] for i in rows]))

    def sampling_variance(self, values: Sequence[Value], theta: np.ndarray) -> np.ndarray | None:
        if self.variances.keys().isdisjoint(values):
            return None
        return self.evaluate([self.variances.get(value, math.nan) for value in values], theta)

    def abundance(self) -> list[Quantity]:
        return self._abundance if self.plan.space.given_seen else []

    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        """Return the simulator.

        Given release the same animals live again; given seen, each stands for 1 / p* like it.
        """
        samplers = []
        for g, (sample, animals) in enumerate(zip(samples_of(self.data), self.animals)):
            sizes = animals.counts * ~(animals.lost & (animals.first == animals.last))
            if self.plan.space.given_seen:
                windows = self.inclusions[g].items()
                weight = total(animals.is_new(span) * inclusion.weight for span, inclusion in windows)
                sizes = animals.counts * animals.each([weight], theta)[0]
            chain = replace(animals.chain, rates=animals.chain.rates | handling_rates(sample))
            samplers.append(
                CovariateSampler(chain, self.tape, self.frames[g], animals.covariates, sizes, animals.first)
            )
        return CovariateSimulator(self.data, samplers, self.tape.compile().values(theta))

    def _counts(self, horizon: int | None = None) -> Iterator[tuple[str | None, Count]]:
        for g, (group, animals) in enumerate(zip(self.parameters.groups, self.animals)):
            for count in counts_by_animal(animals, horizon):
                if count.expected != 0:
                    yield group, count._replace(expected=self._sum({g: count.expected}))

    def _identifying(self, horizon: int) -> list[Value]:
        """Return the expected counts of a few animals, since sums over all of them would hide the slopes."""
        groups = zip(samples_of(self.data), self.animals)
        return [value for group in groups for value in representative_counts(self.plan.kind, *group, horizon)]

    def _sum(self, shares: Shares) -> Node:
        """Return a node that stands for the sum of these shares over the animals."""
        node = self.tape.input(math.nan)
        self.sums[node] = shares
        return node

    def summing(self, sums: list[Value]) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function of the free parameters that computes some sums over the animals."""
        parts = []
        for g, animals in enumerate(self.animals):
            if rows := [i for i, node in enumerate(sums) if g in self.sums[node]]:
                vectorised = VectorisedTape(self.tape, animals.inputs, [self.sums[sums[i]][g] for i in rows])
                parts.append((rows, vectorised, vectorised.chunks(animals.inputs, animals.counts)))
        program = self.tape.compile()

        def at(theta: np.ndarray) -> np.ndarray:
            values, result = program.values(theta), np.zeros(len(sums))
            for rows, vectorised, chunks in parts:
                result[rows] += vectorised.sums(values, chunks)
            return result

        return at

    def _horvitz_thompson(self, name: str, shares: Shares, span: range, floor: float) -> Quantity:
        """Return the row of a Horvitz-Thompson sum, and keep the sum that estimates its variance.

        `shares` has one animal's term of the sum, by group. `span` is the window in which it had to be seen.
        """
        estimate = self._sum(shares)
        squares = {g: share * share * self.inclusions[g][span].missed for g, share in shares.items()}
        self.variances[estimate] = self._sum(squares)
        return Quantity(name, estimate, LOG, floor)

    def _number_present(self, name: str, groups: Sequence[int], span: range) -> Quantity:
        """Return the number of animals there during `span`, whose interval stays above the number caught."""
        caught = sum(self.animals[g].counts @ self.animals[g].caught[:, span].any(axis=1) for g in groups)
        if not caught:
            return Quantity(name, math.nan, LOG)
        weights = {g: self.inclusions[g][span].weight for g in groups}
        return self._horvitz_thompson(name, weights, span, caught)

    def _sizes(self) -> list[Quantity]:
        """Return the rows of N in a closed population: the total, and then that of any groups."""
        (study,), groups = huggins_windows(self.chains[0]), self.parameters.groups
        by_group = [self._number_present(label("N", (), group), [g], study) for g, group in enumerate(groups)]
        if groups[0] is None:
            return by_group
        return [self._number_present("N", range(len(groups)), study), *by_group]

    @cached_property
    def _abundance(self) -> list[Quantity]:
        by_group = self._closed_abundance if self.plan.model.closed else self._open_abundance
        return [row for g in range(len(self.animals)) for row in by_group(g)]

    def _closed_abundance(self, g: int) -> Iterator[Quantity]:
        """Yield group g's numbers available and alive by period, as N or as Horvitz-Thompson sums."""
        ((study, inclusion),), size = self.inclusions[g].items(), self.reported_sizes[g - len(self.animals)]
        for row in self._abundance_of(g, size._replace(value=inclusion.weight)):
            if row.floor:
                yield size._replace(name=row.name)
            else:
                yield self._horvitz_thompson(row.name, {g: row.value}, study, 0.0)

    def _open_abundance(self, g: int) -> Iterator[Quantity]:
        """Yield the abundance of an open population.

        With no model of entry, nothing says how many animals are away.
        """
        group = self.parameters.groups[g]
        for k, span in enumerate(calendar_of(self.data.design).spans, start=1):
            present = self._number_present(label("available", (k,), group), [g], span)
            yield present
            all_here = k == 1 or self.plan.model.emigration == "none"
            name = label("alive", (k,), group)
            yield present._replace(name=name) if all_here else Quantity(name, math.nan, LOG)
