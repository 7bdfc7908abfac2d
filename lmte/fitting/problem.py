"""A population model on its data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import Data, kind_of, samples_of
from lmte.engines.likelihood import Plan, build_parts
from lmte.engines.terms import Parts
from lmte.fitting.objective import Objective
from lmte.model.abundance import period_abundance
from lmte.model.expected import expected_counts
from lmte.model.families import Rates, label
from lmte.model.handling import handling_rates, loss_fractions
from lmte.model.parameters import Parameters, Quantity
from lmte.model.process import build_chain
from lmte.model.simulation import draw_like
from lmte.model.tape import Node, Program, Value, total

# Later recaptures add nothing to what a design can identify, and little to a preconditioner.
_HORIZON = 12


class Problem(Objective):
    def __init__(self, data: Data, plan: Plan, penalty: float | None) -> None:
        self.data, self.plan = data, plan
        self.parameters = parameters = Parameters(plan.model, data, plan.conditional)
        self.chains = [
            build_chain(plan.model, sample.design, rates)
            for sample, rates in zip(samples_of(data), parameters.rates)
        ]
        parts = Parts()
        for g, (sample, chain) in enumerate(zip(samples_of(data), self.chains)):
            parts += build_parts(sample, plan, chain, parameters.tape, partial(parameters.excess, g))
        self.sizes: Sequence[Value | None] = [size.value for size in parameters.sizes] or [None] * len(
            self.chains
        )
        sizes = parameters.sizes
        if sizes and sizes[0].name != "N":
            sizes = [
                Quantity("N", total(size.value for size in sizes), sum(size.floor or 0.0 for size in sizes)),
                *sizes,
            ]
        super().__init__(parameters.tape, parts, penalty, parameters.size_indices, data.n_marked)
        self.rounding *= math.sqrt(data.design.n_occasions)
        self.reported_sizes = sizes
        self.quantities = [q for q in sizes + parameters.probabilities if isinstance(q.value, Node)]
        self.coefficients = parameters.coefficients

    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program, slots = self._expected
        return program.linearise(theta, slots)

    def counts(self, theta: np.ndarray) -> pd.DataFrame:
        rows, expected = [], []
        for group, sample, chain, size in zip(
            self.parameters.groups, samples_of(self.data), self.chains, self.sizes
        ):
            for count in expected_counts(sample, chain, size):
                period, occasion = sample.design._pairs[count.span.start]
                whole = kind_of(sample) == "pooled"
                rows.append(
                    (
                        group,
                        count.what,
                        count.cohort or None,
                        period,
                        None if whole else occasion,
                        int(count.observed),
                    )
                )
                expected.append(count.expected)
        table = pd.DataFrame(rows, columns=["group", "count", "cohort", "period", "occasion", "observed"])
        table = table.astype({"cohort": "Int64", "occasion": "Int64"}).dropna(axis=1, how="all")
        return table.assign(expected=self.evaluate(expected, theta))

    def abundance(self) -> list[Quantity]:
        quantities, model, parameters = [], self.plan.model, self.parameters
        for group, sample, chain, size in zip(
            parameters.groups, samples_of(self.data), self.chains, parameters.sizes
        ):
            lost = loss_fractions(sample)
            periods = period_abundance(chain, size.value, lost.tolist())
            for k, (available, alive) in enumerate(periods, start=1):
                if parameters.products and k == len(periods):
                    # Survival into the last period is then known only as part of a product.
                    alive = math.nan
                all_alive = model.closed and not lost[sample.design._period_of < k - 1].any()
                all_here = all_alive and (k == 1 or model.emigration == "none")
                for what, value, whole in (("available", available, all_here), ("alive", alive, all_alive)):
                    # Where it is N itself, it has N's lower bound and so N's interval.
                    name = label(what, (k,), group)
                    quantities.append(replace(size, name=name) if whole else Quantity(name, value, 0.0))
        return quantities

    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        chains, sizes = [], []
        for sample, chain, size in zip(samples_of(self.data), self.chains, self.sizes):
            rates: Rates = {
                family: dict(zip(own, self.evaluate(list(own.values()), theta).tolist()))
                for family, own in chain.rates.items()
            }
            chains.append(build_chain(self.plan.model, sample.design, rates | handling_rates(sample)))
            sizes.append(None if size is None else round(self.evaluate([size], theta)[0]))
        return partial(draw_like, self.data, chains, sizes)

    @cached_property
    def _expected(self) -> tuple[Program, np.ndarray]:
        values: list[Value] = []
        for sample, chain, size in zip(samples_of(self.data), self.chains, self.sizes):
            values += [count.expected for count in expected_counts(sample, chain, size, _HORIZON)]
            if kind_of(self.data) == "two-mark":
                # Unlinked captures of both marks show in how the two sets of histories covary, not in any
                # mean.
                values += set(chain.rates["both_marks"].values())
        slots = np.unique(self.tape.slots(value for value in values if isinstance(value, Node)))
        return self.tape.compile(), slots
