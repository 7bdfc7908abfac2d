"""Progress is shown as a bar for many fits, and as a line of text for one fit that turns out to be long."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any

from lmte.runtime.threads import is_worker, stop_if_abandoned

QUIET_SECONDS = 2.0


def is_watched() -> bool:
    """Say whether a person sees standard error, because it is a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    """This line of text appears once the work has lasted `QUIET_SECONDS`, and is then rewritten in place."""

    def __init__(self) -> None:
        self._began = self._shown = time.monotonic()
        self._bar: Any = None
        self._lock = threading.Lock()

    def show(self, text: str) -> None:
        """Rewrite the line, at most five times a second."""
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
        """Wipe the line, if it was ever shown."""
        if self._bar is not None:
            self._bar.close()


_line: ContextVar[_Line | None] = ContextVar("line", default=None)
_stage = ContextVar("stage", default="")
_silenced = ContextVar("silenced", default=False)


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable a value for the length of a `with` block."""
    before = variable.get()
    try:
        variable.set(value)
        yield
    finally:
        variable.set(before)


@contextmanager
def progress_bar(total: int, progress: bool | None, unit: str, done: int = 0) -> Iterator[Any]:
    """Yield a bar with an `update` method. If it is hidden, so is the progress of the fits that it counts."""
    if is_watched() if progress is None else progress:
        from tqdm.auto import tqdm

        with tqdm(total=total, initial=done, unit=unit, delay=0 if progress else 1, leave=False) as bar:
            yield bar
    else:
        with _holding(_silenced, True):
            yield SimpleNamespace(update=lambda: None)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show what `report` is told, once the work has lasted a while, and wipe the line however it ends."""
    if _line.get() is not None or _silenced.get() or is_worker() or not is_watched():
        yield
    else:
        with closing(_Line()) as line, _holding(_line, line):
            yield


def stage(words: str) -> AbstractContextManager[None]:
    """Put `words` before this thread's reports, for the length of a `with` block."""
    return _holding(_stage, words)


def report(template: str, *values: Any) -> None:
    """Show a step of some long work, or end this thread's piece of it if another piece has failed."""
    stop_if_abandoned()
    if (line := _line.get()) is not None:
        line.show(_stage.get() + template.format(*values))
