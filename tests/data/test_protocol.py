"""Plans for batch marks, and the counts that they make."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import lmte
from lmte import BatchCounts, Model, Protocol

TRUTH = {"N": 2000, "p": 0.3, "phi": 0.8}


def drawn(protocol, kind="batch", **truth):
    return lmte.simulate([2, 1, 2], Model("none"), TRUTH | truth, kind, protocol=protocol)


@pytest.mark.parametrize(
    ("protocol", "marks"),
    [
        (Protocol(), ["11000", "00100", "00011"]),
        (Protocol("one"), ["11111"]),
        (Protocol(2), ["11011", "00100"]),
        (Protocol(2, every="occasion"), ["10101", "01010"]),
        (Protocol("occasion"), ["10000", "01000", "00100", "00010", "00001"]),
        (Protocol([["a", "b"], None, "b"]), ["11000", "11011"]),
        (Protocol("none"), []),
    ],
    ids=str,
)
def test_which_mark_is_given_when(protocol, marks):
    assert ["".join(str(int(n > 0)) for n in row) for row in drawn(protocol).given] == marks


def test_a_seed_gives_the_counts_that_it_gave_in_the_first_release():
    data = lmte.simulate([2, 1, 2], Model("none"), TRUTH | {"loss": 0.1, "marking": 0.8}, seed=3)
    assert data.to_vector().tolist() == [159, 98, 218, 259, 189, 52, 43, 49, 39, 49, 52, 77]


def test_introductions_removal_and_trials():
    protocol = Protocol("none", introduced={(1, 1): {"pink": 500}, 3: 40}, removal=True, retention_trial=50)
    data = drawn(protocol, retention=1.0)
    assert data.names == ("pink", "release2") and data.retention_trial == ((50, 50, 1.0),)
    assert data.introduced.tolist() == [[500, 0, 0, 0, 0], [0, 0, 0, 0, 40]]
    assert data.lost.all() and not data.unmarked.any() and data.recaptured[0, 1] > 100
    assert np.array_equal(data.lost_recaptured, data.recaptured)
    assert replace(protocol) == protocol == pickle.loads(pickle.dumps(protocol))
    with pytest.raises(lmte.DataError, match="introduced in period 1, occasion 1, but in totals"):
        data.totals()
    with pytest.raises(lmte.DataError, match="needs one batch for each period"):
        data.to_vector()


def test_a_retention_that_the_model_lacks_is_not_ignored_silently():
    with pytest.warns(lmte.LmteWarning, match="keeps every mark"):
        drawn(None, retention=0.8)


def test_groups_with_other_marks_merge_by_name():
    first = BatchCounts([[9, 7]], [[0, 4]], [1, 1], names=["red"])
    second = BatchCounts([[3, 2], [5, 0]], [[0, 1], [0, 2]], [1, 1], names=["blue", "red"])
    merged = lmte.Groups({"a": first, "b": second}).merged()
    assert merged.names == ("red", "blue") and merged.given.tolist() == [[14, 7], [3, 2]]


def test_an_animal_that_is_removed_is_caught_once():
    with pytest.raises(lmte.DataError, match="has 11 recaptures in period 2, more than the 10"):
        BatchCounts([10, 0], [[0, 11], [0, 0]], [1, 3], pooled=True, removal=True)


def test_confusable_marks():
    model = Model(misidentification=True, confusable=[("red", "pink")])
    assert (
        model == Model(misidentification=True, confusable={"red": "pink", "pink": ["red"]}) == replace(model)
    )
    one_way = Model(misidentification=True, confusable={"batch2": "batch1"})
    assert replace(one_way) == one_way and "batch2->batch1" in str(one_way)
    data = lmte.simulate([1] * 3, replace(one_way, emigration="none"), TRUTH | {"accuracy": 0.0})
    assert data.recaptured[1, 2] == 0 < data.recaptured[0, 2]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Protocol("red"), "marks='red' is not understood"),
        (lambda: Protocol(every="day"), "every='day'"),
        (lambda: Protocol(remarking="yes"), "remarking='yes'"),
        (lambda: Protocol(removal=True, remarking=True), "both removed and re-marked"),
        (lambda: Protocol(introduced=5000), "introduced=5000 is not understood"),
        (lambda: Protocol(introduced={1: -5}), "introduced animals is negative"),
        (lambda: Protocol(retention_trial=(45, 50)), "number of marks followed"),
        (lambda: drawn(Protocol(introduced={(2, 2): 5})), r"\(2, 2\) is not an occasion"),
        (lambda: drawn(Protocol([["a", "b"]], remarking=True)), "one mark for the day"),
        (lambda: drawn(Protocol(removal=True), "histories"), "removal needs batch counts"),
        (lambda: drawn("one"), "Expected a protocol"),
        (lambda: Model(confusable=[("a", "b")]), "needs misidentification=True"),
        (lambda: Model(misidentification=True, confusable="ab"), "confusable='ab' is not understood"),
        (lambda: Model(misidentification=True, confusable=[("a", "a")]), "pairs of different marks"),
        (lambda: BatchCounts([1, 1], np.zeros((2, 2)), [1, 1], retention_trial=0.9), "Give .kept, followed."),
        (
            lambda: BatchCounts([1, 1], np.zeros((2, 2)), [1, 1], retention_trial=(1, 2, 0)),
            "trial's time is 0",
        ),
        (lambda: BatchCounts(np.zeros((1001, 2)), [], [1, 1]), "1,001 batches"),
        (
            lambda: BatchCounts([[0] * 3], [[0] * 3], [1, 0, 1], pooled=True, introduced=[[0, 5, 0]]),
            "no occasions",
        ),
        (lambda: BatchCounts([5, 0], [[0, 2], [0, 0]], [1, 1], remarked=[[0, 2], [0, 2]]), "several marks"),
    ],
)
def test_mistakes_name_their_remedy(mistake, message):
    with pytest.raises(lmte.LmteError, match=message):
        mistake()
