"""A checkpoint is a file of finished replicates, from which interrupted work resumes.

Its first line of JSON describes the work, and each later line holds one replicate.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, BinaryIO, Self

from lmte.errors import DataError
from lmte.runtime.files import require_writable, write_atomically, writing

FORMAT = 1
JsonDict = dict[str, Any]


class Checkpoint:
    """The `records` of finished replicates, by number. With no path they are kept in memory only.

    `identity` describes the work, so that the checkpoint of other work is refused.
    """

    def __init__(self, path: str | os.PathLike[str] | None, identity: JsonDict) -> None:
        self.records: dict[int, JsonDict] = {}
        self._file: BinaryIO | None = None
        if path is None:
            return
        self._path = path = Path(path).expanduser()
        header = _line({"lmte": "checkpoint", "format": FORMAT, "work": identity})
        with writing(path):
            if not path.is_file() or path.stat().st_size == 0:
                write_atomically(path, header.decode())
            complete = self._read(path, _parsed(header))
            require_writable(path, in_place=True)
            # A line cut short by a kill is the only damage that appending can leave.
            os.truncate(path, complete)
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115 (closed by __exit__)

    def _read(self, path: Path, header: JsonDict) -> int:
        """Read the records if the file has this `header`, and return the length of its complete lines."""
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
        # As text NaN equals itself, which as a number it does not.
        found, header = strict_json([found, header], nan="NaN")
        if found != header:
            theirs = found["work"] if isinstance(found.get("work"), dict) else {}
            differing = ", ".join(key for key, value in header["work"].items() if theirs.get(key) != value)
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

    def add(self, number: int, record: JsonDict) -> None:
        """Keep a finished replicate, and return only once it is on the disk."""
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


def strict_json(value: Any, nan: str | None = None) -> Any:
    """Return a value in the types of strict JSON: infinities become text, and NaN becomes `nan`."""
    text = json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else list(item))
    return json.loads(text, parse_constant=lambda name: nan if name == "NaN" else name)


def _line(entry: JsonDict) -> bytes:
    """Return an entry as one line of the file."""
    return json.dumps(strict_json(entry, nan="NaN")).encode() + b"\n"


def work_in(path: str | os.PathLike[str] | None) -> JsonDict:
    """Return a checkpoint's description of its work, which is empty if there is no such checkpoint."""
    try:
        with open(Path(path or "").expanduser(), "rb") as file:
            work = _parsed(file.readline()).get("work")
    except OSError:
        return {}
    return work if isinstance(work, dict) else {}


def _with_numbers(value: Any) -> Any:
    """Turn NaN and the infinities from text back into numbers. A checkpoint may hold them bare, too."""
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_numbers(item) for item in value]
    return float(value) if value in ("NaN", "Infinity", "-Infinity") else value


def _parsed(line: bytes) -> JsonDict:
    """Return the object on a line, or an empty one if the line is damaged."""
    try:
        entry = _with_numbers(json.loads(line))
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
