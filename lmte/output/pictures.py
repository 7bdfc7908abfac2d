"""Draw the report's figures, as SVG pictures inside the page."""

from __future__ import annotations

import base64
import importlib.util
import io
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from lmte.data import Groups
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.errors import LmteError, LmteWarning, ModelError
from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.derived.prediction import RANGE, numeric_variables, predict
from lmte.inference.derived.state_abundance import has_abundance_by_state
from lmte.model.specification.model import Model
from lmte.model.specification.names import family_of
from lmte.output.html import tag
from lmte.output.plots import diagnostics, figures, states, style
from lmte.runtime.files import write_atomically

_SIZE = (5.4, 3.5)
_RESIDUALS = "Observed against expected counts. If the model fits, about 19 in 20 lie in the band."
_MISSING = "The figures need matplotlib. Run `pip install matplotlib`, and write the report again."


def picture(caption: str, draw: Callable[..., Any], height: float = _SIZE[1]) -> str:
    """Return what `draw` puts on new axes as an HTML figure, or nothing if matplotlib is missing."""
    if importlib.util.find_spec("matplotlib") is None:
        return ""
    image = _drawn(draw, (_SIZE[0], height), "svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}">{tag("figcaption", caption)}</figure>'


def write_figure(draw: Callable[..., Any], path: str, height: float) -> None:
    """Write what `draw` puts on new axes to a file, as SVG if its name ends so and otherwise as PNG."""
    if importlib.util.find_spec("matplotlib") is None:
        raise LmteError("The figure needs matplotlib. Run `pip install matplotlib`.")
    write_atomically(
        path, _drawn(draw, (2 * _SIZE[0], height), "svg" if path.lower().endswith(".svg") else "png")
    )


def _drawn(draw: Callable[..., Any], size: tuple[float, float], form: str) -> bytes:
    """Return the content of an image file of what `draw` puts on new axes."""
    from matplotlib.figure import Figure

    figure, image = Figure(), io.BytesIO()
    draw(ax=style.new_axes(figure, size))
    figure.savefig(image, format=form, dpi=150, metadata={"Date": None, "Creator": None})
    return image.getvalue()


def main_subject(fit: FitRecord) -> str:
    """Return what shows the answer best: "abundance", a family such as "N", or "residuals"."""
    families = {family_of(name) for name in fit.estimates.index}
    if not isinstance(fit.model, Model):
        return "N" if "N" in families else "residuals"
    if isinstance(fit.data, StratifiedCounts) and has_abundance_by_state(fit):
        return "abundance_by_state"
    if len(fit.abundance) and fit.abundance.index.get_level_values("period").max() > 1:
        return "abundance"
    return next((family for family in ("N", "phi", "p") if family in families), "residuals")


def main_picture(fits: Mapping[str, FitRecord], posterior: Any) -> str:
    """Return the figure that stands beside the answer, from the posterior if there is one."""
    best = next(iter(fits.values()))
    subject = main_subject(best)
    if subject == "residuals":
        drawn = residuals_picture(best)
    elif subject == "abundance":
        caption = "Animals available in the study area, and alive anywhere if that differs"
        source = best if posterior is None else {"": posterior}
        drawn = picture(f"{caption}, with 95% intervals.", partial(figures.abundance, source))
    elif subject == "abundance_by_state" and posterior is None:
        drawn = picture("The run by stratum, with 95% intervals.", partial(states.state_abundance, best))
    elif posterior is not None:
        name = posterior.estimates.index[0]
        drawn = picture(f"The posterior of {name}.", partial(diagnostics.posterior, posterior.draws, name))
    elif subject == "N":
        rows = sum(family_of(name) == "N" for fit in fits.values() for name in fit.estimates.index)
        caption = "The size of the population, with its 95% interval."
        drawn = picture(caption, partial(figures.estimates, fits, "N"), 0.9 + 0.5 * rows)
    else:
        drawn = _family_picture({"": best}, subject)
    return drawn or tag("p", _MISSING)


def residuals_picture(fit: FitRecord) -> str:
    """Return the figure of observed against expected counts, or the reason why there is none."""
    try:
        return picture(_RESIDUALS, partial(diagnostics.residuals, fit))
    except ModelError as error:
        # A custom model that was loaded has no function from which to expect counts.
        return tag("p", f"There are no expected counts. {error}")


def family_pictures(fits: Mapping[str, FitRecord]) -> Iterator[str]:
    """Yield a figure for each family that has more than one estimate, but for the main picture's."""
    best = next(iter(fits.values()))
    values = Counter(family_of(name) for fit in fits.values() for name in fit.estimates.index)
    if has_abundance_by_state(best) and main_subject(best) != "abundance_by_state":
        yield picture(
            "Animals available in each state, with 95% intervals.", partial(states.state_abundance, best)
        )
    if (
        isinstance(best.model, Model)
        and best.converged
        and any(family_of(name) == "psi" for name in best.estimates.index)
    ):
        yield picture(
            "The probability of each move between periods, and of staying.", partial(states.movement, best)
        )
    if isinstance(best.data, StratifiedCounts):
        # Its other families have a value for each stratum, and none by time.
        return
    for family in style.TITLES:
        if (
            isinstance(best.model, Model)
            and values[family] > 1
            and family not in ("N", "psi", main_subject(best))
        ):
            yield _family_picture(fits, family)


def prediction_pictures(fit: FitRecord, asked: Sequence[pd.DataFrame]) -> Iterator[str]:
    """Yield figures of the predictions `asked` for, or else of each family against each numeric variable."""
    tables = list(asked)
    if not tables and fit.converged and isinstance(fit.model, Model):
        with warnings.catch_warnings():
            # The fit's own warnings are on the page.
            warnings.simplefilter("ignore", LmteWarning)
            tables = [predict(fit, family, {name: RANGE}) for family, name in numeric_variables(fit)]
    for table in tables:
        if len(table) > 1 and table["estimate"].notna().any():
            caption = f"Predicted {table.attrs['family']} against {table.index.names[0]}, with 95% intervals."
            yield picture(caption, partial(figures.prediction, table))


def _family_picture(fits: Mapping[str, FitRecord], family: str) -> str:
    """Return the figure of one family's estimates."""
    subject, (best, fit) = style.TITLES[family].split(",")[0], next(iter(fits.items()))
    if isinstance(fit.data, Groups) and family in map(family_of, fit.estimates.index):
        # Several models of several groups are more series than an eye can follow.
        fits = {best: fit}
    return picture(f"{subject}, with 95% intervals.", partial(figures.estimates, fits, family))
