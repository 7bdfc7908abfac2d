"""A progress line for a fit that turns out to be long."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 2.0


def is_watched() -> bool:
    """Whether a person sees standard error: it is a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    def __init__(self) -> None:
        self._began = self._shown = time.monotonic()
        self._bar: Any = None
        self.stage = ""

    def show(self, text: str) -> None:
        now = time.monotonic()
        if now - self._began < QUIET_SECONDS or (self._bar is not None and now - self._shown < 0.2):
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(bar_format="{desc}", leave=False)
        self._shown = now
        self._bar.set_description_str(f"Fitting, {now - self._began:.0f} s: {self.stage}{text}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show what `report` is told, once the work has lasted a while, and wipe the line however it ends."""
    line = _Line() if is_watched() else None
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line is not None:
            line.close()


def begin(stage: str) -> None:
    """Put `stage` before the reports that follow."""
    if (line := _line.get()) is not None:
        line.stage = stage


def report(template: str, *values: Any) -> None:
    if (line := _line.get()) is not None:
        line.show(template.format(*values))
