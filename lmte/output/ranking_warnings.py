"""The warnings of a ranking, few enough to be read."""

from __future__ import annotations

from lmte.data import LinkedCounts
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.record.warning_records import LACK_OF_FIT, WarningRecord, listed
from lmte.inference.selection.ranking import Ranking

_SOME_WEIGHT = 0.01
_FOR_SINGLE_OCCASIONS = (
    " With one occasion in each period, an animal that is missed looks like one that is away. Try "
    "Model('none', p='constant'), which is --model none --p constant."
)


def headline(ranking: Ranking) -> list[str]:
    """What must be known before the table is read."""
    best, lines = next(iter(ranking.fits.values())), []
    if best.test_of_fit and best.test_of_fit.rejected:
        lines.append(
            f"Even the best model shows lack of fit (c-hat {best.test_of_fit.c_hat:.1f}). Being first here "
            "does not make it right: see the warnings."
        )
    if _lacks_size(best):
        single = not isinstance(best.data, LinkedCounts) and max(best.data.design.occasions) == 1
        lines.append(
            "The best model cannot identify N, so do not use its figure." + _FOR_SINGLE_OCCASIONS * single
        )
    return lines


def _lacks_size(fit: FitRecord) -> bool:
    return any("N" in names for names in fit.confounded)


def ranking_warnings(ranking: Ranking, only_urgent: bool = False) -> list[str]:
    """All those of the best model. Of the rest, the urgent ones, and those that name N if the model carries
    weight; a topic that several share is given once.
    """
    weights, (first, best) = ranking.table["weight"], next(iter(ranking.fits.items()))
    lines = [
        f"{first}: {text}"
        for record, text in zip(details_of(best).warnings, best.warnings)
        if record.urgent or record.topic == LACK_OF_FIT or not only_urgent
    ]
    lines += [f"{name} could not be fitted. {reason}" for name, reason in ranking.failures.items()]
    shared: dict[str, dict[str, WarningRecord]] = {}
    unshown = []
    for name, fit in list(ranking.fits.items())[1:]:
        matters = weights[name] > _SOME_WEIGHT and not only_urgent
        for record in details_of(fit).warnings:
            repeats = record.topic == LACK_OF_FIT and best.test_of_fit and best.test_of_fit.rejected
            # Its note that N is not identified says enough.
            repeats = repeats or (record.topic in ("confounded", "penalty") and _lacks_size(fit))
            if (
                record.urgent
                or record.topic == "method"
                or (matters and record.concerns_size and not repeats)
            ):
                shared.setdefault(record.code, {}).setdefault(name, record)
            elif matters and name not in unshown:
                unshown.append(name)
    for (name, record), *others in (list(own.items()) for own in shared.values()):
        lines.append(
            f"{name}: {record.text}" + f" Likewise: {listed([own for own, _ in others])}." * bool(others)
        )
    if unshown:
        lines.append(
            f"Other models that carry weight have more warnings in their own summaries: {listed(unshown)}."
        )
    return lines
