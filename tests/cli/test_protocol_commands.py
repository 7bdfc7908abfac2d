"""Protocols on the command line."""

import json
import shlex

import pytest

import lmte
from lmte.cli import main
from protocol_samples import LONG

CHART = """Protocol
  period    1     2
  occasion  1  2  1
  red       M  o  .M
  blue         M  o
  pink      I  x  .
  unmarked     o
"""
TRUTH = "--emigration none --truth N=3000 p=0.2 phi=0.8"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "long.csv").write_text(LONG + "1,2,unmarked,,2\n")

    def run(command, status=0):
        assert main(shlex.split(command)) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_check_draws_the_protocol(run):
    shown = run("check long.csv")
    assert CHART in shown and "I  on introduced animals" in shown and "R  given" not in shown
    assert "3 marks, some given in more than one period; 1 release of introduced animals" in shown
    changed = run("check --remarking long.csv --retention-trial 45/50/2")
    assert "red       M   >   .RM" in changed and "kept 45 of 50 marks for 2 units" in changed
    assert (
        "every recapture removed" in json.loads(run("check --remove-recaptures long.csv --json"))["protocol"]
    )


def test_from_a_simulated_release_to_its_report(run, tmp_path):
    releases = "--introduce 1:pink=4000 --introduce 3,1:blue=4000"
    run(f"simulate --occasions 1,1,1,1,1,1 {TRUTH} --marks none {releases} --removal --out trial.csv")
    model = "--emigration none --p constant --phi constant"
    shown = run(f"fit trial.csv {model} --report trial.html")
    assert "the whole catch removed" in shown and "ratio" in shown
    assert "Introduced ones reached" in (tmp_path / "trial.html").read_text("utf-8")
    ranked = json.loads(run(f"compare trial.csv {model} --model none --model 'p=~ period' --average --json"))
    assert 0 < ranked["average"]["abundance"][1]["ratio_lower"] < ranked["average"]["abundance"][1]["ratio"]


def test_marks_that_are_lost_and_confused(run):
    marks = "--retention 0.9 --misidentification --confusable red=pink --confusable blue:red"
    run(f"simulate --occasions 2,2,2 {TRUTH} accuracy=0.8 --marks red,pink+blue {marks} --out counts.csv")
    assert lmte.read("counts.csv").given.astype(bool).sum(axis=1).tolist() == [4, 2, 2]
    fit = json.loads(run(f"fit counts.csv --emigration none --p constant {marks} --json"))
    assert fit["model"].endswith("retention(0.9) blue->red pink->red red->pink")


def test_a_study_of_the_number_of_colours_resumes(run):
    command = f"study --occasions 2,2,2 {TRUTH} --replicates 2 --workers 1 --checkpoint done.jsonl --json"
    first = run(f"{command} --marks one period")
    assert {row["protocol"] for row in json.loads(first)["table"]} == {"one", "period"}
    assert run(f"{command} --marks one period") == first
    assert "done.jsonl" in run(f"{command} --marks one 2", status=2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check long.csv --retention-trial 0.9", "Write KEPT/FOLLOWED"),
        ("fit long.csv --misidentification --confusable red", "Write red=pink"),
        (f"simulate --occasions 2,2 {TRUTH} --introduce 5000", "Write PERIOD:MARK=N"),
    ],
)
def test_mistakes(run, command, message):
    assert message in run(command, status=2)
