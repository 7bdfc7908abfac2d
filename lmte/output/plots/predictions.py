"""Predictions against a covariate."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lmte.errors import ModelError
from lmte.output.plots.figures import draw_intervals
from lmte.output.plots.style import COLOURS, TITLES, axes_for, joined, literal, with_legend

_LINES = ("-", "--", ":", "-.")


def prediction(table: pd.DataFrame, ax: Any = None) -> Any:
    """A table from `predict`, against its first variable, with a series for each value of the others."""
    if not isinstance(table, pd.DataFrame) or "family" not in table.attrs:
        raise ModelError("Give the table of a prediction, such as fit.predict('phi', rain='range').")
    ax, flat, (against, *others) = axes_for(ax), table.reset_index(), table.index.names
    varying = [name for name in others if flat[name].nunique() > 1]
    series = list(flat.groupby(varying, sort=False)) if varying else [((), flat)]
    places = list(dict.fromkeys(flat[against]))
    smooth = pd.api.types.is_float_dtype(flat[against]) and len(places) > 2
    for i, (levels, rows) in enumerate(series):
        name = joined(*map(_setting, varying, levels))
        if smooth:
            rows, colour = rows.sort_values(against), COLOURS[i % len(COLOURS)]
            ax.fill_between(
                rows[against], rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0
            )
            ax.plot(
                rows[against], rows["estimate"], _LINES[i % len(_LINES)], color=colour, label=literal(name)
            )
        else:
            points = rows.assign(x=rows[against].map(places.index), doubtful=False)
            draw_intervals(ax, points, i, len(series), name)
            ax.set_xticks(range(len(places)), [literal(_spelt(place)) for place in places])
            ax.set_xlim(-0.5, len(places) - 0.5)
    held = joined(*(_setting(name, flat[name].iloc[0]) for name in others if name not in varying))
    family = table.attrs["family"]
    ax.set(xlabel=literal(f"{against}, with {held}" if held else against), ylabel=TITLES.get(family, family))
    ax.set_ylim(bottom=0)
    return with_legend(ax)


def _spelt(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _setting(name: Any, value: Any) -> str:
    return f"{name} = {_spelt(value)}"
