"""Print text, JSON and previews of the data.

A failure to print never costs the work: the command goes on to write its files.
"""

from __future__ import annotations

import errno
import json
import os
import sys
from contextlib import suppress
from typing import Any, TextIO

import pandas as pd

from lmte.data import Data, Groups, samples_of
from lmte.data.histories import labels_of
from lmte.errors import printable
from lmte.inference.execution.checkpoint import strict_json
from lmte.output.text import WIDTH

# A table of counts is checked against the field sheet. Of histories, a few show the pattern.
_COUNT_ROWS, _HISTORY_ROWS = 40, 12
# The reader of a pipe, such as head, has seen enough. Windows reports that as EINVAL.
_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)
# The other errors that this command has met in printing.
_failures: list[OSError] = []


def show(text: str, end: str = "\n") -> None:
    """Print to standard output."""
    _write(sys.stdout, text + end)


def show_error(text: str) -> None:
    """Print a line to standard error."""
    _write(sys.stderr, text + "\n")


def report_lost_output() -> bool:
    """Say whether output was lost through an error since the last call, and if so print the cause."""
    # argparse prints its help without flushing it.
    show("", end="")
    if not _failures:
        return False
    cause = _failures[0].strerror or _failures[0]
    show_error(f"lmte: Cannot print the output: {cause}. Send it somewhere else.")
    _failures.clear()
    return True


def print_json(document: dict[str, Any]) -> None:
    """Print a document as strict JSON, which has no NaN."""
    show(json.dumps(strict_json(document), allow_nan=False, indent=1))


def json_rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """Return a table as a list of rows, which R's jsonlite reads as a data frame."""
    return table.reset_index(drop=all(name is None for name in table.index.names)).to_dict("records")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    # A character that the console cannot show is written as an escape.
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        if error.errno not in _CLOSED_PIPE:
            _failures.append(error)
        with suppress(OSError):
            _discard_unwritten(stream)


def _discard_unwritten(stream: TextIO) -> None:
    """Empty a stream's buffer into the null device, or Python would fail again on flushing it at exit."""
    descriptor = stream.fileno()
    with open(os.devnull, "wb") as nowhere, open(os.dup(descriptor), "wb") as original:
        try:
            os.dup2(nowhere.fileno(), descriptor)
            stream.flush()
        finally:
            os.dup2(original.fileno(), descriptor)


def preview_text(data: Data) -> str:
    """Return the first rows of the data as `lmte check` shows them, dropping labels that do not fit."""
    table = data.to_frame()
    rows = _HISTORY_ROWS if "ch" in table else _COUNT_ROWS
    factors = data.by if isinstance(data, Groups) else ()
    labels = [name for name in labels_of(samples_of(data)[0]) if name in table and name not in factors]
    shown = table.head(rows)
    # Labels that tell the animals apart are the last to go.
    for name in sorted(reversed(labels), key=lambda name: table[name].nunique() > 1):
        if len(_frame_text(shown).partition("\n")[0]) > WIDTH:
            shown = shown.drop(columns=name)
    hidden = {"row": len(table) - len(shown), "label": table.shape[1] - shown.shape[1]}
    more = [f"{n:,} more {what}{'s' if n > 1 else ''}" for what, n in hidden.items() if n]
    return _frame_text(shown) + (f"\n... and {' and '.join(more)}; --json has them all" if more else "")


def _frame_text(table: pd.DataFrame) -> str:
    return table.astype(object).where(table.notna(), "").to_string(index=False)
