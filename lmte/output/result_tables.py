"""Format rankings, tests, dynamics, predictions and posteriors as tables, for both text and HTML."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import pandas as pd

from lmte.inference.bayes.posterior import PosteriorRecord, origin_of
from lmte.inference.selection.ranking import Ranking, first_fit, same_models
from lmte.model.specification.model import Model
from lmte.output import describe
from lmte.output.describe import joined

MOST_HISTORIES = 40
NAME_KEY = (
    "In model names, (t) is varying over time and (c) constant; alpha is temporary emigration and beta "
    "return."
)
_DYNAMICS = {
    "present": "the animals really in the study area, given what was caught",
    "growth": "those alive in the next period over those alive in this one",
    "recruitment": "newcomers by the next period, for each animal alive",
    "mean_stay": "periods in a row that an animal is present, before it leaves or dies",
    "time_away": "periods in a row that an emigrant is away",
    "mean_visit": "occasions of the period that a visitor spends in the area",
}
_TESTS = (
    "3.SR asks whether newly marked animals are seen again as often as others, and 3.Sm whether as soon. "
    "2.CT asks whether animals just caught are caught in the next period as often as those missed, and "
    "2.CL the same of later periods. frequencies asks whether animals caught often are caught again "
    "sooner. z is positive for transients (3.SR), for trap-shyness (2.CT), for unequal capture "
    "(frequencies), and for animals that come and go within a period (closure)."
)


class Section(NamedTuple):
    """A table under its heading. Below it stand a `key` to its columns, and any warnings."""

    heading: str
    table: pd.DataFrame
    key: str = ""
    warnings: tuple[str, ...] = ()


def with_interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    """Return an estimate as "12 (10 to 15)", or alone if it is certain."""
    if math.isnan(estimate):
        return "-"
    ends = " (no interval)" if math.isnan(lower + upper) else f" ({lower:,.{digits}f} to {upper:,.{digits}f})"
    return f"{estimate:,.{digits}f}" + (ends.replace("to inf", "upward") if lower != upper else "")


def dynamics_section(table: pd.DataFrame) -> Section:
    """Return the table of `Fit.dynamics` as a section, without the quantities that the model lacks."""
    shown = pd.DataFrame(index=table.index)
    for name in [name for name in _DYNAMICS if name in table and table[name].notna().any()]:
        rows = table[[name, f"{name}_lower", f"{name}_upper", f"{name}_confounded"]].to_numpy().tolist()
        digits = 0 if name == "present" else 2
        shown[name] = [with_interval(x, low, high, digits) + (" C" if c else "") for x, low, high, c in rows]
    key = " ".join(f"{name}: {_DYNAMICS[str(name)]}." for name in shown)
    if table.filter(like="_confounded").any(axis=None):
        key += " C: confounded, so the data do not settle it."
    return Section("Dynamics (95% interval)", shown, key)


def assumptions_section(table: pd.DataFrame) -> Section:
    """Return the table of `lmte.assumptions` as a section, with its remedies as the warnings."""
    shown = table[["statistic", "df"]].assign(
        statistic=table["statistic"].map("{:.3f}".format).where(table["df"] > 0, "-"),
        p=table["p_value"].map(p_value_text),
        z=table["z"].map(lambda z: "-" if math.isnan(z) else f"{z:.2f}"),
        **{"p of z": table["z_p_value"].map(p_value_text)},
    )
    remedies = [
        f"{', '.join(name) if isinstance(name, tuple) else name}: {remedy}"
        for name, remedy in table["remedy"].items()
        if remedy
    ]
    outcome = "No test rejects at 5%. " if table["df"].any() else "These data allow none of the tests. "
    key = _TESTS if remedies else outcome + _TESTS
    if not table["df"].all():
        key += " A row with 0 df could not be tested: it needs more periods or recaptures."
    return Section("Tests of assumptions", shown, key, tuple(remedies))


def p_value_text(value: float) -> str:
    """Return a p-value to three decimals, or a dash if there was no test."""
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def prediction_section(table: pd.DataFrame) -> Section:
    """Return a table from `predict` as a section."""
    averaged = ", averaged over the models" if "weight" in table else ""
    index = table.index.to_frame().map(lambda value: f"{value:.6g}" if isinstance(value, float) else value)
    shown = table.set_axis(pd.MultiIndex.from_frame(index))
    return Section(f"Predicted {table.attrs['family']}{averaged}, with 95% intervals", shown)


def histories_section(table: pd.DataFrame) -> Section:
    """Return the commonest rows of `Fit.predict_histories` as a section."""
    shown = table.sort_values("observed", ascending=False, kind="stable").head(MOST_HISTORIES)
    key = f"The commonest {MOST_HISTORIES} of {len(table):,}." if len(table) > MOST_HISTORIES else ""
    return Section("Histories", shown.assign(probability=shown["probability"].map("{:.4g}".format)), key)


def ranking_table(ranking: Ranking) -> pd.DataFrame:
    """Return the table of a ranking as text, with a row for each model."""
    table, criterion = ranking.table, ranking.criterion
    counts = zip(table["n_params"], table["n_estimable"])
    columns = {
        "parameters": [f"{n}" if n == rank else f"{n} ({rank})" for n, rank in counts],
        criterion: table[criterion.lower()].map("{:.2f}".format),
        f"d{criterion}": table["delta_aic"].map("{:.2f}".format).where(table["converged"], "NOT CONVERGED"),
        "weight": table["weight"].map("{:.3f}".format),
        "penalised AIC": table["penalized_aic"].map("{:.2f}".format),
    }
    if "N" in table:
        columns["N (95% interval)"] = [
            "-" if math.isnan(n) else f"{n:,.0f} ({low:,.0f} to {high:,.0f})"
            for n, low, high in table[["N", "N_lower", "N_upper"]].to_numpy()
        ]
    return pd.DataFrame(columns, table.index)


def ranking_key(ranking: Ranking) -> str:
    """Return the sentences that explain `ranking_table`."""
    table, size, best, key = ranking.table, ranking.sample_size, first_fit(ranking), NAME_KEY
    if (table["n_params"] != table["n_estimable"]).any():
        key += " In brackets: how many parameters the design can identify, which is what AIC counts."
    for names in same_models(ranking):
        key += f" On this design {joined(names)} are the same model, so they tie and share one weight."
    if not ranking.criterion.endswith("c"):
        return key
    key += f" The sample size of {ranking.criterion} is {size:,.10g}"
    if size == best.sample_size and isinstance(best.model, Model):
        which = "marked" if size == best.data.n_marked else "marked, introduced or removed"
        key += f", the number of animals {which}"
    return f"{key}."


def effects_sections(ranking: Ranking) -> list[Section]:
    """Return a section of each effect's summed weight, or none if that says no more than the ranking."""
    key = "An effect that is in most of the models starts with most of the weight, so compare like with like."
    section = Section(f"Summed {ranking.criterion} weight of each effect", ranking.effects, key)
    return [section] if (section.table["models"] > 1).any() else []


def posterior_facts(posterior: PosteriorRecord) -> dict[str, str]:
    """Return the sampler's settings and the priors in words."""
    fit, sampling = origin_of(posterior)
    chains = describe.counted(sampling.chains, "chain")
    sampler = f"NUTS, {chains} of {sampling.draws:,} draws after {sampling.tune:,} of tuning"
    sampler += f", seed {sampling.seed}; {describe.convergence(posterior)}"
    priors = [f"{name} {prior}" for name, prior in posterior.priors.items()]
    priors.append("the penalty for the rest" if priors else "the penalty")
    if fit.c_hat > 1:
        priors.append(f"the log-likelihood is divided by c-hat {fit.c_hat:.2f}")
    return {"Sampler": sampler, "Priors": "; ".join(priors)}


def posterior_sections(posterior: PosteriorRecord) -> list[Section]:
    """Return sections of the posterior's estimates, and of any coefficients and abundance."""
    checks: Any = posterior.diagnostics
    r_hat, ess = checks["r_hat"].map("{:.3f}".format), checks["ess_bulk"].map("{:,.0f}".format)
    table = posterior.estimates.assign(r_hat=r_hat, ess=ess)
    heading = "Posterior means, standard deviations and 95% intervals"
    sections = [Section(heading, table, "ess is the effective number of draws.", posterior.warnings)]
    if len(coefficients := describe.formula_coefficients(posterior)):
        sections.append(Section("Posterior of the formulas' coefficients", coefficients))
    if len(abundance := posterior.abundance):
        sections.append(Section("Posterior of expected abundance", describe.abundance_table(abundance)))
    return sections
