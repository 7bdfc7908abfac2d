"""The test of fit that every fit has."""

from dataclasses import replace

import numpy as np
import pytest

import lmte
import oracle
from lmte import Model
from lmte.fitting.record.fit_record import details_of
from lmte.inference.refitting import fitted_problem
from lmte.model.specification.model import families_of
from support import TRUTH, VALUES, constant_model, problem_of

STEADY = constant_model()
CASES = {
    "batches": ([3] * 3, STEADY, "batch", {"N": 400}),
    "totals": ([3] * 3, STEADY, "pooled", {"N": 400}),
    "histories": ([2] * 3, STEADY, "histories", {"N": 400}),
    "classes": ([3] * 3, constant_model(mixtures=2, p="~ mixture"), "batch", {"N": 400, "p": [0.15, 0.7]}),
}


def lacks_fit(fit):
    return any("lack of fit" in warning for warning in fit.warnings)


def first_cohort(moments):
    """The rows of its recaptures, and their covariance."""
    (series,) = moments.blocks
    own = np.array(["cohort 1," in moments.name(i) for i in series.rows])
    return series.rows[own], series.covariance[np.ix_(own, own)]


@pytest.mark.parametrize(("kind", "open_periods"), [("batch", False), ("batch", True), ("pooled", False)])
@pytest.mark.parametrize("emigration", ["markov", "trap-dependent"])
def test_the_covariance_is_that_of_every_life(kind, emigration, open_periods):
    design, model = lmte.Design([2, 3, 2]), Model(emigration, open_periods=open_periods)
    data = lmte.simulate(design, model, VALUES | {"N": 300}, kind)
    fixed = {family: VALUES[family] for family in families_of(model) if family != "gamma"}
    moments = problem_of(data, replace(model, gamma=1 / 3, **fixed)).moments(np.zeros(1))
    patterns = oracle.capture_patterns(design, model, VALUES)
    columns = [oracle.batch_column(pattern, design.occasions, data.pooled) for pattern in patterns]
    cells, expected = range(3) if data.pooled else range(1, 7), 0.0
    adds = [[column["n", 0, cell] for cell in cells] for column in columns]
    for first, animals in enumerate(data.given[0]):
        chances = [chance * column["m", first] for column, chance in zip(columns, patterns.values())]
        expected += animals * np.cov(adds, rowvar=False, aweights=chances, bias=True) if animals else 0.0
    np.testing.assert_allclose(first_cohort(moments)[1], expected, atol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_the_covariance_is_that_of_simulated_counts(name):
    """Of the recaptures' residuals, which are given the animals released."""
    design, model, kind, truth = CASES[name]
    fit = lmte.fit(lmte.simulate(design, model, VALUES | truth, kind), model, starts=1)
    theta, problem = details_of(fit).theta, fitted_problem(fit)
    simulate, generator, whitened = problem.simulator(theta), np.random.default_rng(1), []
    for _ in range(100):
        data = simulate(generator)
        # The same N, on the scale of another lower bound.
        own = np.append(theta[:-1], np.log(fit.estimates.estimate["N"] - data.n_marked))
        moments = fitted_problem(replace(fit, data=data)).moments(own)
        rows, covariance = first_cohort(moments)
        residual = (moments.observed - moments.mean)[rows]
        whitened.append(np.linalg.solve(np.linalg.cholesky(covariance), residual))
    second = np.transpose(whitened) @ whitened / 100
    # The standard errors are 0.14 on the diagonal, and 0.1 off it.
    assert len(second) >= 3 and np.abs(second - np.eye(len(second))).max() < 0.42
    assert second.diagonal().mean() == pytest.approx(1, abs=0.15)


def test_false_alarms_are_rare_where_counts_are_sparse_or_clumped():
    studies = [
        ([3] * 5, Model("none"), {"N": 200, "p": 0.08}, "batch"),
        ([6] * 4, constant_model("none"), {"N": 60, "p": 0.7, "phi": 0.3}, "batch"),
        ([6] * 4, constant_model("none"), {"N": 100, "p": 0.6, "phi": 0.3}, "pooled"),
        ([16], Model(closed=True, p="constant"), {"N": 600, "p": 0.02}, "histories"),
        ([2] * 4, STEADY, {"N": 2000, "marking": 0.5, "loss": 0.2}, "batch"),
    ]
    tests = [
        lmte.fit(lmte.simulate(design, model, VALUES | truth, kind, seed), model, starts=1).test_of_fit
        for design, model, truth, kind in studies
        for seed in range(30)
    ]
    assert np.mean([test.rejected for test in tests]) <= 0.02
    assert np.mean([test.c_hat for test in tests]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", ["batch", "pooled", "histories", "two-mark", "ghosts"])
def test_ignored_emigration_is_caught(kind):
    truth = TRUTH | {"N": 3000, "alpha": 0.5, "both_marks": 0.3, "linked": 0.5, "accuracy": 0.9}
    right = constant_model(misidentification=kind == "ghosts")
    design = [2] * (3 if kind == "two-mark" else 6)
    data = lmte.simulate(design, right, truth, "histories" if kind == "ghosts" else kind)
    assert lacks_fit(lmte.fit(data, Model("none", misidentification=kind == "ghosts"), starts=1))
    assert not lacks_fit(lmte.fit(data, right, starts=1))


def test_a_custom_model_gets_pearsons_statistic():
    link, y = np.eye(4, dtype=int)[1:], np.array([4000, 3700, 2000])
    fit = lmte.fit_custom(link, y, lambda v: np.outer(*[[1 - v["p"], v["p"]]] * 2).ravel(), {"p": 0.5})
    assert fit.test_of_fit.statistic == pytest.approx(300**2 / 7700, rel=0.01)
    assert fit.test_of_fit.df == pytest.approx(1, abs=0.01) and "row 1 (3,700 against 3,8" in fit.warnings[0]


def test_a_saturated_model_has_no_test():
    assert lmte.fit(lmte.BatchCounts([200, 150], [[0, 60]], [2]), Model(closed=True)).test_of_fit is None


def test_the_warning_says_how_much_where_and_what_to_do(mantella_fit):
    test, first = mantella_fit.test_of_fit, mantella_fit.warnings[0]
    assert 12 < test.c_hat < 32 and f"lack of fit ({test})" in first
    assert "recaptured, cohort 2, period 6 (37 against 11.4 expected)" in first and "fit.adjusted(" in first
    assert "widened for a c-hat of 20.00" in mantella_fit.adjusted(20).warnings[0]
    assert len(mantella_fit.warnings) <= 5


def test_a_ranking_leads_with_it(mantella_ranking, tmp_path):
    assert all(map(lacks_fit, mantella_ranking.fits.values()))
    summary = mantella_ranking.summary()
    assert summary.startswith("Even the best model shows lack of fit")
    warnings = summary.split("\nWarnings\n")[1].split("\n- ")
    assert "lack of fit" in warnings[0] and len(warnings) <= 7
    mantella_ranking.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("lack of fit") < page.index("<h2>")
    sound = lmte.compare(lmte.simulate([2] * 4, None, TRUTH), [STEADY, Model("none")])
    assert sound.summary().startswith("Data:")


def test_it_is_saved(mantella_fit, tmp_path):
    mantella_fit.save(tmp_path / "fit.json")
    assert lmte.load(tmp_path / "fit.json").test_of_fit == mantella_fit.test_of_fit
