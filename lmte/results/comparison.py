"""Fit several models to the same data, rank them by AIC, and average them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lmte.data import Data
from lmte.errors import LmteWarning, ModelError
from lmte.inference.derived.prediction import RANGE, predict_average
from lmte.inference.derived.state_abundance import average_by_state
from lmte.inference.selection.averaging import AverageRecord, average_fits
from lmte.inference.selection.ranking import Ranking, fit_all, is_corrected
from lmte.model.specification.model import Model
from lmte.output.html import comparison_html
from lmte.output.plots.figures import plot_fits, prediction
from lmte.output.report import write_report
from lmte.output.text import Text, average_summary, comparison_summary
from lmte.results.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class Average(AverageRecord):
    """The `estimates` and the `abundance`, averaged over the models by their Akaike weights.

    A model counts toward a row if it estimates, fixes or implies that value, and the weights are rescaled
    over those models. `weight` is their share of all the weight, and `confounded` the part of it from
    models in which the penalty settles the value. A row is NaN if the models that have the value but cannot
    estimate it outweigh those that can.

    `warnings` has those of the best model, and of models that hold a fifth of the weight between them.
    """

    _ranking: Ranking

    @property
    def abundance_by_state(self) -> pd.DataFrame:
        """Return the averaged abundance by period and state, laid out as `Fit.abundance_by_state` is."""
        return average_by_state(self._ranking)

    def predict(self, family: str, /, **values: Any) -> pd.DataFrame:
        """Return the models' averaged predictions, with the columns `weight` and `confounded` too.

        The arguments are those of `Fit.predict`.
        """
        return predict_average(self._ranking, family, values)

    def __repr__(self) -> str:
        return average_summary(self)


class Comparison(Ranking[Fit]):
    """Fits of the same data, best first. One that did not converge comes last, and has no weight."""

    def average(self) -> Average:
        """Return the estimates averaged by Akaike weights, with intervals that allow for model choice."""
        return Average(**vars(average_fits(self)), _ranking=self)

    def summary(self) -> str:
        """Return the ranking in words and tables, with the warnings that matter most."""
        return Text(comparison_summary(self))

    def plot(self, what: str | None = None, ax: Any = None, *, against: str | None = None) -> Any:
        """Draw every model side by side, or their average `against` a variable, and return the axes.

        The arguments are those of `Fit.plot`.
        """
        if against is not None:
            return prediction(predict_average(self, str(what), {against: RANGE}), ax)
        return plot_fits(self, what, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the ranking and the best model's results to `path`, as a self-contained HTML page."""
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
    criterion: str = "aic",
    sample_size: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Fit several models to the same data, and rank them.

    A model that cannot be fitted is listed in `.failures`, and the rest are ranked.

    Args:
        data: The data; or fits already made, which are then only ranked.
        models: A list of models, such as `lmte.models` makes, or a mapping from names to models. By default
            the paper's six, less any for which the design is too short.
        c_hat: An overdispersion. The ranking is then by QAIC, and intervals are widened.
        criterion: "aic" or "aicc". With a c-hat they are "qaic" and "qaicc", and may be called so.
        sample_size: That of AICc; by default the number of animals marked.
        workers: The number of processes; by default one for each core, once the work proves long enough.
        progress: Whether to show a progress bar; by default, on a terminal when the work is long.
        options: The other arguments of `lmte.fit`.
    """
    is_corrected(criterion, sample_size)
    # Groups, a file's name and a table can be iterated too, but hold no fits.
    if isinstance(data, Data | str | Mapping | pd.DataFrame) or not isinstance(data, Iterable):
        records, failures = fit_all(data, models, workers, progress, options)
        fits = [Fit(**vars(record)) for record in records]
    else:
        fits, failures = list(data), {}
        if models is not None or options or not all(isinstance(fit, Fit) for fit in fits):
            raise ModelError("Give compare either data, with models and options, or a list of fits alone.")
    if not fits:
        raise ModelError("There are no models to compare. Give at least one.")
    adjusted = [fit if c_hat is None else fit.adjusted(c_hat) for fit in fits]
    result = Comparison(adjusted, criterion, sample_size, failures)
    if criterion.lower().startswith("q") and c_hat is None and fits[0].c_hat == 1:
        message = f"No c_hat was given, so {criterion} is {result.criterion}."
        warnings.warn(f"{message} fit.goodness_of_fit() estimates one.", LmteWarning, stacklevel=2)
    if failures:
        name, reason = next(iter(failures.items()))
        message = f"{len(failures)} of the models could not be fitted; .failures lists them. {name}: {reason}"
        warnings.warn(message, LmteWarning, stacklevel=2)
    return result
