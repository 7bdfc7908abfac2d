"""The paper's latent histories, their probabilities and the link matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lmte.data import Design
from lmte.data.batch import recapture_cells
from lmte.data.design import as_design
from lmte.engines.graph import CHUNK_SIZE, Branch, PathGraph, require_memory
from lmte.errors import ModelError
from lmte.model.families import SHARES, Cell, Rates, indices
from lmte.model.process import CAPTURABLE, DEAD, UNBORN, Chain, build_chain
from lmte.model.spec import Model, as_model, require_choice
from lmte.model.truth import fixed_cells, read_truth
from lmte_kernels import paths

NOT_ENTERED, MISSED, CAPTURED, ABSENT, GONE = range(5)
USE_RECURSION = "Use engine='recursive', which needs no enumeration."

# Given the occasion of a capture and what is remembered of earlier ones: the row it adds to, and the new
# memory.
Observer = Callable[[int, int], tuple[int, int]]


class LatentSpace:
    """The valid latent histories of a design: those that the model gives a positive probability.

    A history has one of the paper's states for each occasion: 0 not yet entered, 1 present and not caught,
    2 caught, 3 temporarily absent, 4 dead or gone for good. `histories`, `probabilities` and the columns of
    `link` are in the same order.
    """

    def __init__(self, design: Design | Sequence[int], model: Model | None = None) -> None:
        self._design, self._model = as_design(design), as_model(model)
        if self._model.misidentification:
            raise ModelError(
                "LatentSpace has the paper's five states, and so no misidentification. lmte.fit generates "
                "the misidentified histories that the data allow by itself."
            )
        self._chain = build_chain(self._model, self._design, self._typical_rates())

    @cached_property
    def size(self) -> int:
        """The number of histories, counted without enumerating them."""
        return self._graph().size

    def histories(self, chunk_size: int = CHUNK_SIZE) -> Iterator[np.ndarray]:
        """The histories, generated lazily as arrays of at most `chunk_size` rows."""
        if chunk_size < 1:
            raise ModelError(f"chunk_size is {chunk_size}. Give 1 or more.")
        graph = self._graph()
        codes = np.array([branch.code for branch in graph.branches], dtype=np.int8)
        return (codes[chunk] for chunk in graph.chunks(chunk_size))

    def probabilities(self, truth: Mapping[str, Any]) -> np.ndarray:
        """The vector pi, for parameter values as `lmte.simulate` takes them."""
        require_memory(self.size, 8, USE_RECURSION)
        rates = read_truth(truth, self._model, self._design, [None], two_marks=False)[0].rates
        graph = self._graph(weights=build_chain(self._model, self._design, rates))
        weights = np.array([branch.weight for branch in graph.branches], dtype=float).clip(0.0)
        pi, done = np.empty(self.size), 0
        for chunk in graph.chunks():
            paths.path_products(chunk, weights, pi[done : done + len(chunk)])
            done += len(chunk)
        return pi

    def link(self, kind: str = "batch") -> Any:
        """The link matrix A, as a scipy.sparse CSR array with a column for each history.

        For "batch" and "pooled" the rows are those of `BatchCounts.to_vector`. For "histories", row i is
        the capture history whose binary digits spell i + 1.
        """
        require_choice("kind", kind, ("batch", "pooled", "histories"))
        design = self._design
        require_memory(self.size, 6 * design.n_occasions + 8, USE_RECURSION)
        if kind == "histories":
            require_memory(2**design.n_occasions, 4000, USE_RECURSION, "observable histories")
            last = design.n_occasions - 1
            graph = self._graph(lambda t, seen: (-1, seen + 2 ** (last - t)), final_row=lambda seen: seen - 1)
            return graph.by_label(2**design.n_occasions - 1)
        possible = recapture_cells(design, kind == "pooled")
        rows = possible.shape[1] + np.cumsum(possible).reshape(possible.shape) - 1

        def observe(t: int, batch: int) -> tuple[int, int]:
            period = int(design._period_of[t])
            column = period if kind == "pooled" else t
            return (int(rows[batch - 1, column]), batch) if batch else (column, period + 1)

        return self._graph(observe).by_label(possible.shape[1] + int(possible.sum()))

    def _graph(
        self,
        observe: Observer = lambda t, memory: (-1, 0),
        final_row: Callable[[int], int] | None = None,
        weights: Chain | None = None,
    ) -> PathGraph:
        chain, width = self._chain, self._design.n_occasions

        def branches(node: tuple[int, int, int]) -> Iterator[Branch]:
            t, state, memory = node
            step, weighed = chain.steps[t], (weights or chain).steps[t]
            events = [
                (_code(target), target, weighed.miss.get(state, {}).get(target, 0.0), (-1, memory))
                for target in step.miss[state]
            ]
            if state in step.catch:
                events.append((CAPTURED, chain.caught, weighed.catch.get(state, 0.0), observe(t, memory)))
            for code, target, weight, (row, remembered) in sorted(events):
                if t == width - 1 and final_row:
                    row = final_row(remembered)
                # A weight of -1 keeps the place of a history that these values make impossible.
                yield Branch(
                    weight or -1.0, row, (t + 1, target, remembered) if t < width - 1 else None, code
                )

        return PathGraph((0, UNBORN, 0), branches)

    def _typical_rates(self) -> Rates:
        """Values that make an event impossible only where the model does."""
        values: dict[str, Any] = {}
        for family in self._model._families():
            fixed = fixed_cells(self._model, family, self._design, [None])
            if family not in SHARES and (cells := indices(family, self._design)):
                values[family] = [fixed.get(Cell(0, at), 0.5) for at in cells]
        return read_truth(values, self._model, self._design, [None], two_marks=False)[0].rates

    def __repr__(self) -> str:
        return f"LatentSpace({self._design!r}, {self._model!r})"


def _code(state: int) -> int:
    return MISSED if state in CAPTURABLE else {UNBORN: NOT_ENTERED, DEAD: GONE}.get(state, ABSENT)
