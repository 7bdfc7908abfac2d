"""Posteriors, against quadrature and against their priors."""

import math
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, gammaln

import lmte
from lmte import Model
from lmte.fitting.record.fit_record import details_of
from lmte.inference.bayes.nuts import NegativeLogPosterior
from lmte.inference.bayes.posterior import with_classes_numbered
from support import VALUES, constant_model, example_fit

pytest.importorskip("nutpie")
pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
CLOSED = Model(closed=True, p="constant")
REFERENCE_PRIORS = {"p": f"logitnormal(0, {math.sqrt(1.75)})"}
QUICK = {"draws": 300, "chains": 2, "tune": 150, "workers": 1}


def assert_close(posterior, mean, sd, quantiles, allowance=0.0):
    """Within four Monte Carlo errors, and the `allowance` for the saddlepoint in standard deviations."""
    row, effective = (
        posterior.estimates.loc["N"],
        posterior.diagnostics.loc["N", ["ess_bulk", "ess_tail"]].min(),
    )
    assert effective > 400
    assert abs(row.estimate - mean) < (4 / effective**0.5 + allowance) * sd
    assert abs(row.se - sd) < (4 / effective**0.5 + allowance) * sd
    for level, quantile in zip((0.025, 0.5, 0.975), quantiles):
        error = 4 * (level * (1 - level) / effective) ** 0.5 + allowance * stats.norm.pdf(
            stats.norm.ppf(level)
        )
        sizes = posterior.draws["N"]
        assert (sizes < quantile).mean() - error < level < (sizes <= quantile).mean() + error


def test_hare_as_by_quadrature(public_data):
    fit = lmte.fit(lmte.read(public_data / "hare.csv", [6]), CLOSED)
    assert_close(fit.sample(priors=REFERENCE_PRIORS, workers=1), 75.6025, 3.5210, (70, 75, 84))


def test_bobcat_as_by_summing_over_all_pairings(public_data):
    fit = lmte.fit(lmte.read(public_data / "bobcat.csv", [8]), CLOSED)
    posterior = fit.sample(chains=2, priors=REFERENCE_PRIORS | {"both_marks": "uniform"}, workers=1)
    assert_close(posterior, 35.8018, 5.4352, (28, 35, 49), allowance=0.05)


@pytest.mark.parametrize(
    ("p", "priors", "of_size", "c_hat"),
    [
        (0.55, {}, lambda size: 1 / size, 1),
        (0.2, {"N": "uniform", "p": (0.3, 0.05)}, np.ones_like, 1),
        (0.2, {"N": "lognormal(4.2, 0.2)", "p": "uniform"}, stats.lognorm(0.2, scale=math.exp(4.2)).pdf, 2),
    ],
)
def test_priors_as_by_quadrature(p, priors, of_size, c_hat):
    """With p = 0.55 every animal may have been caught, which tries the rounding of N at its floor."""
    data = lmte.simulate([5], CLOSED, {"N": 50, "p": p}, "histories")
    n, captures, logits = data.n_marked, data.matrix.sum(), np.linspace(-5, 3, 800)
    sizes, chance = np.arange(n, 400.0)[:, None], expit(logits)
    loglik = gammaln(sizes + 1) - gammaln(sizes - n + 1) + captures * logits + 5 * sizes * np.log1p(-chance)
    of_logit = stats.norm(0, 2.5).pdf(logits)
    if priors:
        shape = (1, 1) if priors["p"] == "uniform" else (24.9, 58.1)
        of_logit = stats.beta(*shape).pdf(chance) * chance * (1 - chance)
    mass = np.exp((loglik - loglik.max()) / c_hat) @ of_logit * of_size(sizes[:, 0])
    exact = stats.rv_discrete(values=(sizes[:, 0].astype(int), mass / mass.sum()))
    posterior = lmte.fit(data, CLOSED, penalty=2.5).adjusted(c_hat).sample(priors=priors, workers=1)
    assert_close(posterior, exact.mean(), exact.std(), exact.ppf([0.025, 0.5, 0.975]))


@pytest.fixture(scope="module")
def fit():
    design = lmte.Design([2] * 4, covariates={"rain": [1, 5, 2, 4]})
    data = lmte.simulate(design, Model("random"), VALUES | {"N": 500})
    return lmte.fit(data, constant_model("random", phi="~ rain", p="period", gamma="time"))


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.sample(**QUICK)


def test_the_gradient_under_every_kind_of_prior(fit):
    priors = {"gamma": "dirichlet(2)", "phi: rain": (0, 1), "p": "beta(2, 3)", "p[2]": "logitnormal(-1, 2)"}
    target, theta = NegativeLogPosterior(fit, priors | {"N": (500, 100)}), details_of(fit).theta + 0.1
    for size in (4.0, -2.0):
        theta[-1] = size
        differences = [
            (target(theta + h)[0] - target(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(theta))
        ]
        np.testing.assert_allclose(target(theta)[1], differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("p", [[0.6, 0.2], [0.7, 0.4, 0.1]], ids=str)
def test_class_shares_that_are_free_in_each_group_can_be_dirichlet(p):
    model = Model(closed=True, mixtures=len(p), p="~ mixture", share="~ group")
    truth = {"N": {"a": 400, "b": 400}, "p": p, "share": [1 / len(p)] * len(p)}
    fit = lmte.fit(lmte.simulate([8], model, truth, "histories"), model)
    theta = details_of(fit).theta
    flat, peaked = (NegativeLogPosterior(fit, {"share": f"dirichlet({a})"})(theta)[0] for a in (1, 2))
    shares = fit.estimates.estimate.filter(like="share[")
    assert flat - peaked == pytest.approx(np.log(shares).sum())


def test_with_no_weight_on_the_data_the_draws_are_the_priors(fit):
    priors = {
        "gamma": "dirichlet(3)",
        "phi: rain": (0.5, 0.2),
        "p": "beta(2, 6)",
        "p[2]": (0.7, 0.1),
        "N": (900, 50),
    }
    posterior = fit.adjusted(1e12).sample(1000, 1, priors=priors)
    found = posterior.estimates.T.join(posterior.coefficients.T)
    expected = {
        "gamma[3]": stats.beta(3, 9),
        "phi: rain": stats.norm(0.5, 0.2),
        "p[1]": stats.beta(2, 6),
        "p[2]": stats.norm(0.7, 0.1),
        "logit alpha": stats.norm(0, 2.5),
        "N": stats.norm(900, 50),
    }
    for name, prior in expected.items():
        np.testing.assert_allclose(
            found[name][:2], [prior.mean(), prior.std()], atol=0.15 * prior.std(), err_msg=name
        )
    assert posterior.priors["p[2]"] == "beta(14, 6)"


def test_derived_quantities_come_from_the_draws(fit, posterior):
    draws, dynamics = posterior.draws, posterior.dynamics
    assert posterior.abundance.available[1] == pytest.approx((draws["N"] * draws["gamma[1]"]).mean())
    growth = draws["phi[1]"] + draws["gamma[2]"] / draws["gamma[1]"]
    assert dynamics.growth_lower[1] == pytest.approx(growth.quantile(0.025), rel=0.01)
    np.testing.assert_allclose(posterior.predict("phi", rain=5).iloc[0], posterior.estimates.loc["phi[2]"])
    assert (abs(dynamics.present - fit.dynamics.present) < 0.5 * dynamics.present_se).all()
    # The posterior is wider than the Wald interval, but the catch narrows both alike.
    narrowing = (own.dynamics.present_se / own.abundance.available_se for own in (posterior, fit))
    np.testing.assert_allclose(*narrowing, rtol=0.1)
    trace = posterior.to_arviz()
    np.testing.assert_array_equal(trace.posterior["N"].to_numpy().ravel(), draws["N"])
    assert trace.sample_stats["diverging"].shape == (2, 300) and "phi: rain" in trace.posterior


def test_the_ratio_of_introduced_to_wild_animals():
    protocol = lmte.Protocol(introduced={(1, 1): {"pink": 400}})
    data = lmte.simulate([2] * 3, Model("none"), VALUES | {"N": 300}, protocol=protocol)
    posterior = lmte.fit(data, constant_model("none")).sample(50, 1, tune=50)
    wild = posterior.draws["N"] * posterior.draws["gamma[1]"]
    assert posterior.abundance.ratio[1] == pytest.approx((400 / wild).mean())


def test_a_seed_fixes_the_draws(fit, posterior, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert lmte.load(tmp_path / "fit.json").sample(**QUICK | {"workers": 2}).draws.equals(posterior.draws)
    assert not fit.sample(**QUICK | {"chains": 1}, seed=2).draws.loc[0].equals(posterior.draws.loc[0])


def test_poor_sampling_warns(fit):
    with pytest.warns(lmte.ConvergenceWarning) as caught:
        poor = fit.sample(30, 2, tune=50, target_accept=0.05, workers=1)
    for fault in ("R-hat reaches", "too few effective draws", "ended in a divergence"):
        assert any(fault in str(own.message) for own in caught) and fault in " ".join(poor.warnings)
    assert not poor.converged and "NOT CONVERGED" in poor.summary()


def test_swapped_classes_are_renumbered():
    model = Model(closed=True, mixtures=2, p="~ mixture")
    truth = {"N": 200, "p": {"class1": 0.6, "class2": 0.2}, "share": 0.3}
    fit = lmte.fit(lmte.simulate([6], model, truth, "histories"), model, penalty=2.5)
    target, theta = NegativeLogPosterior(fit, {}), details_of(fit).theta
    parameters = target.problem.parameters
    rates = {
        family: dict(zip(own, target.problem.evaluate(list(own.values()), theta)[::-1]))
        for family, own in parameters.rates[0].items()
    }
    swapped = parameters.free.start([rates | {"N": {(): math.exp(theta[-1])}}])
    assert not np.allclose(swapped, theta)
    np.testing.assert_allclose(with_classes_numbered(target, np.array([swapped, theta])), [theta, theta])
    told_apart = NegativeLogPosterior(fit, {"p[class1]": (0.2, 0.05)})
    np.testing.assert_array_equal(with_classes_numbered(told_apart, swapped[None]), [swapped])


@pytest.mark.parametrize("name", ["custom", "histories"])
def test_other_fits(name):
    fit = example_fit(name)
    posterior = fit.sample(100, 1, tune=100)
    assert (abs(posterior.estimates.estimate - fit.estimates.estimate) < 2 * posterior.estimates.se).all()
    assert any("no penalty" in warning for warning in posterior.warnings) == (fit.settings.penalty is None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"phy": "uniform"}}, "Did you mean 'phi'"),
        ({"priors": {"phi": "normal(0.8, 0.1)"}}, "does not suit a probability.*logitnormal"),
        ({"priors": {"phi": 0.8}}, "does not suit"),
        ({"priors": {"phi": "beta(0, 1)"}}, "must be positive"),
        ({"priors": {"phi": (0.8, 0.5)}}, "which no probability can have"),
        ({"priors": {"gamma[2]": "uniform"}}, "several free parameters"),
        ({"priors": ["phi"]}, "Give a mapping"),
        ({"draws": 0}, "draws=0"),
        ({"target_accept": 1}, "target_accept is 1"),
    ],
)
def test_mistakes(fit, options, message):
    with pytest.raises(lmte.ModelError, match=message):
        fit.sample(**options)


def test_models_that_cannot_take_it(fit):
    with pytest.raises(lmte.ModelError, match="cannot be Dirichlet"):
        lmte.fit(fit.data, constant_model("none", gamma="~ rain")).sample(priors={"gamma": "uniform"})
    with pytest.raises(lmte.ModelError, match="nothing to sample"):
        lmte.fit(fit.data, Model("none", phi=0.8, p=0.3), conditional=True).sample()


def test_without_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(lmte.LmteError, match="pip install nutpie"):
        fit.sample()


@pytest.mark.parametrize("source", ["import a_missing_dependency", "raise OSError('a_missing_dependency')"])
def test_an_import_that_fails_shows_its_cause(fit, source, monkeypatch, tmp_path):
    (tmp_path / "nutpie.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "nutpie")
    with pytest.raises(lmte.LmteError, match="nutpie is installed, but.*a_missing_dependency"):
        fit.sample()


def test_predictions_never_hold_every_draw_of_every_row(monkeypatch):
    design = lmte.Design([2] * 4, covariates={"rain": [0.0, 1.0, 0.4, 0.7]})
    data = lmte.simulate(design, constant_model(), VALUES | {"N": 400})
    posterior = lmte.fit(data, constant_model(phi="~ rain")).sample(1000, 1, tune=50, workers=1)
    rain = np.linspace(0, 1, 2000)
    whole = posterior.predict("phi", rain=rain)
    monkeypatch.setattr("lmte.inference.bayes.posterior._MOST_VALUES", 70_000)
    tracemalloc.start()
    chunked = posterior.predict("phi", rain=rain)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert chunked.index.equals(whole.index) and peak < 8 * 1000 * len(rain)
    np.testing.assert_allclose(chunked, whole, rtol=1e-12)
