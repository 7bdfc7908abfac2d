"""Draw the results of simulation studies."""

from __future__ import annotations

from typing import Any

from lmte.inference.simulation.study import StudyRecord
from lmte.model.specification.model import require_choice
from lmte.model.specification.names import family_of
from lmte.output.plots.style import TITLES, axes_for, joined, literal, series_style, with_legend


def study(result: StudyRecord, family: str | None = None, ax: Any = None) -> Any:
    """Draw boxplots of a family's estimates, as in the paper.

    The line in a box is the mean and the dashes are the truth. Coverage stands above, and mean interval
    width below.
    """
    rows = result.estimates
    families = rows["parameter"].map(family_of)
    family = family or next(iter(families), "N")
    require_choice("The family to plot", family, tuple(dict.fromkeys(families)))
    rows, ax = rows[families == family], axes_for(ax)
    names, table = list(dict.fromkeys(rows["parameter"])), result.table
    levels = list(table.index.names[:-1])
    cases = list(rows.groupby(levels, sort=False)) if levels else [((), rows)]
    width = 0.8 / len(cases)
    for i, (key, of_case) in enumerate(cases):
        for position, (name, values) in enumerate(of_case.groupby("parameter", sort=False)):
            x = names.index(name) + width * (i - (len(cases) - 1) / 2)
            box = _draw_box(ax, values["estimate"], table.loc[(*key, name) if key else name], x, width, i)
            box.set_label(literal(joined(*map(str, key))) if position == 0 else "")
    ax.set_xticks(range(len(names)), map(literal, names))
    ax.set(xlim=(-0.5, len(names) - 0.5), ylabel=TITLES.get(family, "Estimate"))
    ax.set_xlabel("Above: 95% interval coverage. Below: mean interval width.")
    ax.margins(y=0.12)
    return with_legend(ax)


def _draw_box(ax: Any, estimates: Any, summary: Any, x: float, width: float, i: int) -> Any:
    """Draw one box of case i, with the truth, coverage and width from its `summary`, and return the box."""
    colour = series_style(i)["color"]
    style = {
        "boxprops": {"facecolor": f"{colour}66", "edgecolor": colour, "hatch": ("", "//", "..", "xx")[i % 4]},
        "medianprops": {"linewidth": 0},
        "meanprops": {"color": "black", "linestyle": "-"},
        "flierprops": {"markersize": 2.5, "markeredgecolor": colour},
    }
    options = {"patch_artist": True, "manage_ticks": False, "showmeans": True, "meanline": True}
    drawn = ax.boxplot(estimates, positions=[x], widths=0.8 * width, **options, **style)
    truth, coverage, mean_width = summary[["truth", "coverage", "width"]]
    ax.hlines(truth, x - width / 2, x + width / 2, color="0.3", linestyle="--", linewidth=1, zorder=3)
    centred = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "center", "fontsize": 7.5}
    for y, value, digits in ((0.965, coverage, 2), (0.03, mean_width, 2 if mean_width < 10 else 0)):
        ax.text(x, y, f"{value:.{digits}f}".replace("nan", "-"), **centred)
    return drawn["boxes"][0]
