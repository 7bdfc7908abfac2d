"""Writing files so that a crash never leaves half of one."""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path

from lmte.errors import LmteError


def write_atomically(path: str | os.PathLike[str], text: str, encoding: str = "utf-8") -> None:
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise LmteError(f"Cannot write {path}: it is not an ordinary file. Give the name of a file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "x", encoding=encoding, newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise LmteError(
            f"Cannot write {path}: {error.strerror}. Check the folder and its permissions."
        ) from None
    finally:
        if temporary.exists():
            temporary.unlink()
