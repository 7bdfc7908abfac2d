"""The forward algorithm runs through each history here, for animals that have probabilities of their own.

One pass is recorded on the tape, for an animal whose covariates and events are inputs. A kernel replays it
for all of them. That also serves Huggins' likelihood, and the probability of any history that a user asks
for.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from lmte.autodiff.replay import Inputs, VectorisedTape
from lmte.autodiff.tape import Tape, Value, log, total
from lmte.data.summaries import first_capture, last_capture
from lmte.engines.terms import ImpossibleData, Term
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities, caught_and_missed, huggins_windows
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import NOT_SEEN, SEEN, Presence
from lmte.model.hmm.vectors import Vector, added, advance, mass, scaled

# Occasions between rescalings, within which the probability of a history cannot underflow.
_RESCALED_EVERY = 24


class Inclusion(NamedTuple):
    """This is an animal's part in a Horvitz-Thompson sum, where p* is its probability of being caught."""

    weight: Value  # 1 / p* if it was caught, and otherwise 0
    missed: Value  # 1 - p*


class SumOverAnimals(Term):
    """This term is a log-likelihood, or any other weighted sum of one value over animals."""

    def __init__(self, tape: Tape, inputs: Inputs, value: Value, weights: np.ndarray) -> None:
        self._vectorised = VectorisedTape(tape, inputs, [value])
        self._chunks = self._vectorised.chunks(inputs, weights)

    def __call__(self, values: np.ndarray, adjoint: np.ndarray | None) -> float:
        return float(self._vectorised.sums(values, self._chunks, adjoint)[0])

    def operations(self) -> float:
        return len(self._vectorised) * self._chunks.weights.size


class ForwardByAnimal:
    """This runs the forward algorithm for one group, whose rows each have a history and covariates.

    Args:
        rows: The histories, their frequencies, and whether each ends in a loss.
        weights: For each event, the weight of each row on each occasion; or only two tables, for not being
            seen and for any capture. By default a weight is 1 for the recorded event, and otherwise 0.

    Attributes:
        loglik: One animal's log-likelihood, as a function of the `inputs`.
        after: By occasion: the state jointly with the history so far, up to a factor of the animal's own.
    """

    def __init__(
        self,
        chain: Chain,
        tape: Tape,
        rows: tuple[np.ndarray, np.ndarray, np.ndarray],
        covariates: Inputs,
        weights: Sequence[np.ndarray] = (),
    ) -> None:
        self.codes, self.counts, self.lost = rows
        self.chain, self.tape, self.covariates, self.inputs = chain, tape, covariates, dict(covariates)
        self.caught = self.codes > 0
        self.first, self.last = first_capture(self.codes), last_capture(self.codes)
        self.forward = ForwardProbabilities(chain)
        self._columns: dict[bytes, Value] = {}
        self._before: list[Vector] = []
        self.after: list[Vector] = []
        self.loglik = self._forward(weights or [self.codes == event for event in range(chain.space.n_events)])
        if chain.space.given_seen:
            windows = huggins_windows(chain)
            self.loglik -= log(total(self.is_new(span) * self.forward.ever_seen(span) for span in windows))

    def column(self, values: np.ndarray) -> Value:
        """Return an input of the tape that takes these `values`, one for each animal.

        If all are equal it is a constant instead. Equal columns share one input.
        """
        if (values == values[0]).all():
            return float(values[0])
        if (key := (np.packbits(values) if values.dtype == bool else values).tobytes()) not in self._columns:
            node = self._columns[key] = self.tape.input(0.5)
            self.inputs[node.slot] = values
        return self._columns[key]

    def is_new(self, span: range) -> Value:
        """Return 1 for the animals that were first caught during `span`, and 0 for the rest."""
        return self.column((self.first >= span.start) & (self.first < span.stop))

    def summed(self, value: Value) -> SumOverAnimals:
        """Return the sum of one animal's value over all of them."""
        return SumOverAnimals(self.tape, self.inputs, value, self.counts)

    def each(self, values: Sequence[Value], theta: np.ndarray) -> np.ndarray:
        """Return a table of the `values` by the rows of data, at the free parameters `theta`."""
        vectorised = VectorisedTape(self.tape, self.inputs, values)
        return vectorised.each(self.tape.compile().values(theta), self.inputs, len(self.counts))

    def inclusion(self, span: range) -> Inclusion:
        """Return an animal's Horvitz-Thompson weight in the number present during `span`, and its 1 - p*.

        Both are given its own past.
        """
        caught, missed = caught_and_missed(self.chain, self._before[span.start], span)
        counted = self.caught[:, span].sum(axis=1) > 0
        # The others count for nothing, and must only not divide by 0.
        found = caught + self.column(~counted)
        return Inclusion(self.column(counted) * (1 + missed / found), missed / (missed + found))

    def _forward(self, weights: Sequence[np.ndarray]) -> Value:
        """Record the scaled forward algorithm for one animal, and return its log-likelihood."""
        chain, width = self.chain, len(self.chain.steps)
        given_seen, given_release = chain.space.given_seen, chain.space.conditional is True
        # The spans within which an animal is taken into the pass, if its first capture is there.
        if given_seen:
            spans = huggins_windows(chain)
        else:
            spans = [range(t, t + 1) for t in range(width)] if given_release else [range(width)]
        state: Vector = {}
        gone: Value = 0.0  # dead, or lost on capture
        scales: list[Value] = []
        for t, span in enumerate([window for window in spans for _ in window]):
            if t == span.start and not given_release:
                state = added(state, scaled(chain.start, self.is_new(span)))
            self._before.append(state)
            step, weight = chain.steps[t], [self.column(table[:, t]) for table in weights]
            emission = step.emission if len(weight) > 2 else (step.not_seen, step.seen)
            state = reduce(added, (advance(scaled(state, w), matrix) for w, matrix in zip(weight, emission)))
            gone = gone * weight[NOT_SEEN] + state.pop(DEAD, 0.0)
            if chain.space.conditional:
                state = {i: forward for i, forward in state.items() if chain.presence(i) != Presence.UNBORN}
            if given_release:
                for event in range(SEEN, chain.space.n_events):
                    is_first = self.column((self.first == t) & (self.codes[:, t] == event))
                    state = added(state, scaled(self.forward.first_state(t, event), is_first))
            self.after.append(state)
            lost = self.lost & (self.last == t)
            gone, state = gone + mass(state) * self.column(lost), scaled(state, self.column(~lost))
            if (t + 1) % _RESCALED_EVERY == 0 or t + 1 == width:
                scales.append(mass(state) + gone + self.column(self.first >= span.stop))
                if scales[-1] == 0:
                    raise ImpossibleData("The histories")
                gone, state = gone / scales[-1], scaled(state, 1 / scales[-1])
        return total(map(log, scales))
