"""The review of a reading: each sign of a misreading, and a file that is like it but right."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reader_samples import CASES

import lmte
from lmte import DataError, Histories
from lmte.output.timeline import periods_of_days
from lmte.readers.diagnosis import diagnose
from lmte.readers.schedule.gaps import natural_gap

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


def study(occasions=(3, 3), p=0.4, animals=60, seed=0, apart=45):
    """Histories, and the same as records in order of time."""
    caught = np.random.default_rng(seed).random((animals, sum(occasions))) < p
    caught = caught[caught.any(axis=1)]
    times = [(k, j) for k, n in enumerate(occasions) for j in range(n)]
    start = datetime.date(2024, 3, 13)
    rows = [
        (f"K{i + 100}", k + 1, j + 1, start + datetime.timedelta(apart * k + j))
        for t, (k, j) in enumerate(times)
        for i in np.flatnonzero(caught[:, t])
    ]
    return Histories(caught, occasions), pd.DataFrame(rows, columns=["id", "period", "occasion", "date"])


def doubts(table, **options):
    return " ".join(lmte.read(table, **options).doubts)


def test_tags_under_an_unknown_heading_beside_a_row_number():
    truth, rows = study()
    rows = rows.rename(columns={"id": "Zehen"}).assign(id=range(1, len(rows) + 1))
    assert lmte.read(rows) == truth and "was read with --column id=Zehen" in doubts(rows)
    assert lmte.read(rows, columns={"id": "id"}).n_marked == len(rows)
    with pytest.raises(DataError, match="If so, give --column id=Zehen. If not, give --column id=id"):
        lmte.read(rows.assign(Falle=rows["Zehen"].str[::-1] + rows["period"].astype(str)))


def test_real_tags_that_seldom_repeat_are_kept():
    truth, rows = study(p=0.03, animals=1500)
    lengths = np.random.default_rng(0).integers(40, 240, len(rows))
    assert not lmte.read(rows.assign(svl=lengths)).doubts
    # Each pitfall holds one animal at a time, and so repeats just as a tag does.
    rows = rows.assign(pitfall=rows.groupby("date").cumcount())
    assert lmte.read(rows) == truth and "give --column id=pitfall" in doubts(rows)


def with_later_dates(rows, heading):
    first = rows.groupby("id")["date"].transform("first")
    table = rows.assign(date=first, **{heading: rows["date"].where(rows["date"] != first)})
    return table[table.duplicated("id") | ~table.duplicated("id", keep=False)][["id", "date", heading]]


@pytest.mark.parametrize("heading", ["Date recaptured", "resighted", "date2", "seen again"])
def test_a_second_column_of_dates(heading):
    truth, rows = study()
    table = with_later_dates(rows, heading)
    assert lmte.read(table, gap=2) == truth and heading in doubts(table, gap=2)
    assert not lmte.read(table, gap=2, columns={"date": ["date", heading]}).doubts
    assert lmte.read(table, gap=2, columns={"date": "date"}).matrix.sum() == truth.n_marked


def test_dates_that_are_no_captures_are_left_alone():
    truth, rows = study()
    night, year = datetime.timedelta(1), datetime.timedelta(365)
    extra = {
        "checked": rows["date"] + night,
        "hatched": rows["date"] - year,
        "date entered": rows["date"].max(),
    }
    data = lmte.read(rows[["id", "date"]].assign(**extra), gap=2)
    assert data.matrix.sum() == truth.matrix.sum() and not data.doubts


def test_dates_that_may_be_captures_are_refused():
    rows = study()[1][["id", "date"]]
    rows = rows.assign(other=rows["date"].sample(frac=1, random_state=0).to_numpy())
    with pytest.raises(
        DataError, match="--column date=date --column date=other. If not, give --column date=date"
    ):
        lmte.read(rows, gap=2)


def test_a_fate_belongs_to_the_last_date_of_its_row(read):
    text = "id,marked,recaptured,fate\nA,2024-05-01,2024-05-02,dead\nB,2024-05-02,,dead\n"
    text += "C,2024-05-01,2024-05-03,\n"
    assert read(text, gap=1) == Histories(["110", "010", "101"], [3], [-1, -1, 1])
    with pytest.raises(DataError, match="--column occasion=none"):
        read("id,occasion,date,recapture date\nA,1,2024-05-01,2024-05-02\nB,2,2024-05-02,\n", gap=1)


def test_occasions_under_an_unknown_heading():
    truth, rows = study()
    rows = rows.drop(columns="date").rename(columns={"occasion": "Kontrolle"})
    with pytest.raises(
        DataError, match="give --column occasion=Kontrolle. If not, give --column occasion=none"
    ):
        lmte.read(rows)
    assert lmte.read(rows, columns={"occasion": "Kontrolle"}) == truth
    assert lmte.read(rows.rename(columns={"Kontrolle": "trap"})).design.occasions == (1, 1)


def test_a_period_of_months_and_a_column_of_visits():
    said = doubts(CASES / "gap_suggestion.csv", gap=28)
    assert "'sampling' numbers 8 visits, which were read as 2" in said and "runs for 86 days" in said
    assert "the dates suggest --gap 4" in said
    sheet = pd.DataFrame({"date": ["2024-01-05", "2024-06-05"], "marked": [30, 20], "batch1": [0, 4]})
    assert "runs for 152 days" in doubts(sheet, design=[2])
    wide = pd.DataFrame(
        {"id": list("abc"), "2024-01-05": [1, 1, 0], "2024-01-06": 1, "2024-06-05": [1, 0, 1]}
    )
    assert "runs for 152 days" in doubts(wide, design=[3]) and "runs for" not in doubts(wide)


def test_a_year_is_kept_as_one_occasion_unless_its_visits_are_far_apart():
    rows = study((5, 5, 5), apart=365)[1]
    for step, doubt in ((1, ""), (20, "spans 80 days")):
        dates = pd.to_datetime(rows["date"]) + pd.to_timedelta((rows["occasion"] - 1) * (step - 1), "D")
        table = rows[["id"]].assign(year=dates.dt.year, month=dates.dt.month, day=dates.dt.day)
        assert lmte.read(table).design.occasions == (1, 1, 1)
        assert doubt in doubts(table) and ("spans" in doubts(table)) == bool(doubt)


@pytest.mark.parametrize(
    ("days", "gap"),
    [
        ([0, 1, 2, 30, 31, 32], 1),
        ([0, 1, 29, 33, 365, 366], 4),
        ([0, 7, 14, 365, 372], 7),
        ([0, 30, 60, 90, 365, 395, 425, 455], 0),
        ([0, 2, 5, 6], 3),
        (range(200), 0),
    ],
)
def test_the_gap_that_is_suggested_leaves_periods_that_could_be_closed(days, gap):
    assert natural_gap(np.array(days)) == gap


def test_a_long_list_of_gaps_says_that_it_is_cut():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum(range(21)), "D")
    with pytest.raises(DataError, match="15 and 5 more"):
        lmte.read(pd.DataFrame({"id": "A", "date": days}))


@pytest.mark.parametrize("tag", ["0", "nil", "999"])
def test_a_placeholder_that_looks_unlike_a_tag(tag):
    text = (CASES / "placeholder_tag.csv").read_text().replace("NO_CAPTURE", tag)
    table = pd.DataFrame([line.split(",") for line in text.split()[1:]], columns=["id", "period", "occasion"])
    assert lmte.read(table) == lmte.read(CASES / "placeholder_tag.csv") and f"--empty {tag}" in doubts(table)
    assert lmte.read(table, empty=False).n_marked == 25


def test_a_placeholder_that_looks_like_a_tag_is_refused(read):
    text = (CASES / "placeholder_tag.csv").read_text().replace("NO_CAPTURE", "9//90")
    with pytest.raises(DataError, match="give --empty 9//90. If not, give --empty none"):
        read(text)
    with pytest.raises(DataError, match="No row has 'nil'"):
        read(text, empty="nil")


def test_a_tag_that_is_caught_far_beyond_chance():
    rows = study(p=0.2)[1]
    assert not lmte.read(rows).doubts
    assert "'K1' has 30 records" in doubts(pd.concat([rows, rows[::2].head(30).assign(id="K1")]))


def test_codes_that_could_be_states():
    assert "could as well be sites or states" in doubts(CASES / "sites_as_flanks.csv", design=[5])
    assert not lmte.read(CASES / "sites_as_flanks.csv", [5], "two-mark").doubts
    assert "states" not in doubts(pd.DataFrame({"ch": ["142", "010"]}), design=[3])
    with pytest.raises(DataError, match="sites or states, give --kind multistate"):
        lmte.read(pd.DataFrame({"ch": ["102", "010"]}), [3])


LAYOUTS = ["numbered", "dated", "visits", "parts", "later dates", "wide", "sheets"]
DECOYS = ["row number", "record code", "length", "observer", "trap", "entered", "hatched", "sex", "margin"]


def laid_out(rows, layout):
    """The tables of the records in a layout, and the options that a user would know to give."""
    if layout == "numbered":
        return [rows.drop(columns="date")], {}
    if layout == "visits":
        return [rows[["id", "date"]].assign(outing=rows["period"])], {}
    if layout == "parts":
        dates = pd.to_datetime(rows["date"]).dt
        return [rows[["id"]].assign(year=dates.year, month=dates.month, day=dates.day)], {"gap": 2}
    if layout == "later dates":
        return [with_later_dates(rows, "again")], {"gap": 2}
    if layout == "wide":
        table = pd.crosstab(rows["id"], "p" + rows["period"].astype(str) + "_" + rows["occasion"].astype(str))
        return [table.reset_index()], {}
    if layout == "sheets":
        return [part[["id", "occasion"]] for _, part in rows.groupby("period")], {}
    return [rows[["id", "date"]]], {"gap": 2}


def with_decoys(table, decoys, tag_heading, row_heading, random):
    n = len(table)
    columns = {
        "row number": (row_heading, np.arange(n) + 501),
        "record code": ("uid", [f"r{code:x}" for code in random.integers(2**40, size=n)]),
        "length": ("svl", random.integers(40, 140, n)),
        "observer": ("by", random.choice(["JB", "KL", "MN"], n)),
        "trap": ("trap", random.permutation(n) % 40),
        "entered": ("date entered", "2025-01-20"),
        "hatched": ("hatched", "2023-06-" + table["id"].str[-1].replace("0", "1").radd("1")),
        "sex": ("sex", np.where(table["id"].str[-1] > "4", "F", "M")),
    }
    table = table.assign(**{columns[name][0] + " ": columns[name][1] for name in decoys if name in columns})
    table = table.rename(columns={"id": tag_heading})
    table = table[random.permutation(table.columns)] if "p1_1" not in table else table
    return table.assign(**{"": ["ask about this", *[""] * (n - 1)]}) if "margin" in decoys else table


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(2, 4), min_size=2, max_size=4),
    st.sampled_from(LAYOUTS),
    st.lists(st.sampled_from(DECOYS), unique=True),
    st.sampled_from(["tag", "PIT code", "toe", "Zehen", "who"]),
    st.sampled_from(["id", "NUMBER", "no", "line"]),
    st.integers(0, 1000),
)
def test_a_study_in_any_layout_comes_back_or_is_refused(occasions, layout, decoys, tag, row_heading, seed):
    truth, rows = study(occasions, seed=seed)
    tables, options = laid_out(rows, layout)
    random = np.random.default_rng(seed)
    diagnosis = diagnose([with_decoys(t, decoys, tag, row_heading, random) for t in tables], options)
    assert all("--" in str(fault) for fault in diagnosis.faults)
    # Where the tags have their usual heading, even a refusal leads to the study by its remedies.
    if tag == "tag" or not diagnosis.faults:
        data, _ = diagnosis.reading
        assert data.design.occasions == truth.design.occasions
        assert Histories(data.matrix, occasions, data.counts) == truth


def test_a_date_of_birth_is_no_date_of_capture():
    rows = study()[1]
    table = rows[["id"]].assign(trip=rows["period"], hatched="2019-06-1" + rows["id"].str[-1])
    with pytest.raises(DataError, match="give --column date=none"):
        lmte.read(table, gap=0)


def test_numbers_that_start_again_on_each_page_are_no_tags():
    truth, rows = study()
    rows = rows.rename(columns={"id": "Zehen"}).assign(id=rows.groupby("period").cumcount() + 1)
    assert lmte.read(rows) == truth


def test_doubts_stay_with_the_data_and_head_every_result(tmp_path):
    rows = study()[1].rename(columns={"id": "Zehen"})
    data = lmte.read(rows.assign(id=range(len(rows)), sex=rows["Zehen"] > "K130"))
    (doubt,) = data.doubts
    groups = data.by("sex")
    derived = [groups, groups["1"], groups.merged(), groups.to_batch(), data.to_batch().totals()]
    assert all(other.doubts == (doubt,) for other in derived)
    assert not Histories(data.matrix, data.design).doubts

    ranking = lmte.compare(data, [lmte.Model("none", p="~ sex")])
    ranking.best.save(tmp_path / "fit.json")
    loaded = lmte.load(tmp_path / "fit.json")
    for result in (ranking, ranking.best, loaded):
        assert doubt in " ".join(result.summary().split("\n\n")[0].split())
    loaded.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.index("--column id=Zehen") < page.index('class="answer"')
    assert periods_of_days(loaded.data) == periods_of_days(data) != {}


def test_the_parts_of_dates_are_reviewed_however_they_are_written(read):
    text = (CASES / "year_month_day.csv").read_text()
    assert read(text.replace(",5,", ",5.0,")) == read(text)
    with pytest.raises(DataError, match="Row 2, column 'year/month/day'"):
        read(text.replace("T1,2031,5,14", "T1,2031,5,?"))


def with_a_column_for_each_capture(rows, headings):
    wide = rows.assign(n=rows.groupby("id").cumcount()).pivot(index="id", columns="n", values="date")
    return wide.set_axis(headings[: wide.shape[1]], axis=1).reset_index()


def test_every_further_column_of_dates_is_read():
    truth, rows = study((5,))
    wide = with_a_column_for_each_capture(rows, ["date", "2nd", "3rd", "4th", "5th"])
    assert wide.shape[1] > 4 and lmte.read(wide, gap=2) == truth
    # With the first alone nothing is recaptured, and the doubt names the rest.
    assert "--column date=2nd --column date=3rd" in doubts(wide, gap=2, columns={"date": "date"})


@pytest.mark.parametrize("heading", ["recapture due", "next recapture attempt", "date released"])
def test_a_plan_or_a_release_is_no_capture(heading):
    truth, rows = study((6,))
    later = [date + datetime.timedelta(i % 3) for i, date in enumerate(rows["date"])]
    assert lmte.read(rows[["id", "date"]].assign(**{heading: later}), gap=2) == truth


def test_lists_in_a_cell_leave_a_doubt():
    rows = study((9,))[1]
    lists = rows.groupby("date")["id"].agg(", ".join).reset_index()
    assert "None of the 9 animals" in doubts(lists, gap=2, columns={"id": "id"})
    dates = rows.astype(str).groupby("id")["date"].agg(date="first", again=lambda d: "; ".join(d[1:3]))
    assert "put one date in each cell" in doubts(dates.reset_index(), gap=2)


def test_blocks_side_by_side_are_refused(read):
    text = "Tag,Date,Tag,Date\nA,2024-05-01,A,2024-05-02\nB,2024-05-01,C,2024-05-02\nD,2024-05-01,,\n"
    with pytest.raises(DataError, match="side by side"):
        read(text, gap=1, columns={"id": "Tag"})


def test_tags_that_differ_by_a_sign_or_were_replaced():
    rows = study()[1]
    last, other = rows.index[rows.duplicated("id")][-1], rows["id"].iloc[0]
    tag = rows["id"][last]
    for spelling in (f"{tag}?", f"{tag[0]}-{tag[1:]}", f"{tag} (R)"):
        assert f"{spelling!r} and {tag!r}" in doubts(
            rows.assign(id=rows["id"].mask(rows.index == last, spelling))
        )
    assert not doubts(rows.assign(id=rows["id"].mask(rows.index == last, f"{tag[:2]}-{tag[2:]}")))
    retagged = rows.assign(id=rows["id"].mask(rows.index == last, "K900"))
    linked = np.where(rows.index == last, other, "")
    assert f"'K900' and {other!r}" in doubts(retagged.assign(**{"old tag": linked}))
    assert not doubts(retagged.assign(mother=linked))


def test_an_odd_tag_with_a_number_is_no_placeholder():
    truth, rows = study((4,))
    alone = pd.DataFrame(
        {"id": "K102b", "date": [rows["date"].max() + datetime.timedelta(n) for n in (1, 2)]}
    )
    assert (
        lmte.read(pd.concat([rows[["id", "date"]], alone]), gap=2, empty=None).n_marked == truth.n_marked + 1
    )


@pytest.mark.parametrize(
    "last", [["sex", *"FMFMFM"], ["mass", "21.5", "26.1", "20.7", "22.0", "28.6", "23.3"]]
)
def test_a_word_in_the_margin_and_units_in_words(read, last):
    lines = [
        f"{start},{cell}"
        for start, cell in zip(["tag,occasion", "a,1", "b,1", "c,1", "b,2", "c,2", "d,2"], last)
    ]
    expected = read("\n".join(lines))
    assert read("\n".join([*lines[:2], f"{lines[2]},escaped", *lines[3:]])) == expected
    with pytest.raises(DataError, match="stray separator"):
        read("\n".join([*lines[:2], f"b,,1,{last[2]}", *lines[3:]]))
    assert last[0] == "sex" or read("\n".join([lines[0], ",,in grams", *lines[1:]])) == expected
