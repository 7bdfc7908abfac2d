"""Which columns of a field sheet are batches, and in which period each was marked."""

from __future__ import annotations

import re

import numpy as np

from lmte.errors import DataError
from lmte.readers.table import Column, Notes, Options, Table, cells, is_blank

NUMBERED = re.compile(r"(?:batch|b|recap|recaptures)?_?(\d{1,3})")
_COLOURS = re.compile(
    "red|orange|yellow|green|blue|purple|violet|pink|brown|black|white|grey|gray|cyan|magenta|turquoise"
    "|lime|gold|silver|rot|gelb|grün|blau|weiss|schwarz|rouge|jaune|vert|bleu|blanc|noir|rose|rosa|rojo"
    "|amarillo|verde|azul|blanco|negro|naranja|rosso|giallo|blu"
)


def _is_named(column: Column) -> bool:
    return column.name.startswith("batch") or any(map(_COLOURS.fullmatch, column.name.split("_")))


def has_batch_columns(table: Table) -> bool:
    """Beside these, a column such as `recaptures` is only their sum."""
    return any(
        (_is_named(column) or NUMBERED.fullmatch(column.name))
        and all(map(cells.looks_like_count, column.cells))
        for column in table.having(None)
    )


def find_batch_columns(
    columns: list[Column],
    possible: np.ndarray,
    marked: np.ndarray,
    colours: dict[str, set[int]],
    options: Options,
) -> dict[int, Column]:
    """Each period's batch.

    `possible` says where it can be recaptured, and `marked` whether it has animals. `colours` has the
    periods in which each was given, if the sheet says.
    """
    needed = np.flatnonzero(possible.any(axis=1)).tolist()
    numbered = [
        (int(match[1]) - 1, column) for column in columns if (match := NUMBERED.fullmatch(column.name))
    ]
    if numbered:
        batches = dict(numbered)
        for k, column in numbered:
            if batches[k] is not column or not 0 <= k < len(possible):
                raise DataError(
                    f"{column.subject} is a second column for its batch, or is not among the "
                    f"{len(possible)} periods. Number each batch by the period in which it was marked."
                )
        if missing := set(needed) - batches.keys():
            k = min(missing)
            raise DataError(
                f"There is no column for batch {k + 1}, which could have been recaptured. Add batch{k + 1}."
            )
        return batches
    stated = {
        min(given): column
        for column in columns
        if len(given := colours.get(column.name.removeprefix("batch_"), set())) == 1
    }
    if stated and stated.keys() >= set(needed):
        _mention(stated, options.notes, is_guess=False)
        return stated
    named = list(filter(_is_named, columns))
    whole = [column for column in columns if all(map(cells.looks_like_count, column.cells))]
    candidates = [named, whole] if named else [whole, columns]
    for found in candidates:
        for periods in (list(range(len(possible))), np.flatnonzero(marked).tolist(), needed):
            if len(found) == len(periods):
                batches, certain = _in_marking_order(found, periods, possible)
                _mention(batches, options.notes, is_guess=not (found is named and certain))
                return batches
    raise DataError(
        f"lmte takes one batch for each period. The sheet needs a column for each of {len(needed)}, but "
        f"which of {[column.title for column in columns]} they are is not clear. Name them batch1, batch2, "
        "... or batch_red, batch_blue, ..., in marking order."
    )


def _mention(batches: dict[int, Column], notes: Notes, is_guess: bool) -> None:
    order = ", ".join(f"{batches[k].title} (period {k + 1})" for k in sorted(batches))
    notes.say(f"The batches are {order}.", is_guess)


def _in_marking_order(
    columns: list[Column], periods: list[int], possible: np.ndarray
) -> tuple[dict[int, Column], bool]:
    """The column of each period, and whether no other order fits the sheet as well.

    A batch has counts only where it can be recaptured, and blanks only where it cannot. The columns stay in
    their order unless that contradicts this.
    """
    blank = np.array([[is_blank(cell) for cell in column.cells] for column in columns])
    zero = np.array([[cells.is_zero(cell) for cell in column.cells] for column in columns])
    counted, can = (~blank & ~zero).astype(int), possible[periods].astype(int)
    # A row that is blank throughout was skipped, and shows nothing.
    faults = counted @ (1 - can).T + (blank & ~blank.all(axis=0)).astype(int) @ can.T
    if not faults.trace():
        return dict(zip(periods, columns)), True
    # Of the orders that fit, the likeliest has the fewest zeros between marking and the first count.
    waiting = (np.cumsum(counted, axis=1) == 0).astype(int) @ can.T
    from scipy.optimize import linear_sum_assignment  # slow to import

    _, chosen = linear_sum_assignment(faults * 1e12 + waiting**2)
    fit = faults[:, chosen]
    if fit.trace():
        return dict(zip(periods, columns)), True
    swappable = (fit == 0) & (fit.T == 0)
    return {periods[k]: column for k, column in zip(chosen, columns)}, bool(swappable.sum() == len(columns))
