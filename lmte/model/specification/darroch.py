"""Darroch's model of a stratified Petersen study is a closed model with states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmte.data import Data
from lmte.data.by_state.stratified import StratifiedCounts, counts_by_stratum
from lmte.model.specification.model import Model, as_model, changes_of
from lmte.model.specification.names import label


def model_for(data: Data, model: Model | None) -> Model:
    """Return the model to fit. For stratified counts that is Darroch's, with whatever `model` sets."""
    model = as_model(model)
    if not isinstance(data, StratifiedCounts):
        return model
    darroch, first = darroch_model(data), data.design.states[0]
    if label("psi", (first, first)) in dict(model.fixed):
        # It is Darroch's already, and a refit to other counts must keep the same moves free.
        return model
    changes = {
        name: value
        for name, value in changes_of(model).items()
        if name not in ("fixed", "name") and value != getattr(darroch, name)
    }
    words = [f"{name}({value})" for name, value in changes.items()] + [
        f"{name}={value:g}" for name, value in model.fixed
    ]
    name = model.name or " ".join([str(darroch), *words])
    return replace(darroch, **changes, fixed=dict(darroch.fixed) | dict(model.fixed), name=name)


def darroch_model(counts: StratifiedCounts) -> Model:
    """Return the model in which each stratum has a p, and all move from a release to a recovery stratum.

    A move that was never seen is fixed at 0, which is its maximum-likelihood estimate: the penalty would
    otherwise give each a few animals. That is not done for a stratum with no recoveries at all.
    """
    _, recovered, _ = counts_by_stratum(counts)
    rows, columns = counts.design.states[: len(recovered)], counts.design.states[len(recovered) :]
    is_unseen = (recovered == 0) & recovered.any(axis=1, keepdims=True) & recovered.any(axis=0)
    fixed = {label("psi", (row, other)): 0.0 for row in rows for other in rows}
    fixed |= {label("psi", (rows[i], columns[j])): 0.0 for i, j in np.argwhere(is_unseen).tolist()}
    for column in columns:
        # No animal starts in a recovery stratum, so its moves are of no account.
        fixed |= {
            label("entry_state", (column,)): 0.0,
            label("psi", (column,)): 0.0,
            label("psi", (column, column)): 1.0,
        }
    return Model("none", closed=True, p="~ state", fixed=fixed, name="Darroch")
