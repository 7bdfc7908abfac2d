"""Chart how each batch mark was used on each occasion."""

from __future__ import annotations

from itertools import compress

import numpy as np

from lmte.data import BatchCounts, Data, StateCounts, columns_of, group_names, samples_of
from lmte.data.batch import accounts_of
from lmte.data.by_state.stages import stage_columns
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.data.handling import as_batch
from lmte.data.histories import staged

_WIDTH, _MOST_BATCHES = 90, 40
_KEY = {
    "M": "given to unmarked animals",
    "I": "on introduced animals",
    "R": "given to recaptures",
    "o": "caught and released as they were",
    "x": "caught and not released",
    ">": "caught and re-marked",
    ".": "in use, but not caught",
    "-": "not sampled",
}


def protocol_chart(data: Data) -> str:
    """Return a chart of what happened to each mark on each occasion, or nothing without batch marks."""
    charts, used = [], set()
    for group, sample in zip(group_names(data), samples_of(data)):
        if not isinstance(sample, BatchCounts | StateCounts) or isinstance(sample, StratifiedCounts):
            continue
        whose, batch = [] if group is None else [f"Group {group}"], staged(sample)
        rows = _rows(batch)
        used |= set("".join(cell for _, cells in rows for cell in cells))
        for code, state in enumerate(sample.design.states or [None]):
            heading = ", ".join(whose + ([] if state is None else [f"State {state}"]))
            shown = rows
            if state is not None:
                is_there = stage_columns(sample.design, sample.pooled)[0] == code
                shown = [(name, list(compress(cells, is_there))) for name, cells in rows]
            charts.append((heading and f"{heading}\n") + _chart(as_batch(sample), shown))
    key = "\n".join(f"  {symbol}  {meaning}" for symbol, meaning in _KEY.items() if symbol in used)
    return "Protocol\n" + "\n\n".join([*charts, key]) if charts else ""


def _rows(batch: BatchCounts) -> list[tuple[str, list[str]]]:
    """Return each mark's name, and the symbols of `_KEY` that apply to it in each column."""
    accounts, skipped = accounts_of(batch), columns_of(batch).effort == 0
    remarking = batch.remarked.any(axis=0)

    def cells(events: dict[str, np.ndarray]) -> list[str]:
        """Return, for each column, the symbols of the events that happened in it."""
        return ["".join(symbol for symbol in events if events[symbol][c]) for c in range(len(skipped))]

    rows = []
    for k in np.flatnonzero(accounts.joining.any(axis=1))[:_MOST_BATCHES]:
        events = {
            "-": skipped,
            ".": accounts.in_use[k] & ~skipped & (batch.recaptured[k] == 0),
            "o": accounts.released[k] * ~remarking,
            ">": accounts.released[k] * remarking,
            "x": batch.lost_recaptured[k],
            "R": batch.remarked[k],
            "M": batch.given[k],
            "I": batch.introduced[k],
        }
        rows.append((batch.names[k], cells(events)))
    if batch.unmarked.any() or batch.lost.any():
        rows.append(("unmarked", cells({"-": skipped, "o": batch.unmarked, "x": batch.lost})))
    return rows


def _chart(batch: BatchCounts, rows: list[tuple[str, list[str]]]) -> str:
    """Lay the rows out under their periods and occasions, in as many blocks as the page's width needs."""
    period_of = columns_of(batch).period_of
    starts = np.diff(period_of, prepend=-1) > 0
    heads = [("period", [str(k + 1) if first else "" for k, first in zip(period_of, starts)])]
    if not batch.pooled and not starts.all():
        heads.append(("occasion", [str(j + 1) for size in batch.design.occasions for j in range(size)]))
    table = heads + rows
    margin = max(len(name) for name, _ in table) + 2
    width = max(len(cell) for _, cells in table for cell in cells) + 1
    padded = [(f"  {name:<{margin}}", [cell.ljust(width) for cell in cells]) for name, cells in table]
    step = max((_WIDTH - margin) // width, 10)
    chart = "\n\n".join(
        "\n".join((label + "".join(cells[first : first + step])).rstrip() for label, cells in padded)
        for first in range(0, len(period_of), step)
    )
    hidden = int(accounts_of(batch).joining.any(axis=1).sum()) - _MOST_BATCHES
    return f"{chart}\n  ... and {hidden} more marks" if hidden > 0 else chart
