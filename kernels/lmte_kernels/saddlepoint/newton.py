"""Every solve of the saddlepoint equation takes damped Newton steps by these rules.

The size of a step is the largest change that it makes in a tilt.
"""

import math

from lmte_kernels.jit import kernel

MAX_ITERATIONS = 200
MAX_HALVINGS = 40
TOLERANCE = 1e-11
# Convergence is quadratic, so what is left after a Newton step this short is rounding.
ROUNDING_FLOOR = 1e-6


@kernel
def has_converged(step: float, previous_step: float) -> bool:
    """Say whether the search may end, given the last two Newton steps."""
    return step < TOLERANCE or (previous_step < ROUNDING_FLOOR and step < ROUNDING_FLOOR)


@kernel
def damping(step: float) -> float:
    """Return the fraction of a Newton step to try first.

    Means are exponential in the tilt, so a long Newton step overshoots to about its exponential.
    """
    return 1.0 if step < 1.0 else (1.0 + math.log(step)) / step


@kernel
def is_acceptable(value: float, previous: float, step: float) -> bool:
    """Say whether a step that led from `previous` to `value` may stand.

    A short step is taken on trust, since its gain can be below the rounding of the value.
    """
    return math.isfinite(value) and (value <= previous or step < 1e-2)
