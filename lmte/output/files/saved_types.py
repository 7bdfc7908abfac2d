"""The type of each value in a saved fit. Python would take "false" for true, and fail on others later."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from lmte.errors import DataError
from lmte.fitting.record.tables import INTERVAL_METHODS


class _Leaf(NamedTuple):
    words: str
    accepts: Callable[[Any], bool]


class _Values(NamedTuple):
    """An object with any keys."""

    form: Any


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _one_of(*choices: str) -> _Leaf:
    return _Leaf(f"one of {', '.join(choices)}", lambda value: value in choices)


_TEXT = _Leaf("text", lambda value: isinstance(value, str))
_TRUTH = _Leaf("true or false", lambda value: isinstance(value, bool))
_WHOLE = _Leaf("a whole number, 0 or more", lambda value: _is_number(value) and value >= 0 and value % 1 == 0)
_NUMBER = _Leaf("a number", _is_number)
_RESULT = _Leaf("a number", lambda value: _is_number(value) or value in (None, "Infinity", "-Infinity"))
_COVARIATE = _Leaf(
    "a list of numbers or of texts",
    lambda values: (
        isinstance(values, list)
        and any(all(value is None or own.accepts(value) for value in values) for own in (_NUMBER, _TEXT))
    ),
)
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
        "skipped": [[_WHOLE]],
        "covariates": _Values(_COVARIATE),
    },
    "names": [_TEXT],
    "histories": [_TEXT],
    "labels": _Values([_TEXT]),
    "lost": [
        _Leaf("a count, or true or false", lambda value: isinstance(value, bool) or _WHOLE.accepts(value))
    ],
    **dict.fromkeys(("counts", "unmarked", "shape", "y", "data", "indices", "indptr"), [_WHOLE]),
    **dict.fromkeys(("recaptured", "lost_recaptured", "given", "introduced", "remarked"), [[_WHOLE]]),
    "marked": [_WHOLE],
    "retention_trial": [[_NUMBER]],
}
_DATA["groups"] = [{"levels": [_TEXT], "data": _DATA}]
_FIT = {
    "format": _WHOLE,
    "data": _DATA,
    "model": {
        "custom": {"name": _TEXT, "start": _Values(_NUMBER), "unbounded": [_TEXT]},
        "fixed": _Values(_NUMBER),
        "confusable": _Values([_TEXT]),
        "name": _TEXT,
        "emigration": _TEXT,
        **dict.fromkeys(("closed", "open_periods", "misidentification"), _TRUTH),
    },
    "settings": {
        "penalty": _Leaf(
            "a positive number", lambda value: value in (None, "auto") or (_is_number(value) and value > 0)
        ),
        "method": _one_of("saddlepoint", "exact"),
        "engine": _one_of("recursive", "sparse"),
        "starts": _WHOLE,
        "conditional": _Leaf("true or false", lambda value: isinstance(value, bool) or value == "seen"),
        "centring": _Values(_NUMBER),
    },
    "results": {
        **dict.fromkeys(("loglik", "objective"), _RESULT),
        **dict.fromkeys(("n_params", "n_estimable"), _WHOLE),
        **dict.fromkeys(("estimates", "coefficients", "abundance", "releases"), _TABLE),
        "converged": _TRUTH,
        "c_hat": _Leaf("a number, 1 or more", lambda value: _is_number(value) and value >= 1),
        "diagnosis": {
            "boundary": [_TRUTH],
            "penalty_share": [_RESULT],
            "penalty_shift": [_RESULT],
            "confounded": [[_TEXT]],
            "products": [_TEXT],
        },
        "warnings": [{"topic": _TEXT, "text": _TEXT, "urgent": _TRUTH}],
        "warning_codes": [{"code": _TEXT, "quantities": [_TEXT]}],
        "test_of_fit": _Values(_Leaf("a number, 0 or more", lambda value: _is_number(value) and value >= 0)),
        "free": [_RESULT],
        "hessian": [[_RESULT]],
    },
}


def require_types(value: Any, form: Any = _FIT, place: str = "") -> None:
    if isinstance(form, _Leaf):
        _require(form.accepts(value), value, place, form.words)
    elif isinstance(form, list):
        _require(isinstance(value, list), value, place, "a list")
        for item in value:
            require_types(item, form[0], place)
    else:
        _require(isinstance(value, dict), value, place, "an object")
        for key, item in value.items():
            own = form.form if isinstance(form, _Values) else form.get(key)
            if own is not None:
                require_types(item, own, f"{place}.{key}".lstrip("."))


def _require(holds: bool, value: Any, place: str, words: str) -> None:
    if not holds:
        raise DataError(
            f"The file is damaged: {place} has {value!r:.40}, where it needs {words}. Fit the model and "
            "save it again."
        )
