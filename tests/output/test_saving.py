"""Saved fits, and tables for spreadsheets."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lmte
from lmte.fitting.record.fit_record import details_of
from lmte.inference.refitting import fitted_problem
from support import VALUES, constant_model, example_fit

SAVED = Path(__file__).parents[1] / "saved"


EXAMPLES = ["totals", "batch", "histories", "two-mark", "custom"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_round_trip(name, tmp_path):
    fit = example_fit(name)
    fit.save(tmp_path / "fit.json")
    loaded = lmte.load(tmp_path / "fit.json")
    assert (loaded.data, loaded.settings, loaded.summary()) == (fit.data, fit.settings, fit.summary())
    for table in ("estimates", "coefficients", "abundance", "estimability"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(fit, table), check_exact=True)
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("name", EXAMPLES)
def test_files_of_format_1_open_whole(name):
    """These files stand for what users have saved. Never write them again."""
    path = SAVED / f"format-1-{name}.json"
    loaded, stored = lmte.load(path), json.loads(path.read_text())["results"]
    assert loaded.loglik == stored["loglik"] and list(loaded.estimates.index) == stored["estimates"]["names"]
    np.testing.assert_array_equal(loaded.estimates.estimate, stored["estimates"]["estimate"])
    assert loaded.warnings == tuple(note["text"] for note in stored["warnings"])
    if name == "custom":
        with pytest.raises(lmte.ModelError, match="does not hold its function"):
            loaded.residuals()
    else:
        # The data, the model and the free parameters still mean what they meant.
        assert fitted_problem(loaded)(details_of(loaded).theta)[0] == pytest.approx(
            loaded.objective, abs=1e-6
        )


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    path.write_bytes((SAVED / "format-1-checkpoint.jsonl").read_bytes())
    stored = json.loads(path.read_text().splitlines()[1])["result"]["fits"][0]["estimates"]["N"][0]
    study = lmte.study(
        [2] * 3, constant_model(), VALUES | {"N": 200}, replicates=3, workers=1, checkpoint=path
    )
    assert study.estimates.estimate[0] == stored and study.table.fitted["N"] == 3


def test_a_failed_save_leaves_the_old_file(mantella_fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    path.write_text("old")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(lmte.LmteError, match="No space left"):
        mantella_fit.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-40], "not whole JSON"),
        (lambda text: "[1, 2]", "not a saved lmte fit"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade lmte"),
        (lambda text: text.replace('"hessian"', '"other"'), "is damaged"),
        (lambda text: text.replace("~ rain + group", "~ I(open('made', 'w'))"), "is not allowed"),
    ],
)
def test_a_damaged_or_hostile_file_is_refused(damage, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fit.json").write_text(damage((SAVED / "format-1-histories.json").read_text()))
    with pytest.raises(lmte.LmteError, match=message):
        lmte.load("fit.json")
    assert not Path("made").exists()


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    risky, plain = (
        ["=1+1", "+A1", "-2", "@SUM(A1)", "007", "3-4", "1e5", "Sept 2", "TRUE"],
        ["north", "12", "é"],
    )
    lmte.write_csv(pd.DataFrame({"=x": -1.5}, pd.Index(risky + plain, name="group")), tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["group", "'=x"]
    assert rows == [[label, "-1.5"] for label in [f"'{label}" for label in risky] + plain]


def test_histories_survive_a_spreadsheet(tmp_path):
    data = lmte.Histories(["0011", "1010"], [2, 2], labels={"site": ["=a", "007"]})
    lmte.write_csv(data.to_frame(), tmp_path / "data.csv")
    again = lmte.read(tmp_path / "data.csv", [2, 2])
    assert again == data and again.labels.equals(data.labels)
