"""Blocks that share no counts have a saddlepoint each, which a Kalman filter finds and differentiates."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import sparse

from lmte.engines.recursive.blocks import BlockBuilder, packed
from lmte.engines.recursive.shared_counts import DenseCumulants
from lmte.engines.support import largest_support
from lmte.engines.terms import CgfHessian, DualGradient, ImpossibleData, TwiceDifferentiable
from lmte.runtime.threads import MAX_THREADS, in_threads, thread_count
from lmte_kernels import precompile
from lmte_kernels.autodiff.dual import new_duals
from lmte_kernels.saddlepoint import kalman
from lmte_kernels.saddlepoint.blocks import END_STEP, FIRST_STEP, JOINING, ROW, WEIGHT, PackedBlocks
from lmte_kernels.saddlepoint.kalman import new_workspace

# Whole-number data inside their support leave every conditional variance far above this.
_SUSPECT_VARIANCE = 1e-6
# A piece of the blocks with this many edges times live states takes far longer than a thread takes to wake.
_WORK_OF_A_PIECE = 10_000
# And with this many in all, a call takes far longer than the interpreter's part of a search's step.
_EXPENSIVE_FROM = 5000
# A search is spared the pass that would follow a Newton step below _SHORT_STEP. The value then errs by the
# step's square, and by less than its cube times the counts, which is held below _INEXACT_ERROR. Both are
# small beside the move that made the step necessary, and vanish as the search closes in.
_SHORT_STEP, _INEXACT_ERROR = 0.01, 0.01


class IndependentBlocks(TwiceDifferentiable):
    """This term is the saddlepoint log-likelihood of blocks that share no counts.

    Each positive count gets a tilt. After a call, `saddlepoint` holds the tilt of each step. `names`
    describes each block's counts, for the error if they are impossible.
    """

    can_fork = True

    def __init__(self, builder: BlockBuilder, names: Sequence[str]) -> None:
        self._built, self._names = builder.arrays(), names
        # The mask of positive counts for which the blocks are packed, unless they were reduced to a face.
        self._packed_for: np.ndarray | None = None

    def prepare(self, values: np.ndarray) -> None:
        self._y = values[self._built.observed]
        if self._packed_for is None or (self._packed_for != (self._y > 0)).any():
            self._pack(self._y > 0)
        self.saddlepoint, self._by_block = np.zeros(len(self._y)), np.zeros((len(self._names), 2))
        self._short_step = min(_SHORT_STEP, float(_INEXACT_ERROR / self._y.sum(initial=1.0)) ** (1 / 3))
        self(values, np.zeros(len(values)))
        for b in (self._by_block[:, kalman.SMALLEST_VARIANCE] < _SUSPECT_VARIANCE).nonzero()[0].tolist():
            self._packed_for = None
            self._reduce_to_face(b, values)

    def _pack(self, positive: np.ndarray) -> None:
        """Pack the blocks for a mask of positive counts, and divide them into pieces for threads."""
        first, end = self._built.blocks[:, FIRST_STEP], self._built.blocks[:, END_STEP]
        position = np.arange(len(positive)) - np.repeat(first, end - first)
        self._built.steps[:, ROW] = np.where(positive, position, -1)
        self._packed, self._packed_for = packed(self._built), positive
        spans = self._packed.spans
        work = np.cumsum((spans["end_edge"] - spans["first_edge"]) * spans["live"])
        count = min(int(work[-1]) // _WORK_OF_A_PIECE, MAX_THREADS, len(work))
        cuts = [0, *np.searchsorted(work, work[-1] * np.arange(1, count) / count).tolist(), len(work)]
        self._pieces = [slice(first, end) for first, end in zip(cuts, cuts[1:]) if end > first]
        self._work = len(self._packed.edges) * int(spans["live"].max())
        self._workspaces = {0: new_workspace(self._packed)}
        self.is_expensive = bool(work[-1] >= _EXPENSIVE_FROM)
        # A small problem keeps this, since making it would take as long as using it.
        self._dual_workspace = None if self.is_expensive else new_workspace(self._packed, new_duals)

    @property
    def exponent(self) -> float:
        """Return K(s) - s'y at the last saddlepoint."""
        return float(self._by_block[:, kalman.EXPONENT].sum())

    def __call__(self, values: np.ndarray, adjoint: np.ndarray) -> float:
        y, s, short = self._y, self.saddlepoint, self._short_step if self.is_inexact else 0.0
        if len(self._pieces) == 1:
            work = self._workspaces[0]
            return kalman.independent_blocks(self._packed, y, s, values, short, work, adjoint, self._by_block)
        adjoints = np.zeros((len(self._pieces), len(values)))

        def evaluate(piece: int, thread: int) -> float:
            if thread not in self._workspaces:
                self._workspaces[thread] = new_workspace(self._packed)
            blocks, work = self._pieces[piece], self._workspaces[thread]
            subset, by_block = self._subset(blocks), self._by_block[blocks]
            return kalman.independent_blocks(subset, y, s, values, short, work, adjoints[piece], by_block)

        loglik = sum(in_threads(evaluate, len(self._pieces)))
        adjoint += adjoints.sum(axis=0)
        return loglik

    def operations(self) -> float:
        return 60 * self._work

    def expect_hessian(self) -> None:
        if thread_count() > 1:
            precompile.begin()

    def mark_inputs(self, used: np.ndarray) -> int:
        used[self._built.edges[:, WEIGHT]] = used[self._built.steps[:, JOINING]] = True
        return self._work

    def dual_gradient(self, thread: int) -> DualGradient:
        precompile.wait()
        kept = self._dual_workspace if thread == 0 else None
        workspace = kept or new_workspace(self._packed, new_duals)
        return lambda duals, varies, adjoint: kalman.hessian_rows(
            self._packed, self._y, self.saddlepoint, duals, varies, workspace, adjoint
        )

    def fork(self) -> IndependentBlocks:
        other = copy(self)
        other.saddlepoint, other._by_block = self.saddlepoint.copy(), self._by_block.copy()
        other._workspaces, other._dual_workspace = {0: new_workspace(self._packed)}, None
        return other

    def cgf_hessians(self, values: np.ndarray) -> list[CgfHessian]:
        """Return each block's last saddlepoint and K'', for those of its counts that have a tilt."""
        steps, found = self._packed.steps.copy(), list[CgfHessian]()
        for b, span in enumerate(self._packed.spans):
            of_block = slice(span["first_step"], span["end_step"])
            free = steps["row"][of_block] >= 0
            steps["row"][of_block] = np.where(free, np.cumsum(free) - 1, -1)
            block = self._subset(slice(b, b + 1))._replace(steps=steps)
            cumulants = DenseCumulants(block, self._workspaces[0], values)
            found.append((self.saddlepoint[of_block][free], cumulants.covariance_at))
        return found

    def _subset(self, blocks: slice) -> PackedBlocks:
        return self._packed._replace(spans=self._packed.spans[blocks])

    def _reduce_to_face(self, b: int, values: np.ndarray) -> None:
        """Reduce block b to its face: the edges that some flow of animals with the observed totals uses, and
        the rows that still vary.
        """
        span = self._packed.spans[b]
        of_block = slice(span["first_step"], span["end_step"])
        steps, edges = self._packed.steps[of_block], self._packed.edges[span["first_edge"] : span["end_edge"]]
        usable, joining, y = edges["weight"] != self._built.zero, values[steps["joining"]], self._y[of_block]
        probabilities = _feasible_probabilities(steps, edges, usable, joining, y, span["states"])
        if probabilities is None:
            raise ImpossibleData(self._names[b])
        weights = np.where(probabilities > 0, edges["weight"], self._built.zero)
        # Dependence is judged under the probabilities of that flow, which use every edge that is left.
        edges["weight"] = len(values) + np.arange(len(edges))
        block, workspace = self._subset(slice(b, b + 1)), self._workspaces[0]
        kalman.untilted_variances(block, np.append(values, probabilities), workspace)
        edges["weight"] = weights
        steps["row"][workspace.moments.variance[: len(steps)] == 0] = -1
        self.saddlepoint[of_block] = 0.0


def _feasible_probabilities(
    steps: np.ndarray, edges: np.ndarray, usable: np.ndarray, joining: np.ndarray, y: np.ndarray, states: int
) -> np.ndarray | None:
    """Return the probability of each edge given its source, in a flow with the totals y that uses all it can.

    A linear programme finds the flow. None means that there is none.
    """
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
    ones, shape = np.ones(len(edges)), (nodes, len(edges))
    leaving, arriving = (sparse.csr_array((ones, (ends, column)), shape) for ends in (source, target))
    counting = sparse.csr_array((edges["count"].astype(float), (step, column)), shape=(len(y), len(edges)))
    supply = np.bincount(node[:-1, 0], joining, nodes)
    constraints = sparse.vstack([(leaving - arriving)[bound], counting], format="csr")
    found = largest_support(constraints[:, np.flatnonzero(usable)], np.concatenate([supply[bound], y]))
    if found is None:
        return None
    flow = np.zeros(len(edges))
    flow[usable] = found
    return np.divide(flow, np.bincount(source, flow, nodes)[source], out=flow, where=flow > 0)
