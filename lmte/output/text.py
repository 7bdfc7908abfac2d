"""Render results as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from itertools import islice

import pandas as pd

from lmte.data.by_state.stratified import StratifiedCounts
from lmte.data.groups import provenance_of
from lmte.errors import printable
from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.bayes.posterior import PosteriorRecord, origin_of
from lmte.inference.selection.averaging import AverageRecord
from lmte.inference.selection.ranking import Ranking, first_fit
from lmte.inference.simulation.bootstrap import BootstrapRecord, simulated_from
from lmte.inference.simulation.study import StudyRecord
from lmte.output import describe, result_tables
from lmte.output.ranking_warnings import headline, ranking_warnings
from lmte.output.result_tables import Section
from lmte.output.state_tables import posterior_state_sections, state_sections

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


def table_text(table: pd.DataFrame) -> str:
    """Return a table in aligned columns, with labels to the left and values to the right."""
    levels = table.index.nlevels
    flat = table.reset_index()
    columns = [[str(name), *map(describe.number, flat[name].tolist())] for name in flat]
    columns = [list(map(printable, column)) for column in columns]
    padded = [
        [(str.ljust if j < levels else str.rjust)(cell, max(map(len, column))) for cell in column]
        for j, column in enumerate(columns)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded))


def _wrapped(words: str, lead: str = "") -> str:
    """Wrap words after a `lead`. A flag such as --time-unit stays in one piece, so that it can be copied."""
    words, indent = printable(words), " " * len(lead)
    return textwrap.fill(words, WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False)


def facts_text(facts: dict[str, str]) -> str:
    """Return a line for each fact, after its heading."""
    return "\n".join(_wrapped(value, f"{name + ':':<10}") for name, value in facts.items())


def bullets(heading: str, lines: Iterable[str]) -> list[str]:
    """Return a paragraph that lists the lines under the heading, or no paragraph if there are none."""
    items = [_wrapped(line, "- ") for line in lines]
    return ["\n".join([heading, *items])] if items else []


def section_text(section: Section) -> str:
    """Return a section's heading, table, key and warnings."""
    lines = [printable(section.heading), table_text(section.table), *_wrapped(section.key).splitlines()]
    return "\n\n".join(["\n".join(lines), *bullets("Warnings", section.warnings)])


def _doubts(fit: FitRecord) -> list[str]:
    """Return a paragraph of the doubts about how a fit's data were read, or none."""
    return bullets(describe.DOUBTS_HEADING, provenance_of(fit.data).doubts)


def posterior_summary(posterior: PosteriorRecord, with_data: bool = True) -> str:
    """Return a posterior's summary, which names the model and the data only if `with_data`."""
    fit, facts = origin_of(posterior)[0], result_tables.posterior_facts(posterior)
    if with_data:
        facts = describe.model_facts(fit) | facts
    sections = map(
        section_text, result_tables.posterior_sections(posterior) + posterior_state_sections(posterior)
    )
    return "\n\n".join([*(_doubts(fit) if with_data else ()), facts_text(facts), *sections])


def fit_summary(fit: FitRecord) -> str:
    """Return the text of `Fit.summary`."""
    parts = [*_doubts(fit), facts_text(describe.fit_facts(fit))]
    if families := describe.estimates_by_family(fit):
        # The families are laid out as one table, so that their columns line up.
        table = pd.concat([rows for _, rows in families])
        lines = (f"  {line}" for line in table_text(table).split("\n"))
        shown = ["Estimates, with standard errors and 95% intervals", next(lines)]
        for meaning, rows in families:
            if meaning:
                shown.append(meaning[0].upper() + meaning[1:])
            shown += islice(lines, len(rows))
        if any(table["flags"]):
            shown.append(f"Flags: {describe.FLAG_KEY}.")
        parts.append("\n".join(shown))
    if len(coefficients := describe.formula_coefficients(fit)):
        parts.append(section_text(Section(describe.COEFFICIENTS_HEADING, coefficients)))
    if not isinstance(fit.data, StratifiedCounts):
        parts += _abundance_text(fit.abundance)
    return "\n\n".join([*parts, *map(section_text, state_sections(fit)), *bullets("Warnings", fit.warnings)])


def _abundance_text(abundance: pd.DataFrame) -> list[str]:
    """Return a paragraph of the abundance by period, or none if there is no abundance."""
    section = Section(describe.abundance_heading(abundance), describe.abundance_table(abundance))
    return [section_text(section)] if len(abundance) else []


def comparison_summary(ranking: Ranking) -> str:
    """Return the text of `Comparison.summary`."""
    parts = [
        *_doubts(first_fit(ranking)),
        *map(_wrapped, headline(ranking)),
        facts_text(describe.data_facts(first_fit(ranking).data) | describe.method_facts(first_fit(ranking))),
        table_text(result_tables.ranking_table(ranking)),
        _wrapped(result_tables.ranking_key(ranking)),
        *map(section_text, result_tables.effects_sections(ranking)),
    ]
    return "\n\n".join(parts + bullets("Warnings", ranking_warnings(ranking)))


def average_summary(average: AverageRecord) -> str:
    """Return the model-averaged estimates and abundance."""
    heading = "Model-averaged estimates, with unconditional 95% intervals"
    estimates = section_text(Section(heading, average.estimates, AVERAGE_KEY))
    return "\n\n".join(
        [estimates, *_abundance_text(average.abundance), *bullets("Warnings", average.warnings)]
    )


def bootstrap_summary(bootstrap: BootstrapRecord) -> str:
    """Return the bootstrap's estimates, with the number of its simulations."""
    fit = simulated_from(bootstrap)
    counts = f"{len(bootstrap.replicates)} simulations fitted, {len(bootstrap.failures)} failed"
    key = "A dash marks a confounded parameter, which has no bootstrap interval." if fit.confounded else ""
    return section_text(Section(f"Bootstrap of {fit.model}: {counts}", bootstrap.estimates, key))


def study_heading(study: StudyRecord) -> str:
    """Return the line that opens the summary of a simulation study."""
    replicates = pd.concat([study.estimates["replicate"], study.failures["replicate"]]).max()
    counts = f"{replicates} replicates; {len(study.failures)} fit(s) failed"
    return f"Simulation study: {counts}. mcse is the Monte Carlo error."


def failure_counts(study: StudyRecord) -> list[str]:
    """Return a line for each model and reason of failure, with its count."""
    counts = study.failures.groupby(["model", "reason"], sort=False).size()
    return [f"{count} of {model}: {reason}" for (model, reason), count in counts.items()]


def study_summary(study: StudyRecord) -> str:
    """Return the table of a simulation study, with its failures."""
    failures = bullets("Failures", failure_counts(study))
    return "\n\n".join([study_heading(study), table_text(study.table), *failures])
