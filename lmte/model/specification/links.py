"""Link functions give the scales on which parameters are fitted, and on which Wald intervals are symmetric.

The functions here take one value and its link, or an array of values and an array of their links.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import expit, logit

LOGIT, LOG, IDENTITY = range(3)
LINK_NAMES = ("logit", "log", "identity")


def to_link(value: Any, link: Any) -> Any:
    """Return the value on the scale of its link."""
    return _chosen(link, logit(value), np.log(value), value)


def from_link(linked: Any, link: Any) -> Any:
    """Return the value that is `linked` on the scale of its link."""
    return _chosen(link, expit(linked), np.exp(linked), linked)


def link_derivative(value: Any, link: Any) -> Any:
    """Return the derivative of the inverse link where it gives `value`, kept above 0 for use as a divisor."""
    return np.maximum(_chosen(link, value * (1 - value), value, 1.0), 1e-300)


def link_and_derivative(value: float, link: int) -> tuple[float, float]:
    """Return one value on the scale of its link, and the link's derivative there.

    This serves searches, at a tenth of the cost of the functions for arrays. It keeps just inside the range.
    """
    if link == IDENTITY:
        return value, 1.0
    value = max(value, 1e-300)
    complement = max(1 - value, 1e-16) if link == LOGIT else 1.0
    return math.log(value / complement), 1 / (value * complement)


def _chosen(link: Any, *by_link: Any) -> Any:
    """Return the entry of `by_link` that belongs to the link, elementwise for an array of links."""
    return link.choose(by_link) if isinstance(link, np.ndarray) else by_link[link]
