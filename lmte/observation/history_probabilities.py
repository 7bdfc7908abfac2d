"""The probability of each record in a file of histories.

On each occasion a record weighs the animal's being missed, and its being caught. One forward pass through the
chain then serves every kind of record.
"""

from __future__ import annotations

import numpy as np

from lmte.data import Sample
from lmte.data.handling import handling_rates
from lmte.data.histories import BOTH, FIRST, LINKED, SECOND
from lmte.data.summaries import last_capture
from lmte.model.hmm.chain import DEAD, Chain
from lmte.model.hmm.forward import by_occasion
from lmte.model.hmm.vectors import Matrix, mass, scaled
from lmte.observation.kinds.base import Evaluate, ObservationModel
from lmte.observation.kinds.ghosts import Ghosts
from lmte.observation.kinds.two_marks import TwoMarks, _events
from lmte.observation.moments.counts import catches

# By record and occasion: the weights of a miss and of a catch.
Weights = tuple[np.ndarray, np.ndarray]


def history_probabilities(
    kind: ObservationModel,
    sample: Sample,
    chain: Chain,
    codes: np.ndarray,
    lost: np.ndarray,
    evaluate: Evaluate,
) -> np.ndarray:
    """The records expected of one animal; for a conditional model, given its first release."""
    seen, width = codes > 0, codes.shape[1]
    ghosts = np.zeros(len(codes))
    if isinstance(kind, TwoMarks):
        weights = _two_marks(codes, evaluate([own for row in _events(chain) for own in row]))
    elif isinstance(kind, Ghosts):
        accuracy = evaluate(by_occasion(chain, "accuracy"))
        weights = 1.0 - seen, np.where(seen, accuracy, 1 - accuracy)
        caught = catches(chain, scaled(chain.start, 1.0), range(width), [1.0] * width, {})
        misread = evaluate([mass(caught[t]) for t in range(width)]) * (1 - accuracy)
        ghosts = (seen.sum(axis=1) == 1) * (seen @ misread)
    else:
        weights = _handled(sample, seen, lost)
    begins = seen.argmax(axis=1) if chain.space.conditional else np.full(len(codes), -1)
    ends = np.where(lost, last_capture(codes), width - 1)
    return _forward(chain, weights, begins, ends, evaluate) + ghosts


def _handled(sample: Sample, seen: np.ndarray, lost: np.ndarray) -> Weights:
    """Animals are marked and removed at the rates that the data show."""
    rates = {name: np.array(list(own.values())) for name, own in handling_rates(sample).items()}
    known = seen.cumsum(axis=1) > seen
    removed = lost[:, None] & (np.arange(seen.shape[1]) == last_capture(seen)[:, None])
    loss = np.where(known, rates["loss"], rates["unmarked_loss"])
    marking = np.where(known, 1.0, rates["marking"])
    return 1.0 - seen, np.where(removed, loss, (1 - loss) * np.where(seen, marking, 1 - marking))


def _two_marks(codes: np.ndarray, probabilities: np.ndarray) -> Weights:
    """An unlinked history of one mark says nothing of the other mark."""
    probability = dict(zip((FIRST, SECOND, BOTH, LINKED), probabilities.reshape(-1, LINKED).T))
    caught = sum((codes == code) * own for code, own in probability.items()) + np.zeros(codes.shape)
    for mark, other in ((FIRST, SECOND), (SECOND, FIRST)):
        alone = codes.max(axis=1) == mark
        caught[alone] = np.where(codes[alone] > 0, probability[mark] + probability[BOTH], probability[other])
    return 1.0 * (codes == 0), caught


def _forward(
    chain: Chain, weights: Weights, begins: np.ndarray, ends: np.ndarray, evaluate: Evaluate
) -> np.ndarray:
    """A record is followed from just after `begins`, or with -1 from the start, up to `ends`."""
    dead = len(chain.space.animals)
    matrices: list[Matrix] = [{0: chain.start, 1: chain.newcomer}]
    matrices += [matrix for step in chain.steps for matrix in (step.miss, step.catch)]
    entries = [(m, i, j) for m, matrix in enumerate(matrices) for i, row in matrix.items() for j in row]
    dense, (which, source, target) = np.zeros((len(matrices), dead + 1, dead + 1)), np.array(entries).T
    place = which, np.where(source == DEAD, dead, source), np.where(target == DEAD, dead, target)
    dense[place] = evaluate([matrices[m][i][j] for m, i, j in entries])
    states = dense[0, (begins >= 0).astype(int)]
    for t in range(len(chain.steps)):
        rows = (begins < t) & (t <= ends)
        miss, catch = (
            own[rows, t, None] * (states[rows] @ dense[2 * t + i]) for i, own in enumerate(weights, 1)
        )
        states[rows] = miss + catch
    return states.sum(axis=1)
