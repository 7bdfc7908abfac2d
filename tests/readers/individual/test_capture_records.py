"""Capture records: the roles of their columns, their tags, fates and flanks, and the choice of rows."""

import pandas as pd
import pytest
from reader_samples import ANIMALS, DAYS

import lmte
from lmte import Histories, TwoMarkHistories
from lmte.readers import understand

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


def records(header, row="{tag},{day}", tags="AABBCCD"):
    """The captures of ANIMALS, with a row made from each tag, day and row number."""
    days = [DAYS[t] for t in (1, 2, 0, 3, 0, 3, 3)]
    return "\n".join(
        [
            header,
            *(
                row.format(tag=tag, day=day, i=i, odd=i % 2)
                for i, (tag, day) in enumerate(zip(tags, days), start=1)
            ),
        ]
    )


@pytest.mark.parametrize(
    ("header", "row", "identity", "date"),
    [
        ("Ear tag no.,Date caught", "{tag},{day}", "Ear tag no.", "Date caught"),
        (
            "uid,plotID,setDate,collectDate,tagID,replacedTag,identifiedDate",
            "x{i},P1,2024-04-30,{day},{tag},,2025-01-01",
            "tagID",
            "collectDate",
        ),
        ("ID,PITtag,Captured", "{i},{tag},{day}", "PITtag", "Captured"),
        ("id,tag,date", "{i},{tag},{day}", "tag", "date"),
        (
            "Date and Time (UTC),Receiver,Transmitter,Transmitter Serial",
            "{day} 03:12:{i}0,VR2W-1,A69-{tag},7{tag}",
            "Transmitter",
            "Date and Time (UTC)",
        ),
        ("Tag;Ringnummer;Geschlecht", "{day:%d.%m.%Y};{tag};m", "Ringnummer", "Tag"),
        ("Fecha;Individuo;Peso", "{day:%d/%m/%Y};{tag};1{i},5", "Individuo", "Fecha"),
        ("päivä,yksilö,paino", "{day},{tag},1{i}.5", "yksilö", "päivä"),
        ("when,NewtID,observerID,Recaps", "{day},{tag},kim,{odd}", "NewtID", "when"),
        ("tag,date of birth,survey day,q1,q2,q3", "{tag},2020-01-01,{day},{odd},1,0", "tag", "survey day"),
        ("Ring,Day,Colour,Count,Type,Marked", "{tag},{day:%Y%m%d},red,1,net,{odd}", "Ring", "Day"),
        ("", "{tag},{day},F", "1", "2"),
    ],
)
def test_roles_from_words_and_content(saved, header, row, identity, date):
    data, notes = understand(saved(records(header, row)), gap=7)
    assert (data.matrix == ANIMALS.matrix).all() and data.design.occasions == (2, 2)
    assert notes.roles == {"id": identity, "date": date}


def test_a_role_that_is_not_plain_is_asked_for(read):
    text = records("date,x,length", "{day},{tag},{i}", [11, 11, 12, 12, 13, 13, 14])
    with pytest.raises(lmte.DataError, match="likeliest is --column id=x"):
        read(text, gap=7)
    assert read(text, gap=7, columns={"id": "x"}) == ANIMALS
    text = records("left tag,right tag,date", "{tag},R{odd},{day}")
    with pytest.raises(lmte.DataError, match="--column 'id=left tag' or --column 'id=right tag'"):
        read(text, gap=7)
    assert read(text, gap=7, columns={"id": "left tag"}) == ANIMALS


def test_flags_beside_tags_under_an_unknown_heading(read, noted):
    text = records("date,x,adult,male", "{day},{tag},1,{odd}", [11, 11, 12, 12, 13, 13, 14])
    assert "--column id=x" in noted(text)[1]
    with pytest.raises(lmte.DataError, match="likeliest is --column id=x"):
        read(text, gap=7)
    assert (read(text.replace("x", "fish"), gap=7).matrix == ANIMALS.matrix).all()


def test_months_as_periods(read):
    text = "Month,Night,Tag\nMay,1,B\nMay,1,C\nMay,2,A\nJune,1,A\nJune,2,B\nJune,2,C\nJune,2,D\n"
    assert read(text) == ANIMALS


def test_a_role_can_be_taken_away(read):
    text = records("id,date,season", "{tag},{day},{odd}")
    with pytest.raises(lmte.DataError, match="--column period=none"):
        read(text)
    assert read(text, gap=7, columns={"period": None}) == ANIMALS


@pytest.mark.parametrize(
    "tags",
    [
        ["9,85121E+14"] * 7,
        [985121000000000] * 4 + [985120000000000] * 3,
        [f"9851210001234{n}00" for n in (11, 11, 22, 22, 33, 33, 44)],
    ],
)
def test_rounded_tags_are_refused(read, tags):
    with pytest.raises(lmte.DataError, match="Row 2, column 'id': .*spreadsheet .*rounded"):
        read(records("id;date", "{tag};{day}", tags), gap=7)


def test_tags_too_long_for_a_float_are_refused():
    table = pd.DataFrame({"id": [98512100012345671.0, 98512100012345672.0], "period": [1, 2]})
    with pytest.raises(lmte.DataError, match="rounded"):
        lmte.read(table)


def test_spellings_of_tags_raise_one_warning():
    table = pd.DataFrame(
        {"id": [f"{letter}{n}" for letter in "aA" for n in range(300)], "period": [1] * 300 + [2] * 300}
    )
    data, notes = understand(table)
    assert data.n_marked == 300 and len(notes.assumptions) == 1 and "299 other" in notes.assumptions[0]


@pytest.mark.parametrize(
    ("heading", "kept", "lost"),
    [
        ("fate", "Released alive", "Found dead in trap"),
        ("fate", "R", "D"),
        ("Fate", "processed", "not released"),
        ("Status", "escaped", "euthanized"),
        ("Zustand", "lebend", "tot"),
        ("Died in trap?", "nein", "ja"),
    ],
)
def test_fates(read, heading, kept, lost):
    assert read(f"id,period,{heading}\nA,1,{kept}\nB,1,\nA,2,{lost}\n") == Histories(
        ["11", "10"], [1, 1], [-1, 1]
    )


@pytest.mark.parametrize("fate", ["injured", "not dead", "tag lost"])
def test_a_doubtful_fate_is_refused(read, fate):
    text = f"id,period,fate\nA,1,{fate}\nA,2,\n"
    with pytest.raises(lmte.DataError, match="Row 2, column 'fate'.* --column lost=none"):
        read(text)
    assert read(text, columns={"lost": None}).n_marked == 1


def test_a_dead_animal_does_not_come_back(read):
    with pytest.raises(lmte.DataError, match="Row 2, column 'fate'.* caught again later.* --where 'id!=A'"):
        read("id,period,fate\nA,1,dead\nA,2,dead\nB,1,\n")
    reused = read("id,period,fate\nA,1,dead\nA,2,dead\nB,1,\nB,2,dead\n")
    assert reused == Histories(["10", "01", "11"], [1, 1], [-1, -1, -1])


def test_rows_with_no_tag(read):
    text = (
        "id,period,sex,fate,count,trap\nA,1,F,,1,\nunmarked,1,F,,3,\nNA,2,M,dead,2,\nB,2,M,,1,\nno "
        "tag,2,M,,,\n,3,,,,set and empty\n"
    )
    assert read(text) == Histories(["100", "010", "010"], [1] * 3, [1, 1, -2], unmarked=[3, 1, 0])
    by_sex = read(text, groups="sex")
    assert {name: own.unmarked.tolist() for name, own in by_sex.items()} == {"F": [3, 0, 0], "M": [0, 1, 0]}
    assert read(text, where="id=A,B") == Histories(["10", "01"], [1, 1])


SEXES = "id,period,sex\nA,1,?\nA,2,M\nB,1,F\nB,2,unknown\nC,1,U\nD,2,M\n"


def test_an_unknown_label_takes_its_settled_value(noted):
    data, warned = noted(SEXES)
    assert data.labels.sex.tolist() == ["M", "F", "U", "M"] and "2 animal(s)" in warned
    assert noted(SEXES, where={"sex": "M"})[0] == Histories(["11", "01"], [1, 1])


def test_a_label_that_changes(read, noted):
    text = SEXES.replace("?", "F")
    assert "changes within an animal" in noted(text)[1]
    with pytest.raises(lmte.DataError, match="Row 3, column 'sex'.* --where 'id!=A'"):
        read(text, groups="sex")
    assert list(read(text, groups="sex", where="id!=A")) == ["F", "M", "U"]


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"Species": "pele"}, "AB"),
        ({"species": ["PELE", "BLBR"], "mass": 20}, "A"),
        ("species!=PELE,BLBR", "D"),
        (["mass>=20.5", "date<2024-05-03"], "B"),
        ("species=Mus, wild", "D"),
        ("mass!=", "ABC"),
    ],
)
def test_rows_are_chosen(read, where, expected):
    text = "id;date;species;mass;name\nA;2024-05-01;PELE;20,0;A\nB;2024-05-02;PELE;21;B\n"
    text += "C;2024-05-03;BLBR;30;C\nD;2024-05-03;Mus, wild;;D\n"
    assert "".join(read(text, gap=5, where=where).labels["name"]) == expected


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("sex=X", "No row has 'X' in column 'sex'. It holds M, F"),
        ("age=1", "no column 'age'"),
        (["sex=M", "sex=F"], "No row has sex=M and sex=F"),
        ("sex>1", "'M' is not a number"),
        ("sex", "Write COLUMN=VALUE"),
    ],
)
def test_a_wrong_choice_is_refused(read, where, message):
    with pytest.raises(lmte.DataError, match=message):
        read(SEXES, where=where)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,date\nA,2024-05-01\nA,2024-05-02\nSum,2024-05-02\n", {}, "Left out as totals: row 4"),
        ("id,date\nA,2024-05-01 23:10\nB,2024-05-02 01:30\nA,2024-05-02 22:00\n", {}, "midnight splits"),
        ("id,date,age\nA,2024-05-01,young\nA,2024-05-02,old\n", {"where": "age=young"}, "only some of their"),
        (
            "id,date,alive\nA,2024-05-01,yes\nA,2024-05-02,no\nB,2024-05-02,\n",
            {},
            "Row 3 has 'no' in column 'alive'",
        ),
        ("id,date,sex\nA,2024-05-01,M?\nA,2024-05-02,M\n", {"groups": "sex"}, "'M?' became 'M'"),
    ],
)
def test_what_could_change_the_animals_is_said(noted, text, options, message):
    assert message in noted(text, gap=5, **options)[1]


def test_a_column_that_says_who_lived(read):
    text = "id,period,Alive?\nA,1,yes\nB,1,\nA,2,no\n"
    assert read(text, columns={"lost": "alive"}) == Histories(["11", "10"], [1, 1], [-1, 1])


def test_a_tag_written_as_a_decimal(read):
    assert read("id,period\n12,1\n12.0,2\n") == Histories(["11"], [1, 1])
    assert read("id,period\n12,1\n12.0,2\n12.1,2\n").n_marked == 3


def test_flanks(read):
    text = "id,occasion,Flank\nA,1,L\nB,2,R\nC,1,both\nC,2,L\nC,3,L\nC,3,R\nD,1,L\nD,1,R\nD,2,R\n"
    assert read(text, [3]) == TwoMarkHistories(["100", "020", "413", "420"], [3])
    assert read(text, [3], "histories") == Histories(["100", "010", "111", "110"], [3])
    with pytest.raises(lmte.DataError, match="animal 'A' has both flanks, but no capture that shows them"):
        read(text + "A,2,R\n", [3])


def test_the_side_of_a_river_is_no_flank(read):
    assert read("id,occasion,side\nA,1,left\nA,2,right\nB,1,right\n", [2]) == Histories(["11", "10"], [2])


@pytest.mark.parametrize(
    "words", [("yes", "removed"), ("yes", "lost"), ("released", "removed"), ("yes", "dead")]
)
@pytest.mark.parametrize("columns", [None, {"lost": "released"}])
def test_a_loss_under_the_heading_released(noted, words, columns):
    text = "id,period,released\nA,1,{0}\nB,1,{1}\nA,2,{0}\n".format(*words)
    assert noted(text, columns=columns)[0] == lmte.Histories(["11", "10"], [1, 1], [1, -1])


def test_arguments_as_python_gives_them():
    table = pd.DataFrame({"id": list("ABA"), "period": [1, 1, 2], "adult": [True, False, True]})
    assert lmte.read(table, where={"adult": True}) == lmte.Histories(["11"], [1, 1])
    assert lmte.read(table, groups=3) == lmte.read(table, groups="adult")
    assert lmte.read(table, intervals=2).design.intervals == (2,)
    with pytest.raises(lmte.DataError, match="Several columns are named for id"):
        lmte.read(table, columns={"id": ["id", "adult"]})


@pytest.mark.parametrize(
    ("heading", "n_changing", "is_label"), [("morph", 1, True), ("morph", 4, False), ("age", 1, False)]
)
def test_only_a_few_changes_in_what_cannot_change_are_slips(noted, heading, n_changing, is_label):
    rows = [
        f"A{i},{k},{'x' if i % 2 or (k == 3 and i < 2 * n_changing) else 'y'}"
        for i in range(10)
        for k in (1, 2, 3)
    ]
    assert (heading in noted("\n".join([f"id,period,{heading}", *rows]))[0].labels) == is_label
