"""The components of goodness of fit, and the test of closure."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import chi2_contingency

import lmte
from lmte import Histories, Model
from lmte.inference.checks.closure_test import span_score


@pytest.mark.filterwarnings("ignore:The file does not group")
def test_dipper_as_in_r2ucare(public_data):
    """The females' figures are from R2ucare's vignette, which sums components rounded to three decimals."""
    data = lmte.read(public_data / "dipper.csv").by("sex")
    females = lmte.assumptions(data["Female"])
    assert list(females.index) == ["3.SR", "3.Sm", "2.CT", "2.CL", "total", "frequencies"]
    np.testing.assert_allclose(females.statistic[:5], [4.985, 2.041, 3.250, 0, 10.276], atol=0.001)
    assert females.df.tolist()[:5] == [5, 3, 4, 0, 12] and not any(females.remedy)
    both = lmte.assumptions(data)
    assert both.loc["Female"].equals(females)
    np.testing.assert_allclose(both.statistic["all groups"], both.statistic["Male"] + females.statistic)


def test_the_tables_are_those_of_the_definitions():
    counts = {"0100": 30, "0110": 14, "0101": 6, "1100": 12, "1110": 25, "1101": 9, "1010": 8, "1001": 11}
    lost = Histories([*counts, "1100"], [1] * 4, [*counts.values(), -40])
    # Period 3 has no new animals, and so no table. The 40 that were lost are in none.
    tables = {"3.SR": [[30, 20], [12, 34]], "3.Sm": [[14, 6], [25, 9]], "2.CT": [[8, 11], [39, 15]]}
    found = lmte.assumptions(lost)
    for name, table in tables.items():
        expected = chi2_contingency(table, correction=False)
        assert (found.statistic[name], found.p_value[name]) == pytest.approx(expected[:2])
    assert found.z["3.SR"] == pytest.approx(found.statistic["3.SR"] ** 0.5) and found.z["2.CT"] < 0


@pytest.mark.parametrize(
    ("model", "truth", "test", "remedy"),
    [
        (Model("none", phi="~ newly_marked"), {"phi[newly_marked]": 0.4}, "3.SR", "newly_marked"),
        (Model("markov"), {"alpha": 0.3, "beta": 0.25}, "2.CT", 'emigration="markov"'),
        (Model("trap-dependent"), {"alpha": 0.1, "alpha_caught": 0.7, "beta": 0.9}, "2.CT", "shun"),
        (Model("none", open_periods=True), {"arrival": 0.5, "stay": 0.7}, "closure", "open_periods"),
    ],
)
def test_each_rejection_names_its_model(model, truth, test, remedy):
    data = lmte.simulate([4] * 6, model, {"N": 5000, "phi": 0.85, "p": 0.3} | truth, "histories")
    table = lmte.assumptions(data)
    assert table.p_value[test] < 0.001 and remedy in table.remedy[test]


def test_a_true_model_is_rejected_as_often_as_it_should_be():
    truth = {"N": 500, "phi": 0.8, "p": 0.25, "loss": 0.05, "marking": 0.7}
    tables = [
        lmte.assumptions(lmte.simulate([3, 0, 3, 3, 3], Model("none"), truth, "histories", seed))
        for seed in range(60)
    ]
    for name in ("3.SR", "2.CT", "closure"):
        z = np.array([table.z[name] for table in tables])
        assert abs(z.mean()) < 3 / 60**0.5 and 0.7 < z.std() < 1.3, name


def test_closure_is_the_score_test_by_enumeration():
    generator = np.random.default_rng(1)
    odds = np.exp(generator.normal(size=(80, 1)) + np.linspace(-1.5, 0.5, 5))
    matrix = generator.random(odds.shape) < odds / (1 + odds)
    matrix = matrix[matrix.any(axis=1)]

    def features(occasions):
        return [*np.isin(range(5), occasions), max(occasions) - min(occasions)]

    seen = np.sum([features(np.flatnonzero(row)) for row in matrix], axis=0)
    options = [np.array([features(own) for own in combinations(range(5), n)]) for n in matrix.sum(axis=1)]
    log_odds = minimize(
        lambda w: sum(np.log(np.exp(x[:, :5] @ w).sum()) for x in options) - seen[:5] @ w, [0] * 5
    ).x
    weights = [np.exp(x[:, :5] @ log_odds) for x in options]
    mean = sum(np.average(x, axis=0, weights=w) for x, w in zip(options, weights))
    covariance = sum(np.cov(x.T, aweights=w, ddof=0) for x, w in zip(options, weights) if len(x) > 1)
    expected = mean[-1] - seen[-1], 1 / np.linalg.inv(covariance[1:, 1:])[-1, -1]
    assert span_score(matrix, np.ones(len(matrix), int)) == pytest.approx(expected, rel=1e-4)


def test_data_that_allow_no_test():
    table = lmte.assumptions(Histories(["111", "100"], [3]))
    assert not table.df.any() and table.p_value.isna().all() and not any(table.remedy)


def test_other_kinds_of_data_are_refused():
    with pytest.raises(lmte.DataError, match="known animals.*goodness_of_fit"):
        lmte.assumptions(lmte.datasets.mantella())
