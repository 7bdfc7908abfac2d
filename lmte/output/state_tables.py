"""Format abundance by state, the timing of a run and the tests of pooling, for both text and HTML."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lmte.data import Data
from lmte.data.by_state.stratified import POOLING_LEVEL, StratifiedCounts
from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.bayes.posterior import PosteriorRecord, origin_of
from lmte.inference.derived.run_timing import run_timing
from lmte.inference.derived.state_abundance import abundance_by_state, has_abundance_by_state
from lmte.output import describe
from lmte.output.result_tables import Section, p_value_text


def state_sections(fit: FitRecord) -> list[Section]:
    """Return the sections that a fit has only if its data have states."""
    if not has_abundance_by_state(fit):
        return []
    sections = [by_state_section(abundance_by_state(fit), fit.data)]
    if isinstance(fit.data, StratifiedCounts):
        sections += [*timing_sections(run_timing(fit)), *pooling_sections(fit.data)]
    return sections


def posterior_state_sections(posterior: PosteriorRecord) -> list[Section]:
    """Return the sections that a posterior has only if its data have states."""
    if not has_abundance_by_state(fit := origin_of(posterior)[0]):
        return []
    sections = [by_state_section(posterior.abundance_by_state, fit.data)]
    sections += timing_sections(posterior.timing()) if isinstance(fit.data, StratifiedCounts) else []
    return [section._replace(heading=f"Posterior: {section.heading.lower()}") for section in sections]


def by_state_section(table: pd.DataFrame, data: Data) -> Section:
    """Return a table of abundance by state as a section."""
    shown = describe.abundance_table(table)
    key = "C: confounded, so the data do not settle it." if table["confounded"].any() else ""
    if key:
        shown["flags"] = table["confounded"].map({True: "C", False: ""})
    if isinstance(data, StratifiedCounts):
        shown = shown.drop(columns="alive").rename(columns={"available": "animals"}).droplevel("period")
        return Section("Size of each stratum (95% interval)", shown.rename_axis("stratum"), key)
    return Section("Expected abundance by state (95% interval)", shown, key)


def timing_sections(table: pd.DataFrame) -> list[Section]:
    """Return the table of `Fit.timing` as a section, or none if it has no estimate."""
    if (table := table.dropna(subset="estimate")).empty:
        return []

    def worded(time: Any) -> str:
        return (
            "-" if pd.isna(time) else f"{time:%Y-%m-%d}" if isinstance(time, pd.Timestamp) else f"{time:.2f}"
        )

    cells = [
        f"{worded(time)} ({worded(low)} to {worded(high)})"
        for time, low, high in table.itertuples(index=False)
    ]
    shown = pd.Series(cells, table.index).unstack("at", sort=False).rename(index="{:.0%}".format)
    key = (
        "The time by which each share of the run had passed, if the run is even within a stratum. Stratum "
        "3 runs from time 3 to time 4."
    )
    return [Section("Timing of the run (95% interval)", shown, key)]


def pooling_sections(data: Data) -> list[Section]:
    """Return a section of the tests of pooling, or none if there are no strata to pool."""
    if not isinstance(data, StratifiedCounts) or not (tests := data.pooling_tests())["df"].any():
        return []
    shown = tests[["statistic", "df"]].assign(p=tests["p_value"].map(p_value_text))
    key = "At least one test passes, so pooling all the strata should not bias N, and may be more precise."
    if (tests["p_value"].dropna() < POOLING_LEVEL).all():
        key = "No test passes, so pooling all the strata may bias N."
    return [Section("Tests of pooling", shown, key)]
