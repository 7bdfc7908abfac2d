"""Write a fit or a comparison as one self-contained HTML page: first the answer, and then the detail."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from lmte.data import LinkedCounts, kind_of
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.data.groups import provenance_of
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.inference.bayes.posterior import PosteriorRecord, sampling_warnings
from lmte.inference.checks.assumptions import assumptions
from lmte.inference.derived.dynamics import dynamics
from lmte.inference.selection.averaging import average_fits
from lmte.inference.selection.ranking import Ranking
from lmte.model.specification.model import Model
from lmte.output import describe, html, pictures, result_tables, text
from lmte.output.answer import answer, assessment, choice_of_model
from lmte.output.html import key_html, section_html, tag
from lmte.output.methods import methods_paragraph
from lmte.output.plots.days import days
from lmte.output.ranking_warnings import warnings_of_others
from lmte.output.state_tables import posterior_state_sections
from lmte.runtime.files import write_atomically

MOST_DATA_ROWS, MOST_MODELS, MOST_DRAWN = 500, 20, 3
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: .3rem }
h2 { font-size: 1.3rem; border-bottom: 1px solid #bbb; margin-top: 2.4rem }
h3 { font-size: 1rem; margin: 1.6rem 0 .4rem }
.key, figcaption { color: #555; font-size: .88rem }
.answer p { font-size: 1.08rem; margin: 0 0 .7rem }
.answer, .figures { display: grid; gap: .5rem 2rem; align-items: start }
.answer, .figures { grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
.answer, .figures { margin-top: 1.4rem }
figure { margin: 0 0 1rem; max-width: 32rem }
img { width: 100% }
/* A shadow at the right edge says that there is more; a white cover scrolls over it at the end. */
.wide { overflow: auto; background: linear-gradient(to left, #fff 50%, #fff0) right / 2rem 100%
  no-repeat local, linear-gradient(to left, #0004, #0000) right / .7rem 100% no-repeat }
details .wide { max-height: 28rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e6e6e6 }
thead th { border-bottom: 2px solid #555 }
tbody th { font-weight: normal }
.family { background: #f2f2f2; white-space: normal }
.warnings { background: #fff6e0; border-left: 4px solid #e69f00; padding: .6rem .8rem .6rem 2rem }
.assessment { background: #f2f2f2; border-left: 4px solid #888; padding: .6rem .8rem }
.assessment.poor { background: #fff6e0; border-color: #e69f00 }
summary { cursor: pointer; margin: .5rem 0 }
@media (max-width: 30rem) { th, td { padding: .15rem .4rem } table { font-size: .85rem } }
@media print {
  html { font-size: 10pt }
  body { font-size: 1rem; max-width: none; margin: 0; padding: 0 }
  .answer, .figures { grid-template-columns: 1fr 1fr }
  .wide, details .wide { overflow: visible; max-height: none; background: none }
  th, td { padding: .1rem .45rem }
  tbody th { white-space: normal }
  figure, tr, li { break-inside: avoid }
  h2, h3, summary { break-after: avoid }
  details:not([open]) { display: none }
}
"""
# The page may show its own pictures and nothing else, whatever a label holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Extras(NamedTuple):
    """The further results that a user asked for, to be shown with the rest."""

    predictions: Sequence[pd.DataFrame] = ()
    histories: pd.DataFrame | None = None
    posterior: PosteriorRecord | None = None


def write_report(
    result: FitRecord | Ranking,
    path: str | os.PathLike[str],
    reading: Sequence[str] = (),
    extras: Extras | None = None,
) -> None:
    """Write the report to `path`, atomically.

    `reading` says how the data's file was understood.
    """
    page = _Page(result if isinstance(result, Ranking) else Ranking([result]), extras or Extras())
    sections = {
        "Warnings": page.warnings(),
        "Ranking": page.ranking(),
        "Posterior": page.posterior(),
        f"Estimates: {page.name}": page.estimates(),
        "Dynamics": page.dynamics(),
        "Predictions": page.predictions(),
        "Checks of the model": page.checks(),
        "Other models": page.others(),
        "Data as read": page.data(reading),
        "Methods": page.methods(),
    }
    body = [tag("h1", "Capture-recapture analysis"), *page.opening()]
    body += [tag("h2", name) + content for name, parts in sections.items() if (content := "".join(parts))]
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>lmte report</title><style>{_STYLE}</style>"
    )
    lines = ["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>", ""]
    write_atomically(path, "\n".join(lines))


class _Page:
    """The sections of a report. Each method yields the HTML of one, or nothing if it has nothing to say."""

    def __init__(self, ranking: Ranking, extras: Extras) -> None:
        self._ranking, self._extras = ranking, extras
        (self.name, self._best), *self._others = ranking.fits.items()
        self._leading = dict(list(ranking.fits.items())[:MOST_DRAWN])
        self._is_usable = self._best.converged and isinstance(self._best.model, Model)

        self._average = average_fits(ranking) if self._others and self._is_usable else None
        has_histories = isinstance(self._best.model, Model) and kind_of(self._best.data) == "histories"
        self._assumptions = assumptions(self._best.data) if has_histories else None

    def opening(self) -> Iterator[str]:
        """Yield any doubts about the data, the answer, its figure, whether the model fits, and
        urgent warnings.
        """
        best, posterior = self._best, self._extras.posterior
        facts = describe.data_facts(best.data)
        about = "; ".join(facts[name] for name in ("Data", "Design") if name in facts)
        yield key_html(f"{about[0].upper()}{about[1:]}.")
        if doubts := provenance_of(best.data).doubts:
            yield tag("h3", describe.DOUBTS_HEADING) + html.warnings_html(doubts)
        sentences = answer(best, posterior or best)
        if self._others and best.converged:
            sentences.append(choice_of_model(self._ranking, None if posterior else self._average))
        if posterior:
            sentences.append("The estimates are posterior means, and the intervals are credible intervals.")
        words = "".join(tag("p", sentence) for sentence in sentences)
        yield f'<div class="answer"><div>{words}</div>{pictures.main_picture(self._leading, posterior)}</div>'
        if best.converged:
            fits, judgement = assessment(best, self._assumptions)
            yield tag("p", judgement, f' class="assessment{"" if fits else " poor"}"')
        urgent = [warning.text for warning in details_of(best).warnings if warning.urgent]
        yield html.warnings_html(urgent + (sampling_warnings(posterior) if posterior else []))

    def warnings(self) -> Iterator[str]:
        """Yield the best fit's warnings."""
        none = tag("p", "None from the fit." if provenance_of(self._best.data).doubts else "None.")
        yield html.warnings_html(self._best.warnings) or none

    def ranking(self) -> Iterator[str]:
        """Yield the table of the models, the urgent warnings of all but the best, and the summed weights."""
        if self._others or len(self._ranking.failures):
            yield html.ranking_html(self._ranking)
            yield html.warnings_html(warnings_of_others(self._ranking, only_urgent=True))
        yield from map(section_html, result_tables.effects_sections(self._ranking))

    def estimates(self) -> Iterator[str]:
        """Yield the best fit's tables, and figures of the leading models."""
        yield _facts(self._best) + html.estimates_html(self._best)
        yield _side_by_side(pictures.family_pictures(self._leading))

    def posterior(self) -> Iterator[str]:
        """Yield the posterior's settings and tables, if one was sampled."""
        if posterior := self._extras.posterior:
            yield html.facts_html(result_tables.posterior_facts(posterior))
            yield from map(section_html, result_tables.posterior_sections(posterior))
            yield from map(section_html, posterior_state_sections(posterior))

    def dynamics(self) -> Iterator[str]:
        """Yield growth, recruitment and the number present, if there are several periods."""
        is_run = isinstance(self._best.data, StratifiedCounts)
        if self._is_usable and self._best.data.design.n_periods > 1 and not is_run:
            posterior = self._extras.posterior
            table = posterior.dynamics if posterior else dynamics(self._best)
            section = result_tables.dynamics_section(table)
            yield section_html(section._replace(heading="")) if len(section.table.columns) else ""

    def predictions(self) -> Iterator[str]:
        """Yield figures of predictions, and the tables of those that were asked for."""
        yield _side_by_side(pictures.prediction_pictures(self._best, self._extras.predictions))
        for section in map(result_tables.prediction_section, self._extras.predictions):
            yield _folded(section.heading, html.table_html(section.table), len(section.table) <= 25)

    def checks(self) -> Iterator[str]:
        """Yield the residuals, the tests of assumptions, and any expected counts of histories."""
        if pictures.main_subject(self._best) != "residuals":
            yield pictures.residuals_picture(self._best)
        if self._assumptions is not None:
            yield section_html(result_tables.assumptions_section(self._assumptions))
        if self._extras.histories is not None:
            yield section_html(result_tables.histories_section(self._extras.histories))

    def others(self) -> Iterator[str]:
        """Yield the model average and the summary of each other model, all folded away."""
        if average := self._average:
            tables = key_html(text.AVERAGE_KEY) + html.table_html(average.estimates)
            if len(average.abundance):
                tables += html.table_html(describe.abundance_table(average.abundance))
            yield _folded("Model-averaged estimates", tables + html.warnings_html(average.warnings))
        for name, fit in self._others[:MOST_MODELS]:
            tables = html.estimates_html(fit, with_states=False)
            yield _folded(name, _facts(fit) + html.warnings_html(fit.warnings) + tables)
        if self._others:
            shown = f"The first {MOST_MODELS} are shown. " if len(self._others) > MOST_MODELS else ""
            yield key_html(f"{shown}On screen, each unfolds; only those unfolded are printed.")

    def data(self, reading: Sequence[str]) -> Iterator[str]:
        """Yield the facts of the data, how their file was read, and their first rows."""
        data = self._best.data
        yield html.facts_html(describe.data_facts(data))
        yield from (tag("p", line) for line in reading)
        if provenance_of(data).days:
            yield pictures.picture("The days of sampling, and their periods.", partial(days, data), 1.6)
        if not isinstance(data, LinkedCounts):
            rows = len(table := data.to_frame())
            some = f"The first {MOST_DATA_ROWS} of {rows:,} rows"
            shown = html.table_html(table.head(MOST_DATA_ROWS), index=False)
            yield _folded(some if rows > MOST_DATA_ROWS else f"All {rows} rows", shown, rows <= 25)

    def methods(self) -> Iterator[str]:
        """Yield the methods paragraph and its references."""
        paragraph, references = methods_paragraph(self._ranking, self._extras.posterior)
        yield tag("p", paragraph)
        yield "<ul>" + "".join(tag("li", reference) for reference in references) + "</ul>"


def _side_by_side(figures: Iterable[str]) -> str:
    return f'<div class="figures">{joined}</div>' if (joined := "".join(figures)) else ""


def _folded(caption: str, content: str, opened: bool = False) -> str:
    """Return content that unfolds when its caption is clicked."""
    return f"<details{' open' if opened else ''}>{tag('summary', caption)}{content}</details>"


def _facts(fit: FitRecord) -> str:
    """Return a fit's facts, without those of the model and the data, which the page gives elsewhere."""
    facts, elsewhere = describe.fit_facts(fit), describe.model_facts(fit)
    return html.facts_html({name: facts[name] for name in facts if name not in elsewhere})
