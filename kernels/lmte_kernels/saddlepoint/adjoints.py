"""The passes of `moments` are differentiated here in reverse mode. `x_bar` is a derivative by x."""

from typing import NamedTuple

import numpy as np

from lmte_kernels.autodiff.dual import primal
from lmte_kernels.jit import subroutine
from lmte_kernels.saddlepoint.blocks import Block, clear, matvec, matvec_rows
from lmte_kernels.saddlepoint.moments import TiltedMoments


class Adjoints(NamedTuple):
    """The reverse passes fill these derivatives by the `TiltedMoments`, and by each edge's mean flow."""

    P: np.ndarray
    flow: np.ndarray
    P_total: np.ndarray  # by P again, with its effect on all later flows
    variance: np.ndarray
    g: np.ndarray
    Fe: np.ndarray  # by state: scratch


@subroutine
def covariances_adjoint(
    block: Block, m: TiltedMoments, bar: Adjoints, filtering: bool, adjoint: np.ndarray
) -> None:
    """Reverse `covariances`: fill `bar.P` and `bar.flow` from the seeds `bar.variance`, `bar.g` and `bar.P`.

    With `filtering` the result is -log det K'' / 2, which needs no seeds. The derivatives by the numbers of
    animals that join are added to `adjoint`.
    """
    edges, P, F_rows, F_bar = block.edges, m.P, m.F_rows, m.F
    Fe_bar = bar.Fe
    for i in range(block.states):
        clear(F_bar[i], block.states)
    for t in range(block.counted - 1, -1, -1):
        step, Fe, g, g_bar = block.steps[t], m.Fe[t], m.g[t], bar.g[0 if filtering else t]
        live = step.live
        for e in range(step.first, step.end):
            bar.flow[e] = 0.0
            if filtering:
                bar.P[e] = 0.0
        if step.row >= 0:
            if filtering:
                gain, variance_bar = 1.0 / m.variance[t], -0.5
                clear(g_bar, block.states)
                for i in range(live):
                    entry = 0.0
                    for k in range(live):
                        entry += F_bar[i, k] * g[k]
                    entry *= gain
                    g_bar[i] = -2.0 * entry
                    variance_bar += entry * g[i]
                variance_bar *= gain
            else:
                variance_bar = bar.variance[t]
            for i in range(block.states):
                Fe_bar[i] = g_bar[i]
            if step.moves:
                matvec(step, edges, P, Fe_bar, m.scratch)
            for e in range(step.first, step.end):
                if edges[e].count:
                    Fe_bar[edges[e].source] += variance_bar * P[e] * edges[e].count
            for e in range(step.first, step.end):
                edge = edges[e]
                if step.moves:
                    bar.P[e] += Fe[edge.source] * g_bar[edge.target]
                if edge.count:
                    entry = variance_bar * Fe[edge.source]
                    for k in range(live):
                        entry += F_rows[e, k] * Fe_bar[k]
                    bar.P[e] += entry * edge.count
                    bar.flow[e] = (variance_bar * edge.count + g_bar[edge.target]) * edge.count
        if step.moves:
            # P F_bar P', by columns and then by rows. Once spent, the rows of F give way to those of F_bar.
            matvec_rows(step, edges, P, F_bar, m.scratch)
            for e in range(step.first, step.end):
                entry, row = 0.0, F_bar[edges[e].target]
                for k in range(live):
                    entry += F_rows[e, k] * row[k]
                    F_rows[e, k] = row[k]
                bar.P[e] += 2.0 * entry
            for e in range(step.first, step.end):
                clear(F_bar[edges[e].source], live)
            for e in range(step.first, step.end):
                weight, row = P[e], F_bar[edges[e].source]
                for k in range(live):
                    row[k] += weight * F_rows[e, k]
        for e in range(step.first, step.end):
            if edges[e].count and step.row >= 0:
                i, half = edges[e].source, P[e] * (0.5 * edges[e].count)
                for k in range(live):
                    entry = half * Fe_bar[k]
                    F_bar[i, k] += entry
                    F_bar[k, i] += entry
        adjoint[step.joining] -= F_bar[0, 0]


@subroutine
def tilt_adjoint(
    block: Block,
    values: np.ndarray,
    m: TiltedMoments,
    bar: Adjoints,
    mean_bar: np.ndarray,
    s_bar: np.ndarray,
    adjoint: np.ndarray,
    by_values: bool,
) -> None:
    """Reverse `means` and `tilt`: differentiate K, plus the means weighted by `mean_bar`, plus the result
    whose derivatives are in `bar`.

    With `by_values`, add the derivatives by `values` to `adjoint`. Otherwise leave the means out, and add the
    derivatives by the tilts to `s_bar`.
    """
    edges, P, P_total_bar, scratch = block.edges, m.P, bar.P_total, m.scratch
    occupancy_bar = backward_bar = m.vector
    clear(occupancy_bar, block.states)
    for t in range(block.counted - 1, -1, -1):
        step = block.steps[t]
        for e in range(step.first, step.end):
            by_flow = bar.flow[e] + occupancy_bar[edges[e].target]
            if by_values and edges[e].count and step.row >= 0:
                by_flow += mean_bar[step.row] * edges[e].count
            P_total_bar[e] = bar.P[e] + m.x[e] * by_flow
            scratch[e] = P[e] * by_flow
        for e in range(step.first, step.end):
            occupancy_bar[edges[e].source] = 0.0
        for e in range(step.first, step.end):
            occupancy_bar[edges[e].source] += scratch[e]
        if by_values:
            adjoint[step.joining] += occupancy_bar[0]
    clear(backward_bar, block.states)
    for t in range(len(block.steps) if by_values else block.counted):
        step = block.steps[t]
        backward_bar[0] += values[step.joining]
        for e in range(step.first, step.end):
            if t < block.counted:
                backward_bar[edges[e].source] -= P[e] * P_total_bar[e]
            else:
                P_total_bar[e] = 0.0
        for e in range(step.first, step.end):
            scratch[e] = P[e] * (P_total_bar[e] + backward_bar[edges[e].source])
        for e in range(step.first, step.end):
            backward_bar[edges[e].source] = 0.0
        for e in range(step.first, step.end):
            edge, by_log_weight = edges[e], scratch[e]
            backward_bar[edge.target] += by_log_weight
            if by_values and primal(P[e]) != 0.0:
                adjoint[edge.weight] += by_log_weight / values[edge.weight]
            elif not by_values and edge.count and step.row >= 0:
                s_bar[step.row] += by_log_weight * edge.count
        if by_values:
            adjoint[step.joining] += m.log_backward[t]
