"""The kernels here give K and its derivatives for blocks that add to the same counts, as ghosts do.

K'' is then a dense matrix.
"""

import numpy as np

from lmte_kernels.jit import lean_kernel, subroutine
from lmte_kernels.saddlepoint.adjoints import Adjoints, covariances_adjoint, tilt_adjoint
from lmte_kernels.saddlepoint.blocks import Block, PackedBlocks, block_at, clear, matvec, vecmat
from lmte_kernels.saddlepoint.moments import TiltedMoments, covariances, means, tilt


@subroutine
def _propagate_covariance(block: Block, m: TiltedMoments, t: int, at_source: np.ndarray) -> None:
    """Fill `at_source` with the covariance of total t with the animals at the source of each later edge."""
    edges, carried = block.edges, m.vector
    for i in range(block.states):
        carried[i] = m.g[t, i]
    for u in range(t + 1, block.counted):
        step = block.steps[u]
        for e in range(step.first, step.end):
            at_source[e] = carried[edges[e].source]
        if step.moves:
            vecmat(step, edges, m.P, carried, m.scratch)


@lean_kernel
def cumulants(
    packed: PackedBlocks,
    values: np.ndarray,
    s: np.ndarray,
    m: TiltedMoments,
    at_source: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> float:
    """Return K(s), and add K' to `mean` and K'' to `covariance`. `at_source` is scratch, by edge."""
    cumulant = 0.0
    for b in range(len(packed.spans)):
        block = block_at(packed, b)
        cumulant += tilt(block, values, s, m)
        means(block, values, m)
        covariances(block, values, m, False)
        for t in range(block.counted):
            row = block.steps[t].row
            if row < 0:
                continue
            mean[row] += m.mean[t]
            covariance[row, row] += m.variance[t]
            _propagate_covariance(block, m, t, at_source)
            for u in range(t + 1, block.counted):
                later = block.steps[u]
                if later.row >= 0:
                    entry = 0.0
                    for e in range(later.first, later.end):
                        entry += at_source[e] * m.P[e] * block.edges[e].count
                    covariance[row, later.row] += entry
                    covariance[later.row, row] += entry
    return cumulant


@subroutine
def _seed_adjoints(block: Block, m: TiltedMoments, covariance_bar: np.ndarray, bar: Adjoints) -> None:
    """Fill `bar` with the derivatives of the sum of covariance_bar * K'' by the block's moments."""
    edges, at_source = block.edges, bar.P_total
    clear(bar.P, len(edges))
    for t in range(block.counted):
        row, carried_bar = block.steps[t].row, bar.g[t]
        if row < 0:
            continue
        bar.variance[t] = covariance_bar[row, row]
        _propagate_covariance(block, m, t, at_source)
        clear(carried_bar, block.states)
        for u in range(block.counted - 1, t, -1):
            step = block.steps[u]
            weight = 2.0 * covariance_bar[row, step.row] if step.row >= 0 else 0.0
            for e in range(step.first, step.end):
                bar.P[e] += at_source[e] * (weight * edges[e].count + carried_bar[edges[e].target])
            if step.moves:
                matvec(step, edges, m.P, carried_bar, m.scratch)
            for e in range(step.first, step.end):
                carried_bar[edges[e].source] += weight * m.P[e] * edges[e].count


@lean_kernel
def cumulants_adjoint(
    packed: PackedBlocks,
    values: np.ndarray,
    s: np.ndarray,
    m: TiltedMoments,
    bar: Adjoints,
    mean_bar: np.ndarray,
    covariance_bar: np.ndarray,
    s_bar: np.ndarray,
    adjoint: np.ndarray,
    by_values: bool,
) -> None:
    """Differentiate K plus the sum of covariance_bar * K'', in reverse mode.

    With `by_values`, add mean_bar . K' to that, and add the derivatives by `values` to `adjoint`. Otherwise
    add those by the tilts to `s_bar`, and `adjoint` is scratch.
    """
    for b in range(len(packed.spans)):
        block = block_at(packed, b)
        tilt(block, values, s, m)
        means(block, values, m)
        covariances(block, values, m, False)
        _seed_adjoints(block, m, covariance_bar, bar)
        covariances_adjoint(block, m, bar, False, adjoint)
        tilt_adjoint(block, values, m, bar, mean_bar, s_bar, adjoint, by_values)
