"""A command's results survive its console, and its files are checked before the work."""

import atexit
import errno
import io
import json
import os
import shlex
import stat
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


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("command", ["fit --example mantella --save fit.json", "--help"])
def test_lost_output_is_reported_and_costs_no_file(monkeypatch, capsys, command):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(command.split()) == 2
    assert capsys.readouterr().err.count("Cannot print the output: No space left") == 1
    assert command == "--help" or lmte.load("fit.json").converged
    assert main(["check", "ch.csv"]) == 0


def test_a_pipe_that_is_closed_as_on_windows(monkeypatch, capsys):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", Closed())
    assert main(["check", "ch.csv"]) == 0 and capsys.readouterr().err == ""


def test_a_program_that_calls_main_keeps_its_exit_and_its_streams(monkeypatch, closed_pipe):
    with monkeypatch.context() as patch:
        patch.setattr(atexit, "register", lambda *_: pytest.fail("something was left to run at exit"))
        patch.setattr(sys, "stdout", pipe := closed_pipe())
        assert main(["check", "ch.csv"]) == 0
    assert stat.S_ISFIFO(os.fstat(pipe.fileno()).st_mode)


@pytest.mark.parametrize("command", ["check", "fit --closed", "fit --where site=c"])
def test_an_escape_code_in_a_file_is_not_printed_raw(capsys, command):
    Path("ch.csv").write_text("ch,site\n" + "011,a\x1b[2J\n110,b\n101,a\x1b[2J\n111,b\n" * 5)
    main([*command.split(), "ch.csv", "--groups", "site"])
    shown = "".join(capsys.readouterr())
    assert "\x1b" not in shown and r"a\x1b[2J" in shown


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
