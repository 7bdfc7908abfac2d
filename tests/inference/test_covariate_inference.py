"""What is built on a fit with covariates of individuals: simulation, profiles, the bootstrap, output."""

import json
import math
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit
from scipy.stats import chisquare

import lives
import lmte
from lmte.cli import main
from lmte.fitting.record.fit_record import details_of
from lmte.inference.refitting import fitted_problem
from support import constant_model

CLOSED = lmte.Model(closed=True, p="~ weight")
TRUTH = {"N": 250, "p": 0.3, "weight": "normal(20, 3)", "p: weight": 0.25}
OPEN = constant_model(phi="~ w", p="~ w + recapture_in_period")
OPEN_TRUTH = {"phi": 0.8, "alpha": 0.3, "beta": 0.6, "w": [-1.5, 1.5], "phi: w": -0.5, "p: w": 0.4}
OPEN_TRUTH |= {"p": {"first_in_period": 0.4, "recapture_in_period": 0.6}}


@pytest.fixture(scope="module")
def fit():
    return lmte.fit(lmte.simulate([5], CLOSED, TRUTH, "histories"), CLOSED, conditional="seen")


def test_simulated_lives_have_the_chances_of_brute_force():
    data = lmte.simulate([2, 1, 1], OPEN, OPEN_TRUTH | {"N": 40_000}, "histories")
    for w in (-1.5, 1.5):

        def rate(family, _=None, in_period=False, *__, w=w):
            moved = {
                "p": expit(logit(0.6 if in_period else 0.4) + 0.4 * w),
                "phi": expit(logit(0.8) - 0.5 * w),
            }
            return (OPEN_TRUTH | moved | {"gamma": [1 / 3] * 3})[family]

        chances = lives.patterns([2, 1, 1], [(1.0, rate)])
        found = Counter(map(tuple, data.matrix[data.labels["w"] == str(w)].tolist()))
        found[0, 0, 0, 0] = 20_000 - found.total()
        assert chisquare([found[h] for h in chances], [20_000 * p for p in chances.values()]).pvalue > 1e-3


def test_a_population_has_the_covariates_that_the_truth_gives():
    model = lmte.Model(closed=True, p="~ a + b + c")
    truth = {"N": {"F": 300, "M": 600}, "p": 1.0, "a": [1, 2, 3], "b": [10, 20, 30], "loss": 0.5}
    truth |= {"c": {"F": "normal(5, 2)", "M": 7.5}, "p: a": 0, "p: c": 0}
    data = lmte.simulate([2], model, truth, "histories")
    females, males = (own.labels.astype(float) for own in data.values())
    assert Counter(zip(males["a"], males["b"], males["c"])) == {(a, 10 * a, 7.5): 200 for a in (1, 2, 3)}
    assert [females["c"].mean(), females["c"].std()] == pytest.approx([5, 2], abs=0.01)
    assert abs(females["c"].corr(females["a"])) < 0.2
    assert data["M"].lost.mean() == pytest.approx(0.75, abs=0.06)


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({}, "batch", "needs kind='histories'"),
        ({"weight": None}, "histories", "is a slope, but"),
        ({"p: weight": None}, "histories", "needs a value for the slope 'p: weight'"),
        ({"p: wieght": 1}, "histories", "Did you mean 'p: weight'"),
        ({"p: weight": [1, 2]}, "histories", "one finite number"),
        ({"weight": "normal(3)"}, "histories", "a mean and a standard deviation"),
        ({"weight": [1, math.nan]}, "histories", "Give finite numbers"),
        ({"weight": {"F": [1, 2]}}, "histories", "for each group"),
        ({"N": 0}, "histories", "no animals"),
    ],
)
def test_a_truth_that_is_not_whole_is_refused(changes, kind, words):
    truth = {name: value for name, value in (TRUTH | changes).items() if value is not None}
    with pytest.raises(lmte.ModelError, match=words):
        lmte.simulate([5], CLOSED, truth, kind)


def test_a_study_scores_n_and_the_slope(tmp_path):
    options = {"conditional": "seen", "starts": 1, "workers": 1, "checkpoint": tmp_path / "study.jsonl"}
    table = lmte.study([5], CLOSED, TRUTH, "histories", 20, **options).table
    assert table["truth"].tolist() == pytest.approx([250, math.nan, 0.25], nan_ok=True)
    assert (table["bias"].abs() < 3 * table["bias_mcse"])[["N", "p: weight"]].all()


def test_the_profile_of_n_has_both_parts_of_its_variance():
    data = lmte.simulate([5], lmte.Model(closed=True), {"N": 150, "p": 0.2}, "histories")
    profile = lmte.fit(data, lmte.Model(closed=True, p="constant"), None, conditional="seen").profile("N")
    seen, captures = data.n_marked, data.matrix.sum()

    def deviance(p, size=None):
        never = (1 - p) ** 5
        loglik = captures * math.log(p) + (5 * seen - captures) * math.log(1 - p) - seen * math.log(1 - never)
        unseen = seen * never / (1 - never)
        return -2 * loglik + (
            math.log((size - seen) / unseen) ** 2 / math.log1p(1 / (seen * never)) if size else 0
        )

    def least(size):
        return minimize_scalar(deviance, bounds=(0.01, 0.6), args=(size,), options={"xatol": 1e-9}).fun

    spans = (seen + 1, profile.estimate), (profile.estimate, 1000)
    ends = [brentq(lambda size: least(size) - least(None) - 3.841459, *span) for span in spans]
    assert [profile.lower, profile.upper] == pytest.approx(ends, abs=0.02)


def test_the_profile_and_the_bootstrap_agree_with_the_errors(fit):
    slope, profile = fit.estimates.loc["p: weight"], fit.profile("p: weight")
    assert [profile.lower, profile.upper] == pytest.approx([slope.lower, slope.upper], abs=0.15 * slope.se)
    bootstrap = fit.bootstrap(40, workers=1)
    assert (bootstrap.estimates["se"] / fit.estimates["se"]).between(0.7, 1.5).all()
    assert bootstrap.goodness_of_fit().p_value > 0.02


@pytest.mark.parametrize("conditional", [True, "seen"])
def test_the_bootstrap_draws_data_with_the_expected_counts(conditional):
    data = lmte.simulate([2, 2, 2], OPEN, OPEN_TRUTH | {"N": 30_000, "loss": 0.05}, "histories")
    fit = lmte.fit(data, OPEN, starts=1, conditional=conditional)
    simulator = pickle.loads(pickle.dumps(fitted_problem(fit).simulator(details_of(fit).theta)))
    drawn = simulator(np.random.default_rng(1))
    again = lmte.fit(drawn, OPEN, starts=1, conditional=conditional)
    assert ((again.estimates["estimate"] - fit.estimates["estimate"]).abs() < 4 * fit.estimates["se"]).all()
    assert drawn.to_batch().marked == pytest.approx(
        data.to_batch().marked, rel=0 if conditional is True else 0.08
    )
    assert drawn.lost.sum() > 0.3 * data.lost.sum()
    assert again.residuals()["residual"].abs().max() < 3.5


@pytest.mark.parametrize("conditional", [True, "seen"])
def test_the_test_of_fit_passes_the_true_model_and_fails_one_without_the_response(conditional):
    data = lmte.simulate([3, 3, 3], OPEN, OPEN_TRUTH | {"N": 8000}, "histories")
    right, wrong = (
        lmte.fit(data, model, starts=1, conditional=conditional).test_of_fit
        for model in (OPEN, constant_model(phi="~ w", p="~ w"))
    )
    assert right.df > 25 and 0.01 < right.p_value < 0.99
    assert wrong.rejected


def test_predictions_use_the_fitted_formulas_own_transforms(fit):
    design = lmte.Design([5], covariates={"rain": [1, 4, 2, 0, 3]})
    labels = fit.data.labels.assign(sex=np.resize(["F", "M"], fit.data.n_marked))
    model = lmte.Model(closed=True, p="~ scale(weight) * rain + sex")
    wet = lmte.fit(lmte.Histories(fit.data.matrix, design, labels=labels), model, conditional="seen")
    weight, named = labels["weight"].astype(float), wet.coefficients["estimate"]
    z = (np.array([17.0, 24.0]) - weight.mean()) / weight.std()
    slope = named["p: scale(weight)"] + 3 * named["p: scale(weight):rain"]
    expected = expit(named["p: Intercept"] + named["p: sex[T.M]"] + 3 * named["p: rain"] + slope * z)
    assert wet.predict("p", weight=[17, 24], rain=3, sex="M")["estimate"].tolist() == pytest.approx(expected)
    assert fit.predict("p").iloc[0].tolist() == pytest.approx(fit.estimates.loc["p"].tolist())
    with pytest.warns(lmte.LmteWarning, match="extrapolations"):
        fit.predict("p", weight=[50])


@pytest.mark.parametrize("conditional", [True, "seen"])
def test_the_expected_histories_add_up_to_the_animals(conditional):
    data = lmte.simulate([2, 1, 1], OPEN, OPEN_TRUTH | {"N": 6000, "loss": 0.1}, "histories")
    fit = lmte.fit(data, OPEN, starts=1, conditional=conditional)
    table = fit.predict_histories()
    assert table["expected"].sum() == pytest.approx(data.n_marked, rel=2e-3)
    assert ((table["observed"] - table["expected"]).abs() < 3.5 * table["expected"] ** 0.5).all()
    if conditional == "seen":
        assert fit.dynamics["present_upper"].tolist() == fit.abundance["available_upper"].tolist()


@pytest.mark.filterwarnings("ignore::lmte.ConvergenceWarning")
def test_the_posterior_of_n_is_that_of_the_full_likelihood():
    """With a prior of 1/N the two are the same for animals that are alike."""
    pytest.importorskip("arviz")
    data = lmte.simulate([5], lmte.Model(closed=True), {"N": {"F": 70, "M": 40}, "p": 0.25}, "histories")
    fit = lmte.fit(data, lmte.Model(closed=True, p="constant"), 2.5, conditional="seen")
    draws = fit.sample(draws=1000, chains=1, workers=1).draws
    p = expit(logits := np.linspace(-4, 2, 2000))
    caught, captures = 1 - (1 - p) ** 5, sum(own.matrix.sum() for own in data.values())
    logs = captures * logits + data.n_marked * np.log((1 - caught) / caught) - logits**2 / 12.5
    weights, n = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum(), data.n_marked
    mean = weights @ (n / caught)
    spread = math.sqrt(weights @ (n * (1 - caught) / caught**2 + (n / caught - mean) ** 2))
    assert [draws["N"].mean(), draws["N"].std()] == pytest.approx([mean, spread], abs=0.15 * spread)
    assert (draws["N"] == draws["N[F]"] + draws["N[M]"]).all() and draws["N"].min() >= n


def test_models_with_different_covariates_are_ranked_and_averaged(fit):
    models = {"alike": lmte.Model(closed=True, p="constant"), "line": CLOSED}
    ranking = lmte.compare(
        fit.data, models | {"curve": lmte.Model(closed=True, p="~ poly(weight, 2)")}, conditional="seen"
    )
    table, average = ranking.table, ranking.average().estimates
    assert table.index[-1] == "alike" and table["N"]["line"] == pytest.approx(
        fit.estimates.loc["N", "estimate"]
    )
    errors = np.array([own.estimates.loc["N", "se"] for own in ranking.fits.values()])
    size = table["weight"] @ table["N"]
    spread = math.sqrt(table["weight"] @ (errors**2 + (table["N"] - size) ** 2))
    assert average.loc["N", ["estimate", "se"]].tolist() == pytest.approx([size, spread])
    with pytest.raises(lmte.ModelError, match="not comparable"):
        lmte.compare([fit, lmte.fit(fit.data, CLOSED, conditional=True)])


def test_a_fit_is_saved_reported_and_plotted(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    again = lmte.load(tmp_path / "fit.json")
    assert again.summary() == fit.summary() and again.settings.conditional == "seen"
    pd.testing.assert_frame_equal(again.residuals(), fit.residuals())
    assert f"weight {fit.data.labels['weight'].astype(float).mean():.5g};" in fit.summary()
    fit.report(tmp_path / "fit.html")
    assert all(
        words in (tmp_path / "fit.html").read_text() for words in ("Huggins", "p: weight", "these means")
    )
    assert fit.plot("slope").lines[0].get_xdata() == pytest.approx(fit.estimates.loc["p: weight", "estimate"])
    assert fit.plot("p").lines[0].get_ydata() == pytest.approx(fit.estimates.loc["p", "estimate"])


def test_the_command_line(fit, tmp_path, capsys):
    path, model = str(tmp_path / "mice.csv"), ["--occasions", "5", "--closed", "--p", "~ weight"]
    truth = ["N=250", "p=0.3", "weight=normal(20,3)", "p: weight=0.25"]
    assert main(["simulate", "--kind", "histories", *model, "--out", path, "--truth", *truth]) == 0
    assert pd.read_csv(path)["weight"].tolist() == fit.data.labels["weight"].astype(float).tolist()
    for option, meant in (
        (["--conditional=seen"], "seen"),
        (["--conditional", "seen"], "seen"),
        (["--conditional"], True),
    ):
        assert main(["fit", *model, "--json", *option, path]) == 0
        result = json.loads(capsys.readouterr().out)
        assert result["settings"]["conditional"] == meant
        assert (result["loglik"] == pytest.approx(fit.loglik)) == (meant == "seen")
    assert main(["fit", *model, path]) == 2
    assert "--conditional=seen" in capsys.readouterr().err


def test_a_study_has_no_truth_for_shares_that_depend_on_a_covariate():
    model = lmte.Model("none", closed=True, mixtures=2, p="~ mixture", share="~ w")
    truth = {"N": 300, "p": [0.6, 0.2], "share": 0.4, "w": "normal(0, 1)", "logit share: w": 0.4}
    table = lmte.study([8], model, truth, "histories", 2, workers=1, conditional="seen").table
    truths = table["truth"].droplevel(list(range(table.index.nlevels - 1)))
    assert truths["logit share: w"] == 0.4
    assert truths[["share[class1]", "share[class2]"]].isna().all()
