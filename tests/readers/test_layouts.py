"""Every layout gives the same data, and what is ambiguous is refused by its cell."""

import io
import warnings

import pandas as pd
import pytest
from reader_samples import ANIMALS, CASES, COUNTS, DAYS, RECORDS, SHEET, SINGLE

import lmte
from lmte import BatchCounts, Design, Histories
from support import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


def test_the_two_field_sheets():
    assert lmte.read(REFERENCE / "mantella.csv") == lmte.datasets.mantella()
    reference = pd.read_json(REFERENCE / "tmb-paper-design.json", typ="series")
    assert lmte.read(REFERENCE / "paper-design.csv").to_vector().tolist() == reference["y"]


@pytest.mark.parametrize(
    ("text", "design", "expected"),
    [
        (SHEET, None, COUNTS),
        (SHEET.replace("batch1,batch2", "Red,light blue"), None, COUNTS),
        ("period,n_occasions,marked,red,blue\n1,2,15,4,\n2,2,10,9,1\n", None, COUNTS.totals()),
        ("period,marked,red,blue\n1,15,4,\n2,10,9,1\n", [2, 2], COUNTS.totals()),
        (
            "period,occasion,batch,count\n1,1,marked,10\n1,2,marked,5\n1,2,1,4\n2,1,marked,8\n2,1,1,6\n2,2,marked,2\n2,2,1,3\n2,2,2,1\n",
            None,
            COUNTS,
        ),
        ("batch,p1_1,p1_2,p2_1,p2_2\nmarked,10,5,8,2\nred,,4,6,3\nblue,,,,1\n", None, COUNTS),
        ("batch,released,1,2,3\n1,9,,4,2\n2,7,,,3\n3,5,,,\n", None, SINGLE),
        ("batch,released,2,3\n1,9,4,2\n2,7,,3\n3,5,,\n", None, SINGLE),
        ("9,4,2\n,7,3\n,,5\n", None, SINGLE),
        ("ch\n0110\n1001\n1001\n0001\n", [2, 2], ANIMALS),
        ("ch,freq\n0110,1\n1001,2\n0001,1\n1111,0\n", [2, 2], ANIMALS),
        ("tag,c11,c12,c21,c22\na,0,1,1,0\nb,1,0,0,1\nc,1,0,0,1\nd,0,0,0,1\n", None, ANIMALS),
        (
            "/* two\nlines */\n0110 1;\n1001 2; /* pair */\n0001 1;\n",
            Design.from_intervals([0, 1, 0]),
            ANIMALS,
        ),
        ("id,period,occasion\nA,1,2\nA,2,1\nB,1,1\nB,2,2\nC,1,1\nC,2,2\nD,2,2\n", None, ANIMALS),
        ("c21,c11,c22,c12\n1,0,0,1\n0,1,1,0\n0,1,1,0\n0,0,1,0\n", None, ANIMALS),
        ("ch,No. of animals\n0110,1\n1001,2\n0001,1\n", [2, 2], ANIMALS),
        ("tag,May1,May2,Jun1,Jun2\na,0,1,1,0\nb,1,0,0,1\nc,1,0,0,1\nd,0,0,0,1\n", [2, 2], ANIMALS),
        (",Period 1,,Period 2\nID,1,2,1,2\na,0,1,1,0\nb,1,0,0,1\nc,1,0,0,1\nd,0,0,0,1\n", None, ANIMALS),
        (SHEET.replace("batch1,batch2", "Recaptures\n,,,red,blue"), None, COUNTS),
        (SHEET.replace("period", "Year").replace("marked", "No. marked") + ",,25,13,1\n", None, COUNTS),
        (
            "id,period,occasion,caught\nA,1,1,1\nA,1,2,0\nB,1,1,0\nB,1,2,1\nC,1,1,0\nC,1,2,0\n",
            None,
            Histories(["10", "01"], [2]),
        ),
        (
            "id,period,fate\nA,S1,released\nB,S10,released\nA,S2,dead\n",
            None,
            Histories(["110", "001"], [1] * 3, [-1, 1]),
        ),
        (
            "period,occasion,caught,marked,red\n1,1,15,10,\n1,2,19,5,4\n",
            None,
            BatchCounts([10, 5], [[0, 4]], [2], unmarked=[5, 10]),
        ),
        ("ch,freq\n0110,-2\n1001,1\n", [2, 2], Histories(["0110", "1001"], [2, 2], [2, 1], lost=[1, 0])),
        ("ch\n0110\n2002\n4130\n", [4], lmte.TwoMarkHistories(["0110", "2002", "4130"], [4])),
        ("ch\n0.10\n1.01\n", [2, 2], Histories(["0010", "1001"], Design([2, 2], skipped=[(1, 2)]))),
    ],
)
def test_layouts(read, text, design, expected):
    assert read(text, design) == expected


def test_groups_and_covariates(read):
    data = read("ch,Sex\n0110,F\n1001,m.\n1001,M\n0001,M\n", [2, 2], groups="sex")
    assert {name: sample.n_marked for name, sample in data.items()} == {"F": 1, "M": 3}
    data = read("0110 1 0;\n1001 0 2;\n", [2, 2], groups=["male", "female"], name="a.inp")
    assert data["female"] == Histories(["1001"], [2, 2], [2])
    text = (
        "period;occasion;marked;batch1;batch2;Rain "
        "(mm)\n1;1;10;;;0,5\n1;2;5;4;;2\n2;1;8;6;;1,25\n2;2;2;3;1;0\n"
    )
    assert read(text).design.covariates == {"rain_mm": (0.5, 2, 1.25, 0)}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            SHEET.replace("8,6,", "8,,"),
            {},
            "Row 4, column 'batch1': the cell is blank where a count is possible",
        ),
        (SHEET.replace("8,6,", "8,NA,"), {}, "Row 4, column 'batch1': 'NA' stands where a count is possible"),
        (SHEET.replace("8,6,", "8,-6,"), {}, "Row 4, column 'batch1': -6 is negative"),
        (SHEET.replace("8,6,", "8,6.5,"), {}, "Row 4, column 'batch1': 6.5 is fractional"),
        (SHEET.replace("8,6,", "8,16,"), {}, "Row 4, column 'batch1': 16 recaptures, more than its 15"),
        (SHEET.replace("5,4,", "5,4,1"), {}, "Row 3, column 'batch2': 1 recaptures, before any"),
        (SHEET.replace("2,2,2", "2,1,2"), {}, "Row 5, column 'occasion': this repeats row 4"),
        (SHEET.replace(",10,", ",1.000,"), {}, "Row 2, column 'marked': .* decimals or thousands"),
        (
            SHEET.replace("2,1,8", "#REF!,1,8"),
            {},
            "Row 4, column 'period': this formula gives the error #REF!",
        ),
        (SHEET.replace("marked", "neu"), {}, "no column `marked`, for a field sheet"),
        ("id,period\nA,May\nA,July\nB,June\nB,July\n", {}, "Row 5, column 'period': .* order of the periods"),
        ("id,year,session\nA,2022,1\nA,2022,2\nB,2023,1\n", {}, "Row 4, column 'year': .* in another year"),
        ("id,period\nA,1\nunread,1\n", {}, "Row 3, column 'id': 'unread' does not identify"),
        (
            "id,period,found\nA,1,1\nA,2,0\nB,1,0\nB,2,1\n",
            {},
            "column 'found' may say which rows are captures",
        ),
        ("id,date\nA,2023-01-05\nA,13/05/2023\n", {"gap": 7}, "Row 2, column 'date': .* may have swapped"),
        (
            "0110 1 0;\n1001 0 2;\n",
            {"groups": "sex", "name": "a.inp"},
            "Row 2, column 3: .* not named as a group",
        ),
        (SHEET, {"design": [3, 1]}, r"has the occasions \[2, 2\], but the design"),
        ("ch\n110\n1001\n1\n", {}, "Row 2, column 'ch': .* dropped the leading zeros"),
        ("ch\n110\n101\n", {"design": [4]}, "dropped the leading zeros"),
        ("ch\n1.001E+17\n1001\n", {}, "Row 2, column 'ch': a spreadsheet turned this history into"),
        ("c1,c2,c3\n1,0,1\n1,,0\n0,1,1\n", {}, "Row 3, column 'c2': the cell is blank"),
        ("id,date\nA,01/05/2024\nA,02/05/2024\n", {"gap": 7}, "Row 2, column 'date': .* could be swapped"),
        (RECORDS.format(*DAYS), {}, "does not say which period"),
        ("id,period\n007,1\n7,2\n", {}, "Row 3, column 'id': .* leading zeros"),
        ("0110 1 3;\n1001 1 4;\n1001 2 4;\n", {"name": "a.inp"}, "could be groups or covariates"),
        ("0110 1;\n1001 1\n", {"name": "a.inp"}, "Row 2 does not end in a semicolon"),
        ("", {}, "no data in it"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_place(read, text, options, message):
    with pytest.raises(lmte.DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ch\n0110\n1001\n", "each is a period of its own"),
        (SHEET + "Total,,26,13,1\n", "total of 26, but its cells sum to 25"),
        ("ch,males,females\n0110,3,2\n1001,2,0\n", "If it holds frequencies"),
        ("id,ch\nA,0110\nA,1001\n", "repeats 'A'"),
        ("id,period\nA,spring\nA,autumn\n", "follow in the file's order: spring, autumn"),
        ("id,period,event\nA,1,caught\nA,2,found dead\n", "Row 3 has 'found dead'"),
        ("2019,2020,2022\n1,0,1\n0,1,1\n", "unevenly spaced"),
        ("period,occasion,marked,red,total\n1,1,10,,15\n1,2,5,4,9\n", "its counts sum to 10"),
        (
            "period,occasion,marked,red,rain\n1,1,10,,0\n1,2,5,4,0\n2,1,8,6,0\n2,2,2,3,2\n",
            r"rain \(period 2\)",
        ),
    ],
)
def test_what_is_assumed_is_said(read, text, message):
    with pytest.warns(lmte.LmteWarning, match=message):
        read(text)


def test_intervals_and_covariates_join_the_files_design(read):
    design = read(SHEET, intervals=[2.5], covariates={"rain": [3, 4]}).design
    assert design == Design([2, 2], [2.5], covariates={"rain": [3, 4]})
    wide = "id,{},{},{},{}\na,0,1,1,0\nb,1,0,0,1\n".format(*DAYS)
    assert read(wide, gap=7, time_unit=25).design == Design([2, 2], [2])
    records = read("id,period,rain,mass\nA,1,0.5,20\nB,1,0.5,22\nA,2,3,21\n")
    assert records.design.covariates == {"rain": (0.5, 3)} and records.labels.empty


def test_a_clean_file_raises_no_warning(read):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read(SHEET + "Total,,25,13,1\n") == COUNTS


@pytest.mark.parametrize(
    ("text", "design"),
    [
        ("1,2,1,2\n0,1,1,0\n1,0,0,1\n1,0,0,1\n0,0,0,1\n", None),
        ("id,d1,d2,d1,d2\na,0,1,1,0\nb,1,0,0,1\nc,1,0,0,1\nd,0,0,0,1\n", None),
        ("0110 F 1\n1001 M 2\n0001 M 1\n", [2, 2]),
        ("0110,1,F\n1001,2,M\n0001,1,M\n", [2, 2]),
        ("a7 0110\nb7 1001\nc7 1001\nd7 0001\n", [2, 2]),
        ("0,1,1,0,F\n1,0,0,1,M\n1,0,0,1,M\n0,0,0,1,F\n", [2, 2]),
        ("Tier;Fanggeschichte\na;0110\nb;1001\nc;1001\nd;0001\n", [2, 2]),
        ("id,tag,EncHist\n1,a,0110\n2,b,1001\n3,c,1001\n4,d,0001\n", [2, 2]),
        (
            "id,date,c1,c2,c3,c4\na,2024-05-02,0,1,1,0\nb,2024-05-01,1,0,0,1\nc,2024-05-01,1,0,0,1\nd,2024-06-21,0,0,0,1\n",
            [2, 2],
        ),
    ],
)
def test_histories_under_other_headings(read, text, design):
    assert read(text, design) == ANIMALS


def test_a_header_that_starts_again_survives_pandas():
    table = pd.read_csv(CASES / "histories_repeated_header.csv")
    assert lmte.read(table) == Histories(["101001", "010110", "110000", "000101"], [3, 3])


def test_an_unsure_layout_names_the_likeliest(read, noted):
    nightly = "id,period,c1,c2\nA,1,1,0\nA,2,0,1\nB,1,1,1\nB,2,1,0\n"
    with pytest.raises(lmte.DataError, match="--kind records.*--kind histories"):
        read(nightly)
    assert (
        read(nightly, kind="records", columns={"caught": None}).n_marked == 2
        and read(nightly, kind="histories").n_marked == 4
    )
    once = "id,date,adult,male\nA,2024-05-01,1,0\nB,2024-05-02,1,1\nC,2024-05-03,0,1\n"
    assert "--kind records" in noted(once)[1]
    assert read(once, gap=5) == Histories(["100", "010", "001"], [3])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SHEET, {"time_unit": 30}, "needs a date for every period"),
        (SHEET, {"columns": {"flank": "marked"}}, "a role that this layout does not have|no column `marked`"),
        (SHEET, {"columns": {"weight": "marked"}}, "cannot have the role 'weight'"),
        (SHEET, {"columns": {"marked": "new"}}, "no column 'new'"),
        (SHEET, {"surveys": pd.DataFrame({"date": DAYS})}, "no column 'id'"),
        (SHEET, {"kind": "batch", "surveys": pd.DataFrame({"date": DAYS})}, r"--surveys\) was not used"),
        ("0110 1;\n1001 2;\n", {"kind": "batch"}, "kind cannot be 'batch'"),
        ("0110 1;\n1001 2;\n", {"where": "sex=F"}, r"--where\) was not used"),
        ("0110 1;\n1001 2;\n", {"columns": {"id": "1"}}, "no covariate '1'"),
        (RECORDS.format(*DAYS), {"gap": 7, "kind": "two-mark"}, "no column 'flank'"),
        (RECORDS.format(*DAYS), {"gap": 7, "time_unit": 30, "intervals": [2]}, "not both"),
        ("id,period,date\nA,1,2024-05-01\nA,2,2024-05-03\n", {"gap": 5}, "Leave out the gap"),
    ],
)
def test_an_option_is_used_or_refused(read, text, options, message):
    with pytest.raises(lmte.DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SHEET, {"gap": 5}, r"--gap\) was not used"),
        ("ch\n0110\n1001\n", {"gap": 5}, r"--gap\) was not used"),
        ("id,period\nA,1\nA,2\n", {"gap": 5}, r"--gap\) was not used"),
        (SHEET, {"dayfirst": False}, r"--month-first\) was not used"),
        (SHEET, {"yearfirst": True}, r"--year-first\) was not used"),
        (SHEET, {"sheet": "counts"}, r"--sheet\) was not used"),
        (SHEET, {"case_sensitive": True}, r"--case-sensitive\) was not used"),
    ],
)
@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_an_option_that_cannot_change_the_data_is_ignored_with_a_warning(read, text, options, message):
    with pytest.warns(lmte.LmteWarning, match=message):
        assert read(text, **options) == read(text)


def test_rows_are_chosen_in_every_layout(read):
    header, *rows = SHEET.split()
    both = "\n".join([f"pond,{header}", *(f"{pond},{row}" for pond in (1, 2) for row in rows)])
    assert read(both.replace("2,1,1,10", "2,1,1,99"), where={"pond": 1}) == COUNTS
    wide = "male,a,b,c,d\n1,0,1,1,0\n1,1,0,0,1\n0,1,1,1,1\n1,1,0,0,1\n1,0,0,0,1\n"
    assert read(wide, [2, 2], where="male=1") == ANIMALS


def test_an_index_that_repeats_a_column():
    table = pd.read_csv(io.StringIO(RECORDS.format(*DAYS)))
    for index in ("id", ["id", "date"]):
        assert lmte.read(table.set_index(index, drop=False), gap=7) == ANIMALS
        assert lmte.read(table.set_index(index), gap=7) == ANIMALS


def test_numbers_fixed_for_each_animal_are_labels(read):
    assert read("ch;mass\n0110;12,5\n1001;NA\n0001;9\n", [4]).labels.mass.tolist() == ["12.5", "", "9"]
    records = "id,period,wing,mass\nA,1,61.0,20\nA,2,61,21\nB,1,,22\nC,1,,19\nC,2,58.5,19\n"
    assert read(records).labels.to_dict("list") == {"wing": ["61.0", "", "58.5"]}


@pytest.mark.parametrize(
    ("comment", "columns", "names"),
    [
        ("", None, ["cov1", "cov2"]),
        ("/* Covariates: Body mass (g, wet) and wing. */", None, ["body_mass", "wing"]),
        ("/* history freq mass wing */", None, ["mass", "wing"]),
        ("/* the covariates are described in the third table of our report */", None, ["cov1", "cov2"]),
        ("/* covariates = mass, wing, tail */", None, ["cov1", "cov2"]),
        ("", {"mass": "cov1"}, ["mass", "cov2"]),
        ("", {"count": "cov1", "Tag": "cov2"}, ["count", "tag"]),
    ],
)
def test_a_mark_files_covariates_are_labels(read, comment, columns, names):
    data = read(
        f"{comment}\n0110 1 12.5 60;\n1111 0 1.5 1;\n1001 -2 . 61;\n", [4], name="a.inp", columns=columns
    )
    assert data == Histories(["0110", "1001"], [4], [1, -2])
    assert data.labels.to_dict("list") == dict(zip(names, (["12.5", ""], ["60", "61"])))
