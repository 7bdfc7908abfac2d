"""Capture histories are rows of codes, one for each occasion, with a frequency for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from lmte.data.batch import BatchCounts
from lmte.data.by_state.stages import stage_columns, staged_design, without_states
from lmte.data.by_state.state_counts import StateCounts, from_stages
from lmte.data.checks import capitalised, first_index, read_only, require_shape, set_fields, whole_numbers
from lmte.data.design import Design, as_design, calendar_of
from lmte.data.groups import Groups, check_group_count, with_provenance
from lmte.data.sample import Sample
from lmte.data.states import coded, separator_of, symbols_of
from lmte.data.summaries import batch_counts, has_capture, last_capture, m_array
from lmte.errors import DataError

FIRST, SECOND, BOTH, LINKED = 1, 2, 3, 4
AnyRecords = TypeVar("AnyRecords", bound="Records")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Records(Sample):
    """Recorded histories, of which `Histories` and `TwoMarkHistories` are the two kinds."""

    matrix: np.ndarray
    design: Design
    counts: np.ndarray
    lost: np.ndarray
    unmarked: np.ndarray
    _labels: dict[str, np.ndarray]
    _highest_code: ClassVar[int]
    _tags: np.ndarray | None = None

    def __init__(
        self,
        histories: Any,
        design: Design | Sequence[int],
        counts: Any = None,
        *,
        lost: Any = None,
        unmarked: Any = None,
        labels: Any = None,
    ) -> None:
        design = as_design(design)
        if design.states and self._kind != "histories":
            raise DataError(
                "Histories of two marks cannot have states, since an unlinked pair might differ in them. "
                "Leave the states out."
            )
        set_fields(self, design=design)
        matrix = _code_matrix(histories, design, self._codes - 1)
        rows, width = matrix.shape
        counts = np.ones(rows, dtype=np.int64) if counts is None else counts
        lost = np.zeros(rows, dtype=bool) if lost is None else lost
        unmarked = np.zeros(width, dtype=np.int64) if unmarked is None else unmarked
        require_shape("counts", counts, (rows,), "one frequency for each history")
        require_shape("lost", lost, (rows,), "true or false for each history")
        require_shape("unmarked", unmarked, (width,), "one count for each occasion")
        counts = whole_numbers(counts, lambda i: f"The frequency of history {i + 1}", signed=True)
        lost = whole_numbers(lost, lambda i: f"lost for history {i + 1}")
        if row := first_index(lost > 1):
            raise DataError(
                f"lost for history {row[0] + 1} is {lost[row]}. Give true or false for the whole row."
            )
        unmarked = whole_numbers(unmarked, lambda t: f"The unmarked count in {calendar_of(design).place(t)}")
        set_fields(self, matrix=matrix, counts=np.abs(counts), lost=(lost > 0) | (counts < 0))
        set_fields(self, unmarked=unmarked, _labels=_label_columns({} if labels is None else labels, rows))
        self._check_possible()

    @property
    def labels(self) -> pd.DataFrame:
        """Return what is known of each row besides its captures, such as sex or site."""
        return pd.DataFrame(self._labels, index=range(len(self.counts)))

    @property
    def n_marked(self) -> int:
        """Return the number of histories recorded."""
        return int(self.counts.sum())

    def by(self, *names: str) -> Groups:
        """Return the data split into groups, by the labels with these `names`."""
        labels = self.labels
        if not names or any(name not in labels for name in names):
            raise DataError(f"Cannot group by {list(names)}. Choose among the data's labels: {list(labels)}.")
        if self.unmarked.any():
            raise DataError(
                f"The unmarked animals have no labels. Read the file with groups={list(names)} (--groups "
                f"{','.join(names)}), or build lmte.Groups from one data set per group."
            )
        for name in names:
            if row := first_index(self._labels[name] == ""):
                raise DataError(
                    f"History {row[0] + 1} has no {name}. Fill it in, or give such animals a level."
                )
        rows = labels.groupby(list(names)).indices
        check_group_count(len(rows))
        return Groups({key: subset(self, np.asarray(rows[key])) for key in sorted(rows, key=str)}, names)

    def to_frame(self) -> pd.DataFrame:
        """Return a table of `ch`, `freq` (negative for animals not released), and the labels."""
        frequency = np.where(self.lost, -self.counts, self.counts)
        return pd.DataFrame({"ch": as_strings(self), "freq": frequency} | self._labels)

    def _merged(self, samples: Sequence[Records], table: pd.DataFrame) -> Self:
        unmarked, labels = sum(sample.unmarked for sample in samples), table.drop(columns=["ch", "freq"])
        return type(self)(table["ch"], self.design, table["freq"], unmarked=unmarked, labels=labels)

    @property
    def _codes(self) -> int:
        """Return how many codes an occasion can have."""
        return len(symbols_of(self.design.states)) if self.design.states else self._highest_code + 1

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the distinct histories that were seen, their frequencies, and which end in a loss."""
        seen = np.flatnonzero(self.counts)
        _, first, inverse = np.unique(self._sort_keys()[seen], return_index=True, return_inverse=True)
        counts = np.bincount(inverse, self.counts[seen], len(first)).astype(np.int64)
        return self.matrix[seen[first]], counts, self.lost[seen[first]]

    def _sort_keys(self) -> np.ndarray:
        """Return a key for each row that sorts by its codes and then by `lost`.

        Numbers sort the fastest, so they serve where the rows are short enough. Packed bits come next.
        """
        base, width = self._codes, self.design.n_occasions
        if 2 * base**width <= 2**32:
            digits = (2 * base ** np.arange(width)[::-1]).astype(np.min_scalar_type(2 * base**width - 1))
            return np.einsum("ij,j->i", self.matrix, digits) + self.lost
        codes = np.packbits(self.matrix, axis=1) if base == 2 else self.matrix
        rows = np.ascontiguousarray(np.column_stack([codes, self.lost]), dtype=np.uint8)
        return rows.view(f"V{rows.shape[1]}").ravel()

    @cached_property
    def _batch(self) -> BatchCounts:
        return batch_counts(*self._distinct, without_states(self.design), self.unmarked)

    @cached_property
    def _m_array(self) -> np.ndarray:
        return read_only(m_array(*self._distinct))

    def _check_possible(self) -> None:
        """Refuse a history with no capture, and any capture on an occasion that was skipped."""
        if row := first_index(~has_capture(self.matrix) & (self.counts > 0)):
            raise DataError(
                f"History {row[0] + 1} has no capture. Remove it: animals never seen are estimated."
            )
        calendar = calendar_of(self.design)
        skipped = np.flatnonzero(~calendar.sampled)
        if cell := first_index(self.matrix[:, skipped]):
            raise DataError(
                f"History {cell[0] + 1} has a capture in {calendar.place(skipped[cell[1]])}, which "
                "was skipped. Correct the history or the design."
            )
        if t := first_index(~calendar.sampled & (self.unmarked > 0)):
            raise DataError(f"{capitalised(calendar.place(*t))} was skipped: its unmarked count must be 0.")
        if self.design.states:
            _check_states(self)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Records)
            and (type(self), self.design) == (type(other), other.design)
            and all(map(np.array_equal, (*self._distinct, self.unmarked), (*other._distinct, other.unmarked)))
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.n_marked:,} histories, {self.design!r}>"


class Histories(Records):
    """Individual capture histories: 1 for a capture, 0 for none.

    If the design has states, a capture is the name of its state, or ? if that was not recorded: "0A?B", or
    "0,east,west" for longer names. In a matrix of numbers, the states count from 1 and the next is unknown.

    Args:
        histories: Strings such as "0110", or a matrix with a row per history.
        design: A `Design`, or the occasions of each period.
        counts: The frequency of each row. As in MARK, a negative one means lost on the last capture.
        lost: Whether each row's animals were not released after their last capture.
        unmarked: The unmarked animals caught and released still unmarked, by occasion.
        labels: A mapping or DataFrame with a value per row under each name, such as sex; see `by`.
    """

    _kind, _highest_code = "histories", 1

    def to_batch(self) -> BatchCounts | StateCounts:
        """Return the counts that batch marks would have produced, with a new mark each period in
        each state.
        """
        if has_unknown_states(self):
            raise DataError(
                "A count needs a state, and some captures have none. Use the histories, or ignoring_states()."
            )
        counts = from_stages(self._staged._batch) if self.design.states else self._batch
        return with_provenance(counts, self._provenance)

    def ignoring_states(self) -> Histories:
        """Return the histories with every capture as 1."""
        design = without_states(self.design)
        plain = Histories(
            self.matrix > 0, design, self.counts, lost=self.lost, unmarked=self.unmarked, labels=self._labels
        )
        return with_provenance(plain, self._provenance)

    @cached_property
    def _staged(self) -> Histories:
        """Return the histories over the stages, without the captures whose state is unknown."""
        matrix, counts, lost = self._distinct
        state, occasion = stage_columns(self.design, pooled=False)
        seen, last = matrix[:, occasion] == state + 1, matrix[np.arange(len(matrix)), last_capture(matrix)]
        kept = has_capture(seen)
        is_lost = lost & (last <= len(self.design.states))
        return Histories(seen[kept], staged_design(self.design), counts[kept], lost=is_lost[kept])


class EventHistories(Histories):
    """Individual histories in which the code of a capture, from 1 to 9, says what its event was."""

    _highest_code = 9


def histories_class(n_events: int, design: Design) -> type[Histories]:
    """Return the class for individual histories with `n_events` events, of which not being seen is one."""
    return Histories if n_events == 2 or design.states else EventHistories


class TwoMarkHistories(Records):
    """Histories of two marks, coded as in multimark. The arguments are those of `Histories`.

    1 is the first mark only, 2 the second only, 3 both without linking them, and 4 both linked.
    """

    _kind, _highest_code = "two-mark", LINKED

    def _check_possible(self) -> None:
        super()._check_possible()
        if self.lost.any() or self.unmarked.any():
            raise DataError(
                "Two-mark data cannot have losses or unmarked releases: an animal in the hand has its marks "
                "linked for certain, which the model does not describe. Leave those records out."
            )
        shows_first = np.isin(self.matrix, (FIRST, BOTH)).any(axis=1)
        shows_second = np.isin(self.matrix, (SECOND, BOTH)).any(axis=1)
        if row := first_index(shows_first & shows_second & ~(self.matrix == LINKED).any(axis=1)):
            (i,) = row
            raise DataError(
                f"History {i + 1} ({as_strings(self)[i]}) has both marks, but no capture that linked them "
                "(code 4). Split it into a history of 1s and a history of 2s, or code the linking capture 4."
            )


def _check_states(records: Records) -> None:
    """Refuse a capture at a site that was not surveyed, and a change of state within a period."""
    design, calendar = records.design, calendar_of(records.design)
    if records.unmarked.any():
        raise DataError(
            "With states, an animal that is released unmarked has no history to hold its state. Leave "
            "those out."
        )
    for k, j, state in (entry for entry in design.skipped if len(entry) == 3):
        t = calendar.pairs.index((k, j))
        if row := first_index(records.matrix[:, t] == design.states.index(state) + 1):
            raise DataError(
                f"History {row[0] + 1} has a capture in {calendar.place(t)} in state {state}, which was not "
                "surveyed then. Correct the history or the design."
            )
    if cell := first_index(moves_within_periods(records.matrix, design)):
        raise DataError(
            f"History {cell[0] + 1} ({as_strings(records)[cell[0]]}) changes state within period "
            f"{cell[1] + 1}, which is closed. Split the period, or give the animal one state in it: "
            "`lmte.read` has within=."
        )


def moves_within_periods(matrix: np.ndarray, design: Design) -> np.ndarray:
    """Return whether each history has two known states in each period."""
    known = np.where(matrix > len(design.states), 0, matrix)
    parts = [known[:, span.start : span.stop] for span in calendar_of(design).spans]
    return np.column_stack(
        [((part > 0) & (part != part.max(axis=1, initial=0)[:, None])).any(axis=1) for part in parts]
    )


def has_unknown_states(sample: Sample) -> bool:
    """Say whether any capture has no record of its state."""
    n_states = len(sample.design.states)
    return isinstance(sample, Records) and 0 < n_states < sample.matrix.max(initial=0)


def staged(sample: Any) -> Any:
    """Return a sample over the stages of its design, or the sample itself if that has no states."""
    return sample._staged if sample.design.states else sample


def distinct(records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct histories that were seen, their frequencies, and whether each ends in a loss."""
    return records._distinct


def batch_counts_of(records: Records) -> BatchCounts:
    """Return the histories as batch counts, whatever the codes of their captures."""
    return records._batch


def m_array_of(records: Records) -> np.ndarray:
    """Return the m-array of the histories, as `summaries.m_array` lays it out."""
    return records._m_array


def labels_of(sample: Sample) -> dict[str, np.ndarray]:
    """Return each label's value for each history. Batch counts have no labels."""
    return sample._labels if isinstance(sample, Records) else {}


def subset(records: AnyRecords, rows: np.ndarray) -> AnyRecords:
    """Return the histories in `rows`, with their labels and tags but no unmarked animals."""
    labels = {name: column[rows] for name, column in labels_of(records).items()}
    matrix, counts, lost = records.matrix[rows], records.counts[rows], records.lost[rows]
    part = with_provenance(
        type(records)(matrix, records.design, counts, lost=lost, labels=labels), records._provenance
    )
    return part if records._tags is None else tagged(part, records._tags[rows])


def tagged(records: AnyRecords, tags: Any) -> AnyRecords:
    """Attach to each row of new histories its id in the file, and return them. Only messages use the ids."""
    set_fields(records, _tags=np.array(tags, dtype=object))
    return records


def tag_of(records: Records, row: int) -> str:
    """Return the id that a row had in its file, or an empty string."""
    return "" if records._tags is None else records._tags[row]


def as_strings(records: Records) -> list[str]:
    """Return each history as a string such as "0110", or "0AB0" with states."""
    if states := records.design.states:
        return list(map(separator_of(states).join, np.array(symbols_of(states))[records.matrix].tolist()))
    return [row.tobytes().decode() for row in records.matrix + np.uint8(ord("0"))]


def _code_matrix(histories: Any, design: Design, highest: int) -> np.ndarray:
    """Return strings or rows of codes as a matrix, and refuse any code above `highest`."""
    width = design.n_occasions
    numeric = isinstance(histories, np.ndarray) and histories.dtype.kind in "biuf"
    cells = histories if numeric else np.array(histories, dtype=object)
    if cells.size == 0:
        return np.zeros((0, width), dtype=np.uint8)
    if design.states and not numeric and any(isinstance(cell, str) for cell in cells.flat):
        return coded(list(cells), design.states, width)
    if cells.ndim == 1 and all(isinstance(row, str) for row in cells):
        for i, row in enumerate(cells):
            if len(row) != width:
                raise DataError(
                    f"History {i + 1} ({row!r}) has {len(row)} occasions, but {design!r} has {width}. "
                    "Check the history and the design."
                )
        text = np.frombuffer("".join(cells).encode("ascii", "replace"), dtype=np.uint8)
        codes = text.reshape(-1, width) - np.uint8(ord("0"))
    elif cells.ndim != 2 or cells.shape[1] != width:
        raise DataError(
            f"The histories have shape {cells.shape}, but {design!r} has {width} occasions. Give strings "
            "such as '0110' (not numbers, which lose leading zeros), or a matrix with a column per occasion."
        )
    elif cells.dtype.kind in "biu":
        codes = cells
    else:
        codes = whole_numbers(cells, lambda i, t: f"History {i + 1} in {calendar_of(design).place(t)}")
    if cell := first_index((codes < 0) | (codes > highest)):
        i, t = cell
        hint = " Codes 2 to 4 belong in TwoMarkHistories." if highest == 1 and codes[i, t] <= LINKED else ""
        raise DataError(
            f"History {i + 1} has '{cells[i][t]}' in {calendar_of(design).place(t)}. "
            f"Use the codes 0 to {highest}.{hint}"
        )
    return codes.astype(np.uint8)


def _label_columns(labels: Any, rows: int) -> dict[str, np.ndarray]:
    """Return each label as an array of text, in which a missing value is an empty string."""
    columns = {}
    for name in labels:
        require_shape(f"The label {name!r}", labels[name], (rows,), "one value for each history")
        text = ["" if pd.isna(value) else str(value) for value in labels[name]]
        columns[str(name)] = read_only(np.array(text, dtype=object))
    return columns
