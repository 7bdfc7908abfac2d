"""The forward algorithm gives the probability of any record in a file of histories, under a fit.

On each occasion a record gives a weight to each event, so one pass serves every kind of record.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from lmte.autodiff.replay import Inputs
from lmte.autodiff.tape import Tape
from lmte.data import Records, Sample
from lmte.data.handling import handling_rates
from lmte.data.histories import BOTH, FIRST, LINKED, SECOND
from lmte.data.summaries import first_capture, last_capture
from lmte.engines.recursive.by_animal import ForwardByAnimal
from lmte.engines.terms import ImpossibleData
from lmte.errors import TooLargeError
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import huggins_windows
from lmte.model.hmm.state_variables import SEEN
from lmte.model.hmm.vectors import mass
from lmte.observation.kinds.base import ObservationModel
from lmte.observation.kinds.ghosts import Ghosts
from lmte.observation.kinds.two_marks import TwoMarks, code_probabilities
from lmte.observation.moments.flows import single_pool

MAX_PAIRED_CELLS = 10**8


def history_probabilities(
    kind: ObservationModel, sample: Sample, chain: Chain, tape: Tape, rows: Records, theta: np.ndarray
) -> np.ndarray:
    """Return the probability of each record, which for a conditional model is given its first release."""
    evaluate = partial(tape.evaluate, theta=theta)
    codes, seen = rows.matrix, rows.matrix > 0
    ghosts = np.zeros(len(codes))
    if isinstance(kind, TwoMarks):
        by_code = evaluate([probability for row in code_probabilities(chain) for probability in row])
        weights = [~seen, _two_mark_weights(codes, by_code)]
    elif isinstance(kind, Ghosts):
        accuracy = evaluate(chain.by_occasion("accuracy"))
        weights = [~seen, np.where(seen, accuracy, 1 - accuracy)]
        caught = single_pool(chain, range(len(chain.steps)), chain.start).caught.values()
        misread = evaluate([mass(by_mark[0]) for by_mark in caught]) * (1 - accuracy)
        ghosts = (seen.sum(axis=1) == 1) * (seen @ misread)
    else:
        # An animal that went back unmarked may have had any event.
        handled, events = _handling_weights(sample, rows), range(SEEN, chain.space.n_events)
        weights = [~seen, *(handled * ((codes == event) | ~seen) for event in events)]
    return _probabilities(chain, tape, codes, rows.lost, {}, weights, theta) + ghosts


def mean_history_probabilities(
    sample: Records, animals: ForwardByAnimal, rows: Records, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's mean probability among the animals that began as it does, and their number."""
    chain, width, first = animals.chain, len(animals.chain.steps), first_capture(rows.matrix)
    if chain.space.given_seen:
        window_of = np.array([k for k, span in enumerate(huggins_windows(chain)) for _ in span])
        begins, theirs = window_of[first], window_of[animals.first]
    else:
        begins, theirs = beginnings(rows.matrix, rows.lost), beginnings(animals.codes, animals.lost)
    described = np.column_stack([theirs, *animals.covariates.values()])
    types, type_of = np.unique(described, axis=0, return_inverse=True)
    n_begins = max(begins.max(initial=0), theirs.max()) + 1
    numbers = np.bincount(theirs, animals.counts, n_begins)[begins]
    if width * np.bincount(types[:, 0].astype(int), minlength=n_begins)[begins].sum() > MAX_PAIRED_CELLS:
        raise TooLargeError(
            "Every history must be computed for every animal's covariates, and there are too many of both. "
            "Ask for a few histories, such as ['0110']."
        )
    pairs = [(h, i) for h, beginning in enumerate(begins) for i in np.flatnonzero(types[:, 0] == beginning)]
    if not pairs:
        return np.full(len(begins), np.nan), numbers
    history, animal = np.array(pairs).T
    covariates = dict(zip(animals.covariates, types[animal, 1:].T))
    codes, lost = rows.matrix[history], rows.lost[history]
    paired = _probabilities(chain, animals.tape, codes, lost, covariates, (), theta)
    of_type = np.bincount(type_of.ravel(), animals.counts)
    expected = np.bincount(history, of_type[animal] * paired, len(begins))
    handled = (rows.matrix > 0) & (chain.space.given_seen | (np.arange(width) > first[:, None]))
    handling = np.where(handled, _handling_weights(sample, rows), 1.0).prod(axis=1)
    return expected * handling / np.where(numbers > 0, numbers, np.nan), numbers


def beginnings(codes: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Number the histories by what a conditional model takes as given.

    That is the occasion and the event of the first capture, and whether the animal was then released. They
    are packed into one whole number, in which the event is a byte.
    """
    first = first_capture(codes)
    return 2 * (256 * first + codes[np.arange(len(codes)), first]) + (lost & (first == last_capture(codes)))


def _probabilities(
    chain: Chain,
    tape: Tape,
    codes: np.ndarray,
    lost: np.ndarray,
    covariates: Inputs,
    weights: Sequence[np.ndarray],
    theta: np.ndarray,
) -> np.ndarray:
    """Return the probability of each history in `codes` at `theta`, by `ForwardByAnimal`."""
    if not len(codes):
        return np.zeros(0)
    try:
        paths = ForwardByAnimal(chain, tape, (codes, np.ones(len(codes)), lost), covariates, weights)
    except ImpossibleData:
        return np.zeros(len(codes))
    return np.nan_to_num(np.exp(paths.each([paths.loglik], theta)[0]))


def _handling_weights(sample: Sample, rows: Records) -> np.ndarray:
    """Return the probability that a capture gives what each row records, at the data's rates of handling."""
    rates = {name: np.array(list(values.values())) for name, values in handling_rates(sample).items()}
    seen = rows.matrix > 0
    was_marked = seen.cumsum(axis=1) > seen
    removed = rows.lost[:, None] & (np.arange(seen.shape[1]) == last_capture(seen)[:, None])
    loss = np.where(was_marked, rates["loss"], rates["unmarked_loss"])
    marking = np.where(was_marked, 1.0, rates["marking"])
    return np.where(removed, loss, (1 - loss) * np.where(seen, marking, 1 - marking))


def _two_mark_weights(codes: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the probability that a capture on each occasion gives what each two-mark history records.

    `probabilities` has those of the codes 1 to 4, occasion after occasion. An unlinked history of one mark
    says nothing of the other mark.
    """
    by_code = dict(zip((FIRST, SECOND, BOTH, LINKED), probabilities.reshape(-1, LINKED).T))
    weights = sum((codes == code) * values for code, values in by_code.items()) + np.zeros(codes.shape)
    for mark, other in ((FIRST, SECOND), (SECOND, FIRST)):
        alone = codes.max(axis=1) == mark
        weights[alone] = np.where(codes[alone] > 0, by_code[mark] + by_code[BOTH], by_code[other])
    return weights
