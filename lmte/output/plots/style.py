"""What all figures share."""

from __future__ import annotations

from typing import Any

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
}
FAMILIES = tuple(TITLES)[1:]
DOUBTFUL = "open: confounded or weak"


def axes_for(ax: Any) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise LmteError("Plots need matplotlib. Run `pip install matplotlib`.") from None
        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def series_style(i: int) -> dict[str, str]:
    return {"color": COLOURS[i % len(COLOURS)], "marker": _MARKERS[i % len(_MARKERS)]}


def whole_ticks(ax: Any, label: str) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set_xlabel(label)


def with_legend(ax: Any) -> Any:
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(sorted(zip(labels, handles), key=lambda entry: entry[0] == DOUBTFUL))
    if entries:
        ax.legend(
            entries.values(),
            entries,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
        )
    return ax


def joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def literal(text: str) -> str:
    """A user's label, which matplotlib would otherwise read as mathematics, or hide for its underscore."""
    return " " * text.startswith("_") + text.replace("$", r"\$")
