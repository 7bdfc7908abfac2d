"""A Jacobian is held in tiles that leave out its zeros. In a long study, a count has few parameters."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# With fewer columns, leaving out those that are zero saves nothing.
_FEW_COLUMNS = 64


def add_square(matrix: np.ndarray, places: np.ndarray, block: np.ndarray) -> None:
    """Add `block` to a matrix at the rows and columns `places`, which are in order."""
    if len(places) == len(matrix):
        matrix += block
    elif len(places):
        # They lie in a few runs, and slices of columns are several times faster than an index for each.
        gaps = np.flatnonzero(np.diff(places) > 1) + 1
        for first, end in pairwise([0, *gaps.tolist(), len(places)]):
            matrix[places, places[first] : places[end - 1] + 1] += block[:, first:end]


class Tile(NamedTuple):
    """A tile holds some consecutive rows, in the columns where any of them is not zero."""

    rows: slice
    columns: np.ndarray
    entries: np.ndarray


@dataclass(frozen=True)
class Jacobian:
    """This matrix of derivatives has a row for each value and a column for each free parameter."""

    tiles: list[Tile]
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: np.ndarray) -> Jacobian:
        """Return a dense matrix as a Jacobian of one tile."""
        rows, columns = matrix.shape
        return cls([Tile(slice(0, rows), np.arange(columns), matrix)], (rows, columns))

    @property
    def _is_whole(self) -> bool:
        return len(self.tiles) == 1 and self.tiles[0].entries.shape == self.shape

    def scaled(self, by_row: np.ndarray) -> Jacobian:
        """Return the Jacobian with each row multiplied by its entry of `by_row`."""
        tiles = [Tile(rows, columns, entries * by_row[rows, None]) for rows, columns, entries in self.tiles]
        return Jacobian(tiles, self.shape)

    def gram(self) -> np.ndarray:
        """Return the Gram matrix J'J."""
        if self._is_whole:
            return self.dense().T @ self.dense()
        gram = np.zeros((self.shape[1], self.shape[1]))
        for _, columns, entries in self.tiles:
            add_square(gram, columns, entries.T @ entries)
        return gram

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        if self._is_whole:
            return self.dense() @ right
        product = np.zeros((self.shape[0], *right.shape[1:]))
        for rows, columns, entries in self.tiles:
            product[rows] = entries @ right[columns]
        return product

    def rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return columns outside which the given rows are zero, and their entries in those columns."""
        if self._is_whole and self.shape[1] < _FEW_COLUMNS:
            return self.tiles[0].columns, self.dense()[rows]
        first, last = rows.min(), rows.max()
        tiles = [tile for tile in self.tiles if tile.rows.start <= last and first < tile.rows.stop]
        if len(tiles) == 1 and tiles[0].rows.start <= first and last < tiles[0].rows.stop:
            columns, entries = tiles[0].columns, tiles[0].entries[rows - tiles[0].rows.start]
        else:
            columns = np.unique(np.concatenate([np.zeros(0, dtype=int), *(tile.columns for tile in tiles)]))
            entries = np.zeros((len(rows), len(columns)))
            for span, places, block in tiles:
                inside = np.flatnonzero((span.start <= rows) & (rows < span.stop))
                entries[inside[:, None], np.searchsorted(columns, places)] = block[rows[inside] - span.start]
        used = entries.any(axis=0)
        return columns[used], entries[:, used]

    def dense(self) -> np.ndarray:
        """Return the whole matrix as an array."""
        if self._is_whole:
            return self.tiles[0].entries
        matrix = np.zeros(self.shape)
        for rows, columns, entries in self.tiles:
            matrix[rows, columns] = entries
        return matrix
