"""Hidden classes are put in order here, since the likelihood leaves their numbering open."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import helmert

from lmte.model.hmm.state_space import StateSpace
from lmte.model.parameters.parameterisation import Parameters

Numbers = dict[str, dict[Any, Any]]


def in_order(space: StateSpace, rates: Sequence[Numbers]) -> list[Numbers]:
    """Return each group's values, renumbered so that class 1 has the highest p.

    Where the classes do not differ in p, they go by the first family in which they do.
    """
    if "share" not in space.families:
        return list(rates)
    renamed = _new_names(space, rates)

    def with_new_keys(values: dict[Any, Any]) -> dict[Any, Any]:
        return {tuple(renamed.get(part, part) for part in key): value for key, value in values.items()}

    return [{family: with_new_keys(values) for family, values in group.items()} for group in rates]


def renumbered(parameters: Parameters, rates: Sequence[Numbers], theta: np.ndarray) -> np.ndarray | None:
    """Return `theta` with the classes relabelled as `in_order` has them, or None if they are in order.

    `rates` are each group's real parameters at `theta`.
    """
    ordered = in_order(parameters.space, rates)
    if ordered == rates:
        return None
    new = parameters.free.start([group | {"N": {(): 1.0}} for group in ordered])
    new[parameters.size_indices] = theta[parameters.size_indices]
    # The values are those of one animal, and so have lost the slopes on its covariates.
    renamed = _new_names(parameters.space, rates)
    for family, cells, basis, first in parameters.free.placed:
        span, position = slice(first, first + len(basis.names)), {cell: i for i, cell in enumerate(cells)}
        if family != "share":
            moved = [cell._replace(levels=tuple(renamed.get(x, x) for x in cell.levels)) for cell in cells]
            logits = (basis.columns @ theta[span]).reshape(-1, len(cells))
            logits[:, [position.get(cell, i) for i, cell in enumerate(moved)]] = logits.copy()
            new[span] = np.linalg.lstsq(basis.columns, logits.ravel(), rcond=None)[0]
        elif len(parameters.free_by_family[family]) == len(basis.names) * (len(renamed) - 1):
            shares, contrasts = list(parameters.free_by_family[family]), helmert(len(renamed))
            was = [list(renamed.values()).index(name) for name in renamed]
            permutation = contrasts @ contrasts[:, was].T
            new[shares] = (permutation @ theta[shares].reshape(len(contrasts), -1)).ravel()
    return new


def _new_names(space: StateSpace, rates: Sequence[Numbers]) -> dict[Any, str]:
    """Return the name that each class has once they are in order."""
    classes, varying = space.state_covariates["share"][0].levels, space.varying_by_class()
    family = "p" if "p" in varying else varying[0]

    def class_mean(name: str) -> float:
        """Return the family's mean value in one class, by which the classes are sorted."""
        # Shares sum to 1 in every class, so there the first one speaks for it.
        by_group = [[value for key, value in group[family].items() if name in key] for group in rates]
        is_simplex = space.type_of(family).is_simplex
        return float(np.mean([values[0] if is_simplex else np.mean(values) for values in by_group]))

    return dict(zip(sorted(classes, key=class_mean, reverse=True), classes))
