"""Draw residuals, profile likelihoods and posteriors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.checks import goodness_of_fit
from lmte.inference.derived.profile_intervals import ProfileRecord
from lmte.model.specification.model import require_choice
from lmte.output.plots.style import COLOURS, axes_for, literal, series_style, with_legend


def residuals(fit: FitRecord, ax: Any = None) -> Any:
    """Draw a fit's observed against expected counts on square-root scales.

    The band is two standard deviations of a Poisson count.
    """
    table, ax = goodness_of_fit.residuals(fit), axes_for(ax)
    top = 1.1 * max(table["observed"].max(), table["expected"].max())
    root = np.linspace(0, math.sqrt(top), 200)
    ax.fill_between(root**2, np.maximum(root - 1, 0) ** 2, (root + 1) ** 2, color="0.9", linewidth=0)
    ax.plot([0, top], [0, top], color="0.5", linewidth=0.8)
    dots = {"linestyle": "", "markersize": 4, "alpha": 0.85, "clip_on": False}
    series = table.groupby("count", sort=False) if "count" in table else [("", table)]
    for i, (name, rows) in enumerate(series):
        ax.plot(rows["expected"], rows["observed"], label=name, **dots, **series_style(i))
    ticks = [0.0]
    for tick in (float(f"{value:.1g}") for value in np.linspace(0, math.sqrt(top), 25) ** 2):
        if math.sqrt(tick) - math.sqrt(ticks[-1]) > math.sqrt(top) / 8:
            ticks.append(tick)
    root_and_inverse = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    ax.set_xscale("function", functions=root_and_inverse)
    ax.set_yscale("function", functions=root_and_inverse)
    ax.set(xticks=ticks, yticks=ticks, xlabel="Expected count", ylabel="Observed count")
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.set(xlim=(0, top), ylim=(0, top))
    return with_legend(ax)


def profile(result: ProfileRecord, ax: Any = None) -> Any:
    """Draw the result of `Fit.profile`, with the cut-off that gives its interval."""
    ax, cutoff = axes_for(ax), float(ndtri(0.5 + result.level / 2)) ** 2
    curve = result.curve[result.curve["deviance"] < 2 * cutoff]
    ax.plot(curve["value"], curve["deviance"], color=COLOURS[0])
    ax.axhline(cutoff, color="0.4", linestyle="--", linewidth=0.8, label=f"{100 * result.level:g}% cut-off")
    ends = [end for end in (result.lower, result.upper) if math.isfinite(end)]
    ax.vlines(ends, 0, cutoff, color="0.4", linestyle=":", linewidth=0.8)
    ax.set(xlabel=literal(result.name), ylabel="Profile deviance", ylim=(0, 1.5 * cutoff))
    return with_legend(ax)


def posterior(draws: pd.DataFrame, name: str | None = None, ax: Any = None) -> Any:
    """Draw a histogram of one parameter's draws, with an outline for each chain."""
    name = draws.columns[0] if name is None else name
    require_choice("The parameter to plot", name, tuple(draws.columns))
    values, ax = draws[name], axes_for(ax)
    low, high = values.quantile([0.001, 0.999], interpolation="nearest")
    edges = np.histogram_bin_edges(values, 40, (low, high))
    if (values == values.round()).all():
        width = math.ceil((high - low + 1) / 40)
        edges = np.arange(low - 0.5, high + width, width)
    ax.hist(values, edges, density=True, color=COLOURS[0], alpha=0.35)
    for _, chain in values.groupby(level="chain"):
        ax.hist(chain, edges, density=True, histtype="step", color="0.35", linewidth=0.6)
    ax.set(xlabel=literal(name), ylabel="Posterior density")
    return ax
