"""Printing that never costs the work: a command goes on to write its files, and keeps its exit status."""

from __future__ import annotations

import os
import sys
from typing import TextIO


def show(text: str, end: str = "\n") -> None:
    _write(sys.stdout, text + end)


def complain(text: str) -> None:
    _write(sys.stderr, text + "\n")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    # A label that the console cannot show is spelled out.
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except BrokenPipeError:
        # The reader of a pipe, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
