"""Designs, data and models become plain values for JSON here.

Saved files depend on these forms: add, never change.
"""

from __future__ import annotations

from typing import Any

from scipy import sparse

from lmte.data import Design, Groups, LinkedCounts, kind_of
from lmte.data.groups import group_levels
from lmte.model.specification.model import Model, changes_of
from lmte.observation.plan import kind_named


def encode_design(design: Design) -> dict[str, Any]:
    """Return the arguments of a design."""
    names = "occasions", "intervals", "skipped", "covariates", *(["states"] if design.states else [])
    return {name: getattr(design, name) for name in names}


def encode_data(data: Any) -> dict[str, Any]:
    """Return any data as plain values."""
    if isinstance(data, Groups):
        encoded = map(encode_data, data.values())
        members = [{"levels": levels, "data": sample} for levels, sample in zip(group_levels(data), encoded)]
        return {"kind": "groups", "by": data.by, "groups": members}
    if isinstance(data, LinkedCounts):
        arrays = {name: getattr(data.link, name).tolist() for name in ("data", "indices", "indptr")}
        return {"kind": "linked", "shape": data.link.shape, "y": data.y.tolist(), **arrays}
    return {"kind": kind_of(data), "design": encode_design(data.design)} | kind_named(
        kind_of(data), data.design
    ).encode(data)


def decode_data(saved: dict[str, Any]) -> Any:
    """Return the data that `encode_data` wrote."""
    kind, rest = saved["kind"], {key: value for key, value in saved.items() if key != "kind"}
    if kind == "groups":
        samples = {tuple(member["levels"]): decode_data(member["data"]) for member in saved["groups"]}
        return Groups(samples, saved["by"])
    if kind == "linked":
        link = sparse.csr_array((saved["data"], saved["indices"], saved["indptr"]), tuple(saved["shape"]))
        link.check_format(full_check=True)
        return LinkedCounts(link, saved["y"])
    design = Design(**saved["design"])
    return kind_named(kind, design).decode(**rest | {"design": design})


def encode_model(model: Any) -> dict[str, Any]:
    """Return the arguments that differ from the defaults.

    A later release with more arguments then writes the same.
    """
    if isinstance(model, Model):
        return changes_of(model)
    return {"custom": {"name": model.name, "start": model.start, "unbounded": model.unbounded}}
