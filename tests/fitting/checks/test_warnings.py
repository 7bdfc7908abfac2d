"""No doubtful N goes without a warning, and its interval holds the truth."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import lmte
from lmte import BatchCounts, Design, Model
from lmte.fitting.uncertainty import abundance_interval
from lmte.fitting.uncertainty.profile import Profiler
from lmte.output.methods import methods_paragraph
from support import TRUTH, constant_model

pytestmark = pytest.mark.filterwarnings("ignore::lmte.errors.LmteWarning")
CASES, SAVED = Path(__file__).parents[1] / "cases", Path(__file__).parents[2] / "saved"
C = "constant"
CLOSED = Model(closed=True, p=C)
GHOSTS = replace(CLOSED, misidentification=True)


def about_n(fit):
    return " ".join(warning for warning in fit.warnings if re.search(r"\bN\b", warning))


def test_a_penalty_that_moves_n_is_warned_of():
    data, model = lmte.read(CASES / "penalty_low_p.csv", [24]), Model(closed=True)
    fit = lmte.fit(data, model, penalty=2.5)
    size, flags = fit.estimates.loc["N"], fit.estimability.loc["N"]
    assert flags.shifted and flags.penalty_shift == pytest.approx((size.estimate - 789) / size.se, rel=0.05)
    assert re.match(r"The penalty moves N by 3\.\d standard errors.* about 78\d.*'auto'", fit.warnings[0])
    assert not lmte.fit(data, model).warnings


def test_the_shift_is_that_of_a_fit_with_no_penalty():
    verdicts = []
    for seed, size in enumerate([300, 500, 1000, 2000, 4000, 20_000]):
        data, model = (
            lmte.simulate([3] * 4, Model("none"), TRUTH | {"N": size, "p": 0.08}, seed=seed),
            Model("none"),
        )
        fit, plain = lmte.fit(data, model, 2.5), lmte.fit(data, model, None)
        shift = (fit.estimates.estimate["N"] - plain.estimates.estimate["N"]) / fit.estimates.se["N"]
        assert fit.estimability.penalty_shift["N"] == pytest.approx(shift, rel=0.2, abs=0.05)
        verdicts.append(("The penalty moves N" in about_n(fit), abs(shift) > 0.5))
    assert set(verdicts) == {(True, True), (False, False)}


def test_a_penalty_that_moves_other_rows_than_n_names_them():
    """N is known, and the second period is barely sampled."""
    model = Model("random", closed=True, fixed={"N": 3000})
    data = lmte.simulate([3] * 3, model, {"alpha": 0.4, "p": [0.5] * 3 + [0.01] * 3 + [0.5] * 3})
    text = lmte.fit(data, model, 2.5).warnings[0]
    assert text.startswith("The penalty moves alpha[1] by") and "It also moves available[2]." in text


def assert_n_is_confounded(data):
    fit = lmte.fit(data, Model("none"), penalty=None)
    assert fit.estimates.estimate["p[1,1]"] > 0.999 and fit.estimability.confounded["N"]
    assert np.isnan(fit.estimates.se["N"]) and fit.warnings[0].startswith("The design cannot identify N")


def test_n_stays_confounded_when_the_first_p_runs_to_one():
    assert_n_is_confounded(lmte.read(CASES / "js_N_unflagged.csv", [1] * 5))


def test_n_is_confounded_in_the_cutthroat_and_bunting_data(public_data):
    trout = pd.read_csv(public_data / "field" / "cutthroat.csv").drop(columns="id")
    assert_n_is_confounded(lmte.Histories(trout.to_numpy(), [1] * 9))
    assert_n_is_confounded(lmte.read(public_data / "bunting.csv", [1] * 8))


def test_an_n_that_runs_away_has_not_converged():
    data, model = lmte.read(CASES / "runaway_n.csv"), Model("trap-dependent", phi=C, alpha=C)
    fit = lmte.fit(data, model, penalty=None)
    size = fit.estimates.loc["N"]
    assert not fit.converged and fit.estimability.boundary["N"] and "set no upper limit on N" in about_n(fit)
    assert 500 < size.lower < 2092 and size.upper == np.inf
    default = lmte.fit(data, model)
    assert default.estimates.lower["N"] < 2092 < default.estimates.upper[
        "N"
    ] and "barely determined" in about_n(default)


def test_no_recaptures_set_no_upper_limit_and_one_does():
    none, one = (BatchCounts([20, 20, 20], [[0, 0, again]], [3]) for again in (0, 1))
    assert lmte.fit(none, CLOSED, penalty=None).estimates.upper["N"] == np.inf
    assert "N rests on no recaptures" in about_n(lmte.fit(none, CLOSED))
    fit = lmte.fit(one, CLOSED, penalty=None)
    assert fit.converged and fit.estimates.upper["N"] < 1e5 and "N rests on 1 recapture." in about_n(fit)


def test_an_n_with_an_estimate_but_no_upper_limit():
    """Given its first captures alone, a removal study fits nearly as well with any large N."""
    data = BatchCounts([0] * 3, [[0] * 3], [3], lost=[30, 24, 21])
    fit = lmte.fit(data, CLOSED, penalty=None)
    assert fit.converged and fit.estimates.upper["N"] == np.inf and "no upper limit on N" in about_n(fit)
    assert fit.estimates.lower["N"] == pytest.approx(fit.profile("N").lower, rel=0.005)


def test_the_worst_fits_of_misidentification_are_warned_of():
    fit = lmte.fit(lmte.read(CASES / "misid_low_p.csv", [5]), GHOSTS)
    assert fit.estimates.estimate["p"] > 0.2 and "too low to estimate accuracy" in about_n(fit)
    assert fit.estimates.lower["N"] < 500 < fit.estimates.upper["N"]
    assert not lmte.fit(
        lmte.simulate([6], GHOSTS, {"N": 500, "p": 0.4, "accuracy": 0.9}, "histories"), GHOSTS
    ).warnings


def test_ghosts_among_few_animals_are_warned_of():
    model = Model(misidentification=True, gamma=C, alpha=C, beta=C)
    fit = lmte.fit(lmte.read(CASES / "ghosts_small.csv", [3, 4, 2]), model)
    assert "too few to measure the ghosts" in fit.warnings[0] and about_n(fit)


def test_an_uncertain_accuracy_gives_n_its_profile_interval():
    data = lmte.simulate([6], GHOSTS, {"N": 200, "p": 0.3, "accuracy": 0.98}, "histories")
    ranking = lmte.compare(data, [GHOSTS])
    size, profile = ranking.best.estimates.loc["N"], ranking.best.profile("N")
    assert (size.lower, size.upper) == pytest.approx((profile.lower - 0.5, profile.upper + 0.5), abs=0.2)
    assert ranking.average().estimates.lower["N"] == pytest.approx(size.lower, abs=0.2)
    paragraphs = [methods_paragraph(lmte.compare([fit]))[0] for fit in (ranking.best, lmte.fit(data, CLOSED))]
    assert ["for N from the profile" in paragraph for paragraph in paragraphs] == [True, False]


def test_an_n_on_its_bound_gets_an_upper_limit_in_few_evaluations(monkeypatch):
    """The exact likelihood's limit is 119."""
    calls, evaluate = [], Profiler._with_spring
    monkeypatch.setattr(Profiler, "_with_spring", lambda *arguments: calls.append(0) or evaluate(*arguments))
    data, model = lmte.read(CASES / "slow_totals.csv"), Model("trap-dependent", phi=C, alpha=C, beta=C)
    size = lmte.fit(data, model, penalty=None).estimates.loc["N"]
    assert size.lower == 53 and size.upper == pytest.approx(119, rel=0.1) and 0 < len(calls) < 3500


def test_a_profile_that_fails_leaves_a_limit_and_says_so(monkeypatch):
    monkeypatch.setattr(abundance_interval, "_EFFORT", (0, 0))
    fit = lmte.fit(lmte.Histories(["1111", "1110", "0111"], [4], [20, 3, 2]), CLOSED)
    assert fit.estimates.upper["N"] == 28 and "could not be followed" in about_n(fit)


def test_an_open_model_of_a_closed_population_is_warned_of():
    def warns(**turnover):
        data = lmte.simulate([2] * 5, Model("none"), {"N": 200, "p": 0.15} | turnover)
        return "no clear entry or death" in about_n(lmte.fit(data, Model("none")))

    assert (
        warns(phi=1, gamma=[1, 0, 0, 0, 0]) and not warns(phi=1) and not warns(phi=0.5, gamma=[1, 0, 0, 0, 0])
    )


@pytest.mark.parametrize("names", [("", "M"), ("F", "F ")], ids=str)
def test_the_allowance_for_closure_does_not_depend_on_the_names_of_groups(names):
    truth = {"p": 0.15, "phi": 1, "gamma": [1, 0, 0, 0, 0]}
    samples = [lmte.simulate([2] * 5, Model("none"), truth | {"N": size}) for size in (200, 300)]
    plain, odd = (lmte.fit(lmte.Groups(dict(zip(keys, samples))), Model("none")) for keys in ("ab", names))
    assert "no clear entry or death" in about_n(plain)
    np.testing.assert_allclose(odd.estimates.lower, plain.estimates.lower, rtol=1e-6)


@pytest.mark.parametrize("sizes", [200, 5000, {"a": 200, "b": 300}], ids=str)
def test_an_open_model_of_a_closed_population_still_covers(sizes):
    truth = {"N": sizes, "p": 0.15, "phi": 1, "gamma": [1, 0, 0, 0, 0]}
    table = lmte.study([2] * 5, Model("none"), truth, replicates=20, workers=1, starts=1).table
    assert table.coverage.filter(like="N").min() >= 0.85


def test_a_group_that_is_barely_determined_is_named():
    truth = {"N": {"a": 300, "b": 200}, "p": {"a": 0.3, "b": 0.03}}
    model = Model(closed=True, p="~ group")
    assert "N[b] is barely determined" in about_n(lmte.fit(lmte.simulate([4], model, truth), model))


@pytest.mark.parametrize("unseen", [0.1, 0.5, 2, 3])
def test_coverage_where_few_animals_go_unseen(unseen):
    """With p known, the interval depends on the number caught alone, so coverage is a short sum."""
    size = 200
    model, covered = Model(closed=True, p=1 - (unseen / size) ** 0.5), 0.0
    for missed in range(13):
        row = lmte.fit(BatchCounts([size - missed, 0], [[0, 100]], [2]), model).estimates.loc["N"]
        covered += binom.pmf(missed, size, unseen / size) * (row.lower <= size <= row.upper)
    assert covered > 0.93


def test_a_ranking_falls_back_on_the_exact_likelihood_as_a_whole():
    data = BatchCounts([20, 0, 0], [[0, 12, 12], [0] * 3], [1, 2])
    ranking = lmte.compare(data, [Model("none"), Model("none", p=0.7)], penalty=None, conditional=True)
    assert {(fit.settings.method, fit.converged) for fit in ranking.fits.values()} == {("exact", True)}
    assert "exact likelihood was used" in " ".join(ranking.summary().split())


def test_an_interval_that_is_a_multiple_points_to_skipped_periods():
    path, model = CASES / "skipped_period.csv", Model(phi=C, alpha=C, beta=C, p=C)
    fit = lmte.fit(lmte.read(path, Design([2] * 4, [1, 2, 1])), model)
    assert any("--occasions 2,2,0,2,2" in warning for warning in fit.warnings)
    right = lmte.fit(lmte.read(path, [2, 2, 0, 2, 2]), model)
    assert right.estimates.estimate["beta"] == pytest.approx(0.5, abs=0.03)
    uneven = lmte.fit(lmte.read(path, Design([2] * 4, [1, 1.4, 1])), model)
    random = lmte.fit(fit.data, constant_model("random"))
    assert not any("skipped" in warning for own in (right, uneven, random) for warning in own.warnings)


def test_widened_and_averaged_intervals_keep_below_their_ceilings():
    data = lmte.simulate([5], CLOSED, {"N": 60, "p": 0.3, "both_marks": 0.1}, "two-mark")
    ranking = lmte.compare(data, [CLOSED, Model(closed=True)], c_hat=9)
    old = lmte.load(SAVED / "format-1-two-mark.json").adjusted(25).estimates
    for table, at in ((ranking.best.estimates, ""), (ranking.average().estimates, "[1,2]"), (old, "")):
        both, first = table.loc[f"both_marks{at}"], table.loc[f"first_only{at}"]
        assert (first.lower, first.upper) == pytest.approx(((1 - both.upper) / 2, (1 - both.lower) / 2))


def test_a_study_records_the_warnings_about_n():
    thin = lmte.study([4], CLOSED, {"N": 100, "p": 0.05}, replicates=5, workers=1).warnings
    assert set(thin.query("topic == 'thin'").replicate) == {1, 2, 3, 4, 5}
    assert lmte.study([4], CLOSED, {"N": 1000, "p": 0.3}, replicates=5, workers=1).warnings.empty


def two_small_groups():
    """With two classes, the first stride of N[b]'s profile lands in a worse optimum."""
    design, counts = (
        lmte.Design([3, 1, 2], skipped=[(1, 1)]),
        {
            "a": ([0, 3, 1, 5, 7, 3], [[0, 0, 2, 0, 0, 0], [0, 0, 0, 0, 3, 3], [0, 0, 0, 0, 0, 4]]),
            "b": ([0, 6, 6, 6, 17, 10], [[0, 0, 3, 6, 8, 7], [0, 0, 0, 0, 3, 5], [0, 0, 0, 0, 0, 8]]),
        },
    )
    return lmte.Groups({name: lmte.BatchCounts(*own, design) for name, own in counts.items()})


def test_a_profile_gets_past_a_worse_optimum():
    classes = {"mixtures": 2, "p": "~ mixture", "phi": "constant"}
    fit = lmte.fit(two_small_groups(), lmte.Model("none", **classes), starts=2)
    upper = fit.estimates.upper["N[b]"] - 0.5
    held = lmte.fit(fit.data, lmte.Model("none", **classes, fixed={"N[b]": upper}))
    assert 2 * (held.objective - fit.objective) == pytest.approx(3.84, abs=0.03)
    assert "could not be followed" not in about_n(fit)


def test_a_skewed_interval_whose_profile_is_lost_says_so(monkeypatch):
    monkeypatch.setattr(abundance_interval, "_EFFORT", (5, 0))
    with pytest.warns(lmte.EstimabilityWarning, match="its interval is from the curvature alone"):
        lmte.fit(two_small_groups(), lmte.Model("none", mixtures=2, p="~ mixture", phi="constant"))


def test_a_model_with_one_row_or_none():
    data = lmte.simulate([2, 2], lmte.Model("none"), {"N": 60, "p": 0.15, "phi": 0.8}, "histories")
    one, none = (
        lmte.fit(data, lmte.Model("none", p=p, phi=0.8), conditional=True) for p in ("constant", 0.5)
    )
    assert one.settings.centring.weight > 0 and "Capture on one occasion" in one.summary()
    assert none.objective == pytest.approx(-lmte.loglik(data, none.model, {}, conditional=True))
