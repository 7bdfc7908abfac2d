"""The tests of unequal capture, transients and unequal marks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmte
from lmte import Design, Model
from lmte.fitting.record.fit_record import details_of
from lmte.observation.capture_patterns import history_scores

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
C = "constant"
OPEN = {"N": 1500, "p": 0.3, "phi": 0.8, "alpha": 0.25, "beta": 0.55}
MARKOV, CLOSED = Model(p=C, phi=C, alpha=C, beta=C), Model(closed=True)


def codes(data, model, **options):
    return [
        warning.code for warning in details_of(lmte.fit(data, model, ci="wald", starts=1, **options)).warnings
    ]


def scores_by_definition(matrix, lost, occasions):
    """Compare, on each occasion, those caught with all that were last caught in the same period."""
    period = np.repeat(range(len(occasions)), occasions)
    start = np.cumsum([0, *occasions])
    captures = [np.flatnonzero(row) for row in matrix]
    again = [times for times in captures if len(times) > 1]
    rate = sum(len(times) - 2 for times in again) / max(sum(times[-1] - times[0] - 1 for times in again), 1)
    found = {"unequal capture": np.zeros(3), "transients": np.zeros(3)}
    for t, k in np.ndindex(len(period), len(occasions)):
        waiting = [
            (past, t in times)
            for times, is_lost in zip(captures, lost)
            if len(past := times[times < t]) and period[past[-1]] == k and not (is_lost and times[-1] < t)
        ]
        caught = np.array([is_caught for _, is_caught in waiting])
        covariates = {
            "unequal capture": [len(past) - rate * (start[k] - start[period[past[0]]]) for past, _ in waiting]
        }
        if period[t] > k:
            covariates["transients"] = [period[past[0]] < k for past, _ in waiting]
        for name, values in covariates.items():
            if len(values) > 1:
                variance = caught.sum() * (1 - caught.mean()) * np.var(values, ddof=1)
                found[name] += caught @ (values - np.mean(values)), variance, caught.sum() * (variance > 1e-9)
    return {name: (value, variance) if n >= 10 else (0, 0) for name, (value, variance, n) in found.items()}


@settings(max_examples=25)
@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(0, 999))
def test_the_scores_are_those_of_their_definition(occasions, seed):
    generator = np.random.default_rng(seed)
    matrix = generator.random((40, sum(occasions))) < generator.random((40, 1))
    matrix = matrix[matrix.any(axis=1)]
    counts, lost = generator.integers(1, 3, len(matrix)), generator.random(len(matrix)) < 0.2
    expected = scores_by_definition(matrix.repeat(counts, axis=0), lost.repeat(counts), occasions)
    for name, score in history_scores(matrix, counts, lost, Design(occasions)).items():
        assert score == pytest.approx(expected[name], abs=1e-9)


def test_the_scores_are_standard_normal_under_emigration_and_a_response_to_capture():
    model = Model("trap-dependent", p="~ recapture")
    truth = OPEN | {"N": 600, "alpha_caught": 0.5, "p": [0.2, 0.4]}
    samples = [lmte.simulate([3] * 5, model, truth, "histories", seed) for seed in range(300)]
    z = [[s.z for s in history_scores(d.matrix, d.counts, d.lost, d.design).values()] for d in samples]
    assert np.abs(np.mean(z, axis=0)).max() < 0.17 and np.abs(np.std(z, axis=0) - 1).max() < 0.12


@pytest.mark.parametrize(
    ("design", "model", "truth"), [([6], CLOSED, {"N": 400, "p": 0.25}), ([3] * 6, MARKOV, OPEN)]
)
def test_ordinary_heterogeneity_is_warned_of_and_its_model_is_not(design, model, truth):
    normal = Model(**vars(model) | {"mixtures": "normal"})
    samples = [lmte.simulate(design, normal, truth | {"p_sd": 0.8}, "histories", seed) for seed in range(20)]
    assert sum("unequal capture" in codes(data, model) for data in samples) >= 16
    assert not any("unequal capture" in codes(data, normal) for data in samples[:3])
    assert 'mixtures=2, p="~ mixture"' in " ".join(lmte.fit(samples[0], model).warnings)
    row = lmte.assumptions(samples[0]).loc["frequencies"]
    assert row.z > 2 and "mixtures=2" in row.remedy


def test_a_covariate_that_is_left_out_shows_as_unequal_capture():
    model, truth = Model(closed=True, p="~ x"), {"N": 500, "p": 0.25, "x": "normal(0, 1)", "p: x": 1.0}
    data = lmte.simulate([6], model, truth, "histories")
    assert "unequal capture" in codes(data, CLOSED, conditional="seen")
    assert "unequal capture" not in codes(data, model, conditional="seen")


def test_transients_are_warned_of_and_their_model_is_not():
    model = Model(p=C, phi="~ newly_marked", alpha=C, beta=C)
    data = lmte.simulate([3] * 6, model, OPEN | {"phi": [0.9, 0.5]}, "histories")
    assert 'Model(phi="~ newly_marked")' in " ".join(lmte.fit(data, MARKOV).warnings)
    assert "transients" in codes(data, MARKOV, conditional=True) and "transients" not in codes(data, model)


def test_ghosts_look_like_unequal_capture_unless_they_are_modelled():
    model = Model(closed=True, p=C, misidentification=True)
    data = lmte.simulate([6], model, {"N": 600, "p": 0.4, "accuracy": 0.85}, "histories")
    assert "unequal capture" in codes(data, Model(closed=True, p=C)) and not codes(data, model)


@pytest.mark.parametrize(("first_mark", "remedy"), [(0.65, C), ([0.2, 0.8, 0.5, 0.5], "time")])
def test_marks_that_are_seen_unequally_are_warned_of(first_mark, remedy):
    truth = {"N": 300, "p": 0.4, "both_marks": 0.2, "first_mark": first_mark}
    data = lmte.simulate([4], Model(closed=True, first_mark=remedy), truth, "two-mark")
    assert "unequal marks" in codes(data, CLOSED)
    assert "unequal marks" not in codes(data, Model(closed=True, first_mark=remedy))


def test_unequal_capture_shows_in_two_marks():
    model = Model(closed=True, p="~ mixture", mixtures=2)
    data = lmte.simulate(
        [6], model, {"N": 300, "p": [0.7, 0.15], "share": 0.4, "both_marks": 0.3}, "two-mark"
    )
    assert "unequal capture" in codes(data, Model(closed=True, p=C))


def test_a_ranking_and_a_report_do_not_say_that_such_a_model_fits(tmp_path):
    data = lmte.simulate([3] * 4, Model("none", mixtures="normal"), OPEN | {"p_sd": 1.0}, "histories")
    ranking = lmte.compare(data, [Model("none"), Model("random")], workers=1)
    assert "does not allow for the unequal capture" in " ".join(ranking.summary().split())
    ranking.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The model fits" not in page and "lack of fit from unequal capture" in page


def test_ghosts_mean_capture_counts_classes_by_their_shares():
    model = Model(closed=True, p="~ mixture", mixtures=2, misidentification=True, share=0.1)
    truth = {"N": 1500, "p": [0.7, 0.12], "accuracy": 0.95}
    text = " ".join(lmte.fit(lmte.simulate([8], model, truth, "histories"), model).warnings)
    assert 0.14 < float(text.partition("Capture probabilities average ")[2][:4]) < 0.24


def test_a_closed_model_is_never_told_to_change_its_survival():
    unequal = lmte.simulate(
        [1] * 6,
        Model("none", closed=True, mixtures="normal"),
        {"N": 800, "p": 0.25, "p_sd": 1.0},
        "histories",
    )
    assert "transients" not in codes(unequal, Model("none", closed=True, p=C))
    passing = Model("none", p=C, phi="~ newly_marked")
    truth = {"N": 3000, "p": 0.5, "phi[not_newly_marked]": 0.99, "phi[newly_marked]": 0.4}
    fit = lmte.fit(lmte.simulate([1] * 3, passing, truth, "histories"), Model("none", closed=True))
    assert "may not be closed" in " ".join(fit.warnings)
