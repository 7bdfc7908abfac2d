"""The words that every presentation of a result shares."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import Design, Groups, LinkedCounts, kind_of, samples_of
from lmte.fitting.objective.penalty import sigma_of
from lmte.fitting.record.fit_record import RELEASES, FitRecord, effective_model, penalty_of
from lmte.model.specification.labels import covariate_means, covariates_of
from lmte.model.specification.model import Model, type_of
from lmte.model.specification.names import (
    family_of,
)
from lmte.model.specification.parameter_types import ACCURACY
from lmte.observation.plan import KINDS
from lmte.output.protocol import protocol_words

FLAG_KEY = "C confounded; B on the boundary; P determined mostly by the penalty; S shifted by it"


def data_facts(data: Any) -> dict[str, str]:
    if isinstance(data, LinkedCounts):
        return {"Data": repr(data).strip("<>")}
    design, samples = data.design, samples_of(data)
    kind = KINDS[kind_of(data)]
    size, lost = kind.extent(samples)
    extras = {"not released": lost, "released unmarked": sum(sample.unmarked.sum() for sample in samples)}
    size += "".join(f", {count:,} {what}" for what, count in extras.items() if count)
    occasions = design.occasions
    sizes = str(occasions[0]) if len(set(occasions)) == 1 else ", ".join(map(str, occasions))
    facts = {
        "Data": f"{kind.words}; {size}",
        "Design": (
            f"{design.n_periods} period{'s' * (design.n_periods > 1)} of {sizes} "
            f"occasion{'s' * (sizes != '1')}"
        ),
    }
    if set(design.intervals) - {1}:
        facts["Design"] += f"; intervals {', '.join(f'{gap:.4g}' for gap in design.intervals)}"
    alike = all(sample.design.skipped == design.skipped for sample in samples)
    if design.skipped and alike:
        facts["Design"] += f"; skipped (period, occasion) {', '.join(map(str, design.skipped))}"
    if protocol := protocol_words(samples):
        facts["Protocol"] = protocol
    if isinstance(data, Groups):
        facts["Groups"] = f"by {', '.join(data.by)}: " + ", ".join(
            f"{name} ({sample.n_marked:,}{'' if alike else _attendance(sample.design)})"
            for name, sample in data.items()
        )
    return facts


def moved_centres(fit: FitRecord) -> list[str]:
    """How penalty="auto" departs from the paper's in this fit."""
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
    sigma = sigma_of(penalty_of(fit.settings))
    if sigma is None:
        return "no penalty"
    if fit.settings.penalty != "auto":
        return f"penalty with sigma {sigma:g}"
    return f"penalty auto (sigma {sigma:.3g}, {'; '.join(moved_centres(fit)) or 'centred as in the paper'})"


def _attendance(design: Design) -> str:
    return f", on {design.n_occasions - len(design.skipped)} of {design.n_occasions} occasions"


def method_facts(fit: FitRecord) -> dict[str, str]:
    settings = fit.settings
    conditional = {False: "", True: ", conditional on release", "seen": ", conditional on being seen"}[
        settings.conditional
    ]
    overdispersed = f"; intervals widened for c-hat {fit.c_hat:.2f}" * (fit.c_hat > 1)
    likelihood = f"{settings.method} likelihood{conditional}"
    return {"Method": f"{likelihood}, {settings.engine} engine, {penalty_words(fit)}{overdispersed}"}


def covariate_facts(fit: FitRecord) -> dict[str, str]:
    names = (
        covariates_of(fit.data, fit.model, fit.settings.conditional) if isinstance(fit.model, Model) else ()
    )
    if not names:
        return {}
    # The mean of a standardised covariate is rounding error, of either sign.
    rounded = {name: round(mean, 10) + 0.0 for name, mean in covariate_means(fit.data, names).items()}
    means = ", ".join(f"{name} {mean:.5g}" for name, mean in rounded.items())
    return {"Means": f"{means}; probabilities are shown for an animal at these means of those seen"}


def fit_facts(fit: FitRecord) -> dict[str, str]:
    estimable = f" ({fit.n_estimable} estimable)" * (fit.n_estimable < fit.n_params)
    quasi = f", QAIC {fit.qaic:.2f}" * (fit.c_hat > 1)
    return (
        {"Model": str(effective_model(fit))}
        | data_facts(fit.data)
        | covariate_facts(fit)
        | method_facts(fit)
        | {
            "Fit": (
                f"{'converged' if fit.converged else 'NOT CONVERGED'}; {fit.n_params} parameters{estimable}"
                + f"; test of fit: {fit.test_of_fit}" * bool(fit.test_of_fit)
            ),
            "Criteria": (
                f"log-likelihood {fit.loglik:.3f}, objective {fit.objective:.3f}, AIC {fit.aic:.2f}{quasi}, "
                f"penalised AIC {fit.penalized_aic:.2f}"
            ),
        }
    )


def meaning(fit: FitRecord, family: str) -> str:
    if not isinstance(fit.model, Model):
        return "number of animals" if family == "N" else ""
    if family == "alpha" and fit.model.emigration in ("random", "trap-dependent"):
        who = "any living animal" if fit.model.emigration == "random" else "an animal present but not caught"
        return f"temporary emigration: {who} is away in the next period"
    return "population size" if family == "N" and fit.model.closed else type_of(fit.model, family).meaning


def sections(fit: FitRecord) -> list[tuple[str, pd.DataFrame]]:
    """The estimates with their flags, under a heading for each family."""
    flags = fit.estimability
    letters = [
        " ".join(letter for letter, on in zip("CBPS", row) if on)
        for row in flags[["confounded", "boundary", "mostly_penalty", "shifted"]].to_numpy()
    ]
    table = fit.estimates.assign(flags=letters)
    families = [
        family_of(name) if isinstance(fit.model, Model) else "N" * (name == "N") for name in table.index
    ]
    return (
        [(meaning(fit, str(family)), rows) for family, rows in table.groupby(np.array(families), sort=False)]
        if families
        else []
    )


def abundance_table(abundance: pd.DataFrame) -> pd.DataFrame:
    def cell(row: Any, what: str) -> str:
        if math.isnan(row[what]):
            return "not estimable"
        form = ",.0f" if what != "ratio" or row[what] >= 100 else ".3g"
        ends = f" ({row[f'{what}_lower']:{form}} to {row[f'{what}_upper']:{form}})"
        se = row[f"{what}_se"]
        return f"{row[what]:{form}}" + (" (no interval)" if math.isnan(se) else ends * bool(se > 0))

    shown = [what for what in ("available", "alive", *RELEASES) if what in abundance]
    return pd.DataFrame(
        {what: [cell(row, what) for _, row in abundance.iterrows()] for what in shown}, abundance.index
    )


def abundance_heading(abundance: pd.DataFrame) -> str:
    words = "Expected abundance (95% interval): available in the study area, and alive anywhere"
    beside = ".\nThose are wild. The ratio is of the introduced animals available to the wild ones available"
    return words + beside * ("ratio" in abundance)


def number(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is pd.NA else str(value)
    if math.isnan(value):
        return "-"
    return format(value, ".3g" if abs(value) >= 1e10 else ",.1f" if abs(value) >= 10 else ".4f")
