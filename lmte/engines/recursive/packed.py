"""Blocks in the form that the kernels walk, and the kernels' working arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmte_kernels.adjoints import Adjoints
from lmte_kernels.kalman import Room
from lmte_kernels.moments import Moments
from lmte_kernels.shared_rows import cumulants
from lmte_kernels.walks import EDGE, SPAN, STATES, STEP, Walks, pack


class Blocks(NamedTuple):
    """What a builder makes. `lmte_kernels.walks` names the columns."""

    blocks: np.ndarray
    steps: np.ndarray
    edges: np.ndarray
    observed: np.ndarray  # by step: the slot of its total
    zero: int  # the slot of the constant 0
    one: int  # and of the constant 1


def packed(built: Blocks) -> Walks:
    """One pass to count the edges, and one to write them."""
    tally = np.zeros((3, built.blocks[:, STATES].max()), dtype=np.int64)
    size = 0
    for _ in range(2):
        walks = Walks(
            np.zeros(len(built.blocks), SPAN), np.zeros(len(built.steps), STEP), np.zeros(size, EDGE)
        )
        size = pack(built.blocks, built.steps, built.edges, built.zero, built.one, tally, walks)
    return walks


def new_room(walks: Walks, zeros: Callable[[Any], np.ndarray] = np.zeros) -> Room:
    """Working arrays that fit any of the blocks, of floats or, with `new_duals`, of duals."""
    spans = walks.spans
    steps, edges = (int((spans[f"end_{what}"] - spans[f"first_{what}"]).max()) for what in ("step", "edge"))
    states, live = int(spans["states"].max()), int(spans["live"].max())
    moments = Moments(
        share=zeros(edges),
        present=zeros(edges),
        rows=zeros((edges, live)),
        held=zeros(edges),
        log_future=zeros(steps),
        mean=zeros(steps),
        variance=zeros(steps),
        pull=zeros((steps, states)),
        cross=zeros((steps, states)),
        vector=zeros(states),
        matrix=zeros((states, states)),
    )
    adjoints = Adjoints(
        share=zeros(edges),
        flow=zeros(edges),
        total=zeros(edges),
        variance=zeros(steps),
        cross=zeros((steps, states)),
        pull=zeros(states),
    )
    return Room(moments, adjoints, zeros(steps), zeros(steps))


class Cumulants(NamedTuple):
    value: float
    mean: np.ndarray
    covariance: np.ndarray


def dense_cumulants(walks: Walks, room: Room, values: np.ndarray, s: np.ndarray) -> Cumulants:
    """K, K' and K'' of all the blocks together."""
    mean, covariance = np.zeros(len(s)), np.zeros((len(s), len(s)))
    value = cumulants(walks, values, s, room.moments, room.adjoints.total, mean, covariance)
    return Cumulants(value, mean, covariance)
