"""All figures share these colours, titles, axes and legends."""

from __future__ import annotations

import textwrap
from typing import Any

import pandas as pd

from lmte.errors import LmteError

SIZE = (6.0, 3.9)
# Okabe and Ito's colours, each with a marker of its own so that grey print works too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPXh"
TITLES = {
    "N": "Superpopulation size, $N$",
    "phi": r"Survival, $\phi$",
    "phi_away": "Survival while away",
    "gamma": r"Entry, $\gamma$",
    "alpha": r"Temporary emigration, $\alpha$",
    "alpha_caught": "Temporary emigration after capture",
    "beta": r"Return, $\beta$",
    "p": "Capture probability, $p$",
    "arrival": "Arrival within the period",
    "stay": "Staying to the next occasion",
    "psi": r"Movement, $\psi$",
    "entry_state": "Share of the entrants in each state",
    "state_known": "Probability that the state is recorded",
}

DOUBTFUL = "open: confounded or weak"
_MADE_HERE = "lmte"
# The characters across a legend, and the inches that each of its lines takes.
_LEGEND_WIDTH, _LINE = 64, 0.19


def axes_for(ax: Any) -> Any:
    """Return the given axes, or new ones for None, without their top and right edges."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise LmteError("Plots need matplotlib. Run `pip install matplotlib`.") from None
        ax = new_axes(pyplot.figure(), SIZE)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def new_axes(figure: Any, size: tuple[float, float]) -> Any:
    """Return axes on a figure that is marked as lmte's, and so may grow to hold its legend."""
    figure.set(size_inches=size, layout_engine="constrained", gid=_MADE_HERE)
    return figure.subplots()


def series_style(i: int) -> dict[str, str]:
    """Return the colour and the marker of series i."""
    return {"color": COLOURS[i % len(COLOURS)], "marker": _MARKERS[i % len(_MARKERS)]}


def draw_intervals(ax: Any, points: pd.DataFrame, i: int, count: int, name: str, line: str = "") -> None:
    """Draw series i of `count` as points with intervals, shifted sideways so that the series stay apart."""
    x, style = points["x"].to_numpy() + min(0.7 / count, 0.16) * (i - (count - 1) / 2), series_style(i)
    estimate, lower, upper = points[["estimate", "lower", "upper"]].to_numpy(float).T
    ax.vlines(x, lower, upper, color=style["color"], linewidth=1.1)
    ax.plot(x, estimate, linestyle=line, linewidth=0.8, markersize=4.5, label=literal(name), **style)
    if (doubtful := points["doubtful"].to_numpy(bool)).any():
        hollow = {"markersize": 4.5, "markerfacecolor": "white"}
        ax.plot(x[doubtful], estimate[doubtful], linestyle="", **hollow, **style)
        ax.plot([], [], "o", color="0.3", label=DOUBTFUL, **hollow)


def whole_ticks(ax: Any, label: str) -> None:
    """Label the x axis, and put its ticks on whole numbers."""
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set_xlabel(label)


def with_legend(ax: Any) -> Any:
    """Put a legend above the axes if any series has a label, and return the axes."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(sorted(zip(labels, handles), key=lambda entry: entry[0] == DOUBTFUL))
    if entries:
        texts = [textwrap.fill(label, _LEGEND_WIDTH) for label in entries]
        columns = min(max(_LEGEND_WIDTH // (max(map(len, texts)) + 8), 1), 4)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
        ax.legend(entries.values(), texts, ncols=columns, frameon=False, fontsize="small", **place)
        if ax.figure.get_gid() == _MADE_HERE:
            lines = sum(text.count("\n") + 1 for text in texts) // columns
            ax.figure.set_figheight(ax.figure.get_figheight() + _LINE * max(lines - 1, 0))
    return ax


def joined(*parts: str) -> str:
    """Return the parts that are not empty, with commas between them."""
    return ", ".join(part for part in parts if part)


def literal(text: str) -> str:
    """Escape a user's label, which matplotlib would read as mathematics, or hide for its underscore."""
    return (f" {text}" if text.startswith("_") else text).replace("$", r"\$")
