"""The limits of ci="auto" and ci="profile", against the traced profile and against simulation."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import expit, logit
from scipy.stats import binom

import lmte
from lmte import Model
from lmte.fitting.record.fit_record import details_of
from lmte.fitting.uncertainty import likelihood_region, profile_limits
from lmte.fitting.uncertainty.likelihood_region import greatest_within

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
C, LIMITS = "constant", ["lower", "upper"]
MODEL = Model(alpha=C, beta=C)
TRUTH = {"N": 1500, "p": 0.3, "phi": 0.8, "alpha": 0.25, "beta": 0.55}
AWAY = TRUTH | {"N": 800, "alpha": 0.5, "beta": 0.12}
SAVED = Path(__file__).parents[2] / "saved"


def methods(fit):
    tables = details_of(fit).estimates, details_of(fit).abundance
    return {name: method for table in tables for name, method in zip(table.names, table.method)}


def holds(row, truth):
    return row["lower"] <= truth <= row["upper"]


def test_the_extreme_of_a_curved_region():
    """The region is a bent ellipse, in which x + y is greatest where a search over its edge finds it."""

    def objective(theta):
        x, y = theta
        bent = y - 0.3 * x**2
        return x**2 / 2 + 2 * bent**2, np.array([x - 2.4 * x * bent, 4 * bent])

    angle = np.linspace(0, 2 * np.pi, 200_001)
    x = 2 * np.cos(angle)
    expected = (x + np.sin(angle) + 0.3 * x**2).max()
    found = greatest_within(lambda t: (t.sum(), np.ones(2)), objective, 2.0, np.zeros(2), np.eye(2), 99, 1e-9)
    assert found.value == pytest.approx(expected, abs=1e-6)


def test_a_region_with_no_end_and_a_search_that_fails():
    def first(theta):
        return theta[0], np.ones(1)

    def level_off(theta):
        return 1 - np.exp(-(theta[0] ** 2)), 2 * theta * np.exp(-(theta**2))

    assert greatest_within(first, level_off, 2.0, np.zeros(1), np.eye(1), 9, 1e-9).value == np.inf
    assert np.isnan(greatest_within(first, lambda t: (np.inf, t), 2.0, np.zeros(1), np.eye(1), 9, 1e-9).value)


@pytest.mark.parametrize("penalty", ["auto", None])
def test_every_row_of_profile_is_that_of_the_traced_profile(penalty):
    data = lmte.simulate([2] * 4, Model("none"), TRUTH | {"N": 300}, "histories")
    fit = lmte.fit(data, Model("none", p=C), penalty, ci="profile")
    for name, row in fit.estimates.iterrows():
        traced = fit.profile(name)
        assert row[LIMITS].tolist() == pytest.approx(
            [traced.lower, traced.upper], abs=0.01 * row["se"] + 1e-3
        ), name
    assert set(methods(fit).values()) == {"profile"}


def test_auto_is_the_profile_under_a_weak_penalty():
    """Two occasions given release are one binomial, whose profile is written out here."""
    data = lmte.Histories(["11", "10"], [1, 1], [37, 3])
    fit = lmte.fit(data, Model("none", p=1.0, phi=C), conditional=True, penalty=2.5)

    def objective(x):
        return -binom.logpmf(37, 40, expit(x)) + x**2 / (2 * 10**2)

    least = minimize(lambda x: objective(x[0]), [2.0]).fun
    ends = [brentq(lambda x: objective(x) - least - 1.9207, *bracket) for bracket in ((0, 2.5), (2.5, 9))]
    assert logit(fit.estimates.loc["phi", LIMITS]).tolist() == pytest.approx(ends, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "truth", "most_by_wald"),
    [("histories", TRUTH | {"N": 400, "phi": 0.98}, 0.8), ("batch", AWAY, 0.8)],
)
def test_survival_is_covered_where_wald_misses_it(kind, truth, most_by_wald):
    tables = [
        lmte.study([3] * 6, MODEL, truth, kind, 60, starts=1, workers=1, ci=ci).table
        for ci in ("wald", "auto")
    ]
    wald, auto = (table["coverage"].filter(like="phi").mean() for table in tables)
    assert wald < most_by_wald and auto > 0.92


def test_a_limit_that_needs_every_survival_near_one_allows_for_each(monkeypatch):
    truth, covered = TRUTH | {"phi": 0.99}, []
    alive = sum(1500 / 6 * 0.99**age for age in range(6))
    for pushed in (profile_limits._PUSHED, np.inf):
        monkeypatch.setattr(profile_limits, "_PUSHED", pushed)
        fits = (
            lmte.fit(lmte.simulate([3] * 6, MODEL, truth, seed=seed), MODEL, starts=1) for seed in range(50)
        )
        covered.append(np.mean([fit.abundance["alive_upper"][6] >= alive for fit in fits]))
    assert covered[0] > 0.92 > covered[1]


def test_only_the_limits_depend_on_ci_and_precise_rows_keep_walds():
    data = lmte.simulate([3] * 6, MODEL, TRUTH)
    auto, wald = lmte.fit(data, MODEL), lmte.fit(data, MODEL, ci="wald")
    assert auto.estimates[["estimate", "se"]].equals(wald.estimates[["estimate", "se"]])
    is_wald = [methods(auto)[name] == "wald" for name in auto.estimates.index]
    assert auto.estimates[is_wald].equals(wald.estimates[is_wald]) and methods(auto)["p[3,2]"] == "wald"
    assert {methods(auto)[name] for name in ("phi[3]", "beta", "alive[5]")} == {"weak profile"}
    assert set(methods(wald).values()) == {"wald"}


def test_predictions_and_dynamics_follow_the_fits_ci():
    data = lmte.simulate([3] * 6, MODEL, AWAY)
    auto, wald = (lmte.fit(data, Model(phi="~ Time", alpha=C, beta=C), ci=ci) for ci in ("auto", "wald"))
    by_period = auto.estimates.filter(regex=r"^phi\[", axis=0)
    np.testing.assert_allclose(auto.predict("phi", Time=[0, 1, 2, 3, 4]), by_period, atol=0.005)
    # The time away is 1 / (1 - phi (1 - beta)), which is long only if beta may be small.
    assert (auto.dynamics["time_away_upper"][2:5] > 1.3 * wald.dynamics["time_away_upper"][2:5]).all()
    assert np.isfinite(auto.coefficients.to_numpy()).all()


def test_no_abundance_may_exceed_n():
    data = lmte.simulate([3] * 6, MODEL, TRUTH | {"N": 100, "p": 0.15}, seed=3)
    fit = lmte.fit(data, MODEL)
    most = fit.abundance[["available_upper", "alive_upper"]].max(axis=None)
    assert most == fit.estimates.upper["N"] < np.inf


def test_n_reaches_toward_its_unpenalised_estimate():
    data, model = lmte.datasets.mantella(), Model()
    auto, wald, plain = (
        lmte.fit(data, model, **given).estimates.loc["N"] for given in ({}, {"ci": "wald"}, {"penalty": 10})
    )
    assert (
        auto.lower == wald.lower
        and auto.upper > wald.upper + 0.8 * (plain.estimate - wald.estimate) > wald.upper + 200
    )


@pytest.mark.parametrize(
    ("module", "name"), [(profile_limits, "_MOST_OPERATIONS"), (likelihood_region, "_MOST_EVALUATIONS")]
)
def test_a_profile_that_is_too_long_or_is_lost_gives_way_to_a_correction(module, name, monkeypatch):
    data = lmte.simulate([3] * 6, MODEL, TRUTH | {"phi": 0.99})
    wald = lmte.fit(data, MODEL, ci="wald").estimates.filter(like="phi", axis=0)
    monkeypatch.setattr(module, name, 0)
    fit = lmte.fit(data, MODEL)
    corrected = fit.estimates.loc[wald.index]
    assert {methods(fit)[row] for row in wald.index} == {"bias-corrected"}
    assert (
        (corrected.lower <= wald.lower).all() and (corrected.upper > 0.99).all() and (wald.upper < 0.99).any()
    )


def test_a_weak_penalty_under_which_the_saddlepoint_runs_away_is_not_used():
    """Every animal is caught on the second occasion, so that count can become certain."""
    data = lmte.BatchCounts([12, 2, 0], [[0, 12, 9]], [3])
    fit = lmte.fit(data, Model(closed=True))
    assert fit.converged and (fit.estimates.lower <= fit.estimates.estimate).all()
    assert 0.5 < fit.estimates.lower["p[1,2]"] < 0.9 and fit.estimates.upper["p[1,1]"] < 0.995


def test_a_saved_fit_keeps_its_limits_and_its_ci(tmp_path):
    fit = lmte.fit(lmte.simulate([3] * 4, MODEL, AWAY), MODEL)
    fit.save(tmp_path / "fit.json")
    loaded = lmte.load(tmp_path / "fit.json")
    assert (
        loaded.settings.ci == "auto"
        and loaded.estimates.equals(fit.estimates)
        and methods(loaded) == methods(fit)
    )
    old = lmte.load(SAVED / "89fb298-classes.json")
    stored = json.loads((SAVED / "89fb298-classes.json").read_text())["results"]["estimates"]
    assert old.settings.ci == "wald" and old.estimates.upper.tolist() == stored["upper"]


def test_a_checkpoint_never_mixes_two_kinds_of_interval(tmp_path):
    call, path = ([3] * 4, MODEL, AWAY), tmp_path / "study.jsonl"
    lmte.study(*call, replicates=1, workers=1, checkpoint=path, ci="wald")
    with pytest.warns(lmte.LmteWarning, match="begun with ci='wald'"):
        resumed = lmte.study(*call, replicates=2, workers=1, checkpoint=path)
    assert resumed.estimates.equals(lmte.study(*call, replicates=2, workers=1, ci="wald").estimates)
    with pytest.raises(lmte.DataError, match="differs in: ci"):
        lmte.study(*call, replicates=2, workers=1, checkpoint=path, ci="auto")


def test_an_unknown_ci_is_refused():
    with pytest.raises(lmte.ModelError, match="ci cannot be 'Wald'. Did you mean 'wald'"):
        lmte.fit(lmte.datasets.mantella(), ci="Wald")


def test_c_hat_widens_a_lower_limit_below_one():
    data = lmte.simulate([3] * 5, Model("none"), TRUTH | {"phi": 0.5})
    fit = lmte.fit(data, Model("none"), ci="wald")
    plain, wide = (
        each.dynamics.loc[2, ["recruitment", "recruitment_lower"]] for each in (fit, fit.adjusted(4))
    )
    assert plain.iloc[0] < 1 and np.log(wide.iloc[1] / wide.iloc[0]) == pytest.approx(
        2 * np.log(plain.iloc[1] / plain.iloc[0])
    )


def test_long_absences_are_warned_of_where_no_animal_is_seen_to_return():
    """In most of these the truth lies on a far ridge, which the interval of survival does not reach."""
    truth, missed, unnamed = TRUTH | {"alpha": 0.1, "beta": 0.05}, 0, 0
    for seed in range(40):
        fit = lmte.fit(lmte.simulate([3] * 6, MODEL, truth, "histories", seed), MODEL, starts=1)
        if not holds(fit.estimates.loc["phi[3]"], 0.8):
            missed += 1
            unnamed += not any("long absences" in text and "phi[3]" in text for text in fit.warnings)
    assert missed >= 3 and unnamed <= 2


def test_a_search_that_stalls_near_its_limit_keeps_it():
    data = lmte.simulate([2] * 3, Model("none", closed=True), {"N": 200, "p": 0.2}, seed=2)
    fit = lmte.fit(data, Model("none"), None, ci="profile")
    assert fit.estimates["lower"]["phi[2]"] == pytest.approx(fit.profile("phi[2]").lower, abs=0.005)


def test_an_interval_that_does_not_allow_for_the_penalty_is_named():
    data = lmte.simulate([6], Model("none", closed=True), {"N": 900, "p": 0.03}, "histories", 0)
    fit = lmte.fit(data, Model("none", closed=True), 1.0, conditional="seen")
    assert "The interval of N, available[1], alive[1] does not allow for that" in " ".join(fit.warnings)


def test_abundance_is_in_doubt_where_n_is_barely_determined():
    model = Model(p=C, phi=C, alpha=C, beta=C)
    truth = {"N": 1000, "p": 0.4, "phi": 0.85, "alpha": 0.3, "beta": 0.6}
    fits = [lmte.fit(lmte.simulate([1] * 8, model, truth, "histories", seed), model) for seed in range(3)]
    texts = [text for fit in fits for text in fit.warnings if "barely determined" in text]
    assert texts and all("gamma[7]" in text and "alive[8]" in text for text in texts)


def test_the_number_present_follows_the_limits_of_the_expected_number():
    data = lmte.simulate([3] * 6, MODEL, AWAY)
    wald, auto = (lmte.fit(data, MODEL, ci=ci) for ci in ("wald", "auto"))
    gain = (auto.abundance["available_upper"] - wald.abundance["available_upper"]).clip(lower=0)
    rise = auto.dynamics["present_upper"] - wald.dynamics["present_upper"]
    assert rise.max() > 0 and ((rise >= 0) & (rise <= gain + 0.5)).all()
