"""The use of batch marks that some data show, in words and as a chart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lmte.data import BatchCounts, Data, columns_of, group_names, samples_of
from lmte.data.batch import accounts_of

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


def protocol_words(samples: Sequence[object]) -> str:
    """Empty for the paper's protocol, and for data that are not batch counts."""
    batches = [sample for sample in samples if isinstance(sample, BatchCounts)]
    words = dict.fromkeys(phrase for batch in batches for phrase in _phrases(batch))
    return "; ".join(words)


def _phrases(batch: BatchCounts) -> list[str]:
    accounts, phrases = accounts_of(batch), []
    if not accounts.has_batch_by_period and (marks := int(accounts.joining.any(axis=1).sum())):
        periods = [len(set(columns_of(batch).period_of[row > 0])) for row in accounts.joining]
        reused = ", given in more than one period" if marks == 1 else ", some given in more than one period"
        phrases.append(f"{marks} mark{'s' * (marks != 1)}" + reused * (max(periods) > 1))
    if introduced_abundance := int(np.count_nonzero(batch.introduced)):
        phrases.append(
            f"{introduced_abundance} release{'s' * (introduced_abundance > 1)} of introduced animals"
        )
    if batch.remarked.any():
        phrases.append("recaptures re-marked")
    if batch.lost.any() and not (batch.marked.any() or batch.unmarked.any() or accounts.released.any()):
        phrases.append("the whole catch removed")
    elif accounts.removes_recaptures:
        phrases.append("every recapture removed")
    for kept, followed, time in batch.retention_trial:
        phrases.append(
            f"a trial kept {kept} of {followed} marks" + f" for {time:g} units of time" * (time != 1)
        )
    return phrases


def protocol_chart(data: Data) -> str:
    """A row for each mark, and what happened to it on each occasion. Empty if there are no batch marks."""
    charts, used = [], set()
    for group, sample in zip(group_names(data), samples_of(data)):
        if isinstance(sample, BatchCounts):
            rows = _rows(sample)
            used |= set("".join(cell for _, cells in rows for cell in cells))
            charts.append("\n".join([f"Group {group}"] * (group is not None) + _lines(sample, rows)))
    key = "\n".join(f"  {symbol}  {meaning}" for symbol, meaning in _KEY.items() if symbol in used)
    return "Protocol\n" + "\n\n".join([*charts, key]) if charts else ""


def _rows(batch: BatchCounts) -> list[tuple[str, list[str]]]:
    accounts, skipped = accounts_of(batch), columns_of(batch).effort == 0
    remarking = batch.remarked.any(axis=0)

    def cells(events: dict[str, np.ndarray]) -> list[str]:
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


def _lines(batch: BatchCounts, rows: list[tuple[str, list[str]]]) -> list[str]:
    period_of = columns_of(batch).period_of
    starts = np.diff(period_of, prepend=-1) > 0
    heads = [("period", [str(k + 1) * bool(first) for k, first in zip(period_of, starts)])]
    if not batch.pooled and not starts.all():
        heads.append(("occasion", [str(j + 1) for size in batch.design.occasions for j in range(size)]))
    table = heads + rows
    margin = max(len(name) for name, _ in table) + 2
    width = max(len(cell) for _, cells in table for cell in cells) + 1
    lines, step = [], max((_WIDTH - margin) // width, 10)
    for first in range(0, len(period_of), step):
        lines += [""] * bool(first) + [
            f"  {name:<{margin}}{''.join(cell.ljust(width) for cell in cells[first : first + step])}".rstrip()
            for name, cells in table
        ]
    hidden = int(accounts_of(batch).joining.any(axis=1).sum()) - _MOST_BATCHES
    return lines + [f"  ... and {hidden} more marks"] * (hidden > 0)
