"""Darroch's model of a stratified Petersen study is a closed model with states."""

from __future__ import annotations

import numpy as np

from lmte.data import Data
from lmte.data.by_state.stratified import StratifiedCounts, counts_by_stratum
from lmte.model.specification.model import Model, as_model
from lmte.model.specification.names import label


def model_for(data: Data, model: Model | None) -> Model:
    """Return the model, or for None the one that suits the data: Darroch's if they are stratified."""
    if model is None and isinstance(data, StratifiedCounts):
        return darroch_model(data)
    return as_model(model)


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
