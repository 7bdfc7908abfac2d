"""A file of finished replicates: a line of JSON that describes the work, and then one for each."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, BinaryIO, Self

from lmte.errors import DataError
from lmte.files import write_atomically

FORMAT = 1


class Checkpoint:
    """With no path, it keeps the records in memory only."""

    def __init__(self, path: str | os.PathLike[str] | None, identity: dict[str, Any]) -> None:
        self.records: dict[int, dict[str, Any]] = {}
        self._file: BinaryIO | None = None
        if path is None:
            return
        path = Path(path).expanduser()
        header = json.dumps({"lmte": "checkpoint", "format": FORMAT, "work": identity}, default=_plain)
        if not path.is_file() or path.stat().st_size == 0:
            write_atomically(path, header + "\n")
        complete = self._read(path, json.loads(header))
        self._file = open(path, "ab", buffering=0)  # noqa: SIM115 (closed by __exit__)
        # A line cut short by a kill is the only damage that appending can leave.
        self._file.truncate(complete)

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
        if found != header:
            theirs = found.get("work", {})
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

    def add(self, number: int, record: dict[str, Any]) -> None:
        self.records[number] = record
        if self._file is not None:
            self._file.write(json.dumps({"replicate": number, "result": record}).encode() + b"\n")
            os.fsync(self._file.fileno())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file is not None:
            self._file.close()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}
