"""Estimates and abundance, of one fit or several."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import calendar_of, group_names
from lmte.errors import ModelError
from lmte.fitting.record.fit_record import FitRecord, effective_model
from lmte.inference.selection.averaging import AverageRecord
from lmte.inference.selection.ranking import Ranking, distinct_names
from lmte.model.hmm.state_space import StateSpace
from lmte.model.specification.model import Model, require_choice
from lmte.model.specification.names import family_of
from lmte.model.specification.parameter_types import PARAMETER_TYPES
from lmte.observation.plan import make_plan
from lmte.output.plots.diagnostics import residuals
from lmte.output.plots.style import (
    COLOURS,
    DOUBTFUL,
    TITLES,
    axes_for,
    joined,
    literal,
    series_style,
    whole_ticks,
    with_legend,
)

_TIMELESS = ("N", "slope", "share", "p_sd")
_OVER_INTERVALS = tuple(entry.name for entry in PARAMETER_TYPES if entry.by_interval)


def estimates(
    fits: FitRecord | Ranking | Iterable[FitRecord] | Mapping[str, FitRecord],
    family: str = "phi",
    ax: Any = None,
) -> Any:
    """A family's estimates and 95% intervals by period or occasion, for one or several models; or "N" by
    model.

    An open marker is a value that is confounded or determined mostly by the penalty.
    """
    named = named_fits(fits)
    available = dict.fromkeys(family_of(name) for fit in named.values() for name in fit.estimates.index)
    require_choice("The family to plot", family, tuple(name for name in available if name != "product"))
    first = next(iter(named.values()))
    if family in _TIMELESS or not isinstance(first.model, Model):
        return _by_model(named, family, axes_for(ax))
    series = {
        key: points
        for name, fit in named.items()
        for key, points in _series(name if len(named) > 1 else "", fit, family).items()
    }
    ax, design = axes_for(ax), first.data.design
    by_occasion = family not in ("gamma", *_OVER_INTERVALS) and not _process(first).by_period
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
        whole_ticks(
            ax,
            "Interval after period" if family in _OVER_INTERVALS else "Occasion" if by_occasion else "Period",
        )
    ax.set_ylabel(TITLES.get(family, family))
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    return with_legend(ax)


def abundance(
    fits: FitRecord | Ranking | AverageRecord | Iterable[FitRecord] | Mapping[str, FitRecord], ax: Any = None
) -> Any:
    """Expected abundance by period, with 95% intervals: available and alive for one model, available for
    several.
    """
    named: Mapping[str, Any] = {"The average": fits} if isinstance(fits, AverageRecord) else named_fits(fits)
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
                columns = {
                    "estimate": rows[kind],
                    "lower": rows[f"{kind}_lower"],
                    "upper": rows[f"{kind}_upper"],
                }
                key = joined(name * (len(named) > 1), str(group), kind * (len(kinds) > 1))
                series[key] = pd.DataFrame(columns).assign(
                    x=rows.index.get_level_values("period"), doubtful=False
                )
    ax = axes_for(ax)
    for i, (name, points) in enumerate(series.items()):
        draw_intervals(ax, points, i, len(series), name, connected=True)
    whole_ticks(ax, "Period")
    ax.set_ylabel("Animals" if len(named) == 1 else "Animals available")
    ax.set_ylim(bottom=0)
    return with_legend(ax)


def of_fits(fits: Any, what: str | None, ax: Any) -> Any:
    """What `Fit.plot` and `Comparison.plot` draw."""
    first = next(iter(named_fits(fits).values()))
    if what is None:
        what = "abundance" if len(first.abundance) else "p" if isinstance(first.model, Model) else "residuals"
    if what == "residuals":
        return residuals(first, ax)
    return abundance(fits, ax) if what == "abundance" else estimates(fits, what, ax)


def named_fits(fits: Any) -> Mapping[str, FitRecord]:
    if isinstance(fits, Ranking | Mapping):
        return fits.fits if isinstance(fits, Ranking) else fits
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if not listed or not all(isinstance(fit, FitRecord) for fit in listed):
        raise ModelError(
            f"Cannot plot a {type(fits).__name__} here. Give a fit, a list of fits or a comparison."
        )
    return dict(zip(distinct_names(effective_model(fit) for fit in listed), listed))


def _rows(fit: FitRecord, family: str) -> pd.DataFrame:
    flags = fit.estimability
    table = fit.estimates.assign(doubtful=flags["confounded"] | flags["mostly_penalty"] | (not fit.converged))
    return table[[family_of(name) == family for name in table.index]]


def _process(fit: FitRecord) -> StateSpace:
    return make_plan(fit.data, fit.model, "auto", "auto", fit.settings.conditional).space


def _series(model: str, fit: FitRecord, family: str) -> dict[str, pd.DataFrame]:
    """A value that covers several periods or occasions is drawn at each."""
    design, groups, process = fit.data.design, group_names(fit.data), _process(fit)
    points: dict[str, dict[int, Any]] = {}
    for name, row in sorted(_rows(fit, family).iterrows(), key=lambda item: "[" in item[0]):
        cells = process.named_cells(name, groups)
        shared = len({cell.group for cell in cells}) == len(groups)
        for group, at, levels in cells:
            x = (
                at[0]
                if len(at) == 1 or process.by_period
                else calendar_of(design).spans[at[0] - 1].start + at[1]
            )
            if at not in design.skipped and not process.is_unobserved(family, at):
                points.setdefault(joined(model, "" if shared else str(groups[group]), *levels), {})[x] = row
    return {name: pd.DataFrame(list(own.values())).assign(x=list(own)) for name, own in points.items()}


def _by_model(named: Mapping[str, FitRecord], family: str, ax: Any) -> Any:
    rows = {
        joined(model, "" if name == family else str(name)): row
        for model, fit in named.items()
        for name, row in _rows(fit, family).iterrows()
    }
    for y, row in enumerate(rows.values()):
        ax.hlines(y, row["lower"], row["upper"], color=COLOURS[0])
        ax.plot(row["estimate"], y, markerfacecolor="white" if row["doubtful"] else None, **series_style(0))
    ax.set_yticks(range(len(rows)), [textwrap.fill(literal(name), 30) for name in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=TITLES.get(family, literal(family)))
    return ax


def draw_intervals(
    ax: Any, points: pd.DataFrame, i: int, count: int, name: str, connected: bool = False
) -> None:
    x, style = points["x"].to_numpy() + min(0.7 / count, 0.16) * (i - (count - 1) / 2), series_style(i)
    estimate, doubtful = points["estimate"].to_numpy(float), points["doubtful"].to_numpy(bool)
    ax.vlines(
        x,
        points["lower"].to_numpy(float),
        points["upper"].to_numpy(float),
        color=style["color"],
        linewidth=1.1,
    )
    ax.plot(
        x,
        estimate,
        linestyle="-" if connected else "",
        linewidth=0.8,
        markersize=4.5,
        label=literal(name),
        **style,
    )
    if doubtful.any():
        ax.plot(
            x[doubtful], estimate[doubtful], linestyle="", markersize=4.5, markerfacecolor="white", **style
        )
        ax.plot([], [], "o", color="0.3", markersize=4.5, markerfacecolor="white", label=DOUBTFUL)
