"""Describe the data, the method and the fit, in the words that text and HTML share.

Facts are a mapping from a short heading, such as "Design", to a line of text.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import BatchCounts, Design, Groups, LinkedCounts, calendar_of, columns_of, kind_of, samples_of
from lmte.data.batch import accounts_of
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.data.histories import staged
from lmte.fitting.objective.penalty import sigma_of
from lmte.fitting.record.fit_record import RELEASES, FitRecord, effective_model, penalty_of
from lmte.model.specification.labels import covariate_means, covariates_of
from lmte.model.specification.model import Model, type_of
from lmte.model.specification.names import family_of, is_coefficient
from lmte.model.specification.parameter_types import ACCURACY
from lmte.observation.plan import kind_named

FLAG_KEY = "C confounded; B on the boundary; P determined mostly by the penalty; S shifted by it"
DOUBTS_HEADING = "Assumed in reading the file: please check"
COEFFICIENTS_HEADING = "Coefficients of the formulas, on the logit scale"
_INTERVALS = {
    "auto": "profile intervals where needed",
    "wald": "Wald intervals",
    "profile": "profile intervals",
}
_CONDITIONS = {False: "", True: ", conditional on release", "seen": ", conditional on being seen"}


def data_facts(data: Any) -> dict[str, str]:
    """Return the facts of the data: their kind and size, the design, any protocol and any groups."""
    if isinstance(data, LinkedCounts):
        return {"Data": repr(data).strip("<>")}
    if isinstance(data, StratifiedCounts):
        return {"Data": f"stratified Petersen counts; {repr(data).split(': ')[1].rstrip('>')}"}
    design, samples = data.design, samples_of(data)
    kind = kind_named(kind_of(data), design)
    extent, lost = kind.extent(samples)
    extras = {"not released": lost, "released unmarked": sum(sample.unmarked.sum() for sample in samples)}
    extent += "".join(f", {count:,} {what}" for what, count in extras.items() if count)
    occasions = design.occasions
    per_period = str(occasions[0]) if len(set(occasions)) == 1 else ", ".join(map(str, occasions))
    unit = "occasion" if per_period == "1" else "occasions"
    facts = {"Data": f"{kind.words}; {extent}"}
    facts["Design"] = f"{counted(design.n_periods, 'period')} of {per_period} {unit}"
    if set(design.intervals) - {1}:
        facts["Design"] += f"; intervals {', '.join(f'{gap:.4g}' for gap in design.intervals)}"
    if design.states:
        facts["Design"] += f"; states {', '.join(design.states)}"
    alike = all(sample.design.skipped == design.skipped for sample in samples)
    if alike and (pairs := [entry for entry in design.skipped if len(entry) == 2]):
        facts["Design"] += f"; skipped (period, occasion) {', '.join(map(str, pairs))}"
    if alike and (missed := Counter(entry[2] for entry in design.skipped if len(entry) == 3)):
        surveys = (f"{state} on {design.n_occasions - len(pairs) - missed[state]}" for state in design.states)
        facts["Design"] += f"; occasions surveyed: {', '.join(surveys)}"
    if protocol := _protocol_words(list(map(staged, samples))):
        facts["Protocol"] = protocol
    if isinstance(data, Groups):
        facts["Groups"] = f"by {', '.join(data.by)}: " + ", ".join(
            f"{name} ({sample.n_marked:,}{'' if alike else _attendance(sample.design)})"
            for name, sample in data.items()
        )
    return facts


def _protocol_words(samples: Sequence[object]) -> str:
    """Return how the use of marks departs from the paper's. It is empty if the data are not batch counts."""
    batches = [sample for sample in samples if isinstance(sample, BatchCounts)]
    words = dict.fromkeys(phrase for batch in batches for phrase in _protocol_phrases(batch))
    return "; ".join(words)


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 mark" or "2 marks"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def joined(parts: list[str]) -> str:
    """Return the parts as "a, b and c"."""
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def _protocol_phrases(batch: BatchCounts) -> list[str]:
    """Return a phrase for each way in which one sample departs from the paper's protocol."""
    accounts, phrases = accounts_of(batch), []
    if not accounts.has_batch_by_period and (marks := int(accounts.joining.any(axis=1).sum())):
        periods = [len(set(columns_of(batch).period_of[row > 0])) for row in accounts.joining]
        reused = ", given in more than one period" if marks == 1 else ", some given in more than one period"
        phrases.append(counted(marks, "mark") + (reused if max(periods) > 1 else ""))
    if releases := int(np.count_nonzero(batch.introduced)):
        phrases.append(f"{counted(releases, 'release')} of introduced animals")
    if batch.remarked.any():
        phrases.append("recaptures re-marked")
    if batch.lost.any() and not (batch.marked.any() or batch.unmarked.any() or accounts.released.any()):
        phrases.append("the whole catch removed")
    elif accounts.removes_recaptures:
        phrases.append("every recapture removed")
    for kept, followed, time in batch.retention_trial:
        duration = "" if time == 1 else f" for {time:g} units of time"
        phrases.append(f"a trial kept {kept} of {followed} marks{duration}")
    return phrases


def moved_centres(fit: FitRecord) -> list[str]:
    """Return a phrase for each way in which penalty="auto" departs from the paper's in this fit."""
    centring, moved = fit.settings.centring, []
    if centring is None or not isinstance(fit.model, Model):
        return []
    if centring.weight:
        moved.append(f"recentred with weight {centring.weight:.2g} for a p near {centring.capture:.2g}")
    if centring.interval != 1 and not fit.model.closed:
        moved.append(f"survival centred on 0.5 per {centring.interval:.3g} units of time")
    if "accuracy" in map(family_of, fit.estimates.index):
        moved.append(f"accuracy centred on {ACCURACY:g}")
    return moved


def penalty_words(fit: FitRecord) -> str:
    """Return the fit's penalty in words."""
    sigma = sigma_of(penalty_of(fit.settings))
    if sigma is None:
        return "no penalty"
    if fit.settings.penalty != "auto":
        return f"penalty with sigma {sigma:g}"
    return f"penalty auto (sigma {sigma:.3g}, {'; '.join(moved_centres(fit)) or 'centred as in the paper'})"


def _attendance(design: Design) -> str:
    """Return the words for how many occasions a group was sampled on."""
    return f", on {calendar_of(design).sampled.sum()} of {design.n_occasions} occasions"


def method_facts(fit: FitRecord) -> dict[str, str]:
    """Return the likelihood, the engine, the penalty and any c-hat as one fact."""
    settings = fit.settings
    likelihood = f"{settings.method} likelihood{_CONDITIONS[settings.conditional]}"
    widened = f"; intervals widened for c-hat {fit.c_hat:.2f}" if fit.c_hat > 1 else ""
    return {
        "Method": (
            f"{likelihood}, {settings.engine} engine, {penalty_words(fit)}; "
            f"{_INTERVALS[settings.ci]}{widened}"
        )
    }


def covariate_facts(fit: FitRecord) -> dict[str, str]:
    """Return the means at which the covariates of individuals are held, if the model has any."""
    if not isinstance(fit.model, Model):
        return {}
    if not (names := covariates_of(fit.data, fit.model, fit.settings.conditional)):
        return {}
    # The mean of a standardised covariate is rounding error, of either sign.
    rounded = {name: round(mean, 10) + 0.0 for name, mean in covariate_means(fit.data, names).items()}
    means = ", ".join(f"{name} {mean:.5g}" for name, mean in rounded.items())
    return {"Means": f"{means}; probabilities are shown for an animal at these means of those seen"}


def fit_facts(fit: FitRecord) -> dict[str, str]:
    """Return all the facts that head a fit's summary."""
    estimable = f" ({fit.n_estimable} estimable)" if fit.n_estimable < fit.n_params else ""
    test = f"; test of fit: {fit.test_of_fit}" if fit.test_of_fit else ""
    quasi = f", QAIC {fit.qaic:.2f}" if fit.c_hat > 1 else ""
    facts = model_facts(fit) | covariate_facts(fit) | method_facts(fit)
    facts["Fit"] = f"{convergence(fit)}; {fit.n_params} parameters{estimable}{test}"
    facts["Criteria"] = (
        f"log-likelihood {fit.loglik:.3f}, objective {fit.objective:.3f}, AIC {fit.aic:.2f}{quasi}, "
        f"penalised AIC {fit.penalized_aic:.2f}"
    )
    return facts


def model_facts(fit: FitRecord) -> dict[str, str]:
    """Return the model's name, and the facts of its data."""
    return {"Model": str(effective_model(fit))} | data_facts(fit.data)


def convergence(result: Any) -> str:
    """Return the words for whether a fit or a posterior converged."""
    return "converged" if result.converged else "NOT CONVERGED"


def meaning(fit: FitRecord, family: str) -> str:
    """Return what a family of parameters means in this model, as the heading of its estimates."""
    if not isinstance(fit.model, Model):
        return "number of animals" if family == "N" else ""
    if family == "alpha" and fit.model.emigration in ("random", "trap-dependent"):
        who = "any living animal" if fit.model.emigration == "random" else "an animal present but not caught"
        return f"temporary emigration: {who} is away in the next period"
    return "population size" if family == "N" and fit.model.closed else type_of(fit.model, family).meaning


def estimates_by_family(fit: FitRecord) -> list[tuple[str, pd.DataFrame]]:
    """Return each family's meaning, and its estimates with the flags of `FLAG_KEY`."""
    flags = fit.estimability[["confounded", "boundary", "mostly_penalty", "shifted"]].to_numpy()
    table = fit.estimates.assign(flags=[" ".join(compress("CBPS", row)) for row in flags])
    # A custom model's parameters, N apart, stand together under no heading.
    family = family_of if isinstance(fit.model, Model) else lambda name: "N" if name == "N" else ""
    return [(meaning(fit, str(name)), rows) for name, rows in table.groupby(family, sort=False)]


def formula_coefficients(result: Any) -> pd.DataFrame:
    """Return those coefficients of a fit or a posterior that belong to formulas."""
    table = result.coefficients
    return table.loc[list(map(is_coefficient, table.index))]


def abundance_table(abundance: pd.DataFrame) -> pd.DataFrame:
    """Return the abundance by period as text, each estimate with its interval."""

    def cell(row: Any, what: str) -> str:
        """Return one period's estimate of `what`, such as "alive", as text with its interval."""
        if math.isnan(row[what]):
            return "not estimable"
        form = ",.0f" if what != "ratio" or row[what] >= 100 else ".3g"
        ends = f" ({row[f'{what}_lower']:{form}} to {row[f'{what}_upper']:{form}})"
        if math.isnan(se := row[f"{what}_se"]):
            return f"{row[what]:{form}} (no interval)"
        return f"{row[what]:{form}}{ends if se > 0 else ''}"

    shown = [what for what in ("available", "alive", *RELEASES) if what in abundance]
    columns = {what: [cell(row, what) for _, row in abundance.iterrows()] for what in shown}
    return pd.DataFrame(columns, abundance.index)


def abundance_heading(abundance: pd.DataFrame) -> str:
    """Return the heading of `abundance_table`."""
    words = "Expected abundance (95% interval): available in the study area, and alive anywhere"
    beside = ".\nThose are wild. The ratio is of the introduced animals available to the wild ones available"
    return words + beside if "ratio" in abundance else words


def number(value: Any) -> str:
    """Return a cell of a table as text, with fewer decimals for larger numbers and a dash for NaN."""
    if not isinstance(value, float):
        return "" if value is pd.NA else str(value)
    if math.isnan(value):
        return "-"
    return format(value, ".3g" if abs(value) >= 1e10 else ",.1f" if abs(value) >= 10 else ".4f")
