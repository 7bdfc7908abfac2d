"""A problem is a population model on its data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.jacobian import Jacobian
from lmte.autodiff.program import Outputs
from lmte.autodiff.tape import Node, Value, number, total
from lmte.data import Data, calendar_of, samples_of
from lmte.data.handling import animals_handled, as_batch, handling_rates, loss_fractions, wild_removals
from lmte.data.histories import staged
from lmte.engines.terms import LikelihoodTerms
from lmte.fitting.objective.base import CountMoments, Objective, rounding_for
from lmte.fitting.objective.centring import centred
from lmte.fitting.objective.penalty import Penalty, PenaltyChoice, sigma_of
from lmte.model.hmm.abundance import period_abundance
from lmte.model.hmm.chain import build_chain
from lmte.model.parameters.free import FreeParameters, Quantity
from lmte.model.parameters.parameterisation import Parameters, resolution
from lmte.model.specification.links import LOG
from lmte.model.specification.names import Key, label
from lmte.model.specification.parameter_types import Centring
from lmte.observation.kinds.base import ObservationModel, Plan
from lmte.observation.moments.counts import Count
from lmte.observation.moments.covariance import CountCovariances
from lmte.observation.simulation import draw_like

# Later recaptures add nothing to what a design can identify, and little to a preconditioner.
_HORIZON = 12


class Problem(Objective):
    """The objective of a population model.

    A problem that `is_rebindable` can take other data of the same layout; see `problem_cache`.
    """

    def __init__(self, data: Data, plan: Plan, penalty: PenaltyChoice, is_rebindable: bool = False) -> None:
        self.data, self.plan = data, plan
        free = FreeParameters(plan.space, data, _sources(data, plan) if is_rebindable else ())
        self.parameters = parameters = Parameters(plan.space, data, free)
        designs = [sample.design for sample in samples_of(data)]
        self.chains = [build_chain(plan.space, *group) for group in zip(designs, parameters.rates)]
        parts, rows = LikelihoodTerms(), parameters.probabilities + _derived_rows(plan.kind, parameters)
        for g in range(len(self.chains)):
            parts += self._likelihood(g)
        sizes = [size.value for size in parameters.sizes]
        self.sizes: Sequence[Value | None] = sizes or [None] * len(self.chains)
        self._whole, self._rows = total(sizes), [row for row in rows if isinstance(row.value, Node)]
        super().__init__(free.tape, parts, parameters.size_indices)
        self.coefficients = free.coefficients

        self._settle(penalty)

    def rebind(self, data: Data, plan: Plan, penalty: PenaltyChoice) -> bool:
        """Take other data, as if the constructor had, and say whether the tape could read them."""
        if not self.tape.rebind(_sources(data, plan)):
            return False
        self.data, self.plan = data, plan
        self.parameters.read_bounds()
        self.likelihood.restart()
        self._settle(penalty)
        return True

    def _settle(self, penalty: PenaltyChoice) -> None:
        """Set all that depends on the data, but is not on the tape."""
        sizes, animals = self.parameters.sizes, sum(map(animals_handled, samples_of(self.data)))
        if sizes and sizes[0].name != "N":
            sizes = [Quantity("N", self._whole, LOG, sum(size.floor for size in sizes)), *sizes]
        self.reported_sizes = list(sizes)
        self.quantities = [size for size in sizes if isinstance(size.value, Node)] + self._rows
        paper = Penalty.of_paper(sigma_of(penalty), self.n_free, self.size_indices)
        self.penalty = centred(paper, penalty, self.parameters) if isinstance(penalty, Centring) else paper
        self.rounding = rounding_for(animals) * math.sqrt(self.data.design.n_occasions)

    def _likelihood(self, g: int) -> LikelihoodTerms:
        assert not self.plan.space.by_animal, "build it with problem_for"
        sample, tape = samples_of(self.data)[g], self.parameters.free.tape
        excess = partial(self.parameters.excess, g)
        return self.plan.kind.likelihood(sample, self.plan, self.chains[g], tape, excess)

    def expected(self, theta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        return self._expected.linearise(theta)

    def moments(self, theta: np.ndarray) -> CountMoments:
        expected, observed, covariances = self._tested
        mean, jacobian = expected.linearise(theta)
        values = self.tape.compile().values(theta)

        def name(i: int) -> str:
            group, count = self._near_counts[i]
            period, occasion, state = count.place(self.data.design)
            occasions = None if self.plan.kind.by_period else occasion
            parts = {
                "cohort": count.cohort or None,
                "period": period,
                "occasion": occasions,
                "state": state,
                "group": group,
            }
            known = [f"{word} {part}" for word, part in parts.items() if part is not None]
            return ", ".join([count.what, *known])

        return CountMoments(values[observed], mean, jacobian, covariances.blocks(values, mean), name)

    @cached_property
    def _tested(self) -> tuple[Outputs, np.ndarray, CountCovariances]:
        """Return the expected counts, the slots of the observed ones, and how they covary."""
        counts = [count for _, count in self._near_counts]
        observed = self.tape.slots(count.observed for count in counts)
        covariances = CountCovariances(counts, self.tape)
        return self.outputs([count.expected for count in counts]), observed, covariances

    def counts(self, theta: np.ndarray) -> pd.DataFrame:
        rows, expected = [], []
        for group, count in self._counts():
            period, occasion, state = count.place(self.data.design)
            place = period, None if self.plan.kind.by_period else occasion, state
            rows.append((group, count.what, count.cohort or None, *place, int(number(count.observed))))
            expected.append(count.expected)
        table = pd.DataFrame(
            rows, columns=["group", "count", "cohort", "period", "occasion", "state", "observed"]
        )
        table = table.astype({"cohort": "Int64", "occasion": "Int64"}).dropna(axis=1, how="all")
        return table.assign(expected=self.evaluate(expected, theta))

    def abundance(self) -> list[Quantity]:
        return [
            row._replace(floor=size.floor) if row.floor else row
            for size, rows in zip(self.parameters.sizes, self._periods)
            for row in rows
        ]

    @cached_property
    def _periods(self) -> list[list[Quantity]]:
        """Return each group's abundance.

        A row that is N itself has the lower bound of the data on which it was recorded.
        """
        return [list(self._abundance_of(g, size)) for g, size in enumerate(self.parameters.sizes)]

    def _abundance_of(self, g: int, size: Quantity) -> Iterator[Quantity]:
        """Yield the numbers available and alive in each period, of a group whose N is `size`."""
        sample, model, parameters = samples_of(self.data)[g], self.plan.model, self.parameters
        lost = loss_fractions(as_batch(sample) if sample.design.states else sample)
        removals = wild_removals(staged(sample), self.plan.space.is_renewed_by_capture)
        periods = period_abundance(self.chains[g], size.value, removals)
        for k, (available, alive) in enumerate(periods, start=1):
            if parameters.products and k == len(periods):
                # Survival into the last period is then known only as part of a product.
                alive = math.nan
            all_alive = model.closed and not lost[calendar_of(sample.design).period_of < k - 1].any()
            all_here = all_alive and (k == 1 or model.emigration == "none")
            for what, value, whole in (("available", available, all_here), ("alive", alive, all_alive)):
                # Where it is N itself, it has N's lower bound and so N's interval.
                name = label(what, (k,), parameters.groups[g])
                yield size._replace(name=name) if whole else Quantity(name, value, LOG)

    def rates_at(self, theta: np.ndarray, inside: bool = False) -> list[dict[str, dict[Key, Any]]]:
        """Return each group's real parameters as numbers; with `inside`, moved just off 0 and 1."""
        values, rates = self._rates.program.values(theta)[self._rates.slots], self.parameters.rates
        numbers = iter((values.clip(1e-300, 1 - 1e-15) if inside else values).tolist())
        return [{name: {key: next(numbers) for key in group[name]} for name in group} for group in rates]

    @cached_property
    def _rates(self) -> Outputs:
        """Return the part of the tape that computes every real parameter."""
        families = (by_key for group in self.parameters.rates for by_key in group.values())
        return self.tape.outputs(self.tape.slots(value for by_key in families for value in by_key.values()))

    def simulator(self, theta: np.ndarray) -> Callable[[np.random.Generator], Any]:
        chains, sizes = [], []
        for sample, rates, size in zip(samples_of(self.data), self.rates_at(theta), self.sizes):
            chains.append(build_chain(self.plan.space, sample.design, rates | handling_rates(sample)))
            sizes.append(None if size is None else round(self.evaluate([size], theta)[0]))
        return partial(draw_like, self.data, self.plan.kind, chains, sizes)

    def _counts(self, horizon: int | None = None) -> Iterator[tuple[str | None, Count]]:
        groups = zip(self.parameters.groups, samples_of(self.data), self.chains, self.sizes)
        for group, sample, chain, size in groups:
            counts = self.plan.kind.expected(sample, chain, self.tape, size, horizon)
            yield from ((group, count) for count in counts if count.expected != 0)

    @cached_property
    def _near_counts(self) -> list[tuple[str | None, Count]]:
        return list(self._counts(_HORIZON))

    def _identifying(self, horizon: int) -> list[Value]:
        """Return the expected counts from whose Jacobian identifiability is judged."""
        return [count.expected for _, count in self._near_counts]

    def identifying(self) -> list[Value]:
        """Return expected counts and other values that between them carry every estimable parameter."""
        others = [value for chain in self.chains for value in self.plan.kind.identifying_values(chain)]
        return self._identifying(_HORIZON) + others

    @cached_property
    def _expected(self) -> Outputs:
        slots = np.unique(self.tape.slots(value for value in self.identifying() if isinstance(value, Node)))
        return self.tape.outputs(slots)


def _sources(data: Data, plan: Plan) -> list[object]:
    """Return the objects from which a rebindable tape reads its numbers."""
    return [source for sample in samples_of(data) for source in (sample, plan.kind.batch_summary(sample))]


def _derived_rows(kind: ObservationModel, parameters: Parameters) -> list[Quantity]:
    """Return the rows that a kind of data derives from its parameters. They vary as those do."""
    rates, rows = parameters.rates, []
    derived = list(map(kind.derived, rates))
    for family in derived[0]:
        cells = parameters.space.cells(family, len(rates))
        cells = [cell for cell in cells if parameters.has_meaning(family, cell)]
        sources = {cell: tuple(rates[cell.group][f][cell.at] for f in kind.derived_from) for cell in cells}
        for name, (cell, *_) in parameters.rows(family, cells, *resolution(sources)).items():
            ceiling = kind.ceiling(family, rates[cell.group], cell.at)
            rows.append(Quantity(name, derived[cell.group][family][cell.at], ceiling=ceiling))
    return rows
