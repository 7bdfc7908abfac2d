"""The data of a custom model are counts, with a link matrix that the user gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmte.data.checks import require_shape, set_fields, whole_numbers
from lmte.errors import DataError


@dataclass(frozen=True, init=False, repr=False, eq=False)
class LinkedCounts:
    """The counts y = link @ z, where z holds the unknown frequency of each latent history."""

    link: Any
    y: np.ndarray

    def __init__(self, link: Any, y: Any) -> None:
        if np.ndim(link) != 2:
            raise DataError(
                "The link matrix needs a row for each count and a column for each latent history."
            )
        matrix = sparse.csr_array(link, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        whole_numbers(
            matrix.data,
            lambda i: f"link[{np.searchsorted(matrix.indptr, i, side='right') - 1}, {matrix.indices[i]}]",
        )
        require_shape("y", y, matrix.shape[:1], "one count for each row of the link matrix")
        set_fields(self, link=matrix, y=whole_numbers(y, lambda i: f"y[{i}]"))
        if not self.y.any():
            raise DataError("Every count is 0, so nothing can be estimated.")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, LinkedCounts)
            and self.link.shape == other.link.shape
            and np.array_equal(self.y, other.y)
            and (self.link != other.link).nnz == 0
        )

    def __repr__(self) -> str:
        return "<{:,} counts of {:,} latent histories>".format(*self.link.shape)
