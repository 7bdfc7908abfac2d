"""The timing of a run is the time by which each share of it has passed, in a stratified Petersen study.

The run is taken as even within a stratum. A quantile's limits are the times at which the limits of the
cumulative share reach that share, which stays right where the quantile may lie in either of two strata.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.tape import total
from lmte.data.by_state.stratified import POOLED, StratifiedCounts, strata_of
from lmte.errors import ModelError
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import FitRecord
from lmte.fitting.record.tables import EstimateTable
from lmte.inference.derived.state_abundance import rows_by_state
from lmte.inference.refitting import delta_method_at, population_problem
from lmte.model.parameters.free import Quantity
from lmte.runtime.blas import single_threaded_blas

SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)
_NUMBERED = re.compile(r"\D*(\d+(?:\.\d+)?)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def run_timing(fit: FitRecord, shares: Any = SHARES) -> pd.DataFrame:
    """Return the table of `Fit.timing`, with the limits of the cumulative shares by the delta method."""
    with single_threaded_blas():
        problem = population_problem(fit, "timing of a run")
        delta_method = delta_method_at(fit, problem)
        return timing_table(problem, lambda rows: delta_method.table(rows)[0].widened(fit.c_hat), shares)


def timing_table(
    problem: Problem, estimated: Callable[[list[Quantity]], EstimateTable], shares: Any
) -> pd.DataFrame:
    """Return the quantiles of the run at release and at recovery. `estimated` gives quantities
    their limits.
    """
    if not isinstance(problem.data, StratifiedCounts):
        raise ModelError("The timing of a run needs stratified counts. Read them with kind='stratified'.")
    wanted = np.asarray(pd.to_numeric(np.ravel(shares), errors="coerce"), dtype=float)
    if not len(wanted) or not ((wanted > 0) & (wanted < 1)).all():
        raise ModelError(f"shares={shares!r} is not understood. Give numbers between 0 and 1, such as [0.5].")
    # The sizes are those of every state in the first period, and then in the second.
    (rows, columns), sizes = (
        strata_of(problem.data.design),
        [row.value for row in rows_by_state(problem)[::2]],
    )
    places = {"release": (rows, sizes[: len(rows)]), "recovery": (columns, sizes[-len(columns) :])}
    tables = {}
    for place, (names, values) in places.items():
        whole = total(values)
        passed = estimated(
            [Quantity(name, part / whole) for name, part in zip(names, accumulate(values[:-1]))]
        )
        # The further the run may have gone by each time, the earlier its quantiles may be.
        bands = {"estimate": passed.estimate, "lower": passed.upper, "upper": passed.lower}
        edges, as_times = stratum_edges(names)
        times = {name: as_times(_inverse(band, edges, wanted)) for name, band in bands.items()}
        tables[place] = pd.DataFrame(times, pd.Index(wanted, name="share"))
    return pd.concat(tables, names=["at"])


def _inverse(passed: np.ndarray, edges: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return when a curve reaches each share, given its value at every edge but the first and the last."""
    # One stratum says nothing of when its animals passed.
    if not len(passed) or np.isnan(passed).any():
        return np.full(len(shares), np.nan)
    return np.interp(shares, np.maximum.accumulate(np.concatenate([[0], passed, [1]])), edges)


def stratum_edges(names: Sequence[str]) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """Return when each stratum starts and the last one ends, and a function that words such times.

    Names that are rising numbers or dates give the times, so that week 9 runs from 9 to 10. Other strata are
    numbered from 1.
    """
    ends = [part for name in names for part in (name.split(POOLED)[0], name.split(POOLED)[-1])]
    is_dated = all(map(_DATE.fullmatch, ends))
    if is_dated:
        times = np.array(ends, dtype="datetime64[D]").astype(float)
    else:
        times = np.array([float(found[1]) if (found := _NUMBERED.fullmatch(end)) else np.nan for end in ends])
    gaps = times[2::2] - times[1:-1:2]
    if np.isnan(times).any() or (gaps <= 0).any():
        return np.arange(1.0, len(names) + 2), np.asarray
    edges = np.append(times[::2], times[-1] + (gaps.min() if len(gaps) else 1))
    return edges, (lambda days: pd.to_datetime(days, unit="D").floor("h")) if is_dated else np.asarray
