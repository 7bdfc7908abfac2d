"""A batch-marking study counts the animals that are given each mark, and the recaptures of each mark."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from lmte.data.accounts import BatchAccounts, BatchTables
from lmte.data.checks import first_index, require_shape, set_fields, shape_of, whole_numbers
from lmte.data.columns import Columns, columns_for, recapture_cells
from lmte.data.design import Design, as_design, calendar_of
from lmte.data.groups import with_provenance
from lmte.data.protocol import checked_removal, checked_trials
from lmte.errors import DataError, TooLargeError

MAX_BATCHES = 1000
_VECTORS = ("unmarked", "lost")
_TABLES = ("recaptured", "lost_recaptured", "introduced", "remarked")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class BatchCounts(BatchTables):
    """Batch-mark counts. A batch is the animals that carry one mark.

    A column is an occasion, or a whole period if `pooled` is true. Tables have batches down and columns
    across.

    Args:
        marked: The animals newly marked and released, by column: each period then has a batch of its own.
            For any other use of marks, a table. `marked` is kept by column, and the table as `given`.
        recaptured: The table of recaptures, by the mark that was read.
        design: A `Design`, or the occasions of each period.
        pooled: Whether the columns are period totals.
        unmarked: The unmarked animals caught and released still unmarked, by column.
        lost: The unmarked animals caught and not released, by column. They are not among `marked`.
        lost_recaptured: How many of `recaptured` were not released again.
        names: A name for each batch, such as its colour.
        introduced: The table of animals brought in already marked, just after the column's catch.
        remarked: The table of recaptures by the mark that they were given in place of their own. True gives
            every released recapture the mark of its column's newly marked; a Boolean array names the mark.
        removal: "recaptures" if no recapture was released; True if no unmarked animal was either, unless it
            is among `marked`.
        retention_trial: (kept, followed) marks after one unit of time, or (kept, followed, time), or several.
        misread: Accept a count that exceeds its batch, if misread marks could explain it.
    """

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
        introduced: Any = None,
        remarked: Any = None,
        removal: bool | str = False,
        retention_trial: Any = None,
        misread: bool = False,
    ) -> None:
        design, is_table = as_design(design), len(shape_of(marked)) == 2
        if design.states:
            raise DataError("The design has states, so give the counts by state, as lmte.StateCounts.")
        set_fields(self, design=design, pooled=bool(pooled), retention_trial=checked_trials(retention_trial))
        set_fields(self, names=_checked_names(names, len(marked) if is_table else design.n_periods, is_table))
        marked = self._checked_counts("marked", marked, is_table)
        given = marked if is_table else self._columns.by_period(marked)
        set_fields(self, given=given, marked=given.sum(axis=0))
        # Booleans say which mark the recaptures got, and the numbers follow from the other counts.
        is_rule = isinstance(remarked, bool) or (isinstance(remarked, np.ndarray) and remarked.dtype == bool)
        counts = unmarked, lost, recaptured, lost_recaptured, introduced, None if is_rule else remarked
        for name, values in zip((*_VECTORS, *_TABLES), counts):
            set_fields(self, **{name: self._checked_counts(name, values, name in _TABLES)})
        if checked_removal(removal):
            set_fields(self, lost_recaptured=np.maximum(self.recaptured, self.lost_recaptured))
        if checked_removal(removal) is True:
            set_fields(self, lost=self.lost + self.unmarked, unmarked=0 * self.unmarked)
        if is_rule and remarked is not False:
            named = given > 0 if is_table else self._columns.by_period(np.ones_like(marked)) > 0
            named = named if remarked is True else self._checked_counts("remarked", remarked, True)
            set_fields(self, remarked=self._accounts.remarked_with(named))
        self._accounts.check(misread)

    @classmethod
    def from_vector(cls, y: Any, design: Design | Sequence[int], *, pooled: bool = False) -> BatchCounts:
        """Return the counts that stand in the paper's vector y = (m, n).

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
        """Return the paper's vector y = (m, n), which `from_vector` describes."""
        if not self._accounts.has_batch_by_period:
            raise DataError("The paper's vector needs one batch for each period. Use to_frame().")
        return np.concatenate([self.marked, self.recaptured[recapture_cells(self.design, self.pooled)]])

    def totals(self) -> BatchCounts:
        """Return the same study with its counts summed over the occasions of each period."""
        period_of = self._columns.period_of
        if column := first_index((self.introduced.sum(axis=0)[:-1] > 0) & (np.diff(period_of) == 0)):
            raise DataError(
                f"Animals were introduced in {self._columns.place(*column)}, but in totals they come after "
                "their period's last occasion. Use counts per occasion."
            )
        member = np.equal.outer(period_of, np.arange(self.design.n_periods)).astype(np.int64)
        return changed(self, pooled=True, **{name: table @ member for name, table in counts_of(self).items()})

    def to_frame(self) -> pd.DataFrame:
        """Return the counts as a field sheet, with a row for each occasion, or for each period if pooled."""
        sheet: dict[str, Any] = {"period": self._columns.period_of + 1}
        if self.pooled:
            sheet["n_occasions"] = self.design.occasions
        else:
            sheet["occasion"] = [occasion for _, occasion in calendar_of(self.design).pairs]

        def by_batch(prefix: str, table: np.ndarray) -> dict[str, np.ndarray]:
            """Return a column of the sheet for each batch of a table, headed as in "lost_red"."""
            return {f"{prefix}_{name}": row for name, row in zip(self.names, table)}

        optional = {"unmarked": self.unmarked, "lost": self.lost} | by_batch("lost", self.lost_recaptured)
        if self._accounts.has_batch_by_period:
            sheet["marked"], possible = self.marked, recapture_cells(self.design, self.pooled)
        else:
            possible = self._accounts.in_use
            # A batch of introduced animals alone needs no column of animals marked.
            sheet |= compress(by_batch("marked", self.given).items(), wild_batches(self))
            joining = by_batch("introduced", self.introduced) | by_batch("remarked", self.remarked)
            optional = joining | optional
        for k, name in enumerate(self.names):
            sheet[name] = pd.arrays.IntegerArray(self.recaptured[k].copy(), ~possible[k])
        return pd.DataFrame(sheet | {name: column for name, column in optional.items() if column.any()})

    @property
    def n_marked(self) -> int:
        """Return the number of animals newly marked and released."""
        return int(self.marked.sum())

    @property
    def _kind(self) -> str:
        return "pooled" if self.pooled else "batch"

    @cached_property
    def _columns(self) -> Columns:
        return columns_for(self.design, self.pooled)

    @cached_property
    def _accounts(self) -> BatchAccounts:
        return BatchAccounts(self, self._columns)

    def _merged(self, samples: Sequence[BatchCounts], table: pd.DataFrame) -> BatchCounts:
        """Sum the samples' counts, matching batches by period if each has one, or else by name."""
        by_period = all(sample._accounts.has_batch_by_period for sample in samples)
        names = [self.names if by_period else sample.names for sample in samples]
        union = list(dict.fromkeys(name for batches in names for name in batches))
        counts: dict[str, Any] = dict.fromkeys(counts_of(self), 0)
        for sample, batches in zip(samples, names):
            to_union = np.equal.outer(np.array(union, dtype=object), np.array(batches, dtype=object))
            for field, values in counts_of(sample).items():
                counts[field] += values if field in _VECTORS else to_union @ values
        trials = [trial for sample in samples for trial in sample.retention_trial]
        return changed(self, names=union, retention_trial=trials, **counts)

    def _checked_counts(self, field: str, values: Any, by_batch: bool) -> np.ndarray:
        """Return one argument as whole numbers, by column or `by_batch` and column. None stands for zeros."""
        width = len(self._columns.spans)
        shape = (len(self.names), width) if by_batch else (width,)
        if values is None or (0 in shape and np.size(values) == 0):
            return np.zeros(shape, dtype=np.int64)
        unit = "period" if self.pooled else "occasion"
        require_shape(field, values, shape, f"one count for each {'batch and ' if by_batch else ''}{unit}")

        def place(*index: int) -> str:
            batch = f" of {self._accounts.name(index[0])}" if by_batch else ""
            return f"The {field} count{batch} in {self._columns.place(index[-1])}"

        return whole_numbers(values, place)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, BatchCounts)
            and (self.design, self.pooled) == (other.design, other.pooled)
            and self.retention_trial == other.retention_trial
            and all(map(np.array_equal, counts_of(self).values(), counts_of(other).values()))
        )

    def __repr__(self) -> str:
        form = "period totals" if self.pooled else "counts per occasion"
        introduced = f"{self.introduced.sum():,} introduced, " if self.introduced.any() else ""
        return (
            f"<BatchCounts: {form}, {self.n_marked:,} marked, {introduced}"
            f"{self.recaptured.sum():,} recaptures, {self.design!r}>"
        )


def _checked_names(names: Sequence[str] | None, batches: int, is_table: bool) -> tuple[str, ...]:
    if batches > MAX_BATCHES:
        raise TooLargeError(f"There are {batches:,} batches, and the limit is {MAX_BATCHES:,}. Pool some.")
    names = [f"batch{k + 1}" for k in range(batches)] if names is None else list(map(str, names))
    if len(set(names)) != len(names) or len(names) != batches:
        each = "row of marked" if is_table else "period's batch"
        raise DataError(f"names needs {batches} different names, one for each {each}; got {names}.")
    return tuple(names)


def counts_of(batch: BatchCounts) -> dict[str, np.ndarray]:
    """Return every count, under the name of its argument of `BatchCounts`."""
    return {"marked": batch.given} | {field: getattr(batch, field) for field in (*_VECTORS, *_TABLES)}


def changed(batch: BatchCounts, **changes: Any) -> BatchCounts:
    """Return a copy of the counts with some arguments of `BatchCounts` replaced."""
    kept = {name: getattr(batch, name) for name in ("design", "pooled", "names", "retention_trial")}
    arguments: dict[str, Any] = counts_of(batch) | kept | changes
    return with_provenance(type(batch)(**arguments, misread=True), batch._provenance)


def columns_of(batch: BatchCounts) -> Columns:
    """Return what the columns of the counts stand for."""
    return batch._columns


def accounts_of(batch: BatchCounts) -> BatchAccounts:
    """Return the releases into each batch and the removals from it."""
    return batch._accounts


def total_catch(batch: BatchCounts) -> np.ndarray:
    """Return the number of captures of every sort in each column."""
    return batch._accounts.catch


def wild_batches(batch: BatchCounts) -> np.ndarray:
    """Return whether each batch is other than one of introduced animals alone."""
    return np.logical_or(batch.given.any(axis=1), ~batch.introduced.any(axis=1))
