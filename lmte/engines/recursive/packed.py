"""Blocks in the form that the kernels walk, and the kernels' working arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmte_kernels.saddlepoint.blocks import EDGE, SPAN, STATES, STEP, PackedBlocks, pack
from lmte_kernels.saddlepoint.kalman import Workspace
from lmte_kernels.saddlepoint.shared_counts import cumulants


class BlockArrays(NamedTuple):
    """What a builder makes. `lmte_kernels.packed_blocks` names the columns."""

    blocks: np.ndarray
    steps: np.ndarray
    edges: np.ndarray
    observed: np.ndarray  # by step: the slot of its total
    zero: int  # the slot of the constant 0
    one: int  # and of the constant 1


def packed(built: BlockArrays) -> PackedBlocks:
    """One pass to count the edges, and one to write them."""
    tally = np.zeros((3, built.blocks[:, STATES].max()), dtype=np.int64)
    size = 0
    for _ in range(2):
        packed_blocks = PackedBlocks(
            np.zeros(len(built.blocks), SPAN), np.zeros(len(built.steps), STEP), np.zeros(size, EDGE)
        )
        size = pack(built.blocks, built.steps, built.edges, built.zero, built.one, tally, packed_blocks)
    return packed_blocks


class Cumulants(NamedTuple):
    value: float
    mean: np.ndarray
    covariance: np.ndarray


def dense_cumulants(
    packed_blocks: PackedBlocks, workspace: Workspace, values: np.ndarray, s: np.ndarray
) -> Cumulants:
    """K, K' and K'' of all the blocks together."""
    mean, covariance = np.zeros(len(s)), np.zeros((len(s), len(s)))
    value = cumulants(packed_blocks, values, s, workspace.moments, workspace.adjoints.total, mean, covariance)
    return Cumulants(value, mean, covariance)
