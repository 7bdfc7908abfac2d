"""Growth, recruitment, durations, and the number really present."""

from itertools import product

import numpy as np
import pytest

import lmte
from lmte import Model
from lmte.fitting.record.fit_record import details_of
from lmte.inference.derived.realised_abundance import RealisedAbundance
from lmte.observation.kinds.ghosts import Ghosts
from lmte.observation.kinds.two_marks import TwoMarks
from support import VALUES, constant_model, example_fit

TRUTH = VALUES | {"N": 150, "accuracy": 0.9, "both_marks": 0.3, "linked": 0.5}


@pytest.mark.filterwarnings("ignore:The file does not group")
def test_dipper_as_in_opencr(public_data):
    fit = lmte.fit(lmte.read(public_data / "dipper.csv"), constant_model("none", gamma="time"), penalty=None)
    table, growth = fit.dynamics, np.array([2.73490, 1.38155, 1.06850, 0.99496, 1.05610, 0.95120, np.nan])
    np.testing.assert_allclose(table.growth, growth, rtol=2e-4)
    np.testing.assert_allclose(table.growth_se[[1, 6]], [0.57211, 0.07628], rtol=0.01)
    np.testing.assert_allclose(table.recruitment, growth - 0.559749, atol=5e-4)


def test_the_durations_are_geometric():
    model = constant_model(open_periods=True, arrival=0.5)
    fit = lmte.fit(lmte.simulate(lmte.Design([2] * 4, [1, 2, 1]), model, TRUTH, "histories"), model)
    phi, alpha, beta, stay = fit.estimates.estimate[["phi", "alpha", "beta", "stay"]]
    row = fit.dynamics.loc[2]
    assert row.mean_stay == pytest.approx(1 / (1 - phi**2 * (1 - alpha)))
    assert row.time_away == pytest.approx(1 / (1 - phi**2 * (1 - beta)))
    assert row.mean_visit == pytest.approx(1 + stay / 2)
    assert 1 < row.mean_stay_lower < row.mean_stay < row.mean_stay_upper


def test_the_number_present_is_that_of_bayes_rule():
    """By enumerating each animal's entry, death and time away."""
    model = constant_model("random")
    data = lmte.simulate([1] * 4, model, TRUTH | {"p": 0.7}, "histories")
    fit = lmte.fit(data, model)
    value = fit.estimates.estimate
    lives, chances = [], []
    for entry, last, here in product(range(4), range(4), product((0, 1), repeat=4)):
        if entry <= last and here[entry] and not any(here[:entry] + here[last + 1 :]):
            away = last - entry + 1 - sum(here)
            chance = value["gamma" if entry else "gamma[1]"] * value.phi ** (last - entry)
            chance *= (1 - value.phi * (last < 3)) ** (last < 3)
            chances.append(chance * value.alpha**away * (1 - value.alpha) ** (sum(here) - 1))
            lives.append(here)
    lives, mean, variance = np.array(lives), 0, 0
    for history, count in [*zip(data.matrix, data.counts), (np.zeros(4), value.N - data.n_marked)]:
        weights = np.where(history, lives * value.p, 1 - lives * value.p).prod(axis=1) * chances
        present = weights @ lives / weights.sum()
        mean, variance = mean + count * present, variance + count * present * (1 - present)
    np.testing.assert_allclose(fit.dynamics.present, mean, rtol=1e-6)
    np.testing.assert_allclose(RealisedAbundance(fit).spread(details_of(fit).theta)[0], variance, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "changes", "truth"),
    [
        ("batch", {}, {"loss": 0.1, "marking": 0.8}),
        ("pooled", {"mixtures": 2, "p": "~ mixture"}, {"p": {"class1": 0.7, "class2": 0.3}, "share": 0.5}),
        ("histories", {"misidentification": True}, {}),
        ("histories", {"p": "~ recapture"}, {"loss": 0.1}),
        ("two-mark", {}, {}),
        ("batch", {"retention": 0.8, "misidentification": True}, {}),
    ],
)
def test_every_engine_counts_the_animals(kind, changes, truth):
    """Nobody enters, dies or leaves, so those present in the first period are N."""
    model = constant_model("none", closed=True, **changes)
    data = lmte.simulate([2, 2, 2], model, TRUTH | truth, kind)
    for engine in ("sparse", "auto"):
        fit = lmte.fit(data, model, engine=engine, starts=1)
        realised = RealisedAbundance(fit)
        present = realised.fewest + realised.missed(details_of(fit).theta)
        assert present[0] == pytest.approx(fit.estimates.estimate["N"], rel=1e-6)
        assert fit.dynamics.present_upper[1] == pytest.approx(fit.estimates.upper["N"])


@pytest.mark.parametrize("kind", ["batch", "histories"])
def test_the_interval_holds_the_number_present(kind):
    generator, held = np.random.default_rng(1), []
    for _ in range(25):
        entry = generator.integers(0, 4, (200, 1))
        age = np.arange(4) - entry
        here = (age >= 0) & (age < generator.geometric(0.2, (200, 1)))
        here &= (age == 0) | (generator.random(here.shape) > 0.3)
        caught = np.repeat(here, 2, axis=1) & (generator.random((200, 8)) < 0.4)
        data = lmte.Histories(caught[caught.any(axis=1)], [2] * 4)
        table = lmte.fit(
            data.to_batch() if kind == "batch" else data, constant_model("random"), starts=1
        ).dynamics
        held += list((table.present_lower <= here.sum(axis=0)) & (here.sum(axis=0) <= table.present_upper))
    assert 0.88 <= np.mean(held) < 1


def test_the_interval_never_falls_below_the_catch():
    model = constant_model("none")
    data = lmte.simulate([3] * 4, model, {"N": 60, "phi": 0.7, "p": 0.85}, "histories")
    fit, catch = lmte.fit(data, model), data.counts @ data.matrix.reshape(-1, 4, 3).any(axis=2)
    assert (fit.abundance.available_lower < catch).all()
    assert (fit.dynamics.present_lower == catch).all() and (fit.dynamics.present > catch).all()


def test_confounding_is_flagged(mantella_fit):
    table = mantella_fit.dynamics
    assert table.growth_confounded.tolist() == [False, True, False, True, True, False]
    assert np.isnan(table.growth[5]) and not table.present_confounded.any()
    assert (mantella_fit.adjusted(4).dynamics.present_se / table.present_se).tolist() == pytest.approx(
        [2] * 6
    )


def test_fits_without_abundance():
    model = constant_model("none", phi="~ newly_marked")
    fit = lmte.fit(lmte.simulate([1] * 5, model, TRUTH, "histories"), model, conditional=True)
    table, phi = fit.dynamics, fit.estimates.estimate["phi[not_newly_marked]"]
    assert table.present.isna().all() and table.growth.isna().all()
    np.testing.assert_allclose(table.mean_stay, [np.nan, *[1 / (1 - phi)] * 3, np.nan])
    with pytest.raises(lmte.ModelError, match="custom model has no dynamics"):
        example_fit("custom").dynamics  # noqa: B018


def test_groups_and_an_exact_fit_of_batches():
    data = lmte.simulate([1, 2, 1], Model("none"), TRUTH | {"N": {"a": 40, "b": 60}})
    exact, rough = (lmte.fit(data, constant_model("none"), method=own).dynamics for own in ("exact", "auto"))
    assert exact.index.names == ["group", "period"]
    assert (abs(exact.present - rough.present) < 0.3 * rough.present_se).all()


@pytest.mark.parametrize("plan", [{}, {"remarking": True}, {"marks": "none", "removal": True}])
@pytest.mark.parametrize("p", ["constant", "~ introduced"])
def test_introduced_animals_are_not_counted(plan, p):
    protocol = lmte.Protocol(introduced={(1, 1): {"pink": 400}}, **plan)
    data = lmte.simulate([2] * 3, Model("none"), TRUTH | {"N": 600, "p": 0.2}, protocol=protocol)
    fit = lmte.fit(data, constant_model("none", p=p), starts=1)
    assert (abs(fit.dynamics.present - fit.abundance.available) < fit.abundance.available_se).all()


def test_the_fewest_animals_that_latent_identities_allow():
    misread = lmte.Histories(["1100", "0110", "1000", "0001"], [2, 2], [3, 4, 2, 6])
    assert Ghosts().fewest_caught(misread).tolist() == [7, 6]
    data = lmte.TwoMarkHistories(["1100", "0220", "0410", "0002"], [2, 2], [5, 3, 2, 4])
    assert TwoMarks().fewest_caught(data).tolist() == [2 + 5, 2 + 7]
