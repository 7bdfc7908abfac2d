"""Sets of models, their criteria, and the sharing of the work."""

import numpy as np
import pytest

import lmte
from lmte import Model
from lmte.model.specification.model_sets import effects_in
from support import VALUES, constant_model


def names(**options):
    return [str(model) for model in lmte.models(**options)]


def test_every_combination_with_short_names():
    assert names(phi=["time", "constant"], p=["period", "~ rain + sex", 0.3], emigration="none") == [
        f"phi({phi}) p({p})" for phi in "tc" for p in ("period", "rain+sex", "0.3")
    ]
    assert lmte.models(phi="constant") == [Model(phi="constant")] and lmte.models() == [Model()]


def test_duplicates_go():
    assert names(emigration=["none", "random", "markov"], alpha=["time", "~ rain"], beta=["time", 0.5]) == [
        "no emigration",
        "random alpha(t)",
        "random alpha(rain)",
        *(f"markov alpha({alpha}) beta({beta})" for alpha in ("t", "rain") for beta in ("t", "0.5")),
    ]
    assert (
        len(names(phi=["time", "period", "~ time", "constant", "~ 1", "~ a + b", "~ b+a", "~ 0 + a + b"]))
        == 4
    )
    assert names(closed=[True, False], phi=["time", "constant"], fixed={"phi[1]": 1}) == [
        "closed",
        "phi(t)",
        "phi(c)",
    ]
    assert names(mixtures=[1, 2], p=["constant", "~ mixture"]) == ["p(c)", "2 classes p(mixture)"]


def test_options_of_batch_marks():
    models = lmte.models(retention=[1, 0.9], misidentification=[False, True], confusable=[("red", "pink")])
    assert [(model.retention, bool(model.confusable)) for model in models] == [
        (1, 0),
        (1, 1),
        (0.9, 0),
        (0.9, 1),
    ]
    assert effects_in(models[3]) - effects_in(models[0]) == {
        *("retention", "retention: fixed at 0.9", "misidentification", "confusable: pink->red red->pink")
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phii": "time"}, "Did you mean 'phi'"),
        ({"phi": []}, "empty list"),
        ({"phi": ["time", "tiem"]}, "'tiem' is not understood"),
        ({"emigration": ["none", "markow"]}, "Did you mean 'markov'"),
        ({"emigration": "none", "alpha": ["time", "~ rain"]}, "has no alpha"),
        ({"p": np.linspace(0, 1, 101), "phi": np.linspace(0, 1, 101)}, "10,201 models"),
    ],
)
def test_mistakes_in_a_set(options, message):
    with pytest.raises(lmte.LmteError, match=message):
        lmte.models(**options)


@pytest.fixture(scope="module")
def data():
    return lmte.simulate([2] * 4, Model("none"), VALUES | {"N": 60}, "histories")


def test_small_sample_criteria(data):
    models = lmte.models(emigration="none", phi=["time", "constant"], p=["time", "constant"])
    ranking, n = lmte.compare(data, models, criterion="AICc"), data.n_marked
    table, k = ranking.table, ranking.table.n_estimable
    np.testing.assert_allclose(table.aicc, -2 * table.loglik + 2 * k * n / (n - k - 1))
    np.testing.assert_allclose(table.delta_aic, table.aicc - table.aicc.min())
    assert table.aicc.is_monotonic_increasing and ranking.best.aicc == table.aicc.iloc[0]
    assert f"sample size of AICc is {n}, the number of animals marked" in " ".join(ranking.summary().split())
    quasi = lmte.compare(list(ranking.fits.values()), c_hat=2, criterion="qaicc", sample_size=30)
    table, k = quasi.table, quasi.table.n_estimable + 1
    np.testing.assert_allclose(table.qaicc, -table.loglik + 2 * k * 30 / (30 - k - 1))
    assert quasi.criterion == "QAICc" and quasi.best.qaicc == pytest.approx(
        -quasi.best.loglik + 2 * k.iloc[0] * n / (n - k.iloc[0] - 1)
    )
    effects = ranking.effects
    assert sorted(effects.index) == ["p: time", "phi: time"] and effects.models.tolist() == [2, 2]
    assert effects.weight["phi: time"] == pytest.approx(ranking.table.weight.filter(like="phi(t)").sum())


def test_the_sample_size_counts_animals_that_got_no_mark_in_the_field():
    protocol = lmte.Protocol("none", introduced={(1, 1): {"pink": 400}}, removal=True)
    data = lmte.simulate([2, 2], Model("none"), VALUES | {"N": 300}, protocol=protocol)
    assert lmte.fit(data, constant_model("none")).sample_size == 400 + data.lost.sum()


def test_mistakes_in_a_criterion(data):
    fits = [lmte.fit(data, constant_model("none"))]
    for options, message in [
        ({"criterion": "bic"}, "criterion cannot be"),
        ({"sample_size": 50}, "needs criterion='aicc'"),
        ({"criterion": "aicc", "sample_size": 3}, "larger than a model's parameters"),
    ]:
        with pytest.raises(lmte.ModelError, match=message):
            lmte.compare(fits, **options)
    with pytest.warns(lmte.LmteWarning, match="No c_hat was given"):
        lmte.compare(fits, criterion="qaicc")


def test_a_model_that_fails_is_listed(data):
    models = lmte.models(emigration="none", phi=["constant", "~ rain", 0.0, "time"])
    with pytest.warns(lmte.LmteWarning, match="2 of the models could not be fitted"):
        alone, shared = (lmte.compare(data, models, workers=workers) for workers in (1, 2))
    assert list(alone.failures.index) == ["phi(rain)", "phi(0)"] and "'rain'" in alone.failures["phi(rain)"]
    assert "phi(0) could not be fitted" in alone.summary() and alone.table.weight.sum() == pytest.approx(1)
    assert shared.table.equals(alone.table) and shared.failures.equals(alone.failures)
    assert shared.best.data is data
    with pytest.raises(lmte.ModelError, match="'rain'"):
        lmte.compare(data, models[1:3])
    with pytest.raises(lmte.ModelError, match="workers=0"):
        lmte.compare(data, models, workers=0)


def test_fits_may_come_in_any_iterable(mantella_ranking):
    fits = mantella_ranking.fits.values()
    for given in (fits, iter(fits)):
        assert lmte.compare(given).table.equals(mantella_ranking.table)
