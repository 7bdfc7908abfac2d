"""Which row of a grid is the header, if any is."""

from __future__ import annotations

import re
from itertools import zip_longest

from lmte.readers.table.dates import looks_like_date
from lmte.readers.table.grid import Notes, Row, is_blank, is_number, unguarded
from lmte.readers.table.vocabulary import is_known, role_of

_HEADER_SEARCH = 50


def header_and_body(rows: list[Row], notes: Notes) -> tuple[Row | None, list[Row]]:
    top = rows[:_HEADER_SEARCH]
    data = [_is_data(row) or _starts_a_series(top[i:]) for i, row in enumerate(top)]
    first_data = data.index(True) if any(data) else len(top) - 1
    known = [
        len({role_of(cell) or cell for cell in row.cells if is_known(cell)}) for row in top[: first_data + 1]
    ]
    width = len(top[first_data].cells)
    named_above = any(count and len(row.cells) >= width for count, row in zip(known[:-1], top))
    named = [i for i, count in enumerate(known) if count and not data[i]]
    if data[first_data] and _counts_upward(top[first_data].cells) and not named_above:
        position = first_data
    elif named and max(known[i] for i in named) >= min(max(known), 2):
        # A row of data may hold words such as "dead" and "N" too, but it has numbers beside them.
        position = max(named, key=lambda i: (known[i] - any(map(is_number, top[i].cells)) / 2, i))
    elif not any(data):
        position = next(i for i, row in enumerate(top) if 2 * len(row.cells) > width)
    elif first_data and 2 * len(top[first_data - 1].cells) > width:
        position = first_data - 1
    else:
        _mention_title(top, first_data, notes)
        return None, rows[first_data:]
    _mention_title(top, position, notes)
    header, body = top[position], rows[position + 1 :]
    if len(body) > 1 and (joined := _two_row_titles(header.cells, body[0].cells)):
        notes.say(f"Rows {header.number} and {body[0].number} together were taken for the header.")
        return Row(header.number, joined), body[1:]
    return header, body


def _mention_title(top: list[Row], start: int, notes: Notes) -> None:
    """Rows as wide as the table, and with numbers in them, could have been data."""
    doubtful = any(
        len(row.cells) >= len(top[start].cells) > 2 and any(map(is_number, row.cells)) for row in top[:start]
    )
    if start:
        (notes.assume if doubtful else notes.say)(
            f"The rows above row {top[start].number} were taken for a title."
        )


def _two_row_titles(upper: list[str], lower: list[str]) -> list[str]:
    """The titles, if merged headings stand over a second row of names or of occasions counted from 1."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    if bool(lower[0]) == bool(upper[0]) or not any(below and not above for above, below in pairs[1:]):
        return []
    if lower[0][:1].isdigit() or any(map(looks_like_date, lower)):
        return []
    if not any(cell[:1].isdigit() for cell in lower):
        return [below or above for above, below in pairs]
    titles, heading, position = [], "", 0
    for above, below in pairs:
        heading, position = above or heading, 1 if above else position + 1
        if heading and below not in ("", str(position)):
            return []
        titles.append(f"{heading} {below}".strip() if below else above)
    return titles


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if not is_blank(cell)]
    if len({role_of(cell) for cell in filled} - {None}) > 1:
        return False
    numeric = sum(bool(re.fullmatch(r"""(?:="|')?[-+\d][\d.,/: eE+-]*"?""", cell)) for cell in filled)
    return 2 * numeric > len(filled) or any(re.fullmatch(r"[0-4]{5,}", cell) for cell in filled)


def _starts_a_series(rows: list[Row]) -> bool:
    """Whether the first row has a date or a history where most of the rows below it have one too."""
    for j, cell in enumerate(rows[0].cells[:60]):
        for alike in (looks_like_date, _looks_like_history):
            if alike(cell):
                below = [row.cells[j] for row in rows[1:] if j < len(row.cells) and row.cells[j]]
                as_wide = 2 * len(rows[0].cells) > len(rows[-1].cells)
                if (
                    as_wide
                    and below
                    and all(map(alike, below[:3]))
                    and 2 * sum(map(alike, below)) > len(below)
                ):
                    return True
    return False


def _looks_like_history(cell: str) -> bool:
    return re.fullmatch(r"[01]{3,}|0[0-4]{2,}", unguarded(cell)) is not None


def restarting(numbers: list[int]) -> list[int]:
    """The lengths of the runs, if the numbers count from 1 several times over: 1, 2, 3, 1, 2 gives [3, 2]."""
    sizes: list[int] = []
    for number in numbers:
        if number == 1:
            sizes.append(0)
        if not sizes or number != sizes[-1] + 1:
            return []
        sizes[-1] = number
    return sizes if len(sizes) > 1 and 2 * sizes.count(1) < len(sizes) else []


def _counts_upward(cells: list[str]) -> bool:
    """Occasions headed by numbers, years or dates."""
    numbers = [cell for cell in cells if cell[:1].isdigit()]
    if len(numbers) > 2 and all(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", cell) for cell in numbers):
        return True
    if len(numbers) < 2 or not all(re.fullmatch(r"\d{1,4}([._-]\d{1,3})?", cell) for cell in numbers):
        return False
    keys = [tuple(map(int, re.findall(r"\d+", cell))) for cell in numbers]
    if restarting([key[0] for key in keys]):
        return True
    rising = all(a < b for a, b in zip(keys, keys[1:]))
    steps_of_one = len(keys[0]) == 2 or all(b[0] - a[0] == 1 for a, b in zip(keys, keys[1:]))
    return rising and (
        (keys[0][0] in (1, 2) and steps_of_one and (len(keys) > 2 or len(cells) > 2))
        or 1900 < keys[0][0] < keys[-1][0] < 2100
    )
