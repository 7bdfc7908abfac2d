"""Read capture histories, given as a column of strings or as a column for each occasion."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lmte.data import Data, Histories, Records, TwoMarkHistories
from lmte.data.by_state.stages import without_states
from lmte.data.design import MAX_OCCASIONS
from lmte.data.histories import tagged
from lmte.errors import DataError, TooLargeError
from lmte.readers.individual import fates
from lmte.readers.individual.state_codes import (
    holds_states,
    states_and_codes,
    symbols_in,
    with_one_state_a_period,
)
from lmte.readers.schedule.occasion_headings import (
    CODES,
    are_numbered,
    grouped_by_stem,
    occasion_columns,
    schedule_from_headings,
)
from lmte.readers.table import (
    Column,
    InputTable,
    Notes,
    ReadError,
    ReadOptions,
    cells,
    first_true,
    is_blank,
    remedy,
    roles,
)
from lmte.readers.table.grid import cell_texts

_AS_TEXT = (
    "Keep the column as text (in pandas, dtype={'ch': str}), entering the histories again if need be, or "
    "give a column for each occasion."
)


def string_column(table: InputTable) -> Column | None:
    """Return the column of history strings such as 0110, or None if there is none.

    That is the column `ch`, or else a first column of such strings that has no heading or stands alone.
    """
    first = table.columns[0]
    n_coded = sum(bool(re.fullmatch(r"[0-4.]{2,}", cell)) for cell in cell_texts(first))
    others = table.columns[1:]
    bare = 2 * n_coded > len(table) and not (len(others) > 1 and all(map(roles.holds_counts, others)))
    return table.find("ch") or (first if bare and (not table.has_header or len(table.columns) == 1) else None)


def read_histories(table: InputTable, options: ReadOptions) -> Data:
    """Read a table with a row for each history, in groups if there are any."""
    column, starts = string_column(table), None
    has_states = options.kind == "multistate" or (
        options.kind is None and column is not None and holds_states(column)
    )
    if column is not None:
        used, occasions, strings = (
            [column],
            None,
            column.cells if has_states else checked_strings(column, options),
        )
    else:
        used = _numbered_columns(table) if has_states else []
        used = used or occasion_columns(table, options.design.n_occasions if options.design else None)
        if not used:
            raise DataError(
                "There are no histories in it. Name their column (columns= or --column ch=NAME), or give a "
                "column of 0s and 1s for each occasion. For a row for each capture, give --kind records."
            )
        used, occasions, starts = schedule_from_headings(used, table.has_header, options)
        strings = ["".join(row) for row in zip(*(c.cells if has_states else _codes(c) for c in used))]
    roles.note_roles(table, options, "ch", "count", "lost", "id")
    rest = table.without(used).besides("count", "lost", "id")
    frequency, lost = table.find("count"), table.find("lost")
    unheaded = [other for other in rest if not other.heading]
    numeric = [other for other in unheaded if 2 * sum(map(_is_whole, other.cells)) > len(table)]
    if not table.has_header and numeric and frequency is None and "count" not in options.columns:
        rest.remove(frequency := numeric[0])
        options.notes.assume(
            f"{frequency.opening} was taken to hold frequencies. If it is a label, give --column freq=none."
        )
    _note_doubtful_rows(table, strings, [] if frequency else rest, options.notes)
    counts = cells.parse_counts(frequency, signed=True) if frequency else np.ones(len(table), dtype=np.int64)
    counts = np.where(fates.losses(lost), -np.abs(counts), counts) if lost else counts
    labels = {other.label: cells.parse_animal_labels(other, options.notes) for other in rest}
    if has_states:
        records = build_state_histories(counts, used, occasions, labels, options, starts)
    else:
        records = build_histories(strings, counts, used, occasions, labels, options, starts)
    if (ids := table.find("id")) is not None:
        records = tagged(records, ids.cells)
    factors = options.group_columns(table)
    for factor in factors:
        if (i := first_true([not level for level in labels.get(factor.label, ())])) is not None:
            raise factor.error(
                i,
                f"this history has no {factor.label}. Fill it in, or leave such rows out with "
                f"{factor.exclusion([])}.",
                factor.exclusion([]),
            )
    names = [factor.label for factor in factors]
    note_labels(sorted(set(labels) - set(names)), options.notes)
    return records.by(*names) if names else records


def _numbered_columns(table: InputTable) -> list[Column]:
    """Return the longest series of columns whose headings differ only in their numbers."""
    series = grouped_by_stem(table.having(None))
    return max((columns for columns in series if are_numbered(columns)), key=len, default=[])


def _is_whole(cell: str) -> bool:
    return re.fullmatch(r"[-+−]?\d+([.,]0+)?", cell) is not None


def _note_doubtful_rows(
    table: InputTable, strings: list[str], unexplained: list[Column], notes: Notes
) -> None:
    """Warn of signs that a row is not one animal: unnamed frequencies, or a repeated tag.

    `unexplained` has the columns that could hold frequencies, since none is known to.
    """
    if len(set(strings)) == len(strings):
        for column in unexplained:
            if all(cell.isdecimal() for cell in column.cells) and set(column.cells) - {"0", "1"}:
                notes.assume(
                    f"Each row was taken for one animal, and {column} for a label. If it holds "
                    f"frequencies, give {column.role_option('freq')}, with a row for each group."
                )
    if (identity := table.find("id")) is not None:
        name, count = Counter(identity.cells).most_common(1)[0]
        if count > 1 and not is_blank(name):
            notes.assume(f"{identity.opening} repeats {name!r}. Each row was taken for another animal.")


def _codes(column: Column) -> list[str]:
    """Parse one occasion's column as capture codes. A wholly blank one gives ".", for skipped."""
    if all(map(is_blank, column.cells)):
        return ["."] * len(column.cells)
    found = [CODES.get(cell) or CODES.get(cell.casefold(), "") for cell in column.cells]
    if "" in found:
        cell = column.cells[i := found.index("")]
        blank = "the cell is blank, so it could be no capture or no record"
        cause = blank if is_blank(cell) else f"{cell!r} is not a capture code"
        raise column.error(i, f"{cause}. Write 0 or 1, or up to 4 for two marks.")
    return found


def checked_strings(column: Column, options: ReadOptions) -> list[str]:
    """Return a column's history strings, after checking their codes and their length."""
    strings = [text.replace(" ", "") for text in cell_texts(column)]
    width = max(map(len, strings))
    if width > MAX_OCCASIONS:
        raise TooLargeError(
            f"A history has {width:,} occasions, and the limit is {MAX_OCCASIONS:,}. Pool occasions, or "
            "split the study."
        )
    for i, text in enumerate(strings):
        if re.fullmatch(r"\d([.,]\d+)?[eE]\+?\d+", text):
            raise column.error(
                i,
                f"a spreadsheet turned this history into the number {text}, and its digits are lost. "
                f"{_AS_TEXT}",
            )
        if not re.fullmatch(r"[0-4.]+", text):
            raise column.error(
                i,
                f"{text[:60]!r} is not a history. Use 0 and 1, up to 4 for two marks, and . for a skipped "
                "occasion.",
            )
    padded = any(text.startswith("0") for text in strings)
    if padded:
        width = Counter(map(len, strings)).most_common(1)[0][0]
    elif options.design:
        width = options.design.n_occasions
    for i, text in enumerate(strings):
        if len(text) < width and not padded:
            raise column.error(
                i,
                f"{text!r} has {len(text)} occasions, not {width}, and no history starts with 0: a "
                f"spreadsheet seems to have dropped the leading zeros. {_AS_TEXT}",
            )
        if len(text) != width:
            raise column.error(
                i, f"{text!r} has {len(text)} occasions, not {width}. Correct it, or the design."
            )
    return strings


def build_histories(
    strings: list[str],
    counts: np.ndarray,
    source: Sequence[Column],
    occasions: Sequence[int] | None,
    labels: dict[str, list[str]],
    options: ReadOptions,
    starts: list[int] | None = None,
) -> Records:
    """Make histories or two-mark histories from strings of codes and their signed frequencies.

    `source` is the column of strings, or the columns of the occasions, and places any error in the file. A
    negative frequency counts animals lost on their last capture. `occasions` and `starts` have each period's
    number of occasions and first day, if the file gives them.
    """
    text = np.frombuffer("".join(strings).encode(), dtype=np.uint8).reshape(len(strings), -1)
    dots = text == ord(".")
    if (partly_skipped := dots & ~dots.all(axis=0)).any():
        i, t = np.argwhere(partly_skipped)[0]
        raise source[0].error(
            i,
            f"occasion {t + 1} is '.' here but not in every history. An occasion is skipped for all animals "
            "or for none.",
        )
    matrix = np.where(dots, 0, text - ord("0"))
    if (empty := first_true(~matrix.any(axis=1) & (counts != 0))) is not None:
        raise source[0].error(
            empty, "this history has no capture. Remove the row: animals never seen are estimated."
        )
    sizes = occasions or options.period_sizes(matrix.shape[1])
    pairs = [(k, j) for k, size in enumerate(sizes, start=1) for j in range(1, size + 1)]
    skipped = [pairs[t] for t in np.flatnonzero(dots[0])]
    if skipped:
        options.notes.assume(
            f"No history has an entry for (period, occasion) {skipped[:10]}, which was taken to be skipped."
        )
    design = options.make_design(sizes, starts=starts, skipped=skipped)
    if options.kind == "histories" and (matrix > 1).any():
        options.notes.assume(
            f"The codes {np.unique(matrix[matrix > 1]).tolist()} were counted as captures, like 1. The "
            f"first is in row {source[0].rows[np.argwhere(matrix > 1)[0, 0]]}."
        )
        matrix = np.minimum(matrix, 1)
    is_two_mark = options.kind == "two-mark" or (matrix > 1).any()
    try:
        return (TwoMarkHistories if is_two_mark else Histories)(matrix, design, counts, labels=labels)
    except DataError as error:
        # The data's checks count histories, but the user needs the row of the file.
        rows = source[0].rows
        message = re.sub(r"^History (\d+)", lambda m: f"The history in row {rows[int(m[1]) - 1]}", str(error))
        if is_two_mark and options.kind is None:
            mend = remedy(kind="multistate")
            raise ReadError(f"{message} If the codes are sites or states, give {mend}.", mend) from None
        raise DataError(message) from None


def build_state_histories(
    counts: np.ndarray,
    source: Sequence[Column],
    occasions: Sequence[int] | None,
    labels: dict[str, list[str]],
    options: ReadOptions,
    starts: list[int] | None = None,
) -> Records:
    """Make histories from the states in `source`. The arguments are those of `build_histories`."""
    symbols = symbols_in(source)
    states, matrix = states_and_codes(symbols, options)
    # Whether each animal was caught gives the design, and is checked as for any histories.
    seen = ["".join(symbol if symbol in ("0", ".") else "1" for symbol in row) for row in symbols]
    given = options.design and without_states(options.design)
    plain = build_histories(
        seen, counts, source, occasions, {}, replace(options, design=given, covariates=None), starts
    ).design
    design = options.make_design(plain.occasions, starts=starts, skipped=plain.skipped, states=states)
    return Histories(
        with_one_state_a_period(matrix, design, source[0].rows, options), design, counts, labels=labels
    )


def note_labels(labels: list[str], notes: Notes) -> None:
    """Note which columns were kept as labels of animals."""
    if labels:
        notes.say(
            f"Kept as labels: {', '.join(labels)}. A formula takes one as groups, or as a covariate if it is "
            "a measurement. groups= or --groups makes groups of it."
        )
