"""Several files or sheets are read as one study."""

import pytest
from reader_samples import ANIMALS, COUNTS, SHEET, typed, workbook

import lmte
from lmte import BatchCounts, DataError, Design, Histories

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
VISITS = ["tag,sex\nB,F\nC,M\n", "sex,tag\nF,A\n", "tag\nA\n", "tag,sex\nB,F\nC,M\nD,M\n"]


@pytest.fixture
def files(saved):
    return lambda **texts: [saved(text, f"{name}.csv") for name, text in texts.items()]


def test_a_sheet_for_each_visit(read):
    book = workbook(
        about=[["Counted at the pond"]], **{f"v{t}": typed(text) for t, text in enumerate(VISITS)}
    )
    data = read(book, [2, 2], name="a.xlsx", sheet="all")
    assert data == ANIMALS and data.labels["sex"].tolist() == list("FMFM")
    assert "in this order: v0, v1, v2, v3" in " ".join(data.doubts)
    assert read(book, [2], name="a.xlsx", sheet=["v0", "v3"]) == Histories(["11", "11", "01"], [2])


def test_files_are_ordered_by_their_numbers_or_their_dates(files):
    numbered = dict(zip(["v1", "v2", "v10", "v11"], VISITS))
    assert lmte.read(files(**dict(sorted(numbered.items()))), [2, 2]) == ANIMALS
    dated = dict(zip(["2024-05-01", "2024-05-02", "2024-06-20", "2024-06-21"], VISITS))
    assert lmte.read(files(**dated)[::-1], gap=3) == ANIMALS


def test_a_file_for_each_period_or_place(files):
    both = files(may="id,occasion\nB,1\nC,1\nA,2\n", june="id,occasion\nA,1\nB,2\nC,2\nD,2\n")
    assert lmte.read(both) == ANIMALS
    ponds = files(east="id,occasion\nB,1\nC,1\nA,2\n", west="id,occasion\nE,1\nE,2\n")
    assert lmte.read(ponds, [2], groups="source")["west"] == Histories(["11"], [2])
    header, *rows = SHEET.split()
    first = "period,occasion,marked,batch1\n1,1,10,\n1,2,5,4\n"
    assert lmte.read(files(a=first, b="\n".join([header, *rows[2:]]))) == COUNTS


def test_tagging_in_one_file_and_recaptures_in_another(files):
    tagged = "Tag,Date tagged,sex\nB,2024-05-01,F\nC,2024-05-01,M\nA,2024-05-02,F\nD,2024-06-21,M\n"
    again = "recapture date,PIT tag\n2024-06-20,A\n2024-06-21,B\n2024-06-21,C\n"
    assert lmte.read(files(tagged=tagged, again=again), gap=3) == ANIMALS


INTRODUCED = BatchCounts(
    [[0, 0, 0]],
    [[0, 51, 17]],
    Design([1, 1, 1], skipped=[(1, 1)]),
    lost=[0, 23, 20],
    introduced=[[4000, 0, 0]],
    removal=True,
)


@pytest.mark.parametrize(
    "releases",
    [
        "date,colour,introduced\n2031-05-01,pink,4000\n",
        "date,type,batch,count\n2031-05-01,introduced,pink,4000\n",
    ],
)
@pytest.mark.parametrize(
    "catches",
    [
        "date,pink,unmarked\n2031-05-02,51,23\n2031-05-03,17,20\n",
        "date,recaptured,unmarked\n2031-05-02,51,23\n2031-05-03,17,20\n",
        "date,colour,count\n2031-05-02,pink,51\n2031-05-02,unmarked,23\n2031-05-03,pink,17\n2031-05-03,unmarked,20\n",
        "date,trap,pink,unmarked\n2031-05-02,a,30,9\n2031-05-02,b,21,14\n2031-05-03,a,17,20\n",
    ],
)
def test_releases_in_one_file_and_catches_in_another(files, releases, catches):
    assert lmte.read(files(releases=releases, catches=catches), gap=0, removal=True) == INTRODUCED


def test_counts_that_nothing_explains(files):
    releases, catches = "date,colour,count\n2031-05-01,pink,40\n", "date,colour,count\n2031-05-02,pink,5\n"
    data = lmte.read(files(releases=releases, catches=catches), gap=0)
    assert data.marked.tolist() == [40, 0] and "brought in from elsewhere" in " ".join(data.doubts)
    with pytest.raises(DataError, match="Nothing says what column 'count' of b counts"):
        lmte.read(files(releases=releases, b=catches), gap=0)
    with pytest.raises(DataError, match="b has no counts"):
        lmte.read(files(releases=releases, b="date,rain\n2031-05-02,5\n"), gap=0)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"a": "id,period\nA,1\nB,1\n", "b": "id,period\nA,2\nB,x\n"}, "Row 3 of b, column 'period'"),
        ({"a": "id,period\nA,1\n", "b": "id,period\n"}, "In b: There is a header, but no rows"),
        ({"a": "ch\n0110\n", "b": "0110\n1001\n"}, "no header in b"),
        ({"a": "0110 1;\n1001 2;\n", "b": "0111 1;\n1001 2;\n"}, "MARK file cannot be read together"),
    ],
)
def test_an_error_names_its_table(files, texts, message):
    with pytest.raises(DataError, match=message):
        lmte.read(files(**texts))


def test_a_file_is_not_counted_twice(files):
    with pytest.raises(DataError, match="a is given twice"):
        lmte.read(files(a="ch\n0110\n") * 2)


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_counts_under_longer_or_unknown_headings(tmp_path):
    (releases := tmp_path / "releases.csv").write_text("occasion,colour,marked\n1,pink,100\n2,blue,80\n")
    (catches := tmp_path / "catches.csv").write_text(
        "occasion,pink recaptures,blue dust,wild\n2,30,,16\n3,12,27,11\n"
    )
    counts = lmte.read([releases, catches])
    assert counts.recaptured.sum() == 69 and "'wild' was not taken to count" in " ".join(counts.doubts)


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_visits_named_by_day_and_month_keep_their_order(tmp_path):
    visits = {"280524": "A1,2024\nA2,2024", "300524": "A2,2024\nA3,2024", "010624": "A3,2024\nA4,2024"}
    for name, rows in visits.items():
        (tmp_path / f"{name}.csv").write_text(f"tag,year\n{rows}\n")
    histories = lmte.read([tmp_path / f"{name}.csv" for name in visits])
    assert sorted(histories.to_frame()["ch"]) == ["001", "011", "100", "110"]


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_a_capture_of_a_male_is_no_row_of_units(tmp_path):
    (tmp_path / "visit1.csv").write_text("tag,sex\nA121,F\nA122,M\nTotal,2\n")
    (tmp_path / "visit2.csv").write_text("tag,sex\nA121,F\nA123,F\n")
    assert lmte.read([tmp_path / "visit1.csv", tmp_path / "visit2.csv"]).n_marked == 3
