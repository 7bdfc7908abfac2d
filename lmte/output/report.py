"""One self-contained HTML page, for a fit or a comparison."""

from __future__ import annotations

import base64
import importlib.util
import io
import os
from collections.abc import Sequence

from lmte.data import LinkedCounts
from lmte.files import write_atomically
from lmte.fitting.record import FitRecord
from lmte.inference.average import average_fits
from lmte.inference.compare import Ranking
from lmte.model.families import family_of
from lmte.model.spec import Model
from lmte.output import describe, html, text
from lmte.output.html import tag
from lmte.output.methods import methods_paragraph
from lmte.output.plots import figures, style

MOST_DATA_ROWS = 500
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #bbb; margin-top: 2.2rem }
.wide { overflow: auto }
details .wide { max-height: 28rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e6e6e6 }
thead th { border-bottom: 2px solid #555 }
tbody th { font-weight: normal }
.family { background: #f2f2f2 }
.warnings { background: #fff6e0; border-left: 4px solid #e69f00; padding: .6rem .8rem .6rem 2rem }
img { width: 29rem; max-width: 100% }
summary { cursor: pointer; margin: .5rem 0 }
"""
# The page may show its own pictures and nothing else, whatever a label holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    result: FitRecord | Ranking, path: str | os.PathLike[str], reading: Sequence[str] = ()
) -> None:
    """`reading` holds the notes on how the data's file was understood."""
    comparison = result if isinstance(result, Ranking) else Ranking([result])
    (name, best), *others = comparison.fits.items()
    warnings = text.ranking_warnings(comparison) if others else list(best.warnings)
    body = [tag("h1", "Capture-recapture analysis"), tag("h2", "Data as read"), _data(best, reading)]
    body += [tag("h2", "Warnings"), html.list_html(warnings) or tag("p", "None.")]
    if others:
        body += [tag("h2", "Ranking"), html.ranking_html(comparison)]
    body += [tag("h2", f"Estimates: {name}"), _facts(best), html.estimates_html(best)]
    body += [
        _folded(f"Estimates: {other}", _facts(fit) + html.list_html(fit.warnings) + html.estimates_html(fit))
        for other, fit in others
    ]
    if others and best.converged and isinstance(best.model, Model):
        body.append(
            _folded("Model-averaged estimates", tag("pre", text.average_summary(average_fits(comparison))))
        )
    paragraph, references = methods_paragraph(best, len(others) + 1)
    body += [tag("h2", "Plots"), _plots(comparison), tag("h2", "Methods"), tag("p", paragraph)]
    body += ["<ul>", *(tag("li", reference) for reference in references), "</ul>"]
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>lmte report</title><style>{_STYLE}</style>"
    )
    write_atomically(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join(body)
        + "\n</body></html>\n",
    )


def _folded(caption: str, content: str, opened: bool = False) -> str:
    return f"<details{' open' * opened}>{tag('summary', caption)}{content}</details>"


def _facts(fit: FitRecord) -> str:
    return html.facts_html(
        {
            name: value
            for name, value in describe.fit_facts(fit).items()
            if name in ("Method", "Fit", "Criteria")
        }
    )


def _data(fit: FitRecord, reading: Sequence[str]) -> str:
    parts = [html.facts_html(describe.data_facts(fit.data)), *(tag("p", note) for note in reading)]
    if not isinstance(fit.data, LinkedCounts):
        table = fit.data.to_frame()
        caption = (
            f"The first {MOST_DATA_ROWS} of {len(table):,} rows"
            if len(table) > MOST_DATA_ROWS
            else f"All {len(table)} rows"
        )
        shown = html.table_html(table.head(MOST_DATA_ROWS), index=False)
        parts.append(_folded(caption, shown, len(table) <= 25))
    return "".join(parts)


def _plots(comparison: Ranking) -> str:
    if importlib.util.find_spec("matplotlib") is None:
        return tag(
            "p", "The plots need matplotlib. Run `pip install matplotlib`, and write the report again."
        )
    from matplotlib.figure import Figure

    leading = dict(list(comparison.fits.items())[:3])
    best = next(iter(leading.values()))
    subjects = ["residuals"]
    if isinstance(best.model, Model):
        families = {family_of(name) for fit in leading.values() for name in fit.estimates.index}
        subjects = (
            ["abundance"] * bool(len(best.abundance))
            + [family for family in style.FAMILIES if family in families]
            + subjects
        )
    images = []
    for subject in subjects:
        figure = Figure(figsize=style.SIZE, layout="constrained")
        figures.of_fits(
            best if subject in ("abundance", "residuals") else leading, subject, figure.subplots()
        )
        picture = io.BytesIO()
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
        encoded = base64.b64encode(picture.getvalue()).decode()
        images.append(f'<img alt="Plot of {subject}" src="data:image/svg+xml;base64,{encoded}">')
    return tag(
        "p", "Bars are 95% intervals. Abundance and expected counts are those of the best model."
    ) + "".join(images)
