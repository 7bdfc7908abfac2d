"""A Jacobian that leaves out the zeros of a long study, where a count depends on few of the parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Tile(NamedTuple):
    """Some consecutive rows, in the columns where any of them is not zero."""

    rows: slice
    columns: np.ndarray
    entries: np.ndarray


@dataclass(frozen=True)
class Jacobian:
    tiles: list[Tile]
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: np.ndarray) -> Jacobian:
        rows, columns = matrix.shape
        return cls([Tile(slice(0, rows), np.arange(columns), matrix)], (rows, columns))

    def scaled(self, by_row: np.ndarray) -> Jacobian:
        tiles = [tile._replace(entries=tile.entries * by_row[tile.rows, None]) for tile in self.tiles]
        return Jacobian(tiles, self.shape)

    def gram(self) -> np.ndarray:
        """J'J."""
        gram = np.zeros((self.shape[1], self.shape[1]))
        for _, columns, entries in self.tiles:
            whole = len(columns) == self.shape[1]
            gram[... if whole else np.ix_(columns, columns)] += entries.T @ entries
        return gram

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        product = np.zeros((self.shape[0], *right.shape[1:]))
        for rows, columns, entries in self.tiles:
            product[rows] = entries @ right[columns]
        return product

    def rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns in which any of these rows is not zero, and their entries there."""
        entries, first, last = np.zeros((len(rows), self.shape[1])), rows.min(), rows.max()
        for span, columns, own in self.tiles:
            if span.start <= last and first < span.stop:
                inside = np.flatnonzero((span.start <= rows) & (rows < span.stop))
                entries[inside[:, None], columns] = own[rows[inside] - span.start]
        used = np.flatnonzero(entries.any(axis=0))
        return used, entries[:, used]

    def dense(self) -> np.ndarray:
        matrix = np.zeros(self.shape)
        for rows, columns, entries in self.tiles:
            matrix[rows, columns] = entries
        return matrix
