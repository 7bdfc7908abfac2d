"""Select and merge the warnings of a ranking's models, so that they are few enough to be read."""

from __future__ import annotations

from lmte.data import LinkedCounts
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.record.warning_records import LACK_OF_FIT, PATTERN, listed
from lmte.inference.selection.ranking import Ranking, first_fit

_SOME_WEIGHT = 0.01
_FOR_SINGLE_OCCASIONS = (
    " With one occasion in each period, an animal that is missed looks like one that is away. Try "
    "Model('none', p='constant'), which is --model none --p constant."
)


def headline(ranking: Ranking) -> list[str]:
    """Return the warnings about the best model that must be read before the table."""
    best, lines = first_fit(ranking), []
    if best.test_of_fit and best.test_of_fit.rejected:
        lines.append(
            f"Even the best model shows lack of fit (c-hat {best.test_of_fit.c_hat:.1f}). Being first here "
            "does not make it right: see the warnings."
        )
    if patterns := [warning.code for warning in details_of(best).warnings if warning.topic == PATTERN]:
        lines.append(
            f"Even the best model does not allow for the {' and '.join(patterns)} in these data: see the "
            "warnings."
        )
    if _has_confounded_n(best):
        single = not isinstance(best.data, LinkedCounts) and max(best.data.design.occasions) == 1
        remedy = _FOR_SINGLE_OCCASIONS if single else ""
        lines.append(f"The best model cannot identify N, so do not use its figure.{remedy}")
    return lines


def _has_confounded_n(fit: FitRecord) -> bool:
    return any("N" in names for names in fit.confounded)


def ranking_warnings(ranking: Ranking) -> list[str]:
    """Return every warning of the best model, and then those that matter of the others."""
    name, best = next(iter(ranking.fits.items()))
    return [f"{name}: {text}" for text in best.warnings] + warnings_of_others(ranking)


def warnings_of_others(ranking: Ranking, only_urgent: bool = False) -> list[str]:
    """Return a line for each model that could not be fitted, and for each notable warning of the runners-up.

    Those are all the fits but the best. Urgent warnings and changes of method are always notable. Unless
    `only_urgent`, so are warnings about N from models with over 1% of the weight, and a last line names such
    models if they have more. Warnings with the same code share one line, which names their models.
    """
    weights, test = ranking.table["weight"], first_fit(ranking).test_of_fit
    by_code: dict[str, dict[str, str]] = {}
    with_more = []
    for name, fit in list(ranking.fits.items())[1:]:
        has_weight = weights[name] > _SOME_WEIGHT and not only_urgent
        # The best model's lack of fit is told already, and a warning that N is confounded says enough.
        told_topics = [LACK_OF_FIT] if test and test.rejected else []
        if any(warning.topic == PATTERN for warning in details_of(first_fit(ranking)).warnings):
            told_topics.append(PATTERN)
        if _has_confounded_n(fit):
            told_topics += ["confounded", "penalty"]
        for warning in details_of(fit).warnings:
            adds_to_n = has_weight and warning.concerns_size and warning.topic not in told_topics
            if warning.urgent or warning.topic == "method" or adds_to_n:
                by_code.setdefault(warning.code, {}).setdefault(name, warning.text)
            elif has_weight and name not in with_more:
                with_more.append(name)
    lines = [f"{name} could not be fitted. {reason}" for name, reason in ranking.failures.items()]
    for texts in by_code.values():
        name, *others = texts
        lines.append(f"{name}: {texts[name]}" + (f" Likewise: {listed(others)}." if others else ""))
    if with_more:
        names = listed(with_more)
        lines.append(f"Other models that carry weight have more warnings in their own summaries: {names}.")
    return lines
