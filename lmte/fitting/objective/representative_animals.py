"""The expected counts of a few animals say what the covariates of all of them can identify."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from lmte.autodiff.replay import for_one_animal
from lmte.autodiff.tape import Value
from lmte.data import Histories
from lmte.engines.recursive.by_animal import ForwardByAnimal
from lmte.model.hmm.chain import build_chain
from lmte.model.hmm.forward import ForwardProbabilities
from lmte.observation.kinds.base import ObservationModel
from lmte.observation.kinds.by_animal import first_shares

# With few covariates the rows trace a cubic in each, since the curve of the logit can identify a value too.
_FEW, _DEGREE = 3, 3
_TOLERANCE = 1e-9


def representative_counts(
    kind: ObservationModel, sample: Histories, animals: ForwardByAnimal, horizon: int
) -> Iterator[Value]:
    """Yield expected counts at the covariates of a few animals, whose Jacobian tests identifiability.

    Each animal of `representative_rows` gets a chain of its own. Its values are the expected counts, up to
    `horizon` periods ahead, times the share of the sample that it stands for; the kind's
    `identifying_values`; and, under Huggins' likelihood, the expected first captures on each occasion.
    """
    base, first_captures = animals.chain, np.bincount(animals.first, animals.counts, len(animals.chain.steps))
    cells = [(family, key) for family, by_key in base.rates.items() for key in by_key]
    covariates = np.array([*animals.covariates.values(), np.zeros(len(animals.counts))]).T
    for row, share in representative_rows(covariates, animals.counts):
        inputs = {slot: float(column[row]) for slot, column in animals.covariates.items()}
        values = iter(for_one_animal(animals.tape, inputs, [base.rates[name][key] for name, key in cells]))
        rates = {family: {key: next(values) for key in by_key} for family, by_key in base.rates.items()}
        chain = build_chain(base.space, base.design, rates)
        counts = kind.expected(sample, chain, animals.tape, None, horizon)
        yield from (count.expected * share for count in counts)
        yield from kind.identifying_values(chain)
        for span, _, probability in first_shares(chain, ForwardProbabilities(chain)):
            yield probability * float(share * first_captures[span.start : span.stop].sum())


def representative_rows(inputs: np.ndarray, counts: np.ndarray) -> list[tuple[int, float]]:
    """Choose a few animals whose covariates span those of all, and return (row, share of the animals) pairs.

    `inputs` has a row of covariates for each history, and `counts` the animals with it. The covariates are
    whitened and expanded in powers, and QR with column pivoting picks a basis among the rows. Outlying rows
    are first scaled down, so that typical ones are preferred. Each animal counts toward the nearest row
    chosen.
    """
    left, singular, _ = np.linalg.svd(inputs - inputs.mean(axis=0), full_matrices=False)
    whitened = left[:, singular > _TOLERANCE * np.sqrt(len(inputs))] * np.sqrt(len(inputs))
    if not whitened.size:
        return [(0, 1.0)]
    degree = _DEGREE if whitened.shape[1] <= _FEW else 1
    powers = np.column_stack([np.ones(len(whitened)), *(whitened**n for n in range(1, degree + 1))])
    powers /= (1 + (whitened**2).mean(axis=1, keepdims=True)) ** ((degree + 1) / 2)
    triangle, order = qr(powers.T, mode="r", pivoting=True)
    rows = order[: np.count_nonzero(np.abs(triangle.diagonal()) > _TOLERANCE)]
    nearest = np.argmin([((whitened - whitened[row]) ** 2).sum(axis=1) for row in rows], axis=0)
    return list(zip(rows.tolist(), (np.bincount(nearest, counts, len(rows)) / counts.sum()).tolist()))
