"""Draw estimates, abundance and predictions, of one fit or several."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import calendar_of, group_names
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.errors import ModelError
from lmte.fitting.record.fit_record import FitRecord, effective_model
from lmte.inference.selection.averaging import AverageRecord
from lmte.inference.selection.ranking import Ranking, distinct_names
from lmte.model.hmm.state_space import StateSpace
from lmte.model.specification.model import Model, require_choice, type_of
from lmte.model.specification.names import family_of
from lmte.model.specification.parameter_types import lifelong, periods
from lmte.observation.plan import make_plan
from lmte.output.plots.diagnostics import residuals
from lmte.output.plots.states import movement, state_abundance
from lmte.output.plots.style import (
    COLOURS,
    TITLES,
    axes_for,
    draw_intervals,
    joined,
    literal,
    series_style,
    whole_ticks,
    with_legend,
)

_LINES = ("-", "--", ":", "-.")
_OF_ONE_FIT = {"residuals": residuals, "movement": movement, "abundance_by_state": state_abundance}


def estimates(
    fits: FitRecord | Ranking | Iterable[FitRecord] | Mapping[str, FitRecord],
    family: str = "phi",
    ax: Any = None,
) -> Any:
    """Draw a family's estimates and 95% intervals by period or occasion, for one or several models.

    A family that does not vary over time, such as "N", is drawn by model. An open marker is a value that is
    confounded or determined mostly by the penalty.
    """
    named = _named_fits(fits)
    available = dict.fromkeys(family_of(name) for fit in named.values() for name in fit.estimates.index)
    require_choice("The family to plot", family, tuple(name for name in available if name != "product"))
    first = next(iter(named.values()))
    # Of several models, the first may lack the family.
    model = next(fit.model for fit in named.values() if family in map(family_of, fit.estimates.index))
    is_custom = not isinstance(first.model, Model) or not isinstance(model, Model)
    if is_custom or family == "slope" or (parameter := type_of(model, family)).indices is lifelong:
        return _by_model(named, family, axes_for(ax))
    series: dict[str, pd.DataFrame] = {}
    for name, fit in named.items():
        series |= _series(name if len(named) > 1 else "", fit, family)
    ax, design = axes_for(ax), first.data.design
    by_occasion = not (parameter.by_interval or parameter.indices is periods or _state_space(first).by_period)
    for i, (name, points) in enumerate(series.items()):
        draw_intervals(ax, points, i, len(series), name)
    if by_occasion and 1 < design.n_periods < design.n_occasions:
        spans = [(k, span) for k, span in enumerate(calendar_of(design).spans, start=1) if span]
        for _, span in spans[1:]:
            ax.axvline(span.start + 0.5, color="0.85", linewidth=0.8, zorder=0)
        shown = spans[:: math.ceil(len(spans) / 15)]
        ax.set_xticks([(span.start + span.stop + 1) / 2 for _, span in shown], [k for k, _ in shown])
        ax.set_xlabel("Period, with its occasions in order")
    else:
        unit = "Occasion" if by_occasion else "Period"
        whole_ticks(ax, "Interval after period" if parameter.by_interval else unit)
    ax.set_ylabel(TITLES.get(family, family))
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    return with_legend(ax)


def abundance(
    fits: FitRecord | Ranking | AverageRecord | Iterable[FitRecord] | Mapping[str, FitRecord], ax: Any = None
) -> Any:
    """Draw the expected abundance by period, with 95% intervals.

    One model shows the animals available and those alive. Several show only those available.
    """
    named: Mapping[str, Any] = {"The average": fits} if isinstance(fits, AverageRecord) else _named_fits(fits)
    series = {}
    for name, fit in named.items():
        table = fit.abundance
        if table.empty:
            raise ModelError(
                f"{name} estimates no abundance: it is conditional or custom. Plot a family such as 'phi'."
            )
        both = len(named) == 1 and not np.allclose(table["available"], table["alive"])
        kinds = ("available", "alive") if both else ("available",)
        for group, rows in table.groupby(level=0, sort=False) if table.index.nlevels > 1 else [("", table)]:
            for kind in kinds:
                columns = {kind: "estimate", f"{kind}_lower": "lower", f"{kind}_upper": "upper"}
                points = rows.rename(columns=columns)
                key = joined(name if len(named) > 1 else "", str(group), kind if both else "")
                series[key] = points.assign(x=rows.index.get_level_values("period"), doubtful=False)
    ax = axes_for(ax)
    for i, (name, points) in enumerate(series.items()):
        draw_intervals(ax, points, i, len(series), name, line="-")
    whole_ticks(ax, "Period")
    ax.set_ylabel("Animals" if len(named) == 1 else "Animals available")
    ax.set_ylim(bottom=0)
    return with_legend(ax)


def plot_fits(fits: Any, what: str | None, ax: Any) -> Any:
    """Draw what `Fit.plot` does. Residuals, movement and abundance by state are of the first fit."""
    first = next(iter(_named_fits(fits).values()))
    if what is None and isinstance(first.data, StratifiedCounts):
        what = "abundance_by_state"
    elif what is None:
        what = "abundance" if len(first.abundance) else "p" if isinstance(first.model, Model) else "residuals"
    if what in _OF_ONE_FIT:
        return _OF_ONE_FIT[what](first, ax)
    return abundance(fits, ax) if what == "abundance" else estimates(fits, what, ax)


def _named_fits(fits: Any) -> Mapping[str, FitRecord]:
    """Return a fit, several fits or a ranking as a mapping from names to fits."""
    if isinstance(fits, Ranking | Mapping):
        return fits.fits if isinstance(fits, Ranking) else fits
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if not listed or not all(isinstance(fit, FitRecord) for fit in listed):
        raise ModelError(
            f"Cannot plot a {type(fits).__name__} here. Give a fit, a list of fits or a comparison."
        )
    return dict(zip(distinct_names(effective_model(fit) for fit in listed), listed))


def _flagged_rows(fit: FitRecord, family: str) -> pd.DataFrame:
    """Return a family's estimates, with `doubtful` true of those that get an open marker."""
    flags = fit.estimability
    table = fit.estimates.assign(doubtful=flags["confounded"] | flags["mostly_penalty"] | (not fit.converged))
    return table[[family_of(name) == family for name in table.index]]


def _state_space(fit: FitRecord) -> StateSpace:
    return make_plan(fit.data, fit.model, "auto", "auto", fit.settings.conditional).space


def _series(model: str, fit: FitRecord, family: str) -> dict[str, pd.DataFrame]:
    """Return a table of points for each group and level, by its label in the legend.

    `model` is the name that leads each label. The column `x` is the period or occasion, and a value that
    covers several times is drawn at each.
    """
    design, groups, space = fit.data.design, group_names(fit.data), _state_space(fit)
    points: dict[str, dict[int, Any]] = {}
    # The row for the whole family comes first, so that rows for single values overwrite it.
    for name, row in sorted(_flagged_rows(fit, family).iterrows(), key=lambda item: item[0] != family):
        cells = space.named_cells(name, groups)
        shared = len({cell.group for cell in cells}) == len(groups)
        for cell in cells:
            group, at, levels = cell
            by_period = len(at) == 1 or space.by_period
            x = at[0] if by_period else calendar_of(design).spans[at[0] - 1].start + at[1]
            if not space.is_skipped(family, cell, design) and not space.is_unobserved(family, at):
                points.setdefault(joined(model, "" if shared else str(groups[group]), *levels), {})[x] = row
    return {name: pd.DataFrame(list(by_x.values())).assign(x=list(by_x)) for name, by_x in points.items()}


def _by_model(named: Mapping[str, FitRecord], family: str, ax: Any) -> Any:
    """Draw a family's estimates one under another, labelled by their model."""
    rows = {
        joined(model, "" if name == family else str(name)): row
        for model, fit in named.items()
        for name, row in _flagged_rows(fit, family).iterrows()
    }
    for y, row in enumerate(rows.values()):
        ax.hlines(y, row["lower"], row["upper"], color=COLOURS[0])
        ax.plot(row["estimate"], y, markerfacecolor="white" if row["doubtful"] else None, **series_style(0))
    ax.set_yticks(range(len(rows)), [textwrap.fill(literal(name), 30) for name in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=TITLES.get(family, literal(family)))
    return ax


def prediction(table: pd.DataFrame, ax: Any = None) -> Any:
    """Draw a table from `predict` against its first variable, with a series for each value of the rest."""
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
            x = rows[against]
            ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0)
            ax.plot(x, rows["estimate"], _LINES[i % len(_LINES)], color=colour, label=literal(name))
        else:
            points = rows.assign(x=rows[against].map(places.index), doubtful=False)
            draw_intervals(ax, points, i, len(series), name)
            ax.set_xticks(range(len(places)), [literal(_value_text(place)) for place in places])
            ax.set_xlim(-0.5, len(places) - 0.5)
    held = joined(*(_setting(name, flat[name].iloc[0]) for name in others if name not in varying))
    family = table.attrs["family"]
    ax.set(xlabel=literal(f"{against}, with {held}" if held else against), ylabel=TITLES.get(family, family))
    ax.set_ylim(bottom=0)
    return with_legend(ax)


def _value_text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _setting(name: Any, value: Any) -> str:
    """Return a variable with its value, such as "sex = F"."""
    return f"{name} = {_value_text(value)}"
