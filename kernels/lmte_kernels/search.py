"""A BFGS search that asks its caller for each value and gradient.

With few parameters, its decisions would take longer in Python than a gradient does.
"""

import math

import numpy as np

from lmte_kernels.bfgs import learn, times
from lmte_kernels.jit import inline_always, lean_kernel

_MAX_REJECTIONS = 25
_LONGEST_STEP = 2.0
# A logit beyond this is on its way to infinity.
EDGE = 20.0
_WILD = 10.0
# The first guess of the curvature is made afresh after this many steps, if they have moved a parameter and
# lowered the objective by this much. Far from the optimum that learns more than the updates do.
_RENEWAL_STEPS, _RENEWAL_MOVE, _RENEWAL_FALL = 8, 0.5, 2.0

# What `advance` returns, if not the number of a known minimum: that it wants the objective at the TRIAL
# point, that it wants a new inverse Hessian at THETA, or that it has ended. At first `wanted` is 0.
EVALUATE, RENEW, ENDED = -1, -2, -3
# Rows of `vectors`. RENEWED is where the curvature was last guessed.
THETA, GRADIENT, TRIAL, DIRECTION, STEP, CHANGE, SCRATCH, RENEWED = range(8)
VECTORS = 8
STATE = np.dtype(
    (
        np.record,
        [
            # The caller sets these four. With `renews` the guesses are rough, and tend to be too large.
            *(("rounding", "f8"), ("tolerance", "f8"), ("renews", "i8"), ("most_steps", "i8")),
            *((name, "i8") for name in ("wanted", "steps", "rejections", "renewed_step")),
            *((name, "f8") for name in ("value", "renewed_value", "radius", "shrink")),
            # The slope along the direction, its largest entry, and the share of it that the trial takes.
            *((name, "f8") for name in ("slope", "longest", "length")),
        ],
    )
)


@lean_kernel
def advance(
    reached: float,
    gradient: np.ndarray,
    states: np.ndarray,
    vectors: np.ndarray,
    inverse: np.ndarray,
    known: np.ndarray,
) -> int:
    """Take in the objective at the trial point, which is ignored after RENEW, and say what comes next.

    Each row of `known` is a minimum and then its value. The search ends once it is on its way into one.
    """
    state, is_accepted = states[0], True
    is_fresh = state.wanted != EVALUATE  # the inverse Hessian is the caller's, and has learnt nothing yet
    if is_fresh:
        state.shrink = 2.0 if state.renews else 1.0
    else:
        is_accepted = reached <= state.value + 1e-4 * state.length * state.slope + state.rounding
        _learn_from_trial(state, vectors, inverse, reached, gradient, is_accepted)
        state.steps += is_accepted
        state.rejections = 0 if is_accepted else state.rejections + 1
    if is_accepted and state.wanted != RENEW:
        state.wanted = _move(state, vectors, reached, gradient, known)
        if state.wanted != EVALUATE:
            return state.wanted
    if is_fresh:
        times(inverse, vectors[GRADIENT], -1.0, vectors[DIRECTION])
    if is_accepted and _forget_drifting(vectors, inverse):
        state.shrink = 1.0
        times(inverse, vectors[GRADIENT], -1.0, vectors[DIRECTION])
    _propose(state, vectors)
    is_over = not -state.slope > state.tolerance if is_accepted else state.rejections == _MAX_REJECTIONS
    state.wanted = ENDED if is_over else EVALUATE
    return state.wanted


@inline_always
def _move(
    state: np.record, vectors: np.ndarray, reached: float, gradient: np.ndarray, known: np.ndarray
) -> int:
    """Go to the trial point, and say what is wanted there."""
    state.value = reached
    for i in range(len(gradient)):
        vectors[THETA, i], vectors[GRADIENT, i] = vectors[TRIAL, i], gradient[i]
    if state.steps == state.most_steps or not math.isfinite(reached):
        return ENDED
    for k in range(len(known)):
        if _is_in_bowl(reached, vectors, known[k]):
            return k
    if state.steps == 0:
        state.radius = _LONGEST_STEP
    elif not _is_stale(state, vectors):
        return EVALUATE
    state.renewed_step, state.renewed_value = state.steps, reached
    for i in range(len(gradient)):
        vectors[RENEWED, i] = vectors[THETA, i]
    return RENEW if state.steps else EVALUATE


@inline_always
def _propose(state: np.record, vectors: np.ndarray) -> None:
    """The next trial point: along the direction, as far as the radius allows."""
    state.slope = state.longest = 0.0
    for i in range(vectors.shape[1]):
        state.slope += vectors[DIRECTION, i] * vectors[GRADIENT, i]
        state.longest = max(state.longest, abs(vectors[DIRECTION, i]))
    state.length = state.radius / state.longest if state.radius < state.longest else 1.0
    for i in range(vectors.shape[1]):
        vectors[STEP, i] = state.length * vectors[DIRECTION, i]
        vectors[TRIAL, i] = vectors[THETA, i] + vectors[STEP, i]


@inline_always
def _learn_from_trial(
    state: np.record,
    vectors: np.ndarray,
    inverse: np.ndarray,
    reached: float,
    gradient: np.ndarray,
    is_accepted: bool,
) -> None:
    """Update the limit on the step, the inverse Hessian and the direction."""
    promised, rise, curvature = state.length * state.slope, reached - state.value, 0.0
    for i in range(len(gradient)):
        vectors[CHANGE, i] = gradient[i] - vectors[GRADIENT, i]
        curvature += vectors[STEP, i] * vectors[CHANGE, i]
    taken = state.length * state.longest
    if is_accepted:
        state.radius = 2 * taken if 2 * taken > state.radius else state.radius
        state.radius = state.radius if state.radius < _LONGEST_STEP else _LONGEST_STEP
    else:
        parabola = -0.5 * promised / (rise - promised)
        state.radius = taken * (0.5 if parabola > 0.5 else parabola if parabola > 0.1 else 0.1)
    # A step that overshot still shows the curvature, unless it went far beyond the quadratic.
    if is_accepted or (rise < -_WILD * promised and curvature > 0):
        step, change, scratch, direction = (
            vectors[STEP],
            vectors[CHANGE],
            vectors[SCRATCH],
            vectors[DIRECTION],
        )
        onward = gradient if is_accepted else vectors[GRADIENT]
        learn(inverse, step, change, promised, state.length, state.shrink, scratch, onward, direction)
        state.shrink = 1.0


@inline_always
def _is_stale(state: np.record, vectors: np.ndarray) -> bool:
    has_moved = False
    for i in range(vectors.shape[1]):
        has_moved |= abs(vectors[THETA, i] - vectors[RENEWED, i]) > _RENEWAL_MOVE
    is_due = state.renews != 0 and state.steps - state.renewed_step >= _RENEWAL_STEPS
    return is_due and has_moved and state.renewed_value - state.value >= _RENEWAL_FALL


@inline_always
def _is_in_bowl(value: float, vectors: np.ndarray, minimum: np.ndarray) -> bool:
    """Close above the minimum, with the slope toward it that a quadratic would have."""
    height, is_close, slope = value - minimum[-1], True, 0.0
    for i in range(vectors.shape[1]):
        offset = vectors[THETA, i] - minimum[i]
        is_close &= abs(offset) < 0.5
        slope += offset * vectors[GRADIENT, i]
    return 0 < height < 0.5 and is_close and abs(slope - 2 * height) < 0.2 * height


@inline_always
def _forget_drifting(vectors: np.ndarray, inverse: np.ndarray) -> bool:
    """A logit on its way to infinity gains nothing more, but its long steps would hold the rest back."""
    found = False
    for i in range(len(inverse)):
        outward = vectors[DIRECTION, i] if vectors[THETA, i] > 0 else -vectors[DIRECTION, i]
        if abs(vectors[THETA, i]) > EDGE and outward > 0.01 and abs(vectors[GRADIENT, i]) < 1e-5:
            found = True
            for k in range(len(inverse)):
                inverse[i, k] = inverse[k, i] = k == i
    return found
