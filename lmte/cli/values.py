"""Parse the values of options, and declare the options that can be repeated."""

from __future__ import annotations

from typing import Any

from lmte.errors import ModelError


def value_of(text: str) -> Any:
    """Parse text as a number if it is one, and otherwise return it stripped."""
    try:
        return float(text)
    except ValueError:
        return text.strip()


def assignments(
    entries: list[str] | None, option: str, form: str = "NAME=VALUE, such as p=0.4"
) -> list[tuple[str, str]]:
    """Split each NAME=VALUE entry of an option into its name and its value."""
    for entry in entries or ():
        if "=" not in entry:
            raise ModelError(f"{option} has {entry!r}. Write {form}.")
    return [(name.strip(), value) for name, value in (entry.split("=", 1) for entry in entries or ())]


def add_repeatable(group: Any, flag: str, metavar: str, meaning: str) -> None:
    """Add an option that may be given several times, and whose values are collected in a list."""
    group.add_argument(flag, action="append", metavar=metavar, help=f"{meaning}; may be repeated")
