"""Between the command line's text and Python's values."""

from __future__ import annotations

from typing import Any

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


def add_repeatable(group: Any, flag: str, metavar: str, meaning: str) -> None:
    """Add an option that may be given several times, and whose values are collected in a list."""
    group.add_argument(flag, action="append", metavar=metavar, help=f"{meaning}; may be repeated")
