"""Figures.

Each function draws on the axes it is given, or on new ones, and returns them. They need matplotlib.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lmte.data import Groups, kind_of
from lmte.errors import LmteError, ModelError
from lmte.fitting.result import Fit
from lmte.inference.average import Average
from lmte.inference.compare import Comparison, distinct_names
from lmte.model.families import BY_INTERVAL, family_of, named_cells
from lmte.model.spec import Model, require_choice

if TYPE_CHECKING:
    from lmte.inference.intervals import Profile
    from lmte.inference.study import Study

__all__ = ["abundance", "estimates", "profile", "residuals", "study"]

SIZE = (6.0, 3.9)
# Okabe and Ito's colours, each with a marker of its own so that grey print works too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPXh"
_TITLES = {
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
FAMILIES = tuple(_TITLES)[1:]


def estimates(
    fits: Fit | Comparison | Iterable[Fit] | Mapping[str, Fit], family: str = "phi", ax: Any = None
) -> Any:
    """A family's estimates and 95% intervals by period or occasion, for one or several models; or "N" by
    model.

    An open marker is a value that is confounded or determined mostly by the penalty.
    """
    named = _named(fits)
    available = dict.fromkeys(family_of(name) for fit in named.values() for name in fit.estimates.index)
    require_choice("The family to plot", family, tuple(name for name in available if name != "product"))
    first = next(iter(named.values()))
    if family == "N" or not isinstance(first.model, Model):
        return _by_model(named, family, _axes(ax))
    series = {
        key: points
        for name, fit in named.items()
        for key, points in _series(name if len(named) > 1 else "", fit, family).items()
    }
    ax, design = _axes(ax), first.data.design
    by_occasion = family not in ("gamma", *BY_INTERVAL) and kind_of(first.data) != "pooled"
    for i, (name, points) in enumerate(series.items()):
        _draw_intervals(ax, points, i, len(series), name)
    if by_occasion and 1 < design.n_periods < design.n_occasions:
        spans = [(k, span) for k, span in enumerate(design._spans, start=1) if span]
        for _, span in spans[1:]:
            ax.axvline(span.start + 0.5, color="0.85", linewidth=0.8, zorder=0)
        shown = spans[:: math.ceil(len(spans) / 15)]
        ax.set_xticks([(span.start + span.stop + 1) / 2 for _, span in shown], [k for k, _ in shown])
        ax.set_xlabel("Period, with its occasions in order")
    else:
        _whole_ticks(
            ax, "Interval after period" if family in BY_INTERVAL else "Occasion" if by_occasion else "Period"
        )
    ax.set_ylabel(_TITLES.get(family, family))
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    return _with_legend(ax)


def abundance(fits: Fit | Comparison | Average | Iterable[Fit] | Mapping[str, Fit], ax: Any = None) -> Any:
    """Expected abundance by period, with 95% intervals: available and alive for one model, available for
    several.
    """
    named: Mapping[str, Any] = {"The average": fits} if isinstance(fits, Average) else _named(fits)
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
                key = _joined(name * (len(named) > 1), str(group), kind * (len(kinds) > 1))
                series[key] = pd.DataFrame(columns).assign(
                    x=rows.index.get_level_values("period"), doubtful=False
                )
    ax = _axes(ax)
    for i, (name, points) in enumerate(series.items()):
        _draw_intervals(ax, points, i, len(series), name, joined=True)
    _whole_ticks(ax, "Period")
    ax.set_ylabel("Animals" if len(named) == 1 else "Animals available")
    ax.set_ylim(bottom=0)
    return _with_legend(ax)


def residuals(fit: Fit, ax: Any = None) -> Any:
    """Observed against expected counts on square-root scales.

    The band is two standard deviations of a Poisson count.
    """
    table, ax = fit.residuals(), _axes(ax)
    top = 1.1 * max(table["observed"].max(), table["expected"].max())
    root = np.linspace(0, math.sqrt(top), 200)
    ax.fill_between(root**2, np.maximum(root - 1, 0) ** 2, (root + 1) ** 2, color="0.9", linewidth=0)
    ax.plot([0, top], [0, top], color="0.5", linewidth=0.8)
    for i, (name, rows) in enumerate(
        table.groupby("count", sort=False) if "count" in table else [("", table)]
    ):
        ax.plot(
            rows["expected"],
            rows["observed"],
            linestyle="",
            markersize=4,
            alpha=0.85,
            clip_on=False,
            label=name,
            **_style(i),
        )
    ticks = sorted({float(f"{value:.1g}") for value in np.linspace(0, math.sqrt(top), 7) ** 2})
    for axis in "xy":
        getattr(ax, f"set_{axis}scale")(
            "function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
        )
    ax.set(xticks=ticks, yticks=ticks, xlabel="Expected count", ylabel="Observed count")
    ax.set(xlim=(0, top), ylim=(0, top))
    return _with_legend(ax)


def profile(result: Profile, ax: Any = None) -> Any:
    """The result of `Fit.profile`, with the cut-off that gives its interval."""
    ax, cutoff = _axes(ax), float(ndtri(0.5 + result.level / 2)) ** 2
    curve = result.curve[result.curve["deviance"] < 2 * cutoff]
    ax.plot(curve["value"], curve["deviance"], color=_COLOURS[0])
    ax.axhline(cutoff, color="0.4", linestyle="--", linewidth=0.8, label=f"{100 * result.level:g}% cut-off")
    ends = [end for end in (result.lower, result.upper) if math.isfinite(end)]
    ax.vlines(ends, 0, cutoff, color="0.4", linestyle=":", linewidth=0.8)
    ax.set(xlabel=_literal(result.name), ylabel="Profile deviance", ylim=(0, 1.5 * cutoff))
    return _with_legend(ax)


def study(result: Study, family: str | None = None, ax: Any = None) -> Any:
    """Boxplots of a family's estimates, as in the paper.

    The line in a box is the mean and the dashes are the truth. Coverage stands above, and mean interval
    width below.
    """
    rows = result.estimates
    families = rows["parameter"].map(family_of)
    family = family or next(iter(families), "N")
    require_choice("The family to plot", family, tuple(dict.fromkeys(families)))
    rows, ax = rows[families == family], _axes(ax)
    names, table = list(dict.fromkeys(rows["parameter"])), result.table
    cases = list(rows.groupby(result._levels, sort=False)) if result._levels else [((), rows)]
    width = 0.8 / len(cases)
    for i, (key, own) in enumerate(cases):
        for position, (name, values) in enumerate(own.groupby("parameter", sort=False)):
            x, facts, colour = (
                names.index(name) + width * (i - (len(cases) - 1) / 2),
                table.loc[(*key, name) if key else name],
                _style(i)["color"],
            )
            box = ax.boxplot(
                values["estimate"],
                positions=[x],
                widths=0.8 * width,
                patch_artist=True,
                manage_ticks=False,
                showmeans=True,
                meanline=True,
                boxprops={
                    "facecolor": f"{colour}66",
                    "edgecolor": colour,
                    "hatch": ("", "//", "..", "xx")[i % 4],
                },
                medianprops={"linewidth": 0},
                meanprops={"color": "black", "linestyle": "-"},
                flierprops={"markersize": 2.5, "markeredgecolor": colour},
            )
            box["boxes"][0].set_label(_literal(_joined(*map(str, key))) if position == 0 else "")
            ax.hlines(
                facts["truth"],
                x - width / 2,
                x + width / 2,
                color="0.3",
                linestyle="--",
                linewidth=1,
                zorder=3,
            )
            for y, text in (
                (0.965, f"{facts['coverage']:.2f}"),
                (0.03, f"{facts['width']:.2f}" if facts["width"] < 10 else f"{facts['width']:.0f}"),
            ):
                ax.text(
                    x,
                    y,
                    text.replace("nan", "-"),
                    transform=ax.get_xaxis_transform(),
                    ha="center",
                    va="center",
                    fontsize=7.5,
                )
    ax.set_xticks(range(len(names)), map(_literal, names))
    ax.set(
        xlim=(-0.5, len(names) - 0.5),
        ylabel=_TITLES.get(family, "Estimate"),
        xlabel="Above: 95% interval coverage. Below: mean interval width.",
    )
    ax.margins(y=0.12)
    return _with_legend(ax)


def of_fits(fits: Any, what: str | None, ax: Any) -> Any:
    """What `Fit.plot` and `Comparison.plot` draw."""
    first = next(iter(_named(fits).values()))
    if what is None:
        what = "abundance" if len(first.abundance) else "p" if isinstance(first.model, Model) else "residuals"
    if what == "residuals":
        return residuals(first, ax)
    return abundance(fits, ax) if what == "abundance" else estimates(fits, what, ax)


def _named(fits: Any) -> Mapping[str, Fit]:
    if isinstance(fits, Comparison | Mapping):
        return fits.fits if isinstance(fits, Comparison) else fits
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise ModelError(
            f"Cannot plot a {type(fits).__name__} here. Give a fit, a list of fits or a comparison."
        )
    return dict(zip(distinct_names(fit._effective_model for fit in listed), listed))


def _rows(fit: Fit, family: str) -> pd.DataFrame:
    flags = fit.estimability
    table = fit.estimates.assign(doubtful=flags["confounded"] | flags["mostly_penalty"] | (not fit.converged))
    return table[[family_of(name) == family for name in table.index]]


def _series(model: str, fit: Fit, family: str) -> dict[str, pd.DataFrame]:
    """A value that covers several periods or occasions is drawn at each."""
    design, pooled = fit.data.design, kind_of(fit.data) == "pooled"
    groups: list[str | None] = list(fit.data) if isinstance(fit.data, Groups) else [None]
    points: dict[str, dict[int, Any]] = {}
    indexed = "p" if family in ("first_only", "second_only") else family
    for name, row in sorted(_rows(fit, family).iterrows(), key=lambda item: "[" in item[0]):
        cells = named_cells(name.replace(family, indexed, 1), design, groups)
        shared = len({cell.group for cell in cells}) == len(groups)
        for group, at in cells:
            x = at[0] if len(at) == 1 or pooled else design._spans[at[0] - 1].start + at[1]
            unused = fit.settings.conditional and family == "p" and at == (1, 1) and not pooled
            if at not in design.skipped and not unused:
                points.setdefault(_joined(model, "" if shared else str(groups[group])), {})[x] = row
    return {name: pd.DataFrame(list(own.values())).assign(x=list(own)) for name, own in points.items()}


def _by_model(named: Mapping[str, Fit], family: str, ax: Any) -> Any:
    rows = {
        _joined(model, "" if name == family else str(name)): row
        for model, fit in named.items()
        for name, row in _rows(fit, family).iterrows()
    }
    for y, row in enumerate(rows.values()):
        ax.hlines(y, row["lower"], row["upper"], color=_COLOURS[0])
        ax.plot(row["estimate"], y, markerfacecolor="white" if row["doubtful"] else None, **_style(0))
    ax.set_yticks(range(len(rows)), map(_literal, rows))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=_TITLES.get(family, _literal(family)))
    return ax


def _draw_intervals(
    ax: Any, points: pd.DataFrame, i: int, count: int, name: str, joined: bool = False
) -> None:
    x, style = points["x"].to_numpy() + min(0.7 / count, 0.16) * (i - (count - 1) / 2), _style(i)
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
        linestyle="-" if joined else "",
        linewidth=0.8,
        markersize=4.5,
        label=_literal(name),
        **style,
    )
    if doubtful.any():
        ax.plot(
            x[doubtful], estimate[doubtful], linestyle="", markersize=4.5, markerfacecolor="white", **style
        )
        ax.plot([], [], "o", color="0.3", markersize=4.5, markerfacecolor="white", label=_DOUBTFUL)


_DOUBTFUL = "open: confounded or weak"


def _axes(ax: Any) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise LmteError("Plots need matplotlib. Run `pip install matplotlib`.") from None
        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _style(i: int) -> dict[str, str]:
    return {"color": _COLOURS[i % len(_COLOURS)], "marker": _MARKERS[i % len(_MARKERS)]}


def _whole_ticks(ax: Any, label: str) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set_xlabel(label)


def _with_legend(ax: Any) -> Any:
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(sorted(zip(labels, handles), key=lambda entry: entry[0] == _DOUBTFUL))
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


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def _literal(text: str) -> str:
    """A user's label, which matplotlib would otherwise read as mathematics, or hide for its underscore."""
    return " " * text.startswith("_") + text.replace("$", r"\$")
