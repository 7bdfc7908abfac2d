"""Parameters under names that mean the same in every model, for averaging models and for scoring them."""

from __future__ import annotations

from collections.abc import Collection

from lmte.data import Design
from lmte.model.specification.model import Model
from lmte.model.specification.parameter_types import Rates, indices


def with_implied(model: Model, design: Design, rates: Rates, wanted: Collection[str]) -> Rates:
    """Add the `wanted` families whose values the model implies without having them.

    With no emigration alpha is 0, but beta has no meaning, and so stays absent.
    """
    full = dict(rates)
    constants = {"alpha": 0.0, "phi": 1.0, "accuracy": 1.0, "retention": 1.0, "stay": 1.0}
    for family, value in constants.items():
        full.setdefault(family, dict.fromkeys(indices(family, design), value))
    for family in ("gamma", "arrival"):
        full.setdefault(family, {at: float(at[-1] == 1) for at in indices(family, design)})
    full.setdefault("alpha_caught", full["alpha"])
    if model.emigration == "random":
        full["beta"] = {key: 1 - alpha for key, alpha in full["alpha"].items() if key[0] != 1}
    if model.emigration != "none":
        full.setdefault("phi_away", {key: phi for key, phi in full["phi"].items() if key[0] != 1})
    return {family: values for family, values in full.items() if family in wanted}
