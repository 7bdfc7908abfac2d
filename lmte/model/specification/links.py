"""Link functions give the scales on which parameters are fitted, and on which Wald intervals are symmetric.

The functions here take one value and its link, or an array of values and an array of their links.
"""

from __future__ import annotations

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


def _chosen(link: Any, *by_link: Any) -> Any:
    """Return the entry of `by_link` that belongs to the link, elementwise for an array of links."""
    return link.choose(by_link) if isinstance(link, np.ndarray) else by_link[link]
