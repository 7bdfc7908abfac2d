"""Draw the days of sampling, with the periods that they were read as."""

from __future__ import annotations

from typing import Any

from lmte.data import Data
from lmte.errors import DataError
from lmte.output.plots.style import COLOURS, axes_for
from lmte.output.timeline import periods_of_days

_MOST_NUMBERED = 20


def days(data: Data, ax: Any = None) -> Any:
    """Draw a mark for each day of sampling, under a bar for each period. The data must have been
    read with dates.
    """
    if not (periods := periods_of_days(data)):
        raise DataError("These data have no dates to draw. Read them from a file with a column of dates.")
    ax = axes_for(ax)
    from matplotlib.dates import ConciseDateFormatter

    every = len(periods) // _MOST_NUMBERED + 1
    for n, (k, dates) in enumerate(periods.items()):
        colour = COLOURS[n % 2]
        ax.vlines(dates, 0, 1, color=colour, linewidth=1)
        ax.plot([dates[0], dates[-1]], [1.2, 1.2], color=colour, linewidth=3, marker="s", markersize=2)
        if n % every == 0:
            ax.text(dates[0] + (dates[-1] - dates[0]) / 2, 1.35, str(k), ha="center", fontsize="small")
    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.spines["left"].set_visible(False)
    ax.set(ylim=(0, 1.7), xlabel="Date")
    ax.set_yticks([0.5, 1.25], ["Days", "Periods"])
    ax.tick_params(axis="y", length=0)
    return ax
