"""When each group was sampled: from the captures, or from a table of surveys."""

import datetime

import numpy as np
import pandas as pd
import pytest
from reader_samples import COUNTS, DAYS, RECORDS

import lmte
from lmte import BatchCounts, Design, Histories
from lmte.readers import understand

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


def catches(heading="site", **days):
    """Ten animals of each group, caught on each of its days, counted from the start of 2024."""
    start = datetime.date(2024, 1, 1)
    rows = [
        (f"{name}{n}", start + datetime.timedelta(day), name)
        for name, own in days.items()
        for day in own
        for n in range(10)
    ]
    return pd.DataFrame(rows, columns=["id", "date", heading])


def schedules(data):
    """Each group's occasions as 1, or 0 where it was not sampled, with a space between periods."""
    return {
        name: " ".join(
            "".join(str(int((k, j + 1) not in own.design.skipped)) for j in range(size))
            for k, size in enumerate(own.design.occasions, start=1)
        )
        for name, own in data.items()
    }


@pytest.mark.parametrize(
    ("days", "options", "expected", "intervals"),
    [
        ({"a": [0, 1, 60, 61], "b": [2, 3, 62, 63]}, {"gap": 5}, {"a": "11 11", "b": "11 11"}, [60]),
        ({"a": [0, 1, 60, 61], "b": [20, 21, 22, 80]}, {"gap": 5}, {"a": "110 11", "b": "111 10"}, [60]),
        ({"a": [0, 1, 2, 60], "b": [1, 2, 60, 61]}, {"gap": 5}, {"a": "111 10", "b": "011 11"}, [59]),
        ({"a": [0, 60, 120], "b": [1, 121]}, {"gap": 0}, {"a": "1 1 1", "b": "1 0 1"}, [59, 61]),
        ({"a": [0, 100], "b": [10, 70]}, {"gap": 0}, {"a": "1 0 0 1", "b": "0 1 1 0"}, [10, 60, 30]),
        ({"a": [0, 1, 60], "b": [2, 3, 62]}, {"design": [2, 1]}, {"a": "11 1", "b": "11 1"}, [60]),
    ],
)
def test_places_get_their_own_schedules(days, options, expected, intervals):
    data = lmte.read(catches(**days), groups="site", time_unit=1, **options)
    assert schedules(data) == expected and list(data.design.intervals) == intervals
    assert all(own.matrix.sum() == 10 * len(days[name]) for name, own in data.items())


def test_a_class_that_is_not_caught_was_still_looked_for():
    data = lmte.read(catches("age", adult=[0, 1, 2], young=[2]), gap=5, groups="age")
    assert schedules(data) == {"adult": "111", "young": "111"}


def test_a_group_that_may_need_its_own_schedule_is_mentioned():
    data, notes = understand(catches("team", a=[0, 1, 2], b=[2]), gap=5, groups="team")
    assert schedules(data) == {"a": "111", "b": "111"} and "--surveys" in notes.assumptions[0]
    assert schedules(lmte.read(catches("team", a=[0, 1], b=[2]), gap=5, groups="team")) == {
        "a": "11",
        "b": "10",
    }


def test_groups_within_a_place_share_its_schedule():
    table = catches(a=[0, 1], b=[2, 3, 4])
    table["sex"] = np.where(table.id.str.endswith("0"), "F", "M")
    data = lmte.read(table.drop(index=0), gap=5, groups=["site", "sex"])
    assert schedules(data) == {"a/F": "110", "a/M": "110", "b/F": "111", "b/M": "111"}


def test_an_animal_that_moves_counts_in_each_place():
    data, notes = understand(catches(a=[0, 1], b=[2, 3]).replace("b0", "a0"), gap=5, groups="site")
    assert data.n_marked == 20 and "a0" in notes.assumptions[0]


def test_numbered_surveys_line_the_places_up():
    table = catches(a=[0, 3, 6], b=[1, 4, 7])
    table["Survey"] = [
        day.day // 3 + 1 if name == "a" else (day.day - 1) // 3 + 1
        for day, name in zip(table.date, table.site)
    ]
    assert lmte.read(table, [3]) == lmte.read(table, gap=5) == Histories(["111"], [3], [20])


def test_visits_that_start_again_are_not_merged():
    table = catches(a=[0, 1, 60, 61]).assign(visit=np.repeat([1, 2, 1, 2], 10))
    assert lmte.read(table, gap=5) == lmte.read(table, [2, 2]) == Histories(["1111"], [2, 2], [10])
    with pytest.raises(lmte.DataError, match="--gap 1.* start again"):
        lmte.read(table)


@pytest.mark.parametrize(
    ("days", "visits"), [([0, 1, 2, 60, 61, 62], [1, 2, 3, 1, 2, 3]), ([100, 101, 160, 161], [1, 2, 1, 2])]
)
def test_visits_that_start_again_are_judged_site_by_site(days, visits):
    table = catches(a=[0, 1, 60, 61], b=days).assign(visit=np.repeat([1, 2, 1, 2, *visits], 10))
    with pytest.raises(lmte.DataError, match="start again"):
        lmte.read(table, groups="site")


@pytest.mark.parametrize(
    ("text", "options", "expected", "marked"),
    [
        (
            "period,occasion,marked,red,blue|1,1,9,,|1,2,5,4,|2,1,8,6,|2,2,2,3,1#1,1,7,,|2,1,3,2,",
            {},
            "11 11|10 10",
            [7, 0, 3, 0],
        ),
        (
            "period,marked,red,blue|1,9,,|1,5,4,|2,8,6,|2,2,3,1#1,7,,|1,1,1,|2,3,2,",
            {},
            "11 11|11 10",
            [7, 1, 3, 0],
        ),
        ("year,marked,red,blue|2019,9,,|2020,5,4,#2020,7,,|2021,3,,2", {}, "1 1 0|0 1 1", [0, 7, 3]),
        (
            "date,marked,red|2020-05-01,9,|2021-05-01,5,4#2020-05-04,7,|2021-05-02,3,2",
            {"gap": 0, "time_unit": 364},
            "1 1|1 1",
            [7, 3],
        ),
        ("caught,recaps|9,0|8,3|7,4#7,0|5,2", {}, "111|110", [7, 3, 0]),
        (
            "period,occasion,batch,count|1,1,marked,9|1,2,1,4|2,1,1,3#1,1,marked,7|2,1,1,2",
            {},
            "11 1|10 1",
            [7, 0, 0],
        ),
    ],
)
def test_groups_of_batch_counts_have_their_own_rows(read, text, options, expected, marked):
    (header, *first), second = (part.split("|") for part in text.split("#"))
    rows = [f"site,{header}", *(f"a,{row}" for row in first), *(f"b,{row}" for row in second)]
    data = read("\n".join(rows), groups="site", **options)
    assert "|".join(schedules(data).values()) == expected and data["b"].marked.tolist() == marked
    assert set(data.design.intervals) <= {1}


SURVEYS = (
    "Survey date,Trap nights\n2024-05-01,40\n2024-05-02,50\n2024-05-03,45\n2024-06-20,40\n2024-06-21,30\n"
)
WITH_AN_EMPTY_DAY = ["01010", "10001", "10001", "00001"]


def test_a_survey_with_no_catch_is_an_occasion(read, saved):
    design = Design([3, 2], [2], covariates={"trap_nights": [40, 50, 45, 40, 30]})
    found = read(RECORDS.format(*DAYS), surveys=saved(SURVEYS, "days.csv"), gap=7, time_unit=25)
    assert found == Histories(WITH_AN_EMPTY_DAY, design)


@pytest.mark.parametrize(
    ("captures", "surveys", "options"),
    [
        (
            RECORDS.format(*DAYS),
            "21/06/2024\n20/06/2024\n03/05/2024\n02/05/2024\n01/05/2024\n",
            {"design": [3, 2]},
        ),
        (
            RECORDS.format(*DAYS),
            "day,trip\n2024-05-01,a\n2024-05-02,a\n2024-05-03,a\n2024-06-20,b\n2024-06-21,b\n",
            {},
        ),
        (
            RECORDS.format(*(f"{day},{day.month - 4}" for day in DAYS)).replace("date", "date,period"),
            SURVEYS,
            {},
        ),
        (
            RECORDS.format("1,1", "1,2", "2,1", "2,2").replace("date", "period,occasion"),
            "period,occasion\n1,1\n1,2\n1,3\n2,1\n2,2\n",
            {},
        ),
    ],
)
def test_other_tables_of_surveys(read, saved, captures, surveys, options):
    data = read(captures, surveys=saved(surveys, "days.csv"), **options)
    assert data.design.occasions == (3, 2) and data.to_frame().ch.tolist() == WITH_AN_EMPTY_DAY


def test_a_day_with_only_other_species_can_be_kept():
    table = catches("species", mouse=[0, 2], shrew=[1])
    data, notes = understand(table, gap=5, where="species=mouse")
    assert data == Histories(["11"], [2], [10]) and "On 1 day(s) of sampling" in notes.assumptions[0]
    assert lmte.read(table, gap=5, where="species=mouse", surveys=table) == Histories(["101"], [3], [10])


def test_surveys_give_each_place_its_days_and_effort():
    surveys = (
        catches(a=[0, 1, 2], b=[1, 2], c=[9])
        .drop(columns="id")
        .drop_duplicates()
        .assign(effort=[1, 2, 3, 4, 5, 6])
    )
    data = lmte.read(catches(a=[0, 2], b=[1]), surveys=surveys[:5], groups="site", gap=5)
    assert schedules(data) == {"a": "111", "b": "011"}
    assert [own.design.covariates["effort"] for own in data.values()] == [(1, 2, 3), (None, 4, 5)]
    assert lmte.read(catches(a=[0, 2], b=[1]), surveys=surveys, where="site=b", gap=5).design.covariates[
        "effort"
    ] == (4, 5)


@pytest.mark.parametrize(
    ("surveys", "message"),
    [
        (SURVEYS.replace("2024-06-20,40\n", ""), "Row 3, column 'date': no survey has 2024-06-20"),
        (SURVEYS.replace("05-03", "05-33"), r"In the surveys \(.*days.csv\): Row 4, column 'Survey date'"),
        ("effort,rain\n1,2\n3,4\n", "share no dates"),
    ],
)
def test_surveys_that_do_not_fit_are_refused(read, saved, surveys, message):
    with pytest.raises(lmte.DataError, match=message):
        read(RECORDS.format(*DAYS), surveys=saved(surveys, "days.csv"), gap=7)


def test_a_catch_split_into_marked_and_unmarked_is_one_period(read):
    text = "Sample,Total catch,Marked,Unmarked\n1,10,0,10\n2,27,3,24\n3,17,2,15\n"
    assert read(text) == BatchCounts([10, 24, 15], [[0, 3, 2]], [3])


def test_a_matrix_by_occasion_can_be_pooled(read):
    text = "batch,p1_1,p1_2,p2_1,p2_2\nmarked,10,5,8,2\nred,,4,6,3\nblue,,,,1\n"
    assert read(text, kind="pooled") == COUNTS.totals()
