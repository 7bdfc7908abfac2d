"""Any use of batch marks, from the long form, the field sheet and the matrix."""

import numpy as np
import pytest

import lmte
from lmte import BatchCounts, Protocol
from protocol_samples import LONG

SHEET = """period,occasion,marked_red,marked_blue,introduced_pink,red,blue,pink,lost_pink
1,1,30,,5000,,,,
1,2,,21,,9,,140,140
2,1,18,,,0,6,0,
"""
MATRIX = """batch,p1_1,p1_2,p2_1
marked red,30,,18
marked blue,,21,
introduced pink,5000,,
red,,9,0
blue,,,6
pink,,140,0
lost pink,,140,
"""
COUNTS = BatchCounts(
    [[30, 0, 18], [0, 21, 0], [0, 0, 0]],
    [[0, 9, 0], [0, 0, 6], [0, 140, 0]],
    [2, 1],
    introduced=[[0, 0, 0], [0, 0, 0], [5000, 0, 0]],
    lost_recaptured=[[0, 0, 0], [0, 0, 0], [0, 140, 0]],
)
M_ARRAY = "occasion,released,2,3,4,never\n1,20,8,2,1,9\n2,30,,12,3,15\n3,25,,,10,15\n"
pytestmark = pytest.mark.filterwarnings("error::lmte.LmteWarning")


@pytest.mark.parametrize("text", [LONG, SHEET, MATRIX])
def test_three_layouts_of_one_study(read, text):
    data = read(text)
    assert data == COUNTS and data.names == ("red", "blue", "pink")


def test_long_form_in_any_order_with_groups_and_a_covariate(read):
    head, *rows = LONG.split()
    lines = [f"{row},{site},{row[0]}.5" for site in "ab" for row in rows[::-1]]
    groups = read("\n".join([f"{head},group,rain", *lines]))
    assert list(groups) == ["a", "b"] and groups.design.covariates["rain"] == (1.5, 1.5, 2.5)
    merged = groups.merged()
    assert merged.recaptured[merged.names.index("pink")].tolist() == [0, 280, 0]


@pytest.mark.parametrize(
    "protocol",
    [
        Protocol("one"),
        Protocol([["a", "b"], None]),
        Protocol("none", removal=True),
        Protocol("none", introduced={1: 300, 2: {"Hot pink": 200}}, removal=True),
        Protocol(2, remarking=True),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["batch", "pooled"])
def test_a_simulated_sheet_reads_back(protocol, kind, tmp_path):
    truth = {"N": 400, "p": 0.3, "phi": 0.8, "loss": 0.1}
    data = lmte.simulate([2, 1, 2], lmte.Model("none"), truth, kind, protocol=protocol)
    lmte.write_csv(data.to_frame(), tmp_path / "sheet.csv")
    again = lmte.read(tmp_path / "sheet.csv")
    assert again == data and again.names == data.names


def test_a_column_of_colours_may_reuse_them(read):
    text = "period,colour,marked,introduced,red,blue\n1,red,9,0,,\n2,blue,7,50,4,\n3,red,5,0,2,3\n"
    expected = BatchCounts(
        [[9, 0, 5], [0, 7, 0]], [[0, 4, 2], [0, 0, 3]], [1] * 3, introduced=[[0] * 3, [0, 50, 0]]
    )
    assert read(text, design=[1] * 3) == expected
    assert read(text.replace("introduced", "rain"), design=[1] * 3).given.tolist() == [[9, 0, 5], [0, 7, 0]]


def test_one_column_of_recaptures_is_one_mark(read):
    text = "period,occasion,marked,recaptured\n1,1,9,\n1,2,7,4\n2,1,5,6\n2,2,3,8\n"
    assert read(text) == BatchCounts([[9, 7, 5, 3]], [[0, 4, 6, 8]], [2, 2])


def test_removal_is_one_option(read):
    text = "period,occasion,type,batch,count\n1,1,introduced,pink,500\n1,1,unmarked,,40\n"
    text += "2,1,recaptured,pink,14\n2,1,unmarked,,35\n"
    whole, some = read(text, removal=True), read(text, removal="recaptures")
    assert (whole.lost.tolist(), whole.unmarked.tolist()) == ([40, 35], [0, 0])
    assert (some.lost.tolist(), some.unmarked.tolist()) == ([0, 0], [40, 35])
    assert whole.lost_recaptured.tolist() == some.lost_recaptured.tolist() == [[0, 14]]
    assert whole == read(text.replace("unmarked", "lost") + "2,1,lost,pink,14\n")


@pytest.mark.parametrize(
    "text",
    [
        "period,occasion,type,batch,count\n1,1,unmarked,,90\n1,2,unmarked,,60\n1,3,unmarked,,41\n",
        "period,occasion,type,count\n1,1,lost,90\n1,2,lost,60\n1,3,lost,41\n",
        "period,occasion,caught\n1,1,90\n1,2,60\n1,3,41\n",
        "period,occasion,removed\n1,1,90\n1,2,60\n1,3,41\n",
    ],
)
def test_a_removal_study_with_no_marks(read, text):
    data = read(text, removal=True)
    assert data.lost.tolist() == [90, 60, 41] and data.n_marked == 0 and not data.unmarked.any()


def test_remarking_as_an_option_or_as_rows(read):
    text = "period,occasion,type,batch,count\n1,1,marked,red,9\n2,1,marked,blue,0\n2,1,recaptured,red,4\n"
    text += "3,1,marked,green,2\n3,1,recaptured,blue,3\n"
    data = read(text, remarking=True)
    assert data.remarked.tolist() == [[0, 0, 0], [0, 4, 0], [0, 0, 3]]
    assert data == read(text + "2,1,remarked,blue,4\n3,1,remarked,green,3\n")
    sheet = "period,occasion,marked,batch1,batch2\n1,1,9,,\n2,1,0,4,\n3,1,2,0,3\n"
    assert data == read(sheet, remarking=True)


def test_a_count_above_its_batch_needs_misread_marks(read):
    rows = "1,1,marked,red,50\n2,1,marked,blue,3\n2,1,recaptured,red,9\n3,1,recaptured,blue,5\n"
    long = "period,occasion,type,batch,count\n" + rows
    sheet = "period,occasion,marked,red,blue\n1,1,50,,\n2,1,3,9,\n3,1,0,0,5\n"
    with pytest.warns(lmte.LmteWarning, match="Row 5, .*more than the 3 .*misidentification=True"):
        data = read(long)
    with pytest.raises(lmte.DataError, match="Row 4, column 'blue'.*misread=True"):
        read(sheet)
    assert data == read(sheet, misread=True) == read(long, misread=True)
    with pytest.raises(lmte.DataError, match="more than the 3 .*misidentification=True"):
        lmte.fit(data, lmte.Model("none"))
    values = {"N": 200, "p": 0.2, "phi": 0.8, "accuracy": 0.8}
    assert np.isfinite(lmte.loglik(data, lmte.Model("none", misidentification=True), values))
    with pytest.raises(lmte.DataError, match="Row 5, .* has 54 recaptures"):
        read(long.replace("blue,5", "blue,54"))


def test_a_trial_counts_once_among_groups(read):
    head, *rows = LONG.split()
    text = "\n".join([f"{head},group", *(f"{row},{site}" for site in "ab" for row in rows)])
    groups = read(text, retention_trial=(45, 50))
    assert [own.retention_trial for own in groups.values()] == [((45, 50, 1.0),), ()]


def test_a_release_with_no_catch_is_queried(read):
    text = "period,occasion,type,batch,count\n1,1,introduced,pink,500\n2,1,recaptured,pink,14\n2,1,lost,,35\n"
    with pytest.warns(lmte.LmteWarning, match="none was caught, in period 1, occasion 1"):
        read(text)
    skipped = "".join(f"{row},{flag}\n" for row, flag in zip(text.split(), ("skipped", "yes", "", "")))
    assert read(skipped).design.skipped == ((1, 1),)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (M_ARRAY, None),
        ("released,2,3,4\n20,8,2,1\n30,0,12,3\n25,0,0,10\n", "m-array"),
        ("year,2,3,4,never recaptured\n1,8,2,1,9\n2,,12,3,15\n3,,,10,15\n", None),
        ("released,1,2,3,4,total,never\n20,,8,2,1,11,9\n30,,,12,3,15,15\n25,,,,10,10,15\n", None),
    ],
)
def test_an_m_array(read, text, kind):
    data = read(text, kind=kind, design=[1] * 4)
    assert data.recaptured[:3].tolist() == [[0, 8, 2, 1], [0, 0, 12, 3], [0, 0, 0, 10]]
    assert (data.introduced + data.remarked).diagonal()[:3].tolist() == [20, 30, 25]
    assert data.remarked.diagonal().tolist() == [0, 8, 14, 14] and data.n_marked == 0


def test_a_label_that_starts_with_never_makes_no_m_array(read):
    text = "t1,t2,never_bred\n" + "1,0,a\n1,1,b\n" * 3
    assert read(text, design=[2]).n_marked == 6


def test_an_m_array_with_losses(read):
    with pytest.warns(lmte.LmteWarning, match="Fewer animals were released than were recaptured"):
        data = read(M_ARRAY.replace("3,25,,,10,15", "3,7,,,2,5"), design=[1] * 4)
    assert data.lost_recaptured[:, 2].tolist() == [1, 6, 0, 0] and data.remarked[2, 2] == 7


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG.replace("recaptured,blue", "recaptured,teal"), {}, "Row 9, .*teal.* before any of it"),
        (LONG.replace("lost,pink,140", "lost,pink,141"), {}, "Row 6, .* fewer than the 141 lost"),
        (LONG.replace("introduced,pink", "introduced,"), {}, "Row 3, column 'batch': the cell is blank"),
        (LONG.replace("marked,blue", "marked,"), {}, "Row 4, column 'batch': the newly marked have no batch"),
        (LONG.replace("pink,5000", "pink,"), {}, "Row 3, column 'count': the cell is blank"),
        (LONG + "2,1,remarked,red,5\n", {}, "Row 10, .*5 recaptures were re-marked .* but 6 were released"),
        (LONG + "2,1,marked,blue,5\n", {"remarking": True}, "gave 2 marks"),
        (LONG, {"remarking": True, "removal": True}, "both removed and re-marked"),
        (LONG, {"removal": "yes"}, "removal='yes' is not understood"),
        (LONG, {"retention_trial": (50, 45)}, "kept 50 marks of 45"),
        (SHEET.replace("0,6,0,", ",6,0,"), {}, "Row 4, column 'red': the cell is blank"),
        (SHEET.replace("lost_pink", "lost_teal"), {}, "'lost_teal' names no batch"),
        (SHEET.replace(",blue,", ",rain,"), {}, "no counts for 'blue'"),
        (MATRIX + "teal,,,1\n", {}, "Row 9, .*'teal' is repeated, or is not understood"),
        ("period,colour,marked,red\n1,red,9,\n2,,7,4\n3,red,5,2\n", {}, "Row 3, column 'colour'.* blank"),
        (M_ARRAY.replace("1,9", "1,8"), {}, "Row 2, .*20 were released, but 11 recaptured, and 8 never"),
        (
            M_ARRAY.replace("30,,12,3,15", "30,1,12,3,14"),
            {},
            "Row 3, column '2'.* no later than their release",
        ),
        (M_ARRAY, {"removal": True, "design": [1] * 4}, r"removal= \(--removal\) was not used"),
        ("ch\n0110\n1001\n", {"removal": True}, r"removal= \(--removal\) was not used"),
    ],
)
def test_faults_are_refused_by_their_place(read, text, options, message):
    with pytest.raises(lmte.DataError, match=message):
        read(text, **options)
