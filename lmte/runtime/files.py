"""Files are written so that a crash never leaves half of one."""

from __future__ import annotations

import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lmte.errors import LmteError


def resolved(path: str | os.PathLike[str]) -> Path:
    """Return the real path with symbolic links followed, so that a write does not replace a link."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise LmteError(f"{path!r} is not the name of a file. Give a path.")
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn an OSError during a write into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise LmteError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder and its permissions."
        ) from None


def require_writable(path: str | os.PathLike[str], in_place: bool = False) -> None:
    """Raise now the error that a write would raise later.

    A file that is appended to `in_place` needs no temporary file beside it.
    """
    target = resolved(path)
    with writing(path):
        exists = _require_replaceable(path, target)
        if not (exists and in_place):
            tempfile.TemporaryFile(dir=target.parent).close()


def _require_replaceable(path: str | os.PathLike[str], target: Path) -> bool:
    """Raise an error unless the target may be written, and say whether it exists.

    Renaming over it would not heed its permissions, so they are checked here.
    """
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return False
    if not stat.S_ISREG(mode):
        raise LmteError(f"Cannot write {path}: it is not an ordinary file. Give the name of a file.")
    if not mode & 0o222 or not os.access(target, os.W_OK):
        raise LmteError(f"Cannot write {path}: it is read-only. Give another name, or make it writable.")
    return True


def write_atomically(path: str | os.PathLike[str], content: str | bytes, encoding: str = "utf-8") -> None:
    """Write content to a temporary file and rename that to `path`, keeping the permissions of any
    old file.
    """
    target = resolved(path)
    temporary = target.parent / f".{uuid.uuid4().hex}.tmp"
    with writing(path):
        exists = _require_replaceable(path, target)
        try:
            with open(temporary, "xb") as file:
                file.write(content.encode(encoding) if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if exists:
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            with suppress(OSError):
                temporary.unlink()
