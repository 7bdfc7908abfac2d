"""Models of the same data, ranked."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from lmte.data import Data
from lmte.errors import ModelError
from lmte.inference.average import AverageRecord, average_fits
from lmte.inference.compare import Ranking, fit_all
from lmte.model.spec import Model
from lmte.output.html import comparison_html
from lmte.output.plots.figures import of_fits
from lmte.output.report import write_report
from lmte.output.text import Text, average_summary, comparison_summary
from lmte.results.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class Average(AverageRecord):
    __doc__ = AverageRecord.__doc__

    def __repr__(self) -> str:
        return average_summary(self)


class Comparison(Ranking[Fit]):
    """Fits of the same data, best first. One that did not converge comes last, and has no weight."""

    def average(self) -> Average:
        """Estimates averaged over the models by their weights, with intervals that allow for the choice of
        model.
        """
        return Average(**vars(average_fits(self)))

    def summary(self) -> str:
        return Text(comparison_summary(self))

    def plot(self, what: str | None = None, ax: Any = None) -> Any:
        """As `Fit.plot`, for every model side by side."""
        return of_fits(self, what, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        write_report(self, path)

    def _repr_html_(self) -> str:
        return comparison_html(self)

    def __repr__(self) -> str:
        return self.summary()


def compare(
    data: Data | Iterable[Fit],
    models: Iterable[Model] | Mapping[str, Model] | None = None,
    *,
    c_hat: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Fit several models to the same data, and rank them by AIC.

    Args:
        data: The data; or fits already made, which are then only ranked.
        models: A list of models, or a mapping from names to models. By default the paper's six, less any
            for which the design is too short.
        c_hat: An overdispersion. The ranking is then by QAIC, and intervals are widened.
        progress: Whether to show a progress bar; by default, on a terminal when the work is long.
        options: The other arguments of `lmte.fit`.
    """
    if isinstance(data, Data) or not isinstance(data, list | tuple):
        fits = [Fit(**vars(record)) for record in fit_all(data, models, progress, options)]
    else:
        fits = list(data)
        if models is not None or options or not all(isinstance(fit, Fit) for fit in fits):
            raise ModelError("Give compare either data, with models and options, or a list of fits alone.")
    if not fits:
        raise ModelError("There are no models to compare. Give at least one.")
    return Comparison(fit if c_hat is None else fit.adjusted(c_hat) for fit in fits)
