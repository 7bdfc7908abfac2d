"""The rules that every saddlepoint solve follows."""

import math

from lmte_kernels.jit import kernel

MAX_ITERATIONS = 200
MAX_HALVINGS = 40


@kernel
def has_converged(step: float, previous_step: float) -> bool:
    """The steps are largest changes of a tilt. Convergence is quadratic, so 1e-6 is followed by rounding."""
    return step < 1e-11 or (previous_step < 1e-6 and step < 1e-6)


@kernel
def damping(step: float) -> float:
    """Means are exponential in the tilt, so a long Newton step overshoots to about its exponential."""
    return 1.0 if step < 1.0 else (1.0 + math.log(step)) / step


@kernel
def is_acceptable(value: float, previous: float, step: float) -> bool:
    """A short step is taken on trust: its gain can be below the rounding of the value."""
    return math.isfinite(value) and (value <= previous or step < 1e-2)
