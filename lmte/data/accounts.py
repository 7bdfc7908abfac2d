"""The animals that join and leave each batch, and whether the counts can have come from them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from lmte.data.checks import places_of
from lmte.data.columns import Columns
from lmte.data.design import Design
from lmte.errors import DataError


class Counts(Protocol):
    """What `BatchCounts` holds."""

    @property
    def design(self) -> Design: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def unmarked(self) -> np.ndarray: ...
    @property
    def lost(self) -> np.ndarray: ...
    @property
    def given(self) -> np.ndarray: ...
    @property
    def introduced(self) -> np.ndarray: ...
    @property
    def remarked(self) -> np.ndarray: ...
    @property
    def recaptured(self) -> np.ndarray: ...
    @property
    def lost_recaptured(self) -> np.ndarray: ...


class CountError(DataError):
    """A fault in one count, for a reader to place in its file."""

    def __init__(self, message: str, field: str = "", batch: int = 0, column: int = 0) -> None:
        super().__init__(message)
        self.cell = field, batch, column


class BatchAccounts:
    """Its tables have batches down and columns across."""

    def __init__(self, counts: Counts, columns: Columns) -> None:
        self._counts, self._columns = counts, columns

    def name(self, k: int) -> str:
        name = self._counts.names[k]
        return f"batch {k + 1}" + ("" if name == f"batch{k + 1}" else f" ({name})")

    @cached_property
    def catch(self) -> np.ndarray:
        counts = self._counts
        return counts.given.sum(axis=0) + counts.unmarked + counts.lost + counts.recaptured.sum(axis=0)

    @cached_property
    def animals(self) -> int:
        """The unmarked catch, and the animals introduced."""
        counts = self._counts
        return int((counts.given + counts.introduced).sum() + (counts.unmarked + counts.lost).sum())

    @cached_property
    def has_batch_by_period(self) -> bool:
        """Whether this is the paper's use of marks."""
        counts = self._counts
        own = self._columns.by_period(counts.given.sum(axis=0))
        return np.array_equal(counts.given, own) and not (counts.introduced.any() or counts.remarked.any())

    @cached_property
    def released(self) -> np.ndarray:
        """The recaptures that went back, with their own mark or another."""
        return self._counts.recaptured - self._counts.lost_recaptured

    @cached_property
    def new_mark(self) -> list[int | None]:
        """By column: the mark that its recaptures were given, if any."""
        return [int(own.argmax()) if own.any() else None for own in self._counts.remarked.T]

    @cached_property
    def joining(self) -> np.ndarray:
        """A re-marked animal leaves one batch and joins one, even if they are the same."""
        return self._counts.given + self._counts.introduced + self._counts.remarked

    @cached_property
    def leaving(self) -> np.ndarray:
        return np.where(
            self._counts.remarked.any(axis=0), self._counts.recaptured, self._counts.lost_recaptured
        )

    @cached_property
    def joining_within(self) -> np.ndarray:
        """Those that can be caught again in the same column, since it has several occasions."""
        return (self._counts.given + self._counts.remarked) * (self._columns.effort > 1)

    @cached_property
    def in_use(self) -> np.ndarray:
        """Whether any animal can have had the mark before a capture in the column."""
        return np.cumsum(self.joining, axis=1) - self.joining + self.joining_within > 0

    @cached_property
    def removes_recaptures(self) -> bool:
        return bool(self._counts.recaptured.any()) and not self.released.any()

    def remarked_with(self, named: np.ndarray) -> np.ndarray:
        """The table of re-marking, if every released recapture gets the mark `named` for its column."""
        released = self.released.clip(0).sum(axis=0)
        for column in np.flatnonzero((named.sum(axis=0) != 1) & (released > 0)).tolist():
            raise DataError(
                f"{self._columns.place(column).capitalize()} gave {named[:, column].sum()} marks, so it is "
                "not clear which its recaptures got. Give the numbers re-marked with each mark."
            )
        return named * released

    def check(self, misread: bool) -> None:
        counts, place = self._counts, self._columns.place
        for (column,) in places_of((self._columns.effort == 0) & (self.catch > 0)):
            raise DataError(
                f"{place(column).capitalize()} was skipped, yet has {self.catch[column]} captures. "
                "Correct the counts or the design."
            )
        for k, column in places_of((counts.introduced > 0) & [not span for span in self._columns.spans]):
            message = f"Animals were introduced in {place(column)}, which has no occasions. Give it one."
            raise CountError(message, "introduced", k, column)
        for k, column in places_of((counts.recaptured > 0) & ~self.in_use):
            raise self._fault(k, column, "before any of it was marked. Check the order of the batches.")
        for k, column in places_of(self.released < 0):
            lost = counts.lost_recaptured[k, column]
            raise self._fault(
                k,
                column,
                f"fewer than the {lost} lost there. Count the lost animals among the recaptures too.",
            )
        if np.count_nonzero(counts.remarked):
            self._check_remarking()
        if excess := next(self.excesses(), None):
            is_explained = bool((counts.recaptured.sum(axis=0) <= self._most(together=True)[0]).all())
            if misread and is_explained:
                return
            hint = " If marks can be misread, give misread=True (--misread)." * is_explained
            raise CountError(f"{excess} Check this count and the numbers marked.{hint}", "", *excess.cell[1:])

    def _check_remarking(self) -> None:
        counts, place, released = self._counts, self._columns.place, self.released.sum(axis=0)
        for k, column in places_of((counts.remarked > 0) & (counts.remarked != released)):
            message = (
                f"{counts.remarked[k, column]} recaptures were re-marked as {self.name(k)} in "
                f"{place(column)}, but {released[column]} were released. Re-marking gives one mark to all "
                "of an occasion's released recaptures: check the counts."
            )
            raise CountError(message, "remarked", k, column)
        for (column,) in places_of(np.count_nonzero(counts.remarked, axis=0) > 1):
            message = f"Recaptures were re-marked with several marks in {place(column)}. Give one."
            raise CountError(message, "remarked", self.new_mark[column] or 0, column)

    def excesses(self) -> Iterator[CountError]:
        """The counts that their own batch could not have given."""
        most = self._most_of_each
        for k, column in places_of(self._counts.recaptured > most):
            yield self._fault(
                k, column, f"more than the {most[k, column]} that its marked animals could give."
            )

    @cached_property
    def _most_of_each(self) -> np.ndarray:
        return self._most(together=False)

    def _most(self, together: bool) -> np.ndarray:
        """The most recaptures in each cell, or in each column with the batches `together`."""
        counts, effort = self._counts, self._columns.effort
        tables = self.joining - self.leaving, self.joining_within, self.released, counts.lost_recaptured
        change, within, released, lost = (
            own.sum(axis=0, keepdims=True) if together else own for own in tables
        )
        at_large = (np.cumsum(change, axis=1) - change).clip(0)
        # An animal that is removed is caught once.
        once = (released == 0) & (lost > 0)
        return np.where(once, at_large + within, at_large * effort + within * np.maximum(effort - 1, 0))

    def _fault(self, k: int, column: int, cause: str) -> CountError:
        name, found = self.name(k), self._counts.recaptured[k, column]
        message = f"B{name[1:]} has {found} recaptures in {self._columns.place(column)}, {cause}"
        return CountError(message, "", k, column)
