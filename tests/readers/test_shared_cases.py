"""Small files that were once misread or refused, each with its right value."""

import pytest
from reader_samples import CASES, COUNTS

import lmte
from lmte import BatchCounts, Design
from lmte.readers import understand

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


def case(name, **options):
    data, notes = understand(CASES / name, **options)
    return data, " ".join(notes.assumptions)


def captures(data):
    """Histories with a minus sign for a loss."""
    return sorted(
        "-" * (freq < 0) + ch
        for ch, freq in data.to_frame()[["ch", "freq"]].to_numpy()
        for _ in range(abs(freq))
    )


@pytest.mark.parametrize(
    ("name", "options", "occasions", "expected"),
    [
        ("records_flags.csv", {"gap": 5}, (3,), "111 110 100 101 010 011 001"),
        ("ditto.csv", {}, (2, 2), "1000 0101 0010 0001 0010 0100"),
        ("merged_lost.xlsx", {}, (2, 2), "1011 0100 -0010 -0010"),
        ("records_site_visit.csv", {"gap": 5}, (3,), "110 101 100 011"),
        ("records_blank_columns.csv", {"gap": 5}, (3,), "110 101 010"),
        ("records_own_headings.csv", {"gap": 5}, (2, 2), "1100 1010 0101"),
        ("records_untagged.csv", {"gap": 5}, (3,), "110 -101 010 -010"),
        ("records_fate.csv", {"gap": 5}, (3,), "110 -101 010"),
        (
            "histories_repeated_header.csv",
            {"kind": "histories", "design": [3, 3]},
            (3, 3),
            "101001 010110 110000 000101",
        ),
        ("histories_headerless_label.txt", {}, (1, 1, 1, 1), "0110 1010 1100 0011"),
    ],
)
def test_the_animals(name, options, occasions, expected):
    data, _ = case(name, **options)
    assert data.design.occasions == occasions and captures(data) == sorted(expected.split())


def test_what_stands_beside_the_animals():
    assert case("records_untagged.csv", gap=5)[0].unmarked.tolist() == [1, 0, 0]
    assert case("histories_headerless_label.txt")[0].labels.column_2.tolist() == list("FMFM")


def test_a_flank_column_makes_two_mark_data():
    data, _ = case("records_flank.csv", kind="two-mark", gap=5)
    assert data == case("flank_histories.csv", design=[5])[0] == case("records_flank.csv", gap=5)[0]
    fit = lmte.fit(data, lmte.Model(closed=True, p="constant"), penalty=None)
    assert fit.estimates.estimate["N"] == pytest.approx(43.3, abs=0.1)


def test_groups_sampled_on_other_days():
    data, warned = case("groups_other_days.csv", gap=0, time_unit=365, groups="site")
    assert data == case("groups_other_days_right.csv", groups="site")[0] and "own schedule" in warned
    model = lmte.Model(emigration="none", phi="constant", p="constant")
    found = lmte.fit(data, model, penalty=None).estimates.estimate
    assert (found["phi"], found["p"]) == pytest.approx((0.62, 0.69), abs=0.005)
    assert "--groups site" in case("groups_other_days.csv", gap=0)[1]


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("dates_weekday_us.csv", {"dayfirst": False}),
        ("dates_weekday_us.csv", {}),
        ("dates_yy_first.csv", {"yearfirst": True}),
    ],
)
def test_the_intervals(name, order):
    assert case(name, gap=5, time_unit=30, **order)[0].design == Design([3, 3, 3], [61 / 30, 61 / 30])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dates_yy_first.csv", {"gap": 5}, "--day-first for 2003-04-24 or --year-first for 2024-04-03"),
        ("tags_rounded.csv", {}, "Row 2, column 'id': a spreadsheet rounded this tag"),
        ("formula_pandas.xlsx", {}, "Row 4, column 'red'.* cell D4 .* never calculated"),
    ],
)
def test_the_refusals(name, options, message):
    with pytest.raises(lmte.DataError, match=message):
        case(name, **options)


def test_lost_recaptures_in_long_form():
    lost = [[0, 0, 2, 0], [0, 0, 0, 0]]
    assert case("long_lost_recaptures.csv")[0] == BatchCounts(
        COUNTS.marked, COUNTS.recaptured, [2, 2], lost_recaptured=lost
    )


def test_a_hidden_row_is_mentioned():
    data, warned = case("hidden.xlsx")
    assert data.n_marked == 60 and "Row 5 is hidden" in warned


def test_a_revised_sex():
    data, warned = case("records_sex_revised.csv", gap=5, groups="sex")
    assert {name: captures(own) for name, own in data.items()} == {"F": ["101"], "M": ["010", "110"]}
    assert "'U' became 'M'" in warned and not any(own.design.skipped for own in data.values())


def test_a_schnabel_table():
    expected = BatchCounts(
        [30, 22, 22, 16, 0],
        [[0, 6, 12, 15, 14]],
        [5],
        lost=[0, 0, 1, 0, 12],
        lost_recaptured=[[0, 0, 0, 0, 14]],
    )
    assert case("schnabel.csv")[0] == expected


def test_colours_out_of_order():
    data, _ = case("colours_out_of_order.csv")
    assert data == COUNTS and data.names == ("red", "blue")


CONSTANT = lmte.Model("none", phi="constant", p="constant")
CLOSED = lmte.Model(closed=True)


@pytest.mark.parametrize(
    ("name", "options", "model", "periods", "parameter", "right"),
    [
        ("recapture_date_column.csv", {"gap": 1}, CLOSED, 1, "N", "29.3"),
        ("gap_suggestion.csv", {"time_unit": 30}, CONSTANT, 8, "p", "0.50"),
        ("placeholder_tag.csv", {}, CONSTANT, 6, "phi", "0.474"),
        ("serial_as_id.csv", {"gap": 1}, CLOSED, 1, "N", "21.2"),
        ("year_month_day.csv", {}, lmte.Model("none", p="constant"), 5, "p", "0.73"),
        ("sites_as_flanks.csv", {"design": [5], "kind": "histories"}, CLOSED, 1, "N", "55.1"),
        ("petersen_one_row.csv", {}, CLOSED, 1, "N", "989"),
    ],
)
def test_the_estimate_once_the_file_is_read_rightly(name, options, model, periods, parameter, right):
    data, _ = case(name, **options)
    estimate = lmte.fit(data, model, ci="wald").estimates["estimate"][parameter]
    assert data.design.n_periods == periods and f"{estimate:.{len(right.partition('.')[2])}f}" == right


@pytest.mark.parametrize(
    ("name", "options", "animals", "n_captures"),
    [
        ("recapture_date_column.csv", {"gap": 1}, 28, 58),
        ("margin_note.csv", {}, 3, 5),
        ("wide_with_measurements.csv", {}, 14, 34),
        ("inner_quotes.csv", {}, 2, 3),
        ("case_matters.csv", {}, 3, 7),
        ("case_matters.csv", {"case_sensitive": True}, 5, 8),
        ("case_matters.csv", {"case_sensitive": True, "where": "id!=RB"}, 4, 6),
    ],
)
def test_the_numbers_of_animals_and_of_captures(name, options, animals, n_captures):
    data, _ = case(name, **options)
    assert (data.n_marked, data.matrix.sum()) == (animals, n_captures)


def test_a_slip_costs_no_label():
    data, warned = case("one_sex_slip.csv")
    assert data.labels["sex"].tolist() == list("FMFMF") and "'M' became 'F' in row 10" in warned
    assert case("one_sex_slip.csv", groups="sex")[0] == data.by("sex")
    assert case("one_sex_slip.csv", where="sex=F")[0] == data.by("sex")["F"]


def test_traps_are_summed():
    data, _ = case("trap_rows.csv", removal=True, gap=0)
    assert data.recaptured.tolist() == [[0, 51, 17]] and data.lost.tolist() == [0, 23, 20]


def test_a_release_before_the_same_days_catch_costs_no_day_of_survival():
    data, warned = case("same_day_release.csv", removal=True, gap=0)
    assert data.design == Design([2, 1, 1], skipped=[(1, 1)]) and "before that day's catch" in warned
    assert data.introduced.tolist() == [[4000, 0, 0, 0]] and data.recaptured.tolist() == [[0, 80, 39, 19]]
