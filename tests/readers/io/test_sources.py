"""Encodings, quotation marks, workbooks and the limits on a file."""

import io
import re
import struct
import sys
import zipfile

import pandas as pd
import pytest
from reader_samples import ANIMALS, CASES, COUNTS, DAYS, RECORDS, SHEET, typed, workbook

import lmte
from lmte import Design, Histories
from lmte.readers.io import delimited, limits

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


def test_a_stray_byte_spoils_one_cell(noted):
    text = "ch,site,notes\n0110,Süd,\n1001,Süd,caf@\n0001,Île,\n".encode().replace(b"@", b"\xe9")
    for content in (text, b"\xef\xbb\xbf" + text):
        data, warned = noted(content, [4], groups="site")
        assert list(data) == ["Süd", "Île"] and "1 byte(s), the first in row 3" in warned


def test_a_code_page(noted):
    text = "ch,site\n0110,Süd\n1001,Łąka\n"
    assert list(noted(text.encode("cp1250"), [4], groups="site", encoding="cp1250")[0]) == ["Süd", "Łąka"]
    data, warned = noted(text.encode("cp1250"), [4], groups="site")
    assert "Süd" in data and "Windows-1252" in warned


@pytest.mark.parametrize(
    "text",
    [
        'id,period,occasion\nB,1,1\nC,","\nA,",2\nA,2,1\nB,",2\nC,","\nD,","\n',
        'period;occasion;id\n1;1;B\n";";C\n";2;A\n2;1;"\n";2;B\n";";C\n";";D\n',
        "id,period,occasion\nB,1,1\nC,〃,ditto\nA,1,2\nA,2,1\nB,2,2\nC,2,2\nD,2,2\n",
        'id,period,occasion\nB,1,1\nC,"""",""""\nA,1,2\nA,2,1\nB,2,2\nC,2,2\nD,2,2\n',
    ],
)
def test_a_ditto_mark_repeats_the_value_above(noted, text):
    data, warned = noted(text)
    assert data == ANIMALS and "ditto mark" in warned


def test_quoted_text_may_span_lines(read):
    text = 'ch,notes\n0110,"\nthin"\n1001,"one,\ntwo"\n1001,","\n0001,"said ""no"",\n"\n'
    assert read(text, [2, 2]) == ANIMALS
    assert read(RECORDS.format(*DAYS).replace("id,", '"Tag\nnumber",'), gap=7) == ANIMALS


def test_numbers_in_other_dress(read, noted):
    text = "period;marked;red;effort\n1;１０;;1 200,5\n2;5;4;０,５\n"
    assert read(text).design.covariates == {"effort": (1200.5, 0.5)}
    assert "Row 3, column 'mass': '#DIV/0!' is not" in noted("ch,mass\n01,1.5\n11,#DIV/0!\n10,2\n")[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'id,period,notes\na,1,"big one\nb,1,\nc,2,tail 2"\na,2,\n',
            "Row 2 opens a quotation mark that runs to row 4",
        ),
        ('id,period,notes\na,1,"big one\nb,1,\n', "Row 2 opens a quotation mark that is never closed"),
        ('id,period\na,"\nb,1\n', "Row 2, column 'period': this ditto mark has no value above"),
    ],
)
def test_no_row_is_swallowed(read, text, message):
    with pytest.raises(lmte.DataError, match=message):
        read(text)


def test_a_row_of_data_is_not_taken_for_the_header(read):
    text = "id,date,again,status\nA,2024-05-01,N,released\nB,2024-05-01,N,dead\nA,2024-05-02,Y,released\n"
    assert read(text, gap=5) == Histories(
        ["11", "10"], Design([2], covariates={"again": ["N", "Y"]}), [1, -1]
    )


def test_sheets_of_a_workbook(read):
    counts = [["Frogs, 2024"], [], *typed(SHEET)]
    records = [["id", "date"], *([name, DAYS[t]] for name, t in zip("AABBCCD", [1, 2, 0, 3, 0, 3, 3]))]
    assert read(workbook(notes=[["See the next sheet"]], counts=counts), name="a.xlsx") == COUNTS
    both = workbook(counts=counts, records=records)
    assert read(both, name="a.xlsx", sheet="records", gap=7) == ANIMALS
    with pytest.raises(lmte.DataError, match="several sheets"):
        read(both, name="a.xlsx")


def merging(*ranges):
    return lambda page: [page.merge_cells(cells) for cells in ranges]


def test_merged_cells(read):
    rows = typed("period,occasion,id\n1,1,B\n,,C\n,2,A\n2,1,\n,2,B\n,,C\n,,D")
    assert (
        read(workbook(merging("A2:A4", "B2:B3", "C4:C5", "A5:A8", "B6:B8"), a=rows), name="a.xlsx") == ANIMALS
    )
    rows = typed("id,P1,,P2,\n,1,2,1,2\na,0,1,1,0\nb,1,0,,1\nc,1,0,0,1\nd,0,,,1")
    assert (
        read(workbook(merging("A1:A2", "B1:C1", "D1:E1", "C4:D4", "B6:D6"), a=rows), name="a.xlsx") == ANIMALS
    )
    with pytest.raises(lmte.DataError, match="Row 3, column 'marked': one count, 10, stands in merged cells"):
        read(workbook(merging("C2:C3"), a=typed(SHEET)), name="a.xlsx")


def test_hidden_columns_are_mentioned(noted):
    data, warned = noted(
        workbook(lambda page: page.column_dimensions.group("D", "E", hidden=True), a=typed(SHEET)),
        name="a.xlsx",
    )
    assert data == COUNTS and "Column D, E is hidden" in warned


def rewritten(content, *changes):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            text = old.read(name)
            for pattern, replacement in changes:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return result.getvalue()


def test_formulas_count_only_once_calculated(read):
    empty, pending = rb"</f><v ?/>|</f><v></v>", rb' fullCalcOnLoad="1"'
    content = workbook(a=typed(SHEET.replace("8,6,", "8,=2*3,")))
    assert read(rewritten(content, (empty, b"</f><v>6</v>")), name="a.xlsx") == COUNTS
    assert (
        read(rewritten(content, (empty, b"</f><v>0</v>"), (pending, b"")), name="a.xlsx").recaptured[0, 2]
        == 0
    )
    lost = workbook(a=typed("period,occasion,marked,red,lost\n1,1,10,,=1+1\n1,2,5,4,0"))
    for unknown in (content, rewritten(content, (empty, b"</f><v>0</v>")), lost):
        with pytest.raises(lmte.DataError, match="never calculated"):
            read(unknown, name="a.xlsx")
    assert read(workbook(a=typed(SHEET + "Total,,=SUM(C2:C5)")), name="a.xlsx") == COUNTS


def ods(rows):
    """An OpenDocument spreadsheet with these rows of XML."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "manifest")
    )
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {spaces}/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="a">'
            f"{rows}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return content.getvalue()


def ods_row(cells, row="", last=""):
    attributes = [""] * (len(cells) - 1) + [last]
    cell = '<table:table-cell office:value-type="string" {}><text:p>{}</text:p></table:table-cell>'
    return f"<table:table-row {row}>{''.join(map(cell.format, attributes, cells))}</table:table-row>"


def test_an_opendocument_spreadsheet(noted):
    pytest.importorskip("python_calamine")
    rows = ods_row(["ch", "dead"]) + ods_row(["0110", "yes"], last='table:number-rows-spanned="2"')
    rows += ods_row(["1001"]) + ods_row(["0001", "no"], row='table:visibility="collapse"')
    data, warned = noted(ods(rows), [2, 2], name="a.ods")
    assert data == Histories(["0110", "1001", "0001"], [2, 2], [-1, -1, 1]) and "Row 4 is hidden" in warned
    with pytest.raises(lmte.TooLargeError, match="cells"):
        noted(
            ods(
                ods_row(["1"], 'table:number-rows-repeated="1000000"', 'table:number-columns-repeated="999"')
            ),
            name="a.ods",
        )


def test_an_old_excel_workbook(noted):
    pytest.importorskip("python_calamine")
    data, warned = noted((CASES / "merged_lost.xls").read_bytes(), name="a.xls")
    assert data == lmte.read(CASES / "merged_lost.xlsx") and "which rows are hidden" in warned


def xlsb(rows):
    """A binary workbook of texts and numbers, in which None is the error #REF!."""

    def record(kind, body=b""):
        return (
            (bytes([kind]) if kind < 128 else bytes([kind % 128 + 128, kind // 128]))
            + bytes([len(body)])
            + body
        )

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)) + record(145)
    for i, row in enumerate(rows):
        sheet += record(0, struct.pack("<I13x", i))
        for j, value in enumerate(row):
            kind, body = (3, b"\x17") if value is None else (6, wide(str(value)))
            sheet += record(kind, struct.pack("<II", j, 0) + body)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        book = record(156, bytes(8) + wide("rId1") + wide("captures")) + record(144) + record(132)
        archive.writestr("xl/workbook.bin", book)
        link = '<Relationship Id="rId1" Type="worksheet" Target="worksheets/sheet1.bin"/>'
        archive.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{link}</Relationships>")
        archive.writestr("xl/worksheets/sheet1.bin", sheet + record(146))
        kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"
        archive.writestr(
            "_rels/.rels",
            f'<Relationships><Relationship Id="r" Type="{kind}" Target="xl/workbook.bin"/></Relationships>',
        )
    return content.getvalue()


@pytest.mark.parametrize("form", ["xlsx", "xls", "xlsb", "ods"])
def test_an_error_cell_is_refused_in_every_kind_of_workbook(read, form):
    pytest.importorskip("python_calamine"), pytest.importorskip("xlrd")
    rows = [["id", "period", "occasion", "lost"], ["A", 1, 1, 0], ["B", 1, 1, 0], ["A", 1, 2, "#REF!"]]
    space = 'xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    error = f'office:string-value="" {space} calcext:value-type="error"'
    content = {
        "xlsx": lambda: workbook(captures=rows),
        "xls": (CASES / "error_lost.xls").read_bytes,
        "xlsb": lambda: xlsb([*rows[:3], ["A", 1, 2, None]]),
        "ods": lambda: ods("".join(map(ods_row, rows[:3])) + ods_row(rows[3], last=error)),
    }[form]()
    with pytest.raises(lmte.DataError, match="Row 4, column 'lost': this formula gives the error #REF!"):
        read(content, name=f"a.{form}")


def test_without_xlrd_an_old_workbook_is_read_with_a_warning(noted, monkeypatch):
    pytest.importorskip("python_calamine")
    monkeypatch.setitem(sys.modules, "xlrd", None)
    assert "pip install xlrd" in noted((CASES / "error_lost.xls").read_bytes(), name="a.xls")[1]


@pytest.mark.parametrize(
    "text",
    [
        "id,period,occasion\nA,1,1\nB,1,1,check the boat\nA,1,2\n",
        "id,period,occasion\nA,1,1,,,17\nB,1,1\nA,1,2\n,,,,sum of the above\n",
        "id,period,occasion,notes\nA,1,1,wet, cold\nB,1,1,\nA,1,2,\n",
        'id,notes,period,occasion\nA,""X" on the sheet, not explained",1,1\nB,,1,1\nA,,1,2\n',
        "id,period,occasion,mass\n,,,g\nA,1,1,20\nB,1,1,21\nA,1,2,20\n",
        "id,period,occasion\n,-,-\nA,1,1\nB,1,1\nA,1,2\n",
        "id,period,occasion,mass\ntext,no.,(1 to 2),[g]\nA,1,1,20\nB,1,1,21\nA,1,2,20\n",
        "id,date,mass\n-,yyyy-mm-dd,g\nA,2024-05-01,20\nB,2024-05-01,21\nA,2024-05-02,20\n",
    ],
)
def test_what_is_written_around_a_table(noted, text):
    assert noted(text, [2]) == (Histories(["11", "10"], [2]), "")


@pytest.mark.parametrize(
    "text",
    [
        "id,period,occasion\nA,1,1\nB,,1,1\nA,1,2\n",
        "id,period,sex\nA,1,F\nB,1,,M\nA,2,F\n",
        "ch,sex\n11,F,,3\n10,F,,4\n",
    ],
)
def test_a_value_with_no_heading_is_no_note(read, text):
    with pytest.raises(lmte.DataError, match="header has no name for it"):
        read(text)


def test_limits_on_bytes_and_occasions(read, tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(lmte.TooLargeError, match="limit is 100 MB"):
        lmte.read(tmp_path / "large.csv")
    with pytest.raises(lmte.TooLargeError, match="limit is 1,000"):
        read("ch\n" + "01" * 501)
    with pytest.raises(lmte.DataError, match="missing.csv: The file cannot be opened"):
        lmte.read(tmp_path / "missing.csv")


@pytest.mark.parametrize(("limit", "most", "what"), [("MAX_CELLS", 20, "cells"), ("MAX_ROWS", 3, "rows")])
def test_limits_on_cells_and_rows(read, monkeypatch, limit, most, what):
    monkeypatch.setattr(limits, limit, most)
    table = pd.read_csv(io.StringIO(SHEET.replace("\n", ",1\n")))
    for attempt in (
        lambda: read(SHEET),
        lambda: read(workbook(a=typed(SHEET))),
        lambda: lmte.read(table),
        lambda: read("01 1;\n" * 25),
    ):
        with pytest.raises(lmte.TooLargeError, match=f"limit of {most} {what}"):
            attempt()


def test_one_long_column_is_refused_before_it_is_split(read, monkeypatch):
    monkeypatch.setattr(delimited, "_split", lambda *_: pytest.fail("the rows were built"))
    with pytest.raises(lmte.TooLargeError, match="limit of 5,000,000 rows"):
        read("ch\n" + "1\n" * limits.MAX_ROWS)


def test_the_limit_on_columns(read):
    with pytest.raises(lmte.TooLargeError, match="limit of 5,000 columns"):
        read("ch" + ",x" * limits.MAX_COLUMNS + "\n0110\n1001\n")
