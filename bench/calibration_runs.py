"""Simulate and fit the replicates of one cell of the calibration grid, and count what they cover."""

from __future__ import annotations

import math
import re
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from calibration_cells import Cell
from field_cells import FieldCell

import lmte
from lmte.data import kind_of, samples_of
from lmte.data.design import as_design
from lmte.data.handling import wild_removals
from lmte.fitting.record.fit_record import details_of
from lmte.inference.simulation.study import Scenario
from lmte.model.hmm.abundance import period_abundance
from lmte.model.specification.names import family_of, label
from lmte.observation.plan import KINDS
from lmte.observation.simulation import true_population

# The result, the true value of a row by its name, and the fit whose test of fit counts.
Replicate = tuple[Any, Callable[[str], float], lmte.Fit]
# A limit is reported to about this many digits, so it holds a truth that it misses by less.
ROUNDING = 1e-4


def rows_of(result: Any, with_dynamics: bool) -> Iterator[tuple[str, float, float, float]]:
    """Yield the name, the estimate and the limits of everything that a fit or an average reports."""
    yield from result.estimates[["estimate", "lower", "upper"]].itertuples(name=None)
    by_state = result.abundance_by_state
    for what in by_state.columns.intersection(["available", "alive"]):
        for place, *numbers in by_state[[what, f"{what}_lower", f"{what}_upper"]].itertuples(name=None):
            yield label(what, place), *numbers
    if isinstance(getattr(result, "data", None), lmte.StratifiedCounts):
        for place, *numbers in result.timing().itertuples(name=None):
            yield label("timing", place), *numbers
        return
    for table in (result.abundance, *([result.dynamics] if with_dynamics else [])):
        for what in (column.removesuffix("_lower") for column in table if column.endswith("_lower")):
            for place, *numbers in table[[what, f"{what}_lower", f"{what}_upper"]].itertuples(name=None):
                group, period = place if isinstance(place, tuple) else (None, place)
                yield label(what, (period,), group), *numbers


def is_named(name: str, texts: str, is_average: bool) -> bool:
    """Say whether a warning spells out a row's name. In an average, a constant stands for each of
    its values.
    """
    spellings = [name, family_of(name)] if is_average else [name]
    return any(re.search(rf"(?<![\w*-]){re.escape(each)}(?![\w\[*])", texts) for each in spellings)


def model_replicates(cell: Cell) -> Callable[[np.random.Generator], Replicate]:
    """Return the function that simulates from lmte's own model, and fits that."""
    options = dict(cell.options)
    design, protocol = as_design(cell.design), options.pop("protocol", None)
    population = true_population(design, cell.model, cell.truth, cell.kind, "group", protocol)
    scenario = Scenario("", "", population)
    true_estimate = cache(scenario.true_value)

    def replicate(generator: np.random.Generator) -> Replicate:
        data = population.draw(generator)
        fit, abundance = lmte.fit(data, scenario.settled(cell.model), **options), {}
        # A closed population's abundance is N again.
        for sample, chain, size, group in zip(
            samples_of(data), population.chains, population.sizes, population.groups
        ):
            periods = period_abundance(chain, size, wild_removals(sample, chain.space.is_renewed_by_capture))
            for k, pair in enumerate([] if cell.model.closed else periods, start=1):
                abundance |= {label(what, (k,), group): n for what, n in zip(("available", "alive"), pair)}
        estimates = set(fit.estimates.index)
        return (
            fit,
            lambda name: true_estimate(name) if name in estimates else abundance.get(name, math.nan),
            fit,
        )

    return replicate


def field_replicates(cell: FieldCell) -> Callable[[np.random.Generator], Replicate]:
    """Return the function that simulates animals one by one, and fits, averages or samples."""
    expected = cell.population.expected_values()
    if getattr(cell.population, "easy_share", 0):
        del expected["p"]

    def replicate(generator: np.random.Generator) -> Replicate:
        data, present = cell.population.draw(cell.kind, generator)
        truth = expected | {f"present[{k}]": n for k, n in enumerate(present.tolist(), start=1)}
        if cell.sampled or not cell.is_true:
            truth = {"N": truth["N"]}
        if cell.model is None and cell.kind != "stratified":
            ranking = lmte.compare(data, workers=1)
            result, fit = ranking.average(), ranking.best
        else:
            result = fit = lmte.fit(data, cell.model)
        if cell.sampled and fit.converged:
            result = fit.sample(400, 1, tune=150, workers=1)
        return result, lambda name: truth.get(name, math.nan), fit

    return replicate


def run(cell: Cell | FieldCell, numbers: range, seed: int) -> list[dict[str, Any]]:
    """Return a record of each replicate. A row counts as `safe` if its interval covers, or a
    warning names it.
    """
    warnings.simplefilter("ignore", lmte.LmteWarning)
    is_field, records = isinstance(cell, FieldCell), []
    replicate = field_replicates(cell) if is_field else model_replicates(cell)
    for number in numbers:
        start = time.process_time()
        try:
            result, truth_of, fit = replicate(
                np.random.default_rng([seed, zlib.crc32(cell.name.encode()), number])
            )
        except lmte.LmteError as error:
            records += [] if "no marked animals" in str(error) else [{"error": str(error)}]
            continue
        record = {"seconds": time.process_time() - start, "converged": fit.converged}
        if fit.converged:
            with_dynamics = is_field and result is fit and cell.is_true and fit.data.design.n_periods > 1
            with_dynamics = with_dynamics and not fit.data.design.states
            record |= _outcome(result, truth_of, fit, with_dynamics)
        records.append(record)
    return records


def _outcome(
    result: Any, truth_of: Callable[[str], float], fit: lmte.Fit, with_dynamics: bool
) -> dict[str, Any]:
    texts, is_average = " ".join(result.warnings), "weight" in result.estimates
    covers, safe = {}, {}
    for name, estimate, lower, upper in rows_of(result, with_dynamics):
        if not math.isnan(estimate) and not math.isnan(truth := truth_of(name)):
            covers[name] = bool(
                lower * (1 - ROUNDING * np.sign(lower)) <= truth <= upper * (1 + ROUNDING * np.sign(upper))
            )
            safe[name] = covers[name] or is_named(name, texts, is_average)
    records = details_of(fit).warnings
    # An N on its bound is warned of too, but not as doubtful.
    safe["N"] = covers["N"] or any(each.concerns_size and each.topic != "boundary" for each in records)
    summaries = map(KINDS[kind_of(fit.data)].batch_summary, samples_of(fit.data))
    return {
        "covers": covers,
        "safe": safe,
        "N": truth_of("N"),
        "ratio": result.estimates["estimate"]["N"] / truth_of("N"),
        "recaptures": sum(int(summary.recaptured.sum()) for summary in summaries),
        "codes": [each.code for each in records],
        "alarm": any(each.topic in ("lack of fit", "assumptions") for each in records),
    }


def summary(cell: Cell | FieldCell, records: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a cell's figures. `rows` has, for each quantity, how often it was reported, covered and safe."""
    table = pd.DataFrame([{"error": None} | record for record in records])
    fitted = table[table["converged"].eq(True)]
    covers, safe = (pd.DataFrame(fitted[column].tolist(), dtype=float) for column in ("covers", "safe"))
    ratio, codes = fitted["ratio"], fitted["codes"].explode().value_counts()
    return {
        "name": cell.name,
        "N": fitted["N"].iloc[0],
        "recaptures": fitted["recaptures"].mean(),
        "fits": len(table),
        "unconverged": len(table) - len(fitted),
        "errors": int(table["error"].notna().sum()),
        "median": ratio.median(),
        # From the order statistics one standard error either side.
        "median_error": float(np.ptp(ratio.quantile(0.5 + np.array([-0.5, 0.5]) / len(ratio) ** 0.5)) / 2),
        "rows": pd.DataFrame({"reported": covers.count(), "covers": covers.mean(), "safe": safe.mean()}),
        "warned": fitted["codes"].map(bool).mean(),
        "commonest": ", ".join(f"{code} {count / len(fitted):.0%}" for code, count in codes.head(2).items()),
        "alarms": fitted["alarm"].mean(),
        "slowest": table["seconds"].iloc[1:].max(),  # the first may have loaded the kernels
        "seconds": table["seconds"].sum(),
    }
