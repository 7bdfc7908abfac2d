"""The probability of each history, where it differs between animals or is given that they were seen."""

from __future__ import annotations

import numpy as np

from lmte.autodiff.replay import VectorisedTape
from lmte.data import Records
from lmte.data.summaries import last_capture
from lmte.engines.recursive.by_animal import ForwardByAnimal
from lmte.errors import TooLargeError
from lmte.model.hmm.forward import windows
from lmte.observation.history_probabilities import _handled

MAX_PAIRED_CELLS = 10**8


def mean_history_probabilities(
    sample: Records, animals: ForwardByAnimal, rows: Records, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row: its mean probability among the animals that began as it does, and their number."""
    chain, tape, width = animals.chain, animals.tape, len(animals.chain.steps)
    caught, first, last = rows.matrix > 0, rows.matrix.argmax(axis=1), last_capture(rows.matrix)
    if chain.space.seen:
        window_of = np.array([k for k, span in enumerate(windows(chain)) for _ in span])
        begins, theirs = window_of[first], window_of[animals.first]
    else:
        begins = 2 * first + (rows.lost & (first == last))
        theirs = 2 * animals.first + (animals.lost & (animals.first == animals.last))
    kinds, kind_of = np.unique(
        np.column_stack([theirs, *animals.covariates.values()]), axis=0, return_inverse=True
    )
    numbers = np.bincount(theirs, animals.counts, 2 * width)[begins]
    if width * np.bincount(kinds[:, 0].astype(int), minlength=2 * width)[begins].sum() > MAX_PAIRED_CELLS:
        raise TooLargeError(
            "Every history must be computed for every animal's covariates, and there are too many of both. "
            "Ask for a few histories, such as ['0110']."
        )
    pairs = [(h, i) for h, own in enumerate(begins) for i in np.flatnonzero(kinds[:, 0] == own)]
    if not pairs:
        return np.full(len(begins), np.nan), numbers
    history, kind = np.array(pairs).T
    covariates = dict(zip(animals.covariates, kinds[kind, 1:].T))
    paired = ForwardByAnimal(
        chain, tape, (caught[history], np.ones(len(pairs)), rows.lost[history]), covariates
    )
    logs = VectorisedTape(tape, paired.inputs, [paired.loglik]).each(
        tape.compile().values(theta), paired.inputs, len(pairs)
    )
    weights = np.bincount(kind_of.ravel(), animals.counts)[kind]
    expected = np.bincount(history, weights * np.nan_to_num(np.exp(logs[0])), len(begins))
    handled = caught & (chain.space.seen | (np.arange(width) > first[:, None]))
    handling = np.where(handled, _handled(sample, caught, rows.lost)[1], 1.0).prod(axis=1)
    return expected * handling / np.where(numbers > 0, numbers, np.nan), numbers
