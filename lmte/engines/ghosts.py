"""The likelihood of histories with misidentification, with no enumeration.

A history with several captures is a real animal's correct captures. Given those, ghosts arise
independently in the stretches between them, and add to the counts of single-capture histories.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import cho_solve

from lmte.data import Histories
from lmte.engines.blocks import BlockBuilder, Edge, Stage, edges_into, edges_of
from lmte.engines.solve import find_saddlepoint, log_normaliser
from lmte.engines.terms import Excess, Parts, falling_factorial, log_factorials, stirling_error
from lmte.errors import TooLargeError
from lmte.model.captures import by_occasion
from lmte.model.handling import m_array
from lmte.model.process import DEAD, UNBORN, Chain, scaled
from lmte.model.tape import Tape, Value
from lmte_kernels import shared_rows

MAX_OCCASIONS = 100
# Added to a state once the animal has had its one correct capture.
_IDENTIFIED = DEAD + 1


@dataclass(frozen=True)
class GhostData:
    real: np.ndarray  # the distinct histories with several captures
    counts: np.ndarray  # their frequencies
    singles: np.ndarray  # histories with one capture, by occasion
    size: Value
    others: Value  # animals with at most one correct capture
    edge_correction: Value


def ghost_data(sample: Histories, excess: Excess) -> GhostData:
    """Every capture on one occasion is a different animal, and so is every history with several captures."""
    matrix, counts, _ = sample._distinct
    several = matrix.sum(axis=1) > 1
    singles, captures, known = (
        counts[~several] @ matrix[~several],
        counts @ matrix,
        int(counts[several].sum()),
    )
    bound = max(known, int(captures.max()))
    above = excess(bound)
    correction = stirling_error(above) * -float(np.sum((captures == bound) & (singles > 0)))
    return GhostData(
        matrix[several], counts[several], singles, above + bound, above + (bound - known), correction
    )


def misidentified(sample: Histories, chain: Chain, tape: Tape, excess: Excess) -> Parts:
    width = len(chain.steps)
    if width > MAX_OCCASIONS:
        raise TooLargeError(
            f"Misidentification is limited to {MAX_OCCASIONS} occasions, and the design has {width}: "
            "the time grows with their cube. Split the study."
        )
    data = ghost_data(sample, excess)
    accuracy = by_occasion(chain, "accuracy")
    rows = np.where(data.singles > 0, np.cumsum(data.singles > 0) - 1, -1).tolist()
    builder = BlockBuilder(tape, chain.caught)
    birth = builder.add_edges([(chain.caught, UNBORN, 0, 1.0)])

    def unidentified(t: int) -> list[Edge]:
        ghost = scaled(chain.steps[t].catch, 1 - accuracy[t] if rows[t] >= 0 else 0.0)
        return edges_of(chain.steps[t].miss) + edges_into(ghost, chain.caught, 1)

    passing = cache(lambda t: builder.add_edges(unidentified(t)))
    table = m_array(data.real, data.counts, np.zeros(len(data.real), dtype=bool))
    # The stretches that end on the same occasion share one backward pass, and so one block.
    for end in np.flatnonzero(table.any(axis=0)).tolist():
        joining = table[:, end].tolist()
        stages = [Stage(birth, joining[0])] if joining[0] else []
        first = next(t for t, count in enumerate(joining) if count)
        stages += [Stage(passing(t), joining[t] if t else 0, rows[t]) for t in range(first, end)]
        if end < width:
            closing = edges_into(scaled(chain.steps[end].catch, accuracy[end]), chain.caught, 0)
            stages.append(Stage(builder.add_edges(closing), joining[end] if end else 0))
        if stages:
            builder.add_block(stages)
    stages = [Stage(birth, data.others)]
    for t in range(width):
        edges = unidentified(t)
        edges += [(i + _IDENTIFIED, j + _IDENTIFIED, c, w) for i, j, c, w in edges if i != UNBORN]
        correct = scaled(chain.steps[t].catch, accuracy[t] if rows[t] >= 0 else 0.0)
        stages.append(
            Stage(builder.add_edges(edges + edges_into(correct, chain.caught + _IDENTIFIED, 1)), row=rows[t])
        )
    builder.add_block(stages)
    factorials = falling_factorial(data.size, data.others) - log_factorials(data.counts, exact=False)
    return Parts(factorials + data.edge_correction, [SharedRows(builder, data.singles[data.singles > 0])])


class SharedRows:
    """The saddlepoint likelihood of blocks that add to the same counts."""

    def __init__(self, builder: BlockBuilder, y: np.ndarray) -> None:
        self._chains = builder.arrays()[:3]
        self._y = y.astype(float)
        self._s = np.zeros(len(y))

    def prepare(self, values: np.ndarray) -> None:
        """Zero counts are gone already, and above its bound N leaves the others inside their support."""

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        d = len(self._y)
        mean, covariance = np.zeros(d), np.zeros((d, d))

        def exponent(s: np.ndarray) -> float:
            mean[:], covariance[:] = 0.0, 0.0
            return shared_rows.cumulants(*self._chains, values, s, mean, covariance) - float(s @ self._y)

        solution = find_saddlepoint(exponent, lambda: self._y - mean, lambda: covariance, self._s)
        if solution is None:
            return math.nan
        self._s, value, factor = solution
        covariance_bar = (
            -0.5 * np.ascontiguousarray(cho_solve((factor, True), np.eye(d))) if d else covariance
        )
        s_bar, scratch = -self._y, np.zeros(len(values))
        shared_rows.cumulants_adjoint(
            *self._chains, values, self._s, np.zeros(d), covariance_bar, s_bar, scratch
        )
        mean_bar = 2.0 * covariance_bar @ s_bar
        shared_rows.cumulants_adjoint(
            *self._chains, values, self._s, mean_bar, covariance_bar, s_bar, adjoint
        )
        return value - log_normaliser(factor)
