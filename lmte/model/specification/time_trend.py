"""`Time` in a formula is the time since the first period, as in RMark.

In older saved fits and checkpoints it counted periods or occasions, whatever the intervals, and there it
still does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from lmte.data import Design, calendar_of
from lmte.model.specification.model import Model, variables_of
from lmte.model.specification.names import Index

# What a saved fit or a checkpoint records wherever the two meanings differ, if it has the present one.
ELAPSED_TIME = {"Time": "elapsed"}
COUNTED_TIME = "was begun when `Time` counted periods or occasions, and goes on with that meaning."


class CountingModel(Model):
    """A model from an older file, whose `Time` counts periods or occasions."""


def time_trend(indices: Sequence[Index], design: Design, model: Model) -> list[float]:
    """Return the value of `Time` at each index, which is of a period or of an occasion.

    The design does not say when the occasions of a period were. So where a period has several, they are
    counted, and a longer interval adds as many as there would have been had sampling gone on.
    """
    first_occasion = [span.start for span in calendar_of(design).spans]
    by_period, by_occasion = np.arange(design.n_periods, dtype=float), np.array(first_occasion, dtype=float)
    if not isinstance(model, CountingModel) and design.n_periods > 1:
        by_period, is_sampled = np.cumsum([0.0, *design.intervals]), np.array(design.occasions) > 0
        missed_periods = (by_period / min(design.intervals) - (is_sampled.cumsum() - is_sampled)).round(9)
        counted = by_occasion + missed_periods * design.n_occasions / is_sampled.sum()
        by_occasion = by_period if max(design.occasions) == 1 else counted
    return [
        float(by_period[at[0] - 1] if len(at) == 1 else by_occasion[at[0] - 1] + at[1] - 1) for at in indices
    ]


def has_elapsed_time(model: Model, design: Design) -> bool:
    """Say whether a model uses `Time`, on a design where that may differ from a count."""
    is_uneven = bool(set(design.intervals) - {1}) or 0 in design.occasions
    return type(model) is Model and is_uneven and "Time" in variables_of(model)


def with_counted_time(model: Model, design: Design) -> Model:
    """Return the model as an older file meant it."""
    if not has_elapsed_time(model, design):
        return model
    return CountingModel(**{field.name: getattr(model, field.name) for field in fields(model)})
