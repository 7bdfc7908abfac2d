"""Batch counts may be kept by state, such as the site at which each count was made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmte.data.batch import BatchCounts, changed, counts_of
from lmte.data.by_state.stages import StagedDesign, stage_columns, staged_design, without_states
from lmte.data.checks import require_shape, set_fields, shape_of
from lmte.data.design import Design, calendar_of
from lmte.data.groups import with_provenance
from lmte.data.sample import Sample
from lmte.errors import DataError

_TYPES = {"marked": "marked", "introduced": "introduced", "recaptured": "recaptured"}
_TYPES |= {"remarked": "remarked", "lost_recaptured": "lost", "unmarked": "unmarked", "lost": "lost"}


@dataclass(frozen=True, init=False, repr=False, eq=False)
class StateCounts(Sample):
    """Batch-mark counts by state. A count's state is where it was made, and a mark need not be tied to one.

    The arguments are those of `BatchCounts`, but every array has the states as its first axis.

    Args:
        marked: The animals newly marked, by state and column: each period of each state then has a batch of
            its own, in the order (period 1, first state), (period 1, second state) and so on. For any other
            use of marks, an array by state, batch and column.
        recaptured: The recaptures, by state, batch and column.
        design: A `Design` with states.
        options: `pooled`, `unmarked`, `lost`, `lost_recaptured`, `names`, `introduced`, `remarked`,
            `removal`, `retention_trial` and `misread`.
    """

    design: Design
    _staged: BatchCounts

    def __init__(self, marked: Any, recaptured: Any, design: Design, **options: Any) -> None:
        if not isinstance(design, Design) or not design.states:
            raise DataError(
                "Counts by state need a design with states, such as Design([2, 2], states=['A', 'B'])."
            )
        pooled = bool(options.get("pooled"))
        state, column = stage_columns(design, pooled)
        arguments = {"marked": marked, "recaptured": recaptured} | options
        for name in _TYPES.keys() & arguments.keys():
            if not isinstance(values := arguments[name], bool | None):
                shape = len(design.states), *shape_of(values)[1:-1], column[-1] + 1
                require_shape(
                    name,
                    values,
                    shape,
                    f"counts by state first, and by {'period' if pooled else 'occasion'} last",
                )
                arguments[name] = np.asarray(values)[state, ..., column].T
        set_fields(self, design=design, _staged=BatchCounts(design=staged_design(design), **arguments))

    @property
    def pooled(self) -> bool:
        """Say whether the columns are period totals."""
        return self._staged.pooled

    @property
    def names(self) -> tuple[str, ...]:
        """Return the name of each batch."""
        return self._staged.names

    @property
    def marked(self) -> np.ndarray:
        """Return the animals newly marked and released, by state and column."""
        return self._by_state(self._staged.marked)

    @property
    def recaptured(self) -> np.ndarray:
        """Return the recaptures, by state, batch and column."""
        return self._by_state(self._staged.recaptured)

    @property
    def unmarked(self) -> np.ndarray:  # type: ignore[override]
        """Return the animals caught and released with no mark, by state and column."""
        return self._by_state(self._staged.unmarked)

    @property
    def lost(self) -> np.ndarray:  # type: ignore[override]
        """Return the unmarked animals caught and not released, by state and column."""
        return self._by_state(self._staged.lost)

    @property
    def n_marked(self) -> int:
        """Return the number of animals newly marked and released."""
        return self._staged.n_marked

    def totals(self) -> StateCounts:
        """Return the same study with its counts summed over the occasions of each period."""
        return with_provenance(from_stages(self._staged.totals()), self._provenance)

    def ignoring_states(self) -> BatchCounts:
        """Return the counts summed over the states."""
        return with_provenance(self._summed, self._provenance)

    def to_frame(self) -> pd.DataFrame:
        """Return the counts in long form, with a row for each catch that was made and each that is
        above 0.
        """
        staged, calendar, rows = self._staged, calendar_of(self.design), []
        tables, effort = counts_of(staged), staged._columns.effort
        for c, (code, column) in enumerate(zip(*stage_columns(self.design, self.pooled))):
            time = (column + 1, effort[c]) if self.pooled else calendar.pairs[column]
            for name, event in _TYPES.items():
                counts = (
                    zip(self.names, tables[name][:, c]) if tables[name].ndim == 2 else [("", tables[name][c])]
                )
                is_stated = name == "unmarked" and effort[c]
                rows += [
                    (*time, self.design.states[code], event, mark, n) for mark, n in counts if n or is_stated
                ]
        return pd.DataFrame(
            rows,
            columns=[
                "period",
                "n_occasions" if self.pooled else "occasion",
                "state",
                "type",
                "batch",
                "count",
            ],
        )

    @property
    def _kind(self) -> str:
        return self._staged._kind

    @cached_property
    def _summed(self) -> BatchCounts:
        """Return the counts over all states. A re-marked animal is taken as lost, and another as
        introduced.
        """
        counts = {name: self._by_state(table).sum(axis=0) for name, table in counts_of(self._staged).items()}
        if (remarked := counts.pop("remarked")).any():
            counts["introduced"] = counts["introduced"] + remarked
            counts["lost_recaptured"] = self._by_state(self._staged._accounts.leaving).sum(axis=0)
        return changed(self._staged, design=without_states(self.design), remarked=None, **counts)

    def _by_state(self, staged: np.ndarray) -> np.ndarray:
        """Return counts whose last axis is the stages, with the states as their first axis."""
        state, column = stage_columns(self.design, self.pooled)
        counts = np.zeros((len(self.design.states), *staged.shape[:-1], column[-1] + 1), dtype=np.int64)
        counts[state, ..., column] = staged.T
        return counts

    def _merged(self, samples: Sequence[StateCounts], table: pd.DataFrame) -> StateCounts:
        return from_stages(self._staged._merged([sample._staged for sample in samples], table))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StateCounts) and self._staged == other._staged

    def __repr__(self) -> str:
        return repr(self._staged).replace("<BatchCounts", "<StateCounts", 1)


def from_stages(staged: BatchCounts) -> StateCounts:
    """Return the counts by state that batch counts on a `StagedDesign` stand for."""
    assert isinstance(staged.design, StagedDesign)
    counts = object.__new__(StateCounts)
    set_fields(counts, design=staged.design.origin, _staged=staged)
    return counts
