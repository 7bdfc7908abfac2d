"""Follow the animals that join and leave each batch, and check that they can have given the counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmte.data.checks import capitalised, first_index
from lmte.data.columns import Columns
from lmte.data.design import Design
from lmte.data.protocol import Trial
from lmte.data.sample import Sample
from lmte.errors import DataError


@dataclass(frozen=True, init=False, repr=False, eq=False)
class BatchTables(Sample):
    """The fields of `BatchCounts`, which documents them."""

    marked: np.ndarray
    recaptured: np.ndarray
    design: Design
    pooled: bool
    unmarked: np.ndarray
    lost: np.ndarray
    lost_recaptured: np.ndarray
    names: tuple[str, ...]
    given: np.ndarray
    introduced: np.ndarray
    remarked: np.ndarray
    retention_trial: tuple[Trial, ...]


class CountError(DataError):
    """An error in one count. `cell` is its field, batch and column, for a reader to find in the file."""

    def __init__(self, message: str, field: str = "", batch: int = 0, column: int = 0) -> None:
        super().__init__(message)
        self.cell = field, batch, column


class BatchAccounts:
    """The releases into each batch and the removals from it. Tables have batches down and columns across."""

    def __init__(self, counts: BatchTables, columns: Columns) -> None:
        self._counts, self._columns = counts, columns

    def name(self, k: int) -> str:
        """Return what messages call batch k, such as "batch 2 (red)"."""
        name = self._counts.names[k]
        return f"batch {k + 1}" + ("" if name == f"batch{k + 1}" else f" ({name})")

    @cached_property
    def catch(self) -> np.ndarray:
        """Return the number of captures of every sort in each column."""
        counts = self._counts
        return counts.given.sum(axis=0) + counts.unmarked + counts.lost + counts.recaptured.sum(axis=0)

    @cached_property
    def animals(self) -> int:
        """Return the number of unmarked animals caught, plus the number introduced."""
        counts = self._counts
        return int((counts.given + counts.introduced).sum() + (counts.unmarked + counts.lost).sum())

    @cached_property
    def has_batch_by_period(self) -> bool:
        """Say whether each period has one mark, given only to its unmarked catch, as in the paper."""
        counts = self._counts
        usual = self._columns.by_period(counts.given.sum(axis=0))
        return np.array_equal(counts.given, usual) and not (counts.introduced.any() or counts.remarked.any())

    @cached_property
    def released(self) -> np.ndarray:
        """Return the table of recaptures that went back, with their own mark or another."""
        return self._counts.recaptured - self._counts.lost_recaptured

    @cached_property
    def new_mark(self) -> list[int | None]:
        """Return, for each column, the batch into which its recaptures were re-marked, or None."""
        return [int(column.argmax()) if column.any() else None for column in self._counts.remarked.T]

    @cached_property
    def joining(self) -> np.ndarray:
        """Return the table of animals that join each batch: newly marked, introduced or re-marked.

        A re-marked animal leaves one batch and joins one, even if they are the same.
        """
        return self._counts.given + self._counts.introduced + self._counts.remarked

    @cached_property
    def leaving(self) -> np.ndarray:
        """Return the table of recaptures that leave their batch, by being removed or re-marked."""
        counts = self._counts
        return np.where(counts.remarked.any(axis=0), counts.recaptured, counts.lost_recaptured)

    @cached_property
    def joining_within(self) -> np.ndarray:
        """Return the table of animals that join in a column of several occasions, and can be recaught."""
        return (self._counts.given + self._counts.remarked) * (self._columns.effort > 1)

    @cached_property
    def in_use(self) -> np.ndarray:
        """Return the table of whether any animal can have had the mark before a capture in the column."""
        return np.cumsum(self.joining, axis=1) - self.joining + self.joining_within > 0

    @cached_property
    def removes_recaptures(self) -> bool:
        """Say whether there were recaptures and none was released."""
        return bool(self._counts.recaptured.any()) and not self.released.any()

    def remarked_with(self, named: np.ndarray) -> np.ndarray:
        """Return the table of re-marking, if every released recapture gets the mark `named` in its column."""
        released, marks = self.released.clip(0).sum(axis=0), named.sum(axis=0)
        if column := first_index((marks != 1) & (released > 0)):
            raise DataError(
                f"{capitalised(self._columns.place(*column))} gave {marks[column]} marks, so it is "
                "not clear which its recaptures got. Give the numbers re-marked with each mark."
            )
        return named * released

    def check(self, misread: bool) -> None:
        """Refuse counts that cannot have happened. With `misread`, a batch may be credited with another's."""
        counts, place = self._counts, self._columns.place
        if column := first_index((self._columns.effort == 0) & (self.catch > 0)):
            raise DataError(
                f"{capitalised(place(*column))} was skipped, yet has {self.catch[column]} captures. "
                "Correct the counts or the design."
            )
        if cell := first_index((counts.introduced > 0) & [not span for span in self._columns.spans]):
            message = f"Animals were introduced in {place(cell[1])}, which has no occasions. Give it one."
            raise CountError(message, "introduced", *cell)
        if cell := first_index((counts.recaptured > 0) & ~self.in_use):
            raise self._recapture_error(
                cell,
                "before any of it was marked. Check the order of the batches. Animals that were brought in "
                "and released before that catch are `introduced`.",
            )
        if cell := first_index(self.released < 0):
            lost = counts.lost_recaptured[cell]
            cause = f"fewer than the {lost} lost there. Count the lost animals among the recaptures too."
            raise self._recapture_error(cell, cause)
        if np.count_nonzero(counts.remarked):
            self._check_remarking()
        if excess := next(self.excesses(), None):
            could_be_misread = (counts.recaptured.sum(axis=0) <= self._most_recaptures(together=True)).all()
            if misread and could_be_misread:
                return
            hint = " If marks can be misread, give misread=True (--misread)." if could_be_misread else ""
            raise CountError(f"{excess} Check this count and the numbers marked.{hint}", "", *excess.cell[1:])

    def _check_remarking(self) -> None:
        """Refuse re-marking that does not give one mark to all of a column's released recaptures."""
        remarked, place, released = self._counts.remarked, self._columns.place, self.released.sum(axis=0)
        if cell := first_index((remarked > 0) & (remarked != released)):
            message = (
                f"{remarked[cell]} recaptures were re-marked as {self.name(cell[0])} in "
                f"{place(cell[1])}, but {released[cell[1]]} were released. Re-marking gives one mark to all "
                "of an occasion's released recaptures: check the counts."
            )
            raise CountError(message, "remarked", *cell)
        if column := first_index(np.count_nonzero(remarked, axis=0) > 1):
            message = f"Recaptures were re-marked with several marks in {place(*column)}. Give one."
            raise CountError(message, "remarked", self.new_mark[column[0]] or 0, *column)

    def excesses(self) -> Iterator[CountError]:
        """Yield an error for each count of recaptures that is more than its own batch could have given."""
        for cell, most in self._excesses:
            yield self._recapture_error(cell, f"more than the {most} that its marked animals could give.")

    @cached_property
    def _excesses(self) -> list[tuple[tuple[int, ...], int]]:
        """Return each cell that has too many recaptures, with the most that it could have."""
        most = self._most_recaptures(together=False)
        batches, columns = np.nonzero(self._counts.recaptured > most)
        return [(cell, most[cell]) for cell in zip(batches.tolist(), columns.tolist())]

    def _most_recaptures(self, together: bool) -> np.ndarray:
        """Return the most recaptures possible in each cell, or in each column with the batches `together`."""
        lost, effort = self._counts.lost_recaptured, self._columns.effort
        tables = np.array([self.joining - self.leaving, self.joining_within, self.released, lost])
        change, within, released, lost = tables.sum(axis=1, keepdims=True) if together else tables
        at_large = (np.cumsum(change, axis=1) - change).clip(0)
        # An animal that is removed is caught once.
        once = (released == 0) & (lost > 0)
        return np.where(once, at_large + within, at_large * effort + within * np.maximum(effort - 1, 0))

    def _recapture_error(self, cell: tuple[int, ...], cause: str) -> CountError:
        """Return the error for the recaptures of one batch in one column."""
        name, found = self.name(cell[0]), self._counts.recaptured[cell]
        message = f"B{name[1:]} has {found} recaptures in {self._columns.place(cell[1])}, {cause}"
        return CountError(message, "", *cell)
