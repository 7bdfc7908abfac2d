"""Counts by trap, releases before the day's catch, and Petersen's three numbers."""

import pandas as pd
import pytest
from reader_samples import COUNTS

import lmte
from lmte import BatchCounts, DataError, Design

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
BY_NET = """period,occasion,net,marked,batch1,batch2,rain,depth
1,1,a,4,,,0,3
1,1,b,6,,,0,4
1,2,a,5,2,,3,3
1,2,b,,2,,3,4
2,1,a,4,3,,7,3
2,1,b,4,3,,7,5
2,2,a,2,3,0,1,3
2,2,b,0,0,1,1,4
"""


def test_a_field_sheet_is_summed_over_its_traps_but_its_covariates_are_not(read):
    data = read(BY_NET)
    assert data.to_vector().tolist() == COUNTS.to_vector().tolist()
    assert data.design.covariates == {"rain": (0, 3, 7, 1)}


def test_rows_that_repeat_for_another_reason_are_refused(read):
    with pytest.raises(DataError, match="--groups pond if it names populations, or --column trap=pond"):
        read(BY_NET.replace("net", "pond"))
    assert read(BY_NET.replace("net", "pond"), columns={"trap": "pond"}) == read(BY_NET)
    with pytest.raises(DataError, match="repeats row"):
        read(BY_NET.replace("2,2,b", "2,2,a"))
    with pytest.raises(DataError, match="Row 5, column 'batch1': the cell is blank"):
        read(BY_NET.replace("1,2,b,,2", "1,2,b,,"))


def releases(second):
    sheet = {
        "introduced_red": [900, 0, 0],
        "introduced_blue": [0, 900, 0],
        "red": [30, 20, 9],
        "blue": [0, *second],
    }
    return pd.DataFrame(
        {"date": pd.date_range("2024-05-01", periods=3), **sheet, "unmarked": 9, "wind": [1, 2, 3]}
    )


@pytest.mark.parametrize(
    ("blue", "occasions"), [((25, 15), (2, 2, 1)), ((0, 3), (2, 2, 1)), ((0, 25), (2, 1, 1))]
)
def test_later_releases_follow_the_first_unless_their_counts_say_otherwise(blue, occasions):
    data = lmte.read(releases(blue), gap=0)
    assert data.design.occasions == occasions and data.introduced[1].argmax() == 2
    assert lmte.read(releases((25, 15)), gap=1).design == Design(
        [5], covariates={"wind": [1, 1, 2, 2, 3]}, skipped=[(1, 1), (1, 3)]
    )


def test_without_dates_a_recapture_beside_its_release_is_still_a_mistake():
    with pytest.raises(DataError, match="before any of it was marked"):
        lmte.read(releases((25, 15)).drop(columns="date").assign(occasion=[1, 2, 3]), [3])


@pytest.mark.parametrize(
    "text",
    [
        "marked,caught,recaptured\n300,150,45",
        "M,C,R\n300,150,45",
        "n1,n2,m2\n300,150,45",
        "marked,unmarked,recaptures\n300,105,45",
    ],
)
def test_petersens_three_numbers(read, text):
    assert read(text) == BatchCounts([300, 0], [[0, 45]], [2], unmarked=[0, 105])


def test_a_petersen_row_for_each_lake(read):
    data = read("lake,marked,caught,recaptured\nA,300,150,45\nB,20,30,0\n", groups="lake")
    assert data["B"] == BatchCounts([20, 0], [[0, 0]], [2], unmarked=[0, 30])


def test_a_schnabel_table_that_starts_after_the_first_marking(read):
    assert read("C,R,M\n28,6,30\n20,9,52\n") == read("C,R,M\n30,0,0\n28,6,30\n20,9,52\n")


BY_TRAP = """occasion,trap,marked,red
1,A,10,
1,B,7,
2,A,5,2
2,B,3,2
3,A,4,1
3,B,6,1
4,A,2,3
4,B,5,3
"""


def test_a_batch_whose_traps_agree_is_summed(read):
    assert read(BY_TRAP, design=[4]).recaptured.sum() == 12


@pytest.mark.parametrize("name", ["Total", "all traps", "Gesamt"])
def test_a_row_of_subtotals_is_no_trap(read, name):
    subtotals = f"1,{name},17,\n2,{name},8,4\n3,{name},10,2\n4,{name},7,6\n"
    assert read(BY_TRAP + subtotals, design=[4]) == read(BY_TRAP, design=[4])


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_a_covariate_is_not_summed_over_traps(read):
    header, *rows = BY_TRAP.splitlines()
    rainy = read(
        "\n".join([f"{header},rain", *(f"{row},{7 * row.startswith('3')}" for row in rows)]), design=[4]
    )
    assert rainy.design.covariates["rain"] == (0, 0, 7, 0) and "'rain' is the same" in rainy.doubts[0]
    long = "occasion,type,batch,count,trap,temp,species\n1,marked,pink,90,A,,a\n"
    long += "2,recaptured,pink,10,A,21,a\n2,recaptured,pink,12,B,22,b\n2,unmarked,,4,A,21,a\n"
    assert "temp" not in read(long).design.covariates
    assert "'species' differs" in " ".join(read(long).doubts)


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_a_release_before_the_catch_of_a_numbered_day(read):
    rows = "{0},introduced,pink,2000\n{0},recaptured,pink,60\n{0},unmarked,,20\n"
    rows += "{1},recaptured,pink,30\n{1},unmarked,,25\n"
    dated = read("date,type,batch,count\n" + rows.format("2024-05-01", "2024-05-02"), gap=0)
    assert read("day,type,batch,count\n" + rows.format(1, 2)) == dated


def test_several_petersen_studies_are_pointed_to_groups(read):
    with pytest.raises(lmte.DataError, match="give --groups lake"):
        read("lake,marked,caught,recaptured\nLong,300,150,45\nRound,120,80,12\n")
