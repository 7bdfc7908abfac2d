"""The passes of `moments`, reversed. A name ending in `_bar` is the derivative of the result by it."""

from typing import NamedTuple

import numpy as np

from lmte_kernels.autodiff.dual import plain
from lmte_kernels.jit import subroutine
from lmte_kernels.saddlepoint.blocks import Block, clear, matvec, matvec_rows
from lmte_kernels.saddlepoint.moments import TiltedMoments


class Adjoints(NamedTuple):
    """Derivatives by the fields of `TiltedMoments`, and by the mean flow along each edge."""

    share: np.ndarray
    flow: np.ndarray
    total: np.ndarray  # by the share again, with its effect on all later flows
    variance: np.ndarray
    cross: np.ndarray
    pull: np.ndarray  # by state: scratch


@subroutine
def covariances_adjoint(
    block: Block, m: TiltedMoments, bar: Adjoints, filtering: bool, adjoint: np.ndarray
) -> None:
    """Reverse `covariances`, from the seeds in `bar` to its share and flow.

    With `filtering` the result is -log det K'' / 2, which needs no seeds.
    """
    edges, share, rows, factorial_bar = block.edges, m.share, m.rows, m.matrix
    pull_bar = bar.pull
    for i in range(block.states):
        clear(factorial_bar[i], block.states)
    for t in range(block.counted - 1, -1, -1):
        step, pull, cross, cross_bar = block.steps[t], m.pull[t], m.cross[t], bar.cross[0 if filtering else t]
        live = step.live
        for e in range(step.first, step.end):
            bar.flow[e] = 0.0
            if filtering:
                bar.share[e] = 0.0
        if step.row >= 0:
            if filtering:
                gain, variance_bar = 1.0 / m.variance[t], -0.5
                clear(cross_bar, block.states)
                for i in range(live):
                    entry = 0.0
                    for k in range(live):
                        entry += factorial_bar[i, k] * cross[k]
                    entry *= gain
                    cross_bar[i] = -2.0 * entry
                    variance_bar += entry * cross[i]
                variance_bar *= gain
            else:
                variance_bar = bar.variance[t]
            for i in range(block.states):
                pull_bar[i] = cross_bar[i]
            if step.moves:
                matvec(step, edges, share, pull_bar, m.held)
            for e in range(step.first, step.end):
                if edges[e].count:
                    pull_bar[edges[e].source] += variance_bar * share[e] * edges[e].count
            for e in range(step.first, step.end):
                edge = edges[e]
                if step.moves:
                    bar.share[e] += pull[edge.source] * cross_bar[edge.target]
                if edge.count:
                    entry = variance_bar * pull[edge.source]
                    for k in range(live):
                        entry += rows[e, k] * pull_bar[k]
                    bar.share[e] += entry * edge.count
                    bar.flow[e] = (variance_bar * edge.count + cross_bar[edge.target]) * edge.count
        if step.moves:
            # P F_bar P', by columns and then by rows. Once spent, the rows of F give way to those of F_bar.
            matvec_rows(step, edges, share, factorial_bar, m.held)
            for e in range(step.first, step.end):
                entry, row = 0.0, factorial_bar[edges[e].target]
                for k in range(live):
                    entry += rows[e, k] * row[k]
                    rows[e, k] = row[k]
                bar.share[e] += 2.0 * entry
            for e in range(step.first, step.end):
                clear(factorial_bar[edges[e].source], live)
            for e in range(step.first, step.end):
                weight, row = share[e], factorial_bar[edges[e].source]
                for k in range(live):
                    row[k] += weight * rows[e, k]
        for e in range(step.first, step.end):
            if edges[e].count and step.row >= 0:
                i, half = edges[e].source, share[e] * (0.5 * edges[e].count)
                for k in range(live):
                    entry = half * pull_bar[k]
                    factorial_bar[i, k] += entry
                    factorial_bar[k, i] += entry
        adjoint[step.joining] -= factorial_bar[0, 0]


@subroutine
def tilt_adjoint(
    block: Block,
    values: np.ndarray,
    m: TiltedMoments,
    bar: Adjoints,
    mean_bar: np.ndarray,
    s_bar: np.ndarray,
    adjoint: np.ndarray,
    final: bool,
) -> None:
    """Differentiate the cumulant, the seeds in `bar` and the means weighted by `mean_bar`.

    If `final`, add the derivatives by `values` to `adjoint`. If not, add those by the tilts to `s_bar`.
    """
    edges, share, total_bar, held = block.edges, m.share, bar.total, m.held
    occupancy_bar = future_bar = m.vector
    clear(occupancy_bar, block.states)
    for t in range(block.counted - 1, -1, -1):
        step = block.steps[t]
        for e in range(step.first, step.end):
            by_flow = bar.flow[e] + occupancy_bar[edges[e].target]
            if final and edges[e].count and step.row >= 0:
                by_flow += mean_bar[step.row] * edges[e].count
            total_bar[e] = bar.share[e] + m.present[e] * by_flow
            held[e] = share[e] * by_flow
        for e in range(step.first, step.end):
            occupancy_bar[edges[e].source] = 0.0
        for e in range(step.first, step.end):
            occupancy_bar[edges[e].source] += held[e]
        if final:
            adjoint[step.joining] += occupancy_bar[0]
    clear(future_bar, block.states)
    for t in range(len(block.steps) if final else block.counted):
        step = block.steps[t]
        future_bar[0] += values[step.joining]
        for e in range(step.first, step.end):
            if t < block.counted:
                future_bar[edges[e].source] -= share[e] * total_bar[e]
            else:
                total_bar[e] = 0.0
        for e in range(step.first, step.end):
            held[e] = share[e] * (total_bar[e] + future_bar[edges[e].source])
        for e in range(step.first, step.end):
            future_bar[edges[e].source] = 0.0
        for e in range(step.first, step.end):
            edge, by_log_weight = edges[e], held[e]
            future_bar[edge.target] += by_log_weight
            if final and plain(share[e]) != 0.0:
                adjoint[edge.weight] += by_log_weight / values[edge.weight]
            elif not final and edge.count and step.row >= 0:
                s_bar[step.row] += by_log_weight * edge.count
        if final:
            adjoint[step.joining] += m.log_future[t]
