"""Between the command line's text and Python's values."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lmte.errors import ModelError


def value_of(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def assignments(
    entries: list[str] | None, option: str, form: str = "NAME=VALUE, such as p=0.4"
) -> list[tuple[str, str]]:
    for entry in entries or ():
        if "=" not in entry:
            raise ModelError(f"{option} has {entry!r}. Write {form}.")
    return [(name.strip(), value) for name, value in (entry.split("=", 1) for entry in entries or ())]


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """A list of rows, which R's jsonlite makes a data frame."""
    return table.reset_index(drop=all(name is None for name in table.index.names)).to_dict("records")
