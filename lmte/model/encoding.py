"""Designs, data and models as plain values for JSON. Saved files depend on these forms: add, never change."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from scipy import sparse

from lmte.data import BatchCounts, Design, Groups, Histories, LinkedCounts, TwoMarkHistories, kind_of
from lmte.data.batch import COUNT_FIELDS
from lmte.model.spec import Model


def encode_design(design: Design) -> dict[str, Any]:
    return {name: getattr(design, name) for name in ("occasions", "intervals", "skipped", "covariates")}


def encode_data(data: Any) -> dict[str, Any]:
    if isinstance(data, Groups):
        members = [
            {"levels": levels, "data": encode_data(sample)}
            for levels, sample in zip(data._levels, data.values())
        ]
        return {"kind": "groups", "by": data.by, "groups": members}
    if isinstance(data, LinkedCounts):
        arrays = {name: getattr(data.link, name).tolist() for name in ("data", "indices", "indptr")}
        return {"kind": "linked", "shape": data.link.shape, "y": data.y.tolist(), **arrays}
    common = {"kind": kind_of(data), "design": encode_design(data.design)}
    if isinstance(data, BatchCounts):
        return common | {"names": data.names} | {name: getattr(data, name).tolist() for name in COUNT_FIELDS}
    arrays = {name: getattr(data, name).tolist() for name in ("counts", "lost", "unmarked")}
    labels = {name: column.tolist() for name, column in data._labels.items()}
    return common | {"histories": data._strings(), "labels": labels} | arrays


def decode_data(saved: dict[str, Any]) -> Any:
    kind, rest = saved["kind"], {key: value for key, value in saved.items() if key != "kind"}
    if kind == "groups":
        return Groups(
            {tuple(member["levels"]): decode_data(member["data"]) for member in saved["groups"]}, saved["by"]
        )
    if kind == "linked":
        link = sparse.csr_array(
            (saved["data"], saved["indices"], saved["indptr"]), shape=tuple(saved["shape"])
        )
        link.check_format(full_check=True)
        return LinkedCounts(link, saved["y"])
    rest["design"] = Design(**saved["design"])
    if kind in ("batch", "pooled"):
        return BatchCounts(pooled=kind == "pooled", **rest)
    return {"histories": Histories, "two-mark": TwoMarkHistories}[kind](**rest)


def encode_model(model: Any) -> dict[str, Any]:
    """Only what differs from the defaults, so that a later release with more arguments writes the same."""
    if isinstance(model, Model):
        return model._changes()
    return {
        "custom": {
            entry.name: getattr(model, entry.name) for entry in fields(model) if entry.name != "probabilities"
        }
    }
