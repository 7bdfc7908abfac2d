"""Every variant reduces to the simpler model, and recovers the truth from a large simulation."""

import numpy as np
import pytest
from scipy.special import expit

import lmte
from lmte import Design, Model
from lmte.observation.simulation import true_population
from lmte.observation.simulators.individuals import ChainSampler
from support import VALUES, assert_recovers, constant_model

OCCASIONS = [3, 2, 3, 2, 3]
SIZE = {"N": 200_000}
RAIN = np.array([3.0, 1, 4, 9, 6])
KINDS = ["batch", "histories"]

# The general model with its values, and the simpler model with its own.
REDUCTIONS = {
    "markov to random": (Model(), {"beta": 0.65}, Model("random"), {}),
    "random to none": (Model("random"), {"alpha": 0.0}, Model("none"), {}),
    "trap-dependent": (Model("trap-dependent"), {"alpha_caught": 0.35}, Model(), {}),
    "survival away": (Model(phi_away="time"), {"phi_away": 0.8}, Model(), {}),
    "closed": (Model(), {"phi": 1.0, "gamma": 1.0}, Model(closed=True), {}),
    "open periods": (Model(open_periods=True), {"arrival": 1.0, "stay": 1.0}, Model(), {}),
}


@pytest.mark.parametrize("engine", ["recursive", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", REDUCTIONS)
def test_special_cases(name, kind, engine):
    general, special, simple, own = REDUCTIONS[name]
    values = VALUES | {"N": 300}
    data = lmte.simulate([2, 2, 2], simple, values | own, kind)
    expected = lmte.loglik(data, simple, values | own)
    assert lmte.loglik(data, general, values | special, engine=engine) == pytest.approx(expected, abs=1e-8)
    assert abs(lmte.loglik(data, general, values | dict.fromkeys(special, 0.5)) - expected) > 0.01


def relaid(histories, design, empty=()):
    """The same histories under another design, with a column of zeros inserted at each of `empty`."""
    return lmte.Histories(np.insert(histories.matrix, list(empty), 0, axis=1), design)


@pytest.mark.parametrize("form", [lambda data: data, lmte.Histories.to_batch], ids=KINDS[::-1])
def test_designs_reduce(form):
    values = VALUES | {"N": 300, "gamma": [0.5, 0.3, 0.2]}
    data = lmte.simulate([2, 2, 2], None, values, "histories")

    def at(data, model=None, **changes):
        return pytest.approx(lmte.loglik(form(data), model, values | changes), abs=1e-8)

    plain = at(data).expected
    assert at(relaid(data, Design([2, 2, 2], [2, 0.5])), phi=[0.8**0.5, 0.8**2]) == plain
    assert at(relaid(data, Design([2, 3, 2], skipped=[(2, 2)]), [3])) == plain
    # The chain steps through a skipped period as through one in which nothing can be caught.
    entry = {"gamma": [0.4, 0.2, 0.2, 0.2]}
    unsampled = at(relaid(data, [2, 1, 2, 2], [2]), p=[0.45, 0, 0.45, 0.45], **entry).expected
    assert at(relaid(data, [2, 0, 2, 2]), **entry) == unsampled != plain


RECOVERIES = {
    **{kind: (OCCASIONS, constant_model(kind), {}) for kind in ("none", "random", "markov")},
    # Only animals missed throughout a period inform alpha, so it needs short periods and many of them.
    "trap-dependent": ([2] * 8, constant_model("trap-dependent"), {"N": 600_000}),
    "closed": (OCCASIONS, constant_model(closed=True), {}),
    "closed, no emigration": ([6], constant_model("none", closed=True), {}),
    "no robust design": ([1] * 7, constant_model("none"), {}),
    "open periods": ([4] * 5, constant_model(open_periods=True, arrival="constant"), {}),
    "survival away": (OCCASIONS, constant_model(phi_away="constant", beta=0.55), {}),
    "intervals": (Design(OCCASIONS, [0.5, 2, 1, 3]), constant_model(), {}),
    "skipped": (Design([3, 2, 0, 3, 2, 3], skipped=[(1, 2), (4, 1)]), constant_model(), {}),
    "fixed": (OCCASIONS, constant_model(fixed={"phi[2]": 1, "p[3,1]": 0.1}), {}),
    "losses": (OCCASIONS, constant_model(), {"loss": 0.1}),
    "unmarked": (OCCASIONS, constant_model(), {"marking": [0.7, 0.5, 0.9, 0.6, 0]}),
}


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", RECOVERIES)
def test_recovery(name, kind, conditional):
    design, model, extra = RECOVERIES[name]
    values = VALUES | SIZE | extra
    # Batch counts hold less information, and cost nothing more for more animals.
    values["N"] *= 10 if kind == "batch" else 1
    data = lmte.simulate(design, model, values, kind)
    fit = lmte.fit(data, model, conditional=conditional, starts=2)
    truth = {family: value for family, value in values.items() if family in fit.estimates.index}
    assert "p" in truth and ("N" in truth) != conditional
    assert_recovers(fit, truth)


@pytest.mark.parametrize("kind", [*KINDS, "pooled"])
def test_covariates_and_groups_are_recovered(kind):
    design = Design(OCCASIONS, covariates={"rain": RAIN})
    truth = {"N": {"F": 60_000, "M": 90_000}, "phi": {"F": 0.85, "M": 0.7}, "p": expit(-1 + 0.15 * RAIN)}
    data = lmte.simulate(design, None, VALUES | truth, kind, by="sex")
    fit = lmte.fit(data, constant_model(p="~ rain", phi="~ sex"))
    assert_recovers(fit, {"N": 150_000, "N[F]": 60_000, "N[M]": 90_000, "phi[F]": 0.85, "phi[M]": 0.7})
    slope = fit.coefficients.loc["p: rain"]
    assert abs(slope.estimate - 0.15) < 4 * slope.se < 0.02 and slope.lower < slope.estimate < slope.upper
    assert list(fit.abundance.index.names) == ["group", "period"]


def test_separate_groups_are_separate_fits():
    data = lmte.simulate([2, 2, 2], None, VALUES | {"N": {"a": 300, "b": 500}})
    model = Model("none", p="~ group", phi="~ group", gamma=0.4)
    together = lmte.fit(data, model, penalty=None)
    apart = {name: lmte.fit(data[name], constant_model("none", gamma=0.4), penalty=None) for name in data}
    assert together.loglik == pytest.approx(sum(fit.loglik for fit in apart.values()), abs=1e-6)
    np.testing.assert_allclose(together.estimates.loc["N[b]"], apart["b"].estimates.loc["N"], rtol=1e-4)


def rainy_fit(formula, rain=RAIN):
    covariates = {"rain": rain, "site": ["a", "b", "c", "a", "b"]}
    data = lmte.simulate(Design(OCCASIONS, covariates=covariates), None, VALUES | {"N": 80})
    return lmte.fit(data, constant_model(p=formula), penalty=1.0)


@pytest.mark.parametrize(
    ("formula", "same", "rain"),
    [
        ("~ rain", "~ rain", 1000 * RAIN - 273),
        ("~ rain", "~ scale(rain)", RAIN),
        ("~ site + rain", "~ C(site, contr.treatment('c')) + rain", RAIN),
        ("~ site", "~ 0 + site", RAIN),
        ("time", "~ time", RAIN),
        ("period", "~ period", RAIN),
        ("constant", "~ 1", RAIN),
    ],
)
def test_the_penalty_ignores_units_and_reference_levels(formula, same, rain):
    one, other = rainy_fit(formula), rainy_fit(same, rain)
    assert one.objective == pytest.approx(other.objective, abs=1e-7)
    np.testing.assert_allclose(one.estimates, other.estimates, rtol=1e-3)
    assert one.objective + one.loglik > 0.5


@pytest.mark.parametrize(
    "formula",
    [
        "~ I(open('x', 'w'))",
        "~ {print(1)}",
        "~ I(rain.__class__)",
        "~ np.log(rain)",
        "~ I(9**9**9)",
        "~ Q('a')",
    ],
)
def test_formulas_cannot_run_code(formula):
    with pytest.raises(lmte.ModelError, match="not allowed"):
        Model(p=formula)


def test_mistakes_in_formulas():
    with pytest.raises(lmte.ModelError, match="uses 'wind', which the data do not have. Use rain, site"):
        rainy_fit("~ wind")
    with pytest.raises(lmte.ModelError, match="'rain' is missing in period 2"):
        rainy_fit("~ rain", [1, None, 2, 3, 4])
    with pytest.raises(lmte.ModelError, match="varies within a period, but the data are period totals"):
        lmte.fit(lmte.datasets.mantella(), Model(p="~ occasion"))


def test_survival_away_warns_where_the_data_cannot_separate_it():
    data = lmte.simulate(OCCASIONS, Model(phi_away="constant"), VALUES | SIZE)
    with pytest.warns(lmte.EstimabilityWarning, match="cannot separate survival away"):
        lmte.fit(data, constant_model(phi_away="constant"))
    assert not lmte.fit(data, constant_model(phi_away=0.6)).warnings


def test_groups_named_by_numbers_are_not_taken_for_periods():
    truth = {"N": {"1": 400, "2": 400, "a, b": 300}, "p": 0.4, "phi": {"1": 0.6, "2": 0.9, "a, b": 0.7}}
    model = Model("none", p="constant", phi="~ group")
    fit = lmte.fit(lmte.simulate([2] * 3, model, truth), model)
    assert lmte.loglik(fit.data, model, fit.estimates.estimate) == pytest.approx(fit.loglik, abs=1e-8)
    table = lmte.study([2] * 3, model, truth, replicates=2, workers=1).table
    assert table.truth[["phi['1']", "phi['2']", "phi[a, b]"]].tolist() == [0.6, 0.9, 0.7]


def test_a_unit_of_time_far_from_the_intervals_is_pointed_out():
    data = lmte.simulate(Design([2] * 4, [30] * 3), Model("none"), VALUES | {"N": 500, "phi": 0.99})
    assert "Choose a unit of time" in lmte.fit(data, constant_model("none"), 2.5).warnings[0]
    assert not lmte.fit(data, constant_model("none"), penalty=None).warnings


def test_outcomes_are_drawn_by_inverting_their_distribution():
    (chain,) = true_population(Design([2, 2]), Model("none"), VALUES | {"N": 1}, "batch", "group").chains
    table, rows = np.array([[2.0, 0.0, 1.0, 5.0], [0.0, 3.0, 1.0, 0.0]]), np.arange(400) % 2
    drawn, bounds = np.random.default_rng(4).random(400), table.cumsum(axis=1) / table.sum(axis=1)[:, None]
    plain = [np.searchsorted(bounds[row], own, side="right") for row, own in zip(rows, drawn)]
    assert ChainSampler(chain, np.random.default_rng(4)).choose(table, rows).tolist() == plain
