"""Public files as their owners saved them, from `lmte check` to a fit by the options that it suggests."""

import json
import shlex

import pytest

from lmte.cli import main

CONSTANT = "--emigration none --phi constant --p constant"


@pytest.fixture
def follow(public_data, monkeypatch, capsys):
    monkeypatch.chdir(public_data / "field")

    def run(command):
        status = main(shlex.split(command))
        printed = capsys.readouterr()
        return status, printed.out, " ".join((printed.out + printed.err).split())

    def follow(name, steps, model):
        """Each step is the words that a message must have, with the option taken from them if it differs."""
        options = ""
        for step in steps:
            words, option = step if isinstance(step, tuple) else (step, step)
            assert words in run(f"check {name} {options}")[2]
            options += f" {option}"
        status, printed, said = run(f"fit {name} {options} {model} --json")
        assert status == 0, said
        fit = json.loads(printed)
        return fit["data"], {row["parameter"]: row for row in fit["estimates"]}

    return follow


def test_sturgeon(follow):
    data, found = follow("sturgeon.csv", [("--closed", "")], "--closed --penalty none")
    assert data["design"]["occasions"] == [24] and found["N"]["estimate"] == pytest.approx(1291, abs=0.5)


GAP = "--gap 1"
PELE, PLOT = "--where taxonID=PELE", "--where plotID=SCBI_008"
ITSELF = ("this same file as the surveys", "--surveys neon_mammals.csv")
YEARS, MONTHS = (("--time-unit DAYS", f"--time-unit {days}") for days in (365, 30))


@pytest.mark.parametrize(
    ("name", "steps", "animals", "occasions", "sizes"),
    [
        ("cutthroat.csv", [], 1684, [1] * 9, 1),
        ("turtle.csv", [], 36, [12] * 4, 1),
        ("frog_captures.csv", [GAP, YEARS], 58, [3, 2, 3], 1),
        ("frog_captures.csv", [("--surveys FILE", "--surveys frog_surveys.csv")], 58, [3, 2, 3], 1),
        ("toad.csv", ["--occasions 4", "--groups Pond"], 137, [4], 4),
        ("trout.csv", [YEARS, "--month-first", "--groups Location"], 146, [1] * 4, 3),
        ("neon_mammals.csv", [PELE, "--groups plotID", MONTHS], 99, [3, 6, 6, 6, 6, 2, 4], 7),
        ("neon_mammals.csv", [PELE, PLOT], 40, [3, 3, 3, 3, 3, 2, 2], 1),
        ("neon_mammals.csv", [PELE, PLOT, ITSELF], 40, [3, 3, 3, 3, 3, 2, 3], 1),
        ("neon_mammals.csv", [PELE, "--groups plotID", ITSELF], 99, [3, 6, 6, 6, 6, 2, 5], 7),
    ],
)
def test_a_sensible_fit(follow, name, steps, animals, occasions, sizes):
    data, found = follow(
        name, steps, (CONSTANT if len(occasions) > 1 else "--closed --p constant") + " --ci wald"
    )
    assert (data["n_marked"], data["design"]["occasions"]) == (animals, occasions)
    assert sum(parameter.startswith("N") for parameter in found) == sizes
    assert animals <= found["N"]["lower"] < found["N"]["estimate"] < found["N"]["upper"] < 2 * animals
    for parameter in {"phi", "p"} & found.keys():
        assert 0.1 < found[parameter]["lower"] < found[parameter]["upper"] < 0.9


def test_every_row_of_the_neon_file_is_accounted_for(follow):
    data, _ = follow("neon_mammals.csv", [], CONSTANT)
    warned = " ".join(data["assumptions"])
    assert data["columns"] == {"date": "date", "period": "eventID", "id": "individualID", "lost": "fate"}
    # One of the 175 tags is on two dead shrews.
    assert data["n_marked"] == 176 and "57 row(s) have no tag" in warned and "5 record(s) repeat" in warned
