"""A remedy is a change to the arguments of `read`, which messages show as options of the command line."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lmte.errors import DataError

# The arguments whose values are flags.
_FLAG_OF_VALUE: dict[str, dict[Any, str]] = {
    "dayfirst": {True: "--day-first", False: "--month-first"},
    "yearfirst": {True: "--year-first"},
    "removal": {True: "--removal", "recaptures": "--remove-recaptures"},
}


class Remedy(str):
    """The text of some options, such as "--gap 4", with the `arguments` of `read` that they stand for."""

    arguments: Mapping[str, Any]

    def applied_to(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of `read` once these are added. Columns and conditions accumulate."""
        amended = {**given, **self.arguments}
        if "columns" in self.arguments:
            amended["columns"] = {**(given.get("columns") or {}), **self.arguments["columns"]}
        if self.arguments.get("where"):
            amended["where"] = [*(given.get("where") or ()), *self.arguments["where"]]
        return amended


def remedy(**arguments: Any) -> Remedy:
    """Return the remedy that gives these arguments to `read`. None takes an argument away."""
    text = Remedy(shlex.join(command_words(arguments)))
    text.arguments = arguments
    return text


def command_words(arguments: Mapping[str, Any]) -> Iterator[str]:
    """Yield the words of the command line that give these arguments to `read`."""
    for name, value in arguments.items():
        flag = "--" + name.replace("_", "-")
        if name in _FLAG_OF_VALUE:
            yield from filter(None, [_FLAG_OF_VALUE[name].get(value)])
        elif name == "empty" and value is False:
            yield from (flag, "none")
        elif value is True:
            yield flag
        elif value is None or value is False:
            continue
        elif name == "columns":
            for role, headings in value.items():
                for heading in _each(headings):
                    yield from ("--column", f"{role}={'none' if heading is None else heading}")
        elif name == "covariates":
            for covariate, values in value.items():
                yield from ("--covariate", f"{covariate}={_joined(values)}")
        elif name in ("design", "groups", "intervals", "pool_rows", "pool_columns"):
            yield from ("--occasions" if name == "design" else flag, _joined(value))
        else:
            for entry in _each(value):
                yield from (flag, _joined(entry, "/"))


def _each(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _joined(values: Any, between: str = ",") -> str:
    """Join values as an option takes them, with no ".0" after a whole number."""
    texts = (
        repr(value).removesuffix(".0") if isinstance(value, float) else "-" if value is None else str(value)
        for value in _each(values)
    )
    return between.join(texts)


class ReadError(DataError):
    """A refusal that says how a reading could go on past it, so that `lmte check` can find further faults.

    Attributes:
        remedy: The options that are the likeliest to mend it, if any could.
        rows: The row at fault, if there is one, and then those that have the same text in its cell.
    """

    def __init__(self, message: str, remedy: Remedy | None = None, rows: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.remedy, self.rows = remedy, rows
