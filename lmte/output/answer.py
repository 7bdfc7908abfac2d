"""The answer of an analysis, in a few plain sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from lmte.fitting.record.fit_record import FitRecord, details_of, effective_model
from lmte.fitting.record.warning_records import LACK_OF_FIT
from lmte.inference.selection.averaging import AverageRecord
from lmte.inference.selection.ranking import Ranking
from lmte.model.specification.model import Model, type_of
from lmte.model.specification.names import (
    family_of,
    group_of_size,
    split_name,
)
from lmte.output.further import with_interval

_MOST_LISTED = 4
# With less weight than this, the best model is not the whole answer.
_CLEAR_WINNER = 0.9


def answer(fit: FitRecord, source: Any) -> list[str]:
    """`source` has the `estimates` and the `abundance`: it is the fit, or its posterior."""
    if not fit.converged:
        return ["The fit did not converge, so there is no answer, and none of the numbers below can be used."]
    if not isinstance(fit.model, Model):
        return list(_sizes(source.estimates, "The population is estimated at {} animals."))
    model, estimates = effective_model(fit), source.estimates
    is_open = not model.closed and fit.data.design.n_periods > 1
    whole = "An estimated {} animals used the study area at some time during the study."
    sentences = list(_sizes(estimates, whole if is_open else "The population is estimated at {} animals."))
    if any("N" in names for names in fit.confounded):
        sentences.append("The data cannot identify that number under this model, so do not rely on it.")
    if "N" not in estimates.index and fit.settings.conditional is True:
        sentences.append("This analysis follows the marked animals alone, so it does not estimate abundance.")
    if is_open or model.emigration != "none":
        sentences += _numbers_by_period(source.abundance)
    if "ratio" in source.abundance:
        sentences += _ratios(source.abundance)
    unit = "over one unit of time" if set(fit.data.design.intervals) - {1} else "from one period to the next"
    subjects = {"phi": f"Survival {unit}", "alpha": "The chance of being away in the next period"}
    if not is_open:
        subjects["p"] = "The chance of capture on one occasion"
    flags = fit.estimability
    doubtful = flags["confounded"] | flags["mostly_penalty"] if source is fit else flags["confounded"]
    for family, subject in subjects.items():
        rows = estimates[[family_of(name) == family for name in estimates.index]]
        if len(rows):
            sentences.append(_rate(subject, rows, doubtful[rows.index]))
    return sentences


def choice_of_model(ranking: Ranking, average: AverageRecord | None) -> str:
    (name, _), weight = next(iter(ranking.fits.items())), ranking.table["weight"].iloc[0]
    words = (
        f"These figures are from the best of {len(ranking.fits)} models, {name}, which has {weight:.0%} of "
        f"the {ranking.criterion} weight."
    )
    if average is not None and weight < _CLEAR_WINNER and "N" in average.estimates.index:
        words += f" Averaged over the models, the total is {_figure(average.estimates.loc['N'], 0)}."
    return words


def _figure(row: Any, digits: int) -> str:
    return with_interval(row["estimate"], row["lower"], row["upper"], digits)


def _sizes(estimates: pd.DataFrame, sentence: str) -> Iterator[str]:
    if "N" not in estimates.index:
        return
    row = estimates.loc["N"]
    interval = f"95% interval {row['lower']:,.0f} to {row['upper']:,.0f}"
    if math.isinf(row["upper"]):
        interval = f"at least {row['lower']:,.0f}, with no upper limit"
    known = "the data give it no interval" if math.isnan(row["lower"] + row["upper"]) else interval
    yield sentence.format(f"{row['estimate']:,.0f}").replace(" animals", f" animals ({known})", 1)
    groups = estimates[[group_of_size(name) is not None for name in estimates.index]]
    if 0 < len(groups) <= _MOST_LISTED:
        listed = (f"{_figure(own, 0)} {_place(str(name))}" for name, own in groups.iterrows())
        yield f"That is {_joined(list(listed))}."


def _numbers_by_period(abundance: pd.DataFrame) -> list[str]:
    table = abundance[["available", "available_lower", "available_upper"]].dropna()
    if len(table) < 2:
        return []
    rows = table.set_axis(["estimate", "lower", "upper"], axis=1).set_axis([*map(_period, table.index)])
    return [f"The number in the area at one time was {_extremes(rows, 0)}."]


def _extremes(rows: pd.DataFrame, digits: int) -> str:
    """The rows are named by their places, in words."""
    low, high = rows["estimate"].argmin(), rows["estimate"].argmax()
    return (
        f"lowest {rows.index[low]}, at {_figure(rows.iloc[low], digits)}, and highest {rows.index[high]}, at "
        f"{_figure(rows.iloc[high], digits)}"
    )


def _ratios(abundance: pd.DataFrame) -> list[str]:
    table = abundance[["ratio", "ratio_lower", "ratio_upper"]].dropna()
    if table.empty:
        return []
    key = table["ratio"].idxmax()
    estimate, lower, upper = table.loc[key].to_numpy().tolist()
    most = with_interval(estimate, lower, upper, 2 if estimate >= 0.1 else 4)
    return [f"Those are wild animals. Introduced ones reached {most} for each of them, {_period(key)}."]


def _period(key: Any) -> str:
    return f"for {key[0]} in period {key[1]}" if isinstance(key, tuple) else f"in period {key}"


def _rate(subject: str, rows: pd.DataFrame, doubtful: pd.Series) -> str:
    sound = rows[~doubtful & rows["se"].notna()].rename(index=_place)
    if sound.empty:
        return f"{subject} is not determined by these data."
    digits = 2 if sound["estimate"].between(0.02, 0.98).all() else 3
    listed = [f"{_figure(row, digits)} {place}".strip() for place, row in sound.head(2).iterrows()]
    sentence = f"{subject} was {_joined(listed) if len(sound) <= 2 else _extremes(sound, digits)}."
    if left_out := len(rows) - len(sound):
        sentence += f" The data do not determine {left_out} of its {len(rows)} values."
    return sentence


def _place(name: str) -> str:
    """phi[2,Female] is "after period 2 for Female"."""
    family, parts = split_name(name)
    by_interval = type_of(Model(), family).by_interval
    times = [] if family == "N" else [part for part in parts[: 1 + (not by_interval)] if part.isdigit()]
    whose = ", ".join(part.strip("'") for part in parts[len(times) :])
    when = ["after period {}" if by_interval else "in period {}", "on occasion {}"]
    return " ".join([*map(str.format, when, times), *[f"for {whose}"] * bool(whose)])


def _joined(parts: list[str]) -> str:
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def verdict(fit: FitRecord, assumptions: pd.DataFrame | None) -> tuple[bool, str]:
    """Whether nothing speaks against the model, and that in words."""
    test, sentences = fit.test_of_fit, []
    if test is None:
        sentences.append("Whether the model fits has not been tested: fit.goodness_of_fit() does that.")
    elif test.rejected:
        widened = "were widened for overdispersion, but" if fit.c_hat > 1 else "are too narrow, and"
        sentences.append(
            f"The model shows lack of fit: the counts stray further from it than chance allows ({test}). "
            f"So the intervals above {widened} the estimates may be biased."
        )
    else:
        sentences.append(f"The model fits: the counts show no clear departure from it ({test}).")
    if assumptions is not None and len(rejected := assumptions.index[assumptions["remedy"] != ""]):
        names = list(dict.fromkeys(rejected.get_level_values("test")))
        sentences.append(
            f"The histories fail {_joined(names)} among the tests of assumptions, which matters unless this "
            "model has the remedy listed there."
        )
    others = [
        record for record in details_of(fit).warnings if record.topic != LACK_OF_FIT and not record.urgent
    ]
    if any(record.concerns_size for record in others):
        sentences.append("A warning below concerns the number of animals: read it before using that figure.")
    return not (test and test.rejected), " ".join(sentences)
