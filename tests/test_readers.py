"""Every layout, saved in every way, gives the same data; and what is ambiguous is refused by its cell."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import lmte
from lmte import BatchCounts, Design, Histories
from lmte.data import calendar_of
from lmte.readers import sources
from support import REFERENCE, VALUES

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")

COUNTS = BatchCounts([10, 5, 8, 2], [[0, 4, 6, 3], [0, 0, 0, 1]], [2, 2])
SHEET = "period,occasion,marked,batch1,batch2\n1,1,10,,\n1,2,5,4,\n2,1,8,6,\n2,2,2,3,1\n"
ANIMALS = Histories(["0110", "1001", "1001", "0001"], [2, 2])
SINGLE = BatchCounts([9, 7, 5], [[0, 4, 2], [0, 0, 3], [0, 0, 0]], [1, 1, 1])
RECORDS = "id,date\nA,{1}\nA,{2}\nB,{0}\nB,{3}\nC,{0}\nC,{3}\nD,{3}\n"
DAYS = [
    datetime.date(2024, 5, 1),
    datetime.date(2024, 5, 2),
    datetime.date(2024, 6, 20),
    datetime.date(2024, 6, 21),
]


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return lmte.read(tmp_path / name, *arguments, **options)

    return read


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


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d 07:30", "%Y%m%d"]
)
def test_capture_records_split_at_a_gap(read, spelling):
    text = RECORDS.format(*(day.strftime(spelling) for day in DAYS))
    assert read(text, gap=7) == ANIMALS
    assert read(text, gap=7, time_unit=25).design.intervals == (2.0,)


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
        (SHEET.replace("2,1,8", "#REF!,1,8"), {}, "Row 4, column 'period': '#REF!' is not a whole number"),
        (SHEET.replace("marked", "neu"), {}, "no column `marked`, for a field sheet"),
        ("id,period\nA,May\nA,July\nB,June\nB,July\n", {}, "Row 5, column 'period': .* order of the periods"),
        ("id,year,session\nA,2022,1\nA,2022,2\nB,2023,1\n", {}, "Row 4, column 'year': .* in another year"),
        ("id,period\nA,1\nunmarked,1\n", {}, "Row 3, column 'id': 'unmarked' does not identify"),
        (
            "id,period,found\nA,1,1\nA,2,0\nB,1,0\nB,2,1\n",
            {},
            "column 'found' may say which rows are captures",
        ),
        ("id,date\nA,2023-01-05\nA,13/05/2023\n", {"gap": 7}, "Row 2, column 'date': .* may have swapped"),
        ("batch,released,2,3,Never recaptured\n1,9,4,2,3\n2,7,,3,4\n", {}, "this is an m-array"),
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


def test_limits(read, tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(lmte.TooLargeError, match="limit is 100 MB"):
        lmte.read(tmp_path / "large.csv")
    with pytest.raises(lmte.TooLargeError, match="limit is 1,000"):
        read("ch\n" + "01" * 501)
    with pytest.raises(lmte.DataError, match="missing.csv: The file cannot be opened"):
        lmte.read(tmp_path / "missing.csv")


def test_workbooks(read):
    openpyxl = pytest.importorskip("openpyxl")

    def workbook(**sheets):
        book, content = openpyxl.Workbook(), io.BytesIO()
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(content)
        return content.getvalue()

    counts = [
        ["Frogs, 2024"],
        [],
        *([int(c) if c.isdigit() else c or None for c in line.split(",")] for line in SHEET.split()),
    ]
    records = [["id", "date"], *([name, DAYS[t]] for name, t in zip("AABBCCD", [1, 2, 0, 3, 0, 3, 3]))]
    assert read(workbook(notes=[["See the next sheet"]], counts=counts), name="a.xlsx") == COUNTS
    both = workbook(counts=counts, records=records)
    assert read(both, name="a.xlsx", sheet="records", gap=7) == ANIMALS
    with pytest.raises(lmte.DataError, match="several sheets"):
        read(both, name="a.xlsx")


@st.composite
def studies(draw):
    occasions = draw(st.lists(st.integers(1, 4), min_size=2, max_size=4))
    kind = draw(st.sampled_from(["batch", "pooled", "histories", "two-mark"]))
    size = draw(st.sampled_from([12, 300, {"north": 40, "süd": 60}]))
    handling = draw(st.sampled_from([{}, {"loss": 0.2}, {"marking": 0.7}]))
    if kind == "two-mark" or (kind == "histories" and "marking" in handling):
        handling = {}
    truth = VALUES | {"N": size, "both_marks": 0.4, "linked": 0.5} | handling
    data = lmte.simulate(occasions, None, truth, kind, draw(st.integers(0, 10**6)))
    assume(data.n_marked > 3)
    return data, {} if kind in ("batch", "pooled") else {"design": data.design, "kind": kind}


@given(studies())
def test_a_data_frame_round_trip(study):
    data, options = study
    assert lmte.read(data.to_frame(), **options) == data


@settings(max_examples=300)
@given(
    study=studies(),
    delimiter=st.sampled_from([",", ";", "\t"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    impossible=st.sampled_from(["", "-", "NA", "0", "n/a"]),
    case=st.sampled_from([str, str.upper, str.title]),
    pad=st.sampled_from(["{}", " {} ", '"{}"']),
    title=st.sampled_from(["", "Frog survey 2024", "Révision 3: counts"]),
    empty_rows=st.booleans(),
    total=st.booleans(),
)
def test_a_file_as_people_save_it(
    tmp_path_factory, study, delimiter, encoding, newline, impossible, case, pad, title, empty_rows, total
):
    data, options = study
    table = data.to_frame()
    rows = [[case(name) for name in table], *table.astype(object).fillna(impossible).to_numpy().tolist()]
    if total:
        rows.append(
            [
                "Total",
                *(table[name].sum() if name in ("marked", "freq") else "" for name in table.columns[1:]),
            ]
        )
    lines = [title] * bool(title) + [delimiter.join(map(pad.format, row)) for row in rows]
    between = newline + (delimiter * (table.shape[1] - 1) + newline) * empty_rows
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(between.join(lines).encode(encoding))
    assert lmte.read(path, **options) == data


@given(st.lists(st.integers(1, 3), min_size=2, max_size=4), st.integers(0, 10**6))
def test_mark_files_and_capture_records_round_trip(tmp_path_factory, occasions, seed):
    data = lmte.simulate(occasions, None, VALUES | {"N": 60, "loss": 0.1}, "histories", seed)
    path = tmp_path_factory.getbasetemp() / "saved.inp"
    path.write_text("".join(f"{ch} {freq};\n" for ch, freq in data.to_frame().to_numpy()))
    assert lmte.read(path, occasions) == data
    rows = [
        (
            f"T{i}",
            *calendar_of(data.design).pairs[t],
            "yes" if data.lost[i] and not data.matrix[i, t + 1 :].any() else "",
        )
        for i, t in np.argwhere(data.matrix)
    ]
    shuffled = pd.DataFrame(rows, columns=["tag", "period", "occasion", "died"]).sample(
        frac=1, random_state=1
    )
    assert lmte.read(shuffled, occasions) == data


@settings(max_examples=400)
@given(
    text=st.sampled_from(
        [SHEET, RECORDS.format(*DAYS), "ch,freq\n0110,1\n1001,2\n", "9,4,2\n,7,3\n,,5\n", "01 1;\n10 2;\n"]
    ),
    edits=st.lists(
        st.tuples(st.integers(0, 120), st.integers(0, 6), st.text('0129,;.-"\n xé/', max_size=3)), max_size=4
    ),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, text, edits):
    for place, length, insert in edits:
        text = text[: place % (len(text) + 1)] + insert + text[place % (len(text) + 1) + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(text.encode())
    try:
        assert lmte.read(path, gap=7).design.n_occasions > 0
    except (lmte.DataError, lmte.TooLargeError) as error:
        assert str(error).startswith(str(path))
