"""A stratified Petersen study marks animals in some strata, such as weeks or places, and recovers them in
others.

It is a closed study of two occasions, whose states are the strata (Darroch 1961).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lmte.data.by_state.state_counts import StateCounts
from lmte.data.checks import first_index, require_shape, shape_of, whole_numbers
from lmte.data.design import Design
from lmte.data.groups import with_provenance
from lmte.errors import DataError

RELEASE, RECOVERY, POOLED = "release ", "recovery ", " to "
POOLING_LEVEL = 0.05


class StratifiedCounts(StateCounts):
    """The counts of a stratified Petersen study. `lmte.fit` with no model fits Darroch's to them.

    Args:
        released: The animals marked and released in each release stratum.
        recovered: The matrix of those recovered, with release strata down and recovery strata across.
        unmarked: The unmarked animals caught in each recovery stratum.
        rows, columns: The names of the release and the recovery strata; by default 1, 2 and so on.
    """

    def __init__(
        self,
        released: Any,
        recovered: Any,
        unmarked: Any,
        *,
        rows: Sequence[Any] | None = None,
        columns: Sequence[Any] | None = None,
    ) -> None:
        if len(shape := shape_of(recovered)) != 2 or 0 in shape:
            raise DataError(
                "recovered is a matrix, with a row for each release stratum and a column for each recovery "
                "stratum."
            )
        s, t = shape
        rows, columns = (
            range(1, n + 1) if names is None else names for names, n in ((rows, s), (columns, t))
        )
        for name, values, size in (
            ("released", released, s),
            ("rows", rows, s),
            ("unmarked", unmarked, t),
            ("columns", columns, t),
        ):
            require_shape(name, list(values), (size,), "one for each stratum")
        states = [*(f"{RELEASE}{name}" for name in rows), *(f"{RECOVERY}{name}" for name in columns)]
        released = whole_numbers(released, lambda i: f"The number in {states[i]}")
        recovered = whole_numbers(recovered, lambda i, j: f"The count of {states[i]} in {states[s + j]}")
        if row := first_index(recovered.sum(axis=1) > released):
            raise DataError(
                f"{recovered[row].sum()} were recovered of the {released[row]} in {states[row[0]]}. Correct "
                "one, or leave the stratum out."
            )
        # Animals of the second catch count as newly marked, which makes no difference since none follows.
        marked, recaptured = np.zeros((2, s + t, s + 1, 2), dtype=np.int64)
        marked[range(s), range(s), 0], recaptured[s:, :s, 1] = released, recovered.T
        marked[s:, s, 1] = whole_numbers(unmarked, lambda j: f"The unmarked catch in {states[s + j]}")
        skipped = [(1 + (i < s), 1, state) for i, state in enumerate(states)]
        super().__init__(
            marked,
            recaptured,
            Design([1, 1], skipped=skipped, states=states),
            names=[*states[:s], "unmarked"],
        )

    @property
    def matrix(self) -> pd.DataFrame:
        """Return the recoveries, with a last column of the animals never recovered and a last row
        of the unmarked.
        """
        released, recovered, unmarked = counts_by_stratum(self)
        rows, columns = strata_of(self.design)
        table = pd.DataFrame(
            np.vstack([recovered, unmarked]), pd.Index([*rows, "unmarked"], name="released_in"), columns
        )
        return table.assign(
            not_recovered=pd.array([*(released - recovered.sum(axis=1)), None], dtype="Int64")
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the `matrix`, with the names of its rows as its first column."""
        return self.matrix.reset_index()

    def pool(
        self, rows: Sequence[Any] | str | None = None, columns: Sequence[Any] | str | None = None
    ) -> StratifiedCounts:
        """Return the counts with some strata joined.

        Args:
            rows, columns: A label for each stratum, such as [1, 1, 2, 3, 3, 3], where those with the same
                label are joined and None leaves one out; or "all", for the pooled Petersen estimate.
        """
        released, recovered, unmarked = counts_by_stratum(self)
        (down, row_names), (across, column_names) = map(_membership, (rows, columns), strata_of(self.design))
        # A marked animal that is caught in a column that is left out counts as never recovered, and one from
        # a row that is left out as never marked.
        unmarked = unmarked + (1 - down.sum(axis=0)) @ recovered
        pooled = StratifiedCounts(
            down @ released,
            down @ recovered @ across.T,
            across @ unmarked,
            rows=row_names,
            columns=column_names,
        )
        doubts = self._provenance.doubts
        p_values = self.pooling_tests()["p_value"].dropna()
        # With one stratum on either side, N is the pooled Petersen estimate.
        if 1 in (len(down), len(across)) and len(p_values) == 2 and (p_values < POOLING_LEVEL).all():
            doubts += (
                "The strata were pooled although both tests of pooling reject, so N may be biased. Compare "
                "a fit with less pooling.",
            )
        return with_provenance(pooled, self._provenance._replace(doubts=doubts))

    def pooling_tests(self) -> pd.DataFrame:
        """Return two chi-squared tests. If either does not reject, all the strata may be pooled without bias.

        "equal proportions" asks whether the marked are the same share of each recovery stratum's catch, and
        "complete mixing" whether the same share of each release is recovered (Seber 1982, section 11.1).
        """
        released, recovered, unmarked = counts_by_stratum(self)
        tables = {
            "equal proportions": [recovered.sum(axis=0), unmarked],
            "complete mixing": [recovered.sum(axis=1), released - recovered.sum(axis=1)],
        }
        rows = [_homogeneity(np.array(table)) for table in tables.values()]
        return pd.DataFrame(rows, pd.Index(list(tables), name="test"), ["statistic", "df", "p_value"])

    def __repr__(self) -> str:
        released, recovered, unmarked = counts_by_stratum(self)
        return (
            f"<StratifiedCounts: {len(released)} release and {len(unmarked)} recovery strata, "
            f"{released.sum():,} released, {recovered.sum():,} recovered, {unmarked.sum():,} unmarked>"
        )


def is_stratified(design: Design) -> bool:
    """Say whether a design is that of `StratifiedCounts`."""
    is_staged = all(
        design.is_surveyed(1, 1, state) == state.startswith(RELEASE) != design.is_surveyed(2, 1, state)
        for state in design.states
    )
    return design.occasions == (1, 1) and bool(design.states) and is_staged


def strata_of(design: Design) -> tuple[list[str], list[str]]:
    """Return the names of the release strata, and those of the recovery strata."""
    rows, columns = (
        [name.removeprefix(word) for name in design.states if name.startswith(word)]
        for word in (RELEASE, RECOVERY)
    )
    return rows, columns


def counts_by_stratum(counts: StateCounts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arguments `released`, `recovered` and `unmarked` of counts on a stratified design."""
    s, marked = len(strata_of(counts.design)[0]), counts.marked
    return marked[:s, 0], counts.recaptured[s:, :s, 1].T, marked[s:, 1]


def as_stratified(counts: StateCounts) -> StateCounts:
    """Return counts as `StratifiedCounts` if they have that design and those batches, and otherwise
    as they are.
    """
    rows, columns = strata_of(counts.design)
    if counts.names != (*counts.design.states[: len(rows)], "unmarked") or not is_stratified(counts.design):
        return counts
    return StratifiedCounts(*counts_by_stratum(counts), rows=rows, columns=columns)


def _membership(labels: Sequence[Any] | str | None, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return a matrix of 0s and 1s with a row for each pooled stratum, and the name of each."""
    if labels is None or (isinstance(labels, str) and labels == "all"):
        labels = names if labels is None else [1] * len(names)
    if (
        isinstance(labels, str)
        or not np.iterable(labels)
        or len(labels) != len(names)
        or all(label is None for label in labels)
    ):
        raise DataError(
            f"The pooling {labels!r} is not understood. Give a label for each of the {len(names)} strata, "
            "or 'all'."
        )
    member = np.array(
        [[label == new for label in labels] for new in dict.fromkeys(labels) if new is not None]
    )
    return member.astype(np.int64), [_pooled_name(np.flatnonzero(row), names) for row in member]


def _pooled_name(strata: np.ndarray, names: list[str]) -> str:
    """Return the name of some strata together: "2 to 4" if they are neighbours, and otherwise "2 and 4"."""
    if len(strata) > 1 and (np.diff(strata) == 1).all():
        return f"{names[strata[0]]}{POOLED}{names[strata[-1]]}"
    return " and ".join(names[i] for i in strata)


def _homogeneity(table: np.ndarray) -> tuple[float, int, float]:
    """Return Pearson's statistic, its degrees of freedom and its p-value, for a table of two rows."""
    table = table[:, table.any(axis=0)]
    if table.shape[1] < 2 or not table.any(axis=1).all():
        return 0.0, 0, np.nan
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    statistic = float(((table - expected) ** 2 / expected).sum())
    return statistic, table.shape[1] - 1, float(chdtrc(table.shape[1] - 1, statistic))
