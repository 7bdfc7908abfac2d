"""`lmte check` reports every fault at once, and its last line is a command that reads the file."""

import json
import shlex

import pandas as pd
import pytest
from reader_samples import CASES, typed, workbook

import lmte
from lmte.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def check(command):
        status = main(shlex.split(command.strip().removeprefix("lmte")))
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return check


def last_line(text):
    return text.strip().splitlines()[-1].strip()


def test_the_second_attempt_reads_a_file_with_many_faults(check, tmp_path):
    rows = (
        "tag,date,fate A,01/05/2024, B,01/05/2024,dead ?,02/05/2024, A,02/05/2024, B,01/06/2024, "
        "A,02/06/2024,"
    )
    (tmp_path / "my frogs.xlsx").write_bytes(
        workbook(one=typed(rows), two=typed("tag,date C,01/06/2024 D,01/06/2024 C,02/06/2024 D,02/06/2024"))
    )
    status, said = check("check 'my frogs.xlsx' --removal --time-unit 30")
    faults = [
        "several sheets",
        "does not identify",
        "could be swapped",
        "which period",
        "caught again later",
        "was not used",
    ]
    assert status == 2 and all(fault in said for fault in faults)
    assert last_line(said) == (
        "lmte check 'my frogs.xlsx' --where 'tag!=?' --where 'tag!=B' --gap 1 --time-unit 30 --day-first "
        "--sheet all"
    )
    status, again = check(last_line(said))
    assert status == 0 and "3 recorded, 7 captures" in again and last_line(again) == last_line(said)


def test_every_cell_at_fault_is_listed(check, tmp_path):
    rows = ["A,1,1", "B,1,x", "C,one,1", *(f"D{i},2," for i in range(40)), "A,2,1"]
    (tmp_path / "a.csv").write_text("\n".join(["id,period,occasion", *rows]))
    status, said = check("check a.csv")
    assert status == 2 and "Row 4, column 'period'" in said and "Row 3, column 'occasion'" in said
    assert said.count("cell is blank") == 1 and "6, 7, 8, 9, 10, 11, 12, 13 and 31 more" in said
    assert "Once those rows are corrected" in said


def test_a_fault_with_no_remedy_ends_the_search(check):
    status, said = check("check absent.csv")
    assert status == 2 and said.count("cannot be opened") == 1 and "More may be wrong" in said


@pytest.mark.parametrize(
    "options",
    [
        "serial_as_id.csv --gap 1",
        "placeholder_tag.csv --empty none --intervals 1 1 2.5 1 1 --covariate rain=1,2,3,4,5,0.5 "
        "--case-sensitive",
        "recapture_date_column.csv --occasions 2 2 --column date=date --column date=recapture_date "
        "--encoding utf-8",
        "trap_rows.csv --remove-recaptures --gap 0 --retention-trial 45/50/1.5 --misread",
        "one_sex_slip.csv --groups sex --kind records --column lost=none",
    ],
)
def test_the_command_that_is_shown_gives_the_same_data(check, options):
    first = json.loads(check(f"check {CASES}/{options} --json")[1])
    again = json.loads(check(f"{first['command']} --json")[1])
    assert all(first[key] == again[key] for key in ("rows", "design", "protocol", "command"))


def test_the_days_are_shown_on_a_line_and_in_a_figure(check, tmp_path):
    pytest.importorskip("matplotlib")
    days = ["2024-05-01", "2024-05-02", "2024-05-04", "2024-05-20", "2024-05-21"]
    pd.DataFrame({"id": "A", "date": days}).to_csv("a.csv", index=False)
    status, said = check("check a.csv --gap 2 --figure days.png")
    assert status == 0 and "  ||.|...............||\n  1---               2-\n" in said
    assert (tmp_path / "days.png").read_bytes().startswith(b"\x89PNG")
    ax = lmte.plots.days(lmte.read("a.csv", gap=2))
    assert [len(marks.get_segments()) for marks in ax.collections] == [3, 2]
    status, said = check(f"check {CASES}/margin_note.csv --figure days.svg")
    assert status == 2 and "no dates to draw" in said


def test_no_input_is_overwritten(check, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("ch\n0110\n")
    assert "would overwrite the input file, b.csv" in check("fit a.csv b.csv --csv b.csv")[1]
