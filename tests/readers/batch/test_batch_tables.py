"""Field sheets, long form and Schnabel tables under other headings and in other orders."""

import pandas as pd
import pytest
from reader_samples import COUNTS, SHEET

import lmte
from lmte import BatchCounts, Design

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


THREE = BatchCounts([9, 7, 5, 4], [[0, 4, 2, 1], [0, 0, 3, 2], [0, 0, 0, 1], [0, 0, 0, 0]], [1] * 4)


@pytest.mark.parametrize(
    "header",
    [
        "Trapping session,Night,No. of fish newly marked,red,blue",
        "primary_period,secondary_period,n_marked,red,blue",
        "Periode,Termin,Neu markiert,rot,blau",
        "Year,Sampling occasion,New tags,red,blue",
    ],
)
def test_a_sheet_under_its_own_headings(read, header):
    assert read(header + SHEET[SHEET.index("\n") :]) == COUNTS


@pytest.mark.parametrize("batches", ["red,blue,green", "batch1,batch2,batch3"])
def test_a_sum_of_recaptures_does_not_hide_the_batches(read, batches):
    rows = "1,9,9,,,,0\n2,11,7,4,,,4\n3,10,5,2,3,,5\n4,8,4,1,2,1,4\n"
    data = read(f"period,caught,marked,{batches},recaptures\n{rows}")
    assert data.design.occasions == (1, 1, 1, 1) and (data.recaptured == THREE.recaptured).all()


def test_a_sheet_with_named_roles(read):
    text = "k,j,x,red,blue" + SHEET[SHEET.index("\n") :]
    assert read(text, columns={"period": "k", "occasion": 2, "Newly marked": "X"}) == COUNTS


def test_a_sheet_whose_rows_have_an_id(read):
    assert read("\n".join(f"{i or 'id'},{row}" for i, row in enumerate(SHEET.split()))) == COUNTS


@pytest.mark.parametrize(
    "text",
    [
        "period,marked,green,red,blue\n1,9,,,\n2,7,,4,\n3,5,,2,3\n4,4,1,1,2\n",
        "period,marked,blue,green,red\n1,9,0,0,0\n2,7,0,0,4\n3,5,3,0,2\n4,4,2,1,1\n",
        "period,colour,marked,green,blue,red\n1,red,9,0,0,0\n2,blue,7,0,0,4\n3,green,5,0,3,2\n4,,4,1,2,1\n",
        "period,type,colour,n\n2,Marked,blue,7\n3,Recaps,blue,3\n4,Recaps,blue,2\n3,Marked,green,5\n4,Recaps,green,1\n4,Marked,pink,4\n1,Marked,red,9\n2,Recaps,red,4\n3,Recaps,red,2\n4,Recaps,red,1\n",
    ],
)
def test_the_order_of_colours_comes_from_the_sheet(read, text):
    data = read(text)
    assert data == THREE and data.names[:3] == ("red", "blue", "green")


def test_an_order_that_the_counts_leave_open(noted):
    text = "period,{}marked,green,blue,red\n1,{}9,0,0,0\n2,{}7,0,0,4\n3,{}5,0,0,2\n4,{}4,1,2,1\n"
    assert "The batches are red (period 1)" in noted(text.format(*[""] * 5))[1]
    assert noted(text.format("colour,", "red,", "blue,", "green,", ","))[0].names[:3] == (
        "red",
        "blue",
        "green",
    )


def test_long_form_keeps_losses_apart(read):
    text = "period,type,batch,count\n1,marked,1,9\n1,lost,,3\n2,marked,2,7\n2,recaptured,1,4\n2,dead,1,2\n"
    assert read(text) == BatchCounts(
        [9, 7], [[0, 4], [0, 0]], [1, 1], lost=[3, 0], lost_recaptured=[[0, 2], [0, 0]]
    )


SCHNABEL = BatchCounts([30, 22, 23, 16], [[0, 6, 12, 15]], [4])
ROWS = {
    "caught": [30, 28, 35, 31],
    "again": ["", 6, 12, 15],
    "new": [30, 22, 23, 16],
    "before": [0, 30, 52, 75],
    "after": [30, 52, 75, 91],
    "t": [1, 2, 3, 4],
    "date": [f"2024-05-0{day}" for day in (1, 2, 4, 7)],
}


@pytest.mark.parametrize(
    "columns",
    [
        {"Day": "t", "Catch": "caught", "Recaps": "again", "Marks returned": "caught"},
        {"Recaptures": "again", "Total caught": "caught"},
        {"Date": "date", "No. caught": "caught", "No. recaptured": "again", "Newly marked": "new"},
        {"session": "t", "caught": "caught", "recaptured": "again", "released": "caught"},
        {"sample": "t", "caught": "caught", "recaptures": "again", "marked": "before"},
        {"sample": "t", "caught": "caught", "recaptures": "again", "Marked at large": "after"},
        {"occasion": "t", "marked": "new", "recaptures": "again"},
        {"occasion": "t", "unmarked": "new", "recaps": "again"},
        {"t": "t", "n": "caught", "m": "again", "R": "caught"},
        {"t": "t", "Ct": "caught", "Rt": "again", "Mt": "before"},
        {"Termin": "t", "Gefangen": "caught", "Wiederfänge": "again"},
    ],
)
def test_schnabel_tables(columns):
    assert lmte.read(pd.DataFrame({title: ROWS[name] for title, name in columns.items()})) == SCHNABEL


def test_a_schnabel_table_with_losses_effort_and_groups(read):
    text = "pond,caught,recaps,marked,dead,effort\na,30,0,28,1,2\na,28,6,22,0,3\nb,5,0,5,0,1\nb,6,2,4,0,1\n"
    design = Design([2], covariates={"effort": [2, 3]})
    assert read(text, groups="pond")["a"] == BatchCounts(
        [28, 22], [[0, 6]], design, unmarked=[1, 0], lost=[1, 0]
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("30,0,30\n5,6,5\n", "Row 3, column 'recaps': 6 recaptures, of 5"),
        ("30,0,30\n8,6,9\n", "Row 3, column 'returned'"),
    ],
)
def test_an_impossible_schnabel_table(read, rows, message):
    with pytest.raises(lmte.DataError, match=message):
        read("caught,recaps,returned\n" + rows)
