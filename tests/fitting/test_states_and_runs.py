"""What follows a fit with states or strata: predictions, timing, warnings, posteriors, files and figures."""

import json

import numpy as np
import pandas as pd
import pytest

import lmte
from lmte import Design, Model, ModelError, StratifiedCounts
from lmte.fitting.record.fit_record import details_of
from lmte.inference.derived.run_timing import stratum_edges

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")

DISTANCE = {("A", "B"): 1.0, ("A", "C"): 3.0, ("B", "C"): 2.0}
DESIGN = Design([2] * 4, states="ABC", covariates={"distance": DISTANCE, "rain": [0.0, 1.0, 3.0, 0.0]})
MODEL = Model("none", p="~ state", phi="constant")
TRUTH = {"N": 3000, "p": {"A": 0.5, "B": 0.3, "C": 0.4}, "phi": 0.8, "psi": 0.1}
RUN = StratifiedCounts(
    [900, 1000, 800],
    [[90, 40, 0], [0, 150, 50], [0, 0, 160]],
    [700, 2500, 1800],
    rows=[9, 10, 11],
    columns=[9, 10, 11],
)


def fitted(kind="batch", model=MODEL, **options):
    return lmte.fit(lmte.simulate(DESIGN, MODEL, TRUTH, kind), model, ci="wald", **options)


def codes(fit):
    return [warning.code for warning in details_of(fit).warnings]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"psi": "time"},
        {"psi": "~ distance"},
        {"psi": "~ distance + period", "fixed": {"psi[A,C]": 0.1}},
        {"psi": "~ to_state", "fixed": {"psi[B,B]": 0.8}},
    ],
    ids=str,
)
def test_predicted_movement_is_the_fitted_movement(options):
    fit = fitted(model=Model("none", p="~ state", phi="constant", **options))
    table = fit.predict("psi")
    for place, row in table.iterrows():
        name = f"psi[{','.join(map(str, (*place[2:], *place[:2])))}]"
        if name in fit.estimates.index:
            assert row.tolist() == pytest.approx(fit.estimates.loc[name].tolist(), rel=1e-8)
        else:
            assert row["estimate"] == options["fixed"][f"psi[{place[0]},{place[1]}]"]
    by_origin = table["estimate"].groupby([name for name in table.index.names if name != "to_state"]).sum()
    np.testing.assert_allclose(by_origin, 1)


def test_movement_at_a_new_covariate_is_the_multinomial_logit():
    fit = fitted(model=Model("none", p="~ state", phi="constant", psi="~ rain + distance"))
    b = fit.coefficients["estimate"]
    odds = np.exp(b["psi: Intercept"] + 2 * b["psi: rain"] + b["psi: distance"] * np.array([1.0, 3.0]))
    found = fit.predict("psi", rain=2.0, state="A")["estimate"]
    assert found.tolist() == pytest.approx([1, *odds] / (1 + odds.sum()))


def test_movement_that_is_fixed_in_one_period_alone_is_not_predicted_by_formula():
    fit = fitted(model=Model("none", p="constant", phi="constant", psi="~ rain", fixed={"psi[1,A,B]": 0.1}))
    with pytest.raises(ModelError, match="fixed at some times"):
        fit.predict("psi")


@pytest.mark.parametrize("kind", ["histories", "batch", "pooled"])
def test_a_fit_with_states_is_saved_and_reported(kind, tmp_path):
    fit = fitted(kind)
    fit.save(tmp_path / "fit.json")
    opened = lmte.load(tmp_path / "fit.json")
    assert opened.data == fit.data and "by state (95% interval)" in opened.summary()
    pd.testing.assert_frame_equal(opened.abundance_by_state, fit.abundance_by_state)
    by_period = fit.abundance_by_state["alive"].groupby("period").sum()
    np.testing.assert_allclose(by_period, fit.abundance["alive"])
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The probability of a move was" in page and "The probability of each move" in page


def test_the_picture_of_movement_shows_each_estimate():
    fit = fitted()
    texts = {text.get_text() for text in fit.plot("movement").texts}
    psi = fit.estimates["estimate"]
    assert {f"{psi['psi[A,B]']:.2f}", f"{psi['psi[C,A]']:.2f}", f"B\n{psi['psi[B,B]']:.2f}"} <= texts
    assert len(fit.plot("abundance_by_state").get_legend().texts) == 3


def test_an_average_and_a_posterior_divide_their_abundance_among_the_states():
    fit = fitted()
    average = lmte.compare([fit, fitted(model=Model("none", p="~ state"))]).average()
    for result in (average, fit.sample(40, 1, tune=60, workers=1)):
        by_period = result.abundance_by_state["available"].groupby("period").sum()
        np.testing.assert_allclose(by_period, result.abundance["available"], rtol=1e-6)


def test_abundance_by_state_needs_states_and_the_full_likelihood():
    with pytest.raises(ModelError, match="conditional=False"):
        fitted(conditional=True).abundance_by_state  # noqa: B018
    plain = lmte.fit(fitted().data.ignoring_states(), Model("none"), ci="wald")
    assert plain.abundance_by_state.empty
    with pytest.raises(ModelError, match="no states"):
        plain.plot("abundance_by_state")
    with pytest.raises(ModelError, match="needs stratified counts"):
        plain.timing()


@pytest.mark.parametrize("kind", ["histories", "batch"])
def test_the_test_of_fit_sees_moves_that_the_model_gets_wrong(kind):
    data = lmte.simulate(DESIGN, MODEL, TRUTH | {"psi[A,B]": 0.4, "psi[B,A]": 0.01}, kind)
    assert not lmte.fit(data, MODEL, ci="wald").test_of_fit.rejected
    assert lmte.fit(data, Model("none", p="~ state", psi="~ 1"), ci="wald").test_of_fit.rejected


def test_colours_that_are_not_tied_to_a_site_are_flagged():
    tied = fitted().data
    # One colour for each period, at every site.
    recaptured = tied.recaptured.reshape(3, 4, 3, 8).sum(axis=2)
    marked = tied.marked[:, None, :] * (np.arange(4)[:, None] == np.arange(8) // 2)
    untied = lmte.fit(lmte.StateCounts(marked, recaptured, DESIGN), MODEL, ci="wald")
    assert "marks not tied to states" in codes(untied) and "marks not tied to states" not in codes(fitted())


def test_age_under_the_full_likelihood_says_what_it_assumes():
    model = Model("none", p="constant", phi="~ I(age >= 1)", max_age=1)
    assert "age of the unmarked" in codes(fitted("histories", model))
    assert "age of the unmarked" not in codes(fitted("histories", model, conditional=True))


@pytest.mark.parametrize("kind", ["histories", "batch"])
def test_misread_marks_are_refused_with_states(kind):
    with pytest.raises(ModelError, match="ignoring_states"):
        fitted(kind, Model("none", misidentification=True))


def test_darrochs_estimate_is_near_the_matrix_inverse_and_its_timing_follows_the_strata():
    fit, table = lmte.fit(RUN, penalty=None), RUN.matrix.to_numpy(dtype=float, na_value=0)
    recovered, released, unmarked = table[:-1, :-1], table[:-1].sum(axis=1), table[-1, :-1]
    inverse = released.sum() + unmarked @ np.linalg.solve(recovered, released)
    assert fit.estimates["estimate"]["N"] == pytest.approx(inverse, rel=1e-3) and not fit.warnings
    sizes, timing = fit.abundance_by_state.loc[2, "available"], fit.timing([0.25, 0.5]).loc["recovery"]
    passed = np.interp(timing["estimate"], [9, 10, 11, 12], np.cumsum([0, *sizes]) / sizes.sum())
    assert passed.tolist() == pytest.approx([0.25, 0.5])
    assert (timing["lower"] < timing["estimate"]).all() and (timing["estimate"] < timing["upper"]).all()
    drawn = lmte.fit(RUN).sample(200, 1, tune=100, workers=1).timing([0.25, 0.5]).loc["recovery"]
    np.testing.assert_allclose(drawn, timing, atol=0.1)
    with pytest.raises(ModelError, match="between 0 and 1"):
        fit.timing([50])


def test_a_run_is_saved_simulated_and_reported(tmp_path, capsys):
    from lmte.cli import main

    fit = lmte.fit(RUN)
    fit.save(tmp_path / "fit.json")
    assert isinstance(lmte.load(tmp_path / "fit.json").data, StratifiedCounts)
    assert len(fit.bootstrap(3, workers=1).replicates) == 3
    dates = ["2024-05-01", "2024-05-02", "2024-05-03"]
    RUN.to_frame().replace(dict(zip(["9", "10", "11"], dates))).to_csv(tmp_path / "run.csv", index=False)
    assert main(["fit", str(tmp_path / "run.csv"), "--json", "--report", str(tmp_path / "run.html")]) == 0
    assert json.loads(capsys.readouterr().out)["timing"][2]["estimate"].startswith("2024-05-02")
    page = (tmp_path / "run.html").read_text()
    assert all(words in page for words in ("Timing of the run", "Tests of pooling", "Darroch 1961"))


@pytest.mark.parametrize(
    ("released", "recovered", "unmarked"),
    [
        ([900, 1000], [[90, 40, 10], [10, 100, 90]], [1000, 1400, 1000]),
        ([900, 1000, 800], [[150, 20], [80, 80], [10, 90]], [2400, 1900]),
    ],
    ids=["more columns", "more rows"],
)
def test_a_matrix_need_not_be_square(released, recovered, unmarked):
    """These counts are as expected where a marked animal goes with ten unmarked, whatever its stratum."""
    fit = lmte.fit(StratifiedCounts(released, recovered, unmarked), penalty=None, ci="wald")
    assert fit.estimates["estimate"]["N"] == pytest.approx(11 * sum(released), rel=0.01)
    assert fit.n_estimable < fit.n_params and "N not identifiable" not in codes(fit)


def test_sparse_and_singular_strata_are_flagged():
    assert "sparse strata" in codes(lmte.fit(StratifiedCounts([900, 20], [[90, 40], [0, 3]], [700, 500])))
    singular = StratifiedCounts([900, 900], [[90, 80], [80, 90]], [300, 2500])
    assert "singular strata" in codes(lmte.fit(singular))
    assert not codes(lmte.fit(singular.pool("all", "all")))


def test_pooling_joins_and_drops_strata_and_doubts_itself_where_the_tests_reject():
    pooled = RUN.pool([1, 1, None], [1, 2, 2])
    assert pooled.matrix.index.tolist() == ["9 to 10", "unmarked"]
    assert pooled.matrix.iloc[:, :2].to_numpy().tolist() == [[90, 240], [700, 4460]]
    assert "both tests of pooling reject" in RUN.pool("all", "all").doubts[0]
    assert not StratifiedCounts([900, 900], [[90, 10], [10, 90]], [1000, 1000]).pool("all", "all").doubts
    with pytest.raises(lmte.DataError, match="a label for each of the 3 strata"):
        RUN.pool([1, 2])


@pytest.mark.parametrize(
    ("names", "edges"),
    [
        (["week9", "week10 to week12", "week13"], [9, 10, 13, 14]),
        (["north", "south"], [1, 2, 3]),
        (["52", "1"], [1, 2, 3]),
    ],
)
def test_strata_are_timed_by_their_names_where_those_rise(names, edges):
    assert stratum_edges(names)[0].tolist() == edges


def test_a_model_of_stratified_counts_changes_darrochs():
    darroch, fit = lmte.fit(RUN, ci="wald"), lmte.fit(RUN, Model(fixed={"p[recovery 11]": 0.2}), ci="wald")
    assert str(fit.model) == "Darroch p[recovery 11]=0.2" and fit.n_params == darroch.n_params - 1
    assert lmte.fit(RUN, Model(p="constant"), ci="wald").n_params == darroch.n_params - 5
    assert "Posterior: timing of the run" in darroch.sample(30, 1, tune=50, workers=1).summary()


def test_one_stratum_gives_no_timing():
    fit = lmte.fit(RUN.pool("all", "all"))
    assert fit.timing().isna().all(axis=None) and "Timing" not in fit.summary()
    assert RUN.pool([1, 2, 1]).matrix.index[0] == "9 and 11"


def test_likely_mistakes_in_states_and_ages_are_refused():
    with pytest.raises(ModelError, match="a value for c, which is none of A, B, C"):
        lmte.simulate(DESIGN, MODEL, TRUTH | {"p": {"A": 0.5, "B": 0.3, "c": 0.4}})
    with pytest.raises(lmte.DataError, match="Give their names"):
        Design([2, 2], states="east")
    for formula in ("~ I(age >= 2)", "~ I(age > 1)"):
        with pytest.raises(ModelError, match="Raise max_age"):
            Model(phi=formula, max_age=1)
