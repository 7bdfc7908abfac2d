"""The part of a tape that differs between animals is replayed for each of them, in a vectorised kernel."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lmte.autodiff.tape import Node, Tape, Value
from lmte_kernels.autodiff.replay import CHUNK_ANIMALS, replay
from lmte_kernels.autodiff.tape import CONSTANT, FREE

# By the slot of an input of the tape: its value for each animal, as numbers or as booleans.
Inputs = Mapping[int, np.ndarray]
_NO_DERIVATIVES = np.zeros((0, CHUNK_ANIMALS))


class AnimalChunks(NamedTuple):
    """The kernel takes animals in these chunks. The last is filled up with weights of 0."""

    numbers: np.ndarray
    flags: np.ndarray
    weights: np.ndarray


class VectorisedTape:
    """This computes the `outputs` of a tape from its `inputs` for many animals. One thread may use it."""

    def __init__(self, tape: Tape, inputs: Inputs, outputs: Sequence[Value]) -> None:
        wanted = tape.slots(outputs).tolist()
        operations = _operations(tape, inputs, wanted)
        read = {*wanted, *(slot for _, *operands in operations.values() for slot in operands)}
        self._shared = np.array(sorted(read - operations.keys() - inputs.keys()), dtype=np.int64)
        self._numbers = [slot for slot in inputs if slot in read and inputs[slot].dtype != bool]
        self._flags = [slot for slot in inputs if slot in read and inputs[slot].dtype == bool]
        operands = [*self._shared.tolist(), *self._numbers, *self._flags]
        row_of = {slot: row for row, slot in enumerate(operands)}
        varies = [slot not in inputs and tape.program[3 * slot] != CONSTANT for slot in row_of]
        # A chain repeats much of its arithmetic on every occasion, and here each repeat is costly.
        program: dict[tuple[int, int, int], int] = {}
        for slot, (operation, a, b) in operations.items():
            step = operation, row_of[a], row_of[b]
            if step not in program:
                program[step] = len(varies)
                varies.append(varies[row_of[a]] or varies[row_of[b]])
            row_of[slot] = program[step]
        self._program, self._varies = np.array(list(program), dtype=np.int64).reshape(-1, 3), np.array(varies)
        self._outputs = np.array([row_of[slot] for slot in wanted], dtype=np.int64)

    def __len__(self) -> int:
        return len(self._program)

    def chunks(self, inputs: Inputs, weights: np.ndarray) -> AnimalChunks:
        """Return the animals' inputs and weights in the layout that the kernel takes."""
        padding = -len(weights) % CHUNK_ANIMALS
        animals = np.minimum(np.arange(len(weights) + padding), len(weights) - 1).reshape(-1, CHUNK_ANIMALS)

        def packed(slots: list[int], kind: type) -> np.ndarray:
            """Return the inputs in these `slots` as an array, by chunk, input and animal."""
            table: np.ndarray = np.empty((len(animals), len(slots), CHUNK_ANIMALS), dtype=kind)
            for position, slot in enumerate(slots):
                table[:, position] = inputs[slot][animals]
            return table

        padded = np.pad(weights.astype(float), (0, padding)).reshape(animals.shape)
        return AnimalChunks(packed(self._numbers, float), packed(self._flags, np.uint8), padded)

    def sums(self, values: np.ndarray, chunks: AnimalChunks, adjoint: np.ndarray | None = None) -> np.ndarray:
        """Return each output's weighted sum over the animals, and add their total's gradient to `adjoint`."""
        work_bar = _NO_DERIVATIVES if adjoint is None else np.zeros((len(self._varies), CHUNK_ANIMALS))
        results = self._run(values, chunks, work_bar, 1)
        if adjoint is not None:
            adjoint[self._shared] += work_bar[: len(self._shared)].sum(axis=1)
        return results[0].sum(axis=1)

    def each(self, values: np.ndarray, inputs: Inputs, animals: int) -> np.ndarray:
        """Return the outputs, with a row for each output and a column for each animal."""
        chunks = self.chunks(inputs, np.ones(animals))
        results = self._run(values, chunks, _NO_DERIVATIVES, len(chunks.weights))
        return results.transpose(1, 0, 2).reshape(len(self._outputs), -1)[:, :animals]

    def _run(self, values: np.ndarray, chunks: AnimalChunks, work_bar: np.ndarray, blocks: int) -> np.ndarray:
        """Return the weighted outputs for each chunk, or their sum over the chunks if `blocks` is 1."""
        work = np.empty((len(self._varies), CHUNK_ANIMALS))
        results = np.zeros((blocks, len(self._outputs), CHUNK_ANIMALS))
        work[: len(self._shared)] = values[self._shared, None]
        replay(self._program, self._varies, *chunks, self._outputs, work, work_bar, results)
        return results


def for_one_animal(tape: Tape, inputs: Mapping[int, float], values: Sequence[Value]) -> list[Value]:
    """Record some values again with numbers in place of the inputs, and return the new ones."""
    slots = [value.slot for value in values if isinstance(value, Node)]
    new = {slot: tape.slot(number) for slot, number in inputs.items()}
    for slot, (operation, a, b) in _operations(tape, inputs, slots).items():
        new[slot] = tape.record(operation, new.get(a, a), new.get(b, b)).slot
    return [Node(tape, new.get(x.slot, x.slot)) if isinstance(x, Node) else x for x in values]


def _operations(tape: Tape, inputs: Iterable[int], outputs: list[int]) -> dict[int, tuple[int, int, int]]:
    """Return the operations that an output needs and that depend on an input, by slot and in order."""
    needed: dict[int, tuple[int, int, int]] = {}
    pending = list(outputs)
    while pending:
        if (slot := pending.pop()) not in needed:
            operation, a, b = tape.program[3 * slot : 3 * slot + 3]
            if operation not in (CONSTANT, FREE):
                needed[slot] = operation, a, b
                pending += (a, b)
    differing = set(inputs)
    for slot in sorted(needed):
        if not differing.isdisjoint(needed[slot][1:]):
            differing.add(slot)
    return {slot: needed[slot] for slot in sorted(differing & needed.keys())}
