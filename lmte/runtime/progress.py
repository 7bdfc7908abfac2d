"""Progress: a bar for many fits, and a line for one that turns out to be long."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any

from lmte.runtime.threads import is_worker, stop_if_abandoned

QUIET_SECONDS = 2.0


def is_watched() -> bool:
    """Whether a person sees standard error: it is a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    def __init__(self) -> None:
        self._began = self._shown = time.monotonic()
        self._bar: Any = None
        self._lock = threading.Lock()

    def show(self, text: str) -> None:
        with self._lock:
            now = time.monotonic()
            if now - self._began < QUIET_SECONDS or (self._bar is not None and now - self._shown < 0.2):
                return
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(bar_format="{desc}", leave=False)
            self._shown = now
            self._bar.set_description_str(f"Fitting, {now - self._began:.0f} s: {text}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_line: ContextVar[_Line | None] = ContextVar("line", default=None)
_stage = ContextVar("stage", default="")
_silenced = ContextVar("silenced", default=False)


@contextmanager
def progress_bar(total: int, progress: bool | None, unit: str, done: int = 0) -> Iterator[Any]:
    """Something to `update`. Where it is not shown, neither is the progress of the fits that it counts."""
    if is_watched() if progress is None else progress:
        from tqdm.auto import tqdm

        with tqdm(total=total, initial=done, unit=unit, delay=0 if progress else 1, leave=False) as bar:
            yield bar
        return
    token = _silenced.set(True)
    try:
        yield SimpleNamespace(update=lambda: None)
    finally:
        _silenced.reset(token)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show what `report` is told, once the work has lasted a while, and wipe the line however it ends."""
    if _line.get() is not None or _silenced.get() or is_worker() or not is_watched():
        yield
        return
    line = _Line()
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        line.close()


@contextmanager
def stage(words: str) -> Iterator[None]:
    """Put `words` before this thread's reports."""
    token = _stage.set(words)
    try:
        yield
    finally:
        _stage.reset(token)


def report(template: str, *values: Any) -> None:
    """Long work calls this at each step, and so this is also where a thread learns that it is to stop."""
    stop_if_abandoned()
    if (line := _line.get()) is not None:
        line.show(_stage.get() + template.format(*values))
