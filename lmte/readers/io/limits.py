"""Limit the size of the input. Each limit is checked before the memory is taken."""

from __future__ import annotations

from lmte.errors import TooLargeError

MAX_BYTES = 100_000_000
MAX_CELLS = 30_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 5000


def require_size(*, cells: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Raise `TooLargeError` if a table would have too many cells, rows or columns."""
    limits = {"cells": (cells, MAX_CELLS), "rows": (rows, MAX_ROWS), "columns": (columns, MAX_COLUMNS)}
    for what, (found, limit) in limits.items():
        if found > limit:
            raise TooLargeError(
                f"The table is past the limit of {limit:,} {what}. Give histories as one `ch` column, each "
                "distinct history once with its frequency."
            )
