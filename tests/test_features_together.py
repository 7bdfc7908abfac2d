"""Where one feature meets another."""

import json

import numpy as np
import pytest

import lmte
from lmte.fitting.record.fit_record import details_of
from lmte.inference.refitting import fitted_problem
from lmte.output.plots.style import TITLES
from support import VALUES, constant_model


def test_a_bootstrap_begun_under_the_papers_default_goes_on_with_it(tmp_path):
    model, path = constant_model(closed=True), tmp_path / "refits.jsonl"
    data = lmte.simulate([6], model, {"N": 1000, "p": 0.03})
    paper, default = lmte.fit(data, model, penalty=2.5), lmte.fit(data, model)
    paper.bootstrap(2, workers=1, checkpoint=path)
    with pytest.raises(lmte.DataError, match="other work"):
        default.bootstrap(3, workers=1, checkpoint=path)
    header, *done = path.read_text().splitlines(keepends=True)
    released = json.loads(header)
    del released["work"]["penalty"]
    path.write_text("".join([json.dumps(released) + "\n", *done]))
    with pytest.warns(lmte.LmteWarning, match="begun with penalty=2.5"):
        resumed = default.bootstrap(3, workers=1, checkpoint=path)
    assert resumed.estimates.equals(paper.bootstrap(3, workers=1).estimates)
    assert resumed.estimates.equals(paper.bootstrap(3, workers=1, checkpoint=path).estimates)
    assert not resumed.estimates.equals(default.bootstrap(3, workers=1).estimates)


def test_the_estimates_of_groups_serve_as_a_truth():
    model = constant_model("none", closed=True, p="~ group")
    by_group = {"N": {"F": 300, "M": 200}, "p": {"F": 0.3, "M": 0.5}}
    as_estimated = {"N": 500, "N[F]": 300, "N[M]": 200, "p[F]": 0.3, "p[M]": 0.5}
    assert lmte.simulate([4], model, as_estimated) == lmte.simulate([4], model, by_group)


def test_the_sparse_engine_finds_a_dependent_count_that_few_histories_have():
    model, truth = constant_model("random", misidentification=True), VALUES | {"accuracy": 0.9}
    data = lmte.simulate([2, 3, 2, 2], model, truth | {"N": 500, "p": 0.4, "alpha": 0.25})
    recursive, sparse = (
        lmte.loglik(data, model, truth, engine=engine, conditional=True) for engine in ("recursive", "sparse")
    )
    assert sparse == pytest.approx(recursive, abs=1e-8)


@pytest.mark.parametrize("marks", [{"retention": 0.7}, {"misidentification": True, "accuracy": 0.7}])
def test_introduced_animals_that_pass_for_wild_are_not_counted_as_present(marks):
    model = constant_model("none", closed=True, **marks)
    protocol = lmte.Protocol(introduced={(1, 1): {"pink": 2000}})
    fit = lmte.fit(lmte.simulate([3, 2, 2], model, {"N": 100, "p": 0.4}, protocol=protocol), model)
    assert fit.dynamics["present"].tolist() == pytest.approx([fit.estimates.estimate["N"]] * 3)
    assert not [warning for warning in fit.warnings if "More animals were caught" in warning]

    model = constant_model("none", **marks)
    truth = {"N": 100, "p": 0.4, "phi": 0.9}
    fit = lmte.fit(lmte.simulate([3, 2, 2], model, truth, protocol=protocol), model)
    assert (fit.dynamics["present"] <= fit.estimates.estimate["N"]).all()


RELEASE = {1: {"pink": 900_000}}


@pytest.mark.parametrize(
    ("changes", "kind", "marks", "introduced"),
    [
        ({}, "batch", ["pink"], RELEASE),
        ({"misidentification": True, "accuracy": 0.7}, "batch", "period", RELEASE),
        ({"retention": 0.7}, "batch", "period", RELEASE),
        ({"phi": "~ newly_marked", "fixed": {"phi[newly_marked]": 0.4}}, "batch", "period", None),
        ({}, "pooled", "period", None),
    ],
)
def test_expected_abundance_knows_which_animals_were_removed(changes, kind, marks, introduced):
    """The number present comes from the likelihood, and in so large a study is what the model expects."""
    model = constant_model("random", **changes)
    protocol = lmte.Protocol(marks, introduced=introduced, removal="recaptures")
    data = lmte.simulate([2, 3, 2, 2], model, VALUES | {"N": 1_000_000}, kind, protocol=protocol)
    fit = lmte.fit(data, model, starts=1)
    assert fit.abundance["available"].tolist() == pytest.approx(fit.dynamics["present"].tolist(), rel=0.004)


def test_introduced_animals_that_lose_their_marks_escape_the_removal_of_recaptures():
    model = constant_model("none", closed=True, p=0.5, retention=0.6)
    protocol = lmte.Protocol("none", introduced={1: {"pink": 1000}}, removal="recaptures")
    fit = lmte.fit(lmte.simulate([1, 1, 1], model, {"N": 500}, protocol=protocol), model)
    assert fit.abundance["introduced"].tolist() == pytest.approx([0, 1000, 1000 * (1 - 0.6 * 0.5)])


def test_the_bootstrap_keeps_the_introduced_and_lets_the_wild_go_as_the_fieldworkers_did():
    data = lmte.BatchCounts(
        [[300, 210, 140], [0, 0, 0]],
        [[0, 90, 150], [0, 1500, 1050]],
        [3],
        names=["red", "pink"],
        introduced=[[0, 0, 0], [5000, 0, 0]],
        lost_recaptured=[[0, 0, 0], [0, 1500, 1050]],
    )
    fit = lmte.fit(data, constant_model("none", closed=True))
    drawn = fitted_problem(fit).simulator(details_of(fit).theta)(np.random.default_rng(1))
    assert drawn.recaptured[:, 1:].all()
    assert drawn.lost_recaptured.tolist() == [[0, 0, 0], drawn.recaptured[1].tolist()]


@pytest.mark.parametrize(
    ("changes", "family", "label"),
    [
        ({"mixtures": 2, "p": "~ mixture"}, "share", "share"),
        ({"mixtures": "normal", "nodes": 12}, "p_sd", "p_sd"),
        ({"retention": "constant"}, "retention", "Interval after period"),
    ],
)
def test_families_that_are_not_by_occasion_are_plotted(changes, family, label):
    model = constant_model("none", closed=True, **changes)
    truth = {"N": 900, "p": 0.4, "share": 0.5, "p_sd": 0.5} | (
        {"retention": 0.8} if family == "retention" else {}
    )
    ax = lmte.fit(lmte.simulate([3, 3, 2], model, truth), model, starts=1).plot(family)
    assert ax.get_xlabel() == TITLES.get(label, label)


def test_the_papers_link_matrix_has_no_lost_marks():
    with pytest.raises(lmte.ModelError, match="no link matrix with retention"):
        lmte.LatentSpace([2, 2], lmte.Model("none", retention=0.5)).link()


def test_n_has_its_profile_interval_while_the_normal_effect_is_uncertain():
    model = constant_model("none", mixtures="normal")
    truth = {"N": 500, "phi": 0.8, "p": 0.4, "p_sd": 0.7}
    fit = lmte.fit(lmte.simulate([3, 3, 3], model, truth), model, starts=1)
    assert fit.estimates.upper["N"] == pytest.approx(fit.profile("N").upper, abs=1)
