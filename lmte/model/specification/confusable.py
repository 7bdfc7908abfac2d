"""A user can say which batch marks can be taken for each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lmte.errors import ModelError


def checked_confusable(table: Any, misidentification: bool) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Return each mark with the others that it can be read as. A pair of names goes both ways."""
    if isinstance(table, Mapping):
        table = [(mark, [value] if isinstance(value, str) else value) for mark, value in table.items()]
    read_as: dict[str, set[str]] = {}
    for entry in table if isinstance(table, list | tuple) else () if table is None else [None]:
        mark, others = entry if isinstance(entry, list | tuple) and len(entry) == 2 else (None, None)
        names: list[Any] = [mark, *(others if isinstance(others, list | tuple | set) else [others])]
        if not all(isinstance(name, str) for name in names) or mark in names[1:] or len(names) < 2:
            raise ModelError(
                f"confusable={table!r} is not understood. Give pairs of different marks by name, such as "
                "[('red', 'pink')], or what each can be read as, such as {'pink': ['red']}."
            )
        read_as.setdefault(names[0], set()).update(names[1:])
        if isinstance(others, str):
            read_as.setdefault(others, set()).add(names[0])
    if read_as and not misidentification:
        raise ModelError("confusable needs misidentification=True. Give that, or leave confusable out.")
    return tuple((mark, tuple(sorted(others))) for mark, others in sorted(read_as.items()))
