"""A file of finished replicates: a line of JSON that describes the work, and then one for each."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, Self

from lmte.errors import DataError
from lmte.runtime.files import require_writable, write_atomically, writing

FORMAT = 1
# JSON has no such numbers, so they are written as text. Older checkpoints hold them bare.
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


class Checkpoint:
    """With no path, it keeps the records in memory only."""

    def __init__(self, path: str | os.PathLike[str] | None, identity: dict[str, Any]) -> None:
        self.records: dict[int, dict[str, Any]] = {}
        self._file: BinaryIO | None = None
        if path is None:
            return
        path = Path(path).expanduser()
        self._path = path
        header = _line({"lmte": "checkpoint", "format": FORMAT, "work": identity})
        with writing(path):
            if not path.is_file() or path.stat().st_size == 0:
                write_atomically(path, header.decode())
            complete = self._read(path, _parsed(header))
            require_writable(path, in_place=True)
            # A line cut short by a kill is the only damage that appending can leave.
            os.truncate(path, complete)
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115 (closed by __exit__)

    def _read(self, path: Path, header: dict[str, Any]) -> int:
        content = path.read_bytes()
        complete = content.rfind(b"\n") + 1
        first, *lines = content[:complete].splitlines() or [b""]
        found = _parsed(first)
        if found.get("lmte") != "checkpoint":
            raise DataError(
                f"{path} is not an lmte checkpoint, and was left alone. Give the checkpoint a new name."
            )
        if found.get("format") != FORMAT:
            raise DataError(
                f"{path} is a checkpoint of format {found.get('format')}, from a newer lmte. Upgrade lmte."
            )
        if _strict(found) != _strict(header):
            theirs = found["work"] if isinstance(found.get("work"), dict) else {}
            differing = ", ".join(
                key for key, value in header["work"].items() if _strict(theirs.get(key)) != _strict(value)
            )
            raise DataError(
                f"{path} is the checkpoint of other work (it differs in: {differing}), and was left alone. "
                "Give a new name."
            )
        for position, line in enumerate(lines, start=2):
            entry = _parsed(line)
            if not isinstance(entry.get("replicate"), int) or not isinstance(entry.get("result"), dict):
                raise DataError(
                    f"{path}, line {position}, is damaged. Delete that line, and its replicate will be run "
                    "again."
                )
            self.records[entry["replicate"]] = entry["result"]
        return complete

    def add(self, number: int, record: dict[str, Any]) -> None:
        self.records[number] = record
        if self._file is not None:
            with writing(self._path):
                line = _line({"replicate": number, "result": record})
                # A full disk first shows as a write that stops short.
                while line:
                    line = line[self._file.write(line) :]
                os.fsync(self._file.fileno())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file is not None:
            self._file.close()


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(_strict(entry), allow_nan=False).encode() + b"\n"


def _strict(value: Any) -> Any:
    return _mapped(json.loads(json.dumps(value, default=_plain)), _as_text)


def work_in(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    """What a checkpoint says of its work; nothing if there is no such checkpoint."""
    try:
        with open(Path(path or "").expanduser(), "rb") as file:
            work = _parsed(file.readline()).get("work")
    except OSError:
        return {}
    return work if isinstance(work, dict) else {}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _as_text(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _as_number(value: Any) -> Any:
    return _NOT_FINITE.get(value, value)


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list) else change(value)


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = _mapped(json.loads(line), _as_number)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
