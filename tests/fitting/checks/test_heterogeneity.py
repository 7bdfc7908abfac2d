"""Fits of animals that differ. The public figures are other programs', as docs/validation.md lists them."""

import numpy as np
import pytest

import lmte
from lmte import Model
from lmte.cli import main
from support import assert_recovers

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
CLOSED, OPEN = {"emigration": "none", "closed": True}, {"emigration": "none", "phi": "constant"}
TWO = {"mixtures": 2, "p": "~ mixture"}
STEADY = {"phi": "constant", "alpha": "constant", "beta": "constant"}
TRUTH = {"N": 50_000, "share": 0.3, "p": [0.5, 0.1], "phi": 0.9, "alpha": 0.2, "beta": 0.7}
# File, design, population, effect, estimates, standard errors, and the gain over constant parameters.
REFERENCES = {
    "wiqid, classes": (
        *("edwards_eberhardt.csv", [18], CLOSED, TWO),
        {"share[class1]": 0.15476, "p[class1]": 0.17952, "p[class2]": 0.036024, "N": 135.477},
        *({"N": 36.60}, 13.97863),
    ),
    "openCR, classes": (
        *("mvole.csv", [5] * 6, OPEN, TWO),
        {"share[class1]": 0.4533, "p[class1]": 0.68990, "p[class2]": 0.23175, "phi": 0.70630, "N": 184.280},
        *({"N": 5.23}, 179.15588),
    ),
    "an independent likelihood, normal": (
        *("hare.csv", [6], CLOSED, {"mixtures": "normal"}),
        {"p": 1 / (1 + np.exp(1.13282)), "p_sd": 0.86489, "N": 88.767},
        *({"p_sd": 0.30380, "N": 12.53}, 5.82633),
    ),
    "MARK, response": (
        *("mouse.inp", [4], CLOSED, {"p": "~ recapture"}),
        {"p[first_capture]": 0.415697, "p[recapture]": 0.191860, "N": 92.3148},
        *({"N": 6.466}, 8.07214),
    ),
    "openCR, response in the period": (
        *("mvole.csv", [5] * 6, OPEN, {"p": "~ recapture_in_period"}),
        {"p[first_in_period]": 0.45769, "p[recapture_in_period]": 0.54344, "phi": 0.68574, "N": 174.277},
        *({"N": 2.14}, 10.63775),
    ),
    "openCR, response": (
        *("mvole.csv", [5] * 6, OPEN, {"p": "~ recapture"}),
        {"p[first_capture]": 0.37388, "p[recapture]": 0.53652, "phi": 0.68246, "N": 178.738},
        *({"N": 4.11}, 18.23649),
    ),
    "marked, transients": (
        *("bunting.csv", [1] * 8, OPEN, {"phi": "~ newly_marked"}),
        {"phi[newly_marked]": 0.208034, "phi[not_newly_marked]": 0.586343, "p": 0.617879},
        *({"phi[newly_marked]": 0.013990, "phi[not_newly_marked]": 0.029047}, 102.49230),
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_other_programs(public_data, name):
    file, design, population, effect, estimates, errors, gain = REFERENCES[name]
    data, plain = lmte.read(public_data / file, design), population | {"p": "constant"}
    fit, alike = (
        lmte.fit(data, Model(**own), penalty=None, conditional="N" not in estimates)
        for own in (plain | effect, plain)
    )
    assert fit.converged and not fit.confounded
    assert fit.estimates.estimate[list(estimates)].to_dict() == pytest.approx(estimates, rel=1e-3)
    assert fit.estimates.se[list(errors)].to_dict() == pytest.approx(errors, rel=0.01)
    assert 2 * (fit.loglik - alike.loglik) == pytest.approx(gain, abs=1e-3)


@pytest.mark.parametrize("penalty", ["auto", 2.5, None])
def test_a_class_that_is_hardly_ever_caught_is_warned_of(public_data, penalty):
    fit = lmte.fit(lmte.read(public_data / "rbvole.csv", [3] * 6), Model(**OPEN, **TWO), penalty)
    assert any(warning.startswith("N is fragile") for warning in fit.warnings)


@pytest.fixture(scope="module")
def two_classes():
    model = Model(**TWO, **STEADY)
    return lmte.fit(lmte.simulate([4] * 6, model, TRUTH), model)


def test_classes_mend_n_from_batch_counts(two_classes):
    assert_recovers(two_classes, {"N": 50_000, "p[class1]": 0.5, "p[class2]": 0.1, "share[class1]": 0.3})
    assert not any("fragile" in warning for warning in two_classes.warnings)
    assert lmte.fit(two_classes.data, Model(p="constant", **STEADY)).estimates.upper["N"] < 42_000


@pytest.mark.parametrize("family, classes", [("p", 2), ("p", 3), ("phi", 2)])
def test_classes_come_in_order_from_any_start(family, classes, monkeypatch):
    model = Model(**OPEN | {"p": "constant", family: "~ mixture"}, mixtures=classes)
    values = [0.15, 0.85, 0.5][:classes]
    data = lmte.simulate([3] * 5, model, {"N": 6000, "p": 0.5, "phi": 0.8, family: values}, "histories")
    fits = [lmte.fit(data, model)]
    monkeypatch.setattr("lmte.fitting.optimisation.starts._CLASSES", ((-2.0, 0.4),))
    fits.append(lmte.fit(data, model, starts=1))
    for fit in fits:
        assert_recovers(
            fit, {f"{family}[class{c + 1}]": v for c, v in enumerate(sorted(values, reverse=True))}
        )
    assert fits[0].objective == pytest.approx(fits[1].objective, abs=1e-6)


def test_a_fixed_class_keeps_its_number():
    model = Model(**CLOSED, **TWO, fixed={"p[class1]": 0.15})
    fit = lmte.fit(lmte.simulate([8], model, {"N": 3000, "p[class2]": 0.6, "share": 0.7}, "histories"), model)
    assert_recovers(fit, {"p[class2]": 0.6, "share[class1]": 0.7})


def test_shares_can_differ_between_groups():
    model = Model(**CLOSED, **TWO, share="~ group")
    truth = {"N": {"F": 4000, "M": 4000}, "p": [0.6, 0.2], "share": {"F": 0.25, "M": 0.7}}
    fit = lmte.fit(lmte.simulate([8], model, truth, "histories"), model)
    assert_recovers(fit, {"share[class1,F]": 0.25, "share[class1,M]": 0.7, "p[class2]": 0.2})


def test_a_study_scores_classes_in_their_order():
    truth = {"N": 2000, "p": [0.2, 0.6], "share": 0.7}
    table = lmte.study([8], Model(**CLOSED, **TWO), truth, "histories", 4, workers=1).table
    assert table.truth[["p[class1]", "p[class2]", "share[class1]"]].tolist() == pytest.approx([0.6, 0.2, 0.3])
    assert (table.bias.abs() < 0.1 * table.truth).all()


@pytest.fixture(scope="module")
def widely_spread():
    model = Model(**CLOSED, mixtures="normal", p="constant", nodes=128)
    return lmte.simulate([12], model, {"N": 1500, "p": 0.3, "p_sd": 1.8}, "histories")


def test_the_quadrature_is_refined_until_it_is_accurate(widely_spread):
    fit, fine = (
        lmte.fit(widely_spread, Model(**CLOSED, mixtures="normal", p="constant", nodes=nodes), starts=1)
        for nodes in (None, 128)
    )
    assert 16 < fit.model.nodes <= 64 and not any("quadrature" in warning for warning in fit.warnings)
    assert fit.loglik == pytest.approx(fine.loglik, abs=0.02)
    assert (abs(fit.estimates.estimate - fine.estimates.estimate) < 0.02 * fine.estimates.se).all()


def test_too_few_nodes_are_warned_of(widely_spread):
    fit = lmte.fit(widely_spread, Model(**CLOSED, mixtures="normal", p="constant", nodes=8), starts=1)
    assert fit.model.nodes == 8 and any("quadrature" in warning for warning in fit.warnings)


@pytest.mark.parametrize("kind", ["batch", "histories"])
def test_a_permanent_response_with_p_by_time_does_not_identify_n(kind):
    data = lmte.simulate([6], Model(**CLOSED, p="~ recapture"), {"N": 800, "p": [0.25, 0.4]}, kind)
    free, additive, constant = (
        lmte.fit(data, Model(**CLOSED, p=f"~ recapture {rest}")) for rest in ("* time", "+ time", "")
    )
    assert free.estimability.confounded["N"]
    assert any("additive" in warning for warning in additive.warnings)
    assert not constant.warnings


@pytest.mark.parametrize("emigration", ["markov", "none"])
def test_totals_confuse_a_response_with_emigration(emigration):
    model = Model(emigration, p="~ recapture_in_period", **STEADY)
    fit = lmte.fit(lmte.simulate([3] * 5, model, TRUTH | {"N": 3000, "p": [0.2, 0.4]}, "pooled"), model)
    assert any("Period totals can hardly" in warning for warning in fit.warnings) == (emigration == "markov")


@pytest.mark.parametrize("kind", ["histories", "two-mark"])
def test_transients_by_time_are_identified_by_first_releases(kind):
    """Only the first and the last period leave redundancies, as they do in POPAN."""
    truth = {"N": 150, "p": 0.5, "phi": 0.9, "both_marks": 0.3}
    data = lmte.simulate([1] * 6, Model("none"), truth, kind)
    fit = lmte.fit(data, Model("none", phi="~ newly_marked * time"), starts=1)
    assert fit.n_params - fit.n_estimable == 3


def test_everything_else_works_with_classes(two_classes, tmp_path):
    fit = two_classes
    fit.save(tmp_path / "fit.json")
    loaded = lmte.load(tmp_path / "fit.json")
    assert loaded.model == fit.model and loaded.estimates.equals(fit.estimates)
    assert lmte.loglik(fit.data, fit.model, fit.estimates["estimate"]) == pytest.approx(fit.loglik)
    profile, row = loaded.profile("p[class2]"), fit.estimates.loc["p[class2]"]
    assert [profile.lower, profile.upper] == pytest.approx([row.lower, row.upper], abs=0.2 * row.se)
    assert (abs(fit.bootstrap(3, workers=1).replicates["p[class1]"] - 0.5) < 0.1).all()
    assert 0.4 < fit.residuals()["residual"].std() < 1.3
    ranking = lmte.compare([fit, lmte.fit(fit.data, Model(p="~ recapture", **STEADY))])
    assert ranking.average().estimates.estimate["p[1,1,class1]"] == pytest.approx(
        fit.estimates.estimate["p[class1]"]
    )
    assert {text.get_text() for text in fit.plot("p").get_legend().get_texts()} == {"class1", "class2"}
    ranking.report(tmp_path / "report.html")
    assert "2 hidden classes" in (tmp_path / "report.html").read_text()


def test_the_command_line(tmp_path, capsys):
    model, file = (
        ["--closed", "--emigration", "none", "--mixtures", "2", "--p", "~ mixture"],
        str(tmp_path / "a.csv"),
    )
    truth = ["--truth", "N=900", "p[class1]=0.6", "p[class2]=0.2", "share=0.3"]
    assert main(["simulate", "--occasions", "8", "--kind", "histories", *model, *truth, "--out", file]) == 0
    assert main(["fit", file, *model]) == 0
    assert "share[class2]" in capsys.readouterr().out
    others = [
        "--model",
        "none; mixtures=normal",
        "--model",
        "none; mixtures=2; p=~ mixture",
        "--model",
        "none",
    ]
    assert main(["compare", file, "--closed", "--p", "constant", *others]) == 0
    assert "logit-normal" in capsys.readouterr().out


def test_a_column_of_the_data_keeps_its_meaning():
    design = lmte.Design([4], covariates={"recapture": [0, 1, 0, 1]})
    data = lmte.simulate(design, Model(**CLOSED), {"N": 3000, "p": [0.2, 0.5, 0.2, 0.5]}, "histories")
    assert_recovers(lmte.fit(data, Model(**CLOSED, p="~ recapture")), {"p[1,1]": 0.2, "p[1,2]": 0.5})


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"mixtures": 2}, "no formula says how they differ"),
        ({"mixtures": 11, "p": "~ mixture"}, "classes up to 10"),
        ({"mixtures": 2.5, "p": "~ mixture"}, "classes up to 10"),
        ({"mixtures": "gamma"}, "or 'normal'"),
        ({"p": "~ mixture"}, "needs mixtures=2"),
        ({"mixtures": "normal", "p": "~ mixture"}, "needs mixtures=2"),
        ({"nodes": 20}, "needs mixtures='normal'"),
        ({"mixtures": "normal", "nodes": 1}, "2 to 128"),
        ({"p_sd": 1.5}, "needs mixtures='normal'"),
        ({"mixtures": "normal", "p_sd": -1}, "a number from 0 to 20"),
        (TWO | {"share": "time"}, "is for life"),
        (TWO | {"share": "~ Time"}, "is for life"),
        (TWO | {"misidentification": True, "accuracy": "~ mixture"}, "cannot act on accuracy"),
        ({"mixtures": 2, "misidentification": True, "accuracy": "~ mixture"}, "living or of capture"),
        ({"beta": "~ newly_marked"}, "beta cannot depend on newly_marked"),
        ({"gamma": "~ recapture"}, "gamma cannot depend on recapture"),
    ],
)
def test_mistakes_are_explained(changes, message):
    with pytest.raises(lmte.ModelError, match=message):
        lmte.fit(lmte.Histories(["110101", "011000"], [2, 2, 2]), Model(**changes))


def test_what_cannot_be_computed_is_refused():
    data = lmte.Histories(["110101", "011000"], [2, 2, 2], unmarked=[1, 0, 0, 0, 0, 0])
    with pytest.raises(lmte.ModelError, match="given their release are alike"):
        lmte.fit(data, Model(p="~ recapture"), conditional=True)
    with pytest.raises(lmte.ModelError, match="unmarked releases of animals that differ"):
        lmte.fit(data, Model(**TWO), engine="recursive")
    assert lmte.fit(data, Model(**TWO, **STEADY), starts=1).settings.engine == "sparse"
    with pytest.raises(lmte.ModelError, match="no classes"):
        lmte.LatentSpace([2, 2], Model(**TWO))
    with pytest.raises(lmte.ModelError, match="by time or by level"):
        lmte.simulate([3, 3], Model("none", **TWO), TRUTH)


def test_the_default_penalty_leaves_the_low_class_where_the_data_put_it():
    model = Model(mixtures=2, p="~ mixture + time", **STEADY)
    data = lmte.simulate([3] * 5, model, TRUTH | {"N": 2000}, "histories")
    auto, paper, plain = (
        lmte.fit(data, model, penalty).estimates.loc["N"] for penalty in ("auto", 2.5, None)
    )
    assert abs(auto.estimate - plain.estimate) < 0.5 * abs(paper.estimate - plain.estimate)


def test_n_has_its_profile_interval_while_the_shares_are_uncertain():
    model = Model(**CLOSED, **TWO)
    fit = lmte.fit(lmte.simulate([8], model, TRUTH | {"N": 5000}), model)
    row, profile = fit.estimates.loc["N"], fit.profile("N")
    assert [row.lower, row.upper] == pytest.approx([profile.lower, profile.upper], abs=1)
