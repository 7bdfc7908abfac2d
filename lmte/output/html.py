"""Results as fragments of HTML. Every piece of text is escaped, since labels come from users' files."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd

from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.selection.ranking import Ranking
from lmte.inference.simulation.study import StudyRecord
from lmte.output import describe, further, text
from lmte.output.ranking_warnings import headline, ranking_warnings


def tag(name: str, content: Any, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(str(content))}</{name}>"


def _rows(table: pd.DataFrame, index: bool = True) -> str:
    left, labels = ' style="text-align:left"', table.index.nlevels * index
    flat = table.reset_index(drop=not index).astype(object)
    cells = (
        [
            tag("th", value, left) if j < labels else tag("td", describe.number(value))
            for j, value in enumerate(row)
        ]
        for row in flat.to_numpy().tolist()
    )
    return "".join(f"<tr>{''.join(row)}</tr>" for row in cells)


def table_html(table: pd.DataFrame, body: str | None = None, index: bool = True) -> str:
    names = [tag("th", name, ' style="text-align:left"') for name in table.index.names if index] + [
        tag("th", name) for name in table
    ]
    head = f"<thead><tr>{''.join(names)}</tr></thead>"
    return f'<div class="wide"><table>{head}<tbody>{body or _rows(table, index)}</tbody></table></div>'


def facts_html(facts: dict[str, str]) -> str:
    return (
        "<p>"
        + "<br>".join(f"{tag('b', name + ':')} {escape(value)}" for name, value in facts.items())
        + "</p>"
    )


def list_html(lines: Iterable[str]) -> str:
    items = "".join(tag("li", line) for line in lines)
    return f'<ul class="warnings">{items}</ul>' if items else ""


def section_html(section: further.Section) -> str:
    heading = tag("h3", section.heading) * bool(section.heading)
    key = tag("p", section.key, ' class="key"') * bool(section.key)
    return heading + table_html(section.table) + key + list_html(section.warnings)


def estimates_html(fit: FitRecord) -> str:
    parts = []
    if sections := describe.sections(fit):
        span = ' colspan="6" class="family" style="text-align:left;font-style:italic"'
        body = "".join(
            f"<tr>{tag('td', meaning, span)}</tr>" * bool(meaning) + _rows(rows) for meaning, rows in sections
        )
        parts += [
            table_html(sections[0][1], body),
            tag("p", f"95% intervals. Flags: {describe.FLAG_KEY}.", ' class="key"'),
        ]
    if len(coefficients := text.formula_coefficients(fit)):
        parts += [tag("p", "Coefficients of the formulas, on the logit scale:"), table_html(coefficients)]
    if len(fit.abundance):
        parts += [
            tag("p", f"{describe.abundance_heading(fit.abundance)}."),
            table_html(describe.abundance_table(fit.abundance)),
        ]
    return "".join(parts)


def fit_html(fit: FitRecord) -> str:
    return facts_html(describe.fit_facts(fit)) + list_html(fit.warnings) + estimates_html(fit)


def ranking_html(comparison: Ranking) -> str:
    return table_html(further.ranking_table(comparison)) + tag(
        "p", further.ranking_key(comparison), ' class="key"'
    )


def comparison_html(comparison: Ranking) -> str:
    return (
        list_html(headline(comparison)) + ranking_html(comparison) + list_html(ranking_warnings(comparison))
    )


def study_html(study: StudyRecord) -> str:
    return (
        tag("p", text.study_heading(study)) + table_html(study.table) + list_html(text.failure_counts(study))
    )
