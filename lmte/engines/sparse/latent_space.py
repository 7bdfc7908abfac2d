"""`LatentSpace` gives users the paper's latent histories, their probabilities and the link matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lmte.data import Design, calendar_of
from lmte.data.columns import recapture_cells
from lmte.data.design import as_design
from lmte.engines.sparse.graph import CHUNK_SIZE, Branch, PathGraph, require_memory
from lmte.errors import ModelError
from lmte.model.hmm.chain import Chain, build_chain
from lmte.model.hmm.state_space import StateSpace
from lmte.model.hmm.state_variables import DIES, Presence, Visit
from lmte.model.parameters.given_values import fixed_cells, read_truth
from lmte.model.specification.model import Model, as_model, require_choice
from lmte.model.specification.refusals import (
    LATENT_SPACE,
    MISIDENTIFICATION,
    MIXTURES,
    STATES,
    refuse_among,
    those_that_hold,
)
from lmte_kernels.sparse import paths

NOT_ENTERED, MISSED, CAPTURED, ABSENT, GONE = range(5)
USE_RECURSION = "Use engine='recursive', which needs no enumeration."

# Given the occasion of a capture and what is remembered of earlier ones: the row it adds to, and the new
# memory.
Observer = Callable[[int, int], tuple[int, int]]


class LatentSpace:
    """Enumerate the valid latent histories of a design: those that the model gives a positive probability.

    A history has one of the paper's states for each occasion: 0 not yet entered, 1 present and not caught,
    2 caught, 3 temporarily absent, 4 dead or gone for good. `histories`, `probabilities` and the columns of
    `link` are in the same order.
    """

    def __init__(self, design: Design | Sequence[int], model: Model | None = None) -> None:
        self._design, self._model = as_design(design), as_model(model)
        asked = {MISIDENTIFICATION: self._model.misidentification, MIXTURES: self._model.mixtures != 1}
        refuse_among(those_that_hold({LATENT_SPACE: True, STATES: self._design.states, **asked}))
        self._space = StateSpace(self._model, self._design, data_variables=self._design.covariates)
        self._chain = self._chain_at(self._typical_values())

    @cached_property
    def size(self) -> int:
        """Return the number of histories, counted without enumerating them."""
        return latent_graph(self._chain).size

    def histories(self, chunk_size: int = CHUNK_SIZE) -> Iterator[np.ndarray]:
        """Return the histories, generated lazily as arrays of at most `chunk_size` rows."""
        if chunk_size < 1:
            raise ModelError(f"chunk_size is {chunk_size}. Give 1 or more.")
        graph = latent_graph(self._chain)
        codes = np.array([branch.code for branch in graph.branches], dtype=np.int8)
        return (codes[chunk] for _, chunk in graph.chunks(chunk_size))

    def probabilities(self, truth: Mapping[str, Any]) -> np.ndarray:
        """Return the vector pi, for parameter values as `lmte.simulate` takes them."""
        require_memory(self.size, 8, USE_RECURSION)
        graph = latent_graph(self._chain, weights=self._chain_at(truth))
        weights = np.array([branch.weight for branch in graph.branches], dtype=float).clip(0.0)
        pi = np.empty(self.size)
        for done, chunk in graph.chunks():
            paths.path_products(chunk, weights, pi[done : done + len(chunk)])
        return pi

    def link(self, kind: str = "batch") -> Any:
        """Return the link matrix A, as a scipy.sparse CSR array with a column for each history.

        For "batch" and "pooled" the rows are those of `BatchCounts.to_vector`. For "histories", row i is
        the capture history whose binary digits spell i + 1.
        """
        require_choice("kind", kind, ("batch", "pooled", "histories"))
        if self._model.retention != 1:
            raise ModelError(
                "LatentSpace has the paper's five states, which do not say whether a mark was lost, so it "
                "has no link matrix with retention. Leave retention out."
            )
        design = self._design
        require_memory(self.size, 6 * design.n_occasions + 8, USE_RECURSION)
        if kind == "histories":
            require_memory(2**design.n_occasions, 4000, USE_RECURSION, "observable histories")
            last = design.n_occasions - 1
            graph = latent_graph(
                self._chain, lambda t, seen: (-1, seen + 2 ** (last - t)), final_row=lambda seen: seen - 1
            )
            return graph.by_label(2**design.n_occasions - 1)
        possible = recapture_cells(design, kind == "pooled")
        rows = possible.shape[1] + np.cumsum(possible).reshape(possible.shape) - 1

        def observe(t: int, batch: int) -> tuple[int, int]:
            """Return the row of A to which a capture on t adds, and the animal's batch after it.

            Batches count from 1 here, and 0 is an unmarked animal.
            """
            period = int(calendar_of(design).period_of[t])
            column = period if kind == "pooled" else t
            return (int(rows[batch - 1, column]), batch) if batch else (column, period + 1)

        return latent_graph(self._chain, observe).by_label(possible.shape[1] + int(possible.sum()))

    def _chain_at(self, values: Mapping[str, Any]) -> Chain:
        return build_chain(self._space, self._design, read_truth(values, self._space, [None])[0].rates)

    def _typical_values(self) -> dict[str, float]:
        """Return parameter values that make an event impossible only where the model does."""
        space = self._space
        families = [family for family in space.families if not space.type_of(family).is_simplex]
        return {f: 0.5 for f in families if len(fixed_cells(space, f, [None])) < len(space.cells(f))}

    def __repr__(self) -> str:
        return f"LatentSpace({self._design!r}, {self._model!r})"


def latent_graph(
    chain: Chain,
    observe: Observer = lambda t, memory: (-1, 0),
    final_row: Callable[[int], int] | None = None,
    weights: Chain | None = None,
) -> PathGraph:
    """Return the graph of the paths of `chain`, weighted by another of the same shape if `weights` is given.

    `observe` gives the row of A to which a capture adds, and `final_row` one to which a whole history does.
    """
    width = len(chain.steps)

    def branches(node: tuple[int, int, int]) -> Iterator[Branch]:
        """Yield the branches out of a node: an occasion, the state before it, and `observe`'s memory."""
        t, state, memory = node
        step, weighed = chain.steps[t], (weights or chain).steps[t]
        outcomes = ((step.not_seen, weighed.not_seen, False), (step.seen, weighed.seen, True))
        events = [
            (CAPTURED if caught else _code(chain, to), to, probabilities.get(state, {}).get(to, 0.0), caught)
            for edges, probabilities, caught in outcomes
            for to in edges[state]
        ]
        for code, target, weight, caught in sorted(events, key=lambda event: event[:2]):
            row, remembered = observe(t, memory) if caught else (-1, memory)
            if t == width - 1 and final_row:
                row = final_row(remembered)
            # A weight of -1 keeps the place of a history that these values make impossible.
            yield Branch(weight or -1.0, row, (t + 1, target, remembered) if t < width - 1 else None, code)

    return PathGraph((0, next(iter(chain.start)), 0), branches)


def _code(chain: Chain, state: int) -> int:
    """Return the paper's state for an animal that is in a state of the chain, and is not caught."""
    if chain.presence(state) == Presence.HERE:
        return ABSENT if chain.space.states[state].get(Visit.name) else MISSED
    return {Presence.UNBORN: NOT_ENTERED, Presence.AWAY: ABSENT, DIES: GONE}[chain.presence(state)]
