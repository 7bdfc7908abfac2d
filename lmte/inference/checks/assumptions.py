"""Test the assumptions of the Cormack-Jolly-Seber model, which every model of histories shares.

The tests need no fit. Their components are those of programs RELEASE and U-CARE: contingency tables, one for
each period, that are independent if marked animals are alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from lmte.data import Data, Groups, Histories, calendar_of, distinct, kind_of, samples_of
from lmte.data.summaries import last_capture
from lmte.errors import DataError
from lmte.inference.checks.closure_test import span_score
from lmte.observation.capture_patterns import UNEQUAL_CAPTURE, Score, history_scores, summed

COMPONENTS = ("3.SR", "3.Sm", "2.CT", "2.CL")
LEVEL = 0.05
ALL_GROUPS = "all groups"
# A table with an expected count below this is pooled, and then tested exactly.
_SPARSE = 2.0
_CLASSES = 'Model(mixtures=2, p="~ mixture")'
# By test: what a rejection says when z is positive, and when it is negative.
_REMEDIES = {
    "3.SR": (
        "Newly marked animals are seen again less often than others, as transients are. Use "
        'Model(phi="~ newly_marked").',
        "Newly marked animals are seen again more often than others, as when the old survive less well. Use "
        'Model(phi="~ newly_marked").',
    ),
    "3.Sm": (f"Newly marked animals return sooner or later than others, so animals differ. Use {_CLASSES}.",),
    "2.CT": (
        "Animals just caught are missed more often in the next period, as when they shun traps or breed in "
        'alternate periods. Use Model(emigration="trap-dependent").',
        "Animals just caught are caught more often in the next period: the others are away, or harder to "
        f'catch. Use Model(emigration="markov"), Model(emigration="trap-dependent") or {_CLASSES}.',
    ),
    "2.CL": (
        "Missed animals stay unseen for longer or shorter than others, over several periods. Use "
        f'Model(emigration="markov") or {_CLASSES}.',
    ),
    "frequencies": (
        "Animals that have been caught often are caught again sooner, so they differ in capture, and N is "
        f'too low. Use {_CLASSES} or Model(mixtures="normal").',
        "Animals that have been caught often are caught again later, as when each capture adds to their "
        "shyness or harms them. No model here has that, so treat the estimates with caution.",
    ),
    "closure": (
        "An animal's captures bunch together within a period, as when animals come and go. Use "
        'Model(open_periods=True), or Model(p="~ recapture_in_period") if they take to the traps.',
        "An animal's captures lie far apart within a period, as when they shun the traps for a while. Use "
        'Model(p="~ recapture_in_period").',
    ),
}


@dataclass(frozen=True)
class _ChiSquare:
    """A chi-square statistic, or the sum of several, with what its directional test needs."""

    statistic: float = 0.0
    df: int = 0
    signed: float = 0.0  # the sum of the signed roots of statistics that have a direction
    n_signed: int = 0


def assumptions(histories: Data) -> pd.DataFrame:
    """Test whether marked animals are alike, and whether each period is closed.

    Args:
        histories: Individual histories. Groups, such as `histories.by("sex")`, are tested one by one, and
            then summed as "all groups".

    Returns:
        The rows 3.SR, 3.Sm, 2.CT, 2.CL and their total, `closure` if a period has three occasions, and
            `frequencies`, which tests for unequal capture.
        Beside `statistic`, `df` and `p_value` stand the directional test `z` with its two-sided `z_p_value`,
        and a `remedy` wherever either rejects at 5%.
    """
    samples = samples_of(histories)
    if kind_of(histories) != "histories":
        raise DataError(
            f"These tests follow known animals, but these are {kind_of(histories)} data. Fit a model "
            "instead: its summary has a test of fit, and fit.goodness_of_fit() gives the bootstrap's."
        )
    tests = [_tests_of(sample) for sample in samples]
    if not isinstance(histories, Groups):
        return _as_table(tests[0])
    overall = {name: _summed(of_group[name] for of_group in tests) for name in tests[0]}
    return pd.concat(map(_as_table, [*tests, overall]), keys=[*histories, ALL_GROUPS], names=["group"])


def _tests_of(sample: Histories) -> dict[str, _ChiSquare]:
    """Return each component summed over the periods, their total, and the further tests."""
    matrix, counts, lost = distinct(sample)
    calendar = calendar_of(sample.design)
    spans = [span for span in calendar.spans if calendar.sampled[span].any()]
    seen = np.column_stack([matrix[:, span].any(axis=1) for span in spans])
    # An animal that was not released was still recaptured, but can say nothing of what follows.
    released = seen & ~(lost[:, None] & (np.arange(len(spans)) == last_capture(seen)[:, None]))
    by_period = list(_components(seen, released, counts))
    tests = {name: _summed(of_period[i] for of_period in by_period) for i, name in enumerate(COMPONENTS)}
    total = _summed(tests.values())
    tests["total"] = _ChiSquare(total.statistic, total.df)
    if max(sample.design.occasions) > 2:
        scores = []
        for k, span in enumerate(spans):
            # If some animals went back unmarked, only those marked earlier have all their captures on record.
            known = released[:, k] & (seen[:, :k].any(axis=1) | (not sample.unmarked[span].any()))
            scores.append(span_score(matrix[known][:, span], counts[known]))
        tests["closure"] = _directional(summed(Score(*score) for score in scores))
    tests["frequencies"] = _directional(history_scores(matrix, counts, lost, sample.design)[UNEQUAL_CAPTURE])
    return tests


def _directional(score: Score) -> _ChiSquare:
    """Return a score as a chi-square on one degree of freedom, or on none if the data cannot test it."""
    return _ChiSquare(score.z**2, 1, score.z, 1) if score.variance > 1e-9 else _ChiSquare()


def _components(seen: np.ndarray, released: np.ndarray, counts: np.ndarray) -> Iterator[list[_ChiSquare]]:
    """Yield, for each period but the first and last, the four tests in the order of `COMPONENTS`.

    `seen` and `released` have a row for each history and a column for each period.
    """
    width, first = seen.shape[1], seen.argmax(axis=1)
    following = np.full(len(seen), width)
    for k in range(width - 2, 0, -1):
        following[seen[:, k + 1]] = k + 1
        is_new, is_old = first == k, first < k
        kinds = released[:, k] & is_new, released[:, k] & is_old, ~seen[:, k] & is_old
        # By the period of the next capture, with "never" last.
        new, old, missed = (np.bincount(following[who], counts[who], width + 1)[k + 1 :] for who in kinds)
        by_age, by_capture = np.array([new, old]), np.array([missed, new + old])[:, :-1]
        yield [
            _two_by_two(np.column_stack([by_age[:, -1], by_age[:, :-1].sum(axis=1)])),
            _independence(by_age[:, :-1]),
            _two_by_two(np.column_stack([by_capture[:, 0], by_capture[:, 1:].sum(axis=1)])),
            _independence(by_capture[:, 1:]),
        ]


def _expected(table: np.ndarray) -> np.ndarray:
    """Return the expected counts of a contingency table under independence."""
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def _two_by_two(table: np.ndarray) -> _ChiSquare:
    """Test a 2 x 2 table, with a direction that is positive if the first cell exceeds its expectation."""
    test = _independence(table)
    if not test.df:
        return test
    excess = table[0, 0] - _expected(table)[0, 0]
    return _ChiSquare(test.statistic, 1, math.copysign(math.sqrt(test.statistic), excess), 1)


def _independence(table: np.ndarray) -> _ChiSquare:
    """Return Pearson's test of independence of a table with two rows.

    A sparse column is pooled with its neighbour. If two columns are still sparse, Fisher's exact test gives
    the p-value, and the statistic is the chi-square that has it.
    """
    table = table[:, table.any(axis=0)]
    if table.shape[1] < 2 or not table.any(axis=1).all():
        return _ChiSquare()
    while len(sparse := np.flatnonzero(_expected(table).min(axis=0) < _SPARSE)):
        if table.shape[1] == 2:
            from scipy.stats import fisher_exact

            return _ChiSquare(float(chdtri(1, max(fisher_exact(table.astype(int)).pvalue, 1e-300))), 1)
        later = max(sparse[-1], 1)
        table[:, later - 1] += table[:, later]
        table = np.delete(table, later, axis=1)
    expected = _expected(table)
    return _ChiSquare(float(((table - expected) ** 2 / expected).sum()), table.shape[1] - 1)


def _summed(tests: Iterable[_ChiSquare]) -> _ChiSquare:
    """Return the sum of independent chi-square tests."""
    return _ChiSquare(*map(sum, zip(*map(astuple, tests))))


def _as_table(tests: dict[str, _ChiSquare]) -> pd.DataFrame:
    """Return the tests with their p-values, and a remedy for each that rejects."""
    rows = []
    for name, test in tests.items():
        z = test.signed / math.sqrt(test.n_signed) if test.n_signed else math.nan
        p_value, z_p_value = chdtrc(test.df, test.statistic) if test.df else math.nan, chdtrc(1, z**2)
        remedy = ""
        if p_value < LEVEL or z_p_value < LEVEL:
            remedy = _REMEDIES[name][int(z < 0)] if name in _REMEDIES else _overdispersion_remedy(test)
        rows.append((float(test.statistic), test.df, p_value, z, z_p_value, remedy))
    columns = ["statistic", "df", "p_value", "z", "z_p_value", "remedy"]
    return pd.DataFrame(rows, pd.Index(list(tests), name="test"), columns)


def _overdispersion_remedy(total: _ChiSquare) -> str:
    return (
        "Marked animals are not alike. Use the model of each component that rejects; if none does, allow for "
        f"overdispersion with c_hat={total.statistic / total.df:.2f}."
    )
