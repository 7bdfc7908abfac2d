"""Data on several groups of animals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from lmte.data.design import Design
from lmte.data.sample import Sample
from lmte.errors import DataError, TooLargeError

MAX_GROUPS = 50


class Groups(Mapping[str, Sample]):
    """One data set for each group, such as a sex or a site. Every group has its own N.

    Args:
        data: A mapping from each group's level to its data. With several factors, a key is a tuple.
        by: The name that formulas use for the factor, or one name for each factor.
    """

    def __init__(self, data: Mapping[Any, Sample], by: str | Sequence[str] = "group") -> None:
        self._by = (by,) if isinstance(by, str) else tuple(by)
        check_number(len(data))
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
                    "of data, occasions and intervals; mark the occasions that a group missed as skipped."
                )

    @property
    def by(self) -> tuple[str, ...]:
        return self._by

    @property
    def design(self) -> Design:
        return next(iter(self.values())).design

    @property
    def n_marked(self) -> int:
        return sum(sample.n_marked for sample in self.values())

    def merged(self) -> Sample:
        """All the groups as one population."""
        samples = list(self.values())
        first = samples[0]
        if any(sample.design != first.design for sample in samples):
            raise DataError("The groups differ in covariates or skipped occasions. Fit them as groups.")
        return first._merged(samples, self.to_frame())

    def to_batch(self) -> Groups:
        """The counts that batch marks would have produced in each group."""
        if kind_of(self) != "histories":
            raise DataError(f"Only individual histories convert to batch counts; these are {kind_of(self)}.")
        samples: list[Any] = list(self.values())
        return Groups(dict(zip(self._levels, (sample.to_batch() for sample in samples))), self._by)

    def to_frame(self) -> pd.DataFrame:
        """The groups' tables one under another, with a column for each factor."""
        tables = [
            sample.to_frame().assign(**dict(zip(self._by, levels)))
            for levels, sample in zip(self._levels, self.values())
        ]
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
        return f"<Groups by {', '.join(self._by)}: {sizes}; {kind_of(self)}, {self.design!r}>"


Data = Sample | Groups


def samples_of(data: Data) -> list[Any]:
    if not isinstance(data, Data):
        raise DataError(
            f"Expected lmte data, but got a {type(data).__name__}. Make them with lmte.read(path_or_frame), "
            "lmte.BatchCounts, lmte.Histories or lmte.TwoMarkHistories."
        )
    return list(data.values()) if isinstance(data, Groups) else [data]


def kind_of(data: Data) -> str:
    """One of batch, pooled, histories and two-mark."""
    return samples_of(data)[0]._kind


def group_names(data: Data) -> list[str | None]:
    return list(data) if isinstance(data, Groups) else [None]


def group_levels(groups: Groups) -> tuple[tuple[str, ...], ...]:
    """Each group's level of each factor."""
    return groups._levels


def grouped_like(data: Data, samples: Sequence[Sample]) -> Data:
    return Groups(dict(zip(data._levels, samples)), data.by) if isinstance(data, Groups) else samples[0]


def _schedule(design: Design) -> tuple[Any, ...]:
    return design.occasions, design.intervals


def check_number(groups: int) -> None:
    if groups == 0:
        raise DataError("There are no groups. Give at least one.")
    if groups > MAX_GROUPS:
        raise TooLargeError(
            f"There are {groups:,} groups, and the limit is {MAX_GROUPS}. If the label is a "
            "measurement, do not group by it: name it in a formula, as in '~ center(weight)', and fit "
            "histories with conditional='seen' or True."
        )
