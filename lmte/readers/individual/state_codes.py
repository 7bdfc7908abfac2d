"""Turn the states that a file records, such as sites, into the codes of capture histories."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lmte.data import Design, calendar_of
from lmte.data.histories import moves_within_periods
from lmte.data.states import NOT_CAUGHT, UNKNOWN
from lmte.errors import DataError
from lmte.readers.table import Column, InputTable, ReadError, ReadOptions, cells, is_blank, listed, remedy
from lmte.readers.table.grid import cell_texts

SKIPPED = "."


def sorted_states(names: Iterable[str]) -> list[str]:
    """Return the distinct names in order, with pond 2 before pond 10."""

    def key(name: str) -> list[tuple[int, str]]:
        return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)]

    return sorted(set(names), key=key)


def with_clean_states(table: InputTable, options: ReadOptions) -> InputTable:
    """Return the table with one spelling for each state, and a blank where the state was not recorded."""
    if (column := table.find("state")) is None:
        return table
    options.notes.used |= {"unknown", "within"}
    unknown = {cells.normalised(name) for name in (UNKNOWN, "unknown", *(options.unknown or ()))}
    names = [
        "" if cells.normalised(name) in unknown else name
        for name in cells.parse_labels(column, options.notes)
    ]
    if NOT_CAUGHT in names:
        # As in a column `breeding` of 0s and 1s.
        options.notes.say(
            f"In a history 0 is no capture, so the states are called {column.label}0 and so on."
        )
        names = [name and column.label + name for name in names]
    return table.replacing(column, replace(column, cells=names))


def capture_codes(
    column: Column,
    states: Sequence[str],
    place: tuple[np.ndarray, np.ndarray],
    tags: Sequence[str],
    design: Design,
    options: ReadOptions,
) -> np.ndarray:
    """Return the code of each capture record, whose states are in `column`, with one state in each period.

    `place` has each record's animal and occasion, and `tags` its tag.
    """
    number = {name: code for code, name in enumerate(states, start=1)}
    codes = np.array([number.get(name, len(states) + 1) for name in column.cells], dtype=np.uint8)
    animal, period = place[0].tolist(), calendar_of(design).period_of[place[1]].tolist()
    visits: dict[tuple[int, int], list[int]] = {}
    for i in np.argsort(place[1], kind="stable").tolist():
        if codes[i] <= len(states):
            visits.setdefault((animal[i], period[i]), []).append(i)
    mixed = [rows for rows in visits.values() if len(set(codes[rows].tolist())) > 1]
    cases = [
        f"{tags[rows[0]]!r} in period {period[rows[0]] + 1} (row {listed((column.rows[i] for i in rows), 4)})"
        for rows in mixed
    ]
    _require_rule(cases, options)
    for rows in mixed:
        codes[rows] = _by_rule(codes[rows].tolist(), options)
    return codes


def with_one_state_a_period(
    matrix: np.ndarray, design: Design, rows: Sequence[int], options: ReadOptions
) -> np.ndarray:
    """Return histories in which each animal has one state in each period. `rows` are theirs in the file."""
    spans, matrix = calendar_of(design).spans, matrix.copy()
    mixed = np.argwhere(moves_within_periods(matrix, design)).tolist()
    _require_rule([f"row {rows[i]} in period {k + 1}" for i, k in mixed], options)
    for i, k in mixed:
        known = [t for t in spans[k] if 0 < matrix[i, t] <= len(design.states)]
        matrix[i, known] = _by_rule(matrix[i, known].tolist(), options)
    return matrix


def _require_rule(cases: Sequence[str], options: ReadOptions) -> None:
    """Refuse animals that are in two states within a period, unless the user gave a rule for them."""
    options.notes.used.add("within")
    if not cases:
        return
    text = f"{len(cases):,} time(s) an animal is in two states within one period: {listed(cases, 10, '; ')}."
    if options.within is None:
        raise ReadError(
            f"{text} A period is closed, so animals move only between periods. Make shorter periods, or "
            f"give each such animal one state for the period: {remedy(within='first')}, last or commonest.",
            remedy(within="first"),
        )
    options.notes.assume(f"{text} Each was given its {options.within} state throughout that period.")


def _by_rule(codes: list[int], options: ReadOptions) -> int:
    """Return the state that stands for those of one animal in one period, which come in order of time."""
    commonest = Counter(codes).most_common(1)[0][0]
    return {"first": codes[0], "last": codes[-1]}.get(str(options.within), commonest)


def holds_states(column: Column) -> bool:
    """Return whether a column of histories is in letters, which can only be states."""
    texts = cell_texts(column)
    is_lettered = [bool(re.fullmatch(r"[0.?]*[A-Za-z][0A-Za-z.?]*", text)) for text in texts]
    return 2 * sum(is_lettered) > len(texts) and any(NOT_CAUGHT in text for text in texts)


def symbols_in(columns: Sequence[Column]) -> list[list[str]]:
    """Return each row's symbol on each occasion, from one column of strings or a column for each occasion."""
    if len(columns) > 1:
        for column in columns:
            if any(map(is_blank, column.cells)) and not all(map(is_blank, column.cells)):
                raise column.error(
                    next(i for i, cell in enumerate(column.cells) if is_blank(cell)),
                    "the cell is blank, so it could be no capture or no record. Write 0, a state, or ? for "
                    "a capture with no state.",
                )
        by_column = (
            [SKIPPED if is_blank(cell) else cells.plain_number(cell) or cell for cell in c.cells]
            for c in columns
        )
        return list(map(list, zip(*by_column)))
    texts = cell_texts(columns[0])
    has_commas = any("," in text for text in texts)
    rows = [
        [part.strip() for part in text.split(",")] if has_commas else list(text.replace(" ", ""))
        for text in texts
    ]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for i, row in enumerate(rows):
        if len(row) != width:
            raise columns[0].error(
                i,
                f"{texts[i][:60]!r} has {len(row)} occasions, not {width}. Correct it; if a spreadsheet "
                "dropped its leading zeros, keep the column as text.",
            )
    return rows


def states_and_codes(symbols: list[list[str]], options: ReadOptions) -> tuple[list[str], np.ndarray]:
    """Return the states that some histories name, and their matrix of codes. A skipped occasion is 0."""
    options.notes.used.add("unknown")
    found, unknown = {symbol for row in symbols for symbol in row}, {UNKNOWN, *(options.unknown or ())}
    if absent := sorted(unknown - found - {UNKNOWN}):
        raise ReadError(
            f"No history has the code {absent[0]!r}. Correct unknown= (--unknown).", remedy(unknown=None)
        )
    states = sorted_states(found - unknown - {NOT_CAUGHT, SKIPPED})
    if not states:
        raise DataError("No capture has a state. Check the codes, and unknown= (--unknown).")
    if len({name.casefold() for name in states}) < len(states):
        options.notes.assume(
            f"Codes that differ only in case were taken for different states: {listed(states, 20)}."
        )
    options.notes.say(
        f"The codes are states: {listed(states, 30)}. One that means a capture with no state needs --unknown."
    )
    code = {name: i for i, name in enumerate(states, start=1)} | dict.fromkeys(unknown, len(states) + 1)
    return states, np.array([[code.get(symbol, 0) for symbol in row] for row in symbols], dtype=np.uint8)
