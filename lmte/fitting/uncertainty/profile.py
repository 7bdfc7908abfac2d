"""The profile likelihood is followed along any reported quantity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import ndtri

from lmte.fitting.objective.base import Objective
from lmte.fitting.optimisation.bfgs import FAR, escape_plateaus, minimise_bfgs
from lmte.fitting.uncertainty.horvitz_thompson import WithUnseen
from lmte.fitting.uncertainty.identifiability import UNDETERMINED
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import IDENTITY, LOG, LOGIT, from_link, link_derivative, to_link

_RUN_AWAY = 40.0  # a logit that only a false optimum reaches
_LINK_LIMITS = {LOGIT: (-14.0, 14.0), LOG: (-9.0, 23.0)}  # the profile is followed no further


class Profiler:
    """A profile by the quadratic penalty method, which holds the quantity near a target with a stiff spring.

    Wherever it comes to rest, the other parameters are optimal for that value, so each point is exact. With
    an `effort`, limits are found to three digits in that many evaluations, or else are NaN.
    """

    def __init__(
        self,
        problem: Objective | WithUnseen,
        quantity: Quantity,
        theta: np.ndarray,
        covariance: np.ndarray,
        c_hat: float = 1.0,
        effort: float = math.inf,
    ) -> None:
        self._effort, self._is_limited = effort, effort < math.inf
        self._problem, self._scale, self._floor, self._c_hat = problem, quantity.link, quantity.floor, c_hat
        self._quantity = problem.value_and_gradient_of(quantity.value)
        self._minimum = problem(theta)[0]
        variances, axes = np.linalg.eigh(covariance)
        self._inverse = (axes * np.clip(variances, 1e-12, 10.0)) @ axes.T
        self._ceiling, self._unit = quantity.ceiling, 1.0
        if self._scale == IDENTITY:
            # Such a value has units of its own, and the strides here are in those of the free parameters.
            self._unit = float(np.linalg.norm(self._link(theta)[1]))
        self._flat = covariance.diagonal() > UNDETERMINED
        self.centre, gradient = self._link(theta)[0], self._link(self._off_plateaus(theta))[1]
        self._spread = float(np.clip(math.sqrt(gradient @ self._inverse @ gradient * c_hat), 1e-6, 1.5))
        # Each point: the link, the rise in twice the objective, and the free parameters.
        self.points: list[tuple[float, float, np.ndarray]] = [(self.centre, 0.0, theta)]

    def value(self, link: float) -> float:
        """Return the quantity's value at a point of its link scale."""
        return self._floor + float(from_link(link * self._unit, self._scale)) * self._ceiling

    def link_of(self, value: float) -> float:
        """Return the point of the link scale at which the quantity has a value."""
        return float(to_link((value - self._floor) / self._ceiling, self._scale)) / self._unit

    def visit(self, target: float) -> tuple[float, float]:
        """Add the profile's point near `target`, on the link scale, and return its link and its deviance."""
        start = min(self.points, key=lambda point: abs(point[0] - target))[2]
        self.points.append(self._settle(target, self._off_plateaus(start), self._inverse))
        return self.points[-1][:2]

    def limit(self, side: int, level: float, restarts: Sequence[np.ndarray] = ()) -> float:
        """Return the lower (`side` -1) or upper (1) end of the profile interval, or NaN if it is not found.

        That is where the deviance, or rise, reaches the chi-squared quantile of `level`, or the end of the
        range if it never does. The search follows one optimum. At its end, searches from the free parameters
        in `restarts` look for a better, which would carry it further.
        """
        wanted = float(ndtri(0.5 + level / 2))
        inside = (self.centre, 0.0)
        for _ in range(10):
            end = self._crossing(side, wanted, inside)
            if not math.isfinite(end):
                return self.value(end)
            others = [self._settle(end, t, self._problem.inverse_information(t)) for t in restarts]
            link, rise, theta = min(others, key=lambda point: point[1], default=self.points[-1])
            if not rise < wanted**2 - 0.01 or abs(link - end) > 0.01 * self._spread:
                return self.value(end)
            self.points = [point for point in self.points if side * (point[0] - link) < -0.02 * self._spread]
            self.points.append((link, rise, theta))
            inside = (link, math.sqrt(max(rise, 0.0)))
        return math.nan

    def _crossing(self, side: int, wanted: float, inside: tuple[float, float]) -> float:
        """Return the point of the link scale at which the square root of the deviance is `wanted`.

        The search strides outward from `inside`, a (link, root) pair short of that, until it has a bracket,
        and then uses regula falsi. The result is infinite if the range ends first, and NaN if the search
        fails.
        """
        edge = _LINK_LIMITS.get(self._scale, (self.centre - 30, self.centre + 30))[side > 0]
        stride = wanted * self._spread
        outside, is_confirmed = None, False
        for _ in range(60):
            if outside is None:
                if side * (inside[0] - edge) >= 0:
                    return side * math.inf
                target = inside[0] + side * stride
                if side * self.centre < -7 and (self._scale == LOGIT or (side > 0 and self._scale == LOG)):
                    # From the boundary, go first to where the quantity begins to matter.
                    target = side * max(side * target, 0.0 if self._is_limited else -5.0)
            elif (
                not is_confirmed
                and abs(outside[0] - inside[0]) < 0.05 * self._spread
                and outside[1] - inside[1] > 0.2
            ):
                # So sudden a rise suggests that the point outside fell into a worse optimum. Reach it afresh.
                self.points = [p for p in self.points if p[1] < wanted**2 or side * (p[0] - self.centre) < 0]
                target, outside, is_confirmed = outside[0], None, True
            else:
                fraction = (wanted - inside[1]) / (outside[1] - inside[1])
                target = inside[0] + min(max(fraction, 0.05), 0.95) * (outside[0] - inside[0])
            link, rise = self.visit(target)
            root = math.sqrt(max(rise, 0.0))
            if self._is_limited and (self._effort < 0 or not np.abs(self.points[-1][2]).max() < _RUN_AWAY):
                return math.nan
            if abs(root - wanted) < (5e-3 if self._is_limited else 2e-4):
                return link
            if root < wanted:
                inside, stride = (target, root), min(1.5 * stride, 2.0)
                is_confirmed &= outside is not None
            else:
                outside = (target, root)
        return math.nan

    def _settle(
        self, target: float, theta: np.ndarray, inverse: np.ndarray
    ) -> tuple[float, float, np.ndarray]:
        """Return the link, the deviance and the free parameters of the profile's point near `target`.

        BFGS starts from `theta`, with the inverse Hessian `inverse`. The spring is stiffened in stages, since
        a stiff one makes a narrow valley that is slow to follow.
        """
        rounding = self._problem.rounding
        for stiffness in (1e2 / self._spread**2, 1e4 / self._spread**2)[: 1 if self._is_limited else 2]:
            held, gradient = partial(self._with_spring, target, stiffness), self._link(theta)[1]
            direction = inverse @ gradient
            inverse = inverse - np.outer(direction, direction) / (1 / stiffness + gradient @ direction)
            point = minimise_bfgs(held, theta, inverse, rounding, 1e-5 if self._is_limited else 1e-8)
            point = escape_plateaus(held, point, rounding)
            theta, inverse = point.theta, point.inverse_hessian
        return self._link(theta)[0], 2 * (self._problem(theta)[0] - self._minimum) / self._c_hat, theta

    def _off_plateaus(self, theta: np.ndarray) -> np.ndarray:
        """Return the parameters moved in from far out, where they could not respond to the spring."""
        return np.where(self._flat, np.clip(theta, -FAR, FAR), theta)

    def _with_spring(self, target: float, stiffness: float, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective plus the spring's energy, and its gradient."""
        self._effort -= 1
        if self._effort < 0:
            return math.inf, theta
        (value, gradient), (link, slope) = self._problem(theta), self._link(theta)
        value += 0.5 * stiffness * (link - target) ** 2
        return value if math.isfinite(value) else math.inf, gradient + stiffness * (link - target) * slope

    def _link(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the quantity on its link scale, and the gradient of that."""
        value, gradient = self._quantity(theta)
        scaled = (value - self._floor) / self._ceiling
        slope = link_derivative(scaled, self._scale) * self._ceiling * self._unit
        link = float(np.nan_to_num(self.link_of(value), nan=math.nan, posinf=40, neginf=-40))
        return link, gradient / slope
