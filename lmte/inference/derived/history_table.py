"""Each history's probability and expected count under a fit."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmte.data import Groups, Histories, Records, distinct, samples_of
from lmte.data.histories import as_strings
from lmte.data.summaries import last_capture
from lmte.errors import ModelError
from lmte.fitting.objective.by_animal import AnimalProblem
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.inference.refitting import population_problem
from lmte.observation.animal_records import mean_history_probabilities
from lmte.observation.history_probabilities import history_probabilities


def history_table(fit: FitRecord, histories: Any = None) -> pd.DataFrame:
    problem, tables = population_problem(fit, "histories"), []
    evaluate = partial(problem.evaluate, theta=details_of(fit).theta)
    for g, (sample, chain, size) in enumerate(zip(samples_of(fit.data), problem.chains, problem.sizes)):
        rows = _rows(sample, histories, conditional=size is None)
        if isinstance(problem, AnimalProblem):
            probabilities, animals = mean_history_probabilities(
                sample, problem.animals[g], rows, details_of(fit).theta
            )
        else:
            probabilities = history_probabilities(
                problem.plan.kind, sample, chain, rows.matrix, rows.lost, evaluate
            )
            animals = _released_with(rows, sample) if size is None else evaluate([size])[0]
        table = pd.DataFrame({"lost": rows.lost}, pd.Index(as_strings(rows), name="history"))
        if isinstance(sample, Records):
            seen: Counter[tuple[str, bool]] = Counter()
            for history, lost, count in zip(as_strings(sample), sample.lost, sample.counts):
                seen[history, lost] += count
            table["observed"] = [seen[key] for key in zip(table.index, rows.lost)]
        tables.append(table.assign(probability=probabilities, expected=animals * probabilities))
    table = (
        pd.concat(tables, keys=list(fit.data), names=["group"]) if isinstance(fit.data, Groups) else tables[0]
    )
    return table if table["lost"].any() else table.drop(columns="lost")


def _rows(sample: Any, histories: Any, conditional: bool) -> Records:
    has_records = isinstance(sample, Records)
    if (histories is None or conditional) and not has_records:
        raise ModelError(
            "Batch counts have no histories. fit.residuals() has the expected counts; a fit that estimates N "
            "also takes histories of your choice, such as ['0110']."
        )
    holder = type(sample) if has_records else Histories
    if histories is None:
        matrix, counts, lost = distinct(sample)
        return holder(matrix, sample.design, counts, lost=lost)
    listed = [histories] if isinstance(histories, str) else histories
    # With no animals in it, a history may have no capture.
    return holder(listed, sample.design, np.full(len(listed), int(conditional)))


def _released_with(rows: Records, sample: Records) -> np.ndarray:
    """For each row, the animals with its first capture, and its fate at that capture."""

    def beginning(records: Records) -> np.ndarray:
        first = records.matrix.argmax(axis=1)
        return 2 * first + (records.lost & (first == last_capture(records.matrix)))

    return np.bincount(beginning(sample), sample.counts, 2 * sample.design.n_occasions)[beginning(rows)]
