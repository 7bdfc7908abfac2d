"""The likelihood of histories when each animal has probabilities of its own, or is given to be seen.

One forward pass is recorded on the tape, for an animal whose covariates and captures are inputs. A kernel
replays it for all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmte.autodiff.replay import Inputs, VectorisedTape
from lmte.autodiff.tape import Tape, Value, log, total
from lmte.data.summaries import last_capture
from lmte.engines.terms import ImpossibleData, Term
from lmte.model.hmm.chain import DEAD, Chain
from lmte.model.hmm.forward import ForwardProbabilities, caught_and_missed, windows
from lmte.model.hmm.state_variables import Presence
from lmte.model.hmm.vectors import Vector, added, advance, mass, scaled

# Occasions between rescalings, within which the probability of a history cannot underflow.
_RESCALED_EVERY = 24


class Inclusion(NamedTuple):
    """An animal's part in a Horvitz-Thompson sum, where p* is its chance of being caught."""

    weight: Value  # 1 / p* if it was caught, and otherwise 0
    missed: Value  # 1 - p*


class SumOverAnimals(Term):
    """A log-likelihood, or any other sum of one value over animals."""

    def __init__(self, tape: Tape, inputs: Inputs, value: Value, weights: np.ndarray) -> None:
        self._replay = VectorisedTape(tape, inputs, [value])
        self._herd = self._replay.herd(inputs, weights)

    def __call__(self, values: np.ndarray, adjoint: np.ndarray | None) -> float:
        return float(self._replay.sums(values, self._herd, adjoint)[0])


class ForwardByAnimal:
    """The rows of one group, each with its history, its covariates and its frequency."""

    def __init__(
        self, chain: Chain, tape: Tape, rows: tuple[np.ndarray, np.ndarray, np.ndarray], covariates: Inputs
    ) -> None:
        matrix, self.counts, self.lost = rows
        self.chain, self.tape, self.caught, self.inputs = chain, tape, matrix > 0, dict(covariates)
        self.covariates = covariates
        self.first, self.last, self.forward = (
            matrix.argmax(axis=1),
            last_capture(matrix),
            ForwardProbabilities(chain),
        )
        self._flags: dict[bytes, Value] = {}
        # By occasion: the state jointly with the history so far, up to a factor of the animal's own.
        self._before: list[Vector] = []
        self.after: list[Vector] = []
        self.loglik = self._forward()
        if chain.space.seen:
            self.loglik -= log(total(self.is_new(span) * self.forward.seen(span) for span in windows(chain)))

    def flag(self, holds: np.ndarray) -> Value:
        """1 for the animals of which something holds, and 0 for the rest."""
        if holds.all() or not holds.any():
            return float(holds[0])
        if (key := np.packbits(holds).tobytes()) not in self._flags:
            node = self._flags[key] = self.tape.input(0.5)
            self.inputs[node.slot] = holds
        return self._flags[key]

    def is_new(self, span: range) -> Value:
        return self.flag((self.first >= span.start) & (self.first < span.stop))

    def summed(self, value: Value) -> SumOverAnimals:
        return SumOverAnimals(self.tape, self.inputs, value, self.counts)

    def inclusion(self, span: range) -> Inclusion:
        """p* is the chance of a capture during `span`, for an animal that is there, given its own past."""
        caught, missed = caught_and_missed(self.chain, self._before[span.start], span)
        counted = self.caught[:, span].sum(axis=1) > 0
        # The others count for nothing, and must only not divide by 0.
        found = caught + self.flag(~counted)
        return Inclusion(self.flag(counted) * (1 + missed / found), missed / (missed + found))

    def _forward(self) -> Value:
        chain, seen = self.chain, self.chain.space.seen
        state: Vector = {}
        gone: Value = 0.0  # dead, or lost on capture
        scales: list[Value] = []
        for t, (step, span) in enumerate(zip(chain.steps, self._entries())):
            if seen and t == span.start:
                state = added(state, scaled(chain.start, self.is_new(span)))
            self._before.append(state)
            caught, missed = self.flag(self.caught[:, t]), self.flag(~self.caught[:, t])
            state = added(
                advance(scaled(state, missed), step.miss), advance(scaled(state, caught), step.catch)
            )
            gone = gone * missed + state.pop(DEAD, 0.0)
            state = {
                own: probability
                for own, probability in state.items()
                if chain.presence(own) != Presence.UNBORN
            }
            if not seen:
                state = added(state, scaled(chain.newcomer, self.is_new(span)))
            self.after.append(state)
            lost = self.lost & (self.last == t)
            gone, state = gone + mass(state) * self.flag(lost), scaled(state, self.flag(~lost))
            if (t + 1) % _RESCALED_EVERY == 0 or t + 1 == len(chain.steps):
                scales.append(mass(state) + gone + self.flag(self.first >= span.stop))
                if scales[-1] == 0:
                    raise ImpossibleData("The histories")
                gone, state = gone / scales[-1], scaled(state, 1 / scales[-1])
        return total(map(log, scales))

    def _entries(self) -> Iterator[range]:
        """By occasion: the span within which the likelihood takes an animal's first capture as given."""
        if self.chain.space.seen:
            return (span for span in windows(self.chain) for _ in span)
        return (range(t, t + 1) for t in range(len(self.chain.steps)))
