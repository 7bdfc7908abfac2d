"""`Time` is elapsed time, except in files that were saved when it counted periods."""

import json
from pathlib import Path

import numpy as np
import pytest

import lmte
from lmte import Design, Model
from lmte.model.specification.time_trend import time_trend

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
TESTS = Path(__file__).parents[2]
MODEL = Model("none", p="constant", phi="~ Time")


def uneven_fit():
    data = lmte.read(TESTS / "fitting" / "cases" / "trend_uneven.csv", intervals=[1, 1, 8, 1])
    return lmte.fit(data, MODEL, penalty=None, conditional=True)


def test_a_trend_is_in_elapsed_time_before_and_after_saving(tmp_path):
    uneven_fit().save(tmp_path / "fit.json")
    for fit in (uneven_fit(), lmte.load(tmp_path / "fit.json")):
        expected = [0.953, 0.940, 0.924, 0.621]
        np.testing.assert_allclose(fit.estimates.estimate.filter(like="phi"), expected, atol=0.001)
        np.testing.assert_allclose(fit.predict("phi", Time=[0, 1, 2, 10]).estimate, expected, atol=0.001)


def test_an_older_fit_keeps_counting_periods(tmp_path):
    old = lmte.load(TESTS / "saved" / "89fb298-trend.json")
    old.save(tmp_path / "again.json")
    for fit in (
        old,
        lmte.load(tmp_path / "again.json"),
        lmte.fit(old.data, old.model, None, conditional=True),
    ):
        predicted = fit.predict("phi", Time=[0, 1, 2, 3]).estimate
        np.testing.assert_allclose(predicted, [0.998, 0.987, 0.921, 0.648], atol=0.001)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (Design([3]), [0, 1, 2]),
        (Design([1, 1, 1], [30, 90]), [0, 30, 120]),
        (Design([1, 0, 1]), [0, 2]),
        (Design([2, 3, 1], [0.1, 0.1]), [0, 1, 2, 3, 4, 5]),
        (Design([2, 2, 2], [1, 3]), [0, 1, 2, 3, 8, 9]),
        (Design([2, 2, 0, 0, 2]), [0, 1, 2, 3, 8, 9]),
    ],
)
def test_the_time_of_occasions(design, expected):
    indices = [(k, j + 1) for k, size in enumerate(design.occasions, start=1) for j in range(size)]
    assert time_trend(indices, design, MODEL) == expected


def as_older(path):
    """Take from a checkpoint the mark of the present meaning, and all its replicates."""
    header = json.loads(path.read_text().splitlines()[0])
    del header["work"]["Time"]
    path.write_text(json.dumps(header) + "\n")


def test_an_older_checkpoint_goes_on_counting_periods(tmp_path):
    old, path = lmte.load(TESTS / "saved" / "89fb298-trend.json"), tmp_path / "bootstrap.jsonl"
    uneven_fit().bootstrap(2, workers=1, checkpoint=path)
    as_older(path)
    with pytest.warns(lmte.LmteWarning, match="counted periods"):
        resumed = uneven_fit().bootstrap(2, workers=1, checkpoint=path)
    np.testing.assert_allclose(resumed.replicates, old.bootstrap(2, workers=1).replicates, atol=1e-4)

    call, path = (
        (old.data.design, MODEL, {"N": 500, "p": 0.5, "phi": [0.9, 0.8, 0.95, 0.5]}),
        tmp_path / "study.jsonl",
    )
    elapsed = lmte.study(*call, replicates=1, workers=1, checkpoint=path).estimates
    as_older(path)
    with pytest.warns(lmte.LmteWarning, match="counted periods"):
        counted = lmte.study(*call, replicates=1, workers=1, checkpoint=path).estimates
    assert counted.estimate.equals(
        lmte.study(*call, replicates=1, workers=1, fit=old.model).estimates.estimate
    )
    assert not counted.estimate.equals(elapsed.estimate)
