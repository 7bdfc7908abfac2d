"""The numbering of hidden classes, which the likelihood leaves open."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmte.model.factors import Mixture
from lmte.model.families import SHARES
from lmte.model.process import Process

Numbers = dict[str, dict[Any, Any]]


def in_order(process: Process, rates: Sequence[Numbers]) -> list[Numbers]:
    """Each group's values, renumbered so that class 1 has the highest p.

    Where the classes do not differ in p, they go by the first family in which they do.
    """
    if "share" not in process.families:
        return list(rates)
    classes = process.traits["share"][0].levels
    varying = [family for family, own in process.traits.items() if any(isinstance(f, Mixture) for f in own)]
    family = "p" if "p" in varying else varying[0]

    def height(name: str) -> float:
        # Shares sum to 1 in every class, so there the first one speaks for it.
        values = [[value for key, value in own[family].items() if name in key] for own in rates]
        return float(np.mean([own[0] if family in SHARES else np.mean(own) for own in values]))

    renamed = dict(zip(sorted(classes, key=height, reverse=True), classes))
    return [
        {
            family: {tuple(renamed.get(part, part) for part in key): value for key, value in values.items()}
            for family, values in own.items()
        }
        for own in rates
    ]
