"""Designs, data and models as plain values for JSON. Saved files depend on these forms: add, never change."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from lmte.data import Design, Groups, LinkedCounts, kind_of
from lmte.data.groups import group_levels
from lmte.model.specification.model import Model, changes_of
from lmte.observation.kinds import custom
from lmte.observation.plan import KINDS


def encode_design(design: Design) -> dict[str, Any]:
    return {name: getattr(design, name) for name in ("occasions", "intervals", "skipped", "covariates")}


def encode_data(data: Any) -> dict[str, Any]:
    if isinstance(data, Groups):
        members = [
            {"levels": levels, "data": encode_data(sample)}
            for levels, sample in zip(group_levels(data), data.values())
        ]
        return {"kind": "groups", "by": data.by, "groups": members}
    if isinstance(data, LinkedCounts):
        return {"kind": "linked"} | custom.encode(data)
    return {"kind": kind_of(data), "design": encode_design(data.design)} | KINDS[kind_of(data)].encode(data)


def decode_data(saved: dict[str, Any]) -> Any:
    kind, rest = saved["kind"], {key: value for key, value in saved.items() if key != "kind"}
    if kind == "groups":
        return Groups(
            {tuple(member["levels"]): decode_data(member["data"]) for member in saved["groups"]}, saved["by"]
        )
    if kind == "linked":
        return custom.decode(**rest)
    return KINDS[kind].decode(**rest | {"design": Design(**saved["design"])})


def encode_model(model: Any) -> dict[str, Any]:
    """Only what differs from the defaults, so that a later release with more arguments writes the same."""
    if isinstance(model, Model):
        return changes_of(model)
    return {
        "custom": {
            entry.name: getattr(model, entry.name) for entry in fields(model) if entry.name != "probabilities"
        }
    }
