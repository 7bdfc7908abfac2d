"""Fits as versioned JSON. docs/files.md describes the format."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from lmte.data import kind_of
from lmte.errors import DataError, LmteError
from lmte.fitting.objective.penalty import Centring
from lmte.fitting.record.fit_record import (
    Estimability,
    FitDetails,
    FitRecord,
    Settings,
    WarningRecord,
    abundance_frame,
    details_of,
    encode_settings,
)
from lmte.fitting.record.pearson_test import TestOfFit
from lmte.fitting.record.tables import EstimateTable
from lmte.inference.refitting import fitted_problem
from lmte.model.specification.model import Model
from lmte.observation.encoding import decode_data, encode_data, encode_model
from lmte.observation.kinds.custom import CustomModel
from lmte.output.files.saved_types import require_types
from lmte.runtime.files import write_atomically
from lmte.version import __version__

FORMAT = 1
_SCALARS = {
    "loglik": float,
    "objective": float,
    "n_params": int,
    "n_estimable": int,
    "converged": bool,
    "c_hat": float,
}
_TABLES = ("estimates", "coefficients", "abundance")


def plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity: they become null, "Infinity" and "-Infinity"."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def save(fit: FitRecord, path: str | os.PathLike[str]) -> None:
    results = {name: getattr(fit, name) for name in _SCALARS} | {
        name: asdict(getattr(details_of(fit), name)) for name in _TABLES
    }
    results |= {
        "diagnosis": asdict(details_of(fit).diagnosis),
        "warnings": [note._asdict() for note in details_of(fit).notes],
        "test_of_fit": asdict(fit.test_of_fit) if fit.test_of_fit else {},
        "free": details_of(fit).theta,
        "hessian": details_of(fit).hessian,
    }
    if (releases := details_of(fit).releases) is not None:
        results["releases"] = asdict(releases)
    document = {
        "lmte": "fit",
        "format": FORMAT,
        "written_by": __version__,
        "data": encode_data(fit.data),
        "model": encode_model(fit.model),
        "settings": encode_settings(fit.settings),
        "results": results,
    }
    write_atomically(path, json.dumps(plain(document), allow_nan=False) + "\n")


def read_saved(path: str | os.PathLike[str]) -> FitRecord:
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Check its name and folder.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not whole JSON ({error}). Give a file that fit.save wrote.") from None
    if not isinstance(document, dict) or document.get("lmte") != "fit":
        raise DataError(
            f"{path} is not a saved lmte fit. Give a file that fit.save wrote; lmte.read reads data."
        )
    if document.get("format") != FORMAT:
        raise DataError(
            f"{path} has format {document.get('format')!r}, and this lmte reads format {FORMAT}. Upgrade "
            "lmte."
        )
    try:
        fit = _decode(document)
        # The tables whose shape follows from the data, so that a mismatch shows now.
        for table in (details_of(fit).abundance, details_of(fit).releases):
            if table and table.names:
                abundance_frame(table, fit.data)
        return fit if "ceiling" in document["results"]["estimates"] else _with_ceilings(fit)
    except LmteError as error:
        raise type(error)(f"{path}: {error}") from None
    except (
        AttributeError,
        IndexError,
        KeyError,
        OverflowError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Fit the model and save it again."
        ) from None


def _decode(document: dict[str, Any]) -> FitRecord:
    require_types(document)
    results, model, diagnosis = document["results"], document["model"], document["results"]["diagnosis"]
    size, rows = len(results["free"]), len(results["estimates"]["names"])
    scalars: dict[str, Any] = {name: kind(results[name]) for name, kind in _SCALARS.items()}
    tables: dict[str, Any] = {name: _table(results[name]) for name in _TABLES}
    tables["releases"] = _table(results["releases"]) if "releases" in results else None
    custom = model.get("custom")
    return FitRecord(
        data=decode_data(document["data"]),
        model=Model(**model)
        if custom is None
        else CustomModel(custom["name"], custom["start"], tuple(custom["unbounded"])),
        settings=_settings(**document["settings"]),
        _details=FitDetails(
            diagnosis=Estimability(
                _array(diagnosis["boundary"], rows).astype(bool),
                _array(diagnosis["penalty_share"], rows),
                tuple(map(tuple, diagnosis["confounded"])),
                tuple(diagnosis["products"]),
                _array(diagnosis.get("penalty_shift", [None] * rows), rows),
            ),
            notes=tuple(WarningRecord(**note) for note in results["warnings"]),
            theta=_array(results["free"], size),
            hessian=_array(results["hessian"], size, size),
            **tables,
        ),
        test_of_fit=TestOfFit(**test) if (test := results.get("test_of_fit")) else None,
        **scalars,
    )


def _with_ceilings(fit: FitRecord) -> FitRecord:
    """Older files do not hold them, and only the rows that two marks add have any."""
    table = details_of(fit).estimates
    if isinstance(fit.model, Model) and kind_of(fit.data) == "two-mark":
        table.ceiling[:] = [quantity.ceiling for quantity in fitted_problem(fit).quantities]
    return fit


def _settings(centring: dict[str, Any] | None = None, **saved: Any) -> Settings:
    if (saved["penalty"] == "auto") != (centring is not None):
        raise ValueError("the penalty 'auto' and its centring come together")
    numbers = None if centring is None else Centring(**{name: float(own) for name, own in centring.items()})
    return Settings(**saved, centring=numbers)


def _table(saved: dict[str, Any]) -> EstimateTable:
    names = tuple(map(str, saved["names"]))
    saved = {"ceiling": [1.0] * len(names)} | saved
    return EstimateTable(
        names, *(_array(saved[entry.name], len(names)) for entry in fields(EstimateTable)[1:])
    )


def _array(values: Any, *shape: int) -> np.ndarray:
    return np.array(values, dtype=float).reshape(shape)
