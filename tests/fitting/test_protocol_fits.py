"""Fits of batch marks as they are really used: closed forms, recovery, and what is flagged or refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import lmte
from lmte import BatchCounts, Model, Protocol
from lmte.data.histories import distinct
from lmte.data.summaries import m_array
from support import assert_recovers, constant_model, problem_of, somewhere

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
TRUTH = {"N": 20_000, "phi": 0.85, "p": 0.3, "alpha": 0.25, "beta": 0.6}
RELEASES = {1: {"pink": 4000, "blue": 2000}, 3: {"pink": 3000}}


def greatest(function, low, high):
    found = optimize.minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-7})
    return found.x


def test_two_samples_give_lincoln_petersen():
    marked, again, fresh = 400, 60, 240
    data = BatchCounts([[marked, 0]], [[0, again]], [2], unmarked=[0, fresh], removal=True)
    size = lmte.fit(data, Model(closed=True), penalty=None).estimates.loc["N", "estimate"]
    catches = np.array([marked, again + fresh])

    def loglik(size):
        ways = special.gammaln(size + 1) - special.gammaln(size - marked - fresh + 1)
        return ways + (catches * np.log(catches / size) + (size - catches) * np.log1p(-catches / size)).sum()

    assert size == pytest.approx(greatest(loglik, 700, 5000), rel=1e-5)
    # The estimator is that maximum but for terms of relative order 1 / recaptures.
    assert size == pytest.approx(marked * (again + fresh) / again, rel=1 / again)


def test_introduced_animals_give_lincoln_petersen_for_the_wild():
    introduced, again, wild = 5000, 140, 700
    design = lmte.Design([2], skipped=[(1, 1)])
    data = BatchCounts(
        [[0, 0]], [[0, again]], design, lost=[0, wild], introduced=[[introduced, 0]], removal=True
    )
    fit = lmte.fit(data, Model(closed=True), penalty=None)
    expected = introduced * wild / again
    assert fit.estimates.loc["N", "estimate"] == pytest.approx(expected, rel=1e-3)
    assert fit.estimates.loc["N", "se"] == pytest.approx(expected * (1 / again + 1 / wild) ** 0.5, rel=0.03)
    row = fit.abundance.loc[1]
    assert row["introduced"] == introduced and row["ratio"] == pytest.approx(again / wild, rel=1e-3)
    assert row["ratio_lower"] == pytest.approx(introduced / fit.estimates.loc["N", "upper"], rel=0.02)


def test_removal_with_no_marks_gives_the_removal_estimator():
    catches = np.array([260, 141, 97, 50])
    data = BatchCounts(np.zeros((0, 4)), [], [4], lost=catches)

    def loglik(size):
        exposed = (size - np.cumsum(catches) + catches).sum()
        p, n = catches.sum() / exposed, catches.sum()
        return (
            special.gammaln(size + 1)
            - special.gammaln(size - n + 1)
            + n * np.log(p)
            + (exposed - n) * np.log1p(-p)
        )

    fit = lmte.fit(data, Model(closed=True, p="constant"), penalty=None)
    assert fit.estimates.loc["N", "estimate"] == pytest.approx(greatest(loglik, 549, 2000), rel=1e-5)
    assert not fit.warnings
    assert "N" in lmte.fit(data, Model(closed=True)).confounded[0]


def test_one_mark_in_a_closed_population_gives_the_n_of_the_histories():
    histories = lmte.simulate([2, 3], Model("none", closed=True), {"N": 300, "p": 0.2}, "histories")
    colours = histories.to_batch()
    one = BatchCounts([colours.marked], [colours.recaptured.sum(axis=0)], [2, 3])
    fits = [lmte.fit(data, Model("none", closed=True), penalty=None) for data in (one, histories)]
    pd.testing.assert_frame_equal(fits[0].estimates, fits[1].estimates, rtol=1e-4)


def test_the_sturgeon_with_one_mark_over_24_periods(public_data):
    table = pd.read_csv(public_data / "field" / "sturgeon.csv")
    schnabel = lmte.read(public_data / "field" / "sturgeon.csv")
    handling = {name: getattr(schnabel, name) for name in ("lost", "unmarked", "lost_recaptured")}
    data = BatchCounts([schnabel.marked], schnabel.recaptured, [1] * len(table), **handling)
    fit = lmte.fit(data, Model("none", closed=True), penalty=None)
    assert round(fit.estimates.loc["N", "estimate"]) == 1291  # as the data's notes give it


def as_m_array(histories):
    table = m_array(*distinct(histories))[1:-1]
    columns = {str(t + 1): table[:, t] for t in range(1, table.shape[1] - 1)}
    return lmte.read(
        pd.DataFrame({"released": table.sum(axis=1), **columns, "never": table[:, -1]}), histories.design
    )


def test_an_m_array_gives_the_dippers_cjs_estimates(public_data):
    fit = lmte.fit(as_m_array(lmte.read(public_data / "dipper.csv")), constant_model("none"), penalty=None)
    # openCR 2.2.7, conditional on release.
    expected = [[0.560243, 0.025133], [0.902583, 0.028589]]
    np.testing.assert_allclose(fit.estimates.loc[["phi", "p"], ["estimate", "se"]], expected, atol=2e-5)
    assert fit.settings.conditional and "N" not in fit.estimates.index


def test_an_m_array_has_the_likelihood_of_histories_with_emigration():
    histories = lmte.simulate([2] * 4, Model(), TRUTH | {"N": 800}, "histories")
    fits = [
        lmte.fit(data, constant_model(), conditional=True, penalty=None)
        for data in (as_m_array(histories), histories)
    ]
    pd.testing.assert_frame_equal(fits[0].estimates, fits[1].estimates, rtol=1e-4)


@pytest.mark.parametrize(
    ("protocol", "changes", "values", "kind"),
    [
        (Protocol("one"), {}, {}, "batch"),
        (Protocol(2), {}, {}, "pooled"),
        (
            Protocol("occasion", remarking=True),
            {"phi": "~ newly_marked"},
            {"phi[newly_marked]": 0.6},
            "batch",
        ),
        (Protocol(introduced=RELEASES, removal="recaptures"), {}, {}, "pooled"),
        (Protocol(introduced=RELEASES), {"phi": "~ introduced"}, {"phi[introduced]": 0.5}, "batch"),
        (Protocol(), {"retention": "constant"}, {"retention": 0.8}, "batch"),
        (Protocol(), {"misidentification": True}, {"accuracy": 0.9}, "pooled"),
    ],
    ids=str,
)
def test_a_fit_recovers_the_truth_and_is_saved_and_imitated(protocol, changes, values, kind, tmp_path):
    model = constant_model(**changes)
    data = lmte.simulate([3] * 6, model, TRUTH | values, kind, protocol=protocol)
    fit = lmte.fit(data, model)
    assert_recovers(fit, {"N": 20_000, "alpha": 0.25} | values)
    assert not fit.warnings
    fit.save(tmp_path / "fit.json")
    loaded = lmte.load(tmp_path / "fit.json")
    assert (loaded.data, loaded.model, loaded.summary()) == (data, model, fit.summary())
    problem = problem_of(data, model)
    like = problem.simulator(loaded._details.theta)(np.random.default_rng(1))
    assert like.names == data.names and np.array_equal(like.introduced, data.introduced)
    for table in ("given", "remarked", "recaptured", "lost_recaptured"):
        np.testing.assert_allclose(
            getattr(like, table).sum(axis=1), getattr(data, table).sum(axis=1), rtol=0.15
        )


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize(
    ("protocol", "changes", "kind"),
    [
        (Protocol(2, introduced={1: 900}, removal="recaptures"), {}, "batch"),
        (Protocol(remarking=True), {"retention": 0.7}, "pooled"),
        (Protocol(2, introduced={1: 900}), {"retention": 0.7, "misidentification": True}, "batch"),
    ],
    ids=str,
)
def test_mixed_counts_have_the_moments_of_simulated_ones(protocol, changes, kind, conditional):
    """With retention, in a study whose N is Poisson."""
    model = constant_model(**{"retention": 0.9} | changes)
    data = lmte.simulate([2, 2, 1], model, TRUTH | {"N": 3000, "accuracy": 0.8}, kind, protocol=protocol)
    problem, generator = problem_of(data, model, conditional=conditional), np.random.default_rng(1)
    theta = somewhere(problem)
    moments, draw, table = problem.moments(theta), problem.simulator(theta), problem.counts(theta)
    column = table["period"] * (1 if kind == "pooled" else 2) - (
        1 if kind == "pooled" else 3 - table["occasion"]
    )
    *arguments, (size,) = draw.args
    drawn = []
    for _ in range(400):
        like = draw.func(*arguments, [size and generator.poisson(size)], generator)
        counts = np.vstack([like.marked + like.lost + like.unmarked, like.recaptured])
        drawn.append(counts[table["cohort"].fillna(0).to_numpy(int), column.to_numpy(int)])
    (series,) = moments.blocks
    white = np.linalg.solve(np.linalg.cholesky(series.covariance), (drawn - moments.mean).T)
    # Each entry has a Monte Carlo error of 0.05, or 0.07 on the diagonal.
    assert np.abs(white.mean(axis=1)).max() < 0.2
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 0.25


def test_lost_marks_bias_n_unless_they_are_in_the_model():
    data = lmte.simulate(
        [2] * 6, Model(retention=0.8), {"N": 5000, "phi": 0.9, "p": 0.4, "alpha": 0.2, "beta": 0.7}
    )
    assert lmte.fit(data).estimates.loc["N", "lower"] > 6000
    assert_recovers(lmte.fit(data, Model(retention=0.8)), {"N": 5000})


def test_retention_is_confounded_with_death_until_a_trial_measures_it():
    model = Model("none", p="constant", phi="constant", retention="constant")
    truth, trials = TRUTH | {"retention": 0.8}, (0, 60, 6000)
    free, few, many = (
        lmte.fit(lmte.simulate([2] * 5, model, truth, protocol=Protocol(retention_trial=n)), model)
        for n in trials
    )
    assert {"N", "phi", "retention"} <= set(free.confounded[0]) and not few.confounded
    assert few.estimates.loc["N", "se"] > 3 * many.estimates.loc["N", "se"]
    assert_recovers(many, {"N": 20_000, "retention": 0.8})
    left_out = lmte.fit(many.data, Model("none", p="constant", phi="constant"))
    pd.testing.assert_frame_equal(left_out.estimates, many.estimates)


def test_the_ratio_of_released_to_wild():
    design, model = [1] * 20, Model("none", p="constant", phi="~ introduced", gamma=1, fixed={"phi[wild]": 1})
    protocol = Protocol("none", introduced={1: 30_000, 11: 30_000}, removal=True)
    data = lmte.simulate(design, model, {"N": 10_000, "p": 0.01, "phi": 0.8}, protocol=protocol)
    table = lmte.fit(data, model).abundance
    days = np.arange(1, 20)
    released = sum(30_000 * 0.8 * (0.8 * 0.99) ** (days - first) * (days >= first) for first in (1, 11))
    for name, true in (("introduced", released), ("ratio", released / (10_000 * 0.99**days))):
        assert (np.abs(table[name][1:] - true) < 3.5 * table[f"{name}_se"][1:]).all()
        assert (table[f"{name}_se"][1:] < 0.25 * true).all() and table[name][1] == 0


@pytest.mark.parametrize(
    ("kind", "emigration", "warns"),
    [("pooled", "markov", True), ("batch", "markov", False), ("pooled", "none", False)],
)
def test_removal_by_period_cannot_tell_missed_from_away(kind, emigration, warns):
    model, protocol = constant_model(emigration), Protocol("none", introduced=RELEASES, removal=True)
    fit = lmte.fit(lmte.simulate([3] * 5, model, TRUTH, kind, protocol=protocol), model)
    assert any("looks like one that was away" in text for text in fit.warnings) == warns


def test_late_recaptures_of_one_release_count_toward_the_rank():
    model = Model("none", phi=0.95)
    data = lmte.simulate(
        [1] * 20, model, {"N": 9000, "p": 0.1}, protocol=Protocol(["a", *[None] * 19], removal=True)
    )
    assert not lmte.fit(data, model, conditional=True).confounded


def test_a_study_compares_protocols():
    protocols = {"one": Protocol("one"), "six": Protocol()}
    study = lmte.study([2] * 6, constant_model(), TRUTH, replicates=3, protocol=protocols, workers=1)
    width = study.table.xs("beta", level="parameter")["width"]
    assert width.index.names == ["protocol"] and width["one"] > 1.5 * width["six"]


ONE = BatchCounts([[9, 7, 5, 3]], [[0, 4, 6, 8]], [2, 2])
TWO = BatchCounts([[9, 7, 0, 0], [0, 0, 5, 3]], [[0, 4, 6, 5], [0, 0, 0, 1]], [2, 2], retention_trial=(9, 10))
HISTORIES = lmte.Histories(["0110", "1001"], [2, 2])


@pytest.mark.parametrize(
    ("data", "changes", "options", "message"),
    [
        (ONE, {"misidentification": True}, {}, "never have two such marks"),
        (ONE, {"p": "~ introduced"}, {}, "uses `introduced`, but no animal was"),
        (ONE, {"retention": 0.9}, {"method": "exact"}, "follows one batch at a time"),
        (ONE.totals(), {}, {"method": "exact"}, "Period 2 adds to an older batch"),
        (
            TWO,
            {"misidentification": True, "confusable": [("batch1", "red")]},
            {},
            "confusable cannot be 'red'",
        ),
        (
            BatchCounts([[9, 0], [0, 7]], [[0, 4], [0, 0]], [2]).totals(),
            {},
            {},
            "Period 1 gave several marks",
        ),
        (BatchCounts([9, 7], [[0, 4]], [2]), {"retention": 0.9}, {}, "Marks are lost between periods"),
        (
            BatchCounts([9] * 3, np.eye(3, k=1), [1] * 3, retention_trial=(9, 10)),
            {"retention": "time"},
            {},
            "measures one",
        ),
        (
            BatchCounts([0, 0], np.zeros((2, 2)), [1, 1], lost=[9, 5]),
            {},
            {"conditional": True},
            "there were none",
        ),
        (HISTORIES, {"retention": 0.9}, {}, "retention concerns batch marks"),
        (HISTORIES, {"p": "~ introduced"}, {}, "uses `introduced`"),
    ],
)
def test_what_has_no_meaning_is_refused(data, changes, options, message):
    with pytest.raises(lmte.ModelError, match=message):
        lmte.fit(data, Model("none", **changes), **options)
