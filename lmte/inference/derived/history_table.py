"""Tabulate each capture history's probability and expected count under a fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import Groups, Records, distinct, samples_of
from lmte.data.histories import as_strings, histories_class
from lmte.errors import ModelError
from lmte.fitting.objective.by_animal import AnimalProblem
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.inference.refitting import population_problem
from lmte.observation.history_probabilities import (
    beginnings,
    history_probabilities,
    mean_history_probabilities,
)


def history_table(fit: FitRecord, histories: Any = None) -> pd.DataFrame:
    """Return the table of `Fit.predict_histories`, for the given histories or else those that were seen."""
    problem, tables = population_problem(fit, "histories"), []
    theta = details_of(fit).theta
    if histories is not None and not isinstance(histories, np.ndarray | pd.DataFrame):
        is_several = isinstance(histories, Iterable) and not isinstance(histories, str)
        histories = list(histories) if is_several else [histories]
    for g, (sample, chain, size) in enumerate(zip(samples_of(fit.data), problem.chains, problem.sizes)):
        rows = _histories_to_show(sample, histories, conditional=size is None, n_events=chain.space.n_events)
        if isinstance(problem, AnimalProblem):
            probabilities, animals = mean_history_probabilities(sample, problem.animals[g], rows, theta)
        else:
            probabilities = history_probabilities(problem.plan.kind, sample, chain, problem.tape, rows, theta)
            animals = _released_with(rows, sample) if size is None else problem.evaluate([size], theta)[0]
        table = pd.DataFrame({"lost": rows.lost}, pd.Index(as_strings(rows), name="history"))
        if isinstance(sample, Records):
            seen: Counter[tuple[str, bool]] = Counter()
            for history, lost, count in zip(as_strings(sample), sample.lost, sample.counts):
                seen[history, lost] += count
            table["observed"] = [seen[key] for key in zip(table.index, rows.lost)]
        tables.append(table.assign(probability=probabilities, expected=animals * probabilities))
    is_grouped = isinstance(fit.data, Groups)
    table = pd.concat(tables, keys=list(fit.data), names=["group"]) if is_grouped else tables[0]
    return table if table["lost"].any() else table.drop(columns="lost")


def _histories_to_show(sample: Any, histories: Any, conditional: bool, n_events: int) -> Records:
    """Return the histories that the user listed, or else the sample's distinct ones, as checked data."""
    has_records = isinstance(sample, Records)
    if (histories is None or conditional) and not has_records:
        raise ModelError(
            "Batch counts have no histories. fit.residuals() has the expected counts; a fit that estimates N "
            "also takes histories of your choice, such as ['0110']."
        )
    data_class = type(sample) if has_records else histories_class(n_events, sample.design)
    if histories is None:
        matrix, counts, lost = distinct(sample)
        return data_class(matrix, sample.design, counts, lost=lost)
    # With no animals in it, a history may have no capture.
    return data_class(histories, sample.design, np.full(len(histories), int(conditional)))


def _released_with(rows: Records, sample: Records) -> np.ndarray:
    """Return, for each row, the number of animals whose histories began as it does."""
    wanted = beginnings(rows.matrix, rows.lost)
    released = np.bincount(beginnings(sample.matrix, sample.lost), sample.counts, wanted.max(initial=0) + 1)
    return released[wanted]
