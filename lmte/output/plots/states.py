"""Draw movement between states, and abundance by state."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from lmte.data.by_state.stratified import RELEASE, is_stratified, strata_of
from lmte.errors import LmteWarning, ModelError
from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.derived.prediction import predict
from lmte.inference.derived.state_abundance import abundance_by_state
from lmte.model.specification.model import Model
from lmte.output.plots.style import (
    COLOURS,
    axes_for,
    draw_intervals,
    joined,
    literal,
    whole_ticks,
    with_legend,
)

# Arrows between more states than this cannot be told apart.
_MOST_NODES = 6
_RADIUS = 0.24


def movement(fit: FitRecord, ax: Any = None) -> Any:
    """Draw the probability of each move, averaged over times and groups.

    A few states are circles, with an arrow for each move whose width is its probability. Many states, and the
    strata of a run, are a shaded matrix.
    """
    with warnings.catch_warnings():
        # The fit's warnings already say what is confounded.
        warnings.simplefilter("ignore", LmteWarning)
        table = predict(fit, "psi", {}, "wald")["estimate"]
    states, ax = list(fit.data.design.states), axes_for(ax)
    psi = table.groupby(["state", "to_state"]).mean().unstack().reindex(index=states, columns=states)
    if is_stratified(fit.data.design):
        rows, columns = strata_of(fit.data.design)
        strata = psi.iloc[: len(rows), len(rows) :].set_axis(rows).set_axis(columns, axis=1)
        return _matrix(strata, ax, "Released in", "Passed in")
    return _arrows(psi, ax) if len(states) <= _MOST_NODES else _matrix(psi, ax, "From", "To")


def _arrows(psi: pd.DataFrame, ax: Any) -> Any:
    """Draw the states around a circle, each with its probability of staying, and the moves between them."""
    from matplotlib.patches import Circle

    # Places are complex numbers, so that a product with 1j turns a direction to its left.
    places = -np.exp(-2j * np.pi * np.arange(len(psi)) / len(psi))
    centred = {"ha": "center", "va": "center", "fontsize": "small"}
    for i, (state, here) in enumerate(zip(psi.index, places)):
        colour = COLOURS[i % len(COLOURS)]
        ax.add_patch(
            Circle((here.real, here.imag), _RADIUS, facecolor="white", edgecolor=colour, linewidth=2)
        )
        ax.text(here.real, here.imag, f"{literal(state)}\n{psi.iloc[i, i]:.2f}", **centred)
        for j, there in enumerate(places):
            if j == i or not (probability := float(psi.to_numpy()[i, j])) >= 0.0005:
                continue
            along = (there - here) / abs(there - here)
            start, end = here + along * (_RADIUS + 0.07j), there - along * (_RADIUS - 0.07j)
            style = {
                "arrowstyle": "-|>",
                "color": colour,
                "linewidth": 0.6 + 9 * probability,
                "joinstyle": "miter",
            }
            ax.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=style)
            label = start + 0.35 * (end - start) + 0.13j * along
            ax.text(
                label.real,
                label.imag,
                f"{probability:.{2 if probability >= 0.01 else 3}f}",
                color=colour,
                **centred,
            )
    margin = 1.3 * _RADIUS
    ax.set(xlim=(places.real.min() - margin, places.real.max() + margin), aspect="equal")
    ax.set_ylim(places.imag.min() - margin, places.imag.max() + margin)
    ax.set_axis_off()
    return ax


def _matrix(psi: pd.DataFrame, ax: Any, down: str, across: str) -> Any:
    """Draw the probabilities as shades, with the state left down the side and that reached across."""
    image = ax.imshow(psi.to_numpy(float), cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=r"Movement, $\psi$")
    _named_ticks(ax.yaxis, list(psi.index))
    _named_ticks(ax.xaxis, list(psi.columns))
    ax.set(xlabel=across, ylabel=down)
    return ax


def _named_ticks(axis: Any, names: list[str]) -> None:
    """Label an axis with at most eight of the names, which stand at 0, 1 and so on."""
    shown = range(0, len(names), -(-len(names) // 8))
    is_crowded = axis.axis_name == "x" and len(shown) * max(map(len, names)) > 40
    style = {"rotation": 30, "ha": "right"} if is_crowded else {}
    axis.set_ticks(shown, [literal(names[i]) for i in shown], **style)


def state_abundance(fit: FitRecord, ax: Any = None) -> Any:
    """Draw the animals available in each state by period, or a run by stratum, with 95% intervals."""
    if not isinstance(fit.model, Model) or not fit.data.design.states:
        raise ModelError("These data have no states. Name their column with states= (--states).")
    columns = {"available": "estimate", "available_lower": "lower", "available_upper": "upper"}
    table = abundance_by_state(fit).rename(columns=columns | {"confounded": "doubtful"}).reset_index()
    ax = axes_for(ax)
    if is_stratified(fit.data.design):
        # The run is best shown where it is cut most finely.
        rows, recoveries = strata_of(fit.data.design)
        is_by_release = len(rows) > len(recoveries)
        points = table[table["state"].str.startswith(RELEASE) == is_by_release]
        draw_intervals(ax, points.assign(x=range(len(points))), 0, 1, "", line="-")
        _named_ticks(ax.xaxis, rows if is_by_release else recoveries)
        ax.set(xlabel=f"{'Release' if is_by_release else 'Recovery'} stratum", ylabel="Animals passing")
    else:
        series = table.groupby([name for name in ("group", "state") if name in table], sort=False)
        for i, (names, points) in enumerate(series):
            draw_intervals(
                ax, points.assign(x=points["period"]), i, len(series), joined(*map(str, names)), line="-"
            )
        whole_ticks(ax, "Period")
        ax.set_ylabel("Animals available")
    ax.set_ylim(bottom=0)
    return with_legend(ax)
