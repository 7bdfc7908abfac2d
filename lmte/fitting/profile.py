"""The profile of the objective along any reported quantity."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from lmte.fitting.objective import Objective
from lmte.fitting.optimise import Point, descend
from lmte.fitting.tables import floors, from_link, link_slope, to_link
from lmte.model.parameters import Quantity

_LINK_LIMITS = {True: (-14.0, 14.0), False: (-9.0, 23.0)}  # for a probability, and for N


class Profiler:
    """Holds the quantity near a target with a stiff spring.

    Wherever it comes to rest, the other parameters are optimal for that value, so each point is exact.
    """

    def __init__(
        self,
        problem: Objective,
        quantity: Quantity,
        theta: np.ndarray,
        covariance: np.ndarray,
        c_hat: float = 1.0,
    ) -> None:
        self._problem, self._floor, self._c_hat = problem, floors([quantity])[0], c_hat
        self._slot = problem.tape.slot(quantity.value)
        self._program = problem.tape.compile()
        self._theta, self._minimum = theta, problem(theta)[0]
        curvatures, axes = np.linalg.eigh(covariance)
        self._inverse = (axes * np.clip(curvatures, 1e-12, 10.0)) @ axes.T
        self.centre, gradient = self._link(theta)
        self._spread = min(math.sqrt(gradient @ self._inverse @ gradient * c_hat), 1.5)
        # Each point: the link, the rise in twice the objective, and the free parameters.
        self.points: list[tuple[float, float, np.ndarray]] = [(self.centre, 0.0, theta)]

    def value(self, link: float) -> float:
        return float(from_link(link, self._floor))

    def visit(self, target: float) -> tuple[float, float]:
        """Add the point at about `target`, and return its link and its rise."""
        stiffness = 1e4 / self._spread**2

        def held(theta: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), (link, slope) = self._problem(theta), self._link(theta)
            value += 0.5 * stiffness * (link - target) ** 2
            return value if math.isfinite(value) else math.inf, gradient + stiffness * (link - target) * slope

        start = min(self.points, key=lambda point: abs(point[0] - target))[2]
        slope = self._link(start)[1]
        pull = self._inverse @ slope
        point: Point = descend(
            held,
            start,
            self._inverse - np.outer(pull, pull) / (1 / stiffness + slope @ pull),
            self._problem.rounding,
            1e-8,
        )
        link, rise = (
            self._link(point.theta)[0],
            2 * (self._problem(point.theta)[0] - self._minimum) / self._c_hat,
        )
        self.points.append((link, rise, point.theta))
        return link, rise

    def limit(self, side: int, level: float) -> float:
        """Where the rise reaches the chi-squared quantile, or the end of the range if it never does."""
        wanted, edge = float(ndtri(0.5 + level / 2)), _LINK_LIMITS[math.isnan(self._floor)][side > 0]
        inside, outside, stride = (self.centre, 0.0), None, wanted * self._spread
        for _ in range(60):
            if outside is None:
                if side * (inside[0] - edge) >= 0:
                    return self.value(side * math.inf)
                # From the boundary, go first to where the quantity begins to matter.
                target = inside[0] + side * stride
                target = (
                    side * max(side * target, -5.0)
                    if side * self.centre < -7 and (side > 0 or math.isnan(self._floor))
                    else target
                )
            else:
                fraction = (wanted - inside[1]) / (outside[1] - inside[1])
                target = inside[0] + min(max(fraction, 0.05), 0.95) * (outside[0] - inside[0])
            link, rise = self.visit(target)
            root = math.sqrt(max(rise, 0.0))
            if abs(root - wanted) < 2e-4:
                return self.value(link)
            if root < wanted:
                inside, stride = (target, root), min(1.5 * stride, 2.0)
            else:
                outside = (target, root)
        return math.nan

    def _link(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        values = self._program.values(theta)
        adjoint = np.zeros(len(values))
        adjoint[self._slot] = 1 / link_slope(values[self._slot], self._floor)
        link = float(np.clip(to_link(values[self._slot], self._floor), -40, 40))
        return link, self._program.gradient(values, adjoint, len(theta))
