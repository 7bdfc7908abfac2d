"""Files with states, in every layout, and the tables of a stratified Petersen study."""

import numpy as np
import pandas as pd
import pytest

import lmte
from lmte import DataError, Design, Histories, Model, StratifiedCounts
from lmte.cli import main
from lmte.readers.diagnosis import diagnose

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")

DESIGN = Design([2, 2, 1], states="AB", skipped=[(2, 1, "B")])
TRUTH = {"N": 300, "p": 0.5, "phi": 0.8, "psi": 0.2}
HISTORIES = lmte.simulate(DESIGN, Model("none"), TRUTH, "histories")
RECORDS = "tag,period,occasion,pond\na,1,1,A\na,1,2,B\na,1,3,B\nb,1,1,B\nb,2,1,A\nb,1,2,\n"


def test_records_follow_an_animal_from_site_to_site():
    times = [(1, 1), (1, 2), (2, 1), (2, 2), (3, 1)]
    animals = np.repeat(HISTORIES.to_frame()["ch"], HISTORIES.counts)
    rows = [(f"T{i}", *times[t], s) for i, ch in enumerate(animals) for t, s in enumerate(ch) if s != "0"]
    table = pd.DataFrame(rows, columns=["tag", "period", "occasion", "site"])
    assert lmte.read(table, states="site") == HISTORIES
    n_moved = sum({"A", "B"} <= set(ch) for ch in animals)
    doubts = " ".join(lmte.read(table, groups="site").doubts)
    assert f"{n_moved} tag(s) are in more than one group" in doubts and "--states site" in doubts


def test_two_sites_within_a_period_are_refused_with_a_rule(read):
    with pytest.raises(DataError, match=r"'a' in period 1 \(row 2, 3, 4\).*--within first"):
        read(RECORDS, states="pond")
    for rule, history in {"first": "AAA0", "last": "BBB0", "commonest": "BBB0"}.items():
        assert set(read(RECORDS, states="pond", within=rule).to_frame()["ch"]) == {history, "B?0A"}
    with pytest.raises(DataError, match="changes state within period 1"):
        Histories(["AB0"], Design([2, 1], states="AB"))


def test_histories_in_letters_in_digits_and_from_mark(read, tmp_path):
    expected = Histories(["A0B", "0B?", "AA0"], Design([1, 1, 1], states="AB"), [3, 2, 1])
    assert read("ch,freq\nA0B,3\n0B?,2\nAA0,1\n") == expected
    assert read("y1,y2,y3,freq\nA,0,B,3\n0,B,?,2\nA,A,0,1\n", kind="multistate") == expected
    digits = read("ch,freq\n102,3\n023,2\n110,1\n", kind="multistate", unknown="3")
    assert digits.design.states == ("1", "2") and (digits.matrix == expected.matrix).all()
    (tmp_path / "moves.inp").write_text("A0B 3;\n0BU 2;\nAA0 1;\n")
    assert lmte.read(tmp_path / "moves.inp", unknown="U") == expected
    with pytest.raises(DataError, match="No history has the code '7'"):
        read("ch\n102\n", kind="multistate", unknown="7")


@pytest.mark.parametrize("pooled", [False, True])
def test_counts_by_state_are_read_back_from_their_table(pooled):
    counts = lmte.simulate(DESIGN, Model("none"), TRUTH, "pooled" if pooled else "batch")
    found = lmte.read(counts.to_frame(), states="state")
    if not pooled:
        assert diagnose(counts.to_frame(), {}).reading[0] == found
    assert (found.marked == counts.marked).all()
    assert lmte.loglik(found, Model("none"), TRUTH) == pytest.approx(
        lmte.loglik(counts, Model("none"), TRUTH)
    )


def test_a_field_sheet_with_a_row_for_each_site(read):
    sheet = "period,occasion,site,marked,red,blue\n1,1,A,30,,\n1,1,B,21,,\n2,1,A,12,9,1\n2,1,B,8,2,6\n"
    long = "period,occasion,site,type,batch,count\n1,1,A,marked,red,30\n1,1,B,marked,blue,21\n"
    long += (
        "2,1,A,recaptured,red,9\n2,1,B,recaptured,red,2\n2,1,A,recaptured,blue,1\n2,1,B,recaptured,blue,6\n"
    )
    for text in (sheet, long):
        assert read(text, states="site").recaptured[:, :2, 1].tolist() == [[9, 1], [2, 6]]


def test_the_tables_of_spas_and_btspas(read):
    expected = StratifiedCounts([100, 80], [[10, 5, 0], [0, 8, 4]], [200, 300, 90])
    assert read("10,5,0,85\n0,8,4,68\n200,300,90,0\n", kind="stratified") == expected
    assert read("in,1,2,3,not_recovered\n1,10,5,0,85\n2,0,8,4,68\nunmarked,200,300,90,\n") == expected
    assert read("week,n1,X0,X1,u2\n1,100,10,5,200\n2,80,8,4,300\n3,,,,90\n") == expected
    assert read("u2,X1,X0,n1,week\n200,5,10,100,1.0\n300,4,8,80,2.0\n90,,,,3.0\n") == expected
    with pytest.raises(DataError, match="from X0 on"):
        read("week,n1,X0,X2,u2\n1,100,10,5,200\n2,80,8,4,300\n")
    with pytest.raises(DataError, match="'about 1' is not a number"):
        read("week,n1,m2,u2\nabout 1,100,10,200\n2,80,8,300\n3,80,8,300\n")
    assert (
        read("in,1,2,3,released\n1,10,5,0,100\n2,0,8,4,80\nunmarked,200,300,90,\n", kind="stratified")
        == expected
    )
    assert read("n1,X0,X1,u2,flow\n100,10,5,200,31\n80,8,4,300,12\n,,,90,55\n") == expected
    for weeks in ("213", "124"):
        with pytest.raises(DataError, match="does not follow"):
            read("week,n1,X0,X1,u2\n" + "".join(f"{week},100,10,5,200\n" for week in weeks))
    diagonal = StratifiedCounts([100, 80], [[10, 0], [0, 8]], [200, 300])
    assert read("week,n1,m2,u2\n1,100,10,200\n2,80,8,300\n") == diagonal
    assert read("week,n1,m2,u2\n1,100,10,200\n2,80,8,300\n", pool_rows="all") == diagonal.pool("all")
    with pytest.raises(DataError, match="corner must be blank or 0"):
        read("10,5,85\n0,8,68\n200,300,90\n", kind="stratified")
    with pytest.raises(DataError, match="12 were recovered of the 8 in release 1"):
        read("week,n1,m2,u2\n1,8,12,200\n")


def test_the_toads_go_from_a_check_to_a_report(public_data, tmp_path, capsys):
    path = str(public_data / "states" / "toad_3ponds.csv")
    assert main(["check", path]) == 2
    said = " ".join("".join(capsys.readouterr()).split())
    assert "--gap 10" in said and "56 animal(s) change place: follow them with --states pond" in said
    options = ["--gap", "10", "--states", "pond", "--emigration", "none", "--p", "~ state", "--ci", "wald"]
    assert main(["fit", path, *options, "--report", str(tmp_path / "toads.html")]) == 0
    page = (tmp_path / "toads.html").read_text()
    assert "1,129 recorded, 2,766 captures; 5 periods" in page and "psi[A,B]" in page


def test_a_multistate_file_of_mark(public_data):
    data = lmte.read(public_data / "inp" / "pass3mstrata5.inp", groups=["fish"])
    assert data.design.n_occasions == 12 and {"U", "D", "W"} <= set(data.design.states)
