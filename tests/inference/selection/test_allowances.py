"""Rankings tie models that are the same, and averages and posteriors carry their fits' doubts."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import lmte
from lmte import Model
from lmte.inference.selection.tail_areas import averaged_upper

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
C = "constant"


def closed_population(seed):
    return lmte.simulate([3] * 4, Model("none", closed=True), {"N": 300, "p": 0.15}, seed=seed)


def test_random_emigration_ties_with_none_on_single_occasions():
    data = lmte.simulate([1] * 12, Model("none"), {"N": 8000, "p": 0.1, "phi": 0.9})
    ranking = lmte.compare(data, [Model("random"), Model("none"), Model("none", p=C, phi=C)], workers=1)
    none, random = ranking.fits["no emigration"], ranking.fits["random alpha(t)"]
    table = ranking.table.loc[["no emigration", "random alpha(t)"]]
    assert abs(none.aic - random.aic) > 0.1 and table["aic"].tolist() == [min(none.aic, random.aic)] * 2
    assert table["weight"].nunique() == 1 and list(ranking.fits)[1:] == list(table.index)
    assert "no emigration and random alpha(t) are the same model" in " ".join(ranking.summary().split())


def test_different_models_of_equal_rank_do_not_tie():
    data = lmte.simulate([2] * 5, Model("none"), {"N": 500, "p": 0.3, "phi": 0.8})
    models = [
        Model("none", p=C, phi="~ Time"),
        Model("none", p="~ Time", phi=C),
        Model("random", p=C, phi=C, alpha=C),
    ]
    ranking = lmte.compare(data, models, workers=1)
    assert ranking.table["n_estimable"].nunique() == 1 and ranking.table["delta_aic"].max() < 6
    assert ranking.table["aic"].tolist() == [fit.aic for fit in ranking.fits.values()]


def test_tail_areas_are_those_of_the_mixture():
    estimate, se, shares = np.array([1.0, 2.0, 4.0]), np.array([0.5, 1.0, 0.3]), np.array([0.6, 0.3, 0.1])
    expected = brentq(lambda x: shares @ norm.sf(x, estimate, se) - 0.025, 0, 9)
    found = averaged_upper(estimate[:, None], (estimate + norm.ppf(0.975) * se)[:, None], shares[:, None])
    assert found == pytest.approx([expected])


def test_an_edge_that_most_of_the_weight_reaches_is_reached():
    estimate, upper = np.array([[0.9, 0.9], [0.8, 0.8]]), np.array([[1.0, 1.0], [0.9, 0.9]])
    found = averaged_upper(estimate, upper, np.array([[0.6, 0.4], [0.4, 0.6]]))
    assert found[0] == 1 and 0.9 < found[1] < 1


@pytest.mark.parametrize("ci", ["auto", "wald"])
def test_the_average_of_one_model_has_its_limits(ci):
    fit = lmte.fit(closed_population(1), Model("none"), ci=ci)
    average = lmte.compare([fit]).average()
    np.testing.assert_allclose(
        average.estimates.loc[fit.estimates.index].iloc[:, :4], fit.estimates, atol=1e-6
    )
    assert all(any(text in carried for carried in average.warnings) for text in fit.warnings)


def test_an_average_allows_for_closure_as_its_models_do():
    averages = [
        lmte.compare(closed_population(seed), workers=1, starts=1, ci="wald").average() for seed in range(20)
    ]
    assert sum(average.estimates.lower["N"] <= 300 for average in averages) >= 18
    assert sum("Compare closed=True" in " ".join(average.warnings) for average in averages) >= 16
    assert "Warnings" in repr(averages[1])


def test_a_model_with_little_weight_adds_no_warning_to_the_average():
    data = lmte.simulate(
        [3] * 6, Model(), {"N": 1500, "p": 0.3, "phi": 0.8, "alpha": 0.4, "beta": 0.55}, "histories"
    )
    ranking = lmte.compare(data, [Model(alpha=C, beta=C), Model("none")], workers=1)
    assert ranking.fits["no emigration"].warnings and not ranking.average().warnings


def test_a_posterior_allows_for_closure_and_says_where_its_prior_matters():
    pytest.importorskip("nutpie")
    fit = lmte.fit(closed_population(1), Model("none"))
    posterior = fit.sample(200, 1, tune=150, workers=1)
    assert posterior.estimates.lower["N"] == max(posterior.abundance.available_lower[1], fit.data.n_marked)
    assert posterior.estimates.lower["N"] < posterior.draws["N"].quantile(0.025) - 10
    text = " ".join(posterior.warnings)
    assert "Compare closed=True" in text and "The default prior" in text


@pytest.mark.parametrize("prior", ["lognormal(1200, 30)", "lognormal(900, 0.1)", "lognormal(20, 2)"])
def test_a_log_normal_prior_on_the_wrong_scale_is_refused(prior):
    fit = lmte.fit(lmte.simulate([4], Model(closed=True), {"N": 18, "p": 0.4}), Model(closed=True))
    with pytest.raises(lmte.ModelError, match=r"of log N\. On that log scale .* give \(\d+, "):
        fit.sample(priors={"N": prior})


@pytest.mark.parametrize("seed", range(3))
def test_markov_models_that_are_the_same_tie_although_the_first_steps_overshoot(seed):
    data = lmte.simulate([1] * 5, Model("none"), {"N": 600, "p": 0.4, "phi": 0.8}, seed=seed)
    table = lmte.compare(data, ci="wald", workers=1).table
    assert table.loc[table["n_estimable"] == 15, "aic"].value_counts().tolist() == [3]


def test_a_form_that_cannot_identify_n_does_not_lend_its_score():
    data = lmte.simulate([1] * 5, Model("none"), {"N": 600, "p": 0.4, "phi": 0.8}, "histories")
    none, random = (
        lmte.fit(data, m) for m in (Model("none", p=C, phi=C), Model("random", p=C, phi=C, alpha=C))
    )
    assert random.aic < none.aic - 1
    assert lmte.compare([none, random]).table["aic"].tolist() == [none.aic] * 2


def test_models_with_nothing_free_are_ranked():
    data = lmte.simulate([5], Model("none", closed=True), {"N": 150, "p": 0.3}, "histories")
    models = [Model("none", closed=True, p=p, fixed={"N": 150}) for p in (0.3, 0.31)]
    assert lmte.compare(data, models, workers=1).table["aic"].nunique() == 2


def test_a_prior_on_n_is_not_overruled_by_the_allowance_for_closure():
    pytest.importorskip("nutpie")
    fit = lmte.fit(
        lmte.simulate([2] * 3, Model("none", closed=True), {"N": 200, "p": 0.2}, seed=2), Model("none")
    )
    posterior = fit.sample(200, chains=1, priors={"N": (260, 3)})
    assert "no clear entry" in " ".join(fit.warnings) and "no clear entry" not in " ".join(posterior.warnings)
    assert posterior.estimates["lower"]["N"] > 250
