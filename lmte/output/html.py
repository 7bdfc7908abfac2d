"""Render results as fragments of HTML. All text is escaped, since labels come from users' files."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd

from lmte.data.by_state.stratified import StratifiedCounts
from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.selection.ranking import Ranking
from lmte.inference.simulation.study import StudyRecord
from lmte.output import describe, result_tables, text
from lmte.output.ranking_warnings import headline, ranking_warnings
from lmte.output.state_tables import state_sections

_LEFT = ' style="text-align:left"'


def tag(name: str, content: Any, attributes: str = "") -> str:
    """Return an element whose content is escaped. The `attributes` are not."""
    return f"<{name}{attributes}>{escape(str(content))}</{name}>"


def key_html(words: str) -> str:
    """Return a paragraph in small print, such as the key to a table."""
    return tag("p", words, ' class="key"')


def _rows(table: pd.DataFrame, index: bool = True) -> str:
    """Return the rows of a table, each led by its labels if `index` is true."""
    n_labels, rows = table.index.nlevels if index else 0, []
    for row in table.reset_index(drop=not index).astype(object).to_numpy().tolist():
        labels = "".join(tag("th", label, _LEFT) for label in row[:n_labels])
        values = "".join(tag("td", describe.number(value)) for value in row[n_labels:])
        rows.append(f"<tr>{labels}{values}</tr>")
    return "".join(rows)


def table_html(table: pd.DataFrame, body: str | None = None, index: bool = True) -> str:
    """Return a table that scrolls sideways if it is wide. A `body` takes the place of its rows."""
    labels = "".join(tag("th", name, _LEFT) for name in table.index.names) if index else ""
    head = f"<thead><tr>{labels}{''.join(tag('th', name) for name in table)}</tr></thead>"
    return f'<div class="wide"><table>{head}<tbody>{body or _rows(table, index)}</tbody></table></div>'


def facts_html(facts: dict[str, str]) -> str:
    """Return a paragraph with a line for each fact."""
    lines = (f"{tag('b', name + ':')} {escape(value)}" for name, value in facts.items())
    return f"<p>{'<br>'.join(lines)}</p>"


def warnings_html(lines: Iterable[str]) -> str:
    """Return a highlighted list, or nothing if there are no lines."""
    items = "".join(tag("li", line) for line in lines)
    return f'<ul class="warnings">{items}</ul>' if items else ""


def section_html(section: result_tables.Section) -> str:
    """Return a section's heading, table, key and warnings."""
    heading = tag("h3", section.heading) if section.heading else ""
    key = key_html(section.key) if section.key else ""
    return heading + table_html(section.table) + key + warnings_html(section.warnings)


def estimates_html(fit: FitRecord, with_states: bool = True) -> str:
    """Return a fit's tables of estimates, coefficients and abundance; and `with_states`, those by state."""
    page = ""
    if families := describe.estimates_by_family(fit):
        span, body = ' colspan="6" class="family" style="text-align:left;font-style:italic"', ""
        for meaning, rows in families:
            body += (f"<tr>{tag('td', meaning, span)}</tr>" if meaning else "") + _rows(rows)
        page += table_html(families[0][1], body) + key_html(f"95% intervals. Flags: {describe.FLAG_KEY}.")
    if len(coefficients := describe.formula_coefficients(fit)):
        page += tag("p", f"{describe.COEFFICIENTS_HEADING}:") + table_html(coefficients)
    if len(abundance := fit.abundance) and not isinstance(fit.data, StratifiedCounts):
        page += tag("p", f"{describe.abundance_heading(abundance)}.")
        page += table_html(describe.abundance_table(abundance))
    return page + "".join(map(section_html, state_sections(fit) if with_states else ()))


def fit_html(fit: FitRecord) -> str:
    """Return a fit as a notebook shows it."""
    return facts_html(describe.fit_facts(fit)) + warnings_html(fit.warnings) + estimates_html(fit)


def ranking_html(ranking: Ranking) -> str:
    """Return the table of a ranking, with its key."""
    return table_html(result_tables.ranking_table(ranking)) + key_html(result_tables.ranking_key(ranking))


def comparison_html(ranking: Ranking) -> str:
    """Return a comparison as a notebook shows it."""
    return warnings_html(headline(ranking)) + ranking_html(ranking) + warnings_html(ranking_warnings(ranking))


def study_html(study: StudyRecord) -> str:
    """Return a simulation study as a notebook shows it."""
    failures = warnings_html(text.failure_counts(study))
    return tag("p", text.study_heading(study)) + table_html(study.table) + failures
