"""The default penalty: the paper's where that is harmless, and free of its bias elsewhere."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import lmte
from lmte import BatchCounts, Design, Model
from lmte.cli import main
from lmte.fitting.objective.centring import centring_for
from lmte.fitting.objective.problem import Problem
from lmte.model.specification.parameter_types import Centring
from lmte.observation.plan import make_plan
from support import TRUTH, VALUES, assert_gradient_matches_differences, constant_model, somewhere

CASES, SAVED = Path(__file__).parents[1] / "cases", Path(__file__).parents[2] / "saved"
CLOSED = Model(closed=True)
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def rare():
    return lmte.read(CASES / "penalty_low_p.csv", [24])


def size(data, model, **options):
    return lmte.fit(data, model, **options).estimates.loc["N"]


def test_rare_capture_gets_the_answer_of_maximum_likelihood(rare):
    found = size(rare, CLOSED)
    np.testing.assert_allclose(found[ENDS], [789, 579, 1115], rtol=0.01)
    assert found.lower < 1000 < found.upper


def test_a_number_is_still_the_papers_penalty(rare):
    fit = lmte.fit(rare, CLOSED, penalty=2.5, ci="wald")
    assert fit.estimates.loc["N", ENDS].round().tolist() == [563, 449, 731]
    logits = logit(fit.estimates.estimate.drop("N"))
    assert fit.objective == pytest.approx((logits**2).sum() / (2 * 2.5**2) - fit.loglik)
    assert fit.settings.centring is None and "penalty with sigma 2.5" in fit.summary()


def test_the_sturgeon(public_data):
    table = pd.read_csv(public_data / "field" / "sturgeon.csv")
    data = BatchCounts(table.caught - table.recaptures, [table.recaptures], [24])
    assert size(data, CLOSED).estimate == pytest.approx(1291, rel=0.01)


def test_it_is_the_papers_where_that_is_harmless(mantella_fit):
    ordinary = lmte.fit(lmte.simulate([2] * 6, None, TRUTH | {"N": 1000}))
    for fit in (mantella_fit, ordinary):
        assert fit.settings.penalty == "auto" and "centred as in the paper" in " ".join(fit.summary().split())
        assert fit.estimates.equals(lmte.fit(fit.data, penalty=2.5).estimates)


def test_it_depends_on_the_data_alone():
    data = lmte.simulate([3] * 4, None, TRUTH | {"N": 600, "p": 0.05})
    ranking = lmte.compare(data, [Model(), Model("none", p="constant"), Model("random", p="~ Time")])
    (centring,) = {fit.settings.centring for fit in ranking.fits.values()}
    assert centring.weight == 1 and centring.capture == pytest.approx(0.05, rel=0.5)


def test_it_changes_smoothly_with_the_data():
    """One more recapture at a time, from fully recentred to the paper's."""
    so_far = np.array([0, 0, 1, 3, 6, 10, 15, 21, 28])
    studies = [BatchCounts([90] * 8, [np.diff(so_far * n // 28)], [8]) for n in range(40, 260)]
    weights = np.array([centring_for([study]).weight for study in studies])
    assert (weights[0], weights[-1]) == (1, 0) and np.abs(np.diff(weights)).max() < 0.04


def test_a_formula_is_penalised_as_its_keyword(rare):
    for keyword, formula in (("time", "~ time"), ("constant", "~ 1")):
        fits = [lmte.fit(rare, Model(closed=True, p=p)) for p in (keyword, formula)]
        assert fits[0].objective == pytest.approx(fits[1].objective, abs=1e-6)


def test_the_penalty_is_a_proper_prior_with_the_right_gradient():
    model = Model(phi_away="constant", misidentification=True, accuracy="period", p="~ period + Time")
    data = lmte.simulate(
        Design([2] * 4, [9, 8, 7]), model, VALUES | {"N": 300, "phi": 0.99, "accuracy": 0.9}, "histories"
    )
    problem = Problem(data, make_plan(data, model, "auto", "auto", False), Centring(2.5, 0.7, 0.1, 8.0))
    assert_gradient_matches_differences(problem)
    penalty, theta = problem.penalty, somewhere(problem)
    np.testing.assert_allclose(penalty(theta)[1], penalty.matrix @ (theta - penalty.centre), atol=1e-12)
    assert len(penalty.levels) == 4 and np.linalg.eigvalsh(penalty.matrix[:-1, :-1]).min() > 1e-3


@pytest.mark.parametrize("unit", [30, 365, 1 / 12])
def test_the_unit_of_time_hardly_matters(unit):
    model = Model("none", p="constant")
    data = lmte.simulate([2] * 8, model, {"N": 200, "p": 0.2, "phi": 0.8}, "histories")
    rescaled = lmte.Histories(data.matrix, Design([2] * 8, [unit] * 7), data.counts)
    plain, auto, paper = lmte.fit(data, model), lmte.fit(rescaled, model), lmte.fit(rescaled, model, 2.5)

    def survival(fit, unit):
        return (fit.estimates.estimate.filter(like="phi") ** unit).mean()

    assert survival(auto, unit) == pytest.approx(survival(plain, 1), abs=0.02)
    assert survival(paper, unit) != pytest.approx(survival(plain, 1), abs=0.02)
    assert auto.estimates.estimate["N"] == pytest.approx(plain.estimates.estimate["N"], rel=0.02)
    assert ["unit of time" in " ".join(fit.warnings) for fit in (auto, paper)] == [False, True]


def test_entry_over_many_periods_is_not_drawn_forward():
    model, truth = Model("none", p="constant", phi="constant"), {"N": 200, "p": 0.12, "phi": 0.9}
    late = {}
    for penalty in ("auto", 2.5):
        study = lmte.study([1] * 30, model, truth, "histories", 12, workers=1, starts=1, penalty=penalty)
        late[penalty] = study.table["mean"][[f"gamma[{k}]" for k in range(21, 31)]].sum()
    assert late["auto"] == pytest.approx(1 / 3, abs=0.04) and late[2.5] < late["auto"] - 0.04


@pytest.mark.filterwarnings("ignore::lmte.EstimabilityWarning")
def test_accuracy_near_one_is_not_drawn_down():
    model = Model(closed=True, p="constant", misidentification=True)
    truth, medians = {"N": 200, "p": 0.3, "accuracy": 0.99}, {}
    for penalty in ("auto", 2.5):
        rows = lmte.study([5], model, truth, "histories", 60, workers=1, starts=1, penalty=penalty).estimates
        medians[penalty] = rows.query("parameter == 'N'").estimate.median()
    assert medians["auto"] == pytest.approx(200, rel=0.05) and medians[2.5] < 0.93 * 200


def test_a_custom_models_penalty_is_weakened_where_it_would_bias_n():
    width, names = 8, [f"p{t}" for t in range(8)]
    patterns = (np.arange(2**width)[:, None] >> np.arange(width)) & 1
    link = np.vstack([patterns.T, patterns.any(axis=1)])

    def pi(values):
        p = np.array([values[name] for name in names])
        return np.where(patterns, p, 1 - p).prod(axis=1)

    def fitted(y, **options):
        return lmte.fit_custom(link, y, pi, dict.fromkeys(names, 0.1), starts=1, **options)

    thin, rich = [25] * width + [185], [500] * width + [980]
    auto, paper, plain = (
        fitted(thin),
        fitted(thin, penalty=2.5),
        fitted(thin, penalty=None).estimates.loc["N"],
    )
    assert abs(auto.estimates.estimate["N"] - plain.estimate) < 0.1 * plain.se
    assert plain.estimate - paper.estimates.estimate["N"] > 0.7 * plain.se
    assert auto.settings.centring.sigma > 5 and fitted(rich).settings.centring == Centring()


def test_every_output_says_which_penalty(rare, tmp_path, capsys):
    fit = lmte.fit(rare, CLOSED)
    fit.save(tmp_path / "fit.json")
    fit.report(tmp_path / "fit.html")
    loaded, words = lmte.load(tmp_path / "fit.json"), "recentred with weight 1 for a p near 0.012"
    assert loaded.settings == fit.settings and loaded.profile("N").lower == pytest.approx(
        fit.profile("N").lower
    )
    assert (
        words in " ".join(loaded.summary().split()) and (tmp_path / "fit.html").read_text().count(words) == 2
    )
    main(["fit", str(CASES / "penalty_low_p.csv"), "--occasions", "24", "--closed", "--json"])
    assert json.loads(capsys.readouterr().out)["settings"]["penalty"] == "auto"
    assert lmte.load(SAVED / "format-1-batch.json").settings.penalty == 2.5


def test_a_saved_auto_penalty_needs_its_centring(tmp_path):
    saved = json.loads((SAVED / "format-1-batch.json").read_text())
    saved["settings"]["penalty"] = "auto"
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    with pytest.raises(lmte.DataError, match="is damaged"):
        lmte.load(tmp_path / "fit.json")


@pytest.mark.parametrize("had", [{}, {"penalty": 2.5}], ids=["from Python", "from the command line"])
def test_an_old_checkpoint_goes_on_with_the_penalty_that_it_had(had, tmp_path):
    def study(**options):
        truth = {"N": 500, "p": 0.03}
        return lmte.study([12], CLOSED, truth, replicates=3, workers=1, **options).estimates

    path = tmp_path / "study.jsonl"
    paper = study(checkpoint=path, penalty=2.5)
    with pytest.raises(lmte.DataError, match="differs in: penalty"):
        study(checkpoint=path)
    first, done, *_ = map(json.loads, path.read_text().splitlines())
    del first["work"]["penalty"]
    first["work"]["options"] = had
    path.write_text(f"{json.dumps(first)}\n{json.dumps(done)}\n")
    with pytest.raises(lmte.DataError, match="other work"):
        study(checkpoint=path, penalty="auto")
    with pytest.warns(UserWarning, match="begun with penalty=2.5"):
        assert study(checkpoint=path).equals(paper)
    assert study(checkpoint=path, penalty=2.5).equals(paper) and not study().equals(paper)


def test_the_bootstrap_of_an_old_fit_keeps_its_checkpoint(tmp_path):
    path = SAVED / "format-1-totals.json"
    lmte.load(path).bootstrap(2, workers=1, checkpoint=tmp_path / "refits.jsonl")
    work = json.loads((tmp_path / "refits.jsonl").read_text().splitlines()[0])["work"]
    assert work["settings"] == json.loads(path.read_text())["settings"]


def test_the_bootstrap_repeats_the_choice_of_penalty(rare):
    fit = lmte.fit(rare, constant_model(closed=True, p="time"))
    assert abs(fit.bootstrap(20, workers=1).replicates["N"].median() / 789 - 1) < 0.12
