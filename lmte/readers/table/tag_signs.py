"""Tell by its content whether a column holds tags, and not measurements or the numbers of the rows."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lmte.readers.table.grid import Column, is_blank

_DATE = re.compile(r"\b(?:19|20)\d\d-\d\d-\d\d\b|\b\d\d?[/.]\d\d?[/.](?:19|20)\d\d\b")


def avoids_repeats(column: Column, when: Sequence[object]) -> bool:
    """Say whether a column's values recur on one occasion less than by chance, as no measurement's would."""

    def pairs(keys: list[object]) -> int:
        return sum(math.comb(count, 2) for count in Counter(keys).values())

    filled = [(cell, t) for cell, t in zip(column.cells, when) if not is_blank(cell)]
    share_of_pairs = pairs([t for _, t in filled]) / math.comb(len(filled), 2)
    observed, expected = pairs(list(filled)), pairs([cell for cell, _ in filled]) * share_of_pairs
    # Chernoff's bound on the lower tail of a Poisson count.
    log_tail = observed - expected + (observed * math.log(expected / observed) if observed else 0)
    return observed < expected / 4 and log_tail < math.log(0.01)


def has_dates_within(column: Column) -> bool:
    """Say whether most of a column's filled cells hold a date, alone or in a list."""
    filled = [cell for cell in column.cells if not is_blank(cell)]
    return 2 * sum(bool(_DATE.search(cell)) for cell in filled) > len(filled)


def numbers_the_rows(column: Column) -> bool:
    """Say whether a column has a number for each row, throughout or afresh on each page.

    Tags that repeat would need fewer numbers than there are rows, and would not come back in order.
    """
    if not all(re.fullmatch(r"\d{1,9}", cell) for cell in column.cells):
        return False
    numbers = np.array(column.cells, dtype=np.int64)
    follows, starts_again = np.diff(numbers) == 1, numbers[1:] == numbers[0]
    is_paged = len(numbers) > 10 and (follows | starts_again).all() and follows.mean() > 0.8
    return bool(is_paged or len(numbers) <= np.ptp(numbers) + 1 <= 1.05 * len(numbers))
