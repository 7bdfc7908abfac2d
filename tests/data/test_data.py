"""Designs, counts and models refuse what is impossible, and say where and why."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmte
from lmte import BatchCounts, Design, Histories, Model
from lmte.data import distinct
from lmte.data.checks import whole_numbers
from support import VALUES

MARKED, RECAPTURED = [10, 5, 8, 2], [[0, 4, 6, 3], [0, 0, 0, 1]]


def with_cell(table, index, value):
    changed = np.array(table, dtype=object)
    changed[index] = value
    return changed


@pytest.mark.parametrize(
    ("marked", "recaptured", "message"),
    [
        (with_cell(MARKED, 2, -1), RECAPTURED, "marked count in period 2, occasion 1 is negative"),
        (with_cell(MARKED, 1, 2.5), RECAPTURED, "period 1, occasion 2 is fractional"),
        (with_cell(MARKED, 1, np.nan), RECAPTURED, "period 1, occasion 2 is missing"),
        (with_cell(MARKED, 1, "five"), RECAPTURED, "period 1, occasion 2 is 'five', not a number"),
        (
            MARKED,
            with_cell(RECAPTURED, (0, 1), 11),
            "Batch 1 has 11 .* period 1, occasion 2, more than the 10",
        ),
        (
            MARKED,
            with_cell(RECAPTURED, (0, 3), 16),
            "Batch 1 has 16 .* period 2, occasion 2, more than the 15",
        ),
        (MARKED, with_cell(RECAPTURED, (1, 1), 1), "Batch 2 .* period 1, occasion 2, before any of it was"),
        (MARKED[:3], RECAPTURED, r"marked has shape \(3,\), but needs \(4,\)"),
    ],
)
def test_impossible_counts_name_the_cell(marked, recaptured, message):
    with pytest.raises(lmte.DataError, match=message):
        BatchCounts(marked, recaptured, [2, 2])


def test_the_papers_vector():
    data = BatchCounts.from_vector([10, 5, 8, 2, 4, 6, 3, 1], Design([2, 2]))
    assert data == BatchCounts(MARKED, RECAPTURED, [2, 2])
    assert data.totals().to_vector().tolist() == [15, 10, 4, 9, 1]
    with pytest.raises(lmte.DataError, match="7 counts, but .* needs a vector of 8"):
        BatchCounts.from_vector([1] * 7, [2, 2])
    with pytest.raises(lmte.DataError, match=r"y\[5\] \(recaptures of batch 1 in period 2, occasion 1\)"):
        BatchCounts.from_vector([10, 5, 8, 2, 4, -6, 3, 1], [2, 2])


def test_data_cannot_be_changed():
    marked = np.array(MARKED)
    data = BatchCounts(marked, RECAPTURED, [2, 2])
    marked[0] = 0
    assert data.marked[0] == 10
    with pytest.raises(ValueError, match="read-only"):
        data.marked[0] = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Histories(["101", "10"], [3]), r"History 2 \('10'\) has 2 occasions"),
        (lambda: Histories(["101", "000"], [3]), "History 2 has no capture"),
        (lambda: Histories(["121"], [3]), "'2' in period 1, occasion 2.*TwoMarkHistories"),
        (lambda: Histories([101, 11], [3]), "lose leading zeros"),
        (lambda: Histories(["110"], Design([3], skipped=[(1, 2)])), "occasion 2, which was skipped"),
        (lambda: lmte.TwoMarkHistories(["120"], [3]), "no capture that linked them"),
        (lambda: Design([2, 2], [1, 1]), "Give 1"),
        (lambda: Design([2, 2], [0]), "interval after period 1"),
        (lambda: Design([2, 2], covariates={"rain": [1, 2, 3]}), "'rain' has 3 values"),
        (lambda: Design([5] * 201), "limits are 200 and 1,000"),
        (lambda: Model("markow"), "Did you mean 'markov'"),
        (lambda: Model(phi=1.2), "a probability from 0 to 1"),
        (lambda: Model("none", alpha=0.2), "this model has no alpha"),
        (lambda: lmte.simulate([2, 2, 2], None, {"N": 9, "p": 0.4}), "needs a value for phi"),
        (lambda: lmte.simulate([2, 2, 2], None, VALUES | {"N": 9, "phi": [1, 1, 1]}), "phi has 3 values"),
        (lambda: lmte.fit(lmte.datasets.mantella(), Model(fixed={"phi[6]": 1})), r"phi\[1\] to phi\[5\]"),
        (lambda: lmte.fit(lmte.datasets.mantella(), penalty=0), "None for no penalty"),
        (lambda: lmte.fit("counts.csv"), "lmte.read"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(lmte.LmteError, match=message):
        make()


@pytest.mark.parametrize(
    ("occasions", "remedy", "model"),
    [([4], "closed=True", Model(closed=True)), ([3, 3], "emigration='random'", Model("random"))],
)
def test_a_short_design_names_a_model_that_works(occasions, remedy, model):
    data = lmte.simulate(occasions, model, VALUES | {"N": 300})
    with pytest.raises(lmte.ModelError, match=remedy):
        lmte.fit(data)
    assert lmte.fit(data, model).converged


def test_marks_time_intervals():
    assert Design.from_intervals([0, 0, 1.5, 0, 2]) == Design([3, 2, 1], [1.5, 2])


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(0, 10**6))
def test_to_batch_tallies_each_animal(occasions, seed):
    histories = lmte.simulate(occasions, None, VALUES | {"N": 40}, "histories", seed)
    period = np.repeat(range(len(occasions)), occasions)
    marked, recaptured = np.zeros(len(period)), np.zeros((len(occasions), len(period)))
    for row in histories.matrix:
        first, *later = np.flatnonzero(row)
        marked[first] += 1
        recaptured[period[first], later] += 1
    assert histories.to_batch() == BatchCounts(marked, recaptured, occasions)


def test_a_seed_fixes_a_simulation():
    one, same, other = (lmte.simulate([2, 2, 2], None, VALUES | {"N": 500}, seed=seed) for seed in (3, 3, 4))
    assert one == same != other


@given(
    seed=st.integers(0, 10**6),
    width=st.sampled_from([2, 3, 7, 8, 13, 14, 15, 16, 31, 32]),
    two_marks=st.booleans(),
)
def test_distinct_histories_are_in_order_whatever_their_length(seed, width, two_marks):
    rng = np.random.default_rng(seed)
    rows = rng.integers(0, 5 if two_marks else 2, (6, width))[rng.integers(0, 6, 30)]
    rows[np.arange(30), rng.integers(0, width, 30)] = 4 if two_marks else 1
    counts, lost = rng.integers(0, 3, 30), (rng.random(30) < 0.3) & (not two_marks)
    data = (lmte.TwoMarkHistories if two_marks else Histories)(rows, [width], counts, lost=lost)
    plain, inverse = np.unique(np.column_stack([rows, lost])[counts > 0], axis=0, return_inverse=True)
    matrix, frequencies, ends = distinct(data)
    assert (np.column_stack([matrix, ends]) == plain).all()
    assert (frequencies == np.bincount(inverse.ravel(), counts[counts > 0])).all()


@pytest.mark.parametrize(
    ("number", "kind", "cause"),
    [(-1, np.int8, "negative"), (10**9 + 1, np.int64, "limit"), (2**63 + 5, np.uint64, "limit")],
)
def test_arrays_of_integers_are_checked_too(number, kind, cause):
    with pytest.raises(lmte.DataError, match=f"cell 1 is .*{cause}"):
        whole_numbers(np.array([3, number], dtype=kind), "cell {}".format)
