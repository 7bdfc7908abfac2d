"""Saved fits, and tables for spreadsheets."""

import csv
import html
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmte
from lmte.fitting.record.fit_record import details_of
from lmte.fitting.record.warning_records import WARNING_CODES
from lmte.inference.refitting import fitted_problem
from support import VALUES, constant_model, example_fit

SAVED = Path(__file__).parents[2] / "saved"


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
    assert loaded.warnings == tuple(warning["text"] for warning in stored["warnings"])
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


SAVED_BY_89FB298 = [
    *("introduced", "removal", "lost-and-misread", "classes", "normal-effect", "ghosts", "two-mark"),
    *("covariate-conditional", "covariate-seen", "open-periods", "centred-penalty", "adjusted"),
    *("warnings", "fragile", "not-converged"),
]
COLUMNS = ("estimate", "se", "lower", "upper")


def open_89fb298(name):
    """Return a fit that 89fb298 saved, and the JSON of its file. Never write these files again."""
    path = SAVED / f"89fb298-{name}.json"
    return lmte.load(path), json.loads(path.read_text())


def assert_same_numbers(found, stored):
    np.testing.assert_array_equal(np.asarray(found, dtype=float), np.array(stored, dtype=float))


def assert_same_data(data, stored):
    if stored["kind"] == "groups":
        assert list(data.by) == stored["by"]
        assert [[name] for name in data] == [group["levels"] for group in stored["groups"]]
        for sample, group in zip(data.values(), stored["groups"]):
            assert_same_data(sample, group["data"])
        return
    assert data.design == lmte.Design(**stored["design"])
    classes = {"histories": lmte.Histories, "two-mark": lmte.TwoMarkHistories}
    assert type(data) is classes.get(stored["kind"], lmte.BatchCounts)
    assert getattr(data, "pooled", False) == (stored["kind"] == "pooled")
    for key in stored.keys() - {"kind", "design"}:
        if key == "histories":
            assert list(data.to_frame()["ch"]) == stored[key]
        elif key == "labels":
            assert data.labels.to_dict("list") == stored[key]
        else:
            assert np.asarray(getattr(data, key)).tolist() == stored[key], key


def assert_keeps(written, stored, place=""):
    """Check that a new file holds every key and value of an old one. It may hold more keys."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"written_by"}:
            assert key in written, f"{place}.{key}"
            assert_keeps(written[key], stored[key], f"{place}.{key}")
    elif isinstance(stored, list):
        for new, old in zip(written, stored, strict=True):
            assert_keeps(new, old, place)
    else:
        assert written == stored, place


@pytest.mark.parametrize("name", SAVED_BY_89FB298)
def test_a_fit_of_89fb298_keeps_its_data_model_and_settings(name):
    fit, stored = open_89fb298(name)
    assert_same_data(fit.data, stored["data"])
    assert fit.model == lmte.Model(**stored["model"])
    centring = stored["settings"].pop("centring", {})
    assert {key: getattr(fit.settings, key) for key in stored["settings"]} == stored["settings"]
    assert {key: getattr(fit.settings.centring, key) for key in centring} == centring
    assert (fit.settings.centring is None) == (not centring)


@pytest.mark.parametrize("name", SAVED_BY_89FB298)
def test_a_fit_of_89fb298_keeps_its_tables(name):
    fit, stored = open_89fb298(name)
    results = stored["results"]
    # The file holds the tables as they were before c-hat widened them.
    assert_allclose(fit.estimates.se, np.array(results["estimates"]["se"], float) * results["c_hat"] ** 0.5)
    unadjusted = fit.adjusted(1)
    for table in ("estimates", "coefficients"):
        assert list(getattr(fit, table).index) == results[table]["names"]
        for column in COLUMNS:
            assert_same_numbers(getattr(unadjusted, table)[column], results[table][column])
    for table, pair in (("abundance", ("available", "alive")), ("releases", ("introduced", "ratio"))):
        if table in results:
            for column, suffix in zip(COLUMNS, ("", "_se", "_lower", "_upper")):
                found = unadjusted.abundance[[quantity + suffix for quantity in pair]]
                assert_same_numbers(found.to_numpy().ravel(), results[table][column])


@pytest.mark.parametrize("name", SAVED_BY_89FB298)
def test_a_fit_of_89fb298_keeps_its_criteria_and_diagnostics(name):
    fit, stored = open_89fb298(name)
    results, diagnosis = stored["results"], stored["results"]["diagnosis"]
    for key in ("loglik", "objective", "n_params", "n_estimable", "converged", "c_hat"):
        assert getattr(fit, key) == results[key], key
    for key in ("boundary", "penalty_share", "penalty_shift"):
        assert_same_numbers(fit.estimability[key], diagnosis[key])
    assert list(map(list, fit.confounded)) == diagnosis["confounded"]
    assert list(fit.estimable_products) == diagnosis["products"]
    assert (fit.test_of_fit is None) == (not results["test_of_fit"])
    assert {key: getattr(fit.test_of_fit, key) for key in results["test_of_fit"]} == results["test_of_fit"]
    assert fit.adjusted(1).warnings == tuple(warning["text"] for warning in results["warnings"])
    assert any("c-hat of 2.50" in warning for warning in fit.warnings) == (name == "adjusted")


@pytest.mark.parametrize("name", SAVED_BY_89FB298)
def test_a_fit_of_89fb298_loses_nothing_when_saved_again(name, tmp_path):
    fit, stored = open_89fb298(name)
    fit.save(tmp_path / "fit.json")
    assert_keeps(json.loads((tmp_path / "fit.json").read_text()), stored)
    assert lmte.load(tmp_path / "fit.json").summary() == fit.summary()


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
@pytest.mark.parametrize("name", [name for name in SAVED_BY_89FB298 if name != "not-converged"])
def test_the_free_parameters_of_89fb298_mean_what_they_meant(name):
    """The methods that rebuild the likelihood must agree with the file, and with a fresh fit of its data."""
    fit, stored = open_89fb298(name)
    options = {key: value for key, value in stored["settings"].items() if key != "centring"}
    fresh = lmte.fit(fit.data, fit.model, **options, ci="wald").adjusted(fit.c_hat)
    assert fresh.objective == pytest.approx(fit.objective, abs=1e-6)
    for table in (lambda fit: fit.dynamics, lambda fit: fit.predict("p"), lambda fit: fit.residuals()):
        pd.testing.assert_frame_equal(table(fit), table(fresh), rtol=1e-3, atol=1e-4)
    if "p" in fit.estimates.index:
        assert_allclose(fit.predict("p").estimate, fit.estimates.estimate["p"], rtol=1e-9)
    first = fit.estimates.index[0]
    profile, expected = fit.profile(first), fresh.profile(first)
    assert profile.estimate == pytest.approx(fit.estimates.estimate[first], rel=1e-6)
    assert_allclose([profile.lower, profile.upper], [expected.lower, expected.upper], rtol=1e-3)


DIFFERING = [
    ("penalty shift", False),
    ("unequal capture", True),
    ("transients", True),
    ("long absences", False),
]


def warning_codes(fit):
    return [(warning.code, warning.concerns_size) for warning in details_of(fit).warnings]


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
@pytest.mark.parametrize("name", [name for name in SAVED_BY_89FB298 if name != "not-converged"])
def test_the_codes_inferred_for_warnings_of_89fb298_are_those_of_a_fresh_fit(name):
    fit, stored = open_89fb298(name)
    assert "warning_codes" not in stored["results"]
    options = {key: value for key, value in stored["settings"].items() if key != "centring"}
    fresh = lmte.fit(fit.data, fit.model, **options, ci="wald")
    # Which rows the penalty's shift is warned of, and the later tests, differ between the releases.
    old, new = ([found for found in warning_codes(each) if found not in DIFFERING] for each in (fit, fresh))
    assert old == new


def test_a_code_added_under_an_old_topic_is_not_inferred(monkeypatch):
    before = warning_codes(open_89fb298("not-converged")[0])
    monkeypatch.setitem(WARNING_CODES, "stalled", ("convergence", True))
    assert warning_codes(open_89fb298("not-converged")[0]) == before


def test_the_codes_inferred_for_a_fit_of_89fb298_that_did_not_converge():
    """A fresh search need not stop at the same place, so these are not compared with one."""
    codes = [code for code, _ in warning_codes(open_89fb298("not-converged")[0])]
    assert codes == ["not converged", "N on its bound", "flat likelihood"]


@pytest.mark.parametrize("name", SAVED_BY_89FB298)
def test_the_report_of_a_fit_of_89fb298_has_its_rows_and_warnings(name, tmp_path):
    fit, _ = open_89fb298(name)
    fit.report(tmp_path / "fit.html")
    page = html.unescape((tmp_path / "fit.html").read_text(encoding="utf-8"))
    for text in (*fit.estimates.index, *fit.warnings):
        assert text in page


def copy_checkpoint(name, folder):
    """Copy a checkpoint with its first estimate of N set to 12345, which no refit would give."""
    text = (SAVED / f"89fb298-{name}.jsonl").read_text()
    path = folder / "checkpoint.jsonl"
    path.write_text(re.sub(r'"N": \[[\d.]+', '"N": [12345.0', text, count=1))
    return path, [json.loads(line)["result"] for line in path.read_text().splitlines()[1:]]


def test_a_bootstrap_of_89fb298_resumes_without_refitting(tmp_path):
    path, stored = copy_checkpoint("bootstrap", tmp_path)
    before = path.read_text()
    fit, _ = open_89fb298("lost-and-misread")
    replicates = fit.bootstrap(3, seed=3, workers=1, checkpoint=path).replicates
    for position, record in enumerate(stored):
        assert dict(replicates.iloc[position]) == {name: row[0] for name, row in record["estimates"].items()}
    assert replicates["N"].iloc[0] == 12345 and len(replicates) == 3
    assert path.read_text().startswith(before) and path.read_text().count("\n") == 4


def test_a_study_of_89fb298_resumes_without_refitting(tmp_path):
    path, stored = copy_checkpoint("study", tmp_path)
    before = path.read_text()
    stocked = lmte.Protocol(
        2, every="occasion", introduced={1: {"pink": 30}}, removal="recaptures", retention_trial=20
    )
    plans = {"stocked": stocked, "re-marked": lmte.Protocol(remarking=True)}
    model = lmte.Model("none", p="constant", phi="constant", retention=0.9)
    truth = {"N": 60, "p": 0.15, "phi": 0.8, "retention": 0.9}
    running = {"replicates": 3, "seed": 3, "workers": 1, "checkpoint": path}
    study = lmte.study([2] * 3, model, truth, protocol=plans, starts=2, **running)
    for number, record in enumerate(stored, start=1):
        for plan, fit in zip(plans, record["fits"], strict=True):
            rows = f"replicate == {number} and protocol == '{plan}'"
            estimates = study.estimates.query(rows)
            assert list(estimates.parameter) == list(fit["estimates"])
            assert_same_numbers(estimates[list(COLUMNS)], list(fit["estimates"].values()))
            assert study.warnings.query(rows)[["topic", "warning"]].to_numpy().tolist() == fit["warnings"]
    assert study.estimates.estimate[0] == 12345 and study.estimates.replicate.max() == 3
    assert path.read_text().startswith(before) and path.read_text().count("\n") == 4


def test_a_study_of_89fb298_keeps_its_failures(tmp_path):
    path, stored = copy_checkpoint("study-failures", tmp_path)
    before = path.read_text()
    truth, options = {"N": 12, "p": 0.7, "phi": 0.85}, {"penalty": None, "method": "saddlepoint"}
    running = {"replicates": 3, "seed": 1, "workers": 1, "checkpoint": path}
    with pytest.warns(lmte.ConvergenceWarning):
        study = lmte.study([2] * 3, lmte.Model("none"), truth, **options, **running)
    fits = [record["fits"][0] for record in stored]
    assert list(study.failures.reason) == [fit["failure"] for fit in fits if "failure" in fit]
    assert study.estimates.estimate[0] == 12345 and path.read_text() == before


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
