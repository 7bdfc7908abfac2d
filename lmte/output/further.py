"""Rankings, tests of assumptions, dynamics, predictions and posteriors, as text and HTML both show them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import pandas as pd

from lmte.inference.bayes.posterior import PosteriorRecord, origin_of
from lmte.inference.selection.ranking import Ranking
from lmte.model.specification.model import Model
from lmte.output import describe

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
    "2.CT asks whether animals just caught are caught in the next period as often as those missed, and 2.CL "
    "the same of later periods. z is positive for transients (3.SR), for trap-shyness (2.CT), and for "
    "animals that come and go within a period (closure)."
)


class Section(NamedTuple):
    heading: str
    table: pd.DataFrame
    key: str = ""
    warnings: tuple[str, ...] = ()


def with_interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    if math.isnan(estimate):
        return "-"
    ends = " (no interval)" if math.isnan(lower + upper) else f" ({lower:,.{digits}f} to {upper:,.{digits}f})"
    return f"{estimate:,.{digits}f}" + ends.replace("to inf", "upward") * bool(lower != upper)


def dynamics_section(table: pd.DataFrame) -> Section:
    shown = pd.DataFrame(index=table.index)
    for name in [name for name in _DYNAMICS if name in table and table[name].notna().any()]:
        rows = table[[name, f"{name}_lower", f"{name}_upper", f"{name}_confounded"]].to_numpy().tolist()
        digits = 0 if name == "present" else 2
        shown[name] = [with_interval(mid, low, high, digits) + " C" * flag for mid, low, high, flag in rows]
    key = " ".join(f"{name}: {_DYNAMICS[str(name)]}." for name in shown)
    key += " C: confounded, so the data do not settle it." * bool(
        table.filter(like="_confounded").any(axis=None)
    )
    return Section("Dynamics (95% interval)", shown, key)


def assumptions_section(table: pd.DataFrame) -> Section:
    shown = table[["statistic", "df"]].assign(
        statistic=table["statistic"].map("{:.3f}".format).where(table["df"] > 0, "-"),
        p=table["p_value"].map(p_value),
        z=table["z"].map(lambda z: "-" if math.isnan(z) else f"{z:.2f}"),
        **{"p of z": table["z_p_value"].map(p_value)},
    )
    remedies = [
        f"{', '.join(name) if isinstance(name, tuple) else name}: {remedy}"
        for name, remedy in table["remedy"].items()
        if remedy
    ]
    verdict = "No test rejects at 5%. " if table["df"].any() else "These data allow none of the tests. "
    untested = " A row with 0 df could not be tested: it needs more periods or recaptures."
    key = verdict * (not remedies) + _TESTS + untested * (not table["df"].all())
    return Section("Tests of assumptions", shown, key, tuple(remedies))


def p_value(value: float) -> str:
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def prediction_section(table: pd.DataFrame) -> Section:
    averaged = ", averaged over the models" * ("weight" in table)
    index = table.index.to_frame().map(lambda value: f"{value:.6g}" if isinstance(value, float) else value)
    shown = table.set_axis(pd.MultiIndex.from_frame(index))
    return Section(f"Predicted {table.attrs['family']}{averaged}, with 95% intervals", shown)


def histories_section(table: pd.DataFrame) -> Section:
    shown = table.sort_values("observed", ascending=False, kind="stable").head(MOST_HISTORIES)
    key = f"The commonest {MOST_HISTORIES} of {len(table):,}." * (len(table) > MOST_HISTORIES)
    return Section("Histories", shown.assign(probability=shown["probability"].map("{:.4g}".format)), key)


def ranking_table(comparison: Ranking) -> pd.DataFrame:
    table, criterion = comparison.table, comparison.criterion
    shown = pd.DataFrame(
        {
            "parameters": [
                f"{n}" if n == rank else f"{n} ({rank})"
                for n, rank in zip(table["n_params"], table["n_estimable"])
            ],
            criterion: table[criterion.lower()].map("{:.2f}".format),
            f"d{criterion}": table["delta_aic"]
            .map("{:.2f}".format)
            .where(table["converged"], "NOT CONVERGED"),
            "weight": table["weight"].map("{:.3f}".format),
            "penalised AIC": table["penalized_aic"].map("{:.2f}".format),
        },
        table.index,
    )
    if "N" in table:
        shown["N (95% interval)"] = [
            "-" if math.isnan(n) else f"{n:,.0f} ({low:,.0f} to {high:,.0f})"
            for n, low, high in table[["N", "N_lower", "N_upper"]].to_numpy()
        ]
    return shown


def ranking_key(comparison: Ranking) -> str:
    table, size = comparison.table, comparison.sample_size
    counted = " In brackets: how many parameters the design can identify, which is what AIC counts."
    key = NAME_KEY + counted * bool((table["n_params"] != table["n_estimable"]).any())
    if comparison.criterion.endswith("c"):
        best = next(iter(comparison.fits.values()))
        counted = (
            "marked" if size == getattr(best.data, "n_marked", None) else "marked, introduced or removed"
        )
        is_default = size == best.sample_size and isinstance(best.model, Model)
        marked = f", the number of animals {counted}" * is_default
        key += f" The sample size of {comparison.criterion} is {size:,.10g}{marked}."
    return key


def has_shared_effects(comparison: Ranking) -> bool:
    """Whether the summed weights say more than the ranking does."""
    return bool((comparison.effects["models"] > 1).any())


def effects_section(comparison: Ranking) -> Section:
    key = "An effect that is in most of the models starts with most of the weight, so compare like with like."
    return Section(f"Summed {comparison.criterion} weight of each effect", comparison.effects, key)


def posterior_facts(posterior: PosteriorRecord) -> dict[str, str]:
    fit, sampling = origin_of(posterior)
    priors = [f"{name} {prior}" for name, prior in posterior.priors.items()]
    tempered = f"; the log-likelihood is divided by c-hat {fit.c_hat:.2f}" * (fit.c_hat > 1)
    return {
        "Sampler": (
            f"NUTS, {sampling.chains} chain{'s' * (sampling.chains > 1)} of {sampling.draws:,} draws after "
            f"{sampling.tune:,} of tuning, seed {sampling.seed}; "
            f"{'converged' if posterior.converged else 'NOT CONVERGED'}"
        ),
        "Priors": "; ".join([*priors, "the penalty" + " for the rest" * bool(priors)]) + tempered,
    }


def posterior_sections(posterior: PosteriorRecord) -> list[Section]:
    checks: Any = posterior.diagnostics
    table = posterior.estimates.assign(
        r_hat=checks["r_hat"].map("{:.3f}".format), ess=checks["ess_bulk"].map("{:,.0f}".format)
    )
    heading = "Posterior means, standard deviations and 95% intervals"
    sections = [Section(heading, table, "ess is the effective number of draws.", posterior.warnings)]
    if len(coefficients := posterior.coefficients.filter(like=": ", axis=0)):
        sections.append(Section("Posterior of the formulas' coefficients", coefficients))
    if len(abundance := posterior.abundance):
        sections.append(Section("Posterior of expected abundance", describe.abundance_table(abundance)))
    return sections
