"""Represent the input as rows and columns of text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, SupportsIndex

import numpy as np

from lmte.errors import DataError
from lmte.readers.table.remedies import ReadError, Remedy, remedy
from lmte.readers.table.vocabulary import plain_name

_BLANKS = {"", "-", "--", "---", "–", "—", "−", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
# Stands in a cell whose formula the workbook never calculated.
UNCALCULATED = "#UNCALCULATED"
# What a spreadsheet shows where a formula failed. #N/A is its sign for a missing value, and so a blank.
ERROR_CELL = re.compile(r"#[A-Z/0_]+[!?]|Err:5\d\d")


def is_blank(cell: str) -> bool:
    """Return whether a cell is empty, or holds a sign for a missing value such as NA or a dash."""
    return cell.casefold() in _BLANKS


def is_number(cell: str) -> bool:
    """Return whether a cell holds only digits, commas and points, after an optional sign."""
    return re.fullmatch(r"[-+−]?\d[\d.,]*", cell) is not None


def listed(items: Iterable[object], most: int = 10, between: str = ", ") -> str:
    """Join the first `most` items for a message, and say how many more there are."""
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


class TextRow(NamedTuple):
    """One row of the input, as text."""

    number: int  # as a spreadsheet or an editor counts it
    cells: list[str]


class MergedRange(NamedTuple):
    """A block of merged cells, given by its row numbers and by its column positions from 0."""

    rows: range
    columns: range


class CellGrid(NamedTuple):
    """All the rows of the input, before the header and the body of the table are told apart."""

    rows: list[TextRow]
    decimal_mark: str | None  # None where the file does not imply one
    merged: Sequence[MergedRange] = ()


@dataclass(frozen=True)
class Column:
    """One column of the input, with its heading, its cells as text, and its role if it has one.

    The role says what the column holds, such as "id", "date" or "marked". `rows` has the row number of each
    cell in the file, for messages.
    """

    heading: str
    position: int
    cells: list[str]
    rows: list[int]
    decimal_mark: str | None
    role: str | None = None
    guessed: bool = False  # the role rests on the content more than on the heading
    merged: frozenset[int] = frozenset()  # the rows that took their value from a merged cell
    keeps_case: bool = False  # labels that differ only in case are different

    @property
    def name(self) -> str:
        """Return the heading in lower case with underscores, which is empty if there is no heading."""
        return plain_name(self.heading)

    @property
    def label(self) -> str:
        """Return the column's name in formulas, which comes from its position if it has no heading."""
        return self.name or f"column_{self.position + 1}"

    @property
    def reference(self) -> str:
        """Return the text by which an option names this column: its heading, or else its position."""
        return self.heading or str(self.position + 1)

    def __str__(self) -> str:
        return f"column {self.heading!r}" if self.heading else f"column {self.position + 1}"

    @property
    def opening(self) -> str:
        """Return the column's description with a capital letter, to open a sentence."""
        return "C" + str(self)[1:]

    def error(self, i: SupportsIndex, cause: str, mend: Remedy | None = None) -> ReadError:
        """Return an error that names the row and column of cell i and then the cause, which `mend` mends."""
        alike = [
            row for row, cell in zip(self.rows, self.cells) if cell == self.cells[i] and row != self.rows[i]
        ]
        return ReadError(f"Row {self.rows[i]}, {self}: {cause}", mend, [self.rows[i], *alike])

    def subset(self, keep: Sequence[int]) -> Column:
        """Return the column with only the cells at these positions, in this order."""
        return replace(self, cells=[self.cells[i] for i in keep], rows=[self.rows[i] for i in keep])

    def exclusion(self, values: Sequence[str]) -> Remedy:
        """Return the --where option that leaves out the rows with these values in this column."""
        return remedy(where=[f"{self.reference}!={','.join(values[:20])}"])

    def role_option(self, role: str) -> Remedy:
        """Return the --column option that gives this column a role."""
        return remedy(columns={role: self.reference})


@dataclass(frozen=True)
class InputTable:
    """The body of the input as columns of equal length, which are looked up by role or by heading."""

    columns: list[Column]
    has_header: bool = True

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def having(self, *roles: str | None) -> list[Column]:
        """Return the columns that have any of these roles, where None stands for no role."""
        return [column for column in self.columns if column.role in roles]

    def find(self, role: str) -> Column | None:
        """Return the column with this role, or None. Several such columns are an error."""
        found = self.having(role)
        if len(found) > 1:
            choices = " or ".join(column.role_option(role) for column in found[:5])
            raise ReadError(
                f"The columns {[column.heading for column in found]} all mean {role!r}. Choose one, with "
                f"columns= or {choices}.",
                found[0].role_option(role),
            )
        return found[0] if found else None

    def require(self, role: str, purpose: str = "") -> Column:
        """Return the column with this role, or raise an error that says for what purpose it is needed."""
        column = self.find(role)
        if column is None:
            raise DataError(
                f"There is no column {role!r}, for {purpose}. Name it with columns= or --column {role}=NAME. "
                f"The columns are {self.list_headings()}."
            )
        return column

    def named(self, name: str) -> Column | None:
        """Return the column with this heading in any spelling, or at this position from 1, or None."""
        exact = (column for column in self.columns if column.heading == name)
        alike = (column for column in self.columns if column.label == plain_name(name))
        placed = (column for column in self.columns if str(column.position + 1) == name)
        return next(exact, None) or next(alike, None) or next(placed, None)

    def require_named(self, name: str, purpose: str = "") -> Column:
        """Return the column that the user named, or raise an error that lists the columns."""
        if (column := self.named(name)) is None:
            raise DataError(f"There is no column {name!r} {purpose}. Choose from {self.list_headings()}.")
        return column

    def list_headings(self) -> str:
        """Return the headings of the columns, joined for a message."""
        return listed((column.heading or column.label for column in self.columns), 60)

    def besides(self, *roles: str) -> list[Column]:
        """Return the columns that have none of these roles, apart from totals and remarks."""
        return [column for column in self.columns if column.role not in (*roles, "total", "remark")]

    def subset(self, keep: Sequence[int]) -> InputTable:
        """Return the table with only the rows at these positions, in this order."""
        return InputTable([column.subset(keep) for column in self.columns], self.has_header)

    def row_keys(self, columns: Iterable[Column]) -> list[tuple[str, ...]]:
        """Return each row's cells in these columns, as a tuple that is empty if there are no columns."""
        return list(zip(*(column.cells for column in columns))) or [()] * len(self)

    def without(self, unwanted: Sequence[Column]) -> InputTable:
        """Return the table without these columns."""
        return InputTable([column for column in self.columns if column not in unwanted], self.has_header)

    def replacing(self, old: Column, new: Column) -> InputTable:
        """Return the table with one column replaced by another."""
        return InputTable([new if column is old else column for column in self.columns], self.has_header)

    def with_role(self, role: str, chosen: Sequence[Column], guessed: bool = False) -> InputTable:
        """Return the table in which these columns, and no others, have the role."""
        columns = []
        for column in self.columns:
            if any(column is other for other in chosen):
                column = replace(column, role=role, guessed=guessed)
            elif column.role == role:
                column = replace(column, role=None)
            columns.append(column)
        return InputTable(columns, self.has_header)


def strip_text_guard(text: str) -> str:
    """Strip the apostrophe or the ="..." that keeps a cell as text in a spreadsheet."""
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def cell_texts(column: Column) -> list[str]:
    """Return a column's cells without the marks that keep them as text in a spreadsheet."""
    return [strip_text_guard(cell) for cell in column.cells]
