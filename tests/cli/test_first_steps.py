"""What a new user is told, on the way from a file to a report."""

import datetime
import math
import shlex

import numpy as np
import pandas as pd
import pytest

import lmte
from lmte.cli import main
from lmte.errors import EstimabilityWarning
from lmte.output.text import WIDTH, bullets

CLOSED = lmte.Model(closed=True, p="constant")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command):
        assert main(shlex.split(command)) == 0
        return capsys.readouterr().out

    return run


def animals(**labels):
    """A row for each of about 70 animals caught on 5 occasions. A label's values repeat to fill it."""
    table = lmte.simulate([5], CLOSED, {"N": 80, "p": 0.4}, "histories").to_frame()
    histories = np.repeat(table["ch"].to_numpy(), table["freq"])
    return pd.DataFrame(
        {"ch": histories} | {name: np.resize(values, len(histories)) for name, values in labels.items()}
    )


def records(starts):
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(start + day) for start in starts for day in (0, 1)]
    rows = [(f"A{i}", str(day)) for i in range(30) for t, day in enumerate(days) if (i + 1) >> (t % 5) & 1]
    return pd.DataFrame(rows, columns=["id", "date"])


def test_check_fits_the_screen_and_keeps_the_labels_that_vary(run):
    same = {f"a_long_heading_{letter}": ["the same"] for letter in "abcdefgh"}
    animals(**same, sex=["F", "M"]).to_csv("wide.csv", index=False)
    table = run("check wide.csv --occasions 5").split("\n\n")[-2].splitlines()
    assert max(map(len, table)) <= WIDTH and len(table) == 14
    assert "sex" in table[0] and "3 more labels" in table[-1]


def test_a_flag_is_not_broken_across_lines():
    for length in range(WIDTH - 20, WIDTH):
        assert "--time-unit" in bullets("Hint", ["x" * length + " --time-unit DAYS"])[0]


def test_uneven_periods_are_not_silently_taken_as_even(recwarn):
    lmte.read(records([0, 30, 62]), gap=1)
    lmte.read(records([0, 30, 200]), gap=1, time_unit=30)
    lmte.read(records([0, 30, 200]), lmte.Design([2, 2, 2], [1, 5.7]))
    assert not recwarn
    with pytest.warns(lmte.LmteWarning, match="30 to 170 days apart"):
        lmte.read(records([0, 30, 200]), gap=1)


def test_uneven_periods_of_a_field_sheet():
    dates = ["2024-01-01", "2024-02-01", "2024-09-01"]
    sheet = pd.DataFrame(
        {"date": dates, "marked": [9, 8, 7], "batch1": [None, 3, 2], "batch2": [None, None, 4]}
    )
    with pytest.warns(lmte.LmteWarning, match="31 to 213 days apart"):
        lmte.read(sheet, gap=1)


def test_the_readers_guesses_head_the_report(run, tmp_path):
    records([0, 30, 200]).to_csv("records.csv", index=False)
    run("fit records.csv --gap 1 --emigration none --phi constant --p constant --report page.html")
    page = (tmp_path / "page.html").read_text()
    assert (
        page.index("30 to 170 days apart") < page.index('class="answer"') < page.index("The days of sampling")
    )


def test_three_periods_count_no_model_twice():
    truth = {"N": 400, "phi": 0.8, "p": 0.4, "alpha": 0.3, "beta": 0.5}
    data = lmte.simulate([3, 3, 3], lmte.Model(), truth, "histories")
    ranking = lmte.compare(data, workers=1)
    weights = ranking.table["weight"]
    # Three periods show one departure and one return, so every model with emigration is the same.
    with_emigration = ranking.table.drop("no emigration")
    assert len(with_emigration) == 5 and with_emigration["aic"].nunique() == 1
    difference = ranking.table["aic"]["no emigration"] - min(
        fit.aic for name, fit in ranking.fits.items() if "alpha" in name
    )
    assert weights["no emigration"] == pytest.approx(1 / (1 + math.exp(difference / 2)))


def test_a_heading_in_a_formula_is_answered_with_its_name():
    data = lmte.read(animals(plotID=["north", "south"]), [5])
    with pytest.raises(lmte.ModelError, match="Did you mean 'plotid'"):
        lmte.fit(data, lmte.Model(closed=True, p="~ plotID"))


def test_a_measurement_taken_as_a_factor_is_the_first_warning_and_its_remedy_works():
    data = lmte.read(animals(weight=range(10, 20)), [5])
    with pytest.warns(EstimabilityWarning, match="each of its 10 values"):
        fit = lmte.fit(data, lmte.Model(closed=True, p="~ weight"))
    assert fit.warnings[0].startswith("weight holds whole numbers")
    assert lmte.fit(data, lmte.Model(closed=True, p="~ center(weight)"), conditional="seen").n_params == 2


def test_closed_on_occasions_that_were_never_grouped():
    def is_told(design, model):
        return any("--occasions 5" in text for text in lmte.fit(lmte.read(animals(), design), model).warnings)

    assert is_told([1] * 5, CLOSED)
    assert not is_told([5], CLOSED) and not is_told([1] * 5, lmte.Model("none", closed=True))


def test_the_mean_of_a_standardised_covariate_is_shown_as_zero():
    table = animals(size=[0.31, 1.7, 2.2, 0.9])
    table["size"] -= table["size"].mean() + 1e-15
    fit = lmte.fit(lmte.read(table, [5]), lmte.Model(closed=True, p="~ size"), conditional="seen")
    assert "size 0;" in fit.summary()


def test_a_test_that_could_not_be_made_shows_no_statistic(run):
    animals().to_csv("closed.csv", index=False)
    shown = run("assumptions closed.csv --occasions 5")
    assert next(line for line in shown.splitlines() if line.startswith("3.SR")).split()[1] == "-"
    assert "could not be tested" in " ".join(shown.split())


@pytest.mark.parametrize("counted", "01")
def test_a_column_of_totals_is_no_covariate(counted):
    table = animals()
    table["times"] = table["ch"].str.count(counted)
    with pytest.warns(EstimabilityWarning, match="times only restates how often"):
        fit = lmte.fit(lmte.read(table, [5]), lmte.Model(closed=True, p="~ times"), conditional="seen")
    assert fit.warnings[0].startswith("times only")


def test_equal_entry_over_very_unequal_intervals():
    def is_told(starts, gamma, **options):
        data = lmte.read(records(starts), gap=1, time_unit=30)
        fit = lmte.fit(data, lmte.Model("none", gamma=gamma, phi="constant", p="constant"), **options)
        return any("a constant gamma" in text for text in fit.warnings)

    assert is_told([0, 30, 200], "constant")
    assert not is_told([0, 30, 90], "constant") and not is_told([0, 30, 200], "time")
    assert not is_told([0, 30, 200], "constant", conditional=True)


def test_a_simulated_closed_study_reads_back_as_one_period(run, recwarn):
    run("simulate --occasions 5 --closed --kind histories --truth N=80 p=0.4 --out closed.csv")
    assert lmte.read("closed.csv").design.occasions == (5,) and not recwarn
    numbered = pd.read_csv("closed.csv").rename(columns=lambda name: name.replace("_", ""))
    assert lmte.read(numbered).design.occasions == (1,) * 5


def test_a_ranking_that_cannot_identify_the_population_says_so_first(run, tmp_path):
    run("simulate --occasions 1,1,1,1,1 --emigration none --truth N=900 phi=0.8 p=0.4 --out yearly.csv")
    shown = " ".join(run("compare yearly.csv --model none --model random --report page.html").split())
    assert shown.startswith("The best model cannot identify N") and shown.count("Confounded:") == 1
    assert "cannot identify that number" in (tmp_path / "page.html").read_text().split("<h2>")[0]
    remedy = "--model none --p constant"
    assert remedy in shown and "cannot identify" not in run(f"compare yearly.csv {remedy}")
