"""The saddlepoint likelihood of independent blocks, in time linear in the number of counts.

The Kalman filter of `moments.propagate` is the LDL' factorisation of K'', which is never formed.
Here a step's ROW is its own position in its block.
"""

import math

import numpy as np

from lmte_kernels.jit import kernel
from lmte_kernels.moments import (
    END_STEP,
    FIRST_STEP,
    ROW,
    Moments,
    new_adjoints,
    new_moments,
    propagate,
    propagate_adjoint,
    tilt,
    tilt_adjoint,
)
from lmte_kernels.newton import MAX_HALVINGS, MAX_ITERATIONS, damping, has_converged, is_acceptable


@kernel
def _solve(steps: np.ndarray, m: Moments, x: np.ndarray) -> float:
    """Replace x by the solution of K'' x = x, and return its largest entry (NaN if K'' is singular)."""
    move, emit, cross, variance = m.move, m.emit, m.cross, m.variance
    live = emit.shape[1]
    carried = np.zeros((len(steps) + 1, live))
    for t in range(len(steps)):
        if steps[t, ROW] < 0:
            x[t] = 0.0
        elif variance[t] > 0.0:
            for i in range(live):
                x[t] -= emit[t, i] * carried[t, i]
            x[t] /= variance[t]
        else:
            return math.nan
        for j in range(live):
            entry = cross[t, j] * x[t]
            for i in range(live):
                entry += move[t, i, j] * carried[t, i]
            carried[t + 1, j] = entry
    for i in range(live):
        carried[len(steps), i] = 0.0
    largest = 0.0
    for t in range(len(steps) - 1, -1, -1):
        if steps[t, ROW] >= 0:
            for j in range(live):
                x[t] -= cross[t, j] * carried[t + 1, j] / variance[t]
            if not math.isfinite(x[t]):
                return math.nan
            largest = max(largest, abs(x[t]))
        for i in range(live):
            entry = emit[t, i] * x[t]
            for j in range(live):
                entry += move[t, i, j] * carried[t + 1, j]
            carried[t, i] = entry
    return largest


@kernel
def _exponent(
    steps: np.ndarray, edges: np.ndarray, values: np.ndarray, y: np.ndarray, s: np.ndarray, m: Moments
) -> float:
    value = tilt(steps, edges, values, s, m)
    for t in range(len(y)):
        value -= s[t] * y[t]
    return value


@kernel
def _find_saddlepoint(
    steps: np.ndarray, edges: np.ndarray, values: np.ndarray, y: np.ndarray, s: np.ndarray, m: Moments
) -> float:
    """Minimise K(s) - s'y in place by damped Newton steps. Returns the minimum, or NaN."""
    direction, origin = np.zeros(len(y)), np.zeros(len(y))
    value = _exponent(steps, edges, values, y, s, m)
    previous_step = math.inf
    for _ in range(MAX_ITERATIONS):
        propagate(steps, edges, values, m, True)
        for t in range(len(y)):
            direction[t] = y[t] - m.mean[t]
            origin[t] = s[t]
        step = _solve(steps, m, direction)
        if not math.isfinite(step + value):
            return math.nan
        if has_converged(step, previous_step):
            return value
        length, previous = damping(step), value
        for _ in range(MAX_HALVINGS):
            for t in range(len(y)):
                s[t] = origin[t] + length * direction[t]
            value = _exponent(steps, edges, values, y, s, m)
            if is_acceptable(value, previous, length * step):
                break
            length *= 0.5
        previous_step = step
    return math.nan


@kernel
def independent_blocks(
    blocks: np.ndarray,
    all_steps: np.ndarray,
    edges: np.ndarray,
    all_y: np.ndarray,
    values: np.ndarray,
    all_s: np.ndarray,
    adjoint: np.ndarray,
    smallest_variance: np.ndarray,
) -> float:
    """The log-likelihood, or NaN. Adds its derivatives by `values` to `adjoint`.

    `all_s` holds the last saddlepoint, which starts the search. `smallest_variance` receives each
    block's smallest conditional variance, or 0 where the solve failed.
    """
    loglik = 0.0
    for b in range(len(blocks)):
        first, end = blocks[b, FIRST_STEP], blocks[b, END_STEP]
        steps, y, s = all_steps[first:end], all_y[first:end], all_s[first:end]
        m = new_moments(blocks[b])
        value = math.nan
        for _ in range(2):
            value = _find_saddlepoint(steps, edges, values, y, s, m)
            if math.isfinite(value):
                break
            for t in range(len(s)):
                s[t] = 0.0
        loglik += value
        smallest_variance[b] = math.inf if math.isfinite(value) else 0.0
        if not math.isfinite(value):
            continue
        bar = new_adjoints(m)
        s_bar, mean_bar = np.zeros(len(y)), np.zeros(len(y))
        for t in range(len(y)):
            if steps[t, ROW] >= 0:
                loglik -= 0.5 * math.log(2.0 * math.pi * m.variance[t])
                smallest_variance[b] = min(smallest_variance[b], m.variance[t])
                bar.variance[t] = -0.5 / m.variance[t]
                s_bar[t] = -y[t]
        propagate_adjoint(steps, edges, m, bar, True, adjoint)
        tilt_adjoint(steps, edges, values, m, bar, mean_bar, s_bar, adjoint, False)
        # The saddlepoint moves with the values: one adjoint solve accounts for that.
        for t in range(len(y)):
            mean_bar[t] = -s_bar[t]
        _solve(steps, m, mean_bar)
        tilt_adjoint(steps, edges, values, m, bar, mean_bar, s_bar, adjoint, True)
    return loglik


@kernel
def untilted_variances(
    block: np.ndarray, steps: np.ndarray, edges: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The variance of each total given the earlier ones; zero marks a linearly dependent row."""
    m = new_moments(block)
    tilt(steps, edges, values, np.zeros(len(steps)), m)
    propagate(steps, edges, values, m, True)
    return m.variance
