"""Show the days of sampling on a line, with the periods marked, so that a wrong gap can be seen at once."""

from __future__ import annotations

import datetime
from itertools import groupby

from lmte.data.groups import provenance_of
from lmte.output.describe import counted

_WIDTH = 96
_MOST_LISTED = 12


def periods_of_days(data: object) -> dict[int, list[datetime.date]]:
    """Return the days of sampling in each period, which is empty if the data were read without dates."""
    by_period = sorted(provenance_of(data).days, key=lambda entry: entry[::-1])
    return {k: [day for day, _ in days] for k, days in groupby(by_period, key=lambda entry: entry[1])}


def timeline_text(data: object) -> str:
    """Return a line with a mark for each day, a line with the periods' spans, and their dates."""
    if not (periods := periods_of_days(data)):
        return ""
    first, last = (extreme(map(extreme, periods.values())) for extreme in (min, max))
    step = (last - first).days // _WIDTH + 1  # the days in one character

    def place(day: datetime.date) -> int:
        return (day - first).days // step

    marks, spans = (["."] * (place(last) + 1), [" "] * (place(last) + 1))
    for k, days in periods.items():
        for day in days:
            marks[place(day)] = "|"
        start, end = place(days[0]), place(days[-1])
        spans[start : end + 1] = str(k % 10) + "-" * (end - start)
    lines = [
        f"Days of sampling, {first} to {last} (one character is {counted(step, 'day')}; below, the last "
        "digit of each period)",
        f"  {''.join(marks)}",
        f"  {''.join(spans).rstrip()}",
    ]
    for k, days in list(periods.items())[:_MOST_LISTED]:
        until = f" to {days[-1]}, {counted(len(days), 'day')} sampled" if len(days) > 1 else ""
        lines.append(f"  Period {k}: {days[0]}{until}")
    if len(periods) > _MOST_LISTED:
        lines.append(f"  and {len(periods) - _MOST_LISTED} more")
    return "\n".join(lines)
