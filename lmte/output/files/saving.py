"""Save a fit as versioned JSON, and read it again. docs/output.md describes the format."""

from __future__ import annotations

import datetime
import json
import math
import os
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lmte.data import kind_of
from lmte.data.groups import provenance_of, with_provenance
from lmte.data.sample import Provenance
from lmte.errors import DataError, LmteError, ModelError
from lmte.fitting.record.fit_record import (
    Estimability,
    FitDetails,
    FitRecord,
    Settings,
    abundance_frame,
    details_of,
    encode_settings,
)
from lmte.fitting.record.pearson_test import TestOfFit
from lmte.fitting.record.tables import COLUMNS, LOG_NORMAL, PROFILE, EstimateTable, wald_table
from lmte.fitting.record.warning_records import WARNING_CODES, WarningRecord
from lmte.inference.execution.checkpoint import strict_json
from lmte.inference.refitting import fitted_problem
from lmte.model.specification.custom import CustomModel
from lmte.model.specification.links import IDENTITY, LOG, LOGIT
from lmte.model.specification.model import Model, is_extended
from lmte.model.specification.parameter_types import Centring
from lmte.model.specification.time_trend import ELAPSED_TIME, has_elapsed_time, with_counted_time
from lmte.observation.encoding import decode_data, encode_data, encode_model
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
# By key in the file: the field of `FitDetails`.
_TABLES = {
    "estimates": "estimates",
    "coefficients": "coefficients",
    "abundance": "abundance",
    "releases": "introduced",
}
# A file with no codes has only each warning's topic. Where codes share a topic, these words tell them apart.
_PHRASES = {
    "no upper limit": "no upper limit",
    "profile lost": "could not be followed",
    "probability on boundary": "at 0 or 1",
    "wide interval": "barely determined",
    "elusive animals": "is fragile",
    "response in totals": "Period totals",
    "response and time": "permanent response",
    "dominant animals": "rests on a few",
    "few known histories": "several captures",
    "removal hides emigration": "With removal",
    "skipped periods": "times the shortest",
    "uneven entry": "constant gamma",
    "measurement as factor": "holds whole numbers",
}


def save(fit: FitRecord, path: str | os.PathLike[str]) -> None:
    """Write a fit's data, model, settings and results to `path`, atomically."""
    if isinstance(fit.model, Model) and is_extended(fit.model):
        raise ModelError(
            f"{type(fit.model).__name__} extends lmte.Model, so lmte.load could not open its "
            "fit. Write the tables with lmte.write_csv instead."
        )
    details = details_of(fit)
    results = {name: getattr(fit, name) for name in _SCALARS}
    tables = {key: getattr(details, name) for key, name in _TABLES.items()}
    results |= {key: _encode_table(table) for key, table in tables.items() if table}
    results |= {
        "diagnosis": asdict(details.estimability),
        "warnings": [{"topic": w.topic, "text": w.text, "urgent": w.urgent} for w in details.warnings],
        # Apart from the warnings, so that earlier releases can open the file too.
        "warning_codes": [{"code": w.code, "quantities": w.quantities} for w in details.warnings],
        "test_of_fit": asdict(fit.test_of_fit) if fit.test_of_fit else {},
        "free": details.theta,
        "hessian": details.hessian,
    }
    document = {
        "lmte": "fit",
        "format": FORMAT,
        "written_by": __version__,
        "data": encode_data(fit.data),
        "model": encode_model(fit.model),
        "settings": encode_settings(fit.settings),
        "results": results,
    }
    if isinstance(fit.model, Model) and has_elapsed_time(fit.model, fit.data.design):
        document |= ELAPSED_TIME
    if any(provenance := provenance_of(fit.data)):
        days = [{"date": day.isoformat(), "period": k} for day, k in provenance.days]
        document["reading"] = {"doubts": provenance.doubts, "days": days}
    write_atomically(path, json.dumps(strict_json(document)) + "\n")


def read_saved(path: str | os.PathLike[str]) -> FitRecord:
    """Return the fit in a file, and refuse a file that is damaged or of another format."""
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
    if (found := document.get("format")) != FORMAT:
        raise DataError(f"{path} has format {found!r}, and this lmte reads format {FORMAT}. Upgrade lmte.")
    try:
        fit = _decode(document)
        _require_possible(fit)
        # These tables take their shape from the data. Building them here shows a mismatch at once.
        for table in (details_of(fit).abundance, details_of(fit).introduced):
            if table and table.names:
                abundance_frame(table, fit.data)
        return fit if "ceiling" in document["results"]["estimates"] else _with_ceilings(fit)
    except LmteError as error:
        raise type(error)(f"{path}: {error}") from None
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Fit the model and save it again."
        ) from None


def _decode(document: dict[str, Any]) -> FitRecord:
    """Return the fit that a document holds."""
    require_types(document)
    results, model, diagnosis = document["results"], document["model"], document["results"]["diagnosis"]
    n_free, n_rows = len(results["free"]), len(results["estimates"]["names"])
    scalars: dict[str, Any] = {name: kind(results[name]) for name, kind in _SCALARS.items()}
    settings = _decode_settings(**document["settings"])
    tables: dict[str, Any] = {
        name: _decode_table(results[key], settings) if key in results or key != "releases" else None
        for key, name in _TABLES.items()
    }
    data = decode_data(document["data"])
    if reading := document.get("reading"):
        days = tuple(
            (datetime.date.fromisoformat(day["date"]), int(day["period"])) for day in reading["days"]
        )
        data = with_provenance(data, Provenance(tuple(reading["doubts"]), days))
    if (custom := model.get("custom")) is None:
        model = Model(**model) if "Time" in document else with_counted_time(Model(**model), data.design)
    else:
        model = CustomModel(custom["name"], custom["start"], tuple(custom["unbounded"]))
    estimability = Estimability(
        _array(diagnosis["boundary"], n_rows).astype(bool),
        _array(diagnosis["penalty_share"], n_rows),
        tuple(map(tuple, diagnosis["confounded"])),
        tuple(diagnosis["products"]),
        _array(diagnosis.get("penalty_shift", [None] * n_rows), n_rows),
    )
    codes = results.get("warning_codes") or [_inferred_code(**saved) for saved in results["warnings"]]
    warnings = tuple(
        WarningRecord(code["code"], quantities=tuple(code["quantities"]), **saved)
        for code, saved in zip(codes, results["warnings"], strict=True)
    )
    theta, hessian = _array(results["free"], n_free), _array(results["hessian"], n_free, n_free)
    details = FitDetails(estimability=estimability, warnings=warnings, theta=theta, hessian=hessian, **tables)
    test = TestOfFit(**results["test_of_fit"]) if results.get("test_of_fit") else None
    return FitRecord(data, model, settings, _details=details, test_of_fit=test, **scalars)


def _require_possible(fit: FitRecord) -> None:
    """Refuse numbers that no fit has, and that would fail far from their cause."""
    details, centring = details_of(fit), fit.settings.centring or Centring()
    is_possible = {
        "settings.centring.sigma": 0 < centring.sigma < math.inf,
        "settings.centring.weight": 0 <= centring.weight <= 1,
        "settings.centring.capture": 0 < centring.capture < 1,
        "settings.centring.interval": 0 < centring.interval < math.inf,
        "results.test_of_fit.df": fit.test_of_fit is None or fit.test_of_fit.df > 0,
        # A search that failed may have ended anywhere.
        "results.free": not fit.converged or np.isfinite(details.theta).all(),
        "results.hessian": not fit.converged or np.isfinite(details.hessian).all(),
    }
    if places := [place for place, holds in is_possible.items() if not holds]:
        raise DataError(
            f"The file is damaged: {places[0]} has a value that is missing or out of range. Fit the model "
            "and save it again."
        )


def _with_ceilings(fit: FitRecord) -> FitRecord:
    """Fill in the estimates' ceilings, if the file has none. Only two-mark data have any below 1."""
    table = details_of(fit).estimates
    if isinstance(fit.model, Model) and kind_of(fit.data) == "two-mark":
        table.ceiling[:] = [quantity.ceiling for quantity in fitted_problem(fit).quantities]
    return fit


def _decode_settings(centring: dict[str, Any] | None = None, **saved: Any) -> Settings:
    """Return the saved settings, which must have a centring if and only if the penalty is "auto"."""
    if (saved["penalty"] == "auto") != (centring is not None):
        raise ValueError("the penalty 'auto' and its centring come together")
    numbers = None if centring is None else Centring(**{name: float(centring[name]) for name in centring})
    return Settings(**saved, centring=numbers)


def _inferred_code(topic: str, text: str, urgent: bool = False) -> dict[str, Any]:
    """Return the code of a warning that was saved without one, and N as its quantity if its text names N."""
    codes = [code for code, (its_topic, _) in WARNING_CODES.items() if its_topic == topic] or [topic]
    code = next((code for code in codes[1:] if code in _PHRASES and _PHRASES[code] in text), codes[0])
    return {"code": code, "quantities": ["N"] if re.search(r"\bN\b", text) else []}


def _encode_table(table: EstimateTable) -> dict[str, Any]:
    """Return the table as it is saved, where `floor` stands for the link too.

    It is null for the logit, minus infinity for the identity, and a number for log(value - floor).
    """
    floor = np.select([table.link == LOGIT, table.link == IDENTITY], [np.nan, -np.inf], table.floor)
    return {name: column for name, column in asdict(table).items() if name != "link"} | {"floor": floor}


def _decode_table(saved: dict[str, Any], settings: Settings) -> EstimateTable:
    """Return a table that `_encode_table` wrote, and infer its intervals' methods if it records none."""
    names = tuple(map(str, saved["names"]))
    estimate, se, lower, upper, floor = (_array(saved[key], len(names)) for key in (*COLUMNS, "floor"))
    link = np.select([np.isnan(floor), floor == -np.inf], [LOGIT, IDENTITY], LOG)
    floor = np.where(link == LOG, floor, 0.0)
    ceiling = _array(saved.get("ceiling", [1] * len(names)), len(names))
    table = wald_table(names, estimate, se, link, floor, ceiling)
    if "method" in saved:
        table.method[:] = np.reshape(saved["method"], len(names))
    else:
        # Then only the limits show that an interval of a number of animals is not Wald's.
        is_other = (floor > 0) & ~np.isclose(upper, table.upper, equal_nan=True)
        is_sum = np.isfinite(upper) & (lower > floor) & (settings.conditional == "seen")
        table.method[is_other] = np.where(is_sum, LOG_NORMAL, PROFILE)[is_other].tolist()
    return replace(table, lower=lower, upper=upper)


def _array(values: Any, *shape: int) -> np.ndarray:
    """Return saved numbers as an array, and fail if they do not have this shape."""
    return np.array(values, dtype=float).reshape(shape)
