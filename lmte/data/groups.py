"""The data on several groups of animals are one sample for each group."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from lmte.data.checks import set_fields
from lmte.data.design import Design
from lmte.data.sample import Provenance, Sample, combined
from lmte.errors import DataError, TooLargeError, printable

MAX_GROUPS = 50


class Groups(Mapping[str, Sample]):
    """One data set for each group, such as a sex or a site. Every group has its own N.

    Args:
        data: A mapping from each group's level to its data. With several factors, a key is a tuple.
        by: The name that formulas use for the factor, or one name for each factor.
    """

    def __init__(self, data: Mapping[Any, Sample], by: str | Sequence[str] = "group") -> None:
        self._by = (by,) if isinstance(by, str) else tuple(by)
        check_group_count(len(data))
        self._levels = tuple(tuple(map(str, key if isinstance(key, tuple) else (key,))) for key in data)
        self._data = {"/".join(levels): sample for levels, sample in zip(self._levels, data.values())}
        if len(self._data) != len(data) or any(len(levels) != len(self._by) for levels in self._levels):
            raise DataError(f"Each group needs a different key, with a level for each of {list(self._by)}.")
        for name, sample in self._data.items():
            if not isinstance(sample, Sample):
                raise DataError(f"Group {name!r} is a {type(sample).__name__}. Give it lmte data.")
            first = next(iter(self._data.values()))
            if kind_of(sample) != kind_of(first) or _schedule(sample.design) != _schedule(first.design):
                raise DataError(
                    f"Group {name!r} is {sample!r}, but the first is {first!r}. Groups need the same kind "
                    "of data, occasions, intervals and states; mark the occasions that a group missed as "
                    "skipped."
                )

    @property
    def by(self) -> tuple[str, ...]:
        """Return the names of the factors that define the groups."""
        return self._by

    @property
    def design(self) -> Design:
        """Return the first group's design. The others differ at most in covariates and skipped occasions."""
        return next(iter(self.values())).design

    @property
    def n_marked(self) -> int:
        """Return the number of animals marked in all the groups."""
        return sum(sample.n_marked for sample in self.values())

    @property
    def doubts(self) -> tuple[str, ...]:
        """Return what had to be assumed in reading these data from a file, or looked wrong in it."""
        return provenance_of(self).doubts

    def merged(self) -> Sample:
        """Return all the groups pooled as one population."""
        samples = list(self.values())
        if any(sample.design != self.design for sample in samples):
            raise DataError("The groups differ in covariates or skipped occasions. Fit them as groups.")
        return with_provenance(samples[0]._merged(samples, self.to_frame()), provenance_of(self))

    def to_batch(self) -> Groups:
        """Return the counts that batch marks would have produced in each group."""
        if kind_of(self) != "histories":
            raise DataError(f"Only individual histories convert to batch counts; these are {kind_of(self)}.")
        return Groups(dict(zip(self._levels, (sample.to_batch() for sample in samples_of(self)))), self._by)

    def to_frame(self) -> pd.DataFrame:
        """Return the groups' tables one under another, with a column for each factor."""
        levels = [dict(zip(self._by, of_group)) for of_group in self._levels]
        tables = [sample.to_frame().assign(**columns) for sample, columns in zip(self.values(), levels)]
        table = pd.concat(tables, ignore_index=True)
        optional = [name for name in table if name == "unmarked" or str(name).startswith("lost")]
        return table.fillna(dict.fromkeys(optional, 0))

    def __getitem__(self, name: str) -> Sample:
        return self._data[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} ({sample.n_marked:,})" for name, sample in self.items())
        return printable(f"<Groups by {', '.join(self._by)}: {sizes}; {kind_of(self)}, {self.design!r}>")


Data = Sample | Groups
AnyData = TypeVar("AnyData", bound=Data)


def samples_of(data: Data) -> list[Any]:
    """Return the sample of each group, and refuse anything that is not lmte's data."""
    if not isinstance(data, Data):
        raise DataError(
            f"Expected lmte data, but got a {type(data).__name__}. Make them with lmte.read(path_or_frame), "
            "lmte.BatchCounts, lmte.Histories or lmte.TwoMarkHistories."
        )
    return list(data.values()) if isinstance(data, Groups) else [data]


def provenance_of(data: object) -> Provenance:
    """Return how data were read. That is empty for data that were built or simulated."""
    return (
        combined(sample._provenance for sample in samples_of(data))
        if isinstance(data, Data)
        else Provenance()
    )


def with_provenance(data: AnyData, provenance: Provenance) -> AnyData:
    """Attach to new data how they were read, and return them."""
    for sample in samples_of(data):
        set_fields(sample, _provenance=provenance)
    return data


def kind_of(data: Data) -> str:
    """Return the kind of the data: "batch", "pooled", "histories" or "two-mark"."""
    return samples_of(data)[0]._kind


def group_names(data: Data) -> list[str | None]:
    """Return the name of each group, or [None] for data without groups."""
    return list(data) if isinstance(data, Groups) else [None]


def group_levels(groups: Groups) -> tuple[tuple[str, ...], ...]:
    """Return each group's level of each factor."""
    return groups._levels


def grouped_like(data: Data, samples: Sequence[Sample]) -> Data:
    """Return `samples` arranged in the same groups as `data`."""
    return Groups(dict(zip(data._levels, samples)), data.by) if isinstance(data, Groups) else samples[0]


def period_index(data: Data, n_periods: int) -> pd.Index:
    """Return the index of a table with a row for each period, within each group if there are groups."""
    periods = range(1, n_periods + 1)
    if isinstance(data, Groups):
        return pd.MultiIndex.from_product([list(data), periods], names=["group", "period"])
    return pd.Index(periods, name="period")


def _schedule(design: Design) -> tuple[Any, ...]:
    """Return the parts of a design that all groups must share."""
    return design.occasions, design.intervals, design.states


def check_group_count(groups: int) -> None:
    """Refuse data with no groups, or with too many."""
    if groups == 0:
        raise DataError("There are no groups. Give at least one.")
    if groups > MAX_GROUPS:
        raise TooLargeError(
            f"There are {groups:,} groups, and the limit is {MAX_GROUPS}. If the label is a "
            "measurement, do not group by it: name it in a formula, as in '~ center(weight)', and fit "
            "histories with conditional='seen' or True."
        )
