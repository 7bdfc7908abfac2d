"""Profile-likelihood limits replace Wald's where those would hold the truth too seldom.

Wald's interval fails in two ways. The likelihood may be far from quadratic on the link scale, as it is for a
survival near 1. And the penalty may have pulled the estimate, as it does where absences are long. A profile
mends the first, and weakening the penalty mends the second. docs/diagnostics.md gives the rules.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logit

from lmte.autodiff.program import Outputs
from lmte.autodiff.tape import Value
from lmte.fitting.objective.base import Objective
from lmte.fitting.optimisation.bfgs import FAR, Function
from lmte.fitting.record.tables import BIAS_CORRECTED, PROFILE, WEAK_PROFILE, EstimateTable, Z, wald_table
from lmte.fitting.uncertainty.identifiability import NEAR_EDGE, UNDETERMINED
from lmte.fitting.uncertainty.likelihood_region import greatest_within
from lmte.fitting.uncertainty.penalty_shift import search_with_less_penalty
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import IDENTITY, LOGIT, from_link, link_and_derivative, link_derivative
from lmte.model.specification.names import family_of
from lmte.runtime import progress

# The weakened penalty's standard deviation. With no penalty the saddlepoint likelihood may have no maximum.
WEAK_SIGMA = 10.0
# A weaker penalty that lets a logit move this far has let the saddlepoint likelihood run away.
_RUN_AWAY = 10.0
# A likelihood may be skewed if it rests on a logit whose Wald interval reaches this far either way.
_SKEWED_REACH = 0.4
# The penalty's pull on a quantity, in standard errors, from which it matters.
_NOTABLE_PULL = 0.2
# A limit this many units of the link beyond the estimate, a factor of 150, is taken as the end of the range.
_TO_EDGE = 5.0
# A logit near the edge counts as pushed there if a limit has moved it outward by this much.
_PUSHED = 0.5
# The profiles of one fit may take this many operations in all, which is about a second.
_MOST_OPERATIONS = 1e9
# The usual number of evaluations for both limits of one quantity, and what each costs in the interpreter.
_EVALUATIONS, _OVERHEAD = 20, 50_000
# By `ci`: the tolerance of `greatest_within`. The limits err by about half of it, in standard errors.
_TOLERANCES = {"auto": 2e-2, "profile": 1e-7}
# No step of a search is planned with a larger variance of a logit than this.
_LARGEST_VARIANCE = 10.0


class _ReportedProbabilities(NamedTuple):
    """The probabilities among a fit's estimates. Judging by them makes the way that a model is
    written irrelevant.
    """

    outputs: Outputs
    jacobian: np.ndarray  # of their logits, at the estimates
    is_capture: np.ndarray

    def logits(self, theta: np.ndarray) -> np.ndarray:
        """Return their logits at some free parameters."""
        return logit(self.outputs.program.values(theta)[self.outputs.slots])


class _Profiled(NamedTuple):
    """An objective to profile, with the place and the value of its minimum."""

    objective: Objective
    theta: np.ndarray
    minimum: float


class ProfileLimits:
    """The limits that `ci`, which is "auto" or "profile", gives to the quantities of one fit."""

    def __init__(self, problem: Objective, theta: np.ndarray, covariance: np.ndarray, ci: str) -> None:
        self._problem, self._theta, self._covariance, self._ci = problem, theta, covariance, ci
        self._found: dict[Value, tuple[float, float]] = {}
        self._operations_left = _MOST_OPERATIONS if ci == "auto" else math.inf

    def improve(
        self, table: EstimateTable, quantities: Sequence[Quantity], jacobian: np.ndarray, rows: np.ndarray
    ) -> None:
        """Replace the Wald limits in `table` where that is called for, among the `rows` of a mask."""
        if self._ci == "auto":
            rows = rows & self._is_doubtful(table, jacobian)
        if not rows.any():
            return
        # N's Wald interval covers well but for the pull, and its profile can follow a ridge to infinity on
        # which some period's p is 0. So under "auto" it is only corrected.
        profiled = (rows & ((table.floor == 0) | (self._ci == "profile"))).nonzero()[0].tolist()
        new = {quantities[i].value: quantities[i] for i in profiled if quantities[i].value not in self._found}
        if new and self._afford(len(new)):
            self._found |= {value: self._limits(quantity) for value, quantity in new.items()}
        limits = np.full((2, len(rows)), math.nan)
        for i in profiled:
            limits[:, i] = self._found.get(quantities[i].value, math.nan)
        is_corrected = np.isnan(limits).any(axis=0)
        if is_corrected[rows].any():
            limits = np.where(np.isnan(limits), self._bias_corrected(table, quantities), limits)
        # An interval holds its estimate, however far the penalty has pulled that.
        table.lower[rows] = np.minimum(limits[0], table.estimate)[rows]
        table.upper[rows] = np.maximum(limits[1], table.estimate)[rows]
        method = PROFILE if self._profiled.objective is self._problem else WEAK_PROFILE
        table.method[rows] = np.where(is_corrected, BIAS_CORRECTED, method)[rows].tolist()

    def _is_doubtful(self, table: EstimateTable, jacobian: np.ndarray) -> np.ndarray:
        """Say of each row whether the penalty pulls it, or its likelihood may be skewed.

        Skew comes from being uncertain over a wide range of a link: the row's own, or that of a probability,
        which counts by the share of the row's variance that it explains. `AbundanceIntervals` has seen to the
        skew of any N.
        """
        covariances, logits = jacobian @ self._covariance, self._probabilities.jacobian
        pull = np.abs(covariances @ self._problem.penalty(self._theta)[1]) / table.se
        logit_se = np.sqrt((logits @ self._covariance * logits).sum(axis=1))
        borrowed = np.fmax.reduce((covariances @ logits.T) ** 2 / logit_se, axis=1, initial=0.0) / table.se**2
        link_se = table.se / table.ceiling / link_derivative(table.estimate / table.ceiling, table.link)
        reach = Z * np.maximum(borrowed, np.where(table.link == IDENTITY, 0.0, link_se))
        # A row with no standard error fails both comparisons, and so is doubtful.
        return ~((pull <= _NOTABLE_PULL) & ((reach <= _SKEWED_REACH) | (table.floor > 0)))

    def _afford(self, n_quantities: int) -> bool:
        """Take the cost of profiling so many quantities from the budget, or say that it is not there."""
        evaluation = self._problem.likelihood.operations(self._theta) + 2 * len(self._theta) ** 2 + _OVERHEAD
        if (cost := n_quantities * _EVALUATIONS * evaluation) > self._operations_left:
            return False
        self._operations_left -= cost
        return True

    @cached_property
    def _probabilities(self) -> _ReportedProbabilities:
        rows, tape = [row for row in self._problem.quantities if row.link == LOGIT], self._problem.tape
        outputs = tape.outputs(tape.slots(row.value for row in rows))
        values, jacobian = outputs.linearise(self._theta)
        is_capture = np.array([family_of(row.name) == "p" for row in rows], dtype=bool)
        return _ReportedProbabilities(
            outputs, jacobian.dense() / link_derivative(values, LOGIT)[:, None], is_capture
        )

    @cached_property
    def _profiled(self) -> _Profiled:
        """Return the fit's objective. Under "auto" its penalty is weakened, as far as leaves it a minimum."""
        problem, theta = self._problem, self._theta
        precision = problem.penalty.precision.max(initial=0.0) if self._ci == "auto" else 0.0
        for sigma in (WEAK_SIGMA, WEAK_SIGMA / 2):
            if precision > sigma**-2:
                weak = problem.under(problem.penalty.scaled(sigma**-2 / precision))
                point = search_with_less_penalty(weak, theta, self._covariance)
                if np.abs(point.theta - theta).max() < _RUN_AWAY:
                    return _Profiled(weak, point.theta, point.value)
        return _Profiled(problem, theta, problem(theta)[0])

    @cached_property
    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the free parameters and the inverse Hessian from which each search starts.

        They are those of the fit, moved in from any plateau, where the gradient would show no way.
        """
        if self._covariance.diagonal().max() < _LARGEST_VARIANCE:
            return self._theta, np.ascontiguousarray(self._covariance)
        variances, axes = np.linalg.eigh(self._covariance)
        is_flat = self._covariance.diagonal() > UNDETERMINED
        theta = np.where(is_flat, np.clip(self._theta, -FAR, FAR), self._theta)
        return theta, (axes * np.clip(variances, 1e-12, _LARGEST_VARIANCE)) @ axes.T

    def _limits(self, quantity: Quantity) -> tuple[float, float]:
        """Return the ends of the quantity's 95% profile interval. One that was not found is NaN."""
        progress.report("interval of {}", quantity.name)
        function = self._problem.value_and_gradient_of(quantity.value)
        return self._limit(quantity, function, -1), self._limit(quantity, function, 1)

    def _limit(self, quantity: Quantity, function: Function, side: int) -> float:
        """Return the lower (`side` -1) or upper (1) limit of a quantity, which `function` computes."""
        link, floor, ceiling = quantity.link, quantity.floor, quantity.ceiling

        def outward(theta: np.ndarray) -> tuple[float, np.ndarray]:
            """Return the quantity on its link scale and its gradient, with the sign of the side."""
            value, gradient = function(theta)
            linked, derivative = link_and_derivative((value - floor) / ceiling, link)
            return side * linked, gradient * (side * derivative / ceiling)

        (objective, _, minimum), (height, slope) = self._profiled, outward(self._start[0])
        if link == IDENTITY:
            # It has units of its own, so its edge is measured in those of the free parameters.
            edge = height + 4 * _TO_EDGE * float(np.linalg.norm(slope))
        else:
            edge = (max(height, 0.0) if link == LOGIT else height) + _TO_EDGE
        search = partial(greatest_within, outward, objective, edge=edge, tolerance=_TOLERANCES[self._ci])
        extreme, theta, inverse = search(minimum + Z**2 / 2, *self._start)
        if self._ci == "auto" and math.isfinite(extreme) and (df := self._pushed_to_boundary(theta)) > 1:
            extreme = np.fmax(extreme, search(minimum + chdtri(df, 0.05) / 2, theta, inverse).value)
        return floor + ceiling * float(from_link(side * extreme, link))

    def _pushed_to_boundary(self, theta: np.ndarray) -> int:
        """Return how many separate probabilities a limit, which is at `theta`, has pushed to 0 or 1.

        A value that needs several there, as the highest number alive needs each survival, has a deviance with
        a degree of freedom for each of them. Capture does not count: it cannot be 0, since animals were
        caught.
        """
        probabilities = self._probabilities
        logits, before = probabilities.logits(theta), probabilities.logits(self._profiled.theta)
        is_pushed = (np.abs(logits) > NEAR_EDGE) & (np.sign(logits) * (logits - before) > _PUSHED)
        pushed = probabilities.jacobian[is_pushed & ~probabilities.is_capture]
        return len(pushed) if len(pushed) < 2 else int(np.linalg.matrix_rank(pushed))

    def _bias_corrected(self, table: EstimateTable, quantities: Sequence[Quantity]) -> np.ndarray:
        """Return lower and upper limits that stand in for a profile, and take no further search.

        They span the Wald interval, and that interval moved by the change of the estimate under the weak
        penalty. A probability's moved interval is taken on its own scale too, so that it can reach 0 or 1.
        """
        link, floor, ceiling = table.link, table.floor, table.ceiling
        moved = self._problem.evaluate([quantity.value for quantity in quantities], self._profiled.theta)
        unlinked = np.clip([moved - Z * table.se, moved + Z * table.se], 0.0, ceiling)
        lower, upper = np.where(link == LOGIT, unlinked, (table.lower, table.upper))
        # A margin of error that is larger by the move reaches as far as the moved interval does.
        falls, rises = (
            wald_table(
                table.names, table.estimate, table.se + np.maximum(move, 0.0) / Z, link, floor, ceiling
            )
            for move in (table.estimate - moved, moved - table.estimate)
        )
        return np.array([np.minimum(falls.lower, lower), np.maximum(rises.upper, upper)])
