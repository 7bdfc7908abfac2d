"""A command's results survive its console, and its files are checked before the work."""

import io
import json
import os
import shlex
import sys
from pathlib import Path

import pytest

import lmte
from lmte.cli import main
from lmte.fitting.optimisation import bfgs as optimise


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ch.csv").write_text("ch,site\n011010,池\n100101,池\n110000,north\n", "utf-8")


@pytest.fixture
def closed_pipe():
    pipes = []

    def closed_pipe():
        reader, writer = os.pipe()
        os.close(reader)
        pipes.append(os.fdopen(writer, "w"))
        return pipes[-1]

    yield closed_pipe
    for pipe in pipes:
        pipe.close()


@pytest.mark.parametrize("command", ["compare --example mantella --model none --json", "fit ch.csv --closed"])
def test_files_are_written_though_the_pipe_is_closed(monkeypatch, closed_pipe, command):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed_pipe())
        patch.setattr(sys, "stderr", closed_pipe())
        assert main(shlex.split(f"{command} --save fit.json --csv table.csv")) == 0
    assert lmte.load("fit.json").converged and Path("table.csv").stat().st_size


def test_a_closed_pipe_does_not_hide_a_failure(monkeypatch, closed_pipe):
    with monkeypatch.context() as patch:
        patch.setattr(optimise, "MAX_ITERATIONS", 0)
        patch.setattr(sys, "stdout", closed_pipe())
        assert main(["fit", "--example", "mantella"]) == 1


def test_a_console_that_cannot_show_a_label(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    assert main(["check", "ch.csv", "--groups", "site"]) == 0
    assert rb"\u6c60 (2)" in console.buffer.getvalue()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save kept.json", "it is read-only"),
        ("--csv " + "x" * 300, "Cannot write"),
        ("--surveys days.csv --csv days.csv", "would overwrite the input"),
        ("--column id", "Write ROLE=NAME"),
        ("--column id=a --column id=b", "names id twice"),
    ],
)
def test_a_mistake_is_refused_before_the_fit(monkeypatch, capsys, options, message):
    Path("kept.json").touch(0o444)
    monkeypatch.setattr(lmte, "fit", lambda *_, **__: pytest.fail("the model was fitted"))
    assert main(shlex.split(f"fit ch.csv {options}")) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    ["ch.csv --occasions 3 3", "--occasions 3 3 ch.csv", "--occasions 3,3 ch.csv", "ch.csv --occasions 3, 3"],
)
def test_occasions_with_spaces_or_commas(capsys, words):
    assert main(["check", *words.split(), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["design"]["occasions"] == [3, 3]


def test_check_shows_the_roles(capsys):
    Path("mice.csv").write_text("day,x,kind\n2024-05-01,1,a\n2024-05-02,1,a\n2024-05-02,2,b\n")
    command = ["check", "mice.csv", "--gap", "3", "--column", "id=x", "--where", "kind=a"]
    assert main(command) == 0 and "date is 'day', id is 'x'" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["columns"] == {"date": "day", "id": "x"} and document["n_marked"] == 1
