"""A model implies values for the parameters that it lacks, which lets models be averaged and scored alike."""

from __future__ import annotations

from lmte.data import Design
from lmte.model.specification.model import Model, argument_types
from lmte.model.specification.names import Rates


def with_implied(model: Model, design: Design, rates: Rates) -> Rates:
    """Add the families whose values the model implies without having them.

    With no emigration alpha is 0, but beta and phi_away have no meaning, and so stay absent.
    """
    full = dict(rates)
    for family, entry in argument_types(model).items():
        indices, implied = entry.indices(design), entry.implied
        if family in full or implied is None or (family, model.emigration) == ("phi_away", "none"):
            continue
        if isinstance(implied, str):
            full[family] = {key: value for key, value in full[implied].items() if key[:1] in indices}
        else:
            full[family] = {at: 0.0 if entry.is_simplex and at[-1] > 1 else implied for at in indices}
    if model.emigration == "random":
        full["beta"] = {key: 1 - alpha for key, alpha in full["alpha"].items() if key[0] != 1}
    return full
