"""Counts from a batch-marking study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from lmte.data.checks import require_shape, whole_numbers
from lmte.data.design import Design, as_design, calendar_of
from lmte.data.sample import Sample
from lmte.errors import DataError


class Columns:
    """What the columns of batch counts stand for: an occasion each, or a whole period."""

    def __init__(self, design: Design, pooled: bool) -> None:
        calendar = calendar_of(design)
        self.spans = calendar.spans if pooled else tuple(range(t, t + 1) for t in range(design.n_occasions))
        self.period_of = np.arange(design.n_periods) if pooled else calendar.period_of
        self.of_occasion = calendar.period_of if pooled else np.arange(design.n_occasions)
        self.effort = np.bincount(self.of_occasion, calendar.sampled).astype(np.int64)  # occasions sampled
        self._calendar, self._pooled = calendar, pooled

    def place(self, column: int) -> str:
        return f"period {column + 1}" if self._pooled else self._calendar.place(column)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class BatchCounts(Sample):
    """Batch-mark counts, with one batch for each period.

    A column is an occasion, or a whole period if `pooled` is true.

    Args:
        marked: The animals newly marked and released, by column.
        recaptured: The recaptures, batches down and columns across.
        design: A `Design`, or the occasions of each period.
        pooled: Whether the columns are period totals.
        unmarked: The unmarked animals caught and released still unmarked, by column.
        lost: The unmarked animals caught and not released, by column. They are not among `marked`.
        lost_recaptured: How many of `recaptured` were not released again.
        names: A name for each batch, such as its colour.
    """

    marked: np.ndarray
    recaptured: np.ndarray
    design: Design
    pooled: bool
    unmarked: np.ndarray
    lost: np.ndarray
    lost_recaptured: np.ndarray
    names: tuple[str, ...]

    def __init__(
        self,
        marked: Any,
        recaptured: Any,
        design: Design | Sequence[int],
        *,
        pooled: bool = False,
        unmarked: Any = None,
        lost: Any = None,
        lost_recaptured: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        design = as_design(design)
        batches = design.n_periods
        names = [f"batch{k + 1}" for k in range(batches)] if names is None else list(map(str, names))
        if len(set(names)) != len(names) or len(names) != batches:
            raise DataError(
                f"names needs {batches} different names, one for each period's batch; got {names}."
            )
        for field, value in (("design", design), ("pooled", bool(pooled)), ("names", tuple(names))):
            object.__setattr__(self, field, value)
        for field, value in (("marked", marked), ("unmarked", unmarked), ("lost", lost)):
            self._store(field, value, (len(self._columns.spans),))
        for field, value in (("recaptured", recaptured), ("lost_recaptured", lost_recaptured)):
            self._store(field, value, (batches, len(self._columns.spans)))
        self._check_possible()

    @classmethod
    def from_vector(cls, y: Any, design: Design | Sequence[int], *, pooled: bool = False) -> BatchCounts:
        """Counts from the paper's vector y = (m, n).

        That is the newly marked for every occasion; then, batch by batch, the recaptures on every
        occasion after the first of the batch's own period.
        """
        design = as_design(design)
        possible = recapture_cells(design, pooled)
        width, cells = possible.shape[1], np.argwhere(possible)
        if np.ndim(y) != 1 or len(y) != width + len(cells):
            raise DataError(
                f"y has {np.size(y)} counts, but {design!r} needs a vector of {width + len(cells)}: "
                f"{width} of newly marked animals, then {len(cells)} of recaptures. Check y and the design."
            )

        def place(i: int) -> str:
            if i < width:
                return f"y[{i}] (marked in {Columns(design, pooled).place(i)})"
            batch, column = cells[i - width]
            return f"y[{i}] (recaptures of batch {batch + 1} in {Columns(design, pooled).place(column)})"

        counts = whole_numbers(y, place)
        recaptured = np.zeros(possible.shape, dtype=np.int64)
        recaptured[possible] = counts[width:]
        return cls(counts[:width], recaptured, design, pooled=pooled)

    def to_vector(self) -> np.ndarray:
        """The paper's vector y = (m, n)."""
        return np.concatenate([self.marked, self.recaptured[recapture_cells(self.design, self.pooled)]])

    def totals(self) -> BatchCounts:
        """The same study as period totals."""
        member = np.equal.outer(self._columns.period_of, np.arange(self.design.n_periods)).astype(np.int64)
        counts = {field: getattr(self, field) @ member for field in COUNT_FIELDS}
        return BatchCounts(design=self.design, pooled=True, names=self.names, **counts)

    def to_frame(self) -> pd.DataFrame:
        """The counts as a field sheet."""
        sheet: dict[str, Any] = {"period": self._columns.period_of + 1}
        if self.pooled:
            sheet["n_occasions"] = self.design.occasions
        else:
            sheet["occasion"] = [occasion for _, occasion in calendar_of(self.design).pairs]
        sheet["marked"] = self.marked
        possible = recapture_cells(self.design, self.pooled)
        for k, name in enumerate(self.names):
            sheet[name] = pd.arrays.IntegerArray(self.recaptured[k].copy(), ~possible[k])
        optional = {"unmarked": self.unmarked, "lost": self.lost}
        optional |= {f"lost_{name}": row for name, row in zip(self.names, self.lost_recaptured)}
        return pd.DataFrame(sheet | {name: column for name, column in optional.items() if column.any()})

    @property
    def n_marked(self) -> int:
        return int(self.marked.sum())

    @property
    def _kind(self) -> str:
        return "pooled" if self.pooled else "batch"

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.design, self.pooled)

    def _merged(self, samples: Sequence[BatchCounts], table: pd.DataFrame) -> Self:
        counts: Any = {field: sum(getattr(sample, field) for sample in samples) for field in COUNT_FIELDS}
        return type(self)(design=self.design, pooled=self.pooled, names=self.names, **counts)

    def _store(self, field: str, values: Any, shape: tuple[int, ...]) -> None:
        values = np.zeros(shape) if values is None else values
        unit = "period" if self.pooled else "occasion"
        require_shape(field, values, shape, f"one count for each {'batch and ' * (len(shape) - 1)}{unit}")

        def place(*index: int) -> str:
            batch = f" of {batch_name(self, index[0])}" if len(index) == 2 else ""
            return f"The {field} count{batch} in {self._columns.place(index[-1])}"

        object.__setattr__(self, field, whole_numbers(values, place))

    def _check_possible(self) -> None:
        effort, caught = self._columns.effort, total_catch(self)
        for column in np.flatnonzero((effort == 0) & (caught > 0)).tolist():
            raise DataError(
                f"{self._columns.place(column).capitalize()} was skipped, yet has {caught[column]} captures. "
                "Correct the counts or the design."
            )
        batch = np.arange(self.design.n_periods)[:, None]
        released = np.where(self._columns.period_of == batch, self.marked, 0)
        change = released - self.lost_recaptured
        at_large = np.cumsum(change, axis=1) - change
        most = at_large * effort + released * np.maximum(effort - 1, 0)
        early = (self.recaptured > 0) & ~recapture_cells(self.design, self.pooled)
        for k, column in np.argwhere(
            early | (self.recaptured > most) | (self.lost_recaptured > self.recaptured)
        ):
            start = f"{batch_name(self, k).capitalize()} has {self.recaptured[k, column]} recaptures in "
            start += self._columns.place(column)
            if early[k, column]:
                raise DataError(f"{start}, before any of it was marked. Check the order of the batches.")
            if self.recaptured[k, column] > most[k, column]:
                raise DataError(
                    f"{start}, more than the {most[k, column]} that its marked animals could give. "
                    "Check this count and the numbers marked."
                )
            raise DataError(
                f"{start}, fewer than the {self.lost_recaptured[k, column]} lost there. "
                "Count the lost animals among the recaptures too."
            )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, BatchCounts)
            and (self.design, self.pooled) == (other.design, other.pooled)
            and all(np.array_equal(getattr(self, field), getattr(other, field)) for field in COUNT_FIELDS)
        )

    def __repr__(self) -> str:
        form = "period totals" if self.pooled else "counts per occasion"
        return (
            f"<BatchCounts: {form}, {self.n_marked:,} marked, "
            f"{self.recaptured.sum():,} recaptures, {self.design!r}>"
        )


COUNT_FIELDS = ("marked", "recaptured", "unmarked", "lost", "lost_recaptured")


def recapture_cells(design: Design, pooled: bool) -> np.ndarray:
    """Which cells of the batches-by-columns matrix can hold a recapture."""
    batch = np.arange(design.n_periods)
    if pooled:
        repeats = np.array(design.occasions) > 1
        return (batch > batch[:, None]) | np.diag(repeats)
    first = np.array([span.start for span in calendar_of(design).spans])
    occasion = np.arange(design.n_occasions)
    return (calendar_of(design).period_of > batch[:, None]) | (occasion > first[:, None])


def columns_of(batch: BatchCounts) -> Columns:
    return batch._columns


def total_catch(batch: BatchCounts) -> np.ndarray:
    """Every capture, by column."""
    return batch.marked + batch.unmarked + batch.lost + batch.recaptured.sum(axis=0)


def batch_name(batch: BatchCounts, k: int) -> str:
    return f"batch {k + 1}" + ("" if batch.names[k] == f"batch{k + 1}" else f" ({batch.names[k]})")
