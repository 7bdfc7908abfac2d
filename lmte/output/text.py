"""Results as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

import pandas as pd

from lmte.fitting.record.fit_record import FitRecord, effective_model
from lmte.inference.bayes.posterior import PosteriorRecord, origin_of
from lmte.inference.selection.averaging import AverageRecord
from lmte.inference.selection.ranking import Ranking
from lmte.inference.simulation.bootstrap import BootstrapRecord
from lmte.inference.simulation.study import StudyRecord
from lmte.model.specification.names import (
    is_coefficient,
)
from lmte.output import describe, further
from lmte.output.ranking_warnings import headline, ranking_warnings

WIDTH = 100
AVERAGE_KEY = (
    "weight: the share of the weight held by the models that have this value. "
    "confounded: the part of it from models in which the penalty settles the value. "
    "A dash: the models with most of the weight cannot estimate it."
)


class Text(str):
    """A string that a console or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def estimates_text(table: pd.DataFrame) -> str:
    """Names to the left and values to the right of their columns."""
    levels = table.index.nlevels
    flat = table.reset_index()
    columns = [[str(name), *map(describe.number, flat[name].tolist())] for name in flat]
    padded = [
        [(str.ljust if j < levels else str.rjust)(cell, max(map(len, column))) for cell in column]
        for j, column in enumerate(columns)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded))


def _wrapped(words: str, lead: str = "") -> str:
    """A flag such as --time-unit stays in one piece, so that it can be copied."""
    return textwrap.fill(
        words, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def facts_text(facts: dict[str, str]) -> str:
    return "\n".join(_wrapped(value, f"{name + ':':<10}") for name, value in facts.items())


def bullets(heading: str, lines: Iterable[str]) -> list[str]:
    items = [_wrapped(line, "- ") for line in lines]
    return ["\n".join([heading, *items])] if items else []


def section_text(section: further.Section) -> str:
    lines = [section.heading, estimates_text(section.table), *_wrapped(section.key).splitlines()]
    return "\n\n".join(["\n".join(lines), *bullets("Warnings", section.warnings)])


def posterior_summary(posterior: PosteriorRecord, with_data: bool = True) -> str:
    fit, facts = origin_of(posterior)[0], further.posterior_facts(posterior)
    if with_data:
        facts = {"Model": str(effective_model(fit))} | describe.data_facts(fit.data) | facts
    return "\n\n".join([facts_text(facts), *map(section_text, further.posterior_sections(posterior))])


def fit_summary(fit: FitRecord) -> str:
    parts = [facts_text(describe.fit_facts(fit))]
    if sections := describe.sections(fit):
        table = pd.concat([rows for _, rows in sections])
        header, *lines = estimates_text(table).split("\n")
        shown, remaining = ["Estimates, with standard errors and 95% intervals", f"  {header}"], iter(lines)
        for meaning, rows in sections:
            shown += [f"{meaning[:1].upper()}{meaning[1:]}"] * bool(meaning) + [
                f"  {next(remaining)}" for _ in range(len(rows))
            ]
        parts.append("\n".join(shown + [f"Flags: {describe.FLAG_KEY}."] * any(table["flags"])))
    if len(coefficients := formula_coefficients(fit)):
        parts.append(f"Coefficients of the formulas, on the logit scale\n{estimates_text(coefficients)}")
    if len(fit.abundance):
        parts.append(abundance_text(fit.abundance))
    return "\n\n".join(parts + bullets("Warnings", fit.warnings))


def formula_coefficients(fit: FitRecord) -> pd.DataFrame:
    coefficients = fit.coefficients
    return coefficients[list(map(is_coefficient, coefficients.index))] if len(coefficients) else coefficients


def abundance_text(abundance: pd.DataFrame) -> str:
    heading = describe.abundance_heading(abundance)
    return f"{heading}\n{estimates_text(describe.abundance_table(abundance))}"


def comparison_summary(comparison: Ranking) -> str:
    fits = list(comparison.fits.items())
    facts = describe.data_facts(fits[0][1].data) | describe.method_facts(fits[0][1])
    parts = [
        *(_wrapped(line) for line in headline(comparison)),
        facts_text(facts),
        estimates_text(further.ranking_table(comparison)),
        _wrapped(further.ranking_key(comparison)),
    ]
    if further.has_shared_effects(comparison):
        parts.append(section_text(further.effects_section(comparison)))
    return "\n\n".join(parts + bullets("Warnings", ranking_warnings(comparison)))


def average_summary(average: AverageRecord) -> str:
    parts = [
        "Model-averaged estimates, with unconditional 95% "
        f"intervals\n{estimates_text(average.estimates)}\n{_wrapped(AVERAGE_KEY)}"
    ]
    return "\n\n".join(parts + ([abundance_text(average.abundance)] if len(average.abundance) else []))


def bootstrap_summary(bootstrap: BootstrapRecord, fit: FitRecord) -> str:
    counts = f"{len(bootstrap.replicates)} simulations fitted, {len(bootstrap.failures)} failed"
    key = "\nA dash marks a confounded parameter, which has no bootstrap interval." * bool(fit.confounded)
    return f"Bootstrap of {fit.model}: {counts}\n{estimates_text(bootstrap.estimates)}{key}"


def study_heading(study: StudyRecord) -> str:
    replicates = pd.concat([study.estimates["replicate"], study.failures["replicate"]]).max()
    return (
        f"Simulation study: {replicates} replicates; {len(study.failures)} fit(s) failed. mcse is "
        "the Monte Carlo error."
    )


def failure_counts(study: StudyRecord) -> list[str]:
    counts = study.failures.groupby(["model", "reason"], sort=False).size()
    return [f"{count} of {model}: {reason}" for (model, reason), count in counts.items()]


def study_summary(study: StudyRecord) -> str:
    return "\n\n".join(
        [study_heading(study), estimates_text(study.table), *bullets("Failures", failure_counts(study))]
    )
