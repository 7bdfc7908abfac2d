"""The command line."""

import json
import os
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import lmte
from lmte.cli import main
from lmte.cli.arguments import build_parser
from lmte.fitting.optimisation import bfgs as optimise
from support import REFERENCE

TRUTH = "--truth N=600 phi=0.9 p=0.4 alpha=0.2 beta=0.7"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(REFERENCE / "mantella.csv", "frogs.csv")

    def run(command, expected=0):
        try:
            status = main(shlex.split(command))
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        assert status == expected, printed.err
        return printed.err if expected == 2 else printed.out

    return run


def test_compare_on_the_example_and_on_a_file(run, mantella_ranking):
    assert run("compare --example mantella") == mantella_ranking.summary() + "\n"
    document = json.loads(run("compare frogs.csv --json --average --csv ranking.csv --report report.html"))
    assert [row["model"] for row in document["ranking"]] == list(mantella_ranking.table.index)
    assert document["average"]["estimates"][0]["parameter"] == "N"
    assert pd.read_csv("ranking.csv").aic.tolist() == pytest.approx(mantella_ranking.table.aic.tolist())
    assert "Layout: a field sheet" in Path("report.html").read_text("utf-8")


def test_fit_takes_the_models_options(run):
    options = "--alpha constant --beta 0.4 --p '~ period' --fix 'phi[2]=1' --penalty none --save fit.json"
    document = json.loads(run(f"fit frogs.csv {options} --json"))
    model = lmte.Model(alpha="constant", beta=0.4, p="~ period", fixed={"phi[2]": 1})
    assert document["loglik"] == lmte.fit(lmte.datasets.mantella(), model, penalty=None).loglik
    assert lmte.load("fit.json").model == model


def test_listed_models(run):
    document = json.loads(
        run("compare frogs.csv --phi constant --model none --model 'random; name=mine' --json")
    )
    assert set(document["fits"]) == {"mine", "no emigration phi(c)"}


@pytest.mark.parametrize("kind", ["batch", "pooled", "histories", "two-mark"])
def test_what_is_simulated_can_be_checked_and_fitted(run, kind):
    truth = {"N": 600, "phi": 0.9, "p": 0.4, "alpha": 0.2, "beta": 0.7, "both_marks": 0.3}
    run(f"simulate --occasions 2,2,2 {TRUTH} both_marks=0.3 --kind {kind} --seed 4 --out data.csv")
    data = lmte.simulate([2, 2, 2], None, truth, kind, 4)
    checked = json.loads(run("check data.csv --json"))
    assert (checked["kind"], checked["n_marked"], checked["design"]["occasions"]) == (
        kind,
        data.n_marked,
        [2, 2, 2],
    )
    assert "Layout" in run("check data.csv")
    assert json.loads(run("fit data.csv --starts 1 --json"))["loglik"] == lmte.fit(data, starts=1).loglik


def test_the_design_from_marks_intervals(run):
    Path("voles.inp").write_text("11010 3;\n01101 2;\n")
    design = json.loads(run("check voles.inp --intervals 0 0 1.5 0 --json"))["design"]
    assert (design["occasions"], design["intervals"]) == ([3, 2], [1.5])


def test_intervals_and_covariates_for_a_file_with_a_design_of_its_own(run):
    design = json.loads(run("check frogs.csv --intervals 1 1 2 1 1 --covariate season=a,b,a,b,a,b --json"))[
        "design"
    ]
    assert design["intervals"] == [1, 1, 2, 1, 1] and design["covariates"] == {"season": list("ababab")}


def test_one_period_has_one_model_to_compare(run):
    run("simulate --occasions 5 --closed --truth N=200 p=0.4 --out closed.csv")
    assert list(json.loads(run("compare closed.csv --closed --json"))["fits"]) == ["no emigration closed"]


def test_study(run):
    command = f"study --occasions 2,2,2 {TRUTH} --kind batch histories --replicates 3 --workers 1"
    document = json.loads(run(f"{command} --json --checkpoint study.jsonl"))
    assert {row["kind"] for row in document["table"]} == {"batch", "histories"} and not document["failures"]
    assert "coverage" in run(f"{command} --checkpoint study.jsonl")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit missing.csv", "cannot be opened"),
        ("fit .", "cannot be opened"),
        ("fit", "file --example is required"),
        ("fit frogs.csv --phi sometimes", "phi='sometimes' is not understood"),
        ("fit frogs.csv --p '~ rain'", "uses 'rain'"),
        ("fit frogs.csv --occasions 3,x", "--occasions is '3,x'"),
        ("fit frogs.csv --fix phi", "Write NAME=VALUE"),
        ("fit frogs.csv --penalty soft", "penalty='soft'"),
        ("fit frogs.csv --report nowhere/out.html", "folder that exists"),
        ("fit frogs.csv --csv out.xlsx", "writes CSV, not .xlsx"),
        ("compare frogs.csv --model markof", "Did you mean 'markov'"),
        (f"simulate {TRUTH}", "needs a design"),
        ("simulate --occasions 2,2,2 --truth N=50", "needs a value for phi"),
        (f"study --occasions 2,2,2 {TRUTH} --checkpoint frogs.csv", "not an lmte checkpoint"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(run, command, message):
    assert message in run(command, 2)


@pytest.mark.parametrize("option", ["--csv", "--save", "--report"])
def test_an_input_is_never_overwritten(run, option):
    os.link("frogs.csv", "hard.csv")
    os.symlink("frogs.csv", "soft.csv")
    for name in ("./frogs.csv", "hard.csv", "soft.csv"):
        assert "would overwrite the input" in run(f"fit frogs.csv {option} {name}", 2)
    assert Path("frogs.csv").read_bytes() == (REFERENCE / "mantella.csv").read_bytes()


def test_status_1_without_convergence(run, monkeypatch):
    monkeypatch.setattr(optimise, "MAX_ITERATIONS", 0)
    assert "NOT CONVERGED" in run("fit --example mantella", 1)


@pytest.mark.parametrize("command", ["check", "fit", "compare", "simulate", "study"])
def test_the_examples_in_the_help_parse(run, command):
    examples = [line.strip() for line in run(f"{command} --help").splitlines() if line.startswith("  lmte ")]
    parsed = [build_parser().parse_args(shlex.split(example)[1:]).command for example in examples]
    assert parsed and set(parsed) == {command}
