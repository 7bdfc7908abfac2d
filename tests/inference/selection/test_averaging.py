"""Akaike weights, model averaging, and which fits can be compared."""

import numpy as np
import pytest

import lmte
from lmte import Model
from support import TRUTH, VALUES, constant_model


def test_weights(mantella_ranking):
    table = mantella_ranking.table
    np.testing.assert_allclose(table.delta_aic, table.aic - table.aic.min())
    np.testing.assert_allclose(
        table.weight, np.exp(-table.delta_aic / 2) / np.exp(-table.delta_aic / 2).sum()
    )
    assert mantella_ranking.best.aic == table.aic.min()
    quasi = lmte.compare(list(mantella_ranking.fits.values()), c_hat=3).table
    np.testing.assert_allclose(quasi.delta_aic, quasi.qaic - quasi.qaic.min())


def test_averaging():
    data = lmte.simulate([2] * 5, None, TRUTH | {"N": 400, "alpha": 0.1})
    models = {"none": constant_model("none"), "random": constant_model("random"), "markov": constant_model()}
    ranking = lmte.compare(data, models)
    weight, average = ranking.table.weight[list(models)].to_numpy(), ranking.average().estimates
    none, random, markov = (ranking.fits[name].estimates for name in models)
    assert weight.min() > 0.02

    def expected(weight, estimate, se):
        weight = weight / weight.sum()
        mean = weight @ estimate
        return [mean, np.sqrt(weight @ (np.square(se) + (estimate - mean) ** 2))]

    cases = {
        "N": (
            weight,
            [t.estimate["N"] for t in (none, random, markov)],
            [t.se["N"] for t in (none, random, markov)],
        ),
        # No emigration is alpha = 0; random emigration is beta = 1 - alpha; with none, beta means nothing.
        "alpha[2]": (
            weight,
            [0, random.estimate["alpha"], markov.estimate["alpha"]],
            [0, random.se["alpha"], markov.se["alpha"]],
        ),
        "beta[2]": (
            weight[1:],
            [1 - random.estimate["alpha"], markov.estimate["beta"]],
            [random.se["alpha"], markov.se["beta"]],
        ),
    }
    for name, (own, estimate, se) in cases.items():
        np.testing.assert_allclose(
            average.loc[name, ["estimate", "se"]], expected(own, np.array(estimate), se)
        )
        assert average.weight[name] == pytest.approx(own.sum())


def test_averaging_where_a_model_has_only_a_product(mantella_ranking):
    average, weight = mantella_ranking.average(), mantella_ranking.table.weight
    table = average.estimates
    # The best model has most of the weight, and no phi[5] of its own.
    assert np.isnan(table.estimate["phi[5]"]) and np.isnan(average.abundance.alive[6])
    assert table.weight["phi[5]"] == average.abundance.alive_weight[6] == pytest.approx(1 - weight.iloc[0])
    assert table.weight["phi[5]*(1-alpha[5])"] == pytest.approx(1)
    assert (
        table.confounded["phi[4]"] == pytest.approx(weight.iloc[0], abs=1e-6) and table.confounded["N"] == 0
    )
    assert "not estimable" in repr(average)


def test_averaging_counts_boundary_and_fixed_values():
    data = lmte.simulate([2] * 4, Model("none"), {"N": 300, "p": 0.4, "phi": [0.6, 0.98, 0.6]}, "histories")
    ranking = lmte.compare(data, [Model("none", p="constant"), constant_model("none")], penalty=None)
    assert ranking.best.estimability.boundary["phi[2]"]
    row = ranking.average().estimates.loc["phi[2]"]
    assert row.estimate > 0.99 and np.isnan(row.se)
    ranking = lmte.compare(data, [constant_model("none"), constant_model("none", fixed={"N": 290})])
    expected = ranking.table.weight @ ranking.table["N"].fillna(290)
    assert ranking.average().estimates.estimate["N"] == pytest.approx(expected)


def test_the_averaged_product_uses_survival_away():
    data = lmte.simulate([2] * 5, None, TRUTH, "histories")
    ranking = lmte.compare(data, {"own": Model(phi_away=0.5), "shared": Model()})
    own, shared = (ranking.fits[name].estimates.estimate for name in ("own", "shared"))
    expected = ranking.table.weight[["own", "shared"]] @ [0.5 * own["beta[4]"], shared["phi[4]*beta[4]"]]
    assert ranking.average().estimates.estimate["phi[4]*beta[4]"] == pytest.approx(expected)


def test_fits_that_are_not_comparable_are_refused():
    data, model = lmte.simulate([2] * 3, None, VALUES | {"N": 100}), constant_model()
    base = lmte.fit(data, model)
    for other, reason in [
        (lmte.fit(data.totals(), model), "different data"),
        (lmte.fit(lmte.simulate([2] * 3, None, VALUES | {"N": 100}, seed=2), model), "different data"),
        (lmte.fit(data, model, method="exact"), "method="),
        (lmte.fit(data, model, conditional=True), "conditional="),
        (lmte.fit(data, model, penalty=None), "penalty="),
        (base.adjusted(2), "c_hat="),
    ]:
        with pytest.raises(lmte.ModelError, match=reason):
            lmte.compare([base, other])


def test_models_with_and_without_groups_or_ghosts_are_compared_on_one_footing():
    groups = lmte.simulate([2] * 3, None, VALUES | {"N": {"F": 200, "M": 200}}, "histories", by="sex")
    ranking = lmte.compare(groups.merged(), [constant_model(), constant_model(p="~ sex")])
    assert all(isinstance(fit.data, lmte.Groups) for fit in ranking.fits.values())
    assert abs(ranking.table.loglik.diff().iloc[1]) < 5
    ranking = lmte.compare(groups["F"], [constant_model(), constant_model(misidentification=True)])
    assert {fit.settings.method for fit in ranking.fits.values()} == {"saddlepoint"}
    assert abs(ranking.table.loglik.diff().iloc[1]) < 5
