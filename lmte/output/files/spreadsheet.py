"""Write tables as CSV, so that a spreadsheet does not turn their labels into numbers, dates or formulas."""

from __future__ import annotations

import os
import re
from typing import Any

import pandas as pd

from lmte.errors import DataError
from lmte.runtime.files import write_atomically

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Text that a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_CONVERTED = re.compile(
    r"\s*[=+\-@'#].*|[\t\r].*|(?![1-9]\d{0,14}$|0$)[\d.][\d\s.,:/%eE+-]*|true|false"
    rf"|(?:\d+[ -]?)?{_MONTH}[ -]?\d+|\d+[ -]?{_MONTH}",
    re.IGNORECASE | re.DOTALL,
)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write one of lmte's tables as CSV, atomically.

    Unlike `DataFrame.to_csv`, this puts an apostrophe before a label such as =A1, 007 or 3-4, so that a
    spreadsheet keeps it as text. `lmte.read` removes the apostrophe again.
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            "write_csv takes a table such as fit.estimates or comparison.table, not a "
            f"{type(table).__name__}."
        )
    text = csv_text(table)
    # Excel reads UTF-8 as such only after a byte-order mark.
    write_atomically(path, text, "utf-8" if text.isascii() else "utf-8-sig")


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as the text that `write_csv` writes."""
    flat = table.reset_index(drop=all(name is None for name in table.index.names))
    return flat.apply(_guarded_column).rename(columns=_guarded).to_csv(index=False, lineterminator="\n")


def _guarded(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would convert."""
    return f"'{value}" if isinstance(value, str) and _CONVERTED.fullmatch(value) else value


def _guarded_column(column: pd.Series) -> pd.Series:
    return column if pd.api.types.is_numeric_dtype(column) else column.map(_guarded)
