"""Check the type of each value in a saved fit.

Unchecked, the text "false" would be taken for true, and other mistakes would fail far from their cause.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from lmte.errors import DataError
from lmte.fitting.record.fit_record import CI_CHOICES
from lmte.fitting.record.tables import INTERVAL_METHODS


class _ValueType(NamedTuple):
    """A type of value: what messages call it, and a test of whether a value has it."""

    words: str
    accepts: Callable[[Any], bool]


class _MappingOf(NamedTuple):
    """A JSON object with any keys, whose values all have this `form`."""

    form: Any


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_covariate(values: Any) -> bool:
    """Say whether this is a list of numbers alone or of texts alone, of which any may be missing;
    or such by state.
    """
    if isinstance(values, dict):
        by_state = [list(entry.values()) if isinstance(entry, dict) else [entry] for entry in values.values()]
        return _is_covariate([value for entries in by_state for value in entries])
    if not isinstance(values, list):
        return False
    types = {type(value) for value in values if value is not None}
    return types <= {int, float} or types == {str}


def _one_of(*choices: str) -> _ValueType:
    return _ValueType(f"one of {', '.join(choices)}", lambda value: value in choices)


_TEXT = _ValueType("text", lambda value: isinstance(value, str))
_BOOLEAN = _ValueType("true or false", lambda value: isinstance(value, bool))
_WHOLE = _ValueType(
    "a whole number, 0 or more", lambda value: _is_number(value) and value >= 0 and value % 1 == 0
)
_NUMBER = _ValueType("a number", _is_number)
_RESULT = _ValueType("a number", lambda value: _is_number(value) or value in (None, "Infinity", "-Infinity"))
_COVARIATE = _ValueType("a list of numbers or of texts", _is_covariate)
_TABLE = {
    "names": [_TEXT],
    **dict.fromkeys(("estimate", "se", "lower", "upper", "floor", "ceiling"), [_RESULT]),
    "method": [_one_of(*INTERVAL_METHODS)],
}

# A list stands for any number of its one item. A key that is not here is left to the code that reads it.
_DATA: dict[str, Any] = {
    "kind": _TEXT,
    "by": [_TEXT],
    "design": {
        "occasions": [_WHOLE],
        "intervals": [_NUMBER],
        "skipped": [
            [_ValueType("a whole number, or a state", lambda x: _WHOLE.accepts(x) or isinstance(x, str))]
        ],
        "states": [_TEXT],
        "covariates": _MappingOf(_COVARIATE),
    },
    "names": [_TEXT],
    "histories": [_TEXT],
    "labels": _MappingOf([_TEXT]),
    "lost": [_ValueType("a count, or true or false", lambda x: isinstance(x, bool) or _WHOLE.accepts(x))],
    **dict.fromkeys(("counts", "marked", "unmarked", "shape", "y", "data", "indices", "indptr"), [_WHOLE]),
    **dict.fromkeys(("recaptured", "lost_recaptured", "given", "introduced", "remarked"), [[_WHOLE]]),
    "retention_trial": [[_NUMBER]],
}
_DATA["groups"] = [{"levels": [_TEXT], "data": _DATA}]
_FIT = {
    "format": _WHOLE,
    "data": _DATA,
    "reading": {"doubts": [_TEXT], "days": [{"date": _TEXT, "period": _WHOLE}]},
    "model": {
        "custom": {"name": _TEXT, "start": _MappingOf(_NUMBER), "unbounded": [_TEXT]},
        "fixed": _MappingOf(_NUMBER),
        "confusable": _MappingOf([_TEXT]),
        "name": _TEXT,
        "emigration": _TEXT,
        **dict.fromkeys(("closed", "open_periods", "misidentification"), _BOOLEAN),
    },
    "settings": {
        "penalty": _ValueType(
            "a positive number", lambda value: value in (None, "auto") or (_is_number(value) and value > 0)
        ),
        "method": _one_of("saddlepoint", "exact"),
        "engine": _one_of("recursive", "sparse"),
        "starts": _WHOLE,
        "conditional": _ValueType("true or false", lambda value: isinstance(value, bool) or value == "seen"),
        "centring": _MappingOf(_NUMBER),
        "ci": _one_of(*CI_CHOICES),
    },
    "results": {
        **dict.fromkeys(("loglik", "objective"), _RESULT),
        **dict.fromkeys(("n_params", "n_estimable"), _WHOLE),
        **dict.fromkeys(("estimates", "coefficients", "abundance", "releases"), _TABLE),
        "converged": _BOOLEAN,
        "c_hat": _ValueType("a number, 1 or more", lambda value: _is_number(value) and value >= 1),
        "diagnosis": {
            "boundary": [_BOOLEAN],
            "penalty_share": [_RESULT],
            "penalty_shift": [_RESULT],
            "confounded": [[_TEXT]],
            "products": [_TEXT],
        },
        "warnings": [{"topic": _TEXT, "text": _TEXT, "urgent": _BOOLEAN}],
        "warning_codes": [{"code": _TEXT, "quantities": [_TEXT]}],
        "test_of_fit": _MappingOf(
            _ValueType("a number, 0 or more", lambda value: _is_number(value) and value >= 0)
        ),
        "free": [_RESULT],
        "hessian": [[_RESULT]],
    },
}


def require_types(value: Any, form: Any = _FIT, place: str = "") -> None:
    """Refuse a saved document if any value has another type than its `form` gives.

    `place` is the path of keys that leads to `value`, for the error.
    """
    if isinstance(form, _ValueType):
        _require(form.accepts(value), value, place, form.words)
    elif isinstance(form, list):
        _require(isinstance(value, list), value, place, "a list")
        for item in value:
            require_types(item, form[0], place)
    else:
        _require(isinstance(value, dict), value, place, "an object")
        for key, item in value.items():
            item_form = form.form if isinstance(form, _MappingOf) else form.get(key)
            if item_form is not None:
                require_types(item, item_form, f"{place}.{key}".lstrip("."))


def _require(holds: bool, value: Any, place: str, words: str) -> None:
    if not holds:
        raise DataError(
            f"The file is damaged: {place} has {value!r:.40}, where it needs {words}. Fit the model and "
            "save it again."
        )
