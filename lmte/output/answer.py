"""State the answer of an analysis in a few plain sentences, with which a report opens."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from lmte.data.by_state.stratified import StratifiedCounts
from lmte.fitting.record.fit_record import FitRecord, details_of, effective_model
from lmte.fitting.record.warning_records import LACK_OF_FIT, PATTERN
from lmte.inference.selection.averaging import AverageRecord
from lmte.inference.selection.ranking import Ranking
from lmte.model.specification.model import Model, type_of
from lmte.model.specification.names import family_of, group_label, group_of_size, split_name
from lmte.output.describe import joined
from lmte.output.result_tables import with_interval

_MOST_LISTED = 4
# With less weight than this, the best model is not the whole answer.
_CLEAR_WINNER = 0.9


def answer(fit: FitRecord, source: Any) -> list[str]:
    """Return sentences on abundance, survival and emigration.

    `source` has the `estimates` and the `abundance`: it is the fit, or its posterior.
    """
    if not fit.converged:
        return ["The fit did not converge, so there is no answer, and none of the numbers below can be used."]
    if not isinstance(fit.model, Model):
        return list(_size_sentences(source.estimates, is_open=False))
    model, estimates = effective_model(fit), source.estimates
    is_open = not model.closed and fit.data.design.n_periods > 1
    sentences = list(_size_sentences(estimates, is_open))
    if any("N" in names for names in fit.confounded):
        sentences.append("The data cannot identify that number under this model, so do not rely on it.")
    if "N" not in estimates.index and fit.settings.conditional is True:
        sentences.append("This analysis follows the marked animals alone, so it does not estimate abundance.")
    if is_open or model.emigration != "none":
        sentences += _abundance_sentences(source.abundance)
    if "ratio" in source.abundance:
        sentences += _ratio_sentences(source.abundance)
    unit = "over one unit of time" if set(fit.data.design.intervals) - {1} else "from one period to the next"
    subjects = {"phi": f"Survival {unit}", "alpha": "The probability of being away in the next period"}
    if isinstance(fit.data, StratifiedCounts):
        return sentences
    if not is_open:
        subjects["p"] = "The probability of capture on one occasion"
    subjects["psi"] = "The probability of a move"
    flags = fit.estimability
    doubtful = flags["confounded"] | flags["mostly_penalty"] if source is fit else flags["confounded"]
    for family, subject in subjects.items():
        rows = estimates[
            [family_of(name) == family and not _is_staying(name, fit) for name in estimates.index]
        ]
        if len(rows):
            sentences.append(_rate_sentence(subject, rows, doubtful[rows.index]))
    return sentences


def _is_staying(name: str, fit: FitRecord) -> bool:
    """Say whether a row is the probability of staying in a state."""
    family, parts = split_name(name)
    return family == "psi" and any(parts.count(group_label(state)) == 2 for state in fit.data.design.states)


def choice_of_model(ranking: Ranking, average: AverageRecord | None) -> str:
    """Return a sentence on the best model's weight, with the averaged N unless that model clearly wins."""
    name, weight = next(iter(ranking.fits)), ranking.table["weight"].iloc[0]
    words = (
        f"These figures are from the best of {len(ranking.fits)} models, {name}, which has {weight:.0%} of "
        f"the {ranking.criterion} weight."
    )
    if average is not None and weight < _CLEAR_WINNER and "N" in average.estimates.index:
        words += f" Averaged over the models, the total is {_quoted(average.estimates.loc['N'], 0)}."
    return words


def _quoted(row: Any, digits: int) -> str:
    """Return a row's estimate with its interval in brackets."""
    return with_interval(row["estimate"], row["lower"], row["upper"], digits)


def _size_sentences(estimates: pd.DataFrame, is_open: bool) -> Iterator[str]:
    """Yield a sentence on N, and one on the N of each group if there are few."""
    if "N" not in estimates.index:
        return
    estimate, _, lower, upper = estimates.loc["N"]
    interval = f"95% interval {lower:,.0f} to {upper:,.0f}"
    if math.isnan(lower + upper):
        interval = "the data give it no interval"
    elif math.isinf(upper):
        interval = f"at least {lower:,.0f}, with no upper limit"
    animals = f"{estimate:,.0f} animals ({interval})"
    if is_open:
        yield f"An estimated {animals} used the study area at some time during the study."
    else:
        yield f"The population is estimated at {animals}."
    groups = [name for name in estimates.index if group_of_size(name) is not None]
    if 0 < len(groups) <= _MOST_LISTED:
        listed = [f"{_quoted(estimates.loc[name], 0)} {_index_in_words(name)}" for name in groups]
        yield f"That is {joined(listed)}."


def _abundance_sentences(abundance: pd.DataFrame) -> list[str]:
    """Return a sentence on the lowest and highest abundance, or none if under two periods have one."""
    table = abundance[["available", "available_lower", "available_upper"]].dropna()
    if len(table) < 2:
        return []
    rows = table.set_axis(["estimate", "lower", "upper"], axis=1)
    rows.index = pd.Index(map(_period_in_words, table.index))
    return [f"The number in the area at one time was {_extremes(rows, 0)}."]


def _extremes(rows: pd.DataFrame, digits: int) -> str:
    """Return words for the lowest and the highest estimate. The index says in words where each row is."""
    low, high = rows["estimate"].argmin(), rows["estimate"].argmax()
    return (
        f"lowest {rows.index[low]}, at {_quoted(rows.iloc[low], digits)}, and highest {rows.index[high]}, at "
        f"{_quoted(rows.iloc[high], digits)}"
    )


def _ratio_sentences(abundance: pd.DataFrame) -> list[str]:
    """Return a sentence on the highest ratio of introduced to wild animals, if there is one."""
    table = abundance[["ratio", "ratio_lower", "ratio_upper"]].dropna()
    if table.empty:
        return []
    key = table["ratio"].idxmax()
    estimate, lower, upper = table.loc[key].to_numpy().tolist()
    most = with_interval(estimate, lower, upper, 2 if estimate >= 0.1 else 4)
    when = _period_in_words(key)
    return [f"Those are wild animals. Introduced ones reached {most} for each of them, {when}."]


def _period_in_words(key: Any) -> str:
    return f"for {key[0]} in period {key[1]}" if isinstance(key, tuple) else f"in period {key}"


def _rate_sentence(subject: str, rows: pd.DataFrame, doubtful: pd.Series) -> str:
    """Return a sentence on one family's estimates, leaving out those that the data do not determine.

    `subject` opens the sentence, and `doubtful` flags the rows to leave out.
    """
    determined = rows[~doubtful & rows["se"].notna()].rename(index=_index_in_words)
    if determined.empty:
        return f"{subject} is not determined by these data."
    digits = 2 if determined["estimate"].between(0.02, 0.98).all() else 3
    listed = [f"{_quoted(row, digits)} {place}".strip() for place, row in determined.head(2).iterrows()]
    sentence = f"{subject} was {joined(listed) if len(determined) <= 2 else _extremes(determined, digits)}."
    if left_out := len(rows) - len(determined):
        sentence += f" The data do not determine {left_out} of its {len(rows)} values."
    return sentence


def _index_in_words(name: str) -> str:
    """Return the index of a name in words: phi[2,Female] is "after period 2 for Female"."""
    family, parts = split_name(name)
    by_interval = type_of(Model(), family).by_interval
    times = [] if family == "N" else [part for part in parts[: 1 if by_interval else 2] if part.isdigit()]
    levels = [part.strip("'") for part in parts[len(times) :]]
    whose = ", ".join(levels)
    if family == "psi" and len(levels) == 2:
        whose = " to ".join(levels)
    when = ["after period {}" if by_interval else "in period {}", "on occasion {}"]
    words = " ".join(map(str.format, when, times))
    return f"{words} for {whose}".lstrip() if whose else words


def assessment(fit: FitRecord, assumptions: pd.DataFrame | None) -> tuple[bool, str]:
    """Return whether the model passes its test of fit, and sentences on that and on the other checks."""
    test, sentences = fit.test_of_fit, []
    patterns = [warning.code for warning in details_of(fit).warnings if warning.topic == PATTERN]
    if test is None:
        sentences.append("Whether the model fits has not been tested: fit.goodness_of_fit() does that.")
    elif test.rejected:
        widened = "were widened for overdispersion, but" if fit.c_hat > 1 else "are too narrow, and"
        sentences.append(
            "The model shows lack of fit: the counts stray further from it than they would by chance "
            f"({test}). So the intervals above {widened} the estimates may be biased."
        )
    else:
        opening = "The" if patterns else "The model fits: the"
        sentences.append(
            f"{opening} counts show no clear departure from {'the model' if patterns else 'it'} ({test})."
        )
    if patterns:
        sentences.append(
            f"The histories show lack of fit from {joined(patterns)}, so the estimates above may be biased. "
            "The warnings name the model that allows for it."
        )
    if assumptions is not None and len(rejected := assumptions.index[assumptions["remedy"] != ""]):
        names = list(dict.fromkeys(rejected.get_level_values("test")))
        sentences.append(
            f"The histories fail {joined(names)} among the tests of assumptions, which matters unless this "
            "model has the remedy listed there."
        )
    others = [warning for warning in details_of(fit).warnings if warning.topic not in (LACK_OF_FIT, PATTERN)]
    if any(warning.concerns_size and not warning.urgent for warning in others):
        sentences.append("A warning below concerns the number of animals: read it before using that figure.")
    return not (patterns or (test and test.rejected)), " ".join(sentences)
