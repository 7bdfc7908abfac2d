"""Find all that is wrong with a file at once, by reading on past each fault."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lmte.data import Data
from lmte.errors import DataError
from lmte.readers.dispatch import understand
from lmte.readers.io.sources import sources_in
from lmte.readers.table import Notes, ReadError, listed

# Each attempt reads the file again, so large files get fewer.
_MOST_ATTEMPTS, _FEWEST_ATTEMPTS, _MOST_BYTES = 25, 4, 50e6


class Diagnosis(NamedTuple):
    """The faults of a file, with the reading that remains once they are mended or their rows left out."""

    faults: list[ReadError]
    arguments: dict[str, Any]  # of `read`, with every remedy
    reading: tuple[Data, Notes] | None  # None if the search could not go on to the end


def diagnose(source: Any, arguments: Mapping[str, Any]) -> Diagnosis:
    """Read a source, and at each refusal take its remedy, or else leave out its row, and read again."""
    faults: list[ReadError] = []
    arguments, omitted = dict(arguments), frozenset[int]()
    for _ in range(_attempts(source)):
        try:
            data, notes = understand(source, **arguments, omitted=omitted)
        except DataError as error:
            fault = error if isinstance(error, ReadError) else ReadError(str(error))
            if str(fault) in map(str, faults):
                break
            if faults and fault.rows and fault.remedy is None and _cause(fault) == _cause(faults[-1]):
                # The fault lies in the text of the cell, so the rows that have it need no attempt each.
                rows = listed(sorted(fault.rows), 8)
                faults[-1] = ReadError(
                    f"{faults[-1]} So too, it seems, in row {rows}.", None, faults[-1].rows
                )
                omitted |= set(fault.rows)
                continue
            faults.append(fault)
            if fault.remedy is not None:
                arguments = fault.remedy.applied_to(arguments)
            elif fault.rows:
                omitted |= {fault.rows[0]}
            else:
                break
        else:
            for adopted in notes.adopted:
                arguments = adopted.applied_to(arguments)
            return Diagnosis(faults, arguments, (data, notes))
    return Diagnosis(faults, arguments, None)


def _cause(fault: ReadError) -> str:
    """Return a fault's message without the number of its row."""
    return str(fault).replace(f"Row {fault.rows[0]}, ", "", 1) if fault.rows else str(fault)


def _attempts(source: Any) -> int:
    """Return how many times a source may be read. A pipe can be read only once."""
    paths = [Path(one).expanduser() for one in sources_in(source) if isinstance(one, str | Path)]
    if not all(path.is_file() for path in paths):
        return 1
    size = sum(path.stat().st_size for path in paths)
    return max(_FEWEST_ATTEMPTS, min(_MOST_ATTEMPTS, int(_MOST_BYTES / max(size, 1))))
