"""Huggins' likelihood and covariates of individuals: estimates, abundance, labels and refusals."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lives
import lmte
from lmte.fitting.objective.by_animal import problem_for
from lmte.model.parameters.class_order import renumbered
from lmte.observation.plan import make_plan
from support import constant_model

CLOSED = lmte.Model(closed=True, p="~ weight")
TRUTH = {"N": 250, "p": 0.3, "weight": "normal(20, 3)", "p: weight": 0.25}


@pytest.fixture(scope="module")
def data():
    return lmte.simulate([5], CLOSED, TRUTH, "histories")


def labelled(data, **labels):
    return lmte.Histories(data.matrix, data.design, data.counts, labels=labels)


def weights(data):
    return data.labels["weight"].astype(float).to_numpy()


def seen(data, model=CLOSED, penalty=None, **changes):
    model = lmte.Model(closed=True, **changes) if changes else model
    return lmte.fit(data, model, penalty, starts=1, conditional="seen")


def test_deermice_agree_with_vgam(public_data):
    """VGAM 1.1-7; the error of N is from the observed information."""
    mice = lmte.read(public_data / "deermice.csv", [6])
    fit, plain = seen(mice, p="~ recapture + sex + weight"), seen(mice, p="constant")
    assert fit.coefficients["estimate"].tolist() == pytest.approx(
        [-0.428111, 1.295119, -1.155374, 0.005963], abs=1e-4
    )
    assert fit.estimates.loc["N", ["estimate", "se"]].tolist() == pytest.approx([46.06587, 6.625], abs=1e-3)
    assert 2 * (fit.loglik - plain.loglik) == pytest.approx(25.96488, abs=1e-4)
    assert lmte.compare([plain, fit]).best.loglik == fit.loglik


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
def test_survival_against_a_covariate_agrees_with_marked(public_data):
    """The R package marked, with TMB."""
    birds = lmte.read(public_data / "inp" / "indcov1.inp")
    birds = labelled(birds, z=(birds.labels["cov1"].astype(float) - 110) / 10)
    fit, plain = (
        lmte.fit(birds, lmte.Model("none", phi=phi, p="constant"), None, conditional=True)
        for phi in ("~ z + I(z**2)", "constant")
    )
    assert fit.coefficients["estimate"].tolist() == pytest.approx(
        [0.374151, 0.054197, -0.019080, 0.861482], abs=1e-4
    )
    assert fit.coefficients["se"].tolist()[1:3] == pytest.approx([0.011604, 0.003443], rel=1e-3)
    assert 2 * (fit.loglik - plain.loglik) == pytest.approx(48.68871, abs=1e-4)


def test_wing_length_is_never_a_factor(public_data):
    birds, model = lmte.read(public_data / "prinia.csv", [19]), lmte.Model(closed=True, p="~ length + fat")
    with pytest.raises(lmte.ModelError, match=r"length is a number.*conditional='seen'.*C\(length\)"):
        lmte.fit(birds, model)
    assert 151 < lmte.fit(birds, model, conditional="seen").estimates.loc["N", "estimate"] < 1000


def test_n_and_its_error_are_those_of_horvitz_and_thompson_by_group(data):
    sex = np.where(np.arange(data.n_marked) % 3, "F", "M")
    fit = seen(labelled(data, weight=weights(data), sex=sex), p="~ sex * weight")
    columns = np.column_stack([np.ones(len(sex)), sex == "M", weights(data), (sex == "M") * weights(data)])
    assert fit.coefficients.index.tolist() == [
        "p: Intercept",
        "p: sex[T.M]",
        "p: weight",
        "p: sex[T.M]:weight",
    ]
    p = expit(columns @ fit.coefficients["estimate"])
    caught = 1 - (1 - p) ** 5
    # The number of captures is a truncated binomial, an exponential family in the logit.
    spread = (5 * p * (1 - p) + (5 * p) ** 2) / caught - (5 * p / caught) ** 2
    covariance = np.linalg.inv(columns.T @ (spread[:, None] * columns))
    for name, own in {"N": sex != "", "N[F]": sex == "F", "N[M]": sex == "M"}.items():
        slope = (own * 5 * p * (1 - caught) / caught**2) @ columns
        size, variance = own @ (1 / caught), own @ ((1 - caught) / caught**2) + slope @ covariance @ slope
        factor = math.exp(1.959964 * math.sqrt(math.log(1 + variance / (size - own.sum()) ** 2)))
        ends = [own.sum() + (size - own.sum()) * by for by in (1 / factor, factor)]
        assert fit.estimates.loc[name].tolist() == pytest.approx([size, math.sqrt(variance), *ends], rel=1e-4)
    assert fit.abundance["available"].tolist() == pytest.approx(fit.estimates["estimate"][1:3].tolist())
    mean = fit.coefficients["estimate"] @ [1, 0, weights(data).mean(), 0]
    assert fit.estimates.loc["p[F]", "estimate"] == pytest.approx(expit(mean))


@pytest.mark.parametrize("closed", [False, True])
def test_the_expected_histories_give_back_the_numbers_present(closed):
    """With emigration and a response to capture, where p* depends on an animal's past."""
    entry, phi = ([1.0, 0, 0], 1.0) if closed else ([0.5, 0.3, 0.2], 0.8)
    rows = []
    for w in (-0.5, 1.5):

        def rate(family, ever=False, *_, w=w):
            return {"gamma": entry, "p": expit(0.6 * w - 0.8 * ever), "phi": phi, "alpha": 0.3, "beta": 0.6}[
                family
            ]

        rows += [(h, round(5e6 * p), w) for h, p in lives.patterns([2, 2, 2], [(1, rate)]).items() if any(h)]
    histories, counts, w = zip(*rows)
    model = constant_model(p="~ w + recapture", closed=closed)
    fit = seen(lmte.Histories(np.array(histories), [2, 2, 2], counts, labels={"w": w}), model)
    here, away, present = 0.0, 0.0, []
    for share in entry:
        here, away = 1e7 * share + phi * (0.7 * here + 0.6 * away), phi * (0.3 * here + 0.4 * away)
        present.append(here)
    table = fit.abundance
    assert table["available"].tolist() == pytest.approx(present, rel=1e-4)
    assert table["alive"].tolist() == pytest.approx(
        [1e7] * 3 if closed else [5e6, math.nan, math.nan], rel=1e-4, nan_ok=True
    )
    assert ("N" in fit.estimates.index) == closed
    assert fit.estimates.loc["p: w", "estimate"] == pytest.approx(0.6, abs=1e-4)
    assert fit.residuals()["residual"].abs().max() < 0.05


def test_intervals_respect_the_number_seen():
    sure = lmte.simulate([4, 0, 4], lmte.Model("none"), {"N": 60, "p": 0.8, "phi": 0.9}, "histories")
    table = seen(sure, constant_model("none")).abundance
    caught = [sure.matrix[:, :4].any(axis=1).sum(), sure.matrix[:, 4:].any(axis=1).sum()]
    assert table["available_lower"][[1, 3]].tolist() == caught
    assert (table["available_upper"] - table["available_lower"])[[1, 3]].between(0.1, 3).all()
    assert math.isnan(table["available"][2])


def test_with_no_penalty_a_p_of_1_or_0_still_gives_a_verdict():
    fit = seen(lmte.Histories(["11", "01"], [2], [12, 9]), p="time")
    row = fit.estimates.loc["N"]
    assert (row.lower, row.upper) == (21, pytest.approx(fit.profile("N").upper + 0.5, abs=0.05))
    assert 22 < row.upper < 27 and fit.estimability["boundary"]["N"]
    with pytest.warns(lmte.LmteWarning) as caught:
        fit = seen(lmte.Histories(["100", "010", "001"], [3], [10, 8, 9]), p="constant")
    assert not fit.converged and "N runs off" in str(caught[0].message)
    assert 27 < fit.estimates.loc["N", "lower"] < 300


def test_the_fit_ignores_units_order_and_how_rows_are_counted(data):
    grams = np.round(weights(data))
    fit = seen(labelled(data, w=grams), penalty=0.5, p="~ time + scale(w) + I(w**2)")
    keys, counts = np.unique(np.column_stack([data.matrix, grams]), axis=0, return_counts=True)
    pooled = lmte.Histories(keys[:, :-1], data.design, counts, labels={"w": 1000 * keys[:, -1]})
    assert len(counts) < data.n_marked
    other = seen(pooled, penalty=0.5, p="~ I(w**2) + scale(w) + time")
    assert other.objective == pytest.approx(fit.objective, abs=1e-7)
    for name in ("N", "p[1,2]", "p: scale(w)"):
        assert other.estimates.loc[name].tolist() == pytest.approx(fit.estimates.loc[name].tolist(), rel=1e-3)


def test_functions_with_several_columns_cross_with_the_design(data):
    design = lmte.Design([5], covariates={"rain": [1, 4, 2, 0, 3]})
    wet = lmte.Histories(data.matrix, design, labels={"mass²": weights(data), "sq": weights(data) ** 2})
    fit, other = seen(wet, p="~ poly(mass², 2) * rain"), seen(wet, p="~ (mass² + sq) * rain")
    assert "p: poly(mass², 2)[2]:rain" in fit.estimates.index
    assert (fit.n_estimable, fit.loglik) == (6, pytest.approx(other.loglik, abs=1e-6))
    values = fit.estimates["estimate"]
    assert lmte.loglik(wet, fit.model, values, conditional="seen") == pytest.approx(fit.loglik, abs=1e-8)


@pytest.mark.filterwarnings("ignore::lmte.EstimabilityWarning")
def test_the_rank_counts_slopes_and_finds_what_they_cannot_identify(data):
    rng = np.random.default_rng(1)
    many = labelled(
        data, **{name: rng.normal(size=data.n_marked) for name in "abcde"}, same=[2.5] * data.n_marked
    )
    assert seen(many, p="~ a + b + c + d + e + same").n_estimable == 6
    assert seen(many, p="~ time * a + b").n_estimable == 11
    assert seen(labelled(data), penalty=2.5, p="~ time * recapture").estimability["confounded"]["N"]
    site = np.arange(data.n_marked) % 2
    fit = seen(
        labelled(data, site=np.array(["a", "b"])[site], height=site + 0.5), penalty=2.5, p="~ site + height"
    )
    assert fit.n_estimable == 2 and "p: height" in fit.confounded[0] and "N" not in fit.confounded[0]


def test_a_long_study_passes_the_count_of_parameters():
    long = lmte.Histories(np.eye(600, dtype=int)[:3], [600], labels={"w": [0.5, 1.5, 3.0]})
    values = {"p": 0.5, "p: w": 0.0}
    assert lmte.loglik(long, lmte.Model(closed=True, p="~ w"), values, conditional="seen") == pytest.approx(
        1800 * math.log(0.5)
    )


def test_one_unlikely_animal_is_a_warning(data):
    extreme = weights(data).copy()
    extreme[np.argmin(data.matrix.sum(axis=1))] = -10
    with pytest.warns(lmte.EstimabilityWarning, match="N rests on a few animals"):
        seen(labelled(data, weight=extreme))
    assert seen(data).warnings == ()


@pytest.mark.filterwarnings("ignore::lmte.EstimabilityWarning")
@pytest.mark.parametrize("occasions", [[8], [5, 5]])
def test_classes_come_in_order_and_a_fragile_n_is_flagged(occasions):
    model = constant_model("none", closed=len(occasions) == 1, mixtures=2, p="~ mixture + weight")
    truth = TRUTH | {
        "N": 1500,
        "p": {"class1": 0.03, "class2": 0.5},
        "share": 0.6,
        "phi": 0.8,
        "p: weight": 0.1,
    }
    fit = lmte.fit(lmte.simulate(occasions, model, truth, "histories"), model, conditional="seen")
    assert fit.estimates.loc[["p[class1]", "p: weight"], "estimate"].tolist() == pytest.approx(
        [0.5, 0.1], abs=0.04
    )
    assert any("N is fragile" in text for text in fit.warnings)


def test_renumbering_the_classes_keeps_the_slopes(data):
    model = lmte.Model(closed=True, mixtures=3, p="~ mixture * weight", share="~ weight")
    problem = problem_for(data, make_plan(data, model, "auto", "auto", "seen"), 2.5)
    moved = 0
    for theta in np.random.default_rng(1).normal(size=(8, problem.n_free)):
        rates = {
            family: dict(zip(own, problem.evaluate(list(own.values()), theta)))
            for family, own in problem.parameters.rates[0].items()
        }
        if (new := renumbered(problem.parameters, [rates], theta)) is not None:
            assert problem(new)[0] == pytest.approx(problem(theta)[0], abs=1e-8)
            chances = problem.evaluate(
                [row.value for row in problem.quantities if row.name.startswith("p[")], new
            )
            assert chances.tolist() == sorted(chances, reverse=True)
            moved += 1
    assert moved > 4


def groups_of(data, formula, conditional):
    fit = lmte.fit(data, lmte.Model(closed=True, p=formula), starts=1, conditional=conditional)
    return fit.data.by if isinstance(fit.data, lmte.Groups) else (), [
        text for text in fit.warnings if "whole numbers" in text
    ]


def test_when_a_label_is_a_number_and_when_a_factor(data):
    age = np.arange(data.n_marked) % 3
    aged = labelled(data, age=age, floats=age * 1.0, dose=age / 2, word=np.array(["1", "a", "b"])[age])
    for conditional, name in itertools.product((False, True), ("age", "floats")):
        by, (note,) = groups_of(aged, f"~ {name}", conditional)
        assert by == (name,) and f"center({name})" in note
    for formula, conditional in [("~ age", "seen"), ("~ dose", True), ("~ center(age)", True)]:
        assert groups_of(aged, formula, conditional) == ((), [])
    for name, formula, conditional in [
        ("age", "~ C(age)", "seen"),
        ("dose", "~ C(dose)", False),
        ("word", "~ word", "seen"),
    ]:
        assert groups_of(aged, formula, conditional) == ((name,), [])
    # As in a fit that an earlier release saved.
    assert groups_of(aged.by("dose"), "~ dose", False) == (("dose",), [])


def test_a_number_can_be_ranked_against_the_same_label_as_a_factor(data):
    aged = labelled(data, age=np.arange(data.n_marked) % 3)
    linear, stepped, bare = (lmte.Model(closed=True, p=p) for p in ("~ center(age)", "~ C(age)", "~ age"))
    table = lmte.compare(aged, {"linear": linear, "stepped": stepped}, conditional="seen", penalty=None).table
    assert table["n_params"].to_dict() == {"linear": 2, "stepped": 3}
    assert table["loglik"]["linear"] == pytest.approx(seen(aged, bare).loglik)
    with pytest.raises(lmte.ModelError, match=r"write center\(age\)"):
        lmte.compare(aged, [bare, stepped], conditional="seen")


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (None, "has no weight"),
        ("NA", "has no weight"),
        ("12,5", "'12,5', which is not a number"),
        ("inf", "not a number"),
    ],
)
def test_a_missing_covariate_names_the_animal(data, entry, words):
    column, tags = weights(data).astype(object), [f"T{i}" for i in range(data.n_marked)]
    column[6] = entry
    history = "".join(map(str, data.matrix[6]))
    broken = labelled(data, tag=tags, weight=column, sex=np.resize(["F", "M"], data.n_marked))
    with pytest.raises(lmte.DataError, match=rf"History 7 \({history}, tag T6, sex F\) .*{words}"):
        seen(broken, p="~ sex + weight")
    with pytest.raises(lmte.DataError, match=r"History 4 of group F \("):
        seen(broken.by("sex"))
    assert seen(broken, p="~ sex").converged


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
@pytest.mark.parametrize("layout", ["records", "histories"])
def test_a_files_covariates_are_read_and_its_ids_name_the_animal(data, layout):
    table = data.to_frame().assign(
        id=[f"A{i}" for i in range(data.n_marked)], sex=np.resize(["F", "M"], data.n_marked)
    )
    table = table.drop(columns="freq")
    if layout == "records":
        animal, occasion = np.nonzero(data.matrix)
        table = table.drop(columns="ch").iloc[animal].assign(period=1, occasion=occasion + 1)
    assert seen(lmte.read(table, [5])).loglik == pytest.approx(seen(data).loglik)
    table.loc[table["id"] == "A7", "weight"] = ""
    with pytest.raises(lmte.DataError, match=r"Animal A7 of group M \(.*\) has no weight"):
        seen(lmte.read(table, [5], groups="sex"))


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"conditional": False}, "weight is a number"),
        ({}, {"conditional": "Seen"}, "False, True or 'seen'"),
        ({}, {"engine": "sparse"}, "engine='auto'"),
        ({}, {"method": "saddlepoint"}, "no counts to approximate"),
        ({"misidentification": True}, {"conditional": False}, "weight needs every history to be one animal"),
        ({"misidentification": True, "p": "time"}, {}, "'seen' needs every history to be one animal"),
        ({"p": "~ I(weight * Time)"}, {}, "mixes a covariate"),
        ({"p": "~ log(weight - 20)"}, {}, "cannot be evaluated|not finite"),
        ({"p": "~ exp(weight * 100)"}, {}, "not finite"),
        ({"closed": False, "emigration": "none", "gamma": 1.0}, {}, "neither can be fixed"),
        ({"fixed": {"N": 300}}, {}, "neither can be fixed"),
    ],
)
def test_refusals(data, changes, options, words):
    with pytest.raises(lmte.ModelError, match=words):
        lmte.fit(
            data,
            lmte.Model(**{"closed": True, "p": "~ weight"} | changes),
            **{"conditional": "seen"} | options,
        )


def test_data_that_cannot_go_animal_by_animal_are_refused(data):
    with pytest.raises(lmte.ModelError, match="needs individual histories"):
        seen(data.to_batch(), p="constant")
    with pytest.raises(lmte.ModelError, match="released unmarked"):
        seen(lmte.Histories(data.matrix, data.design, unmarked=[1] * 5), p="constant")
    with pytest.raises(lmte.ModelError, match="weight needs every history to be one animal"):
        lmte.fit(lmte.TwoMarkHistories(data.matrix, data.design, labels=data.labels), CLOSED)
    with pytest.raises(lmte.ModelError, match="'time' has two meanings"):
        seen(labelled(data, time=weights(data)), p="~ time")


def test_a_truth_with_covariates_can_be_a_series():
    model = lmte.Model("none", closed=True, p="~ weight")
    truth = {"N": 300, "p": 0.4, "weight": "normal(20, 3)", "p: weight": 0.1}
    expected = lmte.simulate([5], model, truth, "histories")
    assert lmte.simulate([5], model, pd.Series(truth), "histories") == expected
