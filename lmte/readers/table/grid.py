"""Rows of text, the columns that they make, and the notes on how they were understood."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, SupportsIndex

import numpy as np

from lmte.errors import DataError
from lmte.readers.table.vocabulary import plain_name

_BLANKS = {"", "-", "--", "---", "–", "—", "−", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
# Stands in a cell whose formula the workbook never calculated.
UNCALCULATED = "#UNCALCULATED"


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+−]?\d[\d.,]*", cell) is not None


def listed(items: Iterable[object], most: int = 10, between: str = ", ") -> str:
    names = list(map(str, items))
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return between.join(names[:most]) + rest


def first_true(conditions: Sequence[bool] | np.ndarray) -> int | None:
    """Return the position of the first condition that holds, or None if none does."""
    return int(np.argmax(conditions)) if np.any(conditions) else None


def determines(keys: Sequence[object], values: Sequence[object]) -> bool:
    """Return whether rows with the same key always have the same value."""
    return len(set(zip(keys, values))) == len(set(keys))


def same_partition(one: Sequence[object], other: Sequence[object]) -> bool:
    """Return whether two columns of values divide the rows into the same sets."""
    return determines(one, other) and determines(other, one)


def option(flag: str, value: str) -> str:
    """An option as it can be pasted into a shell."""
    return f"--{flag} {shlex.quote(value)}"


@dataclass
class Notes:
    """How a file was understood. An assumption is a note that the user must see."""

    lines: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)  # likely causes, to add to an error that comes later
    roles: dict[str, str] = field(default_factory=dict)  # the heading that took each role
    used: set[str] = field(default_factory=set)  # the options that had their effect

    def say(self, text: str, is_guess: bool = False) -> None:
        """Record, once, a fact about how the file was read; or an assumption, if it `is_guess`."""
        recorded = self.assumptions if is_guess else self.lines
        if text not in recorded:
            recorded.append(text)

    def assume(self, text: str) -> None:
        self.say(text, is_guess=True)


class Row(NamedTuple):
    number: int  # as a spreadsheet or an editor counts it
    cells: list[str]


class Span(NamedTuple):
    """Merged cells: their row numbers, and their column positions from 0."""

    rows: range
    columns: range


class Grid(NamedTuple):
    rows: list[Row]
    decimal_mark: str | None  # None where the file does not imply one
    merged: Sequence[Span] = ()


@dataclass(frozen=True)
class Column:
    title: str
    position: int
    cells: list[str]
    rows: list[int]
    decimal_mark: str | None
    role: str | None = None
    guessed: bool = False  # the role rests on the content more than on the heading
    merged: frozenset[int] = frozenset()  # the rows that took their value from a merged cell

    @property
    def name(self) -> str:
        return plain_name(self.title)

    @property
    def label(self) -> str:
        """The name in formulas, which a column with no heading needs too."""
        return self.name or f"column_{self.position + 1}"

    @property
    def reference(self) -> str:
        """How an option names this column."""
        return self.title or str(self.position + 1)

    def __str__(self) -> str:
        return f"column {self.title!r}" if self.title else f"column {self.position + 1}"

    @property
    def subject(self) -> str:
        """The heading, to start a sentence."""
        return "C" + str(self)[1:]

    def error(self, i: SupportsIndex, cause: str) -> DataError:
        return DataError(f"Row {self.rows[i]}, {self}: {cause}")

    def subset(self, keep: Sequence[int]) -> Column:
        return replace(self, cells=[self.cells[i] for i in keep], rows=[self.rows[i] for i in keep])

    def exclusion(self, values: Sequence[str]) -> str:
        """Return the --where option that leaves out the rows with these values in this column."""
        return option("where", f"{self.reference}!={','.join(values[:20])}")

    def role_option(self, role: str) -> str:
        """Return the --column option that gives this column a role."""
        return option("column", f"{role}={self.reference}")


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    has_header: bool = True

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def having(self, *roles: str | None) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def find(self, role: str) -> Column | None:
        found = self.having(role)
        if len(found) > 1:
            choices = " or ".join(column.role_option(role) for column in found[:5])
            raise DataError(
                f"The columns {[column.title for column in found]} all mean {role!r}. Choose one, with "
                f"columns= or {choices}."
            )
        return found[0] if found else None

    def need(self, role: str, purpose: str = "") -> Column:
        column = self.find(role)
        if column is None:
            raise DataError(
                f"There is no column {role!r}, for {purpose}. Name it with columns= or --column {role}=NAME. "
                f"The columns are {self.listing()}."
            )
        return column

    def named(self, name: str) -> Column | None:
        """The column with this heading, in any spelling; or at this position, from 1."""
        exact = (column for column in self.columns if column.title == name)
        alike = (column for column in self.columns if column.label == plain_name(name))
        placed = (column for column in self.columns if str(column.position + 1) == name)
        return next(exact, None) or next(alike, None) or next(placed, None)

    def chosen(self, name: str, purpose: str = "") -> Column:
        if (column := self.named(name)) is None:
            raise DataError(f"There is no column {name!r} {purpose}. Choose from {self.listing()}.")
        return column

    def listing(self) -> str:
        return listed((column.title or column.label for column in self.columns), 60)

    def others(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role not in (*roles, "total", "remark")]

    def subset(self, keep: Sequence[int]) -> Table:
        return Table([column.subset(keep) for column in self.columns], self.has_header)

    def row_keys(self, columns: Iterable[Column]) -> list[tuple[str, ...]]:
        """Return each row's cells in these columns, as a tuple that is empty if there are no columns."""
        return list(zip(*(column.cells for column in columns))) or [()] * len(self)

    def without(self, unwanted: Sequence[Column]) -> Table:
        """Return the table without these columns."""
        return Table([column for column in self.columns if column not in unwanted], self.has_header)

    def swapped(self, old: Column, new: Column) -> Table:
        return Table([new if column is old else column for column in self.columns], self.has_header)

    def giving(self, role: str, chosen: Sequence[Column], guessed: bool = False) -> Table:
        """The table in which these columns, and no others, have the role."""
        columns = []
        for column in self.columns:
            if any(column is other for other in chosen):
                column = replace(column, role=role, guessed=guessed)
            elif column.role == role:
                column = replace(column, role=None)
            columns.append(column)
        return Table(columns, self.has_header)


def unguarded(text: str) -> str:
    """Without the apostrophe or the ="..." that keeps a cell as text in a spreadsheet."""
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def texts(column: Column) -> list[str]:
    return [unguarded(cell) for cell in column.cells]
