"""The order of day, month and year."""

import pytest
from reader_samples import ANIMALS, DAYS, RECORDS

import lmte

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d 07:30", "%Y%m%d"]
)
def test_capture_records_split_at_a_gap(read, spelling):
    text = RECORDS.format(*(day.strftime(spelling) for day in DAYS))
    assert read(text, gap=7) == ANIMALS
    assert read(text, gap=7, time_unit=25).design.intervals == (2.0,)


def steps(read, cells, **options):
    """The days from each date to the next."""
    text = "id;date\n" + "".join(f"A;{cell}\n" for cell in cells.split("|"))
    return list(read(text, gap=0, time_unit=1, **options).design.intervals)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("Wednesday, 04/03/2024|Monday, 06/03/2024", {"dayfirst": False}, [61]),
        ("04/03/2024 (Wed)|06/03/2024 (Mon)", {}, [61]),
        ("Mi., 03.04.2024|Mo., 03.06.2024", {}, [61]),
        ("mar. 2 avril 2024|lun. 3 juin 2024", {}, [62]),
        ("3. März 2024|1. Okt. 2024", {}, [212]),
        ("3 de enero de 2024|1 de abril de 2024", {}, [89]),
        ("3.IV.2024|3.VI.2024", {}, [61]),
        ("April 3rd, 2024|Jun 3, 2024 7:30 PM", {}, [61]),
        ("Wed Apr 3 07:30:00 EDT 2024|03JUN2024", {}, [61]),
        ("2024-04-03T23:30:00Z|2024-06-03T01:00:00+02:00|2024-06-04 07:30:15.5 UTC", {}, [61, 1]),
        ("04/03/2024 7:30 am|06/03/2024 19.30", {"dayfirst": False}, [61]),
        ("2024年4月3日|2024年6月3日", {}, [61]),
        ("45385|45446", {}, [61]),
        ("13/05/24|14/05/24|20/06/24", {}, [1, 37]),
        ("13-05-24|14-05-24|20-06-24", {}, [1, 37]),
        ("15/06/19|14/06/20|16/06/21", {}, [365, 367]),
        ("15-Jun-19|15-Jun-20", {}, [366]),
        ("20/12/68|20/01/69", {}, [31]),
        ("20/12/99|20/01/00", {}, [31]),
        ("98-04-03|98-06-03", {}, [61]),
        ("24/04/03|24/06/03", {"yearfirst": True}, [61]),
        ("24-Apr-03|24-Jun-03", {"yearfirst": True}, [61]),
        ("24-04-03|24-04-04", {"dayfirst": True}, [366]),
        ("24-04-03|24-04-04", {"yearfirst": False}, [366]),
    ],
)
def test_spellings(read, cells, options, expected):
    assert steps(read, cells, **options) == expected


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("24/04/03|24/04/04|24/06/05", {}, "the day and the year could be swapped"),
        ("24.04.03|24.04.04", {}, "the day and the year could be swapped"),
        ("21-06-15|22-06-17|23-06-16", {}, "the day and the year could be swapped"),
        ("Wed 04/03/2024|Mon 06/03/2024", {"dayfirst": True}, "Row 2.* not on that weekday"),
        ("04/03/2024|06/13/2024", {"dayfirst": True}, "Row 3.* order that --day-first gives"),
        ("24-04-03|24-06-03", {"dayfirst": False}, "or give --year-first"),
        ("04/03/2024|06/03/2024", {"yearfirst": True}, "Row 2.* order that --year-first gives"),
        ("2024-04-03|before 2024-06-03", {}, "Row 3.* not a whole date"),
        ("2024-04-03|June 2024", {}, "Row 3.* not a whole date"),
    ],
)
def test_a_doubtful_date_is_refused(read, cells, options, message):
    with pytest.raises(lmte.DataError, match=message):
        steps(read, cells, **options)


def test_a_short_year_beside_a_months_name_is_mentioned(noted):
    assert "is 2003-04-24. If it is 2024-04-03" in noted("id,date\nA,24-Apr-03\nA,24-Apr-04\n", gap=5)[1]


def test_a_date_in_three_columns(read):
    text = RECORDS.format(*(f"{day.year},{day.month},{day.day}" for day in DAYS)).replace(
        "date", "Year,Month,Day"
    )
    assert read(text, gap=7) == ANIMALS


def test_a_date_written_once_for_the_rows_below(noted):
    data, warned = noted("date,id\n{},B\n,C\n{},A\n{},A\n{},B\n,C\n,D\n".format(*DAYS), gap=7)
    assert data == ANIMALS and "repeat the value above" in warned
