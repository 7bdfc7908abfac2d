"""The saddlepoint likelihood of blocks that each have counts of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial

import numpy as np
from scipy import sparse

from lmte.engines.derivatives import Differentiator, TwiceDifferentiable
from lmte.engines.recursive.blocks import BlockBuilder
from lmte.engines.recursive.packed import Cumulants, dense_cumulants, packed
from lmte.engines.support import largest_support
from lmte.engines.terms import CgfHessian, ImpossibleData
from lmte.runtime.threads import MAX_THREADS, in_threads, thread_count
from lmte_kernels import precompile
from lmte_kernels.autodiff.dual_arrays import new_duals
from lmte_kernels.saddlepoint import kalman
from lmte_kernels.saddlepoint.blocks import END_STEP, FIRST_STEP, JOINING, ROW, WEIGHT, PackedBlocks
from lmte_kernels.saddlepoint.kalman import new_workspace

# Whole-number data inside their support leave every conditional variance far above this.
_SUSPECT_VARIANCE = 1e-6
# A share of the blocks with this many edges times live states takes far longer than a thread takes to wake.
_WORK_OF_A_SHARE = 10_000
# And with this many in all, a call takes far longer than the interpreter's part of a search's step.
_DEAR_FROM = 5000
# A search is spared the pass that would follow a Newton step this short. The value then errs by the step's
# square, and by less than its cube times the counts, which is held to the second figure. Both are small
# beside the move that made the step necessary, and vanish as the search closes in.
_NEAR, _ROUGH_ERROR = 0.01, 0.01


class IndependentBlocks(TwiceDifferentiable):
    """A positive count gets a tilt.

    After a call, `saddlepoint` holds the tilt of each step, and `exponent` is K(s) - s'y there.
    """

    def __init__(self, builder: BlockBuilder, names: Sequence[str]) -> None:
        self._built, self._names = builder.arrays(), names
        # Which counts are above 0, if the walks still depend on nothing else.
        self._packed_for: np.ndarray | None = None

    def prepare(self, values: np.ndarray) -> None:
        self._y = values[self._built.observed]
        if self._packed_for is None or (self._packed_for != (self._y > 0)).any():
            self._pack(self._y > 0)
        self.saddlepoint, self._outcome = np.zeros(len(self._y)), np.zeros((len(self._names), 2))
        self._near = min(_NEAR, float(_ROUGH_ERROR / self._y.sum(initial=1.0)) ** (1 / 3))
        self(values, np.zeros(len(values)))
        for b in (self._outcome[:, kalman.SMALLEST_VARIANCE] < _SUSPECT_VARIANCE).nonzero()[0].tolist():
            self._packed_for = None
            self._reduce_to_face(b, values)

    def _pack(self, positive: np.ndarray) -> None:
        first, end = self._built.blocks[:, FIRST_STEP], self._built.blocks[:, END_STEP]
        position = np.arange(len(positive)) - np.repeat(first, end - first)
        self._built.steps[:, ROW] = np.where(positive, position, -1)
        self._packed, self._packed_for = packed(self._built), positive
        spans = self._packed.spans
        work = np.cumsum((spans["end_edge"] - spans["first_edge"]) * spans["live"])
        count = min(int(work[-1]) // _WORK_OF_A_SHARE, MAX_THREADS, len(work))
        cuts = [0, *np.searchsorted(work, work[-1] * np.arange(1, count) / count).tolist(), len(work)]
        self._shares = [slice(first, end) for first, end in zip(cuts, cuts[1:]) if end > first]
        self._work = len(self._packed.edges) * int(spans["live"].max())
        self._workspaces, self.is_expensive = {0: new_workspace(self._packed)}, bool(work[-1] >= _DEAR_FROM)
        # A small problem keeps this, since making it would take as long as using it.
        self._dual_workspace = None if self.is_expensive else new_workspace(self._packed, new_duals)

    @property
    def exponent(self) -> float:
        return float(self._outcome[:, kalman.EXPONENT].sum())

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        y, s, near = self._y, self.saddlepoint, self._near if self.is_inexact else 0.0
        if len(self._shares) == 1:
            workspace = self._workspaces[0]
            return kalman.independent_blocks(
                self._packed, y, s, values, near, workspace, adjoint, self._outcome
            )
        return self._in_shares(values, near, adjoint)

    def _in_shares(self, values: np.ndarray, near: float, adjoint: np.ndarray) -> float:
        y, s, adjoints = self._y, self.saddlepoint, np.zeros((len(self._shares), len(values)))

        def evaluate(piece: int, thread: int) -> float:
            if thread not in self._workspaces:
                self._workspaces[thread] = new_workspace(self._packed)
            share, workspace = self._shares[piece], self._workspaces[thread]
            packed_blocks, outcome = self._some(share), self._outcome[share]
            return kalman.independent_blocks(
                packed_blocks, y, s, values, near, workspace, adjoints[piece], outcome
            )

        loglik = sum(in_threads(evaluate, len(self._shares)))
        adjoint += adjoints.sum(axis=0)
        return loglik

    def expect_hessian(self) -> None:
        if thread_count() > 1:
            precompile.begin()

    def mark_inputs(self, used: np.ndarray) -> int:
        used[self._built.edges[:, WEIGHT]] = used[self._built.steps[:, JOINING]] = True
        return self._work

    def differentiator(self, thread: int) -> Differentiator:
        precompile.wait()
        workspace = (
            self._dual_workspace
            if self._dual_workspace and not thread
            else new_workspace(self._packed, new_duals)
        )
        return lambda duals, varies, changes: kalman.hessian_rows(
            self._packed, self._y, self.saddlepoint, duals, varies, workspace, changes
        )

    def fork(self) -> IndependentBlocks:
        other = copy(self)
        other.saddlepoint, other._outcome = self.saddlepoint.copy(), self._outcome.copy()
        other._workspaces, other._dual_workspace = {0: new_workspace(self._packed)}, None
        return other

    def curvatures(self, values: np.ndarray) -> list[CgfHessian]:
        """For each block: the last saddlepoint of its free counts, and K'' as a function of their tilts."""
        steps, found = self._packed.steps.copy(), list[CgfHessian]()
        for b, span in enumerate(self._packed.spans):
            own = slice(span["first_step"], span["end_step"])
            free = steps["row"][own] >= 0
            steps["row"][own] = np.where(free, np.cumsum(free) - 1, -1)
            cumulants = partial(
                dense_cumulants, self._some(slice(b, b + 1))._replace(steps=steps), self._workspaces[0]
            )
            found.append((self.saddlepoint[own][free], partial(_covariance, cumulants, values)))
        return found

    def _some(self, blocks: slice) -> PackedBlocks:
        return self._packed._replace(spans=self._packed.spans[blocks])

    def _reduce_to_face(self, b: int, values: np.ndarray) -> None:
        """Keep the edges that some flow of animals with the observed totals uses, and the rows that still
        vary.
        """
        span = self._packed.spans[b]
        own = slice(span["first_step"], span["end_step"])
        steps, edges = self._packed.steps[own], self._packed.edges[span["first_edge"] : span["end_edge"]]
        probabilities = _feasible_chances(
            steps,
            edges,
            edges["weight"] != self._built.zero,
            values[steps["joining"]],
            self._y[own],
            span["states"],
        )
        if probabilities is None:
            raise ImpossibleData(self._names[b])
        weights = np.where(probabilities > 0, edges["weight"], self._built.zero)
        # Dependence is judged under the flow's own probabilities, which use every edge that is left.
        edges["weight"] = len(values) + np.arange(len(edges))
        kalman.untilted_variances(
            self._some(slice(b, b + 1)), np.append(values, probabilities), self._workspaces[0]
        )
        edges["weight"] = weights
        steps["row"][self._workspaces[0].moments.variance[: len(steps)] == 0] = -1
        self.saddlepoint[own] = 0.0


def _covariance(cumulants: Callable[..., Cumulants], values: np.ndarray, s: np.ndarray) -> np.ndarray:
    return cumulants(values, s).covariance


def _feasible_chances(
    steps: np.ndarray, edges: np.ndarray, usable: np.ndarray, joining: np.ndarray, y: np.ndarray, states: int
) -> np.ndarray | None:
    """The chance of each edge given its source, in a flow with the totals y that uses all it can."""
    if not np.isfinite(joining).all():
        return None
    step = np.repeat(np.arange(len(steps)), steps["end"] - steps["first"])
    # A node is a state from one step in which it has edges to the next. The last of each is free.
    leaves = np.zeros((len(steps) + 1, states), dtype=bool)
    leaves[step, edges["source"]] = leaves[-1] = True
    node = (np.cumsum(leaves.T) - leaves.T.ravel()).reshape(states, -1).T
    nodes, column = int(leaves.sum()), np.arange(len(edges))
    bound = np.setdiff1d(np.arange(nodes), node[-1])
    source, target = node[step, edges["source"]], node[step + 1, edges["target"]]
    leaving, arriving = (
        sparse.csr_array((np.ones(len(edges)), (ends, column)), shape=(nodes, len(edges)))
        for ends in (source, target)
    )
    counting = sparse.csr_array((edges["count"].astype(float), (step, column)), shape=(len(y), len(edges)))
    supply = np.bincount(node[:-1, 0], joining, nodes)
    constraints = sparse.vstack([(leaving - arriving)[bound], counting], format="csr")
    found = largest_support(constraints[:, np.flatnonzero(usable)], np.concatenate([supply[bound], y]))
    if found is None:
        return None
    flow = np.zeros(len(edges))
    flow[usable] = found
    return np.divide(flow, np.bincount(source, flow, nodes)[source], out=flow, where=flow > 0)
